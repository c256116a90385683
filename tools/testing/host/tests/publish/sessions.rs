// SPDX-License-Identifier: GPL-2.0

//! The volume on a published disc: its history, its seal, its copies, and its heads.

use super::*;
use crate::conformance::reader::python;
use optiblk::publish::seal_again;
use optiblk_core::{
    base::units::PointNumber, device::Access, error::Error, layout::log::Recovery, ops::seal::seal,
};
use optiblk_sim::Damage;
use optiblk_testing::Volume;

const LATER: [Op; 2] = [Op::Write(50, 200), Op::Flush];

/// A disc that was published and then written to, with the models of those two states.
fn published_and_changed(kind: Kind) -> (Rig, Model, Model) {
    let (rig, mut model) = written(kind, 0, 0);

    try_publish(&rig, &sample_tree(3, 5), false).unwrap();
    let published = model.clone();

    change(&rig, &mut model, &LATER);
    (rig, published, model)
}

#[test]
fn a_published_volume_keeps_its_history_and_names_the_published_point() {
    for kind in DISCS {
        let (rig, published, model) = published_and_changed(kind);
        let mut volume = rig.attach().unwrap();
        let status = volume.status();

        model.check(&mut volume);
        assert_eq!(
            (status.condition.recovery, status.condition.read_only),
            (Default::default(), None),
            "{kind:?}"
        );
        assert!(
            status.to_string().contains("\npublished=2\n") && status.point.number == PointNumber(3),
            "{status}"
        );
        published.check(
            &mut Volume::open(
                &rig,
                &Options {
                    at: Some(PointNumber(2)),
                    ..Options::default()
                },
            )
            .unwrap(),
        );
        let findings = Archive::salvage(Box::new(rig.device()), None)
            .unwrap()
            .check(&mut |_, _| {})
            .unwrap();

        assert_eq!(findings, Default::default(), "{kind:?}");
    }
}

#[test]
fn a_drive_that_only_reads_attaches_the_volume_as_it_was_when_it_was_published() {
    for kind in DISCS {
        let (rig, published, _) = published_and_changed(kind);
        let mut volume = rig.with_quirks(&[Quirk::Reader]).attach().unwrap();

        published.check(&mut volume);
        assert_eq!(
            volume.status().condition.recovery,
            Recovery {
                may_go_on: true,
                ..Recovery::default()
            },
            "{kind:?}"
        );
    }
}

#[test]
fn a_seal_after_a_publish_repeats_the_published_tree_and_keeps_the_present() {
    for kind in DISCS {
        let (rig, published, model) = published_and_changed(kind);

        assert!(matches!(
            seal::<TestHost>(&mut rig.device(), false),
            Err(Error::BadPlan(_))
        ));
        assert_eq!(
            seal_again::<TestHost>(&mut rig.device(), false)
                .unwrap()
                .unwrap()
                .point,
            PointNumber(2)
        );
        assert_eq!(rig.device().medium().unwrap().access, Access::Closed);
        assert_shows(&rig, &expected(&sample_tree(3, 5), &published));
        for quirks in [&[][..], &[Quirk::Reader]] {
            let mut volume = rig.copy().with_quirks(quirks).attach().unwrap();

            model.check(&mut volume);
            assert_eq!(
                volume.status().condition.read_only,
                Some(Error::Sealed),
                "{kind:?}"
            );
        }
    }
}

#[test]
fn a_copy_without_sessions_has_the_present_of_a_published_disc() {
    for seal in [false, true] {
        let (rig, _, model) = published_and_changed(Kind::Dvd);

        try_publish(&rig, &sample_tree(1, 1), seal).unwrap();
        let medium = rig.device().medium().unwrap();
        let copy = Rig::disk(&rig.peek(0, medium.recorded.0));

        if !seal {
            copy.resize(medium.capacity.0);
        }
        model.check(&mut copy.attach().unwrap());
    }
}

#[test]
fn a_rotten_head_of_a_later_session_never_shows_an_older_state() {
    for seal in [false, true] {
        let (rig, _, model) = published_and_changed(Kind::Dvd);

        if seal {
            seal_again::<TestHost>(&mut rig.device(), false).unwrap();
        }
        rig.damage(
            rig.device().medium().unwrap().last_track.0,
            320,
            Damage::Unreadable,
        );
        model.check(&mut rig.attach().unwrap());
    }
}

#[test]
fn a_head_of_a_later_session_that_reads_as_zeros_never_shows_an_older_state() {
    let (rig, _, model) = published_and_changed(Kind::Dvd);

    rig.poke(
        rig.device().medium().unwrap().last_track.0,
        &[0; bytes(320)],
    );
    model.check(&mut rig.attach().unwrap());
}

#[test]
fn a_publish_that_meets_a_dead_zone_leaves_a_volume_that_takes_writes() {
    let (rig, mut model) = written(Kind::Dvd, 0, 0);

    rig.damage(
        rig.device().medium().unwrap().recorded.0,
        4 * MIB,
        Damage::Weak,
    );
    try_publish(&rig, &sample_tree(1, 1), false).unwrap();
    assert_shows(&rig, &expected(&sample_tree(1, 1), &model));
    change(&rig, &mut model, &LATER);
}

#[test]
fn the_last_session_that_a_disc_can_have_is_left_to_the_seal() {
    let rig = Rig::blank(Kind::Dvd, 256 * MIB, 0, 0).format(Some(SECTORS));
    let (mut model, tree) = (Model::new(SECTORS), empty_tree());

    change(&rig, &mut model, &LATER);
    let refusal = std::iter::repeat_with(|| try_publish(&rig, &tree, false))
        .find_map(Result::err)
        .unwrap();

    assert!(
        refusal.to_string().contains("as many sessions as it can"),
        "{refusal}"
    );
    change(&rig, &mut model, &LATER);
    try_publish(&rig, &tree, true).unwrap();
    model.check(&mut rig.attach().unwrap());
}

#[test]
fn a_rotten_end_after_a_publish_is_reported_and_not_published_over() {
    let (rig, _, _) = published_and_changed(Kind::Dvd);
    let medium = rig.device().medium().unwrap();
    let start = medium.last_track.0 + 320;

    rig.damage(start, medium.recorded.0 - start, Damage::Unreadable);
    let (condition, before) = (
        rig.attach().unwrap().status().condition,
        rig.stats().sectors_written,
    );

    assert!(condition.recovery.damaged_end && condition.read_only.is_some());
    assert_eq!(
        try_publish(&rig, &sample_tree(1, 1), false)
            .unwrap_err()
            .downcast::<Error>()
            .unwrap(),
        Error::DamagedEnd
    );
    assert_eq!(rig.stats().sectors_written, before);
}

#[test]
fn the_python_reader_extracts_the_present_and_the_past_of_a_published_disc() {
    for seal in [false, true] {
        let (rig, published, model) = published_and_changed(Kind::Dvd);

        try_publish(&rig, &sample_tree(1, 1), seal).unwrap();
        let image = rig.peek(0, rig.device().medium().unwrap().recorded.0);

        assert!(python(&image, &["volume"]).unwrap() == model.image());
        assert!(python(&image, &["volume", "2"]).unwrap() == published.image());
    }
}

#[test]
fn a_published_log_that_is_written_until_it_is_full_can_still_be_sealed() {
    let (rig, mut model) = (
        Rig::blank(Kind::Dvd, 32 * MIB, 0, 0).format(Some(SECTORS)),
        Model::new(SECTORS),
    );

    change(&rig, &mut model, &[Op::Write(0, 2000), Op::Flush]);
    try_publish(&rig, &sample_tree(1, 1), false).unwrap();
    let (files, mut volume) = (expected(&sample_tree(1, 1), &model), rig.attach().unwrap());

    while model
        .run(&mut volume, &[Op::Write(0, 200), Op::Flush])
        .is_ok()
    {}
    volume.close().unwrap();
    seal_again::<TestHost>(&mut rig.device(), false).unwrap();
    assert_shows(&rig, &files);
}
