// SPDX-License-Identifier: GPL-2.0

//! Filling a parity area: pages of the index at its start, middle and end, and the symbols in between.

use super::{
    index::{hash, Index},
    pages::{pages_in_place, PageEncoder, PLACES},
    scratch::Scratch,
};
use crate::archive::Progress;
use anyhow::Result;
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    cache::Platform,
    device::Medium,
    error::Error,
    layout::log::Protection,
    ops::{
        append::Appender,
        parity_page::{Credentials, Page, PageHeader},
    },
};
use std::collections::VecDeque;

/// The sectors that are written and read back at once: 8 MiB.
const BATCH: NonZeroSectors = NonZeroSectors::of::<4096>();

/// A summary follows this many sectors, so that an attach never searches far for one.
const SUMMARY_INTERVAL: NonZeroSectors = NonZeroSectors::of::<16384>();

/// The batches in a row of which nothing may read back, before the disc counts as too bad.
const MAX_FUTILE_BATCHES: u32 = 16;

/// The disc that this many more `sectors` of an area may take, with its summaries, links and defects.
fn with_allowance(sectors: Sectors, medium: &Medium) -> Sectors {
    let link = u32::from(medium.links);
    let units = (sectors / SUMMARY_INTERVAL + 8) * (1 + link) + sectors.div_ceil(BATCH) * link + 4;

    (sectors + sectors / 40).ceil(medium.unit) + units * medium.unit
}

/// The size of the area for this much `parity` and an index of this many bytes.
pub(super) fn footprint(parity: Sectors, index_bytes: usize, medium: &Medium) -> Sectors {
    with_allowance(
        parity + PLACES * pages_in_place(index_bytes, medium.unit),
        medium,
    )
}

#[derive(Clone, Copy)]
enum Item {
    Page(u32),
    Symbol(u32),
}

pub(super) struct Burn<'a, 'd, H: Platform> {
    appender: &'a mut Appender<'d, H>,
    index: &'a Index,
    pages: PageEncoder<'a>,
    /// The symbols, row by row.
    symbols: &'a Scratch,
    header: PageHeader,
    /// The area may grow up to this position.
    limit: DiscSector,
    sealing: bool,
}

impl<'a, 'd, H: Platform> Burn<'a, 'd, H> {
    /// The header for a new area after the newest summary. The area is still empty.
    pub(super) fn header(appender: &Appender<'d, H>, index: &Index) -> Result<PageHeader> {
        let status = appender.status();

        Ok(PageHeader {
            credentials: Credentials::of(&status.condition.superblock),
            area: Span::new(status.log_end, status.log_end),
            previous: status.protection.covered_end,
            bytes: index.bytes().len().try_into()?,
            digest: hash(index.bytes()),
        })
    }

    pub(super) fn new(
        appender: &'a mut Appender<'d, H>,
        index: &'a Index,
        symbols: &'a Scratch,
        header: PageHeader,
        limit: DiscSector,
        sealing: bool,
    ) -> Self {
        Self {
            appender,
            index,
            pages: PageEncoder::new(index.bytes()),
            symbols,
            header,
            limit,
            sealing,
        }
    }

    /// What the summaries have to say of the area as it is now. A promise that no data follows is never shortened.
    fn protection(&self) -> Protection {
        let status = self.appender.status();
        let end = if self.sealing {
            status.condition.superblock.end
        } else {
            self.header.area.end
        };

        Protection {
            area: Span::new(self.header.area.start, end.max(status.protection.area.end)),
            ..status.protection
        }
    }

    /// Makes sure that the area has room for the `remaining` sectors and the last summaries.
    fn reserve(&mut self, remaining: Sectors) -> Result<()> {
        let medium = *self.appender.medium();
        let next = self.appender.next_position()?.ceil(medium.unit);

        if next + remaining + 6 * medium.unit <= self.header.area.end {
            return Ok(());
        }
        self.header.area.end = self
            .header
            .area
            .end
            .max(self.limit.min(next + with_allowance(remaining, &medium)));
        if next + remaining.min(BATCH.get()) + 2 * medium.unit > self.header.area.end {
            return Err(Error::Full.into());
        } else if self.protection() != self.appender.status().protection {
            self.appender.set_protection(self.protection())?;
            self.appender.add_summary()?;
        }
        Ok(())
    }

    /// Writes the `items`, and returns those that do not read back.
    fn write(&mut self, items: &[Item]) -> Result<Vec<Item>> {
        let (start, code) = (self.appender.next_position()?, self.index.code);
        let (mut data, mut failed) = (vec![0; items.len() * SECTOR_BYTES], Vec::new());

        for ((&item, sector), at) in items
            .iter()
            .zip(data.chunks_mut(SECTOR_BYTES))
            .zip(start.0..)
        {
            match item {
                Item::Page(number) => Page {
                    header: self.header,
                    number,
                    payload: self.pages.payload(number),
                }
                .encode::<H>(sector, DiscSector(at))?,
                Item::Symbol(symbol) => {
                    let (row, column) = code.place_of(symbol);

                    self.symbols.read(row * code.columns + column, sector)?;
                }
            }
        }
        self.appender.append(&data, &mut |at| {
            failed.extend(items.get((at - start).index()))
        })?;
        Ok(failed)
    }

    /// Burns these `symbols` and the pages, and records that the parity is complete. The pages at the start are
    /// there already unless the area `is_new`.
    pub(super) fn run(
        mut self,
        symbols: &[u32],
        is_new: bool,
        progress: &mut Progress<'_>,
    ) -> Result<()> {
        let in_place = pages_in_place(self.index.bytes().len(), self.appender.medium().unit).0;
        let place = |number: u32| (number * in_place..(number + 1) * in_place).map(Item::Page);
        let (first_half, second_half) = symbols.split_at(symbols.len() / 2);
        let mut queue: VecDeque<_> = (place(0).filter(|_| is_new))
            .chain(first_half.iter().copied().map(Item::Symbol))
            .chain(place(1))
            .chain(second_half.iter().copied().map(Item::Symbol))
            .chain(place(2))
            .collect();
        let (all, mut futile_batches) =
            (u64::from(self.index.code.sectors) + queue.len() as u64, 0);

        while !queue.is_empty() {
            self.reserve(Sectors::of_count(queue.len()))?;
            let items: Vec<_> = queue
                .drain(..queue.len().min(BATCH.get().index()))
                .collect();
            let failed = self.write(&items)?;
            let next = self.appender.next_position()?;

            futile_batches = if failed.len() == items.len() {
                futile_batches + 1
            } else {
                0
            };
            if futile_batches > MAX_FUTILE_BATCHES {
                return Err(Error::WriteFailed {
                    at: next,
                    cause: None,
                }
                .into());
            }
            failed
                .into_iter()
                .rev()
                .for_each(|item| queue.push_front(item));
            if next - self.appender.log_end() >= SUMMARY_INTERVAL {
                self.appender.add_summary()?;
            }
            progress(all - queue.len() as u64, all);
        }
        self.finish()
    }

    fn finish(self) -> Result<()> {
        let (protection, parity) = (self.protection(), self.index.code.parity());
        // Damage takes whole units, and a symbol that met a defect lies a little later than it should.
        let own_run = parity - parity / 10;
        let longest_run = if self.index.from == DiscSector(0) {
            own_run
        } else {
            own_run.min(protection.longest_run)
        };

        self.appender.set_protection(Protection {
            covered_end: protection.area.start,
            longest_run,
            ..protection
        })?;
        Ok(self.appender.commit()?)
    }
}
