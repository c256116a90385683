// SPDX-License-Identifier: GPL-2.0

//! The half of a volume that needs no drive: it accepts writes, and plans reads.

use super::{disc::Disc, load::Loaded, points::Points, Status};
use crate::{
    buffer::{Buffer, Buffered, ZEROS},
    error::{Error, Result},
    history::Named,
    host::{Host, Sink, Source},
    layout::{self, Front, Options, Room, MAX_REQUEST},
    map::{Map, Place},
    skip::SkipList,
    superblock::{Label, FRAME},
    units::{DiscSector, LogicalSector, Span},
};

/// The write buffer and the map.
pub struct State<H: Host> {
    pub(super) buffer: Buffer<H>,
    pub(super) map: Map<H>,
    pub(super) points: Points<H>,
    pub(super) status: H::Boxed<Status>,
    /// Attach left out the log's end, which may become readable again until a commit rules on it.
    pub(super) end_in_doubt: bool,
    /// The end of the newest summary.
    pub(super) described: DiscSector,
    /// Writes have filled the buffer while the last commit was under way.
    pub(super) outrun: bool,
    /// The sectors in the buffer that are on the disc already, and that the room has paid for.
    pub(super) burned: u32,
}

/// The room that writes may not use: for the last record, and for retries past the estimate.
pub(super) fn held_back(end: DiscSector, unit: u32) -> u32 {
    (end.0 / 128).clamp(16 * unit, 4096)
}

impl<H: Host> State<H> {
    #[inline(never)]
    pub(super) fn new<D>(
        loaded: &mut Loaded<H>,
        (disc, medium): (&Disc<H, D>, &'static str),
        options: &Options,
        read_only: Option<Error>,
    ) -> Result<Self> {
        let mut status = H::boxed(Status::new(
            disc.superblock,
            medium,
            options,
            &loaded.findings,
        ))?;
        status.read_only = read_only.filter(|_| !options.volatile);
        let sectors = if status.read_only.is_some() {
            0
        } else {
            options.buffer_sectors
        };
        Ok(Self {
            buffer: Buffer::new(sectors)?,
            map: core::mem::take(&mut loaded.map),
            points: core::mem::take(&mut loaded.points),
            end_in_doubt: status.recovery.is_in_doubt() && !options.volatile,
            outrun: false,
            burned: 0,
            described: loaded.tip.footer.end,
            status,
        })
    }

    /// The volume's figures at this moment.
    pub fn status(&self) -> Status {
        Status {
            live: self.map.live(),
            map_bytes: self.map.bytes(),
            buffered: self.buffer.sectors(),
            ..*self.status
        }
    }

    /// A generous estimate of the disc that a commit takes. The sixteenth is half for the largest
    /// summaries and half for defects.
    fn cost(&self, sectors: u32, ranges: u32) -> u32 {
        sectors + sectors / 16 + ranges / 8 + 4 * self.status.superblock.unit
    }

    /// The room that remains once the buffer, and this much more, is written.
    pub(super) fn room_after(&self, sectors: u32, ranges: u32) -> Option<u32> {
        let cost = self.cost(
            self.buffer.sectors() + sectors,
            self.buffer.ranges() + ranges,
        );
        self.status.room.checked_sub(cost)
    }

    /// Takes note that the log now ends at `end`.
    pub(super) fn note_disc(&mut self, skips: &SkipList<H>, end: DiscSector) {
        let superblock = &self.status.superblock;
        let free = skips.usable(Span::new(end, superblock.end));
        self.status.room = free.saturating_sub(held_back(superblock.end, superblock.unit));
        self.status.end = end;
        self.status.note_skips(skips);
        // Small writes stop with the large ones, so that the volume ends on a consistent prefix.
        if self.status.room < self.cost(MAX_REQUEST, MAX_REQUEST) && !self.status.volatile {
            self.status.read_only.get_or_insert(Error::Full);
        }
    }

    pub(super) fn check_range(&self, span: Span<LogicalSector>) -> Result {
        let inside = span.end.0 <= self.status.superblock.sectors;
        inside.then_some(()).ok_or(Error::OutOfRange)
    }

    /// Fails if no point can be given this name.
    pub(super) fn check_mark(&self, name: &Label) -> Result {
        if name.as_str().bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(Error::BadPlan(
                "a name cannot be all digits, or it would be taken for a point's number",
            ));
        } else if self.status.volatile {
            return Err(Error::BadPlan("a volatile volume never writes to its disc"));
        }
        let taken = self
            .points
            .marked(name)
            .map(|point| Error::NameTaken(point.number));
        self.status.read_only.or(taken).map_or(Ok(()), Err)
    }

    /// Checks that a request can be accepted, so that nothing fails half way.
    fn admit(&self, span: Span<LogicalSector>, sectors: u32, ranges: u32) -> Result {
        self.check_range(span)?;
        if let Some(reason) = self.status.read_only {
            return Err(reason);
        }
        match (self.buffer.fits(sectors, ranges), self.status.volatile) {
            (true, true) => Ok(()),
            (false, true) => Err(Error::VolatileFull),
            (true, false) if self.room_after(sectors, ranges).is_some() => Ok(()),
            (_, false) => Err(Error::Busy),
        }
    }

    /// Hides the data below the open batch. Where there is none, zeros take no room at all.
    fn hide(&mut self, span: Span<LogicalSector>) -> Result {
        let data = if self.end_in_doubt || self.buffer.frozen_in(span) {
            Some(span)
        } else {
            self.map.data_in(span)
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
            match (self.buffer.get(span.start), self.map.find(*span)) {
                (Some(Buffered::Data(data)), _) => sink.put(data),
                (None, (Place::Data(at), len)) => {
                    let extent = self.buffer.unknown(Span::at(span.start, len));
                    return Some(Span::at(at, extent.len()));
                }
                _ => sink.put(&ZEROS),
            }
            span.start = span.start + 1;
        }
        None
    }
}

impl<H: Host> Front for State<H> {
    fn describe(&self) -> layout::Status {
        layout::Status::Log(self.status())
    }

    fn read(&self, mut span: Span<LogicalSector>, sink: &mut impl Sink) -> bool {
        let at_hand = |sector| {
            self.buffer.get(sector).is_some()
                || !matches!(self.map.find(Span::at(sector, 1)).0, Place::Data(_))
        };
        self.check_range(span).is_ok()
            && span.iter().all(at_hand)
            && self.serve(&mut span, sink).is_none()
    }

    fn write(&mut self, span: Span<LogicalSector>, source: &mut impl Source) -> Result {
        if span.len() > MAX_REQUEST {
            return Err(Error::OutOfRange);
        }
        self.admit(span, span.len(), span.len())?;
        for sector in span.iter() {
            if !self.buffer.write(sector, source)? {
                self.hide(Span::at(sector, 1))?;
            }
        }
        self.status.written = self.status.written.saturating_add(span.len().into());
        Ok(())
    }

    fn zero(&mut self, span: Span<LogicalSector>) -> Result {
        self.admit(span, 0, 1)?;
        self.buffer.forget(span);
        self.hide(span)
    }

    fn point_from(&self, number: u32) -> Result<Option<Named>> {
        Ok((number..=self.points.newest()).find_map(|number| self.points.get(number)))
    }

    fn room(&self) -> Option<Room> {
        let unburned = self.buffer.sectors().saturating_sub(self.burned);
        let claimed = unburned + self.cost(MAX_REQUEST, MAX_REQUEST);
        let left = match self.status.read_only {
            None => self.status.room.saturating_sub(claimed),
            Some(_) => 0,
        };

        (!self.status.volatile).then(|| Room {
            left,
            occupied: self.map.live(),
            written: self.status.written,
        })
    }

    fn is_dirty(&self) -> bool {
        !self.status.volatile && !self.buffer.is_empty()
    }

    fn wants_drain(&self) -> bool {
        // A commit takes a unit or two of room, which only a large one can spare.
        let large = self.buffer.capacity() >= 16 * FRAME;
        let ripe = match (large, self.status.superblock.anchored) {
            // A disk flushes quickly, so the two halves of the buffer take turns.
            (true, true) => self.buffer.holds(8),
            // A drive is not left waiting for a stream that has just outrun it.
            (true, false) if self.outrun => self.buffer.holds(1),
            _ => self.buffer.is_ripe(),
        };
        self.is_dirty() && ripe
    }
}
