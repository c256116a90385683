// SPDX-License-Identifier: GPL-2.0

//! Nothing that a host sends or a file holds may panic: in the kernel, that is a crash.

use crate::{
    images::{sample, FOOTER, TRACKS},
    rewriting::format,
    rig::*,
};
use optiblk_sim::{image, Fault, Media, Status, Store, Transfer};

const OPCODES: [u8; 29] = [
    0x04, 0xa1, 0x00, 0x03, 0x12, 0x1a, 0x1b, 0x1e, 0x23, 0x25, 0x28, 0x2a, 0x35, 0x43, 0x46, 0x4a,
    0x51, 0x52, 0x55, 0x5a, 0x5b, 0x5c, 0xa8, 0xaa, 0xac, 0xad, 0xb6, 0xbb, 0xff,
];

struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        usize::try_from(self.0 >> 33).unwrap() % limit
    }

    /// Mostly zero or small, since such fields get past the first checks.
    fn byte(&mut self) -> u8 {
        let value = match self.below(8) {
            0..=3 => 0,
            4 | 5 => self.below(8),
            6 => 0xff,
            _ => self.below(256),
        };
        u8::try_from(value).unwrap()
    }
}

/// Sends `commands` random commands, and returns how many succeeded.
fn batter(rig: &mut Rig, dice: &mut Dice, commands: usize) -> usize {
    let mut room = vec![0; 100_000];
    let mut good = 0;

    for _ in 0..commands {
        let mut cdb = [(); 16].map(|()| dice.byte());
        let size = [0, 3, 60, 4096, room.len()][dice.below(5)];

        cdb[0] = OPCODES[dice.below(OPCODES.len())];
        if cdb[0] == 0x2a && dice.below(4) == 0 {
            cdb[2..4].fill(0);
        } else if cdb[0] == 0x2a {
            let mut track = [0; 16];
            rig.0
                .execute(&cdb10(0x52, 1, 0xff, 16), Transfer::In(&mut track));
            cdb[2..6].copy_from_slice(&track[12..]);
        }
        room[..60].fill_with(|| dice.byte());
        let transfer = match dice.below(2) {
            0 => Transfer::In(&mut room[..size]),
            _ => Transfer::Out(&room[..size]),
        };
        let len = [dice.below(16), 16, 16, 16][dice.below(4)];
        let reply = rig.0.execute(&cdb[..len], transfer);

        assert!(reply.transferred <= size, "{cdb:02x?}");
        good += usize::from(reply.status == Status::Good);
    }
    good
}

#[test]
fn random_commands_leave_a_sound_image() {
    let mut good = 0;

    for seed in 0..300 {
        let mut dice = Dice(seed);
        let mut store = Sparse::default();

        match Media::ALL.get(dice.below(Media::ALL.len() + 2)) {
            Some(&media) => {
                let sectors = [32, 256, 9000][dice.below(3)];
                image::blank(&mut store, media, Some(sectors), 100_000, seed).unwrap();
            }
            None => store.write_at(0, &pattern(0..9)[7..]).unwrap(),
        }
        let mut rig = Rig::with(Rig::config(), store);
        if let Some(media) = image::inspect(rig.0.store_mut().unwrap()).unwrap().media {
            if media.endurance().is_some() && dice.below(4) > 0 {
                format(&mut rig, media, false).unwrap();
            }
        }
        let after = dice.below(3000) as u64;

        rig.0.inject(Fault::ALL[dice.below(4)], after);
        good += batter(&mut rig, &mut dice, 3000);
        let result = image::inspect(rig.0.store_mut().unwrap());
        assert!(result.is_ok(), "seed {seed}: {result:?}");
    }
    assert!(good > 100_000, "only {good} commands got past the checks");
}

fn crc32(data: &[u8]) -> u32 {
    !data.iter().fold(!0, |crc: u32, &byte| {
        (0..8).fold(crc ^ u32::from(byte), |c, _| {
            (c >> 1) ^ ((c & 1) * 0xedb8_8320)
        })
    })
}

#[test]
fn a_good_checksum_does_not_excuse_a_range_check() {
    let sample = sample();
    let values = [
        0,
        1,
        2,
        8,
        16,
        0x41,
        169,
        170,
        4080,
        4096,
        1 << 31,
        u32::MAX,
    ];
    let (mut dice, mut refused, mut loaded) = (Dice(1), 0, 0);

    for _ in 0..5000 {
        let mut store = sample.clone();

        for _ in 0..=dice.below(2) {
            let (offset, len, fields) =
                [(FOOTER, 256, 2..19), (TRACKS, 32, 0..4)][dice.below(2)].clone();
            let mut record = store.bytes(offset, len - 4);
            let at = 4 * (fields.start + dice.below(fields.len()));

            record[at..at + 4].copy_from_slice(&values[dice.below(values.len())].to_le_bytes());
            record.extend(crc32(&record).to_le_bytes());
            store.write_at(offset, &record).unwrap();
        }
        let mut rig = Rig::empty(Rig::config());

        if rig.0.load(store).is_ok() {
            batter(&mut rig, &mut dice, 300);
            loaded += 1;
        } else {
            refused += 1;
        }
    }
    assert!(loaded > 500 && refused > 500, "{loaded} and {refused}");
}
