// SPDX-License-Identifier: GPL-2.0

//! Drives that lack a command, misbehave, or get another disc.

use super::*;
use optiblk_core::{
    base::time::Duration,
    device::mmc::{Mmc, Transport},
    error::Error,
};
use optiblk_sim::{Damage, Fault};
use optiblk_testing::{bytes, Op, Player, Slip, NO_IDLE_FLUSH};

const OPS: [Op; 5] = [
    Op::Write(0, 200),
    Op::Flush,
    Op::Write(100, 150),
    Op::Write(900, 3),
    Op::Flush,
];

#[test]
fn a_reset_at_any_command_loses_nothing_and_burns_nothing_twice() {
    for (kind, seed) in [(WORM, CHECKING), (RRM, CHECKING), (RRM, BLIND)] {
        let base = with(
            Rig::blank(kind, 64 * MIB, 10_000, seed),
            &plan(Overwrite::Relocate),
        );
        for command in 0..70 {
            let rig = base.copy();
            let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(1000));
            rig.inject(Fault::Reset, command);
            model.run(&mut volume, &OPS).unwrap();
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn a_write_whose_answer_is_lost_in_a_reset_is_not_repeated() {
    let (rig, mut volume) = worm(CHECKING);
    let mut writes = 0;
    rig.set_quirk(move |cdb, _, result| {
        writes += u32::from(cdb[0] == WRITE_AND_VERIFY);
        if cdb[0] == WRITE_AND_VERIFY && writes % 2 == 1 {
            Err(DriveError::Reset)
        } else {
            result
        }
    });
    put(&mut volume, 0, 300).unwrap();
    assert_eq!(volume.status().skipped.0, 0);
    places(&rig, volume, 0..300);
}

#[test]
fn errors_that_name_no_sector_are_narrowed_down() {
    for (seed, verify) in [(CHECKING, true), (BLIND, true), (BLIND, false)] {
        let rig = formatted(WORM, seed, Overwrite::Refuse);
        let mut volume = SlipVolume::open(
            &rig,
            &Options {
                verify,
                ..options()
            },
        )
        .unwrap();
        let home = home(&volume, 0);
        rig.set_quirk(|_, _, result| match result {
            Err(DriveError::Sense(sense)) => Err(DriveError::Sense(Sense::new(
                sense.key, sense.asc, sense.ascq,
            ))),
            result => result,
        });
        rig.damage(home + 77, 1, Damage::Weak);
        put(&mut volume, 0, 200).unwrap();
        assert_eq!(volume.status().slips, 1);
        assert_eq!(places(&rig, volume, 76..78), [home + 76, home + 78]);
    }
}

/// A drive that knows no WRITE AND VERIFY, and treats a blank check as a check of the data.
struct Simple(Rig);

impl Transport for Simple {
    fn execute(
        &mut self,
        cdb: &[u8],
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> optiblk_core::device::Result<usize> {
        match cdb[0] {
            WRITE_AND_VERIFY => Err(DriveError::Sense(Sense::new(5, 0x20, 0))),
            VERIFY => {
                let read = [&[READ, 0], &cdb[2..]].concat();
                let mut buffer = vec![0; addressed(cdb).len() * bytes(1)];
                self.0
                    .execute(&read, &mut Data::In(&mut buffer), timeout)
                    .map(|_| 0)
            }
            _ => self.0.execute(cdb, data, timeout),
        }
    }

    fn foreign_errors(&self) -> u32 {
        0
    }

    fn max_sectors(&self) -> Sectors {
        Sectors(64)
    }
}

#[test]
fn a_drive_without_write_and_verify_or_a_blank_check_can_fill_a_volume() {
    for kind in [WORM, RRM] {
        let rig = Rig::blank(kind, 64 * MIB, 10_000, 5);
        let mut drive = Mmc::<TestHost, _>::new(Simple(rig.clone()));
        format::<TestHost>(&mut drive, &plan(Overwrite::Refuse)).unwrap();
        let mut volume = Player::<Slip, _>::start(drive, &options(), None, NO_IDLE_FLUSH).unwrap();
        for start in (0..SECTORS).step_by(200) {
            volume.write(start, &pattern(start, 200, 1)).unwrap();
            volume.flush().unwrap();
        }
        assert!(volume.status().slips > 0);
        places(&rig, attach(&rig).unwrap(), 0..SECTORS);
    }
}

#[test]
fn a_silent_swap_is_noticed_before_anything_is_written() {
    let (first, mut volume) = worm(CHECKING);
    let older = first.copy();
    put(&mut volume, 0, 1).unwrap();
    let newer = first.copy();
    put(&mut attach(&newer).unwrap(), 1, 1).unwrap();
    for other in [older, newer, Rig::blank(WORM, 64 * MIB, 0, 0)] {
        let rig = first.copy();
        let mut volume = attach(&rig).unwrap();
        let written = other.stats().sectors_written;
        rig.swap_silently(&other);
        assert_eq!(
            put(&mut volume, 5, 1),
            Err(Error::Drive(DriveError::Changed))
        );
        assert_eq!(rig.stats().sectors_written, written);
    }
}

#[test]
fn an_outage_of_a_disk_is_waited_out() {
    let base = formatted(Kind::Disk, 0, Overwrite::Relocate);
    for (start, len) in (0..24).flat_map(|start| [1, 3, 20].map(|len| (start, len))) {
        let rig = base.copy();
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(1000));
        rig.outage(start..start + len);
        model.run(&mut volume, &OPS).unwrap();
        rig.outage(0..0);
        assert_eq!(
            reattach(&rig, volume, &model).status().skipped.0,
            0,
            "{start} {len}"
        );
    }
}
