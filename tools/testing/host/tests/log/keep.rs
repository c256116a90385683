// SPDX-License-Identifier: GPL-2.0

//! Volumes that begin with what another program has recorded.

use super::{fill_to, reattach, seal::rescue, soil, DISCS};
use optiblk_core::{
    base::units::Sectors,
    device::Drive,
    error::Error,
    layout::common::{format::Plan, Options},
    ops::{format::format, seal::seal},
};
use optiblk_testing::{
    bytes, pattern, workload, Kind, Model, Op, Rig, TestCache, TestHost, Volume, MIB,
};

const SECTORS: u32 = 1600;

fn keep() -> Plan<'static> {
    Plan {
        keep: true,
        sectors: Some(Sectors(SECTORS)),
        ..Plan::default()
    }
}

/// Appends a session, and returns its start.
fn burn(rig: &Rig, data: impl FnOnce(u32) -> Vec<u8>) -> u32 {
    let mut drive = rig.device();
    drive.medium().unwrap();
    let start = drive.next_writable().unwrap().unwrap();
    drive
        .write(start, &data(start.0))
        .and_then(|()| drive.flush())
        .unwrap();
    drive
        .require_recorder()
        .unwrap()
        .close_session(false)
        .unwrap();
    start.0
}

/// A disc with two sessions, formatted to keep them.
fn kept(kind: Kind) -> (Rig, Model) {
    let (rig, mut model) = (Rig::blank(kind, 64 * MIB, 0, 0), Model::new(SECTORS));
    for _ in 0..2 {
        burn(&rig, |start| model.assume(start, 416));
    }
    let before = rig.stats().sectors_written;
    format::<TestHost>(&mut rig.device(), &keep()).unwrap();
    assert!(rig.stats().sectors_written - before < 416);
    (rig, model)
}

#[test]
fn the_recording_is_the_first_contents_and_can_be_overwritten() {
    for kind in DISCS {
        let (rig, mut model) = kept(kind);
        let mut volume = rig.attach().unwrap();
        model.check(&mut volume);
        model
            .run(
                &mut volume,
                &[
                    Op::Write(600, 7),
                    Op::Discard(700, 9),
                    Op::WriteZeros(720, 2),
                ],
            )
            .unwrap();
        let mut volume = reattach(&rig, volume, &model);
        // The same through mapping records, and through a checkpoint in an image.
        fill_to(&mut volume, &mut model, 20 * MIB);
        reattach(&rig, volume, &model);
        seal::<TestHost>(&mut rig.device(), false).unwrap();
        model.check(&mut Rig::disk(&rescue(&rig)).attach().unwrap());
    }
}

#[test]
fn the_cache_serves_a_kept_recording() {
    let (rig, mut model) = kept(super::CD_R);
    let cache = TestCache::new(16 * MIB);
    model
        .run(
            &mut rig.attach().unwrap(),
            &[&workload(1, SECTORS, 5)[..], &[Op::Flush]].concat(),
        )
        .unwrap();
    let fetched = [(); 2].map(|()| {
        let mut volume = Volume::behind(&rig, &Options::default(), Some(&cache)).unwrap();
        let before = rig.stats().sectors_read;
        model.check(&mut volume);
        cache.fill();
        rig.stats().sectors_read - before
    });
    assert!(fetched[0] > 800 && fetched[1] <= 16, "{fetched:?}");
}

/// A disc with two ISO 9660 sessions, and the first 416 sectors of a volume that keeps them.
fn two_sessions() -> (Rig, Vec<u8>) {
    let rig = Rig::blank(Kind::Dvd, 64 * MIB, 0, 0);
    let session = |start| {
        let mut data = pattern(start, 416, 1);
        for (sector, kind) in [(16, 1), (17, 0xff), (18, 1)] {
            data[bytes(sector)..][..6].copy_from_slice(&[&[kind], &b"CD001"[..]].concat());
        }
        data
    };
    let [first, mut last] = [(); 2].map(|()| session(burn(&rig, session)));
    last[bytes(16) + 80..][..8]
        .copy_from_slice(&[864u32.to_le_bytes(), 864u32.to_be_bytes()].concat());
    (
        rig,
        [
            &first[..bytes(16)],
            &last[bytes(16)..bytes(18)],
            &first[bytes(18)..],
        ]
        .concat(),
    )
}

#[test]
fn the_last_sessions_descriptors_stand_in_for_the_first_whenever_the_power_fails() {
    let (base, wanted) = two_sessions();
    for cut in 0.. {
        let rig = base.copy();
        rig.cut_power(cut);
        let finished = format::<TestHost>(&mut rig.device(), &keep()).is_ok();
        rig.power_cycle();
        if rig.attach().is_err() {
            format::<TestHost>(&mut rig.device(), &keep())
                .unwrap_or_else(|error| panic!("cut {cut}: {error}"));
        }
        assert!(
            rig.attach().unwrap().read(0, 416).unwrap() == wanted,
            "cut {cut}"
        );
        if finished {
            break;
        }
    }
}

#[test]
fn dirt_is_not_kept_as_zeros_or_as_an_older_session() {
    let (rig, wanted) = two_sessions();
    let written = rig.stats().sectors_written;
    soil(&rig, 448 + 16..448 + 17);
    assert!(matches!(
        format::<TestHost>(&mut rig.device(), &keep()),
        Err(Error::Drive(_))
    ));
    assert_eq!(rig.stats().sectors_written, written);
    soil(&rig, 400..416);
    format::<TestHost>(&mut rig.device(), &keep()).unwrap();
    soil(&rig, 0..0);
    assert!(rig.attach().unwrap().read(0, 416).unwrap() == wanted);
}

#[test]
fn a_disc_that_is_nearly_full_is_refused_before_a_head_is_burned() {
    let rig = Rig::blank(Kind::Dvd, 400 * MIB, 0, 0);
    burn(&rig, |_| vec![1; bytes(396 * MIB)]);
    let plan = Plan {
        sectors: None,
        ..keep()
    };
    assert!(matches!(
        format::<TestHost>(&mut rig.device(), &plan),
        Err(Error::TooSmall { .. })
    ));
}

#[test]
fn what_cannot_be_kept_is_refused_untouched() {
    let small = Rig::blank(Kind::Dvd, 64 * MIB, 0, 0);
    burn(&small, |start| pattern(start, SECTORS + 16, 1));
    for (rig, words) in [
        (Rig::blank(Kind::Dvd, 64 * MIB, 0, 0), "nothing to keep"),
        (
            Rig::formatted(Kind::Dvd, 64 * MIB, 100),
            "optiblk has formatted",
        ),
        (
            Rig::blank(Kind::Disk, 64 * MIB, 0, 0),
            "takes another session",
        ),
        (small, "less than the recording"),
    ] {
        let written = rig.stats().sectors_written;
        assert!(
            matches!(format::<TestHost>(&mut rig.device(), &keep()), Err(Error::BadPlan(why)) if why.contains(words)),
            "{words}"
        );
        assert_eq!(rig.stats().sectors_written, written);
    }
}
