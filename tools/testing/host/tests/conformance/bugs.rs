// SPDX-License-Identifier: GPL-2.0

//! A broken invariant ends a test. The guest tests show what it does in the module.

use super::{filled, options, Conforming};
use optiblk_core::layout::common::Options;
use optiblk_testing::{Op, Player};
use std::panic::{catch_unwind, AssertUnwindSafe};

for_each_layout!(a_broken_invariant_panics_with_its_place_before_anything_is_written);

fn a_broken_invariant_panics_with_its_place_before_anything_is_written<L: Conforming>() {
    let (rig, mut model) = filled::<L>(L::DISCS[0]);
    let written = rig.stats().sectors_written;
    let faulty = Options {
        inject_bug: true,
        ..options()
    };
    let mut volume = Player::<L>::open(&rig, &faulty).unwrap();
    let work = AssertUnwindSafe(|| model.run(&mut volume, &[Op::Write(0, 5), Op::Flush]));
    let message = catch_unwind(work)
        .unwrap_err()
        .downcast::<String>()
        .unwrap();

    assert!(
        message.contains("has failed at rust/core/layout/common/io.rs:"),
        "{message}"
    );
    assert_eq!(rig.stats().sectors_written, written);
}
