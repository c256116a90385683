// SPDX-License-Identifier: GPL-2.0

//! The records of parity, repairs and copies, byte by byte. A change that fails here makes recorded discs unreadable.

use super::{
    copies::{blank, try_copy},
    *,
};
use optiblk::copy::History;
use optiblk_testing::dump;

fn last_record(disc: &Disc, kind: u8) -> Vec<u8> {
    let tag = [b"OPTIBLK".as_slice(), &[kind]].concat();

    (0..disc.end())
        .rev()
        .map(|at| disc.rig.peek(at, 1))
        .find(|sector| sector[2008..].starts_with(&tag))
        .unwrap()
}

fn repaired() -> Disc {
    let mut disc = Disc::format(Rig::blank(Kind::Disk, 16 * MIB, 0, 0), 1000, Some(100));

    disc.change(&[Op::Write(0, 20)]);
    disc.protect();
    disc.lose(disc.locate(4), 4);
    disc.try_repair().unwrap();
    disc
}

#[test]
fn a_page_a_table_of_moves_and_a_footer_have_the_documented_bytes() {
    let disc = repaired();
    let page = disc.rig.peek(disc.status().protection.area.start.0 + 16, 1);

    let records = [
        &page[..160],
        &last_record(&disc, b'X'),
        &last_record(&disc, b'S')[1920..],
    ];

    assert_eq!(
        records.map(dump).join("\n"),
        "
0000 21222324 25262728 d41576e2 c5e26f60
0010 f00f0000 00000000 90010000 70040000
0030 00000000 00000000 4a010000 03000000
0040 6f000000 04000000 00000000 00000000
0070 00000000 00000000 00000000 10000000
0080 14000000 2a000000 40000000 c0000000
0090 40010000 50000000 023ed8a4 023ed8a4

0000 01000000 00000000 54010000 04000000
0010 d0030000 00000000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b58
07e0 01000100 10040000 08070605 04034201
07f0 98171615 14131211 30066b7c d355233b

0000 15000000 01000000 f0030000 30040000
0010 30040000 00020000 01000000 80010000
0020 80010000 81010000 14000000 00000000
0030 81828384 85868788 00000000 90010000
0040 70040000 90010000 2c010000 f0030000
0050 20040000 00000000 4f505449 424c4b53
0060 01000300 3d040000 08070605 04034201
0070 98171615 14131211 0aca0bcb b818a947"
    );
}

#[test]
fn the_superblock_of_a_copy_has_the_documented_bytes() {
    let (source, copy) = (repaired(), blank(Kind::Disk, 1));

    try_copy(&[&source.rig], History::All, &copy).unwrap();
    assert_eq!(
        dump(&copy.peek(32, 1)[..160]),
        "
0000 01000000 05000000 10000000 00020000
0010 00000000 40010000 00c00000 e8030000
0020 31393a3b 3c3d3e3f 00945fad fe9c9717
0070 00000000 00000000 64000000 08070605
0080 04034201 98171615 14131211 02000000
0090 3a18e41e 874c3dcd 00000000 00000000"
    );
}
