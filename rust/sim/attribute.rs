// SPDX-License-Identifier: GPL-2.0

//! What users write to a drive's attributes.

use crate::{Damage, Error, Fault, Nanos};
use core::{fmt, ops::RangeInclusive, str::FromStr};

/// Reads a value that is all of the text. What is not UTF-8 is no value.
pub fn value<T: FromStr<Err = Error>>(page: &[u8]) -> Result<T, Error> {
    core::str::from_utf8(page).map_or("?", str::trim).parse()
}

/// Splits a line into its first word and the rest. What is not UTF-8 counts as empty.
fn words(page: &[u8]) -> (&str, &str) {
    let line = core::str::from_utf8(page).unwrap_or("").trim();
    let (first, rest) = line.split_once(' ').unwrap_or((line, ""));

    (first, rest.trim_start())
}

/// Reads a fault, and the number of commands before it.
pub fn fault(page: &[u8]) -> Result<(Fault, u64), Error> {
    const FORM: Error = Error::Syntax("a fault and, optionally, a number of commands");

    match words(page) {
        (fault, "") => Ok((fault.parse()?, 0)),
        (fault, after) => Ok((fault.parse()?, after.parse().map_err(|_| FORM)?)),
    }
}

/// What is done to a disc.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Harm {
    /// Damage to these sectors.
    Sectors(RangeInclusive<u32>, Damage),
    /// A scratch of this many micrometres.
    Scratch(u32),
}

/// Reads that.
pub fn harm(page: &[u8]) -> Result<Harm, Error> {
    const FORM: Error =
        Error::Syntax("a kind of damage and sectors as A or A-B, or scratch and micrometres");
    let number = |text: &str| text.parse().map_err(|_| FORM);

    match words(page) {
        ("scratch", length) => number(length).map(Harm::Scratch),
        (kind, place) => {
            let (damage, (first, last)) = (
                kind.parse()?,
                place.split_once('-').unwrap_or((place, place)),
            );

            Ok(Harm::Sectors(number(first)?..=number(last)?, damage))
        }
    }
}

const PLACES: usize = 6;
const ONE: u64 = 1_000_000;

/// The factor from modelled time to real time, in millionths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace(u64);

impl Pace {
    /// The drive never waits.
    pub const OFF: Self = Self(0);
    const REAL: Self = Self(ONE);
    const SLOWEST: u64 = 1000 * ONE;

    /// The real time for this much `modelled` time.
    pub fn delay(self, modelled: Nanos) -> Nanos {
        Nanos((modelled.0 / 1000).saturating_mul(self.0) / (ONE / 1000))
    }

    fn from_decimal(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let padding = PLACES.checked_sub(fraction.len())?;
        let digits = whole.chars().chain(fraction.chars());
        let millionths = digits
            .chain(core::iter::repeat_n('0', padding))
            .try_fold(0u64, |sum, digit| {
                sum.checked_mul(10)?.checked_add(digit.to_digit(10)?.into())
            })?;

        (whole.len() + fraction.len() > 0 && millionths <= Self::SLOWEST)
            .then_some(Self(millionths))
    }
}

impl FromStr for Pace {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "off" => Ok(Self::OFF),
            "real" => Ok(Self::REAL),
            _ => Self::from_decimal(text).ok_or(Error::Syntax(
                "a timing of off, real or a factor up to 1000 with at most six decimals",
            )),
        }
    }
}

impl fmt::Display for Pace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::OFF => f.write_str("off"),
            Self::REAL => f.write_str("real"),
            Self(factor) => write!(f, "{}.{:0PLACES$}", factor / ONE, factor % ONE),
        }
    }
}
