// SPDX-License-Identifier: GPL-2.0

//! The disc format, byte by byte. A change that fails here makes recorded discs unreadable.

use super::fill_to;
use optiblk_core::{
    base::{
        host::Host,
        units::{PointNumber, Sectors},
    },
    layout::common::format::Plan,
    ondisc::superblock::Label,
    ops::{format::format, revert::revert},
};
use optiblk_sim::Damage;
use optiblk_testing::{Kind, Model, Op, Rig, TestHost, MIB};

/// Changes the record of `len` sectors at `at` on a disk, and gives it a good checksum again.
pub(crate) fn reseal(rig: &Rig, at: u32, len: u32, change: impl FnOnce(&mut [u8])) {
    let mut record = rig.peek(at, len);
    let key = u64::from_le_bytes(rig.peek(224, 1)[32..40].try_into().unwrap());
    change(&mut record);
    let (body, checksum) = record.split_last_chunk_mut().unwrap();
    *checksum = TestHost::xxh64(body, if at < 256 { 0 } else { key }).to_le_bytes();
    rig.poke(at, &record);
}

fn dump(rig: &Rig, at: u32, len: u32) -> String {
    optiblk_testing::dump(&rig.peek(at, len))
}

fn labelled(kind: Kind) -> Rig {
    let rig = Rig::blank(kind, 16 * MIB, 0, 0);
    let plan = Plan {
        sectors: Some(Sectors(1000)),
        label: Label::new("Photos").unwrap(),
        ..Plan::default()
    };
    format::<TestHost>(&mut rig.device(), &plan).unwrap();
    rig
}

#[test]
fn the_superblock_of_a_disk_has_the_documented_bytes() {
    assert_eq!(
        dump(&labelled(Kind::Disk), 32, 1),
        "
0000 01000000 01000000 10000000 00020000
0010 00000000 40010000 00200000 e8030000
0020 21222324 25262728 00002a36 fe9c9717
0030 50686f74 6f730000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b56
07e0 01000100 20000000 08070605 04034201
07f0 98171615 14131211 379f108d 1a76d9b4"
    );
}

#[test]
fn the_superblocks_of_both_sessions_have_the_documented_bytes() {
    let rig = labelled(Kind::BluRay);
    assert_eq!(
        dump(&rig, 224, 1),
        "
0000 01000000 00000000 20000000 00020000
0010 00000000 00000000 00200000 e8030000
0020 21222324 25262728 00002a36 fe9c9717
0030 50686f74 6f730000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b56
07e0 01000100 e0000000 08070605 04034201
07f0 98171615 14131211 85f4e201 de758859"
    );
    assert_eq!(
        dump(&rig, 352 + 32, 1),
        "
0000 01000000 00000000 20000000 00020000
0010 60010000 a0020000 00200000 e8030000
0020 21222324 25262728 00002a36 fe9c9717
0030 50686f74 6f730000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b56
07e0 01000100 80010000 08070605 04034201
07f0 98171615 14131211 4f9b91fd aebbc455"
    );
}

#[test]
fn an_anchor_has_the_documented_bytes() {
    assert_eq!(
        dump(&labelled(Kind::Disk), 288, 1),
        "
0000 50010000 00000000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b41
07e0 01000100 20010000 08070605 04034201
07f0 98171615 14131211 51066bc7 842c0c8d"
    );
}

/// A disk with a skip run, two flushes and a discard.
fn written() -> (Rig, optiblk_testing::Volume, Model) {
    let rig = labelled(Kind::Disk);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    rig.damage(336, 1, Damage::Weak);
    let ops = [
        Op::Write(600, 3),
        Op::Flush,
        Op::Write(700, 1),
        Op::Discard(601, 1),
        Op::Flush,
    ];
    model.run(&mut volume, &ops).unwrap();
    (rig, volume, model)
}

#[test]
fn a_summary_has_the_documented_bytes() {
    assert_eq!(
        dump(&written().0, 381, 3),
        "
0d80 3fe48a37 495f834b f9e2e051 00000000
0dc0 ee7d143e 00000000 00000000 00000000
1000 03000000 10000000 00000000 50010000
1010 01000000 03000000 58020000 60010000
1020 02000000 01000000 59020000 70010000
1030 01000000 01000000 bc020000 70010000
16c0 02000000 80010000 02f15365 00000000
16d0 04000000 00000000 00000000 00000000
1720 01000000 70010000 01f15365 00000000
1730 03000000 00000000 00000000 00000000
1780 03000000 02000200 50010000 70010000
1790 70010000 00000000 00000000 00000000
17a0 00000000 00000000 04000000 00000000
17b0 41424344 45464748 00000000 00000000
17d0 00000000 00000000 4f505449 424c4b53
17e0 01000300 7d010000 08070605 04034201
17f0 98171615 14131211 69bc9f16 900875ae"
    );
}

#[test]
fn mapping_records_have_the_documented_bytes() {
    let (rig, mut volume, mut model) = written();
    fill_to(&mut volume, &mut model, 10 * MIB);
    model
        .run(
            &mut volume,
            &[Op::Discard(0, 500), Op::Write(900, 2), Op::Flush],
        )
        .unwrap();
    // Losing a summary calls for a mapping record at once.
    rig.damage(volume.status().end.0, 1, Damage::Weak);
    model
        .run(&mut volume, &[Op::Write(0, 14), Op::Flush])
        .unwrap();
    let is_mapping = |&at: &u32| rig.peek(at, 1)[2008..].starts_with(b"OPTIBLKM");
    let records: Vec<_> = (0..volume.status().end.0)
        .filter(is_mapping)
        .map(|at| dump(&rig, at, 1))
        .collect();
    assert_eq!(
        records.join("\n"),
        "
0000 01000000 80110000 00000000 01000000
0020 00000000 43d00204 01f00281 e2cfaa06
0030 03040110 01010401 800401f4 03040180
0040 0401f403 04018004 01f40304 01800401
0050 f4030401 800401f4 03040180 0401f403
0060 04018004 01f40304 01800401 f403f503
0070 00803eb5 0b000629 00060564 b5400501
0080 0205611a 00000000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b4d
07e0 01000100 7a130000 08070605 04034201
07f0 98171615 14131211 ceb38033 4bc6edf6

0000 02000000 20140000 00000000 01000000
0010 01000000 80110000 7a130000 7b130000
0020 00000000 43a02804 0b80278b e2cfaa06
0030 98230401 90010180 01040110 0102d20f
0040 00099003 a0500000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b4d
07e0 01000100 50140000 08070605 04034201
07f0 98171615 14131211 3684ce8b a316e033"
    );
}

#[test]
fn a_mark_and_a_revert_have_the_documented_bytes() {
    let (rig, mut volume, _) = written();
    volume.mark("March").unwrap();
    volume.close().unwrap();
    assert_eq!(
        revert::<TestHost>(&mut rig.device(), PointNumber(1), false),
        Ok(PointNumber(4))
    );
    let end = rig.attach().unwrap().status().end.0;
    let mapping = (0..end).rfind(|&at| rig.peek(at, 1)[2008..].starts_with(b"OPTIBLKM"));
    assert_eq!(
        dump(&rig, end - 1, 1),
        "
06c0 04000000 b0010000 04f15365 00000000
06d0 04000000 01000000 00000000 00000000
0720 03000000 90010000 03f15365 00000000
0730 04000000 00000000 00000000 00000000
0740 4d617263 68000000 00000000 00000000
0780 05000000 00000000 b0010000 c0010000
0790 c0010000 00000000 03000000 c0010000
07a0 c0010000 c1010000 04000000 00000000
07b0 61626364 65666768 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b53
07e0 01000300 cd010000 08070605 04034201
07f0 98171615 14131211 c784f80d 5c254373"
    );
    assert_eq!(
        dump(&rig, mapping.unwrap(), 1),
        "
0000 03000000 c0010000 00000000 01000000
0020 00000000 43d00204 01f00281 e2cfaa06
0030 03040110 01010801 10010000 00054d61
0040 72636808 01200100 0100000d d804c005
07d0 00000000 00000000 4f505449 424c4b4d
07e0 01000100 c0010000 08070605 04034201
07f0 98171615 14131211 f4c8ac5b 226c85fc"
    );
}
