// SPDX-License-Identifier: GPL-2.0

//! How much of the modelled time a drive really takes.

use crate::refusal::Refusal;
use core::{fmt, str::FromStr};
use kernel::time::Delta;
use optiblk_sim::Nanos;

const PLACES: usize = 6;
const ONE: u64 = 1_000_000;

/// The factor from modelled time to real time, in millionths.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Timing(u64);

impl Timing {
    pub(crate) const OFF: Self = Self(0);
    const REAL: Self = Self(ONE);
    const SLOWEST: u64 = 1000 * ONE;

    pub(crate) fn delay(self, modelled: Nanos) -> Delta {
        let nanos = (modelled.0 / 1000).saturating_mul(self.0) / (ONE / 1000);

        Delta::from_nanos(nanos.try_into().unwrap_or(i64::MAX))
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

impl FromStr for Timing {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        match text {
            "off" => Ok(Self::OFF),
            "real" => Ok(Self::REAL),
            _ => Self::from_decimal(text).ok_or(Refusal::Syntax(
                "a timing of off, real or a factor up to 1000 with at most six decimals",
            )),
        }
    }
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::OFF => f.write_str("off"),
            Self::REAL => f.write_str("real"),
            Self(factor) => write!(f, "{}.{:0PLACES$}", factor / ONE, factor % ONE),
        }
    }
}
