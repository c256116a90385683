// SPDX-License-Identifier: GPL-2.0

//! What a published tree shows, and what it costs.

use super::*;
use optiblk_core::{base::units::Sectors, layout::common::format::Plan, ops::format::format};
use optiblk_sim::Damage;
use optiblk_testing::pattern;
use std::{ffi::OsString, os::unix::ffi::OsStringExt};

#[test]
fn each_of_three_publishes_shows_its_state_on_every_medium_with_defects() {
    for (kind, seed) in DISCS
        .into_iter()
        .flat_map(|kind| (0..3).map(move |seed| (kind, seed)))
    {
        let (rig, mut model) = written(kind, if kind == CD_R { 5000 } else { 40_000 }, seed);

        for round in 0..3 {
            let tree = sample_tree(40 + round, 20);

            try_publish(&rig, &tree, false)
                .unwrap_or_else(|error| panic!("{kind:?} {seed} {round}: {error}"));
            let shown = expected(&tree, &model);

            change(
                &rig,
                &mut model,
                &[
                    Op::Write(100 * round, 450),
                    Op::Discard(1200, 40),
                    Op::Flush,
                ],
            );
            assert_shows(&rig, &shown);
        }
        change(&rig, &mut model, &[]);
        assert_eq!(rig.stats().violations, 0);
    }
}

#[test]
fn a_folder_with_thousands_of_names_gets_past_the_defects_of_a_cd() {
    let ((rig, model), tree) = (written(CD_R, 5000, 1), sample_tree(2, 4000));

    try_publish(&rig, &tree, false).unwrap();
    assert_shows(&rig, &expected(&tree, &model));
}

#[test]
fn a_later_publish_writes_entries_only_for_changed_files_and_for_those_that_have_rotted() {
    let ((rig, mut model), tree) = (written(Kind::BluRay, 0, 0), sample_tree(10, 200));
    let first = try_publish(&rig, &tree, false).unwrap();

    change(&rig, &mut model, &[Op::Write(1900, 20), Op::Flush]);
    let second = try_publish(&rig, &tree, false).unwrap();

    assert!(
        first.descriptors > Sectors(2000) && second.descriptors < Sectors(250),
        "{first:?} {second:?}"
    );
    assert_shows(&rig, &expected(&tree, &model));
    rig.damage(first.publication.file_set.0 - 1000, 64, Damage::Unreadable);
    try_publish(&rig, &tree, false).unwrap();
    assert_shows(&rig, &expected(&tree, &model));
}

#[test]
fn what_udf_cannot_express_is_listed() {
    let ((rig, _), mut tree) = (written(Kind::Dvd, 0, 0), empty_tree());
    let labelled = add(&mut tree, 0, "labelled", file(&[(Some(0), 1)]));

    tree.0[labelled].has_extended_attributes = true;
    add(&mut tree, 0, "pipe", Contents::Special);
    add(&mut tree, 0, "link", Contents::Link("labelled".into()));
    tree.add(
        0,
        OsString::from_vec(b"caf\xe9.txt".into()),
        Attributes::default(),
        file(&[(Some(1), 1)]),
    );
    let report = try_publish(&rig, &tree, false).unwrap();
    let listed: Vec<_> = report
        .omissions
        .iter()
        .map(|omission| omission.path.to_string_lossy())
        .collect();
    let names: Vec<_> = mounted(&rig).into_keys().collect();

    assert_eq!(listed, ["/labelled", "/pipe", "/caf\u{fffd}.txt"]);
    assert!(
        report.omissions[2].what.ends_with(&names[0][1..]) && names[0].starts_with("/caf_~"),
        "{names:?}"
    );
    assert_eq!((names.len(), report.publication.files), (2, 3));
}

#[test]
fn the_files_of_a_kept_recording_are_published_from_its_first_sector_on() {
    let (rig, mut tree) = (Rig::blank(Kind::Dvd, 64 * MIB, 0, 0), empty_tree());
    let mut drive = rig.device();

    drive.medium().unwrap();
    drive.write(DiscSector(0), &pattern(0, 512, 1)).unwrap();
    drive.flush().unwrap();
    format::<TestHost>(
        &mut drive,
        &Plan {
            keep: true,
            ..Plan::default()
        },
    )
    .unwrap();
    add(&mut tree, 0, "old", file(&[(Some(40), 400)]));
    try_publish(&rig, &tree, false).unwrap();
    assert!(mounted(&rig)["/old"] == pattern(40, 400, 1)[..bytes(400) - 5]);
}

#[test]
fn a_tree_that_does_not_fit_is_refused_before_anything_is_written() {
    let rig = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0).format(Some(SECTORS));

    change(
        &rig,
        &mut Model::new(SECTORS),
        &[Op::Write(0, 2000), Op::Flush],
    );
    let before = rig.stats().sectors_written;

    for (files, seal, words) in [
        (6000, true, "publishing needs"),
        (1000, false, "'optiblk seal --publish' still fits"),
    ] {
        let refusal = try_publish(&rig, &sample_tree(1, files), seal)
            .unwrap_err()
            .to_string();

        assert!(refusal.contains(words), "{refusal}");
    }
    assert_eq!(rig.stats().sectors_written, before);
    try_publish(&rig, &sample_tree(1, 1000), true).unwrap();
}
