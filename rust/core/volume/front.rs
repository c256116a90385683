// SPDX-License-Identifier: GPL-2.0

//! The half of a volume that needs no drive, whatever the volume's layout.

use super::{AnyLayout, Status};
use crate::{
    base::{
        host::{Lock, Sink, Source},
        units::{LogicalSector, PointNumber, Sectors, Span},
    },
    cache::Platform,
    error::{Error, Result},
    layout::{
        common::{history::NamedPoint, status::Room, turns::Turns, Front},
        log, mdt, plain, slip,
    },
};

/// A reference to a volume's state. Each method takes the state's lock once.
pub(super) enum AnyState<H: Platform> {
    Log(H::Shared<log::State<H>>),
    Mdt(H::Shared<mdt::State<H>>),
    Slip(H::Shared<slip::State<H>>),
    Plain(H::Shared<plain::Status>),
}

/// Evaluates an expression on the locked state. A second expression is for the `plain` layout.
macro_rules! with_state {
    ($any:expr, |$state:ident| $body:expr) => {
        with_state!($any, |$state| $body, |$state| $body)
    };
    ($any:expr, |$state:ident| $body:expr, |$plain:pat_param| $otherwise:expr) => {
        match $any {
            AnyState::Log(lock) => lock.with(|$state| $body),
            AnyState::Mdt(lock) => lock.with(|$state| $body),
            AnyState::Slip(lock) => lock.with(|$state| $body),
            AnyState::Plain(lock) => lock.with(|$plain| $otherwise),
        }
    };
}

impl<H: Platform> AnyState<H> {
    pub(super) fn of<D>(layout: &AnyLayout<H, D>) -> Self {
        match layout {
            AnyLayout::Log(_, state) => Self::Log(state.clone()),
            AnyLayout::Mdt(_, state) => Self::Mdt(state.clone()),
            AnyLayout::Slip(_, state) => Self::Slip(state.clone()),
            AnyLayout::Plain(_, state) => Self::Plain(state.clone()),
        }
    }

    pub(super) fn status(&self) -> Status {
        match self {
            Self::Log(state) => state.with(|state| Status::Log(state.status())),
            Self::Mdt(state) => state.with(|state| Status::Mdt(state.status())),
            Self::Slip(state) => state.with(|state| Status::Slip(state.status())),
            Self::Plain(state) => state.with(|status| Status::Plain(*status)),
        }
    }

    pub(super) fn point_from(&self, number: PointNumber) -> Result<Option<NamedPoint>> {
        match self {
            Self::Log(state) => Ok(state.with(|state| state.point_from(number))),
            _ => Err(Error::NoPoints),
        }
    }

    pub(super) fn read(&self, span: Span<LogicalSector>, sink: &mut impl Sink) -> bool {
        with_state!(self, |state| state.read(span, sink))
    }

    pub(super) fn write(&self, span: Span<LogicalSector>, source: &mut impl Source) -> Result {
        with_state!(self, |state| state.write(span, source))
    }

    pub(super) fn zero(&self, span: Span<LogicalSector>) -> Result {
        with_state!(self, |state| state.zero(span))
    }

    pub(super) fn leading_extent(&self, span: Span<LogicalSector>) -> (Sectors, bool) {
        with_state!(self, |state| {
            let is_hole = state.is_hole(span.start);
            let alike = span
                .iter()
                .take_while(|&sector| state.is_hole(sector) == is_hole);

            (Sectors::of_count(alike.count()), is_hole)
        })
    }

    pub(super) fn room(&self) -> Option<Room> {
        with_state!(self, |state| state.room())
    }

    pub(super) fn is_dirty(&self) -> bool {
        with_state!(self, |state| state.is_dirty())
    }

    pub(super) fn wants_drain(&self) -> bool {
        with_state!(self, |state| state.wants_drain())
    }

    /// Lets `update` change the turns at the drive. A `plain` volume has no commits, and so no turns.
    pub(super) fn update_turns(&self, update: impl FnOnce(&mut Turns)) {
        with_state!(self, |state| update(&mut state.turns), |_| ());
    }

    /// Records the drive's warning that the disc's management area is almost full.
    pub(super) fn note_management_low(&self) {
        with_state!(self, |state| state.condition.management_low = true, |_| ());
    }

    /// Stops all writing for good. A `plain` volume is never written anyway.
    pub(super) fn fail(&self, error: Error) {
        with_state!(self, |state| state.fail(error), |_| ());
    }

    pub(super) fn has_failed(&self) -> bool {
        with_state!(self, |state| state.check_not_failed().is_err(), |_| false)
    }
}
