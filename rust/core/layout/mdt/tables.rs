// SPDX-License-Identifier: GPL-2.0

//! The defect table and the checksum table in memory, and how entries change and describe them.
//!
//! Only [`Tables::new`] allocates.

use super::{
    checksums::ChecksumTable,
    defects::DefectMap,
    entry::Entry,
    geometry::{Geometry, MAX_REPLACED},
    page::pages_in_packet,
    ring::JournalRing,
    spares::Spares,
};
use crate::{
    base::{
        host::Host,
        mask::Mask,
        time::UnixSeconds,
        units::{DiscSector, Span},
    },
    error::{check, Result},
    ondisc::checksum::Sum,
};

/// Spare packets that a write may need: one for a whole packet, and one for single sectors.
const RESERVE: u32 = 2;

/// What the tables say of a packet of the data area.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    /// The packet's home, or its spare packet if it has been moved.
    pub(super) at: DiscSector,
    pub(super) sum: Sum,
    /// The sectors that lie in spare sectors.
    pub(super) spared: Mask,
    /// The sectors that are recorded as lost.
    pub(super) known_lost: Mask,
}

/// All that the disc's tables and its journal say.
///
/// # Invariants
///
/// - `defects` changes only in [`Self::apply`], which changes `spares` to match.
/// - Every spare that `defects` names is held in `spares`, is not free, and is named only once.
///   [`Self::audit`] checks this for tables that come from a disc.
pub(crate) struct Tables<H: Host> {
    pub(super) geometry: Geometry,
    pub(super) checksums: ChecksumTable<H>,
    pub(super) ring: JournalRing<H>,
    defects: DefectMap<H>,
    pub(super) spares: Spares<H>,
    /// The end of the part of the data area that has been certified.
    pub(super) certified: DiscSector,
    /// The sectors that have been written to the volume in its life.
    pub(super) written: u64,
    /// See [`Entry::Closed`].
    pub(super) closed: bool,
    /// See [`Entry::AcceptedLoss`].
    pub(super) accepted_loss: Option<UnixSeconds>,
    /// The highest update counter that any table on the disc may have.
    pub(super) update: u64,
    /// The number of pages in the newest defect table.
    pub(super) pages: u32,
}

impl<H: Host> Tables<H> {
    #[inline(never)]
    pub(super) fn new(geometry: Geometry) -> Result<H::Boxed<Self>> {
        Ok(H::boxed(Self {
            geometry,
            checksums: ChecksumTable::new(&geometry)?,
            ring: JournalRing::new(&geometry)?,
            defects: DefectMap::new(&geometry)?,
            spares: Spares::new(&geometry)?,
            certified: geometry.data.start,
            written: 0,
            closed: false,
            accepted_loss: None,
            update: 0,
            pages: 0,
        })?)
    }

    pub(super) fn defects(&self) -> &DefectMap<H> {
        &self.defects
    }

    pub(super) fn placement(&self, home: DiscSector) -> Placement {
        Placement {
            at: self.defects.locate(home),
            sum: self.checksums.get(home),
            spared: self.defects.spared_in(home),
            known_lost: self.defects.lost_in(home),
        }
    }

    /// Whether the packet at `home` has data or lost sectors, and so does not simply read as zeros.
    pub(super) fn is_live(&self, home: DiscSector) -> bool {
        !self.checksums.is_blank(home) || !self.defects.lost_in(home).is_empty()
    }

    /// The address of a slot of the journal.
    pub(super) fn locate_slot(&self, slot: u32) -> DiscSector {
        self.defects.locate(self.geometry.slot_home(slot))
    }

    /// The address of the slot at this position in the journal.
    pub(super) fn locate_position(&self, position: u32) -> DiscSector {
        self.locate_slot(self.ring.slot(position))
    }

    /// The addresses of the two slots from this position on, as far as the journal has them.
    pub(super) fn two_slots(&self, position: u32) -> [Option<DiscSector>; 2] {
        [position, position + 1].map(|position| {
            (position < self.geometry.slots()).then(|| self.locate_position(position))
        })
    }

    /// Vacates each spare packet that holds a single sector whose home lies in `homes`.
    pub(super) fn vacate(&mut self, homes: Span<DiscSector>) {
        for &(_, spare) in self.defects.replaced().within(homes) {
            self.spares.vacate(spare);
        }
    }

    /// Applies an entry. An entry from the disc must have passed [`Entry::check_bounds`].
    pub(super) fn apply(&mut self, entry: Entry) -> Result {
        let unit = self.geometry.unit;

        match entry {
            Entry::Replaced(home, spare) => {
                if let Some(old) = self.defects.set_replaced(home, spare)? {
                    self.spares.release_sector(old);
                }
                if let Some(spare) = spare {
                    self.spares.hold(Span::single(spare));
                }
            }
            Entry::Moved(home, spare) => {
                self.defects.set_moved(home, spare)?;
                self.spares.hold(Span::at(spare, unit));
            }
            Entry::Lost(home, mask) => self.defects.set_lost(home, mask)?,
            Entry::Available(span) => self.spares.set_free(span),
            Entry::Unusable(span) => self.spares.set_defective(span),
            Entry::Sum(home, sum) => self.checksums.set(home, sum),
            Entry::Zeroed(span) => {
                for packet in span.split(unit) {
                    self.checksums.set(packet.start, Sum::ZERO);
                }
                while let Some(&(home, _)) = self.defects.lost().within(span).last() {
                    self.defects.set_lost(home, Mask::NONE)?;
                }
            }
            Entry::Image(..) | Entry::Deferred => {}
            Entry::Closed => self.closed = true,
            Entry::AcceptedLoss(time) => self.accepted_loss = Some(time),
            Entry::Version(index, version) => self.checksums.set_version(index, version),
            Entry::Journal(slot, number) => self.ring.set_start(slot, number),
            Entry::Progress(certified, written) => {
                self.certified = certified;
                self.written = written;
            }
        }
        Ok(())
    }

    /// Ends the loading of the tables. Fails if a spare that is in use is also free, or is used twice.
    pub(super) fn audit(&mut self) -> Result {
        let (unit, table) = (self.geometry.unit, self.geometry.tables[0]);
        let sectors = self
            .defects
            .replaced()
            .all()
            .iter()
            .map(|&(_, spare)| Span::single(spare));
        let packets = self
            .defects
            .moved()
            .all()
            .iter()
            .map(|&(_, spare)| Span::at(spare, unit));

        self.checksums.count_live_packets();
        self.spares.release_all_sectors();
        for span in sectors.chain(packets) {
            let conflicts = self.spares.hold(span);

            check(!conflicts, table, "second use of the spare", span.start.0)?;
        }
        Ok(())
    }

    pub(super) fn progress_entry(&self) -> Entry {
        Entry::Progress(self.certified, self.written)
    }

    /// Calls `out` on each entry of a defect table that describes the present state.
    pub(super) fn entries(&self, out: &mut impl FnMut(Entry) -> Result) -> Result {
        out(self.ring.start_entry())?;
        for (packet, index) in self.checksums.packets().iter().zip(0..) {
            if packet.version > 0 {
                out(Entry::Version(index, packet.version))?;
            }
        }
        out(self.progress_entry())?;
        if self.closed {
            out(Entry::Closed)?;
        }
        if let Some(time) = self.accepted_loss {
            out(Entry::AcceptedLoss(time))?;
        }
        self.spares.entries(out)?;
        for &(home, spare) in self.defects.moved().all() {
            out(Entry::Moved(home, spare))?;
        }
        for &(home, spare) in self.defects.replaced().all() {
            out(Entry::Replaced(home, Some(spare)))?;
        }
        for &(home, mask) in self.defects.lost().all() {
            out(Entry::Lost(home, mask))?;
        }
        Ok(())
    }

    /// Whether less than a tenth is left of the spares, or of the room in the defect table.
    pub(super) fn is_low(&self) -> bool {
        let Geometry {
            unit,
            spares,
            table_packets,
            ..
        } = self.geometry;
        let is_nearly_full = |used: u32, room: u32| used > room - room / 10;

        self.spares.usable() < (spares.len() / unit / 10).max(2 * RESERVE)
            || is_nearly_full(self.pages, table_packets * pages_in_packet(unit))
            || is_nearly_full(self.defects.replaced().len(), MAX_REPLACED.0)
    }

    /// Whether there are packets left to certify. Certification stops early so as not to take the last spares.
    pub(super) fn wants_certifying(&self) -> bool {
        self.certified < self.geometry.data.end && !self.is_low()
    }

    /// Whether too few spares are left to accept another write.
    pub(super) fn is_exhausted(&self) -> bool {
        self.spares.usable() < RESERVE
    }
}
