// SPDX-License-Identifier: GPL-2.0

//! Moving the buffer to the disc: data first, and then its entries.
//!
//! Each step writes some blocks and adds their entries to the book. Only taking those into the
//! tables needs memory, and a commit that lacks it goes on from there when it is called again.

use super::{
    burn::Burner,
    disc::SlipDisc,
    entry::{Cause, Data, Entry, MAX_RUN},
    map_writer::{MapWriter, Pen},
    page::MapState,
    runs::Run,
    tables::Tables,
    State,
};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::{ensure, Bug},
        list::List,
        mask,
        units::{count, DiscSector, LogicalSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{buffer::Slot, map::Place, source::SectorSource, Options, MAX_REQUEST},
    ondisc::checksum::Sum,
};
use core::ops::Range;

/// The sectors that may wait for their entries: 16 MiB. A crash leaves their places used.
const MAX_UNRECORDED: u32 = 8192;

/// A sector of the batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Item {
    pub(super) logical: LogicalSector,
    slot: Slot,
    /// Whether a write begins with it, and whether one ends.
    pub(super) first: bool,
    last: bool,
    /// Why it is bound for the spares, if it is.
    pub(super) cause: Option<Cause>,
}

/// How far the batch has got.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    /// Its zeroed ranges that have been looked at.
    zeroed: usize,
    /// Its items that have been offered to the bands, and to the spares.
    pub(super) banded: usize,
    pub(super) spared: usize,
    /// Blocks in a row that have failed in the spares.
    pub(super) row: u32,
}

pub(super) struct Writer<H: Host> {
    pub(super) map_writer: MapWriter<H>,
    pub(super) burner: Burner,
    /// The frozen batch, in logical order.
    pub(super) items: List<H, Item>,
    pub(super) progress: Progress,
    frozen: bool,
    /// The book's entries that are in the tables.
    applied: usize,
    /// The blocks of one step.
    pub(super) stage: H::Array<u8>,
    /// The map is worth a commit even if nothing is written.
    pub(super) repair: bool,
}

impl<H: Host> Writer<H> {
    #[inline(never)]
    pub(super) fn new(map_writer: MapWriter<H>, options: &Options) -> Result<H::Boxed<Self>> {
        let mut burner = Burner::default();
        burner.verify = options.verify;
        Ok(H::boxed(Self {
            applied: map_writer.entries.len(),
            map_writer,
            burner,
            items: List::with_capacity(options.buffer_sectors.index())?,
            progress: Progress::default(),
            frozen: false,
            stage: H::zeros(MAX_REQUEST.bytes())?,
            repair: false,
        })?)
    }
}

/// All that writing takes.
pub(super) struct Work<'a, H: Platform, D, L> {
    pub(super) disc: &'a mut SlipDisc<H, D>,
    pub(super) writer: &'a mut Writer<H>,
    pub(super) state: &'a L,
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    pub(super) fn tables<R>(&self, f: impl FnOnce(&mut Tables<H>) -> R) -> R {
        self.state.with(|state| f(&mut state.tables))
    }

    /// Adds an entry, which [`Self::apply_entries`] makes known.
    pub(super) fn add_entry(&mut self, entry: Entry) -> Result {
        Ok(self.writer.map_writer.entries.push(entry)?)
    }

    /// Brings the tables up to date, and makes room in the book for one more step.
    pub(super) fn apply_entries(&mut self) -> Result {
        while let Some(entry) = self.writer.map_writer.entries.get(self.writer.applied) {
            self.tables(|tables| tables.apply(entry))?;
            self.writer.applied += 1;
        }
        if self.writer.map_writer.is_full() {
            self.record()?;
        }
        Ok(())
    }

    /// Writes the entries that the map lacks, all of which are in the tables.
    #[inline(never)]
    pub(super) fn record(&mut self) -> Result {
        let Writer {
            map_writer,
            burner,
            stage,
            applied,
            repair,
            ..
        } = &mut *self.writer;
        if map_writer.pending().is_empty()
            && !map_writer.is_full()
            && !*repair
            && self.disc.last_page.is_some()
        {
            return Ok(());
        }
        // A block device may have dropped anything that it held when a flush failed.
        if !burner.sync(self.disc)? {
            for entry in map_writer.pending() {
                match entry {
                    Entry::Data(data) if data.sum != Sum::ZERO => {
                        if !self
                            .disc
                            .recover_run(
                                Run {
                                    span: data.span(),
                                    sum: data.sum,
                                },
                                Sectors::ZERO,
                            )?
                            .is_empty()
                        {
                            return Err(burner.failure(data.at));
                        }
                    }
                    _ => {}
                }
            }
        }
        let state = self.state;
        let (map_state, room) = state.with(|State { tables, buffer, .. }| {
            let map_state = MapState {
                next_spare: tables.next_spare,
                written: tables.written,
                ..map_writer.committed
            };
            (
                map_state,
                tables
                    .map_left()
                    .saturating_sub(tables.map_needed(buffer.sectors(), buffer.ranges())),
            )
        });
        let sound = &|span| state.with(|state| state.tables.free(span).len());
        map_writer.record(
            &mut Pen {
                disc: self.disc,
                burner,
                stage,
                sound,
            },
            map_state,
            room,
        )?;
        (*applied, *repair) = (map_writer.entries.len(), false);
        state.with(|State { tables, .. }| {
            (tables.next_page, tables.open_entries, tables.unrecorded) =
                (map_writer.next_page(), map_writer.len(), 0)
        });
        Ok(())
    }

    /// Writes all that the buffer holds. Unless it is to `flush`, the entries may wait.
    pub(super) fn commit(&mut self, flush: bool) -> Result {
        if self.writer.frozen {
            self.finish()?;
        }
        self.freeze()?;
        self.finish()?;
        if flush || self.tables(|tables| tables.unrecorded) >= MAX_UNRECORDED {
            self.record()?;
        }
        Ok(())
    }

    fn freeze(&mut self) -> core::result::Result<(), Bug> {
        let (items, mut all_fit) = (&mut self.writer.items, true);
        self.state.with(|state| {
            state.tables.overwrites.frozen = core::mem::take(&mut state.tables.overwrites.open);
            state.buffer.freeze(|logical, slot| {
                all_fit &= items
                    .push(Item {
                        logical,
                        slot,
                        ..Item::default()
                    })
                    .is_ok();
            });
            items
                .iter_mut()
                .for_each(|item| item.first = state.buffer.leads(item.slot));
        });
        // The list is as large as the buffer, so every push succeeds.
        ensure(all_fit)?;
        items.sort_by_key(|item| item.logical);
        for index in 0..items.len() {
            let joined = index > 0 && items[index - 1].logical.next() == items[index].logical;
            items[index].first |= !joined;
            items[index].last = true;
            if !items[index].first {
                items[index - 1].last = false;
            }
        }
        (self.writer.progress, self.writer.frozen) = (Progress::default(), true);
        Ok(())
    }

    fn finish(&mut self) -> Result {
        if let Err(error) = self.place() {
            // What has been written up to a defect that stops the rest is worth keeping, as are the flaws.
            if matches!(error, Error::Full | Error::WriteFailed { .. })
                && !self.writer.map_writer.is_full()
            {
                let _ = self.apply_entries().and_then(|()| self.record());
            }
            return Err(error);
        }
        let Writer {
            items, map_writer, ..
        } = &mut *self.writer;
        self.state.with(|State { buffer, tables, .. }| {
            tables.overwrites.room = tables.room_for_overwrites();
            tables.overwrites.frozen = Sectors::ZERO;
            if !map_writer.pending().is_empty() {
                tables.unrecorded += count(items.len() + buffer.frozen_zeroed().len());
            }
            tables.open_entries = map_writer.len();
            items.iter().for_each(|item| buffer.remove(item.slot));
            buffer.release_zeroed();
        });
        items.truncate(0);
        self.writer.frozen = false;
        Ok(())
    }

    fn place(&mut self) -> Result {
        loop {
            self.apply_entries()?;
            let Progress {
                zeroed,
                banded,
                spared,
                ..
            } = self.writer.progress;
            let range = self
                .state
                .with(|state| state.buffer.frozen_zeroed().get(zeroed).copied());
            if let Some(range) = range {
                let (data, at) =
                    self.tables(|tables| (tables.map.data_in(range), tables.next_spare));
                data.map_or(Ok(()), |data| self.add_entry(Entry::Zeroed(data, at)))?;
                self.writer.progress.zeroed += 1;
            } else if banded < self.writer.items.len() {
                self.place_in_band()?;
            } else if spared < self.writer.items.len() {
                self.place_in_spares()?;
            } else {
                return Ok(());
            }
        }
    }

    /// Copies items into the stage, each to its offset, and returns the end of the last one's block.
    pub(super) fn fill_stage(&mut self, plan: &Piece) -> Sectors {
        let Writer { items, stage, .. } = &mut *self.writer;
        let end = plan
            .members(items)
            .last()
            .map_or(Sectors::ZERO, |(_, offset)| offset + Sectors::ONE);
        let sectors = end.ceil(self.disc.block());
        stage[..sectors.bytes()].fill(0);
        self.state.with(|state| {
            for (index, offset) in plan.members(items) {
                stage[mask::sector(offset)].copy_from_slice(state.buffer.data(items[index].slot));
            }
        });
        sectors
    }

    /// Notes where the items lie that are in the first `sectors` of the stage, which went to `at`.
    /// Returns the index of the first item that is left.
    pub(super) fn describe(
        &mut self,
        piece: &Piece,
        at: DiscSector,
        sectors: Sectors,
    ) -> Result<usize> {
        let Writer {
            items,
            stage,
            map_writer,
            ..
        } = &mut *self.writer;
        let mut members = piece
            .members(items)
            .take_while(|&(_, offset)| offset < sectors)
            .peekable();
        let previous = |item: &Item| match self.state.with(|state| state.tables.place(item.logical))
        {
            Place::Data(previous) => previous,
            _ => DiscSector(0),
        };
        let mut left = piece.items.start;
        while let Some((index, offset)) = members.next() {
            let Item {
                logical,
                first,
                last,
                cause,
                ..
            } = items[index];
            let mut data = Data {
                logical,
                at: at + offset,
                len: 1,
                previous: previous(&items[index]),
                sum: Sum::ZERO,
                first,
                last,
                cause,
            };
            let follows = |data: &Data, item: &Item| {
                let len = data.sectors();
                let older = if data.previous.0 == 0 {
                    data.previous
                } else {
                    data.previous + len
                };
                let same_write =
                    !item.first && item.logical == data.logical + len && item.cause == cause;
                same_write && !(data.at + len).is_multiple(MAX_RUN) && previous(item) == older
            };
            while let Some((index, _)) =
                members.next_if(|&(index, _)| follows(&data, &items[index]))
            {
                (data.len, data.last) = (data.len + 1, items[index].last);
            }
            data.sum = Sum::of::<H>(
                &self.disc.superblock,
                data.at,
                &stage[offset.byte_range(data.sectors())],
            );
            map_writer.entries.push(Entry::Data(data))?;
            left = index + usize::from(data.len);
        }
        // A cache has zeros for sectors that were blank.
        self.disc.io.distrust(Span::at(at, sectors));
        Ok(left)
    }
}

/// The items of one step.
pub(super) struct Piece {
    pub(super) items: Range<usize>,
    /// In a band, the sector that the stage begins with. In the spares, those bound for them are packed.
    pub(super) first: Option<LogicalSector>,
}

impl Piece {
    /// The index of each item, with its offset in the stage.
    fn members<'a>(&self, items: &'a [Item]) -> impl Iterator<Item = (usize, Sectors)> + 'a {
        let first = self.first;
        let chosen = self
            .items
            .clone()
            .filter(move |&index| first.is_some() || items[index].cause.is_some());
        chosen
            .zip(Sectors::MAX.offsets())
            .map(move |(index, packed)| {
                (
                    index,
                    first.map_or(packed, |first| items[index].logical - first),
                )
            })
    }
}
