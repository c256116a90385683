// SPDX-License-Identifier: GPL-2.0

//! The disc format, byte by byte. A change that fails here makes recorded discs unreadable.

use super::{attach_undeferred as attach, formatted, home, unit_of, DVD};
use optiblk_core::{
    base::{
        host::Host,
        units::{DiscSector, Span},
    },
    error::Error,
    layout::mdt::Geometry,
};
use optiblk_sim::Damage;
use optiblk_testing::{dump, Model, Op, Rig, TestHost};

/// A disc that has crashed, with one entry of each kind, in its defect table or its journal.
fn written() -> (Rig, Geometry) {
    let rig = formatted(DVD);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(1000));
    rig.damage(home(&volume, 65), 1, Damage::Weak);
    rig.damage(home(&volume, 96), 16, Damage::Weak);
    model
        .run(&mut volume, &[Op::Write(64, 64), Op::Flush])
        .unwrap();
    rig.damage(home(&volume, 120), 1, Damage::Unreadable);
    let geometry = volume.status().geometry;
    volume.read(120, 1).unwrap_err();
    volume.close().unwrap();
    let mut volume = attach(&rig).unwrap();
    model
        .run(
            &mut volume,
            &[Op::Discard(0, 32), Op::Write(81, 1), Op::Flush],
        )
        .unwrap();
    (rig, geometry)
}

/// The first copies of the records of this kind.
fn records(rig: &Rig, area: Span<DiscSector>, kind: u8) -> Vec<u32> {
    let firsts = area.split(unit_of(16)).map(|packet| packet.start.0);
    firsts
        .filter(|&at| rig.peek(at, 1)[2008..2016] == [b"OPTIBLK", &[kind][..]].concat())
        .collect()
}

/// The first copy of the record of this kind that lies `back` records before the last one.
fn last(rig: &Rig, area: Span<DiscSector>, kind: u8, back: usize) -> u32 {
    *records(rig, area, kind).iter().rev().nth(back).unwrap()
}

#[test]
fn the_superblock_and_the_info_packet_have_the_documented_bytes() {
    let (rig, geometry) = written();
    assert_eq!(
        dump(&rig.peek(32, 1)),
        "
0000 02000000 00000000 10000000 00020000
0010 00000000 50010000 c01e0000 e8030000
0020 21222324 25262728 00002a36 fe9c9717
0070 10000000 00000000 60010000 a01d0000
0080 08000000 70020000 00020000 70040000
0090 a0190000 00040000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b56
07e0 01000100 20000000 08070605 04034201
07f0 98171615 14131211 e2b79a21 c0f652a7"
    );
    assert_eq!(
        dump(&rig.peek(geometry.tables[0].0 - 1, 1)),
        "
0000 00000000 60010000 a01d0000 08000000
0010 70020000 00020000 70040000 a0190000
0020 00040000 00000000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b49
07e0 01000100 50010000 08070605 04034201
07f0 98171615 14131211 59d6aff1 2100878e"
    );
}

#[test]
fn the_defect_table_and_the_checksum_table_have_the_documented_bytes() {
    let (rig, geometry) = written();
    // The one that the detach has written.
    let table = last(&rig, geometry.defect_table(0), b'F', 1);
    assert_eq!(
        dump(&rig.peek(table, 1)),
        "
0000 04000000 00000000 f1f2f3f4 f5f6f7f8
0010 00000000 01000000 00002200 c90107d8
0020 01048a98 04400c00 83d00890 02834cd0
0030 0591800b b035f007 c035e20b 80020000
07d0 00000000 00000000 4f505449 424c4b46
07e0 01000100 a0010000 08070605 04034201
07f0 98171615 14131211 6c409e54 741b7d05"
    );
    assert!(rig.peek(table, 16) == rig.peek(table, 4).repeat(4));
    assert_eq!(
        dump(&rig.peek(geometry.checksum_table(0).start.0, 1)),
        "
0000 04000000 00000000 e1e2e3e4 e5e6e7e8
0010 00000000 01000000 0000f801 00000000
0020 00000000 8d90d14f bab5ab7a 00000000
0030 00000000 00000000 00000000 697f43bb
0040 27c356d2 8c95eebc e3d6948f dc241d3b
0050 567162bb 9bec101e 8fafc27a 00000000
07d0 00000000 00000000 4f505449 424c4b4c
07e0 01000100 60020000 08070605 04034201
07f0 98171615 14131211 272c9dad b9a4f780"
    );
}

#[test]
fn the_journal_has_the_documented_bytes() {
    let (rig, geometry) = written();
    let [changes, intent, discard] =
        [0, 2, 3].map(|back| dump(&rig.peek(last(&rig, geometry.journal, b'J', back), 1)));
    assert_eq!(
        discard,
        "
0000 08000000 00000000 31333435 36373839
0010 00000000 01000000 00000800 869c0220
0020 8afc0141 00000000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b4a
07e0 01000100 e0020000 08070605 04034201
07f0 98171615 14131211 dce70d4b 9320b6e7"
    );
    assert_eq!(
        intent,
        "
0000 09000000 00000000 41434445 46474849
0010 00000000 01000000 01001100 85b0029c
0020 d8abe3e6 ffe0c6ee 01079080 02000000
07d0 00000000 00000000 4f505449 424c4b4a
07e0 01000100 00030000 08070605 04034201
07f0 98171615 14131211 3ac87186 38c6da68"
    );
    assert_eq!(
        changes,
        "
0000 09000000 00000000 51535455 56575859
0010 00000000 01000000 00001100 85b0029c
0020 d8abe3e6 ffe0c6ee 018ae801 41000000
07d0 00000000 00000000 4f505449 424c4b4a
07e0 01000100 20030000 08070605 04034201
07f0 98171615 14131211 cb43466c 2f7da0a1"
    );
}

/// Changes all copies of the page `at`, and gives them good checksums again.
fn rewrite_page(rig: &Rig, at: u32, change: impl FnOnce(&mut [u8])) {
    let key = u64::from_le_bytes(rig.peek(224, 1)[32..40].try_into().unwrap());
    let mut record = rig.peek(at, 1);
    change(&mut record);
    let (body, checksum) = record.split_last_chunk_mut().unwrap();
    *checksum = TestHost::xxh64(body, key).to_le_bytes();
    (0..4).for_each(|copy| rig.poke(at + 4 * copy, &record));
}

#[test]
fn a_newer_feature_is_refused_by_name_unless_it_is_optional() {
    let append = |kind: u8| {
        move |page: &mut [u8]| {
            page[28 + usize::from(page[26])] = kind;
            page[26] += 2;
        }
    };
    let outcome = |change: &dyn Fn(&mut [u8])| {
        let (rig, geometry) = written();
        for copy in 0..2 {
            rewrite_page(
                &rig,
                last(&rig, geometry.defect_table(copy), b'F', 0),
                change,
            );
        }
        rig.power_cycle();
        attach(&rig).err()
    };
    assert_eq!(
        outcome(&append(11)),
        Some(Error::NewerFeature("table entry", 11))
    );
    assert_eq!(outcome(&append(13)), None);
    assert_eq!(
        outcome(&|page| page[24] = 2),
        Some(Error::NewerFeature("page flags", 2))
    );
    assert_eq!(outcome(&|page| page[25] = 1), None);
    assert_eq!(
        outcome(&|page| page[2016] = 2),
        Some(Error::NewerVersion(2))
    );
}

#[test]
fn a_good_checksum_on_any_wrong_byte_causes_no_panic() {
    let (base, geometry) = written();
    let mut pages = records(&base, geometry.journal, b'J');
    pages.extend([
        last(&base, geometry.defect_table(0), b'F', 0),
        geometry.checksum_table(0).start.0,
    ]);
    // With the last changes gone, attach recovers the batch from the intent.
    let unfinished = base.copy();
    (0..2).for_each(|back| {
        unfinished.poke(last(&base, geometry.journal, b'J', back), &[0; 16 * 2048])
    });
    unfinished.damage(
        geometry.tables[1].0,
        geometry.defect_table(1).len().0,
        Damage::Unreadable,
    );
    let (mut random, mut refused) = (fastrand::Rng::with_seed(optiblk_testing::first_seed()), 0);
    for _ in 0..3000 {
        let rig = if random.bool() {
            base.copy()
        } else {
            unfinished.copy()
        };
        rewrite_page(&rig, random.choice(&pages).copied().unwrap(), |page| {
            let len = 28 + usize::from(page[26]);
            (0..random.u32(1..3)).for_each(|_| page[random.usize(..len)] = random.u8(..));
        });
        rig.power_cycle();
        let Ok(mut volume) = attach(&rig) else {
            refused += 1;
            continue;
        };
        let _ = volume.read(0, 200);
        let _ = Model::new(1000).run(&mut volume, &[Op::Write(60, 50), Op::Flush, Op::Idle(3)]);
        volume.status().to_string();
        let _ = volume.close();
    }
    assert!((300..2700).contains(&refused), "{refused}");
}
