// SPDX-License-Identifier: GPL-2.0

//! Lengths of time, and moments on the host's two clocks.

use core::{
    fmt,
    ops::{Add, AddAssign, Mul},
};

/// A length of time, in microseconds. The standard type needs 128-bit division, which the kernel lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duration(u64);

impl Duration {
    /// No time at all.
    pub const ZERO: Self = Self(0);

    /// This many microseconds.
    pub const fn from_micros(microseconds: u64) -> Self {
        Self(microseconds)
    }

    /// This many milliseconds.
    pub const fn from_millis(milliseconds: u32) -> Self {
        Self(milliseconds as u64 * 1000)
    }

    /// This many seconds.
    pub const fn from_secs(seconds: u32) -> Self {
        Self(seconds as u64 * 1_000_000)
    }

    /// The length in microseconds.
    pub const fn as_micros(self) -> u64 {
        self.0
    }

    /// The length in milliseconds. It is rounded up, so that a timer does not fire early.
    pub fn as_millis(self) -> u32 {
        self.0.div_ceil(1000).try_into().unwrap_or(u32::MAX)
    }

    /// The length in seconds, rounded up.
    pub fn as_secs(self) -> u32 {
        self.as_millis().div_ceil(1000)
    }

    /// What is left after `other` has been taken away, which may be no time at all.
    pub const fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// Half of the length, rounded down.
    pub const fn half(self) -> Self {
        Self(self.0 / 2)
    }
}

/// The sum, which stops at the longest duration.
impl Add for Duration {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Duration {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// The product, which stops at the longest duration.
impl Mul<u32> for Duration {
    type Output = Self;

    fn mul(self, factor: u32) -> Self {
        Self(self.0.saturating_mul(factor.into()))
    }
}

/// A moment on a clock that is never set, and that runs on during a suspend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(u64);

impl Instant {
    /// The moment that lies this many microseconds after the clock's start.
    pub const fn from_micros(microseconds: u64) -> Self {
        Self(microseconds)
    }

    /// The time that has passed since `earlier`, which is zero if `earlier` is yet to come.
    pub fn since(self, earlier: Self) -> Duration {
        Duration(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.0))
    }
}

/// A date and time, in nanoseconds since the start of 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnixNanos(pub u64);

impl UnixNanos {
    /// The following nanosecond. The last time that can be stored stays as it is.
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The second in which this time lies.
    pub const fn seconds(self) -> UnixSeconds {
        UnixSeconds(self.0 / 1_000_000_000)
    }
}

/// A date and time, in seconds since the start of 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnixSeconds(pub u64);

impl fmt::Display for UnixSeconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
