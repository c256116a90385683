// SPDX-License-Identifier: GPL-2.0

//! The simulated drive with any commands, and with an image whose trailer is forged.

use crate::{input::Input, Tally};
use optiblk_core::{
    base::{time::Duration, units::Sectors},
    device::{
        self,
        mmc::{Data, Mmc, Transport},
        Drive as _, Recorder,
    },
};
use optiblk_sim::{image, Config, Fault, Media, Quirk, Status, Store, Transfer, SECTOR_BYTES};
use optiblk_testing::{Memory, TestHost};

pub(crate) type Drive = optiblk_sim::Drive<Memory, Vec<u8>>;

/// All that it knows, one that it does not, and writes more often.
const OPCODES: [u8; 40] = [
    0x00, 0x03, 0x04, 0x12, 0x1a, 0x1b, 0x1e, 0x23, 0x25, 0x28, 0x2a, 0x2e, 0x2f, 0x35, 0x43, 0x46,
    0x4a, 0x51, 0x52, 0x53, 0x54, 0x55, 0x58, 0x5a, 0x5b, 0x5c, 0x5d, 0xa1, 0xa8, 0xaa, 0xac, 0xad,
    0xb6, 0xbb, 0xff, 0x2a, 0x2a, 0x2a, 0x28, 0x35,
];

const MARK_BYTES: u64 = 4;
const FOOTER_BYTES: usize = 256;
const TRACK_BYTES: usize = 32;

/// The core's way to the drive.
struct Direct<'a>(&'a mut Drive);

impl Transport for Direct<'_> {
    fn execute(
        &mut self,
        cdb: &[u8],
        data: &mut Data<'_>,
        _timeout: Duration,
    ) -> device::Result<usize> {
        optiblk::simulate(self.0, cdb, data)
    }

    fn foreign_errors(&self) -> u32 {
        0
    }

    fn max_sectors(&self) -> Sectors {
        Sectors(64)
    }
}

/// A drive with a small disc of any medium or a pressed one. It is as sold, formatted, or has a session.
pub(crate) fn loaded(input: &mut Input<'_>) -> Drive {
    let (mut store, seed) = (Memory::default(), input.byte());
    match Media::ALL.get(input.below(Media::ALL.len() + 1)) {
        Some(&media) => image::blank(
            &mut store,
            media,
            Some(*input.pick(&[32, 256, 9000])),
            100_000 * u32::from(seed & 1),
            seed.into(),
        )
        .unwrap(),
        None => store.write_at(0, &[7; 9 * SECTOR_BYTES - 7]).unwrap(),
    }
    let config = Config {
        write_buffer_sectors: 64,
        session_gap: Some(32),
        ..Config::default()
    };
    let mut drive = Drive::new(config, vec![0; config.memory_bytes()]);
    drive.load(store).unwrap();
    if seed & 6 != 0 {
        let mut mmc = Mmc::<TestHost, _>::new(Direct(&mut drive));
        let _ = mmc.medium().and_then(|medium| {
            if medium.rewritable && seed & 2 != 0 {
                return mmc.format_medium(&mut |_, _| ());
            }
            mmc.write(medium.next.unwrap_or_default(), &vec![1; 32 * SECTOR_BYTES])?;
            mmc.flush().and_then(|()| mmc.close_session(false))
        });
    }
    drive
}

/// Mostly zero or small, since such fields get past the first checks.
fn plausible(input: &mut Input<'_>) -> u8 {
    match input.byte() {
        0..112 => 0,
        small @ 112..176 => small % 8,
        176..192 => 0xff,
        192..208 => 0x10 << (input.byte() % 4),
        _ => input.byte(),
    }
}

/// Sends commands until the input is used up.
pub(crate) fn batter(drive: &mut Drive, input: &mut Input<'_>, tally: &mut Tally) {
    let mut room = vec![0; 32 * SECTOR_BYTES + 7];
    while !input.is_empty() {
        let (opcode, how) = (*input.pick(&OPCODES), input.byte());
        let mut cdb = [(); 12].map(|()| plausible(input));
        cdb[0] = opcode;
        let mut size = *input.pick(&[0, 3, 12, 60, 4096, room.len()]);
        // A transfer of whole blocks, mostly at the next writable address.
        if matches!(opcode, 0x28 | 0x2a | 0x2e | 0x2f) && how & 3 != 0 {
            let mut track = [0; 16];
            drive.execute(
                &[0x52, 1, 0, 0, 0, 0xff, 0, 0, 16, 0],
                Transfer::In(&mut track),
            );
            let at = if how & 3 == 1 {
                [0, 0, 0, cdb[5] & 0xe0]
            } else {
                *track.last_chunk().unwrap()
            };
            cdb[2..6].copy_from_slice(&at);
            (cdb[1], cdb[7], cdb[8], size) = (0, 0, 32, 32 * SECTOR_BYTES);
        }
        let transfer = if matches!(
            opcode,
            0x04 | 0x2a | 0x2e | 0x54 | 0x55 | 0x5d | 0xaa | 0xb6
        ) != (how & 0x1c == 0x1c)
        {
            room[..size.min(if size > 4096 { 0 } else { 60 })].fill_with(|| plausible(input));
            Transfer::Out(&room[..size])
        } else {
            Transfer::In(&mut room[..size])
        };
        let len = if how & 0xe0 == 0xe0 {
            input.below(12)
        } else {
            12
        };
        let reply = drive.execute(&cdb[..len], transfer);
        assert!(reply.transferred <= size, "{cdb:02x?}");
        tally.note((reply.status == Status::Good).then_some(()).ok_or(""));
    }
}

pub(crate) fn commands(input: &mut Input<'_>, tally: &mut Tally) {
    let mut drive = loaded(input);
    drive.set_quirks(
        (0..input.byte() % 4)
            .map(|_| *input.pick(&Quirk::ALL))
            .collect(),
    );
    drive.inject(*input.pick(&Fault::ALL), input.below(3000) as u64);
    batter(&mut drive, input, tally);
    if let Some(store) = drive.store_mut() {
        image::inspect(store).expect("commands leave a sound image");
    }
}

pub(crate) fn image(input: &mut Input<'_>, tally: &mut Tally) {
    let mut drive = loaded(input);
    // This gives a pressed disc a trailer too.
    drive.scratch(1).unwrap();
    let mut store = drive.eject().unwrap();
    let sectors = u64::from(image::inspect(&mut store).unwrap().sectors);
    let marks = sectors * SECTOR_BYTES as u64;
    for _ in 0..=input.byte() % 4 {
        let (start, len, fields) = match input.byte() % 4 {
            0 => (marks + MARK_BYTES * input.below(32) as u64, 4, 0..1),
            1 => (
                marks + MARK_BYTES * sectors + (input.below(2) * TRACK_BYTES) as u64,
                TRACK_BYTES,
                0..5,
            ),
            _ => (store.size() - FOOTER_BYTES as u64, FOOTER_BYTES, 2..20),
        };
        let mut record = vec![0; len];
        store.read_at(start, &mut record).unwrap();
        let field = record[4 * (fields.start + input.below(fields.len()))..]
            .first_chunk_mut()
            .unwrap();
        *field = input.change(u32::from_le_bytes(*field)).to_le_bytes();
        if let Some((covered, checksum)) = record.split_last_chunk_mut().filter(|_| len > 4) {
            *checksum = crc32fast::hash(covered).to_le_bytes();
        }
        store.write_at(start, &record).unwrap();
    }
    if tally.note(drive.load(store)).is_some() {
        batter(&mut drive, input, &mut Tally::default());
    }
}
