// SPDX-License-Identifier: GPL-2.0

//! A volume that refuses to change what it has recorded.

use super::*;
use optiblk_core::error::Error;
use optiblk_testing::bytes;

/// Each kind of medium, with sectors 10 to 13 on the disc and 20 to 23 in the buffer.
fn each(test: impl Fn(&Rig, SlipVolume)) {
    for kind in Kind::SLIP {
        let rig = formatted(kind, CHECKING, Overwrite::Refuse);
        let mut volume = attach(&rig).unwrap();
        put(&mut volume, 10, 4).unwrap();
        volume.write(20, &pattern(20, 4, 1)).unwrap();
        test(&rig, volume);
    }
}

#[test]
fn a_write_that_would_change_one_byte_changes_nothing() {
    each(|rig, mut volume| {
        let before = volume.read(0, 40).unwrap();
        for sector in [10, 13, 20, 23] {
            let mut data = pattern(0, 40, 1);
            data[bytes(sector) + 2047] ^= 1;
            assert_eq!(
                volume.write(0, &data),
                Err(Error::Recorded(LogicalSector(sector)))
            );
            assert_eq!(
                volume.zero(sector, 5),
                Err(Error::Recorded(LogicalSector(sector)))
            );
        }
        assert_eq!(volume.status().outline().health().name(), "writable");
        assert!(reopen(rig, volume).read(0, 40).unwrap() == before);
    });
}

#[test]
fn writing_the_recorded_bytes_again_succeeds_and_burns_nothing() {
    each(|rig, mut volume| {
        put(&mut volume, 20, 4).unwrap();
        let written = rig.stats().sectors_written;
        put(&mut volume, 10, 4).unwrap();
        put(&mut volume, 21, 2).unwrap();
        assert_eq!(rig.stats().sectors_written, written);
    });
}

#[test]
fn new_sectors_among_identical_ones_are_written() {
    each(|rig, mut volume| {
        put(&mut volume, 0, 40).unwrap();
        places(rig, volume, 0..40);
    });
}

#[test]
fn written_zeros_cannot_be_overwritten_but_discarded_blank_sectors_can() {
    each(|rig, mut volume| {
        volume.zero(100, 500).unwrap();
        volume.write(64, &pattern(64, 65, 0)).unwrap();
        let mut volume = reopen(rig, volume);
        assert!(volume.read(64, 65).unwrap() == pattern(64, 65, 0));
        for sector in [64, 100, 128] {
            assert_eq!(
                put(&mut volume, sector, 1),
                Err(Error::Recorded(LogicalSector(sector)))
            );
        }
        put(&mut volume, 129, 200).unwrap();
    });
}

#[test]
fn zeros_at_the_end_of_a_request_cannot_be_overwritten() {
    each(|rig, mut volume| {
        volume
            .write(100, &[pattern(100, 1, 1), pattern(101, 1, 0)].concat())
            .unwrap();
        assert_eq!(
            put(&mut reopen(rig, volume), 100, 2),
            Err(Error::Recorded(LogicalSector(101)))
        );
    });
}

#[test]
fn writing_the_recorded_bytes_again_succeeds_on_a_full_disc() {
    let mut plan = plan(Overwrite::Refuse);
    plan.slip.map = Some(Share::Sectors(Sectors(MIB)));
    let rig = with(Rig::blank(WORM, 64 * MIB, 0, CHECKING), &plan);
    let mut volume = attach(&rig).unwrap();
    let full = (0..)
        .find(|&sector| put(&mut volume, sector, 1).is_err())
        .unwrap();
    let mut volume = reopen(&rig, volume);
    assert_eq!(
        (put(&mut volume, 0, 100), put(&mut volume, full - 1, 2)),
        (Ok(()), Err(Error::Full))
    );
}

#[test]
fn volatile_writes_cannot_overwrite_and_never_reach_the_disc() {
    each(|rig, volume| {
        volume.close().unwrap();
        let written = rig.stats().sectors_written;
        let mut volume = SlipVolume::open(
            rig,
            &Options {
                volatile: true,
                ..options()
            },
        )
        .unwrap();
        assert_eq!(
            volume.write(10, &pattern(10, 1, 2)),
            Err(Error::Recorded(LogicalSector(10)))
        );
        put(&mut volume, 0, 40).unwrap();
        assert!(volume.read(0, 40).unwrap() == pattern(0, 40, 1));
        volume.close().unwrap();
        assert_eq!(rig.stats().sectors_written, written);
    });
}
