// SPDX-License-Identifier: GPL-2.0

//! Repairing a disc in place.

use super::*;
use crate::publish::{assert_shows, expected, sample_tree, try_publish};
use optiblk_testing::{pattern, TestCache};

/// The driver reads everything, the disc checks as sound, and the volume takes writes.
#[track_caller]
fn assert_whole_again(disc: &mut Disc, case: &str) {
    disc.assert_attaches(case);
    let health = disc.assert_recovered(case);

    assert!(
        !health.is_damaged() && health.margin.unwrap().permille() == 1000,
        "{case}: {health:?}"
    );
    disc.change(&[Op::Write(10, 40)]);
    disc.assert_attaches(case);
}

#[test]
fn after_a_repair_the_driver_reads_the_present_and_every_point_wherever_the_damage_was() {
    for (kind, seed) in KINDS.into_iter().zip(0..) {
        let (disc, parity) = Disc::protected(kind, 3000, seed);
        let (run, area) = (parity * 8 / 10, disc.status().protection.area.start.0);

        for start in [0, 4001, area - run / 2, area + 300, disc.end() - run] {
            let (mut disc, case) = (disc.copy(), format!("{kind:?} {start}"));

            // A disk takes a sector that has rotted again, and the head has to go to its old place.
            match kind {
                Kind::Disk if start == 0 => disc.rig.poke(0, &vec![0; bytes(256)]),
                _ => disc.lose(start, run),
            }
            let report = disc
                .try_repair()
                .unwrap_or_else(|error| panic!("{case}: {error:#}"));

            assert_eq!(
                (report.remaining.damaged, report.health.lost),
                (vec![], vec![]),
                "{case}"
            );
            assert_whole_again(&mut disc, &case);
        }
    }
}

#[test]
fn sectors_that_a_repair_has_moved_can_rot_and_be_repaired_again() {
    let (mut disc, parity) = Disc::protected(CD_R, 0, 0);

    for round in 0..3 {
        let end = disc.end();

        disc.lose(2001 + 2000 * round, parity / 2);
        assert!(disc.try_repair().unwrap().repaired.0 >= parity / 3);
        if round == 1 {
            disc.protect();
        }
        disc.lose(end + 64, 101);
    }
    disc.try_repair().unwrap();
    assert_whole_again(&mut disc, "moved");
    assert_eq!(disc.try_repair().unwrap().repaired, Sectors::ZERO);
}

#[test]
fn a_repaired_volume_reads_through_a_cache() {
    let (disc, _) = Disc::protected(Kind::Dvd, 0, 0);
    let cache = TestCache::new(64 * MIB);

    disc.rig.damage(3000, 700, Damage::Corrupt);
    disc.try_repair().unwrap();
    for _ in 0..2 {
        disc.model
            .check(&mut Volume::behind(&disc.rig, &Options::default(), Some(&cache)).unwrap());
    }
}

#[test]
fn a_published_disc_is_published_anew_with_its_files_where_they_now_lie() {
    for kind in &KINDS[..4] {
        let (mut disc, tree) = (Disc::written(*kind, 3000, 3000, 0), sample_tree(4, 30));
        let (files, publication) = (
            expected(&tree, &disc.model),
            try_publish(&disc.rig, &tree, false).unwrap().publication,
        );

        disc.change(&[Op::Write(0, 500)]);
        disc.protect();
        disc.lose(disc.status().condition.superblock.start.0 + 700, 150);
        disc.lose(publication.file_set.0 - 60, 62);
        assert_eq!(
            disc.try_repair().unwrap().published.unwrap().point,
            publication.point,
            "{kind:?}"
        );
        assert_shows(&disc.rig, &files);
        assert_whole_again(&mut disc, &format!("{kind:?}"));
    }
}

fn kept(kind: Kind) -> Disc {
    let (rig, mut model) = (Rig::blank(kind, 64 * MIB, 0, 0), Model::new(2000));
    let mut drive = rig.device();

    drive.medium().unwrap();
    drive
        .write(Default::default(), &model.assume(0, 1600))
        .and_then(|()| drive.flush())
        .unwrap();
    format::<TestHost>(
        &mut rig.device(),
        &Plan {
            keep: true,
            sectors: Some(Sectors(2000)),
            ..Plan::default()
        },
    )
    .unwrap();
    Disc {
        rig,
        model,
        marks: vec![],
    }
}

#[test]
fn a_kept_sector_that_has_rotted_before_its_parity_is_not_moved_as_zeros() {
    let disc = kept(CD_R);

    disc.lose(900, 1);
    disc.protect();
    disc.lose(901, 10);
    assert_eq!(disc.try_repair().unwrap().repaired, Sectors(10));
    assert_eq!(
        export(&mut try_recover(Box::new(disc.rig.device())).unwrap()).1,
        [900]
    );
}

#[test]
fn a_torn_end_is_given_up_only_by_force() {
    let (disc, _) = Disc::protected(Kind::Dvd, 0, 0);
    let mut volume = disc.rig.attach().unwrap();

    disc.model
        .clone()
        .run(&mut volume, &[Op::Write(0, 2), Op::Flush])
        .unwrap();
    drop(volume);
    let start = disc.status().protection.area.end.0;

    disc.lose(start, disc.end() - start);
    disc.lose(3000, 100);
    let written = disc.rig.stats().sectors_written;

    assert!(disc
        .try_repair()
        .unwrap_err()
        .to_string()
        .contains("--force"));
    assert_eq!(disc.rig.stats().sectors_written, written);
    disc.try_repair_with(true).unwrap();
    disc.assert_attaches("forced");
}

#[test]
fn a_lost_table_of_moves_is_not_replaced_while_sectors_stay_lost() {
    let (disc, parity) = Disc::protected(Kind::Dvd, 0, 0);

    for start in [2000, 5000] {
        disc.lose(start, parity * 8 / 10);
        disc.try_repair().unwrap();
    }
    let (table, written) = (
        disc.status().protection.moves,
        disc.rig.stats().sectors_written,
    );

    disc.lose(table.start.0, table.len().0);
    assert!(disc
        .try_repair()
        .unwrap_err()
        .to_string()
        .contains("earlier repair"));
    assert_eq!(disc.rig.stats().sectors_written, written);
}

#[test]
fn a_kept_recording_gets_checksums_from_its_parity_and_is_repaired() {
    let mut disc = kept(Kind::Dvd);

    disc.protect();
    disc.rig.poke(17, &pattern(17, 1, 99));
    disc.lose(900, 100);
    disc.assert_recovered("kept");
    disc.try_repair().unwrap();
    assert_whole_again(&mut disc, "kept");
}

#[test]
fn what_can_be_repaired_is_and_the_rest_is_listed() {
    let (mut disc, parity) = Disc::protected(Kind::Dvd, 0, 0);

    disc.change(&[Op::Write(0, 4000)]);
    disc.protect();
    let (old, new) = (disc.locate(8000), disc.locate(1000));

    disc.lose(old, 16);
    (0..parity * 2)
        .filter(|offset| (new + offset) % 512 < 480)
        .for_each(|offset| disc.lose(new + offset, 1));
    let report = disc.try_repair().unwrap();
    let lost: usize = report
        .remaining
        .damaged
        .iter()
        .map(|span| span.len().index())
        .sum();

    assert!(lost > 0 && report.repaired.0 >= 16);
    assert_eq!(
        disc.model.check_damaged(&mut disc.rig.attach().unwrap()),
        lost
    );
}

#[test]
fn a_disc_that_is_sealed_or_full_or_has_no_parity_is_refused_with_the_way_out() {
    let refusal = |disc: &Disc| {
        let written = disc.rig.stats().sectors_written;
        let error = format!("{:#}", disc.try_repair().unwrap_err());

        assert!(
            error.contains("'optiblk copy'") && disc.rig.stats().sectors_written == written,
            "{error}"
        );
        error
    };
    let mut disc = Disc::format(Rig::blank(Kind::Dvd, 32 * MIB, 0, 0), 10_000, None);

    disc.change(&[Op::Write(0, 10_000)]);
    assert!(refusal(&disc).contains("no parity"));
    disc.try_protect(&Request::new(Amount::All)).unwrap();
    disc.lose(3000, 900);
    assert!(refusal(&disc).contains("too full"));
    optiblk_core::ops::seal::seal::<TestHost>(&mut disc.rig.device(), false).ok();
    assert!(refusal(&disc).contains("sealed"));
}

#[test]
fn without_parity_a_lost_sector_can_be_filled_with_its_newest_older_version() {
    let mut disc = Disc::format(Rig::blank(Kind::Dvd, 32 * MIB, 0, 0), 1000, None);
    let mut places = vec![];

    for ops in [
        [Op::Write(0, 100)],
        [Op::Write(50, 2)],
        [Op::Write(51, 1)],
        [Op::Write(50, 51)],
    ] {
        disc.change(&ops);
        places.push([50, 51].map(|sector| disc.locate(sector)));
    }
    for at in [places[2][1], places[3][0], places[3][1], disc.locate(100)] {
        disc.lose(at, 1);
    }
    let (mut archive, mut found) = (try_recover(Box::new(disc.rig.device())).unwrap(), vec![]);
    let lost = archive
        .export(|_, _| Ok(()), &mut |_, _| {})
        .unwrap()
        .damaged;
    let filled = archive
        .fill_from_older_points(&lost, |sector, data| {
            found.extend((sector.0..).zip(data.chunks(bytes(1)).map(<[u8]>::to_vec)));
            Ok(())
        })
        .unwrap();

    found.sort();
    assert_eq!(filled, [optiblk_testing::logical(50, 2)]);
    assert!(found == [(50, pattern(50, 1, 2)), (51, pattern(51, 1, 2))]);
}
