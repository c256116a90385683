// SPDX-License-Identifier: GPL-2.0

//! Adding parity, and what a log does about a parity area.

use super::*;
use crate::publish::{assert_shows, expected, sample_tree, try_publish};
use optiblk_core::{base::units::DiscSector, error::Error, layout::log::MIN_PARITY};

#[test]
fn each_protect_covers_only_what_is_new_and_the_volume_goes_on() {
    for (kind, seed) in KINDS.into_iter().zip(0..) {
        let mut disc = Disc::written(kind, 5000, 3000, seed);
        let first = disc.protect();

        assert!(
            (first.covered.0 / 10..first.covered.0 / 10 + 32).contains(&first.parity.0),
            "{first:?}"
        );
        assert_eq!(
            disc.try_protect(&Request::new(Amount::DEFAULT)).unwrap(),
            []
        );
        disc.change(&[Op::Write(7, 3)]);
        let status = disc.status();

        assert!(!status.protection.uncovered(status.log_end).is_zero());
        let (second, status) = (disc.protect(), disc.status());

        assert!(
            second.covered.0 < 400 && second.parity >= MIN_PARITY,
            "{kind:?} {second:?}"
        );
        assert!(
            status.protection.uncovered(status.log_end).is_zero()
                && status.protection.longest_run < second.parity
        );
        assert_eq!(status.condition.recovery, Default::default());
        disc.assert_attaches(&format!("{kind:?}"));
        assert!(!disc.assert_recovered(&format!("{kind:?}")).is_damaged());
    }
}

#[test]
fn no_defect_link_or_gap_of_the_stretch_is_read() {
    for kind in &KINDS[..4] {
        let disc = Disc::written(*kind, 3000, 8000, 5);

        try_publish(&disc.rig, &sample_tree(3, 40), false).unwrap();
        let (start, end, failures) = (
            disc.status().condition.superblock.start.0,
            disc.end(),
            std::rc::Rc::new(std::cell::RefCell::new(vec![])),
        );
        let (mut drive, seen) = (disc.rig.device(), failures.clone());
        let mut appender = Appender::<TestHost>::open(&mut drive, None, TornEnd::Refuse).unwrap();
        let head = appender
            .status()
            .condition
            .superblock
            .continuation
            .unwrap()
            .head
            .0;
        let udf_head = appender.medium().last_session.0;

        disc.rig.set_quirk(move |cdb, _, result| {
            seen.borrow_mut().extend(
                (cdb[0] == 0x28 && result.is_err())
                    .then(|| u32::from_be_bytes(*cdb[2..].first_chunk().unwrap())),
            );
            result
        });
        protect(
            &mut appender,
            &Request::new(Amount::DEFAULT),
            &mut |_, _| {},
        )
        .unwrap();
        // A head is written straight through defects, and nothing lists those.
        let is_in_head = |at: &u32| {
            [head, udf_head]
                .iter()
                .any(|&head| (head..head + 320).contains(at))
        };
        let failures: Vec<_> = failures
            .take()
            .into_iter()
            .filter(|at| (start..end).contains(at) && !is_in_head(at))
            .collect();

        assert_eq!(failures, [], "{kind:?}");
    }
}

#[test]
fn parity_covers_a_published_tree_and_does_not_hide_it() {
    for kind in &KINDS[..4] {
        let (disc, tree) = (Disc::written(*kind, 3000, 0, 0), sample_tree(3, 40));
        let (before, file_set) = (
            disc.end(),
            try_publish(&disc.rig, &tree, false)
                .unwrap()
                .publication
                .file_set,
        );

        disc.protect();
        assert_shows(&disc.rig, &expected(&tree, &disc.model));
        disc.lose(before + 64, 100);
        disc.lose(file_set.0, 1);
        let health = disc.assert_recovered(&format!("{kind:?}"));

        assert!(
            health
                .reconstructed
                .iter()
                .any(|span| span.contains(file_set)),
            "{kind:?}"
        );
    }
}

#[test]
fn all_takes_as_much_as_the_data_or_else_the_room_that_is_left() {
    let roomy = Disc::written(Kind::Dvd, 2000, 0, 0);
    let [all] = roomy
        .try_protect(&Request::new(Amount::All))
        .unwrap()
        .try_into()
        .unwrap();

    assert!(
        (all.covered.0..all.covered.0 + 256).contains(&all.parity.0),
        "{all:?}"
    );

    let mut tight = Disc::format(Rig::blank(Kind::Dvd, 32 * MIB, 3000, 0), 10_000, None);

    tight.change(&[Op::Write(0, 10_000)]);
    let written = tight.rig.stats().sectors_written;
    let refusal = tight
        .try_protect(&Request::new(Amount::Permille(900)))
        .unwrap_err()
        .to_string();

    assert!(
        refusal.contains("'--parity all'") && tight.rig.stats().sectors_written == written,
        "{refusal}"
    );
    let [all] = tight
        .try_protect(&Request::new(Amount::All))
        .unwrap()
        .try_into()
        .unwrap();

    assert!((1000..5000).contains(&all.parity.0), "{all:?}");
    assert!(optiblk_core::ops::seal::seal::<TestHost>(&mut tight.rig.device(), false).unwrap());
    tight.lose(3000, all.parity.0 * 9 / 10);
    tight.assert_recovered("tight");
}

#[test]
fn a_volume_with_automatic_parity_keeps_the_room_for_it_and_for_that_of_the_seal() {
    for (kind, permille) in [(Kind::Dvd, 100), (Kind::BluRay, 300), (Kind::Disk, 100)] {
        let mut disc = Disc::format(Rig::blank(kind, 96 * MIB, 3000, 0), 20_000, Some(permille));
        let request = Request::new(Amount::Permille(permille));

        disc.change(&[Op::Write(0, 9000)]);
        disc.try_protect(&request).unwrap();
        let mut volume = disc.rig.attach().unwrap();

        for start in (0..).step_by(200) {
            let mut model = disc.model.clone();

            match model.run(&mut volume, &[Op::Write(start % 20_000, 200)]) {
                Ok(()) => disc.model = model,
                Err(error) => {
                    assert_eq!(error, Error::Full);
                    break;
                }
            }
        }
        volume.close().unwrap();
        disc.try_protect(&request).unwrap();
        disc.try_protect(&Request {
            sealing: true,
            ..request
        })
        .unwrap();
        assert!(optiblk_core::ops::seal::seal::<TestHost>(&mut disc.rig.device(), false).unwrap());
        assert!(disc.end() > 96 * MIB * 9 / 10, "{kind:?} {}", disc.end());
        disc.assert_attaches(&format!("{kind:?}"));
    }
}

#[test]
fn data_never_goes_into_an_area_so_a_lost_rim_is_no_loss_until_data_follows() {
    let (mut disc, _) = Disc::protected(Kind::Dvd, 0, 0);
    let (area, rotted) = (disc.status().protection.area, disc.copy());

    rotted.lose(area.start.0 + 200, disc.end() - area.start.0 - 200);
    assert_eq!(rotted.status().condition.read_only, None);
    rotted.assert_attaches("rim");

    disc.change(&[Op::Write(0, 2)]);
    assert!(DiscSector(disc.locate(0)) >= area.end);
    disc.lose(area.start.0 + 200, disc.end() - area.start.0 - 200);
    assert_eq!(disc.status().condition.read_only, Some(Error::DamagedEnd));
}

#[test]
fn the_summaries_within_an_area_can_all_be_lost() {
    let mut disc = Disc::written(Kind::Dvd, 3000, 0, 0);

    disc.rig.damage(disc.end() + 300, 16, Damage::Weak);
    disc.protect();
    let area = disc.status().protection.area;

    disc.lose(area.start.0, disc.end() - area.start.0 - 16);
    disc.assert_attaches("lost");
    disc.change(&[Op::Write(5, 5)]);
    disc.assert_attaches("written");
}

#[test]
fn a_sector_that_has_rotted_before_is_reported_and_the_rest_is_covered() {
    let disc = Disc::written(Kind::Dvd, 3000, 0, 0);
    let at = disc.locate(2999);

    disc.lose(at, 1);
    assert_eq!(
        disc.protect().unreadable,
        [optiblk_testing::physical(at, 1)]
    );
    disc.lose(1000, 200);
    assert_eq!(
        export(&mut try_recover(Box::new(disc.rig.device())).unwrap()).1,
        [2999]
    );
}
