// SPDX-License-Identifier: GPL-2.0

//! The disc format, byte by byte. A change that fails here makes recorded discs unreadable.

use super::*;
use optiblk_core::{base::host::Host, error::Error};
use optiblk_sim::Damage;
use optiblk_testing::{dump, Op};

/// A disc with an entry of each kind, and where its last page lies.
fn written() -> (Rig, Model, u32) {
    let rig = formatted(WORM, CHECKING, Overwrite::Relocate);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
    rig.damage(home(&volume, 2), 1, Damage::Weak);
    model
        .run(
            &mut volume,
            &[
                Op::Write(0, 4),
                Op::Flush,
                Op::Discard(0, 1),
                Op::Write(3, 1),
                Op::Flush,
            ],
        )
        .unwrap();
    let last = *pages(&rig, &volume).last().unwrap();
    (rig, model, last)
}

/// Changes bytes of the record in one sector, and gives it the right checksum for this `key`.
fn forge(rig: &Rig, at: u32, key: u64, offset: usize, bytes: &[u8]) {
    let mut sector = rig.peek(at, 1);
    sector[offset..][..bytes.len()].copy_from_slice(bytes);
    let checksum = TestHost::xxh64(&sector[..2040], key);
    sector[2040..].copy_from_slice(&checksum.to_le_bytes());
    rig.poke(at, &sector);
}

fn key(rig: &Rig) -> u64 {
    u64::from_le_bytes(*rig.peek(32, 1)[32..].first_chunk().unwrap())
}

#[test]
fn the_superblock_and_a_page_have_their_released_bytes() {
    let (rig, _, last) = written();
    assert_eq!(
        dump(&rig.peek(32, 1)),
        "
0000 03000000 00000000 10000000 00020000
0010 00000000 40010000 00800000 a00f0000
0020 21222324 25262728 00002a36 fe9c9717
0070 00000000 01000000 01000000 f8030000
0080 10000000 0a000000 07000000 20110000
0090 00600000 00000000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b56
07e0 01000100 20000000 08070605 04034201
07f0 98171615 14131211 bea79660 f3be5105"
    );
    assert_eq!(
        dump(&rig.peek(last, 1)),
        "
0000 00000100 00000000 05000000 00000000
0010 05000000 04600000 00000000 00000000
0020 00000000 21110000 05000000 00000000
0030 005efae8 fe9c9717 00000000 00000000
0040 01010000 02000000 00000000 40010000
0050 00000000 bfa0e0e4 995e0c7a 03000000
0060 01000000 00000000 42010000 00000000
0070 00000000 00000000 01020000 02000000
0080 02000000 43010000 00000000 863d46a0
0090 03d6f20e 02000000 01000000 00000000
00a0 20110000 00000000 00000000 00000000
00b0 01030400 01000000 03000000 20110000
00c0 44010000 27e06c22 27e06c22 00000000
07d0 00000000 00000000 4f505449 424c4b50
07e0 01000100 05600000 08070605 04034201
07f0 98171615 14131211 73657e5a 69ccf228"
    );
}

#[test]
fn later_features_are_named_or_ignored_as_they_ask() {
    for (offset, byte, error) in [
        (0, 1, Some(Error::NewerFeature("page flags", 1))),
        (3, 1, None),
        (64 + 28, 9, Some(Error::NewerFeature("map entry", 9))),
        (64 + 28, 0x89, None),
    ] {
        let (rig, mut model, last) = written();
        [last - 1, last]
            .into_iter()
            .for_each(|page| forge(&rig, page, key(&rig), offset, &[byte]));
        let volume = attach(&rig);
        assert_eq!(volume.as_ref().err().copied(), error);
        if let Ok(mut volume) = volume {
            model
                .run(&mut volume, &[Op::Write(9, 1), Op::Flush])
                .unwrap();
            let kind = rig.peek(*pages(&rig, &volume).last().unwrap(), 1)[64 + 28];
            assert_eq!(kind, rig.peek(last, 1)[64 + 28]);
            reattach(&rig, volume, &model);
        }
    }
}

/// Each forged disc either attaches and works, or is refused with an error.
#[test]
fn impossible_fields_under_a_good_checksum_cause_no_panic() {
    let (base, _, last) = written();
    let page = (0..204).step_by(4).map(|offset| (last, key(&base), offset));
    let mut refused = 0;
    for (at, key, offset) in page.chain((8..152).step_by(4).map(|offset| (32, 0, offset))) {
        for value in [
            0,
            1,
            2,
            31,
            33,
            321,
            4417,
            32_768,
            1 << 26,
            1 << 30,
            u32::MAX,
        ] {
            let rig = base.copy();
            forge(&rig, at, key, offset, &value.to_le_bytes());
            if at == last {
                forge(&rig, at - 1, key, offset, &value.to_le_bytes());
            }
            let Ok(mut volume) = attach(&rig) else {
                refused += 1;
                continue;
            };
            let _ = (
                volume.read(0, 40),
                put(&mut volume, 0, 40),
                volume.status().to_string(),
            );
            assert_eq!(rig.stats().violations, 0);
        }
    }
    assert!(refused > 200);
}
