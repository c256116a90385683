// SPDX-License-Identifier: GPL-2.0

//! The patterns of damage that parity has to survive, and damage beyond its limit.

use super::*;
use crate::conformance::reader::python;
use optiblk_testing::first_seed;

/// Calls `damage` on copies of a protected disc of each kind, with a source of chance and the size of the parity.
fn survives(trials: u64, damage: impl Fn(&Disc, &mut fastrand::Rng, u32, u64)) {
    for (kind, seed) in KINDS.into_iter().zip(first_seed()..) {
        let (disc, parity) = Disc::protected(kind, 3000, seed);

        for trial in 0..trials {
            let disc = disc.copy();

            damage(
                &disc,
                &mut fastrand::Rng::with_seed(seed * 100 + trial),
                parity,
                trial,
            );
            assert!(disc
                .assert_recovered(&format!("{kind:?} {trial}"))
                .is_damaged());
        }
    }
}

fn lose_units(disc: &Disc, random: &mut fastrand::Rng, within: std::ops::Range<u32>, sectors: u32) {
    let unit = disc.status().condition.superblock.unit.count();

    for index in random.choose_multiple(
        within.start / unit..within.end / unit,
        (sectors / unit) as usize,
    ) {
        disc.lose(index * unit, unit);
    }
}

#[test]
fn one_run_of_nine_tenths_of_the_parity_loses_nothing_wherever_it_lies() {
    survives(7, |disc, random, parity, trial| {
        let (run, end, area) = (
            parity * 9 / 10,
            disc.end(),
            disc.status().protection.area.start.0,
        );
        let places = [0, end - run, area - run, area - run / 2, area + 1];

        assert_eq!(disc.status().protection.longest_run.0, parity - parity / 10);
        disc.lose(
            places
                .get(usize::try_from(trial).unwrap())
                .copied()
                .unwrap_or(random.u32(..area - run)),
            run,
        );
    });
}

#[test]
fn a_random_quarter_of_the_units_in_one_and_a_half_times_the_parity_loses_nothing() {
    survives(4, |disc, random, parity, trial| {
        let len = parity * 3 / 2;
        let start = if trial == 0 {
            disc.status().protection.area.start.0 - len / 3
        } else {
            random.u32(..disc.end() - 2 * len)
        };

        lose_units(disc, random, start..start + len, len / 4);
    });
}

#[test]
fn random_units_that_add_up_to_a_quarter_of_the_parity_lose_nothing() {
    survives(4, |disc, random, parity, _| {
        lose_units(disc, random, 0..disc.end(), parity / 4)
    });
}

#[test]
fn silently_wrong_sectors_are_found_and_put_right() {
    survives(2, |disc, random, parity, _| {
        for at in random.choose_multiple(0..disc.end(), (parity / 4) as usize) {
            let mut sector = disc.rig.peek(at, 1);

            sector[random.usize(..bytes(1))] ^= random.u8(1..);
            disc.rig.poke(at, &sector);
        }
    });
}

#[test]
fn a_scratch_that_is_made_after_writing_loses_nothing() {
    for kind in &KINDS[..4] {
        let (disc, parity) = Disc::protected(*kind, 0, 0);
        let (mut micrometres, mut taken) = (10, 0);

        // The scratch grows until it crosses the whole recording, or takes half as much as the parity.
        while micrometres < 3000 && taken < parity / 2 {
            let disc = disc.copy();

            disc.rig.scratch(micrometres);
            taken = optiblk::spans::total(
                &disc
                    .assert_recovered(&format!("{kind:?} {micrometres}"))
                    .reconstructed,
            )
            .0;
            micrometres += micrometres / 2;
        }
        assert!(taken > parity / 10, "{kind:?} {taken}");
    }
}

#[test]
fn damage_beyond_the_limit_is_listed_and_never_gives_a_wrong_byte() {
    for kind in KINDS {
        let (disc, parity) = Disc::protected(kind, 0, 0);

        disc.lose(disc.end() / 3, parity + parity / 30 + 8);
        let mut archive = try_recover(Box::new(disc.rig.device())).unwrap();
        let ((image, lost), wanted) = (export(&mut archive), disc.model.image());
        let health = archive.examine(&mut |_, _| {}).unwrap().1.unwrap();

        assert!(
            !lost.is_empty() && !health.lost.is_empty() && health.margin.unwrap().spare < 0,
            "{kind:?}"
        );
        for (sector, (found, wanted)) in
            (0..).zip(image.chunks(bytes(1)).zip(wanted.chunks(bytes(1))))
        {
            assert!(
                found == wanted || lost.contains(&sector),
                "{kind:?} {sector}"
            );
        }
    }
}

#[test]
fn the_margin_is_that_of_the_worst_code_word() {
    let (disc, parity) = Disc::protected(Kind::Dvd, 0, 0);
    let new = disc.assert_recovered("new");
    let symbols = new.margin.unwrap().symbols;

    assert_eq!(
        (new.is_damaged(), new.margin.unwrap().spare),
        (false, symbols.into())
    );
    disc.lose(2048, parity / symbols * 9 / 2);
    assert_eq!(
        disc.assert_recovered("damaged").margin.unwrap().spare,
        i64::from(symbols) - 5
    );
}

#[test]
fn the_parity_of_a_seal_saves_a_month_that_a_ring_has_taken_with_all_of_its_own_parity() {
    let mut disc = Disc::format(Rig::blank(Kind::Dvd, 128 * MIB, 0, 0), 24_000, Some(100));
    let mut ends = vec![];

    for month in [0..11_000, 11_000..11_300, 11_300..24_000] {
        disc.change(&[Op::Write(month.start, month.end - month.start)]);
        disc.protect();
        ends.push(disc.end());
    }
    let whole = disc
        .try_protect(&Request {
            sealing: true,
            ..Request::new(Amount::DEFAULT)
        })
        .unwrap();

    optiblk_core::ops::seal::seal::<TestHost>(&mut disc.rig.device(), false).unwrap();
    assert!(
        whole[0].parity.0 >= ends[2] / 10
            && disc.status().protection.longest_run.0 > ends[1] - ends[0] + 400
    );
    let (middle, rim, end) = (
        disc.copy(),
        disc.copy(),
        disc.rig.device().medium().unwrap().recorded.0,
    );

    middle.lose(ends[0] - 200, ends[1] - ends[0] + 400);
    assert!(!middle.assert_recovered("middle").lost_index);
    rim.lose(end - end / 12, end / 12);
    rim.assert_recovered("rim");
    rim.assert_attaches("rim");
    rim.assert_recovered_from(
        Box::new(Rig::disk(&rim.image()[..bytes(end & !1)]).device()),
        "image of the rim",
    );
}

#[test]
fn an_index_that_is_longer_than_a_code_word_survives_the_loss_of_two_of_its_places() {
    let disc = Disc::written(Kind::Dvd, 34_000, 0, 0);
    let (parity, area) = (
        disc.protect().parity.0,
        disc.status().protection.area.start.0,
    );

    disc.lose(area - 100, parity / 2 + 400);
    disc.assert_recovered("long index");
}

#[test]
fn the_python_reader_repairs_an_image_that_has_lost_its_heads_or_its_middle() {
    let mut disc = Disc::written(Kind::Dvd, 2000, 3000, 1);

    disc.protect();
    disc.lose(1200, 100);
    disc.try_repair().unwrap();
    disc.change(&[Op::Write(0, 700)]);
    let parity = disc
        .try_protect(&Request {
            whole: true,
            ..Request::new(Amount::Permille(300))
        })
        .unwrap()[0]
        .parity
        .0;
    let area = disc.status().protection.area.start.0;

    assert!(python(&disc.image(), &["volume"]).unwrap() == disc.model.image());
    for start in [0, area - parity / 2] {
        let disc = disc.copy();

        disc.lose(start, parity * 8 / 10);
        assert!(python(&disc.image(), &["volume"]).is_err());
        let repaired = python(&disc.image(), &["repair"]).unwrap();

        assert!(
            python(&repaired, &["volume"]).unwrap() == disc.model.image(),
            "{start}"
        );
        assert!(
            python(&repaired, &["volume", "mark 0"]).unwrap() == disc.marks[0].1.image(),
            "{start}"
        );
    }
    disc.lose(800, 3 * parity);
    assert!(python(&disc.image(), &["repair"])
        .unwrap_err()
        .contains("of the image may be wrong"));
}
