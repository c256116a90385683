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
        &last_record(&disc, b'R')[..80],
        &last_record(&disc, b'X'),
        &last_record(&disc, b'S')[1920..],
    ];

    assert_eq!(records.map(dump).join("\n"), "PIN1");
}

#[test]
fn the_superblock_of_a_copy_has_the_documented_bytes() {
    let (source, copy) = (repaired(), blank(Kind::Disk, 1));

    try_copy(&[&source.rig], History::All, &copy).unwrap();
    assert_eq!(dump(&copy.peek(32, 1)[..160]), "PIN2");
}
