// SPDX-License-Identifier: GPL-2.0

//! The half of a volume that needs no drive: it accepts writes, and plans reads.

use super::{
    tables::{Overwrites, Tables},
    Overwrite, Status,
};
use crate::{
    base::{
        host::{Host, Sink, Source},
        units::{DiscSector, LogicalSector, Sectors, Span, SECTOR_BYTES},
    },
    error::{Error, Result},
    layout::common::{
        buffer::Buffered, map::Place, state::Capacity, status::Room, Front, MAX_REQUEST,
    },
};

/// The write buffer and the tables.
pub(crate) type State<H> = crate::layout::common::state::State<H, Tables<H>>;

impl<H: Host> State<H> {
    /// The volume's figures at this moment.
    pub(crate) fn status(&self) -> Status {
        let (tables, geometry) = (&*self.tables, self.tables.geometry);
        Status {
            condition: *self.condition,
            geometry,
            live: tables.map.live(),
            buffered: self.buffer.sectors(),
            written: tables.written,
            accepted_loss: tables.accepted_loss,
            slips: tables.slips(geometry.bands),
            most_slips: tables.most_slips,
            skipped: tables.flaws.skipped_before(geometry.map.end),
            spares_left: tables.spares_left(),
            map_left: tables.map_left(),
            low: tables.low(),
            spared: tables.spared,
        }
    }

    /// Where the newest version of a sector lies, if it is on the disc.
    pub(crate) fn locate(&self, sector: LogicalSector) -> Option<DiscSector> {
        match self.tables.place(sector) {
            Place::Data(at) => Some(at),
            _ => None,
        }
    }

    /// Takes no more writes once a request of the largest size might not fit.
    pub(super) fn update_room(&mut self) {
        if self.tables.overwrites.frozen.is_zero() {
            self.tables.overwrites.room = self.tables.room_for_overwrites();
        }
        if !self.tables.has_room(MAX_REQUEST, 1) {
            self.refuse_writes(Error::Full);
        }
    }

    fn refuses_overwrites(&self) -> bool {
        self.tables.geometry.rules.overwrite == Overwrite::Refuse
    }

    pub(super) fn is_recorded(&self, sector: LogicalSector) -> bool {
        self.buffer.get(sector).is_some() || self.tables.place(sector) != Place::Unwritten
    }

    /// Buffers one sector of a `request`. Returns whether the sector has any byte that is not zero.
    fn store(
        &mut self,
        sector: LogicalSector,
        request: Span<LogicalSector>,
        source: &mut impl Source,
    ) -> Result<bool> {
        let is_taken = self.buffer.get(sector).is_some()
            || self
                .tables
                .is_any_written(self.tables.geometry.block_of(sector));
        let filled = self.buffer.store(sector, source, sector == request.start)?;

        if is_taken {
            self.tables.overwrites.open += Sectors::ONE;
        }
        self.tables.overwrites.open = self.tables.overwrites.open.min(self.buffer.sectors());
        self.tables.written = self.tables.written.saturating_add(1);
        Ok(filled)
    }

    /// Buffers the sectors of `data` that are not recorded. The caller has compared the recorded
    /// sectors with `data`, but the buffer may have gained sectors since, so those are compared here.
    pub(super) fn store_unrecorded(&mut self, span: Span<LogicalSector>, data: &[u8]) -> Result {
        let sectors = || span.iter().zip(data.chunks(SECTOR_BYTES));
        let differs = |&(sector, data): &(_, &[u8])| {
            self.buffer
                .get(sector)
                .is_some_and(|held| !self.buffer.equals(held, data))
        };
        if let Some((sector, _)) = sectors().find(differs) {
            return Err(Error::Recorded(sector));
        }
        if !span.iter().all(|sector| self.is_recorded(sector)) {
            self.admit(span.len(), 0)?;
        }
        for (sector, mut data) in sectors() {
            if !self.is_recorded(sector) {
                self.store(sector, span, &mut data)?;
            }
        }
        Ok(())
    }

    /// The contents of a sector, unless they have to be read from the disc.
    fn in_memory(&self, sector: LogicalSector) -> Option<Buffered> {
        let unwritten = || self.locate(sector).is_none().then_some(Buffered::Zeroed);

        self.buffer.get(sector).or_else(unwritten)
    }

    /// Serves sectors from the start of `rest` until one has to be read from the disc. Returns where
    /// that sector lies, together with the following sectors that lie next to it.
    pub(super) fn serve(
        &self,
        rest: &mut Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Option<Span<DiscSector>> {
        for data in rest.iter().map_while(|sector| self.in_memory(sector)) {
            self.buffer.put(data, sink);
            rest.start = rest.start.next();
        }
        if rest.is_empty() {
            return None;
        }
        let (Place::Data(at), len) = self.tables.map.find(*rest) else {
            return None;
        };
        let extent = self.buffer.unknown(Span::at(rest.start, len));
        Some(Span::at(at, extent.len()))
    }
}

impl<H: Host> Front for State<H> {
    fn read(&self, mut span: Span<LogicalSector>, sink: &mut impl Sink) -> bool {
        self.check_transfer(span).is_ok()
            && span.iter().all(|sector| self.in_memory(sector).is_some())
            && self.serve(&mut span, sink).is_none()
    }

    fn write(&mut self, span: Span<LogicalSector>, source: &mut impl Source) -> Result {
        self.check_transfer(span)?;
        // A write that changes nothing needs no room.
        self.condition
            .read_only
            .filter(|&reason| reason != Error::Full)
            .map_or(Ok(()), Err)?;
        if let Some(sector) = span
            .iter()
            .find(|&sector| self.refuses_overwrites() && self.is_recorded(sector))
        {
            return Err(Error::Recorded(sector));
        }
        self.admit(span.len(), 1)?;
        let mut filled = false;
        for sector in span.iter() {
            filled |= self.store(sector, span, source)?;
        }
        // Zeros among data are written as data, which keeps the write in one piece.
        if !filled && !self.refuses_overwrites() {
            self.buffer.forget(span);
            self.buffer.zero(span)?;
        }
        Ok(())
    }

    fn is_hole(&self, sector: LogicalSector) -> bool {
        matches!(self.in_memory(sector), Some(Buffered::Zeroed))
    }

    fn zero(&mut self, span: Span<LogicalSector>) -> Result {
        self.check_range(span)?;
        if self.refuses_overwrites() {
            self.condition.read_only.map_or(Ok(()), Err)?;
            let on_disc = self.tables.map.data_in(span).map(|data| data.start);
            let recorded = on_disc.or_else(|| self.buffer.any_in(span));
            return recorded.map_or(Ok(()), |sector| Err(Error::Recorded(sector)));
        }
        self.admit(Sectors::ZERO, 1)?;
        self.buffer.forget(span);
        Ok(self.buffer.zero(span)?)
    }

    fn room(&self) -> Option<Room> {
        let Overwrites { room, frozen, open } = self.tables.overwrites;
        let left = match self.condition.read_only {
            None => room.saturating_sub(frozen + open),
            Some(_) => Sectors::ZERO,
        };

        (!self.condition.volatile && !self.refuses_overwrites()).then(|| Room {
            left,
            occupied: self.tables.occupied,
            written: self.tables.written,
        })
    }

    fn is_dirty(&self) -> bool {
        !self.condition.volatile
            && (!self.buffer.sectors().is_zero()
                || self.buffer.ranges() + self.tables.unrecorded > 0)
    }

    fn wants_drain(&self) -> bool {
        self.is_dirty() && self.buffer.is_ripe()
    }
}
