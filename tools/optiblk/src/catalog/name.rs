// SPDX-License-Identifier: GPL-2.0

//! Paths as text. A backslash is doubled, and each byte that is not UTF-8 or would steer a terminal becomes `\xNN`.

use crate::output::steers_terminal;
use std::{
    ffi::OsString,
    fmt::Write,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

pub(crate) fn encode(path: &Path) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        bytes
            .iter()
            .for_each(|byte| _ = write!(text, "\\x{byte:02x}"))
    };

    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                _ if steers_terminal(character) => {
                    escape(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes())
                }
                _ => text.push(character),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// Undoes [`encode`]. A backslash that begins no escape stands for itself.
pub(crate) fn decode(text: &str) -> PathBuf {
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
    let digit = |digit: u8| {
        char::from(digit)
            .to_digit(16)
            .and_then(|value| u8::try_from(value).ok())
    };

    loop {
        let (byte, len) = match *rest {
            [] => return OsString::from_vec(bytes).into(),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'x', high, low, ..] => digit(high)
                .zip(digit(low))
                .map_or((b'\\', 1), |(high, low)| (high * 16 + low, 4)),
            [byte, ..] => (byte, 1),
        };

        bytes.push(byte);
        rest = &rest[len..];
    }
}

/// Whether `path` is `folder`, or lies below it. The empty `folder` is the top.
pub(crate) fn is_within(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder)
        .is_some_and(|rest| folder.is_empty() || rest.is_empty() || rest.starts_with('/'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::ffi::OsStr;

    #[test]
    fn any_name_becomes_harmless_text_and_comes_back() {
        for (bytes, text) in [
            (&b"a b/it's \"so\""[..], "a b/it's \"so\""),
            ("Zürich 写真".as_bytes(), "Zürich 写真"),
            (b"new\nline\x1b[2J", "new\\x0aline\\x1b[2J"),
            (b"\xff\xc3", "\\xff\\xc3"),
            (b"\\x41", "\\\\x41"),
            ("\u{202e}gpj".as_bytes(), "\\xe2\\x80\\xaegpj"),
        ] {
            let path = Path::new(OsStr::from_bytes(bytes));

            assert_eq!(encode(path), text);
            assert_eq!(decode(text), path);
        }
    }
}
