// SPDX-License-Identifier: GPL-2.0

//! Drives that report less than they should, and discs that other programs have been at.

use super::reattach;
use optiblk_core::{
    base::{host::Host, time::Duration, units::DiscSector},
    device::{
        mmc::{self, Data, Transport},
        sense::Sense,
        Drive, DriveError,
    },
    error::Error,
};
use optiblk_sim::{Damage, Fault};
use optiblk_testing::{pattern, workload, Kind, Model, Op, Rig, TestHost, Volume, MIB};

const READ: u8 = 0x28;
const READ_TRACK_INFORMATION: u8 = 0x52;

/// A DVD of `sectors` sectors with some flushed data.
fn in_use(sectors: u32) -> (Rig, Volume, Model) {
    let rig = Rig::formatted(Kind::Dvd, sectors, 1000);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    model
        .run(&mut volume, &[Op::Write(5, 700), Op::Flush])
        .unwrap();
    (rig, volume, model)
}

fn close_track(rig: &Rig, number: u8) {
    let cdb = [0x5b, 0, 1, 0, 0, number, 0, 0, 0, 0];
    rig.clone()
        .execute(&cdb, &mut Data::None, Duration::from_secs(1))
        .unwrap();
}

fn append_session(rig: &Rig) {
    let mut drive = rig.device();
    drive
        .require_recorder()
        .unwrap()
        .close_session(false)
        .unwrap();
    let next = drive.next_writable().unwrap().unwrap();
    drive.write(next, &pattern(0, 400, 1)).unwrap();
    drive
        .require_recorder()
        .unwrap()
        .close_session(false)
        .unwrap();
}

#[test]
fn a_log_whose_session_was_closed_opens_read_only() {
    for meddle in [
        |rig: &Rig| {
            rig.device()
                .require_recorder()
                .unwrap()
                .close_session(false)
                .unwrap()
        },
        append_session,
    ] {
        let (rig, volume, model) = in_use(16 * MIB);
        volume.close().unwrap();
        meddle(&rig);
        let mut volume = rig.attach().unwrap();
        model.check(&mut volume);
        assert_eq!(
            volume.status().condition.read_only,
            Some(Error::NotWritable)
        );
        assert_eq!(volume.status().condition.recovery, Default::default());
    }
}

#[test]
fn the_log_goes_on_in_the_next_track() {
    let (rig, mut volume, mut model) = in_use(16 * MIB);
    close_track(&rig, 2);
    TestHost::pause(3000);
    model
        .run(&mut volume, &[Op::Write(0, 40), Op::Flush])
        .unwrap();
    volume.close().unwrap();
    close_track(&rig, 3);
    let mut volume = rig.attach().unwrap();
    model.run(&mut volume, &[Op::Write(20, 40)]).unwrap();
    let status = reattach(&rig, volume, &model).status();
    assert_eq!(
        (status.skipped.0, status.condition.recovery),
        (2 * 16, Default::default())
    );
}

#[test]
fn nothing_is_written_after_a_session_that_closes() {
    let (rig, mut volume, mut model) = in_use(16 * MIB);
    rig.device()
        .require_recorder()
        .unwrap()
        .close_session(false)
        .unwrap();
    let written = rig.stats().sectors_written;
    let flushed = model.run(&mut volume, &[Op::Write(0, 40), Op::Flush]);
    assert_eq!(flushed, Err(Error::Drive(DriveError::SessionClosed)));
    assert_eq!(rig.stats().sectors_written, written);
    model.check_recovered(&mut rig.attach().unwrap());
}

#[test]
fn a_disc_that_was_swapped_without_a_word_is_never_written() {
    let foreign = || {
        let rig = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0);
        append_session(&rig);
        rig
    };
    // Another volume, whose log ends at the same sector.
    let twin = || {
        let rig = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0);
        TestHost::random();
        let rig = rig.format(Some(1000));
        Model::new(1000)
            .run(&mut rig.attach().unwrap(), &[Op::Write(5, 700), Op::Flush])
            .unwrap();
        rig
    };
    // A copy of the same volume, which has had another write of the same size.
    let copy = || {
        let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
        TestHost::random();
        Model::new(1000)
            .run(&mut rig.attach().unwrap(), &[Op::Write(6, 700), Op::Flush])
            .unwrap();
        rig
    };
    for (other, reset) in [foreign, twin, copy]
        .into_iter()
        .flat_map(|make| [(make(), false), (make(), true)])
    {
        let (rig, mut volume, mut model) = in_use(16 * MIB);
        rig.swap_silently(&other);
        if reset {
            rig.inject(Fault::Reset, 0);
        }
        TestHost::pause(3000);
        let before = rig.stats();
        let flushed = model.run(&mut volume, &[Op::Write(0, 40), Op::Flush]);
        assert_eq!(flushed, Err(Error::Drive(DriveError::Changed)));
        rig.device().flush().unwrap();
        assert_eq!(
            (rig.stats().sectors_written, rig.stats().violations),
            (before.sectors_written, 0)
        );
    }
}

#[test]
fn a_rotten_end_is_not_taken_for_a_swap() {
    let (rig, mut volume, mut model) = in_use(16 * MIB);
    rig.damage(volume.status().end.0 - 1, 1, Damage::Unreadable);
    TestHost::pause(3000);
    model
        .run(&mut volume, &[Op::Write(0, 1000), Op::Flush])
        .unwrap();
    reattach(&rig, volume, &model);
}

#[test]
fn a_tracking_error_costs_only_its_own_sectors() {
    let (rig, volume, model) = in_use(16 * MIB);
    volume.close().unwrap();
    rig.damage(1024, 16, Damage::Unreadable);
    let wanted = model.survey(&mut rig.attach().unwrap());
    assert_eq!(
        wanted.iter().filter(|version| version.is_none()).count(),
        16
    );
    rig.set_quirk(|_, _, result| result.map_err(|_| DriveError::Sense(Sense::new(4, 9, 0))));
    assert_eq!(model.survey(&mut rig.attach().unwrap()), wanted);
}

#[test]
fn a_hiccup_of_the_adapter_at_any_command_loses_nothing() {
    const DID_ERROR: u8 = 7;
    const DID_SOFT_ERROR: u8 = 0xb;
    const DID_TRANSPORT_DISRUPTED: u8 = 0xe;
    let base = Rig::formatted(Kind::Dvd, 16 * MIB, 600);
    for (failing, host) in (0..120).zip(
        [DID_ERROR, DID_SOFT_ERROR, DID_TRANSPORT_DISRUPTED]
            .into_iter()
            .cycle(),
    ) {
        let (rig, mut model) = (base.copy(), Model::new(600));
        let mut commands = 0..;
        rig.set_quirk(move |_, _, result| match commands.next() == Some(failing) {
            true => mmc::outcome(host, 0, &[]).and(result),
            false => result,
        });
        let mut volume = rig.attach().unwrap();
        model.run(&mut volume, &workload(3, 600, 40)).unwrap();
        reattach(&rig, volume, &model);
    }
}

#[test]
fn a_recovered_error_is_a_success_that_has_moved_only_what_it_says() {
    let mut sense = [0; 18];
    (sense[0], sense[2], sense[12]) = (0x70, 1, 0x18);
    let (rig, mut buffer) = (Rig::pressed(&pattern(0, 64, 1), &[]), vec![0; 4096]);
    let (mut drive, mut reads) = (rig.device(), 0..);
    drive.medium().unwrap();
    rig.set_quirk(move |cdb, data, result| match (cdb[0], data) {
        (READ, Data::In(data)) => {
            let moved = if reads.next() == Some(0) { 2048 } else { 4096 };
            data[moved..].fill(0);
            mmc::outcome(0, 2, &sense).map(|()| moved)
        }
        _ => result,
    });
    drive.read(DiscSector(8), &mut buffer, false).unwrap();
    assert!(buffer == pattern(8, 2, 1));
}

#[test]
fn an_adapter_that_keeps_failing_is_soon_given_up() {
    let (rig, mut volume, _) = in_use(16 * MIB);
    rig.set_quirk(|cdb, _, result| {
        if cdb[0] == READ {
            Err(DriveError::Reset)
        } else {
            result
        }
    });
    let before = rig.stats().commands;
    assert_eq!(volume.read(5, 1), Err(Error::Drive(DriveError::Reset)));
    assert!(rig.stats().commands - before < 20);
}

/// As after a power cut on some drives: the track claims the whole disc, and nothing says where
/// its recording ends.
fn hide_the_end(rig: &Rig) {
    rig.set_quirk(|cdb, data, result| {
        if let (READ_TRACK_INFORMATION, Data::In(reply)) = (cdb[0], data) {
            reply[7] = 0;
        }
        result
    });
}

#[test]
fn the_end_of_a_log_is_found_without_a_next_writable_address() {
    let (rig, volume, model) = in_use(4000 * MIB);
    volume.close().unwrap();
    hide_the_end(&rig);
    let before = rig.stats().commands;
    let mut volume = rig.attach().unwrap();
    assert!(rig.stats().commands - before < 2000);
    model.check(&mut volume);
    assert_eq!(
        volume.status().condition.read_only,
        Some(Error::NotWritable)
    );
}

#[test]
fn a_long_attach_can_be_interrupted() {
    let rig = Rig::formatted(Kind::Disk, 64 * MIB, 1000);
    rig.damage(256, 64, Damage::Unreadable);
    TestHost::interrupt();
    let before = rig.stats().commands;
    assert_eq!(rig.attach().err(), Some(Error::Interrupted));
    assert!(rig.stats().commands - before < 20);
}

#[test]
fn a_disc_that_reports_more_than_128_gib_is_used_up_to_there() {
    let rig = Rig::blank(Kind::Dvd, 64 * MIB, 0, 0);
    rig.set_quirk(|cdb, data, result| {
        if let (READ_TRACK_INFORMATION, Data::In(reply)) = (cdb[0], data) {
            // The open track has 2^26 more free sectors.
            reply[16] += 4 * (reply[7] & 1);
        }
        result
    });
    let rig = rig.format(Some(1000));
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    model
        .run(&mut volume, &[Op::Write(5, 700), Op::Flush])
        .unwrap();
    volume.close().unwrap();
    let mut volume = rig.attach().unwrap();
    assert_eq!(volume.status().condition.superblock.end.0, 1 << 26);
    model.check(&mut volume);
}
