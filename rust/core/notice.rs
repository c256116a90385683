// SPDX-License-Identifier: GPL-2.0

//! The notice volume: a minimal ISO 9660 file system that tells any computer what the disc is.

use crate::{
    codec::Encoder,
    superblock::HEAD_SECTORS,
    units::{bytes, count, DiscSector, SECTOR_BYTES},
};

const TEXT: &[u8] = b"This disc holds an optiblk volume.\r
\r
Its files are not here. They are in a file system inside a log of writes,\r
which the optiblk driver for Linux presents as an ordinary disk:\r
\r
    optiblk attach /dev/sr0\r
    mount /dev/optiblk0 /mnt\r
\r
Do not add a session or close the disc with a burning program.\r
";

/// The first sector that is used. All of them lie within one write unit.
pub(crate) const DESCRIPTOR: u32 = 16;
const TERMINATOR: u32 = 17;
const LITTLE_PATH_TABLE: u32 = 18;
const BIG_PATH_TABLE: u32 = 19;
const ROOT: u32 = 20;
const FILE: u32 = 21;
const PATH_TABLE_BYTES: u32 = 10;

/// The name of the volume, as it stands in the descriptor from offset 40.
const NAME: &[u8] = b"OPTIBLK                         ";
/// Its publisher, at offset 318. A user may give any disc the name.
const PUBLISHER: &[u8] = b"OPTIBLK NOTICE VOLUME";

/// Whether `sector` is the descriptor of a notice volume.
pub(crate) fn is_descriptor(sector: &[u8]) -> bool {
    sector[40..].starts_with(NAME) && sector[318..].starts_with(PUBLISHER)
}

/// Stores a number in both byte orders.
fn both32(out: &mut Encoder<'_>, value: u32) {
    out.u32(value).u32(value.swap_bytes());
}

fn both16(out: &mut Encoder<'_>, value: u16) {
    out.u16(value).u16(value.swap_bytes());
}

fn directory_record(out: &mut Encoder<'_>, name: &[u8], at: DiscSector, len: usize) {
    const DIRECTORY: u8 = 2;
    let name_len = name.len().to_le_bytes()[0];
    let padding = 1 - name_len % 2;
    out.bytes(&[33 + name_len + padding, 0]);
    both32(out, at.0);
    both32(out, count(len));
    // The date is 1970-01-01; the superblock has the real one.
    out.bytes(&[70, 1, 1, 0, 0, 0, 0]);
    out.bytes(&[if name_len == 1 { DIRECTORY } else { 0 }, 0, 0]);
    both16(out, 1);
    out.bytes(&[name_len])
        .bytes(name)
        .bytes(&[0][..padding.into()]);
}

fn descriptor(sector: &mut [u8], head: DiscSector) {
    sector[8..72].fill(b' ');
    sector[190..813].fill(b' ');
    for date in sector[813..881].chunks_mut(17) {
        date[..16].fill(b'0');
    }
    sector[881] = 1;
    Encoder(sector).bytes(b"\x01CD001\x01");
    Encoder(&mut sector[40..]).bytes(NAME);
    Encoder(&mut sector[318..]).bytes(PUBLISHER);
    both32(&mut Encoder(&mut sector[80..]), (head + HEAD_SECTORS).0);
    let out = &mut Encoder(&mut sector[120..]);
    both16(out, 1);
    both16(out, 1);
    both16(out, 2048);
    both32(out, PATH_TABLE_BYTES);
    out.u32((head + LITTLE_PATH_TABLE).0).u32(0);
    out.u32((head + BIG_PATH_TABLE).0.swap_bytes()).u32(0);
    directory_record(out, &[0], head + ROOT, SECTOR_BYTES);
}

/// Writes the volume into the zeroed `image` of a head that will lie at `head`.
pub(crate) fn encode(image: &mut [u8], head: DiscSector) {
    let root = head + ROOT;
    descriptor(&mut image[bytes(DESCRIPTOR)..], head);
    Encoder(&mut image[bytes(TERMINATOR)..]).bytes(b"\xffCD001\x01");
    Encoder(&mut image[bytes(LITTLE_PATH_TABLE)..])
        .u16(1)
        .u32(root.0)
        .u16(1);
    Encoder(&mut image[bytes(BIG_PATH_TABLE)..])
        .u16(1)
        .u32(root.0.swap_bytes())
        .u16(0x100);
    let directory = &mut Encoder(&mut image[bytes(ROOT)..]);
    directory_record(directory, &[0], root, SECTOR_BYTES);
    directory_record(directory, &[1], root, SECTOR_BYTES);
    directory_record(directory, b"README.TXT;1", head + FILE, TEXT.len());
    Encoder(&mut image[bytes(FILE)..]).bytes(TEXT);
}
