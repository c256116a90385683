// SPDX-License-Identifier: GPL-2.0

//! Sizes and sector ranges as people type and read them.

use optiblk::parity::Amount;
use optiblk_core::{base::units::Sectors, layout::common::Share};
use std::ops::RangeInclusive;

const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// Parses bytes with an optional binary suffix: `4096`, `64M`, `1.5G`, `700 MiB`.
pub(crate) fn parse(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, suffix) = text.split_at(digits.unwrap_or(text.len()));
    let shift = match suffix.trim().to_ascii_uppercase().as_str() {
        "" | "B" => 0,
        "K" | "KB" | "KIB" => 10,
        "M" | "MB" | "MIB" => 20,
        "G" | "GB" | "GIB" => 30,
        "T" | "TB" | "TIB" => 40,
        _ => return Err("expected a number with K, M or G, such as 700M".into()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scaled: u64 = format!("{whole}{fraction}")
        .parse()
        .map_err(|error| format!("expected a size such as 700M: {error}"))?;
    u32::try_from(fraction.len())
        .ok()
        .and_then(|places| 10u128.checked_pow(places))
        .and_then(|scale| u64::try_from((u128::from(scaled) << shift) / scale).ok())
        .ok_or_else(|| "the size is too large".into())
}

/// The sectors that `bytes` bytes fill.
pub(crate) fn in_sectors(bytes: u64) -> Sectors {
    (bytes / Sectors::ONE.size())
        .try_into()
        .map_or(Sectors::MAX, Sectors)
}

/// Parses a size, or a percentage with at most one decimal: `48M`, `6%`, `2.5 %`.
pub(crate) fn share(text: &str) -> Result<Share, String> {
    let Some(percent) = text.trim().strip_suffix('%') else {
        return parse(text).map(|bytes| Share::Sectors(in_sectors(bytes)));
    };
    permille(percent)
        .filter(|permille| (1..1000).contains(permille))
        .map(Share::Permille)
        .ok_or("expected a percentage from 0.1% to 99.9%".into())
}

/// The thousandths in a number of `percent` with at most one decimal.
fn permille(percent: &str) -> Option<u32> {
    let (whole, tenth) = percent
        .trim()
        .split_once('.')
        .unwrap_or((percent.trim(), "0"));

    format!("{whole}{tenth}")
        .parse()
        .ok()
        .filter(|_| tenth.len() == 1)
}

/// Parses a share of parity, in thousandths: `10%`, `12.5`.
pub(crate) fn parity_share(text: &str) -> Result<u32, String> {
    permille(text.trim().strip_suffix('%').unwrap_or(text))
        .filter(|permille| (10..=1000).contains(permille))
        .ok_or("expected a percentage from 1% to 100%".into())
}

/// Parses a [`parity_share`], or `all`.
pub(crate) fn parity_amount(text: &str) -> Result<Amount, String> {
    match text.trim().eq_ignore_ascii_case("all") {
        true => Ok(Amount::All),
        false => parity_share(text)
            .map(Amount::Permille)
            .map_err(|error| format!("{error}, or 'all'")),
    }
}

/// Formats thousandths as a percentage, such as `12.5%`.
pub(crate) fn percent(permille: u64) -> String {
    format!("{}%", permille as f64 / 10.0)
}

/// Parses `A` or `A-B`.
pub(crate) fn sectors(text: &str) -> Result<RangeInclusive<u32>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));

    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        (Ok(_), Ok(_)) => Err("the range runs backwards".into()),
        _ => Err("expected a sector or a range, such as 150 or 200-215".into()),
    }
}

/// Formats bytes to one decimal, such as `4.4 GiB`.
pub(crate) fn human(bytes: u64) -> String {
    let unit = (1..UNITS.len()).rev().find(|unit| bytes >> (10 * unit) > 0);
    match unit {
        None => format!("{bytes} B"),
        Some(unit) => {
            let value = bytes as f64 / (1u64 << (10 * unit)) as f64;
            format!("{value:.1} {}", UNITS[unit])
        }
    }
}

/// A drive's speed, such as `4` or `4x`.
pub(crate) fn speed(text: &str) -> Result<u32, String> {
    let times = text.trim().trim_end_matches(['x', 'X']).parse().ok();
    times
        .filter(|times| (1..=72).contains(times))
        .ok_or("a speed is a whole number from 1 to 72, such as 4 or 4x".into())
}

/// What a publish costs whose sessions take this many `bytes`.
pub(crate) fn publish_cost(bytes: u64) -> String {
    format!(
        "costs {}, and 2 KiB for each new or changed file and for each folder",
        human(bytes)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_what_people_type() {
        assert_eq!(parse("4096"), Ok(4096));
        assert_eq!(parse("64m"), Ok(64 << 20));
        assert_eq!(parse("1.5G"), Ok(3 << 29));
        assert_eq!(parse(" 700 MiB "), Ok(700 << 20));
    }

    #[test]
    fn refuses_what_is_no_size() {
        for text in ["", "M", "-1", "1X", "1.2.3", "99999999999T"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_is_a_size_or_a_percentage() {
        assert_eq!(share("48M"), Ok(Share::Sectors(Sectors(24_576))));
        assert_eq!(share("6%"), Ok(Share::Permille(60)));
        assert_eq!(share(" 2.5 % "), Ok(Share::Permille(25)));
        for text in ["%", "0%", "100%", "-5%", "1.25%", "6,5%", "6%%"] {
            assert!(share(text).is_err(), "{text}");
        }
    }

    #[test]
    fn parity_is_a_percentage_or_all() {
        let parsed = ["10%", "10", " 12.5 % ", "100%", "ALL"].map(parity_amount);

        assert_eq!(
            parsed[..4],
            [100, 100, 125, 1000].map(|permille| Ok(Amount::Permille(permille)))
        );
        assert_eq!(parsed[4], Ok(Amount::All));
        for text in ["", "0", "0.5%", "101%", "-5%", "10M", "10%%"] {
            assert!(parity_amount(text).is_err(), "{text}");
        }
    }

    #[test]
    fn prints_the_largest_unit() {
        assert_eq!(human(1023), "1023 B");
        assert_eq!(human(4_700_372_992), "4.4 GiB");
    }

    #[test]
    fn sectors_are_single_or_ranges() {
        assert_eq!(sectors("7"), Ok(7..=7));
        assert_eq!(sectors("7-9"), Ok(7..=9));
        for text in ["", "9-7", "-1", "1-", "1-2-3", "4294967296"] {
            assert!(sectors(text).is_err(), "{text}");
        }
    }
}
