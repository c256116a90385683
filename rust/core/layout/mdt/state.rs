// SPDX-License-Identifier: GPL-2.0

//! The half of a volume that needs no drive: this half accepts writes and plans reads.

use super::{page::packets_for_pages, tables::Tables, Recovery, Status};
use crate::{
    base::{
        host::{Host, Lock, Sink, Source},
        mask::{sector, Mask},
        units::{DiscSector, LogicalSector, Sectors, Span, ZEROS},
    },
    error::{Error, Result},
    layout::common::{state::Capacity, status::Room, Front},
};

/// The write buffer and the tables.
pub(crate) type State<H> = crate::layout::common::state::State<H, Tables<H>>;

/// Access to the tables through the lock of the [`State`].
pub(super) trait TablesLock<H: Host>: Lock<State<H>> {
    fn tables<R>(&self, f: impl FnOnce(&mut Tables<H>) -> R) -> R {
        self.with(|state| f(&mut state.tables))
    }
}

impl<H: Host, L: Lock<State<H>>> TablesLock<H> for L {}

impl<H: Host> Capacity for Tables<H> {
    type Recovery = Recovery;

    /// Every sector has its home, and the volume turns read-only before the spares run out.
    fn has_room(&self, _sectors: Sectors, _ranges: u32) -> bool {
        true
    }
}

impl<H: Host> State<H> {
    /// The volume's figures at this moment.
    pub(crate) fn status(&self) -> Status {
        let tables = &*self.tables;
        let (geometry, unit) = (tables.geometry, tables.geometry.unit);
        Status {
            condition: *self.condition,
            geometry,
            live: (tables.checksums.live_packets() * unit).min(geometry.data.len()),
            buffered: self.buffer.sectors(),
            written: tables.written,
            accepted_loss: tables.accepted_loss,
            certified: tables.certified.min(geometry.data.end) - geometry.data.start,
            free: (tables.spares.usable() + tables.spares.vacating()) * unit,
            low: tables.is_low(),
            unusable: tables.spares.defective_sectors(),
            replaced_sectors: Sectors(tables.defects().replaced().len()),
            replaced_packets: tables.defects().moved().len(),
            lost_sectors: tables.defects().lost_sectors(),
            table_packets: packets_for_pages(tables.pages, unit),
            table_updates: tables.update,
        }
    }

    /// The homes of a request's sectors.
    pub(super) fn homes(&self, span: Span<LogicalSector>) -> Result<Span<DiscSector>> {
        let geometry = &self.tables.geometry;
        if span.end.offset() > geometry.data.len() {
            return Err(Error::OutOfRange);
        }
        Ok(geometry.homes(span))
    }

    /// Whether `part`, which lies in one packet, has to be read from the disc.
    fn needs_disc(&self, part: Span<DiscSector>) -> bool {
        let tables = &*self.tables;
        let home = part.start.floor(tables.geometry.unit);
        tables.is_live(home)
            && part
                .iter()
                .any(|at| self.buffer.get(tables.geometry.logical(at)).is_none())
    }

    /// Serves `part` from the buffer, and otherwise from its `packet`. Fails at a `lost` sector that
    /// the buffer does not have.
    pub(super) fn put_sectors(
        &self,
        part: Span<DiscSector>,
        packet: Option<&[u8]>,
        lost: Mask,
        sink: &mut impl Sink,
    ) -> Result {
        let geometry = &self.tables.geometry;
        for at in part.iter() {
            let (logical, index) = (geometry.logical(at), at % geometry.unit);
            match self.buffer.get(logical) {
                Some(buffered) => self.buffer.put(buffered, sink),
                None if lost.has(index) => return Err(Error::Damaged(logical)),
                None => sink.put(packet.map_or(&ZEROS, |packet| &packet[sector(index)])),
            }
        }
        Ok(())
    }

    /// Serves packets from the start of `homes` until one needs the disc, and returns the run of
    /// sectors from there whose packets all need the disc.
    pub(super) fn serve_from_memory(
        &self,
        homes: &mut Span<DiscSector>,
        sink: &mut impl Sink,
    ) -> Result<Span<DiscSector>> {
        let unit = self.tables.geometry.unit;
        for part in homes.split(unit).take_while(|&part| !self.needs_disc(part)) {
            self.put_sectors(part, None, Mask::NONE, sink)?;
            homes.start = part.end;
        }
        let run = homes
            .split(unit)
            .take_while(|&part| self.needs_disc(part))
            .last();
        Ok(Span::new(
            homes.start,
            run.map_or(homes.start, |last| last.end),
        ))
    }

    /// Copies the frozen sectors of the write buffer over the `packet` that belongs at `home`.
    pub(super) fn overlay_frozen(&self, home: DiscSector, packet: &mut [u8]) {
        let geometry = &self.tables.geometry;
        for index in geometry.unit.get().offsets() {
            if let Some(frozen) = self.buffer.get_frozen(geometry.logical(home + index)) {
                self.buffer.put(frozen, &mut &mut packet[sector(index)]);
            }
        }
    }
}

impl<H: Host> Front for State<H> {
    fn read(&self, span: Span<LogicalSector>, sink: &mut impl Sink) -> bool {
        self.homes(span).is_ok_and(|mut homes| {
            !homes
                .split(self.tables.geometry.unit)
                .any(|part| self.needs_disc(part))
                && self.serve_from_memory(&mut homes, sink).is_ok()
        })
    }

    fn write(&mut self, span: Span<LogicalSector>, source: &mut impl Source) -> Result {
        self.check_transfer(span)?;
        self.admit(span.len(), span.len().0)?;
        for sector in span.iter() {
            if !self.buffer.write(sector, source)? {
                self.buffer.zero(Span::single(sector))?;
            }
        }
        self.tables.written = self.tables.written.saturating_add(span.len().into());
        Ok(())
    }

    fn is_hole(&self, sector: LogicalSector) -> bool {
        let geometry = &self.tables.geometry;
        let is_blank = || {
            !self
                .tables
                .is_live((geometry.data.start + sector.offset()).floor(geometry.unit))
        };

        self.buffer.is_zeroed(sector).unwrap_or_else(is_blank)
    }

    fn zero(&mut self, span: Span<LogicalSector>) -> Result {
        self.check_range(span)?;
        self.admit(Sectors::ZERO, 1)?;
        self.buffer.forget(span);
        Ok(self.buffer.zero(span)?)
    }

    /// Writes do not use the disc up.
    fn room(&self) -> Option<Room> {
        None
    }

    fn is_dirty(&self) -> bool {
        self.has_unwritten_data()
    }

    fn wants_drain(&self) -> bool {
        self.is_dirty() && self.buffer.is_ripe()
    }
}
