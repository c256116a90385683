// SPDX-License-Identifier: GPL-2.0

//! Names and the targets of symbolic links, in the OSTA's compressed Unicode.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};
use xxhash_rust::xxh64::xxh64;

/// The most bytes in an encoded name.
const MAX_BYTES: usize = 255;

/// The kinds of component in the target of a symbolic link.
const ROOT: u8 = 2;
const PARENT: u8 = 3;
const CURRENT: u8 = 4;
const NAME: u8 = 5;

/// One byte for each character if all are in Latin-1, and otherwise UTF-16.
fn encode(text: &str) -> Vec<u8> {
    match text
        .chars()
        .map(u8::try_from)
        .collect::<Result<Vec<_>, _>>()
    {
        _ if text.is_empty() => Vec::new(),
        Ok(narrow) => [8].into_iter().chain(narrow).collect(),
        Err(_) => [16]
            .into_iter()
            .chain(text.encode_utf16().flat_map(u16::to_be_bytes))
            .collect(),
    }
}

/// The longest start of `text` that takes at most `room` bytes together with `suffix`.
fn fitting_start<'a>(text: &'a str, suffix: &str, room: usize) -> &'a str {
    let starts = (0..=text.len()).rev().filter_map(|end| text.get(..end));

    starts
        .into_iter()
        .find(|start| encode(&format!("{start}{suffix}")).len() <= room)
        .unwrap_or("")
}

/// Encodes as much of `text` as takes at most `room` bytes.
pub(super) fn encode_start(text: &str, room: usize) -> Vec<u8> {
    encode(fitting_start(text, "", room))
}

/// Encodes a name exactly, if it is UTF-8 and short enough.
fn encode_exactly(name: &OsStr) -> Option<Vec<u8>> {
    name.to_str()
        .map(encode)
        .filter(|encoded| encoded.len() <= MAX_BYTES)
}

/// Encodes the name of a file. If UDF cannot express the name, this also returns the name that stands
/// in for it: as much as fits, and then a hash of the whole name and the extension.
pub fn encode_name(name: &OsStr) -> (Vec<u8>, Option<String>) {
    const MAX_EXTENSION: usize = 8;

    if let Some(encoded) = encode_exactly(name) {
        return (encoded, None);
    }
    let text = name
        .to_string_lossy()
        .replace(char::REPLACEMENT_CHARACTER, "_");
    let (stem, extension) = match text.rfind('.') {
        Some(dot) if text.len() - dot <= MAX_EXTENSION => text.split_at(dot),
        _ => (&*text, ""),
    };
    let suffix = format!("~{:016x}{extension}", xxh64(name.as_bytes(), 0));
    let stand_in = format!("{}{suffix}", fitting_start(stem, &suffix, MAX_BYTES));

    (encode(&stand_in), Some(stand_in))
}

/// Encodes the target of a symbolic link as path components. Each name in the target changes as that of
/// a file would, so the link still leads there. Also returns whether any name has changed.
pub fn encode_link(target: &OsStr) -> (Vec<u8>, bool) {
    let (mut encoded, mut has_changed) = (Vec::new(), false);

    if target.as_bytes().starts_with(b"/") {
        encoded.extend([ROOT, 0, 0, 0]);
    }
    for part in target.as_bytes().split(|&byte| byte == b'/') {
        match part {
            b"" => {}
            b"." => encoded.extend([CURRENT, 0, 0, 0]),
            b".." => encoded.extend([PARENT, 0, 0, 0]),
            _ => {
                let (name, stand_in) = encode_name(OsStr::from_bytes(part));

                has_changed |= stand_in.is_some();
                encoded.extend([NAME, name.len().to_le_bytes()[0], 0, 0]);
                encoded.extend(name);
            }
        }
    }
    (encoded, has_changed)
}

/// The name that [`encode_name`] has encoded.
pub fn decode_name(encoded: &[u8]) -> Option<String> {
    match encoded.split_first()? {
        (8, narrow) => Some(narrow.iter().copied().map(char::from).collect()),
        (16, wide) => char::decode_utf16(
            wide.chunks_exact(2)
                .map(|pair| u16::from_be_bytes([pair[0], pair[1]])),
        )
        .collect::<Result<_, _>>()
        .ok(),
        _ => None,
    }
}

/// The target that [`encode_link`] has encoded.
pub fn decode_link(mut encoded: &[u8]) -> Option<String> {
    let mut parts = Vec::new();

    while let Some((&[kind, len, ..], rest)) = encoded.split_first_chunk::<4>() {
        let (name, rest) = rest.split_at_checked(len.into())?;

        parts.push(match kind {
            ROOT => String::new(),
            PARENT => "..".into(),
            CURRENT => ".".into(),
            _ => decode_name(name)?,
        });
        encoded = rest;
    }
    Some(if parts == [""] {
        "/".into()
    } else {
        parts.join("/")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_takes_one_byte_a_character_unless_it_needs_two() {
        assert_eq!(encode_name(OsStr::new("aé")), (vec![8, b'a', 0xe9], None));
        assert_eq!(
            encode_name(OsStr::new("aя😀")).0,
            [16, 0, b'a', 4, 0x4f, 0xd8, 0x3d, 0xde, 0]
        );
    }

    #[test]
    fn names_that_udf_cannot_express_get_distinct_stand_ins_with_their_extension() {
        let long = |last: &str| format!("я{}{last}.jpg", "x".repeat(200));
        let names = [
            long("1").into_bytes(),
            long("2").into_bytes(),
            b"caf\xe9.jpg".into(),
            b"caf\xe8.jpg".into(),
        ];
        let mut stand_ins: Vec<_> = names
            .iter()
            .map(|name| encode_name(OsStr::from_bytes(name)))
            .collect();

        stand_ins.dedup();
        assert_eq!(stand_ins.len(), 4);
        for (encoded, stand_in) in stand_ins {
            assert!(encoded.len() <= MAX_BYTES && stand_in.unwrap().ends_with(".jpg"));
        }
    }

    #[test]
    fn names_and_links_decode_as_they_were() {
        for target in ["/", "/../é/я😀", "./a"] {
            assert_eq!(
                decode_link(&encode_link(OsStr::new(target)).0).unwrap(),
                target
            );
        }
    }

    #[test]
    fn a_link_is_a_list_of_components() {
        assert_eq!(
            encode_link(OsStr::new("/../a")),
            (vec![2, 0, 0, 0, 3, 0, 0, 0, 5, 2, 0, 0, 8, b'a'], false)
        );
    }
}
