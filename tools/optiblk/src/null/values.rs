// SPDX-License-Identifier: GPL-2.0

//! Values on the command line.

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

/// Parses millimetres, such as `35` or `0.5`, into micrometres.
pub(super) fn micrometres(text: &str) -> Result<u32, String> {
    let number = text.trim().trim_end_matches("mm").trim();
    let length = (number.parse::<f64>().unwrap_or(f64::NAN) * 1000.0).round();

    if !(1.0..=60_000.0).contains(&length) {
        return Err(optiblk_sim::Error::Scratch.to_string());
    }
    #[expect(clippy::cast_possible_truncation, reason = "the range is checked")]
    Ok(length as u32)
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
}
