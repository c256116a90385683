// SPDX-License-Identifier: GPL-2.0

//! Loading the newest tables at attach. Loading writes nothing to the disc.

use super::{
    batch::Batch,
    entry::Entry,
    geometry::SLACK,
    journal::JournalEnd,
    packet_io::{PacketIo, Soundness},
    page::{each_page, pages_in_packet, Page},
    page_set::{PageGroup, PageSet, StoredBody},
    recover::recover_batch,
    state::TablesLock,
    Recovery, State,
};
use crate::{
    base::{codec::Decoder, host::Lock, units::DiscSector},
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Error, Result},
    layout::common::{budget::Budget, Options},
    ondisc::{checksum::Sum, record::Kind},
};

/// What attach has found besides the tables themselves.
#[derive(Clone, Copy, Default)]
pub(super) struct Loaded {
    pub(super) recovery: Recovery,
    /// The copy of the defect table that is in the worse state.
    pub(super) worse_copy: usize,
    pub(super) journal_end: JournalEnd,
}

/// The state of one copy of the newest defect table, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum TableCopy {
    Incomplete,
    /// Every page has an intact copy.
    Complete,
    /// Every page has more than one intact copy.
    Sound,
}

/// How many of the wanted pages one copy of a table has. A greater value means a better copy.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct PageCounts {
    /// The pages that have an intact copy.
    found: usize,
    /// The pages that have more than one intact copy.
    sound: usize,
}

/// What attach has found in one copy of a metadata packet of the checksum table.
#[derive(Clone, Copy, Default)]
struct ChecksumPacketCopy {
    /// The pages of the version that the defect table names.
    pages: PageCounts,
    /// The number of pages that the packet should have.
    expected_pages: usize,
    /// The highest version among all of the packet's pages.
    version: u64,
}

/// What a packet in the place of a metadata packet has turned out to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PacketState {
    /// Some page may have no readable copy.
    Damaged,
    /// All readable sectors are zeros.
    Zeros,
    Written,
}

/// Reads the tables and replays the journal.
pub(super) struct Loader<'a, H: Platform, D, L> {
    pub(super) io: &'a mut PacketIo<H, D>,
    pub(super) state: &'a L,
    /// Room for one packet.
    scratch: &'a mut [u8],
    salvage: bool,
    budget: Budget,
    /// The steps of the budget that have been spent on entries for ranges.
    steps: u64,
    /// Of the packet that [`Self::read_pages`] has read last.
    pub(super) last_soundness: Soundness,
    pub(super) found: Loaded,
}

impl<'a, H: Platform, D: Drive, L: Lock<State<H>>> Loader<'a, H, D, L> {
    pub(super) fn new(
        io: &'a mut PacketIo<H, D>,
        state: &'a L,
        scratch: &'a mut [u8],
        options: &Options,
    ) -> Self {
        Self {
            io,
            state,
            scratch,
            salvage: options.salvage,
            budget: Budget::new(options),
            steps: 0,
            last_soundness: Soundness::Whole,
            found: Loaded::default(),
        }
    }

    /// Fills the tables. The writes of an interrupted batch that have to be repeated go into `batch`.
    pub(super) fn load(mut self, batch: &mut Batch<H>) -> Result<Loaded> {
        let update = self.load_defect_table()?;
        self.load_checksum_table(update)?;
        self.found.recovery.mismatch &= !self.found.recovery.salvaged;
        self.replay(batch)?;
        Ok(self.found)
    }

    /// Notes that every copy of `what` is lost. That is an error, unless this is a salvage.
    pub(super) fn note_loss(&mut self, what: &'static str) -> Result {
        if !self.salvage {
            return Err(Error::TableLost(what));
        }
        self.found.recovery.salvaged = true;
        Ok(())
    }

    /// Recovers the batch of an `intent` that has no changes in the journal.
    /// The intent before it is the `previous` one.
    pub(super) fn recover(
        &mut self,
        batch: &mut Batch<H>,
        intent: PageGroup<'_>,
        previous: Option<PageGroup<'_>>,
    ) -> Result {
        let found = recover_batch(self.io, self.state, batch, intent, previous, self.scratch)?;

        self.found.recovery.torn = found.torn;
        self.found.recovery.doubtful_end |= found.may_lack_flush;
        Ok(())
    }

    /// Calls `f` on each page of this `kind` in the metadata packet `at`.
    pub(super) fn read_pages(
        &mut self,
        kind: Kind,
        at: DiscSector,
        mut f: impl FnMut(Page<&[u8]>) -> Result,
    ) -> Result<PacketState> {
        check_interrupt::<H>()?;
        self.last_soundness = self.io.read_meta_packet(at, self.scratch)?;
        let PacketIo {
            superblock,
            footprint,
            ..
        } = &mut *self.io;
        each_page::<H>(superblock, kind, at, self.scratch, &mut |page| {
            footprint.note_page(kind, page.stamp);
            f(page)
        })?;
        Ok(if self.last_soundness == Soundness::Damaged {
            PacketState::Damaged
        } else if self.scratch.iter().all(|&byte| byte == 0) {
            PacketState::Zeros
        } else {
            PacketState::Written
        })
    }

    /// Checks and applies the entries of a defect table or a transaction.
    pub(super) fn apply(&mut self, group: PageGroup<'_>) -> Result {
        for page in group.pages {
            let at = page.at.floor(self.io.superblock.unit);
            self.io.footprint.note_packet(at, group.stamp);
        }
        self.state.with(|state| {
            group.entries(|entry, at| {
                entry.check_bounds(&state.tables.geometry, at)?;
                if let Entry::Available(span) | Entry::Unusable(span) | Entry::Zeroed(span) = entry
                {
                    self.steps += u64::from(span.len() / 2);
                }
                self.budget
                    .check::<H>(self.steps + state.tables.defects().sorting_steps(), 0)?;
                let tables = &mut *state.tables;
                tables.apply(entry).map_err(|error| match (error, entry) {
                    (Error::TableFull, Entry::Replaced(..)) => {
                        Error::OverLimit(tables.defects().replaced().len(), "replaced sectors")
                    }
                    (Error::TableFull, Entry::Moved(..)) => {
                        Error::OverLimit(tables.defects().moved().len(), "replaced packets")
                    }
                    (Error::TableFull, Entry::Lost(..)) => {
                        Error::OverLimit(tables.defects().lost().len(), "packets with lost sectors")
                    }
                    _ => error,
                })
            })
        })
    }

    /// Loads the newest defect table of which the two copies have all pages, and returns its
    /// update counter if there is one.
    #[inline(never)]
    fn load_defect_table(&mut self) -> Result<Option<u64>> {
        let geometry = self.state.tables(|tables| tables.geometry);
        self.io.footprint.set_tables(geometry.tables);
        let (mut pages, mut update) = (PageSet::<H>::new(), 0);
        for (copy, source) in [(0, 0), (1, 1)] {
            // A table lies within its own length plus the slack, so one of its packets is among these.
            let mut reach = SLACK + 1;
            for (packet, index) in geometry.defect_table(copy).split(geometry.unit).zip(0..) {
                if index >= reach {
                    break;
                }
                self.read_pages(Kind::Defects, packet.start, |page| {
                    reach = reach.max(page.stamp.packets(geometry.unit).saturating_add(SLACK));
                    update = update.max(page.stamp.number);
                    pages.add(page, source)
                })?;
            }
        }
        let Some(table) = pages.groups().filter(|group| group.is_complete()).last() else {
            return self.note_loss("the defect table").map(|()| None);
        };
        self.apply(table)?;
        let [main, secondary] = [0, 1].map(|source| {
            let is_here = |page: &Page<StoredBody>| page.body.source == source;
            let is_complete = table.has_all(|same| same.iter().any(is_here));
            let is_sound =
                table.has_all(|same| same.iter().any(|page| is_here(page) && page.sound));

            if is_sound {
                TableCopy::Sound
            } else if is_complete {
                TableCopy::Complete
            } else {
                TableCopy::Incomplete
            }
        });
        self.found.worse_copy = usize::from(secondary < main);
        self.found.recovery.mismatch = main.min(secondary) != TableCopy::Sound;
        self.state.tables(|tables| {
            tables.update = update;
            tables.pages = table.stamp.pages;
        });
        Ok(Some(table.stamp.number))
    }

    /// Loads the checksums, in the versions that the defect table of this `update` names.
    #[inline(never)]
    fn load_checksum_table(&mut self, update: Option<u64>) -> Result {
        let pages = self.state.tables(|tables| tables.checksums.pages());
        let packets = match update {
            Some(_) => self
                .state
                .tables(|tables| tables.geometry.checksum_packets()),
            None => 0,
        };
        let mut is_missing = H::array(pages as usize, || true)?;
        let mut mains = H::array(packets as usize, ChecksumPacketCopy::default)?;

        for (index, main) in (0..packets).zip(mains.iter_mut()) {
            *main = self.load_checksum_packet(0, index, &mut is_missing)?;
        }
        for (index, main) in (0..packets).zip(mains.iter()) {
            let secondary = self.load_checksum_packet(1, index, &mut is_missing)?;
            // The second copy is written only after a defect table that names the version of the first.
            if main.version == secondary.version && Some(main.version) > update {
                self.note_loss("the newest defect table")?;
            }
            let needs_repair = main.pages.sound.min(secondary.pages.sound) < main.expected_pages;

            self.found.recovery.mismatch |= needs_repair;
            self.state.tables(|tables| {
                // The version of a checkpoint that was cut short must never be used again.
                tables.update = tables.update.max(main.version).max(secondary.version);
                tables.checksums.note_copies(
                    index,
                    needs_repair,
                    usize::from(secondary.pages < main.pages),
                );
            });
        }
        for page in (0..pages).filter(|&page| is_missing[page as usize]) {
            self.note_loss("the table of checksums")?;
            self.state
                .tables(|tables| tables.checksums.load_page(page, || Sum::UNKNOWN));
        }
        Ok(())
    }

    /// Loads the pages that one `copy` of the checksum table has in its metadata packet `index`, and
    /// clears their flags in `is_missing`.
    fn load_checksum_packet(
        &mut self,
        copy: usize,
        index: u32,
        is_missing: &mut [bool],
    ) -> Result<ChecksumPacketCopy> {
        let (state, in_packet) = (self.state, pages_in_packet(self.io.unit()));
        let (version, at, own_pages) = state.tables(|tables| {
            (
                tables.checksums.packets()[index as usize].version,
                tables
                    .defects()
                    .locate(tables.geometry.checksum_packet_home(copy, index)),
                index * in_packet..tables.checksums.pages().min((index + 1) * in_packet),
            )
        });
        let mut seen = ChecksumPacketCopy::default();

        self.read_pages(Kind::Checksums, at, |page| {
            seen.version = seen.version.max(page.stamp.number);
            if page.stamp.number == version && own_pages.contains(&page.index) {
                let mut body = Decoder(page.body);

                state.tables(|tables| tables.checksums.load_page(page.index, || Sum(body.u64())));
                is_missing[page.index as usize] = false;
                seen.pages.found += 1;
                seen.pages.sound += usize::from(page.sound);
            }
            Ok(())
        })?;
        if version == 0 {
            // The packet has never been written, and all of its checksums are zero.
            own_pages.for_each(|page| is_missing[page as usize] = false);
        } else {
            seen.expected_pages = own_pages.len();
        }
        Ok(seen)
    }
}
