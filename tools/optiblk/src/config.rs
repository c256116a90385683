// SPDX-License-Identifier: GPL-2.0

//! The configuration file.

use anyhow::{bail, ensure, Context, Result};
use std::{
    collections::HashMap,
    env, fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

const FILE: &str = "/etc/optiblk.conf";

/// For the manual page.
pub(crate) const HELP: &str = "\
/etc/optiblk.conf, or the file that OPTIBLK_CONFIG names, can have a line 'cache = PARTITION'. That \
cache then serves every attach and mount that names none. A line 'catalog = FILE', or OPTIBLK_CATALOG, moves the \
catalogue of discs from /var/lib/optiblk/catalog.sqlite. With 'desktop = on', a disc that is put in is offered through \
udisks, and the drive's button unmounts and ejects it. Comments begin with #.";

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Config {
    pub(crate) cache: Option<PathBuf>,
    pub(crate) catalog: Option<PathBuf>,
    pub(crate) desktop: bool,
}

impl Config {
    /// The file that is read.
    pub(crate) fn path() -> PathBuf {
        let named = env::var_os("OPTIBLK_CONFIG").filter(|name| !name.is_empty());
        named.map_or(FILE.into(), PathBuf::from)
    }

    pub(crate) fn load() -> Result<Self> {
        let path = Self::path();
        let config = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound && path == Path::new(FILE) => {
                Ok(Self::default())
            }
            Err(error) => Err(error.into()),
            Ok(bytes) => Self::parse(&decode(&bytes)),
        };
        config.with_context(|| path.display().to_string())
    }

    fn parse(text: &str) -> Result<Self> {
        let mut values = HashMap::new();
        let text = text.replace("\r\n", "\n");
        for (line, number) in text.split(['\n', '\r']).zip(1..) {
            let found = setting(line).with_context(|| format!("line {number}"))?;
            if let Some((name, value)) = found {
                ensure!(
                    values
                        .insert(name, value)
                        .is_none_or(|before| before == value),
                    "line {number}: another {name} is set above; keep one of them"
                );
            }
        }
        let path = |name: &str| {
            values
                .get(name)
                .filter(|value| value.starts_with('/'))
                .map(|value| as_spelled(Path::new(value)))
        };

        Ok(Self {
            cache: path("cache"),
            catalog: path("catalog"),
            desktop: values.get("desktop") == Some(&"on"),
        })
    }
}

/// UTF-8 or UTF-16, with a byte-order mark or without.
fn decode(bytes: &[u8]) -> String {
    let wide = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
        String::from_utf16_lossy(&units.collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    };
    text.replace('\u{feff}', "")
}

/// The name and the value of a line's setting.
fn setting(line: &str) -> Result<Option<(&'static str, &str)>> {
    let line = line.trim();
    if line.is_empty() || line.starts_with(['#', ';']) {
        return Ok(None);
    }
    let Some((name, value)) = line.split_once('=') else {
        bail!("{line:?} is no setting; write 'cache = PARTITION'");
    };
    let (name, value) = (name.trim(), bare(value)?);
    if name.eq_ignore_ascii_case("catalog") {
        ensure!(
            value.starts_with('/') || value.is_empty(),
            "the catalog must be the full path of a file; found {value:?}"
        );
        return Ok(Some(("catalog", value)));
    }
    if name.eq_ignore_ascii_case("desktop") {
        return match &*value.to_ascii_lowercase() {
            "on" | "yes" | "true" | "1" => Ok(Some(("desktop", "on"))),
            "off" | "no" | "false" | "0" | "" => Ok(Some(("desktop", "off"))),
            _ => bail!("desktop must be on or off; found {value:?}"),
        };
    }
    ensure!(
        name.eq_ignore_ascii_case("cache"),
        "there is no setting {name:?}, only 'cache', 'catalog' and 'desktop'"
    );
    ensure!(
        value.starts_with('/') || value.is_empty() || value.eq_ignore_ascii_case("none"),
        "the cache must be a full path, such as /dev/disk/by-partlabel/cache, or none; found {value:?}"
    );
    Ok(Some(("cache", value)))
}

/// A value without its quotes, and without a comment behind it.
fn bare(text: &str) -> Result<&str> {
    let is_comment = |rest: &str| rest.trim_start().starts_with(['#', ';']);
    let quote = text
        .trim_start()
        .chars()
        .next()
        .filter(|c| "\"'".contains(*c));
    let Some(quote) = quote else {
        let mut gaps = text.match_indices(char::is_whitespace).map(|(at, _)| at);
        let end = gaps.find(|&at| is_comment(&text[at..]));
        return Ok(text[..end.unwrap_or(text.len())].trim());
    };
    match text.trim_start()[1..].split_once(quote) {
        Some((value, rest)) if rest.is_empty() || is_comment(rest) => Ok(value),
        _ => bail!("the quotes do not enclose the value"),
    }
}

/// `path`, in the letter case of the one file that it can mean.
fn as_spelled(path: &Path) -> PathBuf {
    path.iter().fold(PathBuf::new(), |folder, name| {
        let exact = folder.join(name);
        let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
        let mut alike = entries.filter(|entry| entry.file_name().eq_ignore_ascii_case(name));
        match (alike.next(), alike.next()) {
            (Some(only), None) => only.path(),
            _ => exact,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cache(bytes: impl AsRef<[u8]>) -> Option<PathBuf> {
        Config::parse(&decode(bytes.as_ref())).unwrap().cache
    }

    #[test]
    fn config_is_the_same_in_any_encoding_line_end_and_case() {
        let plain = "# The cache\n\ncache = /dev/null\n";
        for text in [plain.into(), plain.to_uppercase(), plain.trim().into()] {
            for end in ["\n", "\r\n", "\r"] {
                for mark in ["", "\u{feff}"] {
                    let text = format!("{mark}{}", text.replace('\n', end));
                    let wide = |order: fn(u16) -> [u8; 2]| {
                        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
                    };
                    for bytes in [
                        text.clone().into(),
                        wide(u16::to_le_bytes),
                        wide(u16::to_be_bytes),
                    ] {
                        assert_eq!(cache(bytes), Some("/dev/null".into()), "{text:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn config_takes_quotes_comments_and_no_cache() {
        for (text, wanted) in [
            (&b"\tCache=/a b#c\t# the disk"[..], Some("/a b#c")),
            (b"cache = \"/a # b\" ; quoted", Some("/a # b")),
            (b"cache='/a'\ncache = /a", Some("/a")),
            (b"# f\xfcr alle\ncache = /a", Some("/a")),
            (b"cache = NONE", None),
            (b"cache = # not yet", None),
            (b"", None),
        ] {
            assert_eq!(cache(text), wanted.map(PathBuf::from));
        }
    }

    #[test]
    fn config_has_the_catalog_beside_the_cache() {
        let config = Config::parse("Catalog = '/a b' # discs\ncache = /c").unwrap();

        assert_eq!(
            [config.catalog, config.cache],
            [Some("/a b".into()), Some("/c".into())]
        );
    }

    #[test]
    fn config_turns_the_desktop_on_only_when_it_says_so() {
        for (text, wanted) in [
            ("", false),
            ("desktop = off", false),
            ("Desktop = YES", true),
            ("desktop='on' # all drives", true),
        ] {
            assert_eq!(Config::parse(text).unwrap().desktop, wanted, "{text}");
        }
    }

    #[test]
    fn config_errors_name_the_line_and_the_cause() {
        for (text, words) in [
            ("\r\ncahce = /a", "line 2: there is no setting \"cahce\""),
            ("cache /a", "line 1: \"cache /a\" is no setting"),
            ("cache = sdb3", "line 1: the cache must be a full path"),
            (
                "catalog = none",
                "line 1: the catalog must be the full path",
            ),
            ("desktop = sr0", "line 1: desktop must be on or off"),
            ("cache = \"/a", "line 1: the quotes"),
            ("cache = /a\rcache = none", "line 2: another cache"),
        ] {
            let error = format!("{:#}", Config::parse(text).unwrap_err());
            assert!(error.starts_with(words), "{error}");
        }
    }
}
