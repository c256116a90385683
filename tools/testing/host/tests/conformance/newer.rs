// SPDX-License-Identifier: GPL-2.0

//! A volume with a later feature that forbids only writing.

use super::{
    attach, filled,
    reader::{image, python},
    Conforming,
};
use crate::log::bytes::reseal;
use optiblk_core::error::Error;
use optiblk_testing::{pattern, Kind};

for_each_layout!(a_superblock_with_an_unknown_flag_for_writers_is_read_and_never_written);

fn a_superblock_with_an_unknown_flag_for_writers_is_read_and_never_written<L: Conforming>() {
    let (rig, model) = filled::<L>(Kind::Disk);

    for at in (32..=224).step_by(32) {
        reseal(&rig, at, 1, |record| record[5] |= 0x40);
    }
    let (written, mut volume) = (rig.stats().sectors_written, attach::<L>(&rig).unwrap());

    model.check(&mut volume);
    assert!(python(&image(&rig), &["volume"]).unwrap() == model.image());
    assert_eq!(
        volume.write(0, &pattern(0, 1, 9)),
        Err(Error::NeedsNewerWriter)
    );
    volume.close().unwrap();
    assert_eq!(rig.stats().sectors_written, written);
}
