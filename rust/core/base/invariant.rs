// SPDX-License-Identifier: GPL-2.0

//! Assertions that return an error.
//!
//! Kernel code must not panic, and a record that is burned on a write-once disc cannot be taken back.
//! So a broken invariant becomes a [`Bug`], which turns the volume read-only and names the place in
//! the source. A build with debug assertions, as the host tests and the fuzzers are, panics instead.
//!
//! These assertions are for what only a mistake in this crate can break. What a disc, a drive or a
//! user can get wrong has an error of its own.

use core::{fmt, panic::Location};

/// The place in the source at which an invariant was found broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bug(&'static Location<'static>);

impl Bug {
    /// Reports a broken invariant at the caller's place.
    #[cold]
    #[track_caller]
    pub(crate) fn here() -> Self {
        let bug = Self(Location::caller());

        debug_assert!(false, "{bug}");
        bug
    }
}

impl fmt::Display for Bug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The path begins with the folder in which the module was built.
        let file = self.0.file().rsplit("rust/").next().unwrap_or_default();

        write!(
            f,
            "an internal check has failed at rust/{file}:{}; this is a bug in optiblk, so please report it",
            self.0.line()
        )
    }
}

/// Fails unless an invariant `holds`.
#[inline]
#[track_caller]
pub(crate) fn ensure(holds: bool) -> Result<(), Bug> {
    if holds {
        Ok(())
    } else {
        Err(Bug::here())
    }
}

/// The counterpart of `unwrap` that returns a [`Bug`].
pub(crate) trait OrBug<T> {
    /// Returns the value that an invariant guarantees.
    #[track_caller]
    fn or_bug(self) -> Result<T, Bug>;
}

impl<T> OrBug<T> for Option<T> {
    #[inline]
    fn or_bug(self) -> Result<T, Bug> {
        // A closure would hide the caller's place.
        match self {
            Some(value) => Ok(value),
            None => Err(Bug::here()),
        }
    }
}

impl<T, E> OrBug<T> for Result<T, E> {
    #[inline]
    fn or_bug(self) -> Result<T, Bug> {
        self.ok().or_bug()
    }
}
