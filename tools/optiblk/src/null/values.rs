// SPDX-License-Identifier: GPL-2.0

//! Values on the command line.

use std::ops::RangeInclusive;

/// Parses a fraction such as `0.003` or `0.3%` into parts per million.
pub(super) fn per_million(text: &str) -> Result<u32, String> {
    let (number, scale) = text.strip_suffix('%').map_or((text, 1e6), |n| (n, 1e4));
    let parts = number.parse::<f64>().map_or(f64::NAN, |n| n * scale);

    if !(0.0..=1e6).contains(&parts) {
        return Err("expected a fraction from 0 to 1, such as 0.003 or 0.3%".into());
    }
    if parts > 0.0 && parts.round() == 0.0 {
        return Err("the smallest rate above zero is 0.000001".into());
    }
    #[expect(clippy::cast_possible_truncation, reason = "the range is checked")]
    Ok(parts.round() as u32)
}

/// Parses `A` or `A-B`.
pub(super) fn sectors(text: &str) -> Result<RangeInclusive<u32>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));

    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        (Ok(_), Ok(_)) => Err("the range runs backwards".into()),
        _ => Err("expected a sector or a range, such as 150 or 200-215".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_fractions_or_percentages() {
        for (text, parts) in [("0", 0), ("0.003", 3000), ("0.3%", 3000), ("1", 1_000_000)] {
            assert_eq!(per_million(text), Ok(parts));
        }
        for text in ["", "-0.1", "1.1", "101%", "NaN", "1e-9", "some"] {
            assert!(per_million(text).is_err(), "{text}");
        }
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
