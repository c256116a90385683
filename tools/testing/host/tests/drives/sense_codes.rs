// SPDX-License-Identifier: GPL-2.0

//! Passing states, bad sectors and warnings, in whichever words a drive reports them.

use super::*;
use optiblk_core::{
    base::units::DiscSector,
    device::{
        mmc::{self, Tray, TrayStatus},
        sense::Sense,
        Drive, DriveError,
    },
    layout::common::status::Health,
    ops::seal::seal,
};
use optiblk_sim::Fault;
use optiblk_testing::{bytes, pattern, Log, Mdt};

const BAD_SECTOR_QUIRKS: [Quirk; 2] = [Quirk::TimeoutSense, Quirk::VagueSense];

/// The end of a command with this sense data, as the transports report it.
fn check_condition(deferred: bool, key: u8, asc: u8, ascq: u8) -> optiblk_core::device::Result {
    let mut sense = [0; 18];

    (sense[0], sense[2], sense[12], sense[13]) = (0x70 + u8::from(deferred), key, asc, ascq);
    mmc::outcome(0, 2, &sense)
}

fn survive_each_passing_fault<L: Writable>(kind: Kind) {
    let base = formatted(kind, &[]);

    for fault in [
        Fault::LinkError,
        Fault::CrcError,
        Fault::NotReady,
        Fault::WriteStall,
    ] {
        for command in 0..40 {
            let rig = base.copy();
            let (mut volume, mut model) = attach::<L>(&rig);

            rig.inject(fault, command);
            assert_eq!(
                (model.run(&mut volume, &WORK), rig.stats().violations),
                (Ok(()), 0),
                "{kind:?} {fault} {command}"
            );
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn a_passing_state_at_any_command_loses_nothing_on_log() {
    SEQUENTIAL
        .into_iter()
        .for_each(survive_each_passing_fault::<Log>);
}

#[test]
fn a_passing_state_at_any_command_loses_nothing_on_mdt() {
    [CD_RW, DVD_PLUS_RW]
        .into_iter()
        .for_each(survive_each_passing_fault::<Mdt>);
}

#[test]
fn a_passing_state_at_any_command_does_not_fail_a_format() {
    for kind in [CD_R, Kind::BluRay, DVD_PLUS_RW] {
        for fault in [Fault::CrcError, Fault::NotReady, Fault::WriteStall] {
            for command in 0..60 {
                let rig = blank(kind, &[]);

                rig.inject(fault, command);
                assert_eq!(
                    try_format(&rig, Plan::default()),
                    Ok(()),
                    "{kind:?} {fault} {command}"
                );
            }
        }
    }
}

#[test]
fn a_drive_that_wants_a_flush_after_a_foreign_read_gets_it() {
    for kind in [Kind::Dvd, Kind::BluRay] {
        let rig = formatted(kind, &[Quirk::WantsFlush]);

        rig.add_reader();
        assert_works::<Log>(&rig, "log");
    }
    let rig = formatted(DVD_PLUS_RW, &[Quirk::WantsFlush]);

    rig.add_reader();
    assert_works::<Mdt>(&rig, "mdt");
}

#[test]
fn a_weak_unit_of_a_log_is_skipped_whatever_the_drive_calls_it() {
    for quirk in BAD_SECTOR_QUIRKS {
        let rig = formatted(Kind::Dvd, &[quirk]);
        let (mut volume, mut model) = attach::<Log>(&rig);

        rig.damage(volume.status().end.0 + 40, 1, Damage::Weak);
        assert_eq!(model.run(&mut volume, &WORK), Ok(()), "{quirk}");
        assert_eq!(volume.status().skipped, Sectors(16), "{quirk}");
        reattach(&rig, volume, &model);
    }
}

#[test]
fn a_torn_last_unit_is_left_out_whatever_the_drive_calls_it() {
    for quirk in BAD_SECTOR_QUIRKS {
        let rig = formatted(Kind::Dvd, &[quirk]);
        let (mut volume, mut model) = attach::<Log>(&rig);

        model.run(&mut volume, &WORK).unwrap();
        let end = volume.status().end.0;

        send_write(&rig, end, &pattern(0, 16, 9));
        send(&rig, &[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[]);
        rig.damage(end, 16, Damage::Unreadable);
        rig.power_cycle();
        model.check(&mut attach::<Log>(&rig).0);
    }
}

#[test]
fn a_weak_sector_of_an_mdt_volume_is_spared_whatever_the_drive_calls_it() {
    for quirk in BAD_SECTOR_QUIRKS {
        let rig = formatted(DVD_PLUS_RW, &[quirk]);
        let (mut volume, mut model) = attach::<Mdt>(&rig);

        weaken_home(&rig, &volume, 200);
        assert_eq!(model.run(&mut volume, &WORK), Ok(()), "{quirk}");
        assert!(rig.stats().failed_reads > 0, "{quirk}");
        reattach(&rig, volume, &model);
    }
}

#[test]
fn a_hardware_error_on_every_sector_is_not_blamed_on_the_disc() {
    let rig = Rig::pressed(&pattern(0, 300, 1), &[]);
    let (mut drive, mut sector) = (rig.device(), [0; bytes(1)]);

    drive.medium().unwrap();
    drive.read(DiscSector(5), &mut sector, false).unwrap();
    rig.set_quirk(|cdb, _, result| match cdb[0] {
        READ => Err(DriveError::Sense(Sense::new(4, 0x44, 0))),
        _ => result,
    });
    assert!(!drive
        .read(DiscSector(9), &mut sector, false)
        .unwrap_err()
        .is_local());
}

#[test]
fn a_deferred_recovered_error_has_the_command_sent_again() {
    let rig = Rig::pressed(&pattern(0, 64, 1), &[]);
    let (mut drive, mut sector, mut reads) = (rig.device(), [0; bytes(1)], 0..);

    drive.medium().unwrap();
    rig.set_quirk(move |cdb, data, result| match (cdb[0], data) {
        (READ, Data::In(data)) if reads.next() == Some(0) => {
            data.fill(0);
            check_condition(true, 1, 0x18, 0).and(result)
        }
        _ => result,
    });
    drive.read(DiscSector(8), &mut sector, false).unwrap();
    assert!(sector[..] == pattern(8, 1, 1));
}

#[test]
fn an_almost_full_management_area_makes_the_volume_low_in_time_to_seal() {
    for kind in SEQUENTIAL {
        let rig = formatted(kind, &[]);
        let (mut volume, mut model) = attach::<Log>(&rig);

        model.run(&mut volume, &WORK).unwrap();
        assert_eq!(volume.status().outline().health(), Health::Writable);
        rig.inject(Fault::ManagementLow, 0);
        model.run(&mut volume, &WORK[..2]).unwrap();
        assert_eq!(volume.status().outline().health(), Health::Low, "{kind:?}");
        assert!(volume.status().to_string().contains("management_low=1"));
        volume.close().unwrap();
        assert_eq!(seal::<TestHost>(&mut rig.device(), false), Ok(true));
        model.check(&mut attach::<Log>(&rig).0);
    }
}

#[test]
fn the_warning_about_the_calibration_area_is_noted_also_when_it_is_deferred() {
    for deferred in [false, true] {
        let rig = formatted(Kind::Dvd, &[]);
        let ((mut volume, mut model), mut flushes) = (attach::<Log>(&rig), 0..);

        rig.set_quirk(move |cdb, _, result| match cdb[0] {
            0x35 if flushes.next() == Some(0) => check_condition(deferred, 1, 0x73, 1).and(result),
            _ => result,
        });
        model.run(&mut volume, &WORK).unwrap();
        assert_eq!(volume.status().outline().health(), Health::Low);
    }
}

#[test]
fn a_disc_that_takes_minutes_to_load_is_waited_for() {
    for ascq in [0, 1] {
        let load_slowly = || {
            let rig = formatted(Kind::Dvd, &[]);
            let ready = TestHost::microseconds() + 200_000_000;

            rig.set_quirk(move |_, _, result| match TestHost::microseconds() < ready {
                true => Err(DriveError::Sense(Sense::new(2, 4, ascq))),
                false => result,
            });
            rig
        };

        assert_eq!(
            Tray::<TestHost, _>::new(load_slowly()).poll(true),
            Ok(TrayStatus::New)
        );
        assert_eq!(
            load_slowly().device().medium().map(|medium| medium.name),
            Ok("DVD+R")
        );
    }
}
