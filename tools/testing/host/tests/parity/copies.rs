// SPDX-License-Identifier: GPL-2.0

//! Copies that are new volumes.

use super::*;
use crate::publish::{assert_shows, expected, sample_tree, try_publish};
use optiblk::{
    copy::{self, to_image, to_medium, History, Sources},
    rescue::Member,
};
use optiblk_core::{layout::common::history::NamedPoint, ops::revert::revert};
use std::{fs::File, os::unix::fs::FileExt};

pub(super) fn sources(rigs: &[&Rig]) -> anyhow::Result<Sources> {
    Sources::new(
        rigs.iter()
            .map(|rig| Member::new(Box::new(rig.copy().device()), None))
            .collect(),
    )
}

pub(super) fn try_copy(from: &[&Rig], history: History, to: &Rig) -> anyhow::Result<copy::Report> {
    to_medium::<TestHost>(
        &sources(from)?,
        history,
        &mut to.device(),
        &mut |_| Ok(()),
        &|_| Box::new(|_, _| {}),
    )
}

/// A disk with the contents of a `file`.
pub(super) fn as_disk(file: &File) -> Rig {
    let mut data = vec![0; file.metadata().unwrap().len().try_into().unwrap()];

    file.read_exact_at(&mut data, 0).unwrap();
    data.resize(data.len().next_multiple_of(bytes(2)), 0);
    Rig::disk(&data)
}

pub(super) fn copy_to_image(from: &[&Rig], history: History) -> (Rig, copy::Report) {
    let file = tempfile::tempfile().unwrap();
    let report = to_image::<TestHost>(&sources(from).unwrap(), history, &file, None, &|_| {
        Box::new(|_, _| {})
    })
    .unwrap();

    (as_disk(&file), report)
}

/// A blank medium whose volumes get other ids than those of any rig before.
pub(super) fn blank(kind: Kind, seed: u64) -> Rig {
    let rig = Rig::blank(kind, 96 * MIB, 3000, seed);

    (0..100 + 10 * seed).for_each(|_| _ = <TestHost as optiblk_core::base::host::Host>::random());
    rig
}

/// What a copy keeps of each point.
fn points(rig: &Rig) -> Vec<(u32, u64, u32, String)> {
    let kept = |NamedPoint(point, name): NamedPoint| {
        (
            point.number.0,
            point.time.0,
            point.origin.0,
            name.as_str().into(),
        )
    };

    try_recover(Box::new(rig.copy().device()))
        .unwrap()
        .points()
        .unwrap()
        .into_iter()
        .map(kept)
        .collect()
}

/// A disc whose history has overwrites, discards and a revert.
fn eventful(kind: Kind) -> Disc {
    let mut disc = Disc::written(kind, 2000, 3000, 1);

    disc.change(&[Op::Discard(100, 900), Op::Flush, Op::Write(0, 1200)]);
    revert::<TestHost>(&mut disc.rig.device(), disc.marks[1].0, false).unwrap();
    disc.model.revert(&disc.marks[1].1.clone());
    disc.change(&workload(9, 2000, 20));
    disc
}

#[test]
fn a_copy_on_any_medium_has_every_point_with_its_number_time_and_name() {
    for (index, kind) in KINDS.into_iter().enumerate() {
        let source = eventful(KINDS[(index + 1) % KINDS.len()]);
        let mut copy = Disc {
            rig: blank(kind, 1),
            ..source.clone()
        };
        let report = try_copy(&[&source.rig], History::All, &copy.rig).unwrap();
        let (ours, theirs) = (
            copy.status().condition.superblock,
            source.status().condition.superblock,
        );

        assert!(report.is_whole() && report.id == Some(ours.id()) && ours.id() != theirs.id());
        assert_eq!(ours.origin().unwrap().id, theirs.id());
        assert_eq!(points(&copy.rig), points(&source.rig), "{kind:?}");
        let (new, old) = (
            try_recover(Box::new(copy.rig.device())).unwrap(),
            try_recover(Box::new(source.rig.device())).unwrap(),
        );

        for (number, ..) in points(&source.rig) {
            assert!(
                export(&mut new.at(PointNumber(number)).unwrap())
                    == export(&mut old.at(PointNumber(number)).unwrap()),
                "{kind:?} {number}"
            );
        }
        copy.change(&[Op::Write(3, 30)]);
        copy.assert_attaches(&format!("{kind:?}"));
    }
}

#[test]
fn fewer_points_leave_out_superseded_data_and_fit_a_disc_that_is_smaller_than_the_volume() {
    let mut source = Disc::format(Rig::blank(Kind::Disk, 256 * MIB, 0, 0), 100_000, None);

    for _ in 0..3 {
        source.change(&[
            Op::Write(0, 3000),
            Op::Flush,
            Op::Write(0, 3000),
            Op::Flush,
            Op::Write(0, 3000),
        ]);
    }
    let small = || Rig::blank(Kind::Dvd, 32 * MIB, 0, 0);
    let (all, marks, none) = (
        small(),
        Disc {
            rig: small(),
            ..source.clone()
        },
        Disc {
            rig: small(),
            marks: vec![],
            ..source.clone()
        },
    );

    assert!(try_copy(&[&source.rig], History::All, &all)
        .unwrap_err()
        .to_string()
        .contains("--history marks"));
    assert_eq!(all.stats().sectors_written, 0);
    try_copy(&[&source.rig], History::Marks, &marks.rig).unwrap();
    try_copy(&[&source.rig], History::None, &none.rig).unwrap();
    let named: Vec<_> = points(&source.rig)
        .into_iter()
        .filter(|point| !point.3.is_empty())
        .collect();

    assert_eq!(
        (points(&marks.rig), points(&none.rig)),
        (named.clone(), named[2..].to_vec())
    );
    assert!((9000..10_500).contains(&marks.end()) && (3000..4200).contains(&none.end()));
    marks.assert_attaches("marks");
    none.assert_attaches("none");
}

#[test]
fn a_destination_that_holds_data_is_refused_and_left_alone() {
    let (source, used, copy) = (
        Disc::written(Kind::Dvd, 1000, 0, 0),
        Disc::written(Kind::BluRay, 1000, 0, 1),
        blank(Kind::Dvd, 2),
    );

    try_copy(&[&source.rig], History::All, &copy).unwrap();
    for rig in [&used.rig, &copy] {
        let written = rig.stats().sectors_written;

        assert!(try_copy(&[&source.rig], History::All, rig)
            .unwrap_err()
            .to_string()
            .contains("holds data"));
        assert_eq!(rig.stats().sectors_written, written);
    }
}

#[test]
fn a_copy_uses_the_parity_of_its_source_and_gets_its_own() {
    let (source, parity) = Disc::protected(Kind::Dvd, 0, 0);
    let copy = Disc {
        rig: blank(Kind::BluRay, 1),
        ..source.clone()
    };

    source.lose(0, parity * 9 / 10);
    assert!(try_copy(&[&source.rig], History::All, &copy.rig)
        .unwrap()
        .is_whole());
    copy.assert_attaches("copy");
    copy.lose(3000, 700);
    copy.assert_recovered("copy");
}

#[test]
fn a_sector_that_the_source_has_lost_is_listed_and_fails_its_reads_in_the_copy() {
    let mut source = Disc::written(Kind::Dvd, 1000, 0, 0);

    source.change(&[Op::Write(500, 2)]);
    let old = source.locate(500);

    source.change(&[Op::Write(500, 1)]);
    source.lose(old, 2);
    let copy = blank(Kind::Dvd, 1);
    let report = try_copy(&[&source.rig], History::All, &copy).unwrap();

    assert!(!report.is_whole());
    assert_eq!(
        (report.lost.damaged, report.lost.history),
        (
            vec![optiblk_testing::logical(501, 1)],
            vec![optiblk_testing::physical(old, 1)]
        )
    );
    assert_eq!(source.model.check_damaged(&mut copy.attach().unwrap()), 1);
}

#[test]
fn a_copy_of_a_published_disc_shows_the_same_files_on_a_disc_and_in_an_image() {
    let (mut source, tree) = (Disc::written(Kind::Dvd, 3000, 3000, 0), sample_tree(4, 30));
    let (files, point) = (
        expected(&tree, &source.model),
        try_publish(&source.rig, &tree, false)
            .unwrap()
            .publication
            .point,
    );

    source.change(&[Op::Write(0, 900)]);
    for history in [History::All, History::None] {
        let (image, report) = copy_to_image(&[&source.rig], history);
        let copy = Disc {
            rig: blank(CD_R, 1),
            marks: vec![],
            ..source.clone()
        };

        assert_eq!(
            (report.published, report.is_clone),
            (Some(point), history == History::All)
        );
        assert_shows(
            &Rig::pressed(
                &image.peek(0, image.device().medium().unwrap().capacity.0),
                &[],
            ),
            &files,
        );
        assert_eq!(
            try_copy(&[&image], History::All, &copy.rig)
                .unwrap()
                .published,
            Some(point)
        );
        assert_shows(&copy.rig, &files);
        copy.assert_attaches("through an image");
    }
}

#[test]
fn copies_whose_sectors_have_moved_are_pooled_by_point_and_address() {
    let source = eventful(Kind::Dvd);
    let (relative, pooled) = (
        blank(Kind::BluRay, 1),
        Disc {
            rig: blank(CD_R, 2),
            ..source.clone()
        },
    );

    try_copy(&[&source.rig], History::Marks, &relative).unwrap();
    for (rig, sectors) in [(&source.rig, 1700..1730), (&relative, 1900..1930)] {
        sectors
            .map(|sector| locate(rig, sector))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|at| rig.damage(at, 1, Damage::Unreadable));
    }
    assert!(
        !try_copy(&[&source.rig], History::All, &blank(Kind::Dvd, 3))
            .unwrap()
            .is_whole()
    );
    assert!(
        try_copy(&[&relative, &source.rig], History::All, &pooled.rig)
            .unwrap()
            .is_whole()
    );
    assert_eq!(points(&pooled.rig), points(&source.rig));
    pooled.assert_attaches("pooled");

    let stranger = Disc::format(blank(Kind::Dvd, 4), 2000, None);

    assert!(sources(&[&source.rig, &stranger.rig])
        .err()
        .unwrap()
        .to_string()
        .contains("not copies of the same disc"));
}
