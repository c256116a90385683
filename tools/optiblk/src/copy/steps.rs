// SPDX-License-Identifier: GPL-2.0

//! What a replay has to write for each point that it keeps.

use super::History;
use crate::{
    archive::{Archive, Progress},
    placement::Placement,
    spans::without,
};
use anyhow::{Context, Result};
use optiblk_core::{
    base::units::{LogicalSector, PointNumber, Sectors, Span},
    layout::common::history::{NamedPoint, Point},
};

/// The way from one kept point to the next.
pub(super) struct Step {
    /// The point. It has an origin only if that is kept too, and the step then changes nothing itself.
    pub(super) point: NamedPoint,
    pub(super) zeroed: Vec<Span<LogicalSector>>,
    /// The sectors that have new data, and where the source has that.
    pub(super) written: Placement,
}

impl Step {
    pub(super) fn data(&self) -> Sectors {
        self.written.extents().map(|(span, _)| span.len()).sum()
    }
}

/// The steps of a replay.
pub(super) struct Steps {
    pub(super) steps: Vec<Step>,
    /// Where the source has the sectors of the present.
    pub(super) present: Placement,
    /// Whether records are lost that some of the steps need.
    pub(super) in_doubt: bool,
}

impl Steps {
    /// Opens the log in `archive` at each point that the `history` keeps, and at the `published` one.
    pub(super) fn new(
        archive: &mut Archive,
        history: History,
        published: Option<PointNumber>,
        progress: &mut Progress<'_>,
    ) -> Result<Self> {
        let newest = archive.log_status().context("only a log has points")?.point;
        let mut points = archive.points()?;

        points.retain(|NamedPoint(point, name)| {
            let is_wanted =
                history == History::All || (history == History::Marks && !name.as_str().is_empty());

            is_wanted || point.number == newest.number || Some(point.number) == published
        });
        let mut this = Self {
            steps: Vec::new(),
            present: Placement::default(),
            in_doubt: false,
        };

        for (done, &NamedPoint(mut point, name)) in (1..).zip(&points) {
            let mut past = archive.at(point.number)?;

            if points
                .binary_search_by_key(&point.origin, |kept| kept.0.number)
                .is_err()
            {
                point.origin = PointNumber::NONE;
            }
            this.in_doubt |= past
                .log_status()
                .is_some_and(|status| !status.condition.recovery.lost.is_zero());
            this.add(NamedPoint(point, name), past.recorded_placement()?);
            progress(done, points.len() as u64);
        }
        // After a power cut, data may follow the newest point.
        let point = Point {
            number: newest.number.next(),
            time: newest.time,
            ..Point::default()
        };

        this.add(
            NamedPoint(point, Default::default()),
            archive.recorded_placement()?,
        );
        if this
            .steps
            .last()
            .is_some_and(|step| step.zeroed.is_empty() && step.data().is_zero())
        {
            this.steps.pop();
        }
        Ok(this)
    }

    /// Has the step after the point that is `done` leave out these `sectors`, which are a tidy list.
    pub(super) fn leave_out(&mut self, done: PointNumber, sectors: &[Span<LogicalSector>]) {
        let Some(step) = self
            .steps
            .iter_mut()
            .find(|step| step.point.0.number > done)
        else {
            return;
        };

        for (span, at) in std::mem::take(&mut step.written).extents() {
            for part in without(&[span], sectors) {
                step.written.push(part, at + (part.start - span.start));
            }
        }
    }

    fn add(&mut self, point: NamedPoint, placement: Placement) {
        let before = std::mem::replace(&mut self.present, placement);
        let (zeroed, written) = match point.0.origin {
            PointNumber::NONE => (
                without(&before.addresses(), &self.present.addresses()),
                self.present.changes_since(&before),
            ),
            _ => Default::default(),
        };

        self.steps.push(Step {
            point,
            zeroed,
            written,
        });
    }
}
