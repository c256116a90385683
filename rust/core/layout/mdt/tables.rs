// SPDX-License-Identifier: GPL-2.0

//! The defect table and the ledger of checksums, in memory. Only [`Tables::new`] allocates.

use super::{
    entry::Entry,
    geometry::{unchecked_span, Geometry, MAX_REPLACED, SUMS_IN_PAGE},
    page::{pages_in_sheet, sheet_of},
    spares::Spares,
};
use crate::{
    base::{
        host::Host,
        invariant::Bug,
        list::List,
        mask::Mask,
        time::UnixSeconds,
        units::{count, DiscSector, Sectors, Span},
    },
    error::{check, Error, Result},
    ondisc::checksum::Sum,
};

/// The most packets with lost sectors.
const MAX_MARKED: u32 = 1 << 16;

/// Spare packets that a write may need: one for a packet, and one for single sectors.
const RESERVE: u32 = 2;

/// The most spare packets whose sectors one batch moves.
const MAX_VACATING: u32 = 64;

/// Values by home, in order, and how many have been shifted to keep them so.
pub(super) struct Map<H: Host, V>(List<H, (DiscSector, V)>, u64);

impl<H: Host, V: Copy + Default> Map<H, V> {
    fn new(capacity: u32) -> Result<Self> {
        Ok(Self(List::with_capacity(capacity as usize)?, 0))
    }

    pub(super) fn all(&self) -> &[(DiscSector, V)] {
        &self.0
    }

    pub(super) fn len(&self) -> u32 {
        count(self.0.len())
    }

    fn range(&self, span: Span<DiscSector>) -> core::ops::Range<usize> {
        let before = |at| self.0.partition_point(|&(home, _)| home < at);
        before(span.start)..before(span.end)
    }

    pub(super) fn within(&self, span: Span<DiscSector>) -> &[(DiscSector, V)] {
        &self.0[self.range(span)]
    }

    pub(super) fn get(&self, home: DiscSector) -> Option<V> {
        self.within(Span::single(home))
            .first()
            .map(|&(_, value)| value)
    }

    /// Returns the value that was there.
    fn set(&mut self, home: DiscSector, value: Option<V>) -> Result<Option<V>> {
        let (old, range) = (self.get(home), self.range(Span::single(home)));
        let new = value.map(|value| (home, value));
        if old.is_some() != new.is_some() {
            self.1 += (self.0.len() - range.end) as u64;
        }
        self.0
            .splice(range, new.as_slice())
            .map_err(|_| Error::TableFull)?;
        Ok(old)
    }
}

/// What the tables say of a packet.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    /// Where it lies.
    pub(super) at: DiscSector,
    pub(super) sum: Sum,
    /// The sectors that lie in spares of their own.
    pub(super) spared: Mask,
    /// Those that are lost.
    pub(super) marked: Mask,
}

/// A sheet of the ledger.
#[derive(Clone, Copy, Default)]
pub(super) struct Sheet {
    /// The update that last wrote it; zero if all of its packets have always held zeros.
    pub(super) version: u64,
    /// The next update has to write it.
    pub(super) dirty: bool,
    /// The copy that is written first, since it may be damaged or out of date.
    pub(super) worse: usize,
}

/// What is known of a slot of the journal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Good,
    /// Attach could not read it. It may only be torn.
    Unread,
    /// A write to it has failed.
    Bad,
}

pub(crate) struct Tables<H: Host> {
    pub(super) geometry: Geometry,
    sums: H::Array<Sum>,
    pub(super) sheets: H::Array<Sheet>,
    pub(super) slots: H::Array<Health>,
    pub(super) replaced: Map<H, DiscSector>,
    pub(super) moved: Map<H, DiscSector>,
    pub(super) marked: Map<H, Mask>,
    pub(super) spares: Spares<H>,
    /// Packets that hold data, and sectors that are lost.
    pub(super) live: u32,
    pub(super) lost: Sectors,
    /// See [`Entry::Progress`].
    pub(super) certified: DiscSector,
    pub(super) written: u64,
    /// See [`Entry::Journal`].
    pub(super) first_slot: u32,
    pub(super) first_number: u64,
    /// See [`Entry::Closed`].
    pub(super) closed: bool,
    /// See [`Entry::AcceptedLoss`].
    pub(super) accepted_loss: Option<UnixSeconds>,
    /// The defect table on the disc: its update counter, and its pages.
    pub(super) update: u64,
    pub(super) pages: u32,
}

impl<H: Host> Tables<H> {
    #[inline(never)]
    pub(super) fn new(geometry: Geometry) -> Result<H::Boxed<Self>> {
        let packets = geometry.packets().len() / geometry.unit;
        Ok(H::boxed(Self {
            geometry,
            sums: H::array(packets as usize, Sum::default)?,
            sheets: H::array(geometry.ledger_sheets() as usize, Sheet::default)?,
            slots: H::array(geometry.slots() as usize, || Health::Good)?,
            replaced: Map::new(geometry.spares.len().min(MAX_REPLACED).0)?,
            moved: Map::new(geometry.spares.len() / geometry.unit)?,
            marked: Map::new(packets.min(MAX_MARKED))?,
            spares: Spares::new(&geometry)?,
            live: 0,
            lost: Sectors::ZERO,
            certified: geometry.data.start,
            written: 0,
            first_slot: 0,
            first_number: 0,
            closed: false,
            accepted_loss: None,
            update: 0,
            pages: 0,
        })?)
    }

    fn index(&self, home: DiscSector) -> u32 {
        (home - self.geometry.data.start) / self.geometry.unit
    }

    /// The checksum of the packet of the data area that has the sector `home`.
    pub(super) fn sum(&self, home: DiscSector) -> Sum {
        self.sums[self.index(home) as usize]
    }

    /// Where a packet lies.
    pub(super) fn locate(&self, home: DiscSector) -> DiscSector {
        self.moved.get(home).unwrap_or(home)
    }

    /// The slot that lies this many after the journal's beginning.
    pub(super) fn slot(&self, offset: u32) -> u32 {
        (self.first_slot + offset) % self.geometry.slots
    }

    /// The health of the slot that lies this many after the journal's beginning.
    pub(super) fn health(&mut self, offset: u32) -> &mut Health {
        let slot = self.slot(offset);
        &mut self.slots[slot as usize]
    }

    /// Where a slot of the journal lies.
    pub(super) fn slot_at(&self, slot: u32) -> DiscSector {
        self.locate(self.geometry.journal.start + slot * self.geometry.unit)
    }

    /// Where the slot this many after the journal's beginning lies, and the next, if it has them.
    pub(super) fn two_slots(&self, offset: u32) -> [Option<DiscSector>; 2] {
        [offset, offset + 1]
            .map(|offset| (offset < self.geometry.slots()).then(|| self.slot_at(self.slot(offset))))
    }

    pub(super) fn placement(&self, home: DiscSector) -> Placement {
        let spared = self
            .replaced
            .within(Span::at(home, self.geometry.unit))
            .iter();
        Placement {
            at: self.locate(home),
            sum: self.sum(home),
            spared: spared.fold(Mask::NONE, |all, &(sector, _)| {
                all | Mask::one(sector - home)
            }),
            marked: self.marked.get(home).unwrap_or_default(),
        }
    }

    /// The length of the run of sectors from the start of `span` that lie in order, and where they
    /// do. A sector that is marked or has a spare of its own is a run without a place.
    pub(super) fn run(&self, span: Span<DiscSector>) -> (Sectors, Option<DiscSector>) {
        let unit = self.geometry.unit;
        let mut run = Span::at(
            self.locate(span.start.floor(unit)) + span.start % unit,
            Sectors::ZERO,
        );
        for part in span.split(unit) {
            let Placement {
                at, spared, marked, ..
            } = self.placement(part.start.floor(unit));
            let (first, gap) = (
                part.start % unit,
                ((spared | marked) & Mask::of(part, unit)).iter().next(),
            );
            if at + first != run.end {
                break;
            }
            run.end = run.end + gap.map_or(part.len(), |gap| gap - first);
            if gap.is_some() {
                break;
            }
        }
        (
            run.len().max(Sectors::ONE),
            (!run.is_empty()).then_some(run.start),
        )
    }

    /// The first sector in `span` that lies in a spare of its own and is not marked, and that spare.
    pub(super) fn first_spared(&self, span: Span<DiscSector>) -> Option<(DiscSector, DiscSector)> {
        let unit = self.geometry.unit;
        let marked = |home: DiscSector| {
            self.marked
                .get(home.floor(unit))
                .is_some_and(|mask| mask.has(home % unit))
        };
        self.replaced
            .within(span)
            .iter()
            .copied()
            .find(|&(home, _)| !marked(home))
    }

    /// The home of the worse (0) or the better (1) copy of a sheet of the ledger.
    pub(super) fn sheet_home(&self, rank: usize, index: u32) -> DiscSector {
        let copy = rank ^ self.sheets[index as usize].worse;
        self.geometry.ledger(copy).start + index * self.geometry.unit
    }

    pub(super) fn ledger_pages(&self) -> u32 {
        count(self.sums.len()).div_ceil(SUMS_IN_PAGE)
    }

    /// The checksums in a page of the ledger.
    pub(super) fn page(&mut self, page: u32) -> &mut [Sum] {
        self.sums
            .chunks_mut(SUMS_IN_PAGE as usize)
            .nth(page as usize)
            .unwrap_or_default()
    }

    fn set_sum(&mut self, home: DiscSector, sum: Sum) {
        let index = self.index(home);
        let old = core::mem::replace(&mut self.sums[index as usize], sum);
        self.live =
            (self.live + u32::from(sum != Sum::ZERO)).saturating_sub(u32::from(old != Sum::ZERO));
        let sheet = sheet_of(index / SUMS_IN_PAGE, self.geometry.unit);
        self.sheets[sheet as usize].dirty |= old != sum;
    }

    fn set_marks(&mut self, home: DiscSector, mask: Mask) -> Result {
        let old = self
            .marked
            .set(home, Some(mask).filter(|mask| !mask.is_empty()))?;
        self.lost = self.lost + mask.len() - old.unwrap_or_default().len();
        Ok(())
    }

    /// Has the spare packets vacated that hold single sectors with these homes.
    pub(super) fn vacate(&mut self, homes: Span<DiscSector>) {
        for &(_, at) in self.replaced.within(homes) {
            self.spares.change(at, |spare| spare.vacating = true);
        }
    }

    /// Whether a batch has vacated as many spare packets as it can be sure to replace.
    pub(super) fn is_crowded(&self) -> bool {
        self.spares.vacating > (self.spares.usable / 4).min(MAX_VACATING)
    }

    /// Takes note of spares that are in use, and returns whether they were before.
    fn hold(&mut self, span: Span<DiscSector>) -> bool {
        let mask = Mask::of(span, self.geometry.unit);
        self.spares.change(span.start, |spare| {
            let taken = spare.free || !(spare.held & mask).is_empty();
            (spare.free, spare.held) = (false, spare.held | mask);
            taken
        })
    }

    /// Checks that an entry of the record `at` is within this volume.
    pub(super) fn check(&self, entry: Entry, at: DiscSector) -> Result {
        let Geometry {
            unit,
            journal,
            spares,
            ..
        } = self.geometry;
        let data = self.geometry.packets();
        let inside = |area: Span<DiscSector>, span: Span<DiscSector>| {
            !span.is_empty() && area.intersect(span) == span
        };
        let packets = |area, span: Span<DiscSector>| {
            inside(area, span) && span.start.is_multiple(unit) && span.end.is_multiple(unit)
        };
        let packet = |area, home| packets(area, unchecked_span(home, unit));
        let (valid, field, found) = match entry {
            Entry::Replaced(home, spare) => (
                data.contains(home) && spare.is_none_or(|spare| spares.contains(spare)),
                "replaced sector",
                home.0,
            ),
            Entry::Moved(home, spare) => (
                self.geometry
                    .movable()
                    .into_iter()
                    .any(|area| packet(area, home))
                    && packet(spares, spare),
                "replaced packet",
                home.0,
            ),
            Entry::Marked(home, mask) => (
                packet(data, home) && (mask - Mask::all(unit)).is_empty(),
                "marked packet",
                home.0,
            ),
            Entry::Available(span) => (packets(spares, span), "available spare", span.start.0),
            Entry::Unusable(span) => (inside(spares, span), "unusable spare", span.start.0),
            Entry::Sum(home, _) => (packet(data, home), "packet", home.0),
            Entry::Zeroed(span) => (packets(data, span), "zeroed packet", span.start.0),
            Entry::Image(span, place) => (
                inside(data, span)
                    && span.split(unit).count() == 1
                    && place % unit + span.len() <= unit
                    && place < journal.len(),
                "image",
                span.start.0,
            ),
            Entry::Version(sheet, _) => (sheet < count(self.sheets.len()), "ledger sheet", sheet),
            Entry::Journal(slot, number) => (
                slot < self.geometry.slots() && number < 1 << 62,
                "journal slot",
                slot,
            ),
            Entry::Progress(end, _) => {
                (end == data.end || packet(data, end), "certified end", end.0)
            }
            Entry::Closed | Entry::AcceptedLoss(_) => return Ok(()),
        };
        check(valid, at, field, found)
    }

    /// Applies an entry that is within this volume.
    pub(super) fn apply(&mut self, entry: Entry) -> Result {
        let unit = self.geometry.unit;
        match entry {
            Entry::Replaced(home, spare) => {
                if let Some(old) = self.replaced.set(home, spare)? {
                    self.spares
                        .change(old, |spare| spare.held = spare.held - Mask::one(old % unit));
                }
                spare.map(|spare| self.hold(Span::single(spare)));
            }
            Entry::Moved(home, spare) => {
                self.moved.set(home, Some(spare))?;
                self.hold(Span::at(spare, unit));
            }
            Entry::Marked(home, mask) => self.set_marks(home, mask)?,
            Entry::Available(span) => {
                for packet in span.split(unit) {
                    self.spares.change(packet.start, |spare| {
                        (spare.free, spare.held) = (true, Mask::NONE)
                    });
                }
            }
            Entry::Unusable(span) => {
                for part in span.split(unit) {
                    self.spares
                        .change(part.start, |spare| spare.bad |= Mask::of(part, unit));
                }
            }
            Entry::Sum(home, sum) => self.set_sum(home, sum),
            Entry::Zeroed(span) => {
                span.split(unit)
                    .for_each(|packet| self.set_sum(packet.start, Sum::ZERO));
                while let Some(&(home, _)) = self.marked.within(span).last() {
                    self.set_marks(home, Mask::NONE)?;
                }
            }
            Entry::Image(..) => {}
            Entry::Closed => self.closed = true,
            Entry::AcceptedLoss(time) => self.accepted_loss = Some(time),
            Entry::Version(sheet, version) => self.sheets[sheet as usize].version = version,
            Entry::Journal(slot, number) => (self.first_slot, self.first_number) = (slot, number),
            Entry::Progress(certified, written) => {
                (self.certified, self.written) = (certified, written)
            }
        }
        Ok(())
    }

    /// The steps of a [`Budget`](crate::layout::common::budget::Budget) that have gone to keeping its lists in order.
    pub(super) fn sorting_steps(&self) -> u64 {
        (self.replaced.1 + self.moved.1 + self.marked.1) / 4
    }

    /// Ends loading. Fails if a spare that is in use is free as well, or is used twice.
    pub(super) fn audit(&mut self) -> Result {
        self.live = count(self.sums.iter().filter(|&&sum| sum != Sum::ZERO).count());
        self.spares.clear_held();
        let (sectors, packets) = (self.replaced.all().len(), self.moved.all().len());
        for index in 0..sectors + packets {
            let span = match index.checked_sub(sectors) {
                None => Span::single(self.replaced.all()[index].1),
                Some(index) => Span::at(self.moved.all()[index].1, self.geometry.unit),
            };
            check(
                !self.hold(span),
                self.geometry.tables[0],
                "second use of the spare",
                span.start.0,
            )?;
        }
        Ok(())
    }

    pub(super) fn progress(&self) -> Entry {
        Entry::Progress(self.certified, self.written)
    }

    /// The entries of a defect table.
    pub(super) fn entries(
        &self,
        out: &mut impl FnMut(Entry) -> core::result::Result<(), Bug>,
    ) -> core::result::Result<(), Bug> {
        out(Entry::Journal(self.first_slot, self.first_number))?;
        for (sheet, index) in self.sheets.iter().zip(0..) {
            if sheet.version > 0 {
                out(Entry::Version(index, sheet.version))?;
            }
        }
        out(self.progress())?;
        if self.closed {
            out(Entry::Closed)?;
        }
        if let Some(time) = self.accepted_loss {
            out(Entry::AcceptedLoss(time))?;
        }
        self.spares.entries(out)?;
        for &(home, spare) in self.moved.all() {
            out(Entry::Moved(home, spare))?;
        }
        for &(home, spare) in self.replaced.all() {
            out(Entry::Replaced(home, Some(spare)))?;
        }
        for &(home, mask) in self.marked.all() {
            out(Entry::Marked(home, mask))?;
        }
        Ok(())
    }

    /// Whether less than a tenth is left of the spares, or of the room in the table.
    pub(super) fn is_low(&self) -> bool {
        let Geometry {
            unit,
            spares,
            table_packets,
            ..
        } = self.geometry;
        let nearly = |used: u32, room: u32| used > room - room / 10;
        self.spares.usable < (spares.len() / unit / 10).max(2 * RESERVE)
            || nearly(self.pages, table_packets * pages_in_sheet(unit))
            || nearly(self.replaced.len(), MAX_REPLACED.0)
    }

    /// Whether there are packets left to certify. That must not take the last spares.
    pub(super) fn wants_certifying(&self) -> bool {
        self.certified < self.geometry.data.end && !self.is_low()
    }

    /// Whether too few spares are left to accept another write.
    pub(super) fn is_exhausted(&self) -> bool {
        self.spares.usable < RESERVE
    }
}
