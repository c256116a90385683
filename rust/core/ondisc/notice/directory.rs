// SPDX-License-Identifier: GPL-2.0

//! The root directory, with Rock Ridge fields that keep the files' names and let them be run.

use crate::base::{
    codec::{self, Encoder},
    invariant::{Bug, OrBug},
    units::{count, DiscSector, SECTOR_BYTES},
};

/// The longest name. The directory's sectors hold 71 records with such names.
const MAX_NAME: usize = 128;

/// The most characters of a name in ISO 9660, before and after its dot.
const STEM: usize = 24;
const EXTENSION: usize = 6;

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) name: &'a str,
    pub(super) at: DiscSector,
    pub(super) len: usize,
}

/// A name as ISO 9660 has it: stem and extension, padded with zeros so that they sort.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct IsoName([u8; STEM], [u8; EXTENSION]);

impl IsoName {
    fn of(name: &str) -> Self {
        fn part<const N: usize>(text: &str) -> [u8; N] {
            let mut letters = text.bytes().map(|byte| match byte.is_ascii_alphanumeric() {
                true => byte.to_ascii_uppercase(),
                false => b'_',
            });
            core::array::from_fn(|_| letters.next().unwrap_or(0))
        }
        let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
        Self(part(stem), part(extension))
    }

    fn spell(self, out: &mut [u8; STEM + EXTENSION + 3]) -> &[u8] {
        let letters = self.0.iter().chain(b".").chain(&self.1).chain(b";1");
        let len = out
            .iter_mut()
            .zip(letters.filter(|&&byte| byte != 0))
            .map(|(to, from)| *to = *from)
            .count();
        &out[..len]
    }
}

/// Stores a number in both byte orders.
pub(super) fn both32(out: &mut Encoder<'_>, value: u32) {
    out.u32(value).u32(value.swap_bytes());
}

pub(super) fn both16(out: &mut Encoder<'_>, value: u16) {
    out.u16(value).u16(value.swap_bytes());
}

fn byte(len: usize) -> Result<u8, Bug> {
    u8::try_from(len).or_bug()
}

/// Checks that the `entries` can be in one directory, and otherwise returns the reason.
pub(super) fn check<'a>(
    entries: impl Iterator<Item = Entry<'a>> + Clone,
) -> Result<(), &'static str> {
    for (index, Entry { name, .. }) in entries.clone().enumerate() {
        if matches!(name, "" | "." | "..") || name.len() > MAX_NAME || name.contains(['/', '\0']) {
            return Err("a file in the notice volume needs a name of at most 128 bytes");
        }
        if entries
            .clone()
            .take(index)
            .any(|other| IsoName::of(other.name) == IsoName::of(name))
        {
            return Err(
                "two files in the notice volume, which has its own readme.txt, boot.img, \
                 optiblk-format.txt and optiblk-reader.py, would have the same name in ISO 9660; rename one",
            );
        }
    }
    Ok(())
}

/// Writes a record with these system use `fields` into the zeroed `out`, and returns its length.
pub(super) fn record(
    out: &mut [u8],
    entry: Entry<'_>,
    name: &[u8],
    fields: &[&[u8]],
) -> Result<usize, Bug> {
    const DIRECTORY: u8 = 2;
    let padding = 1 - name.len() % 2;
    let extra: usize = fields.iter().map(|field| field.len()).sum();
    let len = (33 + name.len() + padding + extra).next_multiple_of(2);
    let (record_len, name_len) = (byte(len)?, byte(name.len())?);

    codec::encode(out, |out| {
        out.bytes(&[record_len, 0]);
        both32(out, entry.at.0);
        both32(out, count(entry.len));
        // The date is 1970-01-01; the superblock has the real one.
        out.bytes(&[70, 1, 1, 0, 0, 0, 0]);
        out.bytes(&[if name.len() == 1 { DIRECTORY } else { 0 }, 0, 0]);
        both16(out, 1);
        out.bytes(&[name_len]).bytes(name).bytes(&[0][..padding]);
        for field in fields {
            out.bytes(field);
        }
    })?;
    Ok(len)
}

/// The field with the mode and the links of a file that belongs to root.
fn attributes(mode: u32, links: u32) -> Result<[u8; 36], Bug> {
    let mut field = [0; 36];

    codec::encode(&mut field, |out| {
        out.bytes(b"PX\x24\x01");
        both32(out, mode);
        both32(out, links);
    })?;
    Ok(field)
}

/// Writes the directory into the zeroed `out`, which will lie `at`, and returns its own entry.
pub(super) fn encode<'a>(
    out: &mut [u8],
    at: DiscSector,
    entries: impl Iterator<Item = Entry<'a>> + Clone,
) -> Result<Entry<'static>, Bug> {
    const SUSP_INDICATOR: &[u8] = b"SP\x07\x01\xbe\xef\0";
    const ROCK_RIDGE: &[u8] = b"ER\x12\x01\x0a\0\0\x01RRIP_1991A";
    const LONGEST: usize = 256;
    let folder = attributes(0o040_555, 2)?;
    let write_dot_entries = |out: &mut [u8], len| -> Result<usize, Bug> {
        let root = Entry { name: "", at, len };
        let first = record(out, root, &[0], &[SUSP_INDICATOR, &folder, ROCK_RIDGE])?;

        Ok(first + record(&mut out[first..], root, &[1], &[&folder])?)
    };
    let (mut used, mut last) = (write_dot_entries(out, 0)?, None);
    loop {
        let mut next = None::<(IsoName, Entry<'_>)>;
        for entry in entries.clone() {
            let iso_name = IsoName::of(entry.name);
            if Some(iso_name) > last && next.is_none_or(|(least, _)| iso_name < least) {
                next = Some((iso_name, entry));
            }
        }
        let Some((iso_name, entry)) = next else {
            break;
        };
        // No record may cross into the next sector.
        if used % SECTOR_BYTES + LONGEST > SECTOR_BYTES {
            used = used.next_multiple_of(SECTOR_BYTES);
        }
        let mode = if entry.at < at { 0o100_444 } else { 0o100_555 };
        let name = [b'N', b'M', byte(5 + entry.name.len())?, 1, 0];
        let fields: [&[u8]; 3] = [&attributes(mode, 1)?, &name, entry.name.as_bytes()];
        let spelling = &mut [0; STEM + EXTENSION + 3];
        used += record(&mut out[used..], entry, iso_name.spell(spelling), &fields)?;
        last = Some(iso_name);
    }
    let len = used.next_multiple_of(SECTOR_BYTES);

    write_dot_entries(out, len)?;
    Ok(Entry { name: "", at, len })
}
