// SPDX-License-Identifier: GPL-2.0

//! The write parameters, the speed and the fields of FORMAT UNIT.

use super::*;
use optiblk_core::{
    base::units::DiscSector,
    device::{mmc::Mmc, sense::Sense, Access, Drive, DriveError, Recorder},
    error::Error,
};
use optiblk_sim::Fault;
use optiblk_testing::{bytes, pattern, Log, Mdt};

const SESSION_AT_ONCE: u8 = 2;
const TRACK_AT_ONCE: u8 = 1;

#[test]
fn every_medium_is_formatted_and_written_in_every_particular_drive() {
    use Quirk::*;

    for quirk in [
        OnePacket,
        PickyPage,
        ObeysPage,
        NoBurnFree,
        StrictFields,
        StaleTrackInfo,
        OldModeSense,
    ] {
        for kind in SEQUENTIAL {
            assert_works::<Log>(&formatted(kind, &[quirk]), &format!("{kind:?} {quirk}"));
        }
        for kind in REWRITABLE {
            assert_works::<Mdt>(&formatted(kind, &[quirk]), &format!("{kind:?} {quirk}"));
        }
    }
}

#[test]
fn a_cd_rw_is_formatted_in_a_drive_that_lists_no_formats() {
    assert_works::<Mdt>(&formatted(CD_RW, &[Quirk::OldFormat]), "format code 7");
}

fn survive_a_hidden_reset<L: Writable>(kind: Kind) {
    let base = formatted(kind, &[Quirk::HiddenReset, Quirk::ObeysPage]);

    for (command, pause) in (0..40).map(|command| (command, 0)).chain([(0, 5000)]) {
        let rig = base.copy();
        let (mut volume, mut model) = attach::<L>(&rig);

        model.run(&mut volume, &WORK).unwrap();
        rig.inject(Fault::Reset, command);
        TestHost::pause(pause);
        assert_eq!(
            model.run(&mut volume, &WORK),
            Ok(()),
            "{kind:?} {command} {pause}"
        );
        volume.close().unwrap();
        // In the middle of a commit, only a refused write can show the reset.
        assert!(
            rig.stats().violations <= u64::from(pause == 0),
            "{kind:?} {command}"
        );
        rig.power_cycle();
        model.check(&mut attach::<L>(&rig).0);
    }
}

#[test]
fn a_reset_that_nobody_reports_loses_nothing_on_log() {
    SEQUENTIAL
        .into_iter()
        .for_each(survive_a_hidden_reset::<Log>);
}

#[test]
fn a_reset_that_nobody_reports_loses_nothing_on_mdt() {
    [CD_RW, DVD_RW, DVD_PLUS_RW]
        .into_iter()
        .for_each(survive_a_hidden_reset::<Mdt>);
}

#[test]
fn a_page_that_another_program_has_left_does_no_harm() {
    let rig = formatted(DVD_RW, &[Quirk::ObeysPage]);

    send_page(&rig, SESSION_AT_ONCE, 4);
    assert_works::<Mdt>(&rig, "DVD-RW");

    // A CD-R with one closed session, and a drive that would put the next before its gap.
    let rig = blank(CD_R, &[Quirk::ObeysPage]);

    send_page(&rig, TRACK_AT_ONCE, 0xc4);
    send_write(&rig, 0, &pattern(0, 400, 1));
    send(&rig, &[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[]);
    send(&rig, &[0x5b, 0, 2, 0, 0, 0, 0, 0, 0, 0], &[]);
    let next = rig.device().medium().unwrap().next;

    send_page(&rig, SESSION_AT_ONCE, 0xc4);
    assert_eq!(rig.device().medium().unwrap().next, next);
    assert_eq!(try_format(&rig, Plan::default()), Ok(()));
    assert_works::<Log>(&rig, "CD-R");
}

#[test]
fn an_underrun_on_a_cd_r_costs_nothing_in_a_drive_with_protection() {
    let skipped = |underrun: bool| {
        let rig = formatted(CD_R, &[]);
        let (mut volume, mut model) = attach::<Log>(&rig);

        model.run(&mut volume, &WORK).unwrap();
        if underrun {
            rig.inject(Fault::Underrun, 3);
        }
        model
            .run(&mut volume, &[Op::Write(100, 600), Op::Flush])
            .unwrap();
        volume.status().skipped
    };

    assert_eq!(skipped(true), skipped(false));
}

#[test]
fn a_cd_rw_in_mode_2_gets_the_subheader_of_data() {
    let rig = formatted(CD_RW, &[]);
    let page = Rc::<RefCell<Vec<u8>>>::default();
    let (sent, mut drive) = (page.clone(), rig.device());

    rig.set_quirk(move |cdb, data, result| {
        match (cdb[0], data) {
            (0x52, Data::In(reply)) => reply[6] = reply[6] & 0xf0 | 2,
            (0x55, Data::Out(list)) => *sent.borrow_mut() = list[8..].to_vec(),
            _ => {}
        }
        result
    });
    drive.medium().unwrap();
    drive.write(DiscSector(4096), &pattern(0, 32, 1)).unwrap();
    let page = page.borrow();

    assert_eq!((page[4], &page[48..52]), (10, &[0, 0, 8, 0][..]));
}

#[test]
fn a_dvd_plus_rw_takes_writes_although_the_drive_refuses_to_resume_its_format() {
    let rig = formatted(DVD_PLUS_RW, &[]);

    // This drive resumes by itself, and calls the command out of sequence.
    rig.set_quirk(|cdb, _, result| match cdb[0] {
        0x04 => Err(DriveError::Sense(Sense::new(5, 0x2c, 0))),
        _ => result,
    });
    assert_works::<Mdt>(&rig, "restart refused");
}

#[test]
fn a_cd_rw_is_not_erased_in_a_drive_that_refuses_its_write_parameters() {
    let rig = blank(CD_RW, &[Quirk::PickyPage]);

    send_page(&rig, TRACK_AT_ONCE, 0xc4);
    send_write(&rig, 0, &pattern(0, 320, 1));
    send(&rig, &[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[]);
    let before = rig.device().medium();

    assert!(try_format(&rig, Plan::default()).is_err());
    assert_eq!(rig.device().medium(), before);

    // A closed disc is accepted.
    send_page(&rig, TRACK_AT_ONCE, 0x04);
    send(&rig, &[0x5b, 0, 2, 0, 0, 0, 0, 0, 0, 0], &[]);
    assert_eq!(try_format(&rig, Plan::default()), Ok(()));
    assert_eq!(rig.device().medium().unwrap().access, Access::Overwrite);
}

#[test]
fn a_drive_without_packet_writing_is_refused_before_anything_is_written() {
    for kind in [CD_R, DVD_R] {
        let rig = blank(kind, &[Quirk::NoPackets]);
        let refusal = try_format(&rig, Plan::default());

        assert!(
            matches!(refusal, Err(Error::BadPlan(why)) if why.contains("in packets")),
            "{refusal:?}"
        );
        assert_eq!(
            (rig.stats().sectors_written, rig.stats().violations),
            (0, 0)
        );
    }
}

/// The drive time for reading the first MiB of the disc in `rig`, with this `limit`.
fn time_to_read(rig: &Rig, limit: Option<u32>) -> u64 {
    let (mut drive, before) = (
        Mmc::<TestHost, _>::new(rig.clone()).with_speed(limit),
        rig.stats().drive_time,
    );

    drive.medium().unwrap();
    drive
        .read(DiscSector(0), &mut vec![0; bytes(MIB)], true)
        .unwrap();
    rig.stats().drive_time.since(before).0
}

#[test]
fn a_speed_limit_names_the_end_of_the_disc_and_ends_with_the_program() {
    let rig = formatted(DVD_RAM, &[Quirk::StrictFields]);
    let (fast, commands) = (time_to_read(&rig, None), watch(&rig));

    assert!(time_to_read(&rig, Some(1)) > 2 * fast);
    let streaming = commands
        .borrow()
        .iter()
        .find(|(cdb, _)| cdb[0] == 0xb6)
        .unwrap()
        .1
        .clone();

    assert_eq!(streaming[8..12], (32 * MIB - 1).to_be_bytes());
    assert!(time_to_read(&rig, None) < fast + fast / 2);
}

#[test]
fn a_speed_limit_that_the_drive_refuses_is_not_reported_as_in_force() {
    let rig = formatted(DVD_RAM, &[]);
    let mut drive = Mmc::<TestHost, _>::new(rig.clone()).with_speed(Some(2));

    rig.set_quirk(|cdb, _, result| match cdb[0] {
        0xb6 | 0xbb => Err(DriveError::Sense(Sense::new(5, 0x20, 0))),
        _ => result,
    });
    drive.medium().unwrap();
    drive
        .read(DiscSector(0), &mut [0; bytes(1)], false)
        .unwrap();
    assert_eq!(drive.speed_limit(), None);
}

#[test]
fn the_tool_locks_the_door_from_before_its_first_write_until_it_ends() {
    for kind in [CD_R, CD_RW] {
        let rig = blank(kind, &[]);
        let commands = watch(&rig);

        format::<TestHost>(
            &mut Mmc::<TestHost, _>::new(rig.clone()).with_door_lock(),
            &Plan::default(),
        )
        .unwrap();
        let commands = commands.borrow();
        let mut changes = commands
            .iter()
            .map(|(cdb, _)| cdb)
            .filter(|cdb| [0x1e, 0x04, WRITE].contains(&cdb[0]));

        assert_eq!(changes.next().unwrap(), &[0x1e, 0, 0, 0, 1, 0]);
        assert_eq!(changes.next_back().unwrap(), &[0x1e, 0, 0, 0, 0, 0]);
    }
}
