// SPDX-License-Identifier: GPL-2.0

//! A power cut at every command of a protect, a repair and a copy.

use super::{
    copies::{blank, try_copy},
    *,
};
use crate::publish::{add, assert_shows, empty_tree, expected, file, try_publish};
use optiblk::{
    copy::History,
    publish::{publish, Ending, State},
    tree::Tree,
};
use optiblk_core::device::Access;
use optiblk_sim::Quirk;

/// Calls `check` after each cut of the `work` on a copy of `base` that has changed the disc, until the work succeeds.
fn cut_at_every_command(
    base: &Disc,
    work: impl Fn(&Disc) -> bool,
    check: impl Fn(&mut Disc, &str),
) {
    let whole = base.copy();
    let (before, first_write) = (
        whole.rig.stats().commands,
        std::rc::Rc::new(std::cell::Cell::new((0, false))),
    );
    let counter = first_write.clone();

    // A cut before the first write leaves the disc as it was.
    whole.rig.set_quirk(move |cdb, _, result| {
        let (commands, has_written) = counter.get();

        counter.set((
            commands + u64::from(!has_written),
            has_written || cdb[0] == 0x2a,
        ));
        result
    });
    assert!(work(&whole));
    for cut in first_write.get().0.saturating_sub(2)..whole.rig.stats().commands - before {
        let mut disc = base.copy();

        disc.rig.cut_power(cut);
        work(&disc);
        disc.rig.power_cycle();
        check(&mut disc, &format!("cut {cut}"));
    }
}

fn small(kind: Kind, quirks: &[Quirk]) -> Disc {
    let mut disc = Disc::format(Rig::blank(kind, 96 * MIB, 0, 0), 500, None);

    disc.change(&[Op::Write(0, 500), Op::Flush, Op::Write(100, 50)]);
    if kind != Kind::Disk {
        disc.rig = disc.rig.with_quirks(quirks);
    }
    disc
}

fn one_file() -> Tree {
    let mut tree = empty_tree();

    add(&mut tree, 0, "file", file(&[(Some(10), 400)]));
    tree
}

fn a_protect_is_resumed(kind: Kind, quirks: &[Quirk]) {
    let request = Request::new(Amount::DEFAULT);

    cut_at_every_command(
        &small(kind, quirks),
        |disc| disc.try_protect(&request).is_ok(),
        |disc, case| {
            let mut written = disc.copy();

            disc.assert_attaches(case);
            disc.try_protect(&request)
                .unwrap_or_else(|error| panic!("{case}: {error:#}"));
            disc.lose(disc.status().condition.superblock.start.0 + 100, 200);
            assert_eq!(disc.assert_recovered(case).lost_parity, Sectors::ZERO);
            written.change(&[Op::Write(0, 3)]);
            written.assert_attaches(case);
        },
    );
}

#[test]
fn a_protect_on_a_dvd_is_resumed_after_a_cut_at_any_command() {
    a_protect_is_resumed(Kind::Dvd, &[]);
}

#[test]
fn a_protect_on_a_cd_r_whose_track_a_cut_damages_is_resumed() {
    a_protect_is_resumed(CD_R, &[Quirk::Fragile]);
}

#[test]
fn a_protect_on_a_disk_is_resumed_after_a_cut_at_any_command() {
    a_protect_is_resumed(Kind::Disk, &[]);
}

#[test]
fn a_protect_after_an_interrupted_publish_adds_no_session() {
    let (base, tree, refusals) = (
        small(Kind::BluRay, &[]),
        one_file(),
        std::cell::Cell::new(0),
    );

    try_publish(&base.rig, &tree, false).unwrap();
    cut_at_every_command(
        &base,
        |disc| try_publish(&disc.rig, &tree, false).is_ok(),
        |disc, case| {
            let session = disc.rig.device().medium().unwrap().last_session;

            if let Err(error) = disc.try_protect(&Request::new(Amount::DEFAULT)) {
                assert!(
                    error.to_string().contains("'optiblk publish' again"),
                    "{case}: {error:#}"
                );
                refusals.set(refusals.get() + 1);
            }
            assert_eq!(
                disc.rig.device().medium().unwrap().last_session,
                session,
                "{case}"
            );
        },
    );
    assert!(refusals.get() > 0);
}

#[test]
fn a_resumed_protect_burns_only_what_is_missing() {
    let disc = Disc::written(Kind::Dvd, 9000, 0, 0);
    let (whole, request) = (disc.copy(), Request::new(Amount::All));
    let (commands, written) = (
        whole.rig.stats().commands,
        whole.rig.stats().sectors_written,
    );

    whole.try_protect(&request).unwrap();
    disc.rig
        .cut_power((whole.rig.stats().commands - commands) * 3 / 4);
    disc.try_protect(&request).unwrap_err();
    disc.rig.power_cycle();
    assert!(disc.status().protection.is_unfinished());
    assert!(Appender::<TestHost>::open(&mut disc.rig.device(), None, TornEnd::Refuse).is_ok());
    assert_eq!(disc.try_protect(&request).unwrap().len(), 1);
    assert!(
        disc.rig.stats().sectors_written - written
            < (whole.rig.stats().sectors_written - written) * 21 / 20
    );
    assert!(!disc.assert_recovered("resumed").is_damaged());
}

#[test]
fn a_repair_of_a_published_disc_with_a_lost_head_can_be_repeated_after_a_cut_at_any_command() {
    let (base, tree) = (small(Kind::BluRay, &[]), one_file());
    let files = expected(&tree, &base.model);

    try_publish(&base.rig, &tree, false).unwrap();
    base.try_protect(&Request::new(Amount::Permille(400)))
        .unwrap();
    base.lose(base.locate(300), 40);
    base.lose(
        base.status()
            .condition
            .superblock
            .continuation
            .unwrap()
            .head
            .0,
        256,
    );
    cut_at_every_command(
        &base,
        |disc| disc.try_repair().is_ok(),
        |disc, case| {
            assert!(
                export(&mut try_recover(Box::new(disc.rig.device())).unwrap())
                    == (disc.model.image(), vec![]),
                "{case}"
            );
            disc.try_repair_with(true)
                .unwrap_or_else(|error| panic!("{case}: {error:#}"));
            disc.assert_attaches(case);
            assert_shows(&disc.rig, &files);
        },
    );
}

#[test]
fn a_seal_with_parity_and_a_publish_can_be_repeated_after_a_cut_at_any_command() {
    let (base, tree) = (small(Kind::Dvd, &[]), one_file());
    let (files, status) = (expected(&tree, &base.model), base.status());
    let placement = try_recover(Box::new(base.rig.device()))
        .unwrap()
        .placement()
        .unwrap();
    let state = State {
        volume: status.condition.superblock.id(),
        point: status.point.number,
        tree: &tree,
        placement: &placement,
    };
    let seal = |disc: &Disc| {
        publish::<TestHost>(
            &mut disc.rig.device(),
            &state,
            Ending::Seal(Some(Request::new(Amount::DEFAULT))),
            false,
            &mut |_, _| {},
        )
    };

    cut_at_every_command(
        &base,
        |disc| seal(disc).is_ok(),
        |disc, case| {
            disc.assert_attaches(case);
            if disc.rig.device().medium().unwrap().access == Access::Sequential {
                seal(disc).unwrap_or_else(|error| panic!("{case}: {error:#}"));
            }
            assert_shows(&disc.rig, &files);
            disc.lose(status.condition.superblock.start.0 + 100, 200);
            disc.assert_recovered(case);
        },
    );
}

#[test]
fn a_copy_never_passes_for_complete_and_is_finished_after_a_cut_at_any_command() {
    let (source, tree) = (small(Kind::Dvd, &[]), one_file());
    let (files, finished) = (expected(&tree, &source.model), std::cell::Cell::new(0));

    try_publish(&source.rig, &tree, false).unwrap();
    let written = source.rig.stats().sectors_written;
    let copy = |disc: &Disc| try_copy(&[&source.rig], History::All, &disc.rig);

    cut_at_every_command(
        &Disc {
            rig: Rig::blank(Kind::BluRay, 96 * MIB, 0, 0),
            ..source.clone()
        },
        |disc| {
            blank(Kind::Dvd, 1);
            copy(disc).is_ok()
        },
        |disc, case| {
            let opened = try_recover(Box::new(disc.rig.copy().device()))
                .ok()
                .filter(|archive| archive.log_status().is_some());
            let is_formatted = opened.is_some();

            if let Some(mut archive) = opened.filter(|archive| !archive.is_in_doubt()) {
                assert!(
                    export(&mut archive) == (disc.model.image(), vec![]),
                    "{case}"
                );
            }
            match copy(disc) {
                // The disc has nothing but a torn head, which does not tell whose it is.
                Err(error) if !is_formatted => {
                    return assert!(
                        error.to_string().contains("holds data"),
                        "{case}: {error:#}"
                    )
                }
                Err(error) => assert!(
                    error.to_string().contains("a complete copy"),
                    "{case}: {error:#}"
                ),
                Ok(_) => finished.set(finished.get() + 1),
            }
            disc.assert_attaches(case);
            assert_shows(&disc.rig, &files);
        },
    );
    assert!(finished.get() > 50 && source.rig.stats().sectors_written == written);
}

/// Cuts the power after three quarters of a copy that has one point, and returns the sectors of a whole copy.
fn interrupt_copy(source: &Disc, to: &Rig) -> u64 {
    let whole = to.copy();

    try_copy(&[&source.rig], History::None, &whole).unwrap();
    to.cut_power(whole.stats().commands * 3 / 4);
    try_copy(&[&source.rig], History::None, to).unwrap_err();
    to.power_cycle();
    whole.stats().sectors_written
}

#[test]
fn a_resumed_copy_burns_only_what_is_missing() {
    let source = Disc::written(Kind::Dvd, 30_000, 0, 0);
    let copy = Disc {
        rig: blank(Kind::Dvd, 1),
        marks: vec![],
        ..source.clone()
    };
    let whole = interrupt_copy(&source, &copy.rig);

    assert!(try_copy(&[&source.rig], History::None, &copy.rig)
        .unwrap()
        .is_whole());
    assert!(copy.rig.stats().sectors_written < whole * 12 / 10);
    copy.assert_attaches("resumed");
}

#[test]
fn a_resumed_copy_is_not_whole_if_its_first_part_lacks_a_sector() {
    let (mut source, copy) = (Disc::written(Kind::Dvd, 30_000, 0, 0), blank(Kind::Dvd, 1));

    source.change(&[Op::Write(0, 30_000)]);
    let clean = source.copy();

    source.lose(source.locate(50), 1);
    interrupt_copy(&source, &copy);
    assert!(!try_copy(&[&clean.rig], History::None, &copy)
        .unwrap()
        .is_whole());
    assert_eq!(source.model.check_damaged(&mut copy.attach().unwrap()), 1);
}
