// SPDX-License-Identifier: GPL-2.0

//! The half of a volume that needs no drive: it accepts writes, and plans reads.

use super::{
    load::Loaded, points::Points, status::LISTED_RUNS, Condition, Protection, Recovery, Status,
};
use crate::{
    base::{
        host::{Host, Sink, Source},
        units::{
            count, DiscSector, LogicalSector, NonZeroSectors, PointNumber, Sectors, Span, ZEROS,
        },
    },
    error::{Error, Result},
    layout::common::{
        history::{NamedPoint, Point},
        map::{Map, Place},
        skip::SkipList,
        state::Capacity,
        status::Room,
        Front, Options, MAX_REQUEST,
    },
    ondisc::superblock::{Label, FRAME},
};

/// The write buffer and the tables.
pub(crate) type State<H> = crate::layout::common::state::State<H, Tables<H>>;

/// What is known of a log in memory.
pub(crate) struct Tables<H: Host> {
    pub(super) map: Map<H>,
    pub(super) points: Points<H>,
    /// The newest flush, or the point that is shown.
    pub(super) point: Point,
    /// The volume shows an earlier point.
    shows_past: bool,
    /// Sectors written to the volume in its life.
    pub(super) written: u64,
    /// The medium's write unit.
    unit: NonZeroSectors,
    /// The end of the log.
    end: DiscSector,
    /// The end of the newest summary.
    pub(super) tip_end: DiscSector,
    /// The disc that writes can still use.
    pub(super) room: Sectors,
    /// The sectors in the buffer that are on the disc already, and that have been taken off `room`.
    pub(super) burned: Sectors,
    /// Attach has left out the log's end, which may become readable again until a commit gives it up
    /// for good.
    pub(super) end_in_doubt: bool,
    /// Writes have filled the buffer while the last commit was under way.
    pub(super) drive_fell_behind: bool,
    /// See [`Status::is_sealed`].
    is_sealed: bool,
    /// See [`Status::blank_end`].
    blank_end: bool,
    /// What the newest summary says of parity and repairs.
    pub(super) protection: Protection,
    /// See [`Status::publish_cost`].
    pub(super) publish_cost: Sectors,
    /// The figures of the skip list, which belongs to the worker. See [`Status`].
    skip_runs: u32,
    skipped: Sectors,
    last_runs: [Span<DiscSector>; LISTED_RUNS],
}

impl<H: Host> Tables<H> {
    /// A generous estimate of the disc that a commit takes. Of the added sixteenth, half is for the
    /// largest summaries and half for defects.
    fn commit_cost(&self, sectors: Sectors, ranges: u32) -> Sectors {
        sectors + sectors / 16 + Sectors(ranges / 8) + 4 * self.unit
    }
}

impl<H: Host> Capacity for Tables<H> {
    type Recovery = Recovery;

    fn has_room(&self, sectors: Sectors, ranges: u32) -> bool {
        self.commit_cost(sectors, ranges) <= self.room
    }
}

/// The room that writes may not use. It is kept for the closing summary, and for retries beyond the
/// estimate.
pub(super) fn reserved_room(end: DiscSector, unit: NonZeroSectors) -> Sectors {
    (end.offset() / 128).clamp(16 * unit, Sectors(4096))
}

impl<H: Host> State<H> {
    /// Takes over the map and the points that have been `loaded`.
    #[inline(never)]
    pub(super) fn from_loaded(
        loaded: &mut Loaded<H>,
        mut condition: H::Boxed<Condition>,
        options: &Options,
    ) -> Result<Self> {
        let (findings, superblock) = (&loaded.findings, &condition.superblock);
        let tables = H::boxed(Tables {
            map: core::mem::take(&mut loaded.map),
            points: core::mem::take(&mut loaded.points),
            point: findings.point,
            shows_past: options.at.is_some(),
            written: findings.written,
            unit: superblock.unit,
            end: superblock.start,
            tip_end: loaded.tip.footer.end,
            room: Sectors::ZERO,
            burned: Sectors::ZERO,
            end_in_doubt: findings.recovery.is_in_doubt() && !options.volatile,
            drive_fell_behind: false,
            is_sealed: findings.sealed,
            blank_end: findings.blank_end,
            protection: loaded.tip.footer.protection,
            publish_cost: Sectors::ZERO,
            skip_runs: 0,
            skipped: Sectors::ZERO,
            last_runs: Default::default(),
        })?;

        condition.recovery = Recovery {
            head_lost: superblock.stand_in.is_some(),
            ..findings.recovery
        };
        Self::new(tables, condition, options)
    }

    /// The volume's figures at this moment.
    pub(crate) fn status(&self) -> Status {
        let tables = &*self.tables;

        Status {
            condition: *self.condition,
            point: tables.point,
            past: tables.shows_past,
            live: tables.map.live(),
            map_bytes: tables.map.bytes(),
            buffered: self.buffer.sectors(),
            written: tables.written,
            end: tables.end,
            room: tables.room,
            publish_cost: tables.publish_cost,
            log_end: tables.tip_end,
            is_sealed: tables.is_sealed,
            blank_end: tables.blank_end,
            protection: tables.protection,
            skip_runs: tables.skip_runs,
            skipped: tables.skipped,
            last_runs: tables.last_runs,
        }
    }

    /// The first point from this number on.
    pub(crate) fn point_from(&self, number: PointNumber) -> Option<NamedPoint> {
        let points = &self.tables.points;

        (number.0..=points.newest().0).find_map(|number| points.get(PointNumber(number)))
    }

    /// The room that remains once the buffer is written.
    pub(super) fn room_after_buffer(&self) -> Option<Sectors> {
        let cost = self
            .tables
            .commit_cost(self.buffer.sectors(), self.buffer.ranges());

        self.tables.room.checked_sub(cost)
    }

    /// Updates the room and the other figures, for a log that now ends at `end`.
    pub(super) fn update_usage(&mut self, skips: &SkipList<H>, end: DiscSector) {
        let (superblock, tables) = (&self.condition.superblock, &mut *self.tables);
        let (free, runs) = (skips.usable(Span::new(end, superblock.end)), skips.runs());
        let mut last = runs[runs.len().saturating_sub(LISTED_RUNS)..].iter();

        // The seal of a published disc takes one more session.
        let for_seal = superblock
            .continuation
            .map_or(Sectors::ZERO, |_| tables.publish_cost / 2);

        let free = free.saturating_sub(reserved_room(superblock.end, superblock.unit) + for_seal);

        tables.room = tables.protection.room_for_writes(free, end, superblock);
        tables.end = end;
        tables.skip_runs = count(runs.len());
        tables.skipped = skips.skipped_before(superblock.end);
        tables
            .last_runs
            .fill_with(|| last.next().map_or(Span::default(), |run| run.span));

        // Refuse small writes as soon as a large one would not fit. Otherwise a later write could
        // succeed after an earlier one has failed.
        if !tables.has_room(MAX_REQUEST, MAX_REQUEST.0) {
            self.refuse_writes(Error::Full);
        }
    }

    /// Fails if no point can be given this name.
    pub(super) fn check_mark(&self, name: &Label) -> Result {
        if name.as_str().bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(Error::BadPlan(
                "a name cannot be all digits, or it would be taken for a point's number",
            ));
        } else if self.condition.volatile {
            return Err(Error::BadPlan("a volatile volume never writes to its disc"));
        }
        let taken = self
            .tables
            .points
            .marked(name)
            .map(|point| Error::NameTaken(point.number));
        self.condition.read_only.or(taken).map_or(Ok(()), Err)
    }

    /// Makes the older data in `span` read as zeros. Where there is no older data, nothing has to be
    /// recorded.
    fn hide_older_data(&mut self, span: Span<LogicalSector>) -> Result {
        let data = if self.tables.end_in_doubt || self.buffer.frozen_in(span) {
            Some(span)
        } else {
            self.tables.map.data_in(span)
        };
        Ok(data.map_or(Ok(()), |span| self.buffer.zero(span))?)
    }

    /// Serves sectors from the start of `span` until one is on the disc, and returns the run of
    /// disc sectors that holds it and those after it.
    pub(super) fn serve(
        &self,
        span: &mut Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Option<Span<DiscSector>> {
        while !span.is_empty() {
            match (self.buffer.get(span.start), self.tables.map.find(*span)) {
                (Some(buffered), _) => self.buffer.put(buffered, sink),
                (None, (Place::Data(at), len)) => {
                    let extent = self.buffer.unknown(Span::at(span.start, len));
                    return Some(Span::at(at, extent.len()));
                }
                _ => sink.put(&ZEROS),
            }
            span.start = span.start.next();
        }
        None
    }
}

impl<H: Host> Front for State<H> {
    fn read(&self, mut span: Span<LogicalSector>, sink: &mut impl Sink) -> bool {
        let is_in_memory = |sector| {
            self.buffer.get(sector).is_some()
                || !matches!(self.tables.map.find(Span::single(sector)).0, Place::Data(_))
        };
        self.check_range(span).is_ok()
            && span.iter().all(is_in_memory)
            && self.serve(&mut span, sink).is_none()
    }

    fn write(&mut self, span: Span<LogicalSector>, source: &mut impl Source) -> Result {
        self.check_transfer(span)?;
        self.admit(span.len(), span.len().0)?;
        for sector in span.iter() {
            if !self.buffer.write(sector, source)? {
                self.hide_older_data(Span::single(sector))?;
            }
        }
        self.tables.written = self.tables.written.saturating_add(span.len().into());
        Ok(())
    }

    fn is_hole(&self, sector: LogicalSector) -> bool {
        let is_unmapped =
            || !matches!(self.tables.map.find(Span::single(sector)).0, Place::Data(_));

        self.buffer.is_zeroed(sector).unwrap_or_else(is_unmapped)
    }

    fn zero(&mut self, span: Span<LogicalSector>) -> Result {
        self.check_range(span)?;
        self.admit(Sectors::ZERO, 1)?;
        self.buffer.forget(span);
        self.hide_older_data(span)
    }

    fn room(&self) -> Option<Room> {
        let unburned = self.buffer.sectors().saturating_sub(self.tables.burned);
        let claimed = unburned + self.tables.commit_cost(MAX_REQUEST, MAX_REQUEST.0);
        let left = match self.condition.read_only {
            None => self.tables.room.saturating_sub(claimed),
            Some(_) => Sectors::ZERO,
        };

        (!self.condition.volatile).then(|| Room {
            left,
            occupied: self.tables.map.live(),
            written: self.tables.written,
        })
    }

    fn is_dirty(&self) -> bool {
        self.has_unwritten_data()
    }

    fn wants_drain(&self) -> bool {
        // A commit costs a unit or two of the disc, so only a large buffer is drained early.
        let large = self.buffer.capacity() >= 16 * FRAME;
        let is_worth_a_commit = match (large, self.condition.superblock.anchored) {
            // A disk flushes quickly, so the two halves of the buffer take turns.
            (true, true) => self.buffer.holds(8),
            // The writes come faster than the drive burns, so start the next commit at once and keep
            // the drive busy.
            (true, false) if self.tables.drive_fell_behind => self.buffer.holds(1),
            _ => self.buffer.is_ripe(),
        };
        self.is_dirty() && is_worth_a_commit
    }
}
