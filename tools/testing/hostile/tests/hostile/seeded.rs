// SPDX-License-Identifier: GPL-2.0

//! Each target on random input from a seed.

use optiblk_hostile::{run, Tally};
use optiblk_testing::first_seed;
use std::{collections::BTreeSet, panic::catch_unwind};

/// Runs `count` inputs of up to `len` bytes. The counts show that they get past the checksums.
fn survives(target: &str, (count, len): (u64, usize), accepted: usize, reasons: usize) {
    let mut all = Tally::default();
    for seed in first_seed()..first_seed() + count {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut data = vec![0; random.usize(len / 4..len)];
        random.fill(&mut data);
        let tally = catch_unwind(|| run(target, &data))
            .unwrap_or_else(|_| panic!("seed {seed}: {data:02x?}"));
        all.accepted += tally.accepted;
        all.refusals.extend(tally.refusals);
    }
    let words = |reason: &String| reason.replace(|letter: char| letter.is_ascii_digit(), "");
    let distinct: BTreeSet<_> = all.refusals.iter().map(words).collect();
    println!(
        "{target}: {} accepted, {} refused, {} reasons",
        all.accepted,
        all.refusals.len(),
        distinct.len()
    );
    assert!(
        all.accepted >= accepted && distinct.len() >= reasons,
        "{}: {distinct:#?}",
        all.accepted
    );
}

#[test]
fn forged_log_records() {
    survives("log", (600, 48), 100, 15);
}

#[test]
fn forged_mdt_records() {
    survives("mdt", (600, 48), 100, 10);
}

#[test]
fn forged_slip_records() {
    survives("slip", (600, 48), 100, 10);
}

#[test]
fn forged_parity_records() {
    survives("parity", (300, 48), 300, 6);
}

#[test]
fn any_text_as_a_mapfile() {
    survives("mapfile", (5000, 64), 500, 4);
}

#[test]
fn any_bytes_from_an_nbd_client() {
    survives("nbd", (5000, 256), 5000, 6);
}

#[test]
fn forged_cache_records() {
    survives("cache", (600, 48), 200, 2);
}

#[test]
fn a_drive_that_lies() {
    survives("replies", (600, 64), 200, 10);
}

#[test]
fn random_commands_leave_a_sound_image() {
    survives("commands", (300, 120_000), 100_000, 1);
}

#[test]
fn a_good_checksum_does_not_excuse_an_images_range_check() {
    survives("image", (5000, 12_000), 500, 10);
}

#[test]
fn any_text_in_the_attributes() {
    survives("attributes", (600, 200), 300, 10);
}
