// SPDX-License-Identifier: GPL-2.0

//! Media that take writes anywhere, once, and the check for blank sectors.

use crate::rig::*;
use optiblk_sim::{Config, Damage, Fault, Media, Status, Transfer};
use std::ops::Range;

const BLANK_CHECK: Code = (8, 0, 0);

/// The code and the sector of a command that fails.
fn failure(rig: &mut Rig, cdb: &[u8], transfer: Transfer<'_>) -> Option<(Code, Option<u32>)> {
    match rig.0.execute(cdb, transfer).status {
        Status::Sense(sense) => Some((sense.code(), sense.information)),
        _ => None,
    }
}

fn burn(rig: &mut Rig, sectors: Range<u32>) -> Option<(Code, Option<u32>)> {
    failure(
        rig,
        &cdb10(0x2e, 0, sectors.start, sectors.len()),
        Transfer::Out(&pattern(sectors)),
    )
}

fn check(rig: &mut Rig, sectors: Range<u32>) -> Option<(Code, Option<u32>)> {
    failure(
        rig,
        &cdb10(0x2f, 4, sectors.start, sectors.len()),
        Transfer::None,
    )
}

#[test]
fn a_worm_takes_each_sector_once_in_any_order() {
    let mut rig = Rig::new(Media::Worm);
    rig.record(901..904);
    rig.write(7..8).unwrap();
    assert_eq!(
        (rig.write(7..8), rig.write(900..902)),
        (Err(BLANK_CHECK), Err(BLANK_CHECK))
    );
    assert_eq!(rig.0.stats().violations, 2);
    rig.record(900..901);
    let mut rig = rig.reloaded();
    assert_eq!(rig.read(900..904), Ok(pattern(900..904)));
    assert_eq!(
        (rig.read(7..9), rig.read(7..8)),
        (Err(BLANK_CHECK), Ok(pattern(7..8)))
    );
}

#[test]
fn a_bd_takes_whole_clusters_once_and_reads_zeros_where_it_is_blank() {
    let mut rig = Rig::new(Media::BdRRrm);
    rig.record(64..96);
    for sectors in [64..96, 0..16, 16..48] {
        assert_eq!(rig.write(sectors), Err((5, 0x21, 2)));
    }
    rig.0.damage(0..=31, Damage::Weak).unwrap();
    assert_eq!(rig.read(0..64), Ok(vec![0; 64 * 2048]));
    assert_eq!(rig.0.stats().violations, 3);
}

#[test]
fn write_and_verify_stops_at_the_first_bad_sector() {
    for (damage, code) in [
        (Damage::Weak, UNREADABLE),
        (Damage::Unwritable, (3, 0x0c, 0)),
    ] {
        let mut rig = Rig::new(Media::Worm);
        rig.0.damage(13..=13, damage).unwrap();
        assert_eq!(burn(&mut rig, 10..20), Some((code, Some(13))));
        assert_eq!(
            (check(&mut rig, 13..20), check(&mut rig, 14..20)),
            (Some((BLANK_CHECK, Some(13))), None)
        );
        assert_eq!(burn(&mut rig, 14..20), None);
        let mut rig = rig.reloaded();
        assert_eq!(
            (rig.read(10..13), rig.read(13..14)),
            (Ok(pattern(10..13)), Err(UNREADABLE))
        );
    }
}

#[test]
fn a_cut_during_write_and_verify_leaves_a_part_and_may_tear_a_sector() {
    let (mut torn, mut partial) = (0, 0);
    for seed in 0..20 {
        let mut rig = Rig::with(
            Config {
                seed,
                ..Rig::config()
            },
            Sparse::blank(Media::Worm, Some(1000)),
        );
        rig.0.inject(Fault::PowerCut, 1);
        assert!(burn(&mut rig, 0..20).is_some());
        let mut rig = rig.reloaded();
        let first = (0..20)
            .map(|at| rig.read(at..at + 1))
            .enumerate()
            .find(|(_, read)| read.is_err());
        torn += u32::from(matches!(first, Some((_, Err(UNREADABLE)))));
        partial += u32::from(matches!(first, Some((1.., _))));
    }
    assert!(torn > 3 && partial > 10, "{torn} {partial}");
}

#[test]
fn the_blank_check_finds_flaws_on_write_once_media_if_the_drive_has_one() {
    for media in [Media::Worm, Media::BdRRrm, Media::DvdPlusR, Media::BdR] {
        let mut rig = Rig::new(media);
        rig.record(0..32);
        rig.0.damage(100..=100, Damage::Weak).unwrap();
        assert_eq!(check(&mut rig, 16..64), Some((BLANK_CHECK, Some(16))));
        assert_eq!(
            (check(&mut rig, 32..100), check(&mut rig, 32..200)),
            (None, Some((UNREADABLE, Some(100))))
        );
    }
    let unable = Rig::with(
        Config {
            quirks: "no-blank-check".parse().unwrap(),
            ..Rig::config()
        },
        Sparse::blank(Media::Worm, Some(1000)),
    );
    for mut rig in [unable, Rig::new(Media::DvdRam)] {
        assert_eq!(check(&mut rig, 0..16), Some(((5, 0x24, 0), None)));
    }
}
