// SPDX-License-Identifier: GPL-2.0

//! The disc format, byte by byte. A change that fails here makes recorded discs unreadable.

use crate::fill_to;
use optiblk_core::{
    format::{format, Plan},
    host::Host,
    superblock::Label,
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
        sectors: Some(1000),
        label: Label::new("Photos").unwrap(),
        ..Plan::default()
    };
    format::<TestHost>(&mut rig.device(), &plan).unwrap();
    rig
}

#[test]
fn superblock_of_a_disk() {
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
fn superblocks_of_both_sessions() {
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
fn anchor() {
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
fn summary() {
    assert_eq!(
        dump(&written().0, 381, 3),
        "
0d80 3fe48a37 495f834b f9e2e051 00000000
0dc0 ee7d143e 00000000 00000000 00000000
1000 03000000 10000000 00000000 50010000
1010 01000000 03000000 58020000 60010000
1020 02000000 01000000 59020000 70010000
1030 01000000 01000000 bc020000 70010000
1780 03000000 02000200 50010000 70010000
1790 70010000 00000000 00000000 00000000
17a0 00000000 00000000 02000000 00000000
17b0 00945fad fe9c9717 04000000 00000000
17c0 41424344 45464748 00000000 00000000
17d0 00000000 00000000 4f505449 424c4b53
17e0 01000300 7d010000 08070605 04034201
17f0 98171615 14131211 600dc496 1b9ee861"
    );
}

#[test]
fn mapping_records() {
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
0020 00000000 43d002f5 0300803e b50b0006
0030 29000605 64b54005 01020561 1a000000
07d0 00000000 00000000 4f505449 424c4b4d
07e0 01000100 7a130000 08070605 04034201
07f0 98171615 14131211 4f6ec95b ce483777

0000 02000000 20140000 00000000 01000000
0010 01000000 80110000 7a130000 7b130000
0020 00000000 43a028d2 0f000990 03a05000
07d0 00000000 00000000 4f505449 424c4b4d
07e0 01000100 50140000 08070605 04034201
07f0 98171615 14131211 88a3096d 4cab75b5"
    );
}
