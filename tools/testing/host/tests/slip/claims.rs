// SPDX-License-Identifier: GPL-2.0

//! The paths of claims 1 to 14 of patent EP 0 428 208, each in a drive with and without a blank check.

use super::*;
use optiblk_core::{device::Drive, error::Error, layout::slip::Spared};
use optiblk_sim::Damage;

fn in_both_drives(test: impl Fn(Rig, SlipVolume)) {
    for seed in [CHECKING, BLIND] {
        let (rig, volume) = worm(seed);
        test(rig, volume);
    }
}

/// Records a sector without the volume knowing.
fn scribble(rig: &Rig, at: u32) {
    rig.device()
        .require_recorder()
        .unwrap()
        .write_verified(DiscSector(at), &[0x5a; 2048])
        .unwrap();
}

#[test]
fn claim_1_blank_sectors_take_their_data_one_after_the_other() {
    in_both_drives(|rig, mut volume| {
        let home = home(&volume, 100);
        put(&mut volume, 100, 3).unwrap();
        assert_eq!(rig.peek(home, 3), pattern(100, 3, 1));
        assert_eq!(places(&rig, volume, 100..103), [home, home + 1, home + 2]);
    });
}

#[test]
fn claim_1_a_bad_sector_slips_to_the_next() {
    in_both_drives(|rig, mut volume| {
        let home = home(&volume, 100);
        rig.damage(home + 1, 1, Damage::Weak);
        put(&mut volume, 100, 3).unwrap();
        put(&mut volume, 103, 1).unwrap();
        assert_eq!(volume.status().spared, Spared::default());
        assert_eq!(
            places(&rig, volume, 100..104),
            [home, home + 2, home + 3, home + 4]
        );
    });
}

#[test]
fn claim_1_a_written_sector_sends_the_rest_of_the_write_to_the_spares() {
    in_both_drives(|rig, mut volume| {
        let (home, spare) = (home(&volume, 100), first_spare(&volume));
        scribble(&rig, home + 1);
        volume.write(100, &pattern(100, 3, 1)).unwrap();
        put(&mut volume, 103, 1).unwrap();
        assert_eq!(volume.status().spared.collided.0, 2);
        assert_eq!(
            places(&rig, volume, 100..104),
            [home, spare, spare + 1, home + 3]
        );
    });
}

#[test]
fn claim_2_write_errors_and_defects_both_slip() {
    for damage in [
        Damage::Unwritable,
        Damage::Weak,
        Damage::Marginal,
        Damage::Corrupt,
    ] {
        in_both_drives(|rig, mut volume| {
            let home = home(&volume, 0);
            rig.damage(home + 1, 1, damage);
            put(&mut volume, 0, 2).unwrap();
            assert_eq!(volume.status().slips, 1, "{damage}");
            assert_eq!(places(&rig, volume, 0..2), [home, home + 2]);
        });
    }
}

#[test]
fn claim_3_sectors_are_known_to_be_blank_before_the_write() {
    for (seed, check) in [(CHECKING, VERIFY), (BLIND, READ)] {
        let (rig, mut volume) = worm(seed);
        let (home, trace) = (home(&volume, 7), trace(&rig));
        put(&mut volume, 7, 4).unwrap();
        let trace = trace.borrow();
        let write = trace
            .iter()
            .position(|command| *command == (WRITE_AND_VERIFY, home..home + 4))
            .unwrap();
        for sector in home..home + 4 {
            assert!(trace[..write]
                .iter()
                .any(|(code, span)| *code == check && span.contains(&sector)));
        }
    }
}

#[test]
fn claim_4_a_false_sign_of_a_write_is_found_out_by_reading() {
    let (rig, mut volume) = worm(CHECKING);
    let (home, reads) = (home(&volume, 0), Rc::new(RefCell::new(Vec::new())));
    let list = reads.clone();
    rig.set_quirk(move |cdb, _, result| match cdb[0] {
        VERIFY if addressed(cdb).contains(&(home + 1)) => Err(failure_at(8, 0, home + 1)),
        READ if result.is_err() => {
            list.borrow_mut().push(addressed(cdb).start);
            result
        }
        _ => result,
    });
    put(&mut volume, 0, 3).unwrap();
    assert!(reads.borrow().contains(&(home + 1)));
    assert_eq!(places(&rig, volume, 0..3), [home, home + 1, home + 2]);
}

#[test]
fn claim_4_a_true_sign_of_a_write_is_confirmed_by_reading() {
    let (rig, mut volume) = worm(CHECKING);
    let (home, spare) = (home(&volume, 0), first_spare(&volume));
    scribble(&rig, home);
    let trace = trace(&rig);
    put(&mut volume, 0, 1).unwrap();
    assert!(trace
        .borrow()
        .windows(2)
        .any(|pair| pair == [(VERIFY, home..home + 1), (READ, home..home + 1)]));
    assert_eq!(places(&rig, volume, 0..1), [spare]);
}

#[test]
fn claim_4_a_logical_overwrite_is_aborted() {
    in_both_drives(|rig, mut volume| {
        rig.damage(home(&volume, 0), 1, Damage::Weak);
        put(&mut volume, 0, 1).unwrap();
        let written = rig.stats().sectors_written;
        assert_eq!(
            volume.write(0, &pattern(0, 1, 2)),
            Err(Error::Recorded(LogicalSector(0)))
        );
        places(&rig, volume, 0..1);
        assert_eq!(rig.stats().sectors_written, written);
    });
}

/// Has the first band slip ten times, in two attachments, and meet one more flaw at sector 502.
fn past_the_band_limit(rig: &Rig, mut volume: SlipVolume) -> SlipVolume {
    let home = home(&volume, 0);
    (1..=10).for_each(|index| rig.damage(home + 20 * index, 1, Damage::Weak));
    rig.damage(home + 512, 1, Damage::Weak);
    put(&mut volume, 0, 100).unwrap();
    let mut volume = reopen(rig, volume);
    put(&mut volume, 100, 400).unwrap();
    assert_eq!(
        (volume.locate(499), volume.status().spared),
        (home + 509, Spared::default())
    );
    put(&mut volume, 500, 20).unwrap();
    volume
}

#[test]
fn claim_5_a_band_that_has_slipped_too_often_sends_data_to_the_spares() {
    in_both_drives(|rig, volume| {
        let (home, spare) = (home(&volume, 0), first_spare(&volume));
        let volume = past_the_band_limit(&rig, volume);
        assert_eq!(volume.status().spared.band_limit.0, 18);
        assert_eq!(
            places(&rig, volume, 500..504),
            [home + 510, home + 511, spare, spare + 1]
        );
    });
}

#[test]
fn claim_6_too_many_slips_in_a_row_send_data_to_the_spares() {
    for flaws in [7, 8] {
        in_both_drives(|rig, mut volume| {
            let (home, spare) = (home(&volume, 0), first_spare(&volume));
            rig.damage(home + 1, flaws, Damage::Weak);
            put(&mut volume, 0, 3).unwrap();
            let next = if flaws == 7 { home + 8 } else { spare };
            assert_eq!(volume.status().spared.row_limit.0, 2 * (flaws - 7));
            assert_eq!(places(&rig, volume, 0..3), [home, next, next + 1]);
        });
    }
}

#[test]
fn claim_7_with_an_option_too_many_slips_in_a_row_fail_the_write() {
    for (seed, flaws) in [(CHECKING, 7), (CHECKING, 8), (BLIND, 7), (BLIND, 8)] {
        let mut plan = plan(Overwrite::Refuse);
        plan.slip.strict = Some(true);
        let rig = with(Rig::blank(WORM, 64 * MIB, 0, seed), &plan);
        let mut volume = attach(&rig).unwrap();
        let home = home(&volume, 0);
        rig.damage(home + 1, flaws, Damage::Weak);
        match put(&mut volume, 0, 3) {
            Ok(()) => assert_eq!(flaws, 7),
            Err(Error::WriteFailed { at, cause: Some(_) }) => {
                assert_eq!((flaws, at.0), (8, home + 8))
            }
            Err(error) => panic!("{error}"),
        }
        assert!(volume.read(0, 3).unwrap() == pattern(0, 3, 1));
        assert_eq!(
            volume.status().outline().health().name(),
            if flaws == 7 { "writable" } else { "read-only" }
        );
        // The flaws are known from then on, and no reason to fail again.
        let mut volume = attach(&rig).unwrap();
        put(&mut volume, 0, 3).unwrap();
        places(&rig, volume, 0..3);
    }
}

#[test]
fn claim_8_spares_are_used_in_order_and_slip_too() {
    in_both_drives(|rig, mut volume| {
        let spare = first_spare(&volume);
        [0, 3]
            .into_iter()
            .for_each(|sector| scribble(&rig, home(&volume, sector)));
        rig.damage(spare + 1, 7, Damage::Weak);
        put(&mut volume, 0, 3).unwrap();
        let mut volume = reopen(&rig, volume);
        put(&mut volume, 3, 1).unwrap();
        assert_eq!(
            places(&rig, volume, 0..4),
            [spare, spare + 8, spare + 9, spare + 10]
        );
    });
}

#[test]
fn claim_8_too_many_slips_in_a_row_in_the_spares_fail_the_write() {
    in_both_drives(|rig, mut volume| {
        let spare = first_spare(&volume);
        scribble(&rig, home(&volume, 0));
        rig.damage(spare + 1, 8, Damage::Weak);
        assert!(
            matches!(put(&mut volume, 0, 2), Err(Error::WriteFailed { at, .. }) if at.0 == spare + 8)
        );
        let mut volume = attach(&rig).unwrap();
        put(&mut volume, 0, 2).unwrap();
        places(&rig, volume, 0..2);
    });
}

/// The map stands in for the flag that the patent burns into the first sector.
#[test]
fn claim_9_the_start_of_each_write_is_recorded_and_protects_it() {
    let (rig, mut volume) = worm(CHECKING);
    volume.write(20, &pattern(20, 20, 1)).unwrap();
    put(&mut volume, 40, 2).unwrap();
    let page = rig.peek(*pages(&rig, &volume).last().unwrap(), 1);
    let entries = page[64..]
        .chunks(28)
        .take(3)
        .map(|entry| (entry[8], entry[4], entry[1]));
    assert_eq!(
        entries.collect::<Vec<_>>(),
        [(20, 12, 1), (32, 8, 2), (40, 2, 3)]
    );

    // Slipped data stops there without so much as a look at the sector.
    let home = home(&volume, 20);
    rig.damage(home - 1, 1, Damage::Marginal);
    let trace = trace(&rig);
    put(&mut volume, 18, 2).unwrap();
    assert!(trace.borrow().iter().all(|(_, span)| !span.contains(&home)));
}

#[test]
fn claim_10_the_sectors_that_follow_a_write_are_checked_after_it() {
    let (rig, mut volume) = worm(CHECKING);
    let (home, trace) = (home(&volume, 0), trace(&rig));
    [6, 11, 12]
        .into_iter()
        .for_each(|offset| rig.damage(home + offset, 1, Damage::Weak));
    put(&mut volume, 0, 4).unwrap();
    let position = |command| {
        trace
            .borrow()
            .iter()
            .position(|found| *found == command)
            .unwrap()
    };
    assert!(position((WRITE_AND_VERIFY, home..home + 4)) < position((VERIFY, home + 4..home + 12)));
    assert_eq!(reopen(&rig, volume).status().slips, 2);
}

#[test]
fn claim_11_slipped_data_that_reaches_a_written_sector_goes_to_the_spares() {
    in_both_drives(|rig, mut volume| {
        let (home, spare) = (home(&volume, 0), first_spare(&volume));
        rig.damage(home + 1, 2, Damage::Weak);
        put(&mut volume, 4, 1).unwrap();
        put(&mut volume, 0, 4).unwrap();
        assert_eq!(
            places(&rig, volume, 0..5),
            [home, home + 3, spare, spare + 1, home + 4]
        );
    });
}

#[test]
fn claim_12_a_write_whose_place_slipped_data_has_taken_gets_a_map_entry() {
    in_both_drives(|rig, mut volume| {
        let (home, spare) = (home(&volume, 0), first_spare(&volume));
        rig.damage(home + 1, 3, Damage::Weak);
        put(&mut volume, 0, 4).unwrap();
        put(&mut volume, 5, 4).unwrap();
        let page = rig.peek(*pages(&rig, &volume).last().unwrap(), 1);
        let entry = page[64..]
            .chunks(28)
            .rfind(|entry| entry[0] == 1 && entry[8] == 5)
            .unwrap();
        assert_eq!(
            (entry[2], entry[4], &entry[12..16]),
            (1, 4, &spare.to_le_bytes()[..])
        );
        assert_eq!(
            places(&rig, volume, 5..9),
            [spare, spare + 1, spare + 2, spare + 3]
        );
    });
}

#[test]
fn claim_13_each_band_counts_its_own_slips_and_the_next_is_realigned() {
    in_both_drives(|rig, volume| {
        let home = home(&volume, 0);
        let mut volume = past_the_band_limit(&rig, volume);
        rig.damage(home + 1017, 1, Damage::Weak);
        put(&mut volume, 520, 482).unwrap();
        assert_eq!(
            (volume.status().slips, volume.status().most_slips),
            (12, 11)
        );
        assert_eq!(
            places(&rig, volume, 999..1002),
            [home + 999, home + 1016, home + 1018]
        );
    });
}

#[test]
fn claim_14_a_second_write_goes_to_a_reserve_sector_and_names_the_first() {
    for seed in [CHECKING, BLIND] {
        let rig = formatted(WORM, seed, Overwrite::Relocate);
        let mut volume = attach(&rig).unwrap();
        let (home, spare) = (home(&volume, 0), first_spare(&volume));
        rig.damage(home + 2, 1, Damage::Weak);
        for (version, previous) in [(3, 0), (2, home + 1), (1, spare)] {
            volume.write(1, &pattern(1, 1, version)).unwrap();
            volume.flush().unwrap();
            let page = rig.peek(*pages(&rig, &volume).last().unwrap(), 1);
            let entry = page[64..2008]
                .chunks(28)
                .rfind(|entry| entry[0] == 1)
                .unwrap();
            assert_eq!(entry[16..20], previous.to_le_bytes());
        }
        // The rest of a write that begins with an overwrite stays in its band.
        put(&mut volume, 1, 3).unwrap();
        assert_eq!(
            volume.status().spared,
            Spared {
                relocated: Sectors(3),
                ..Spared::default()
            }
        );
        assert_eq!(places(&rig, volume, 1..4), [spare + 2, home + 3, home + 4]);
    }
}
