// SPDX-License-Identifier: GPL-2.0

//! Discs as other programs, and failures, leave them.

use super::*;
use optiblk_core::{
    base::units::DiscSector,
    device::{Access, Drive},
    error::Error,
    ops::seal::seal,
};
use optiblk_sim::Fault;
use optiblk_testing::{bytes, pattern, Log, Mdt};

const FLUSH: [u8; 10] = [0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const CLOSE_TRACK: [u8; 10] = [0x5b, 0, 1, 0, 0, 1, 0, 0, 0, 0];
const CLOSE_SESSION: [u8; 10] = [0x5b, 0, 2, 0, 0, 0, 0, 0, 0, 0];

/// Sends FORMAT UNIT for a size of zero, with this type and subtype.
fn send_format(rig: &Rig, immediate: bool, kind: u8, subtype: u8) {
    let list = [
        0,
        u8::from(immediate) << 1,
        0,
        8,
        0,
        0,
        0,
        0,
        (kind << 2) | subtype,
        0,
        0,
        0,
    ];

    send(rig, &[0x04, 0x11, 0, 0, 0, 0], &list);
}

/// A BD-R that is formatted with spares, and perhaps for pseudo-overwrite.
fn spared_bd_r(pseudo_overwrite: bool) -> Rig {
    let rig = blank(Kind::BluRay, &[]);

    send_format(&rig, false, 0, u8::from(!pseudo_overwrite));
    rig
}

fn burn_track(rig: &Rig) {
    send_write(rig, 0, &pattern(0, 512, 1));
    send(rig, &FLUSH, &[]);
    send(rig, &CLOSE_TRACK, &[]);
}

#[test]
fn a_bd_r_with_spares_takes_a_log_and_its_drive_hides_the_defects() {
    let rig = spared_bd_r(false);

    assert!(rig.device().medium().unwrap().capacity < DiscSector(32 * MIB));
    try_format(&rig, Plan::default()).unwrap();
    let (mut volume, mut model) = attach::<Log>(&rig);

    rig.damage(volume.status().end.0 + 40, 1, Damage::Unwritable);
    model.run(&mut volume, &WORK).unwrap();
    assert_eq!(
        reattach(&rig, volume, &model).status().skipped,
        Sectors::ZERO
    );
    assert_eq!(seal::<TestHost>(&mut rig.device(), false), Ok(true));
}

#[test]
fn the_recording_on_a_bd_r_with_spares_is_kept() {
    let rig = spared_bd_r(false);

    burn_track(&rig);
    try_format(
        &rig,
        Plan {
            keep: true,
            ..Plan::default()
        },
    )
    .unwrap();
    assert!(attach::<Log>(&rig).0.read(100, 64).unwrap() == pattern(100, 64, 1));
}

#[test]
fn a_bd_r_with_pseudo_overwrite_is_refused_before_anything_changes() {
    let (empty, used) = (spared_bd_r(true), spared_bd_r(true));

    burn_track(&used);
    for (rig, keep, single_session) in [
        (&empty, false, false),
        (&used, false, false),
        (&used, true, false),
        (&used, false, true),
    ] {
        let before = (rig.device().medium(), rig.stats().sectors_written);
        let refusal = try_format(
            rig,
            Plan {
                keep,
                single_session,
                ..Plan::default()
            },
        );

        assert!(
            matches!(refusal, Err(Error::BadPlan(why)) if why.contains("pseudo-overwrite")),
            "{refusal:?}"
        );
        assert_eq!((rig.device().medium(), rig.stats().sectors_written), before);
    }
    let mut plain = Player::plain(&used, None, Default::default()).unwrap();

    assert!(plain.read(400, 112).unwrap() == pattern(400, 112, 1));
}

#[test]
fn an_empty_bd_r_with_pseudo_overwrite_takes_a_single_session_and_is_sealed() {
    let rig = spared_bd_r(true);

    try_format(
        &rig,
        Plan {
            single_session: true,
            ..Plan::default()
        },
    )
    .unwrap();
    let (mut volume, mut model) = attach::<Log>(&rig);

    model.run(&mut volume, &WORK).unwrap();
    reattach(&rig, volume, &model).close().unwrap();
    assert_eq!(seal::<TestHost>(&mut rig.device(), false), Ok(true));
    model.check(&mut attach::<Log>(&rig).0);
}

#[test]
fn a_blank_bd_r_that_merely_offers_pseudo_overwrite_is_formatted() {
    assert_works::<Log>(
        &formatted(Kind::BluRay, &[Quirk::EagerOverwrite]),
        "unformatted",
    );
}

/// Asserts that the default format gives the disc in `rig` all its sectors, and a volume that works.
#[track_caller]
fn assert_is_revived(rig: &Rig, case: &str) {
    let (plan, before) = (Plan::default(), rig.device().medium().unwrap());
    let foreseen = plan.measure::<TestHost>(&before);

    assert_eq!(
        format::<TestHost>(&mut rig.device(), &plan).map(|made| made.sectors),
        foreseen,
        "{case}"
    );
    let medium = rig.device().medium().unwrap();

    assert_eq!(
        (medium.access, medium.capacity),
        (Access::Overwrite, DiscSector(32 * MIB)),
        "{case}"
    );
    try_format(rig, plan).unwrap();
    assert_works::<Mdt>(rig, case);
}

#[test]
fn a_quick_formatted_dvd_rw_is_formatted_whatever_has_been_written_to_it() {
    for (sectors, closed) in [(0, false), (64, false), (64, true)] {
        let rig = blank(DVD_RW, &[]);

        send_format(&rig, false, 0x15, 0);
        if sectors > 0 {
            send_write(&rig, 0, &vec![1; bytes(sectors)]);
            send(&rig, if closed { &CLOSE_SESSION } else { &FLUSH }, &[]);
        }
        assert_eq!(rig.device().medium().unwrap().recorded, DiscSector(sectors));
        assert_is_revived(&rig, &format!("{sectors} {closed}"));
    }
}

#[test]
fn a_dvd_rw_after_a_failed_burn_counts_as_used_and_is_formatted() {
    for quirk in [Quirk::WildCapacity, Quirk::ZeroTracks] {
        let rig = blank(DVD_RW, &[Quirk::Fragile, quirk]);

        send_page(&rig, 0, 0xc5);
        send_write(&rig, 0, &pattern(0, 512, 1));
        rig.power_cycle();
        assert!(!rig.device().medium().unwrap().is_blank(), "{quirk}");
        assert_is_revived(&rig, quirk.name());
    }
}

#[test]
fn a_dvd_ram_whose_format_was_interrupted_is_formatted() {
    let rig = blank(DVD_RAM, &[]);

    send_format(&rig, true, 0, 0);
    rig.inject(Fault::PowerCut, 0);
    rig.power_cycle();
    assert_eq!(rig.device().medium().unwrap().access, Access::Unformatted);
    assert_is_revived(&rig, "DVD-RAM");
}
