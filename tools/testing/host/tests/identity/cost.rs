// SPDX-License-Identifier: GPL-2.0

//! What the identity checks cost a reader that pauses.

use super::{blank, formatted, pause, put};
use optiblk_core::{cache::Settings, layout::common::Options};
use optiblk_testing::{pattern, Layout, Log, Mdt, Player, Rig, Slip, Writable, MIB};

const MEBIBYTES: u32 = 32;

/// The seeks that reading the volume in order takes beyond those of a reader that never pauses.
fn extra_seeks<L: Layout>(rig: &Rig, attach: impl Fn() -> Player<L>) -> u64 {
    let [hurried, leisurely] = [false, true].map(|pauses| {
        rig.power_cycle();
        let mut volume = attach();
        let before = rig.stats().seeks;
        for start in (0..MEBIBYTES).map(|index| index * MIB) {
            pauses.then(pause);
            assert!(volume.read(start, MIB).unwrap() == pattern(start, MIB, 1));
        }
        rig.stats().seeks - before
    });
    leisurely - hurried
}

/// The extra seeks on a volume that was written during this many attachments.
fn extra_seeks_on<L: Writable>(attachments: u32) -> u64 {
    let rig = formatted(blank(L::KIND), L::KIND, MEBIBYTES * MIB);
    let attach = || Player::<L>::open(&rig, &Options::default()).unwrap();
    let share = MEBIBYTES / attachments * MIB;
    for index in 0..attachments {
        let mut volume = attach();
        put(&mut volume, index * share, share, 1);
        volume.close().unwrap();
    }
    extra_seeks(&rig, attach)
}

#[test]
fn a_read_after_a_pause_takes_no_extra_seek() {
    assert_eq!(extra_seeks_on::<Log>(1), 0);
    assert_eq!(extra_seeks_on::<Mdt>(2), 0);
    assert_eq!(extra_seeks_on::<Slip>(2), 0);
    let rig = Rig::pressed(&pattern(0, MEBIBYTES * MIB, 1), &[]);
    let attach = || Player::plain(&rig, None, Settings::default()).unwrap();
    assert_eq!(extra_seeks(&rig, attach), 0);
}

#[test]
fn an_earlier_writers_part_of_a_log_takes_a_few_checks_and_not_one_for_each_pause() {
    // A check takes three seeks, and each check halves what is unknown of the 32 frames.
    let seeks = extra_seeks_on::<Log>(2);
    println!("{seeks} extra seeks for {MEBIBYTES} pauses");
    assert!(seeks <= 3 * u64::from(MEBIBYTES.ilog2()), "{seeks}");
}
