// SPDX-License-Identifier: GPL-2.0

//! Closing tracks and sessions.

use super::*;
use optiblk_core::{
    base::units::DiscSector,
    device::{mmc::Transport, sense::Sense, Access, Drive, DriveError},
    error::Error,
    ops::seal::seal,
};
use optiblk_sim::Fault;
use optiblk_testing::{pattern, Log};

const CLOSE: u8 = 0x5b;

/// A disc whose open session holds one unit.
fn with_open_session(kind: Kind, quirks: &[Quirk]) -> Rig {
    let rig = blank(kind, quirks);
    let mut drive = rig.device();

    drive.medium().unwrap();
    drive.write(DiscSector(0), &pattern(0, 32, 1)).unwrap();
    drive.flush().unwrap();
    rig
}

fn close_session(rig: &Rig, last: bool) -> optiblk_core::device::Result {
    let mut drive = rig.device();

    drive.medium()?;
    drive.require_recorder()?.close_session(last)
}

#[test]
fn a_disc_is_formatted_and_sealed_however_the_drive_closes() {
    use Quirk::*;

    let drives: [&[Quirk]; 5] = [
        &[SlowClose],
        &[CloseAttention],
        &[SlowClose, CloseAttention],
        &[CloseFf],
        &[NoTrackClose],
    ];

    for (kind, quirks) in SEQUENTIAL
        .into_iter()
        .flat_map(|kind| drives.map(|quirks| (kind, quirks)))
    {
        let rig = formatted(kind, quirks);
        let (mut volume, mut model) = attach::<Log>(&rig);

        model.run(&mut volume, &WORK).unwrap();
        volume.close().unwrap();
        assert_eq!(
            seal::<TestHost>(&mut rig.device(), false),
            Ok(true),
            "{kind:?} {quirks:?}"
        );
        assert_eq!(rig.device().medium().unwrap().access, Access::Closed);
        model.check(&mut attach::<Log>(&rig).0);
    }
}

#[test]
fn a_reset_at_any_command_of_a_close_leaves_the_disc_as_open_as_was_asked() {
    for (kind, last) in SEQUENTIAL
        .into_iter()
        .flat_map(|kind| [(kind, false), (kind, true)])
    {
        for fault in [Fault::Reset, Fault::LinkError] {
            let base = with_open_session(kind, &[Quirk::ObeysPage, Quirk::CloseAttention]);

            for command in 0..50 {
                let (rig, case) = (base.copy(), format!("{kind:?} {last} {fault} {command}"));

                rig.inject(fault, command);
                assert_eq!(close_session(&rig, last), Ok(()), "{case}");
                let medium = rig.device().medium().unwrap();

                assert_eq!(
                    (medium.open, medium.next.is_none()),
                    (false, last),
                    "{case}"
                );
            }
        }
    }
}

#[test]
fn a_drive_that_refuses_the_immediate_bit_closes_without_it() {
    let rig = with_open_session(Kind::Dvd, &[]);
    let spare = rig.copy();
    let mut inner = spare.clone();

    rig.set_quirk(move |cdb, data, _| match cdb[..2] {
        [CLOSE, 1] => Err(DriveError::Sense(Sense::new(5, 0x24, 0))),
        _ => inner.execute(cdb, data, Default::default()),
    });
    assert_eq!(close_session(&rig, false), Ok(()));
    assert!(!spare.device().medium().unwrap().open);
}

#[test]
fn a_close_whose_failure_has_gone_to_another_program_is_not_called_a_success() {
    let rig = with_open_session(Kind::Dvd, &[]);
    let mut inner = rig.copy();

    rig.set_quirk(move |cdb, data, _| match cdb[..3] {
        [CLOSE, _, 2] => Ok(0),
        _ => inner.execute(cdb, data, Default::default()),
    });
    assert_eq!(close_session(&rig, false), Err(DriveError::NotClosed));
}

#[test]
fn a_new_disc_long_after_a_close_is_not_taken_for_the_closed_one() {
    let rig = with_open_session(Kind::Dvd, &[]);
    let mut drive = rig.device();

    drive.medium().unwrap();
    drive
        .require_recorder()
        .unwrap()
        .close_session(false)
        .unwrap();
    TestHost::pause(5000);
    rig.power_cycle();
    assert_eq!(drive.medium(), Err(DriveError::Changed));
}

#[test]
fn a_size_that_a_dvd_r_cannot_hold_after_its_first_border_is_refused_before_any_write() {
    let rig = Rig::full_size(DVD_R, 0);
    let sectors = Some(Sectors(Media::DvdR.sectors() - 90_000));

    assert!(matches!(
        try_format(
            &rig,
            Plan {
                sectors,
                ..Plan::default()
            }
        ),
        Err(Error::BadSize { .. })
    ));
    assert_eq!(rig.stats().sectors_written, 0);
    let superblock = format::<TestHost>(&mut rig.device(), &Plan::default()).unwrap();

    assert_eq!(superblock.head, DiscSector(93_952));
    assert!(superblock.sectors < superblock.end - superblock.start);
}

#[test]
fn the_fragments_of_a_dvd_plus_r_run_out_after_sixteen_and_become_one_track_in_a_seal() {
    let rig = formatted(Kind::Dvd, &[Quirk::ClosingFlush]);
    let (mut volume, mut model) = attach::<Log>(&rig);
    let mut flushed = model.clone();

    for sector in 0..16 {
        if model
            .run(&mut volume, &[Op::Write(sector, 1), Op::Flush])
            .is_err()
        {
            break;
        }
        flushed = model.clone();
    }
    let holds_data = |number| !rig.device().track(number).unwrap().recorded.is_empty();

    // The first session has one track.
    assert_eq!((holds_data(1 + 16), holds_data(1 + 17)), (true, false));
    drop(volume);
    seal::<TestHost>(&mut rig.device(), false).unwrap();
    assert_eq!(rig.device().medium().unwrap().tracks, 2);
    flushed.check(&mut attach::<Log>(&rig).0);
}
