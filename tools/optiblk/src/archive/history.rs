// SPDX-License-Identifier: GPL-2.0

//! What damage has done to the history of a log: the ends that were given up, and the marks that are
//! still whole.

use super::{load, Archive, Findings};
use optiblk_core::{
    base::{
        time::UnixSeconds,
        units::{DiscSector, LogicalSector, PointNumber, Sectors, Span},
    },
    error::{Error, Result},
    layout::common::{history::NamedPoint, survey::Use, Options, MAX_REQUEST},
    volume::Status,
};

/// Damage can cost the data in this many sectors before it, whose checksums lie up to two frames on.
const CHECKSUM_REACH: Sectors = Sectors(1024);

/// An unreadable end of the log, the journal or the map that the user has given up.
#[derive(Debug, PartialEq, Eq)]
pub struct AcceptedLoss {
    /// When the decision was recorded.
    pub time: UnixSeconds,
    /// On a log, the number of the point that records the decision.
    pub point: Option<PointNumber>,
    /// On a log, the disc sectors that were given up.
    pub sectors: Vec<Span<DiscSector>>,
}

impl Archive {
    /// The points of a log, and none for another layout.
    fn points_if_any(&self) -> Result<Vec<NamedPoint>> {
        match self.points() {
            Err(Error::NoPoints) => Ok(Vec::new()),
            points => points,
        }
    }

    /// The losses that have been accepted, from the oldest on. Only a log remembers more than the last.
    pub fn accepted_losses(&mut self) -> Result<Vec<AcceptedLoss>> {
        let time = match self.status() {
            Status::Log(_) => return self.accepted_losses_of_log(),
            Status::Mdt(status) => status.accepted_loss,
            Status::Slip(status) => status.accepted_loss,
            Status::Plain(_) => None,
        };

        Ok(Vec::from_iter(time.map(|time| AcceptedLoss {
            time,
            point: None,
            sectors: Vec::new(),
        })))
    }

    fn accepted_losses_of_log(&mut self) -> Result<Vec<AcceptedLoss>> {
        let (mut losses, mut whole_until) = (Vec::new(), None);
        let start = self.status().outline().map(|log| log.superblock.start);

        for NamedPoint(point, _) in self.points_if_any()? {
            if point.accepts_loss {
                let since = Span::new(whole_until.or(start).unwrap_or_default(), point.end);
                let plan = self.plan()?;
                let skipped = plan
                    .within(since)
                    .filter_map(|(area, purpose)| (purpose == Use::Skipped).then_some(area));

                losses.push(AcceptedLoss {
                    time: point.time,
                    point: Some(point.number),
                    sectors: skipped.collect(),
                });
            }
            if !point.torn {
                whole_until = Some(point.end);
            }
        }
        Ok(losses)
    }

    /// The newest mark at which every sector of the volume reads correctly, given what a check has
    /// `found`.
    pub fn newest_whole_mark(&mut self, found: &Findings) -> Result<Option<NamedPoint>> {
        let damage = self.damaged_places(found)?;
        let marks = self.points_if_any()?.into_iter().rev();

        for mark in marks.filter(|NamedPoint(point, name)| !point.torn && !name.as_str().is_empty())
        {
            let before_damage =
                |first: &Span<DiscSector>| mark.0.end + CHECKSUM_REACH <= first.start;
            let untouched = damage.first().is_none_or(before_damage) && !self.is_in_doubt();

            if untouched || self.is_whole_at(mark.0.number, &damage)? {
                return Ok(Some(mark));
            }
        }
        Ok(None)
    }

    /// Every damaged place on the disc, in order.
    pub(crate) fn damaged_places(&mut self, found: &Findings) -> Result<Vec<Span<DiscSector>>> {
        let mut places = [&found.unreadable[..], &found.history].concat();

        self.volume.extents(&mut |extent, at| {
            let first = found
                .damaged
                .partition_point(|lost| lost.end <= extent.start);
            let lost = found.damaged[first..]
                .iter()
                .map(|lost| lost.intersect(extent))
                .take_while(|lost| !lost.is_empty());

            places.extend(lost.map(|lost| Span::at(at + (lost.start - extent.start), lost.len())));
        })?;
        crate::spans::tidy(&mut places);
        Ok(places)
    }

    /// Opens the volume at a point, and reads those of its sectors that lie near the `damage`.
    fn is_whole_at(&mut self, number: PointNumber, damage: &[Span<DiscSector>]) -> Result<bool> {
        let options = Options {
            salvage: true,
            at: Some(number),
            ..Options::default()
        };
        let mut past = match load(self.read_ahead.clone(), &options) {
            Err(Error::NoPoint(..)) => return Ok(false),
            past => past?,
        };
        if past.status().outline().is_some_and(|past| past.in_doubt) {
            return Ok(false);
        }
        let mut endangered = Vec::new();

        past.extents(&mut |extent, at| {
            let place = Span::at(at, extent.len());
            let first = damage.partition_point(|bad| bad.end <= at);
            let near = damage[first..]
                .iter()
                .map(|bad| Span::new(bad.start.back(CHECKSUM_REACH), bad.end).intersect(place))
                .take_while(|near| !near.is_empty());

            endangered
                .extend(near.map(|near| Span::at(extent.start + (near.start - at), near.len())));
        })?;
        crate::spans::tidy(&mut endangered);

        let mut buffer = vec![0; MAX_REQUEST.bytes()];
        for span in endangered {
            for start in (span.start.0..span.end.0).step_by(MAX_REQUEST.index()) {
                let request = Span::at(LogicalSector(start), MAX_REQUEST).intersect(span);

                match past.read(request, &mut &mut buffer[..request.len().bytes()]) {
                    Err(Error::Damaged(_)) => return Ok(false),
                    Err(Error::Drive(error)) if error.is_local() => return Ok(false),
                    result => result?,
                }
            }
        }
        Ok(true)
    }
}
