// SPDX-License-Identifier: GPL-2.0

//! Finding the indexes and the symbols on a disc, with the log's help or without.

use super::{
    index::{hash, Index},
    pages::PageDecoder,
};
use crate::{
    careful_reader::{recorded, CarefulReader, CHUNK},
    spans::{add, within},
    Process,
};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    device::{Drive, Result},
    layout::log::Protection,
    ops::parity_page::{Credentials, Page, PageHeader},
};
use std::{collections::HashMap, ops::ControlFlow};

/// The first page of an area lies within this many sectors of its start, unless it is lost.
const FIRST_PAGE: Sectors = Sectors(1024);

/// A stretch whose index has been read.
pub(super) struct Stretch {
    pub(super) header: PageHeader,
    pub(super) index: Index,
}

/// Where the symbols of a stretch lie.
pub(super) struct Symbols {
    /// The position of each symbol that can be read.
    pub(super) positions: Vec<Option<DiscSector>>,
    /// What could not be read during the search.
    pub(super) unreadable: Vec<Span<DiscSector>>,
}

impl Symbols {
    pub(super) fn missing(&self) -> impl Iterator<Item = u32> + '_ {
        (0..)
            .zip(&self.positions)
            .filter_map(|(symbol, at)| at.is_none().then_some(symbol))
    }
}

pub(super) struct Search<'a> {
    drive: &'a mut dyn Drive,
    reader: CarefulReader,
    recorded: Vec<Span<DiscSector>>,
    /// The volume, once that is known.
    credentials: Option<Credentials>,
    unreadable: Vec<Span<DiscSector>>,
}

impl<'a> Search<'a> {
    pub(super) fn new(drive: &'a mut dyn Drive, credentials: Option<Credentials>) -> Result<Self> {
        let medium = drive.medium()?;
        let recorded = recorded(drive, &medium)?;

        Ok(Self {
            drive,
            reader: CarefulReader::new(medium, &[]),
            recorded,
            credentials,
            unreadable: Vec::new(),
        })
    }

    fn chunks(&self, span: Span<DiscSector>) -> Vec<Span<DiscSector>> {
        within(&self.recorded, span)
            .flat_map(|part| part.split(CHUNK))
            .collect()
    }

    /// Calls `visit` on each readable sector of `span`, until it breaks.
    fn scan(
        &mut self,
        span: Span<DiscSector>,
        mut visit: impl FnMut(DiscSector, &[u8]) -> ControlFlow<()>,
    ) -> Result {
        let mut buffer = vec![0; CHUNK.bytes()];

        for chunk in self.chunks(span) {
            let (data, mut failed) = (&mut buffer[..chunk.len().bytes()], Vec::new());

            self.reader
                .read(self.drive, chunk.start, data, &mut |span, _| {
                    add(&mut failed, span)
                })?;
            for (at, sector) in chunk.iter().zip(data.chunks(SECTOR_BYTES)) {
                if failed.iter().any(|span| span.contains(at)) {
                    add(&mut self.unreadable, Span::single(at));
                } else if visit(at, sector).is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The header of the first page in `span` that belongs to the volume and is `wanted`.
    fn first_page(
        &mut self,
        span: Span<DiscSector>,
        wanted: impl Fn(&PageHeader) -> bool,
    ) -> Result<Option<PageHeader>> {
        let (credentials, mut found) = (self.credentials, None);

        self.scan(span, |at, sector| {
            found = Page::decode::<Process>(sector, at)
                .map(|page| page.header)
                .filter(|header| {
                    credentials.is_none_or(|known| known == header.credentials) && wanted(header)
                });
            found.map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    /// Searches back from `end` for any page. Within a ring of damage, only one sector of each chunk is tried.
    fn last_page(
        &mut self,
        end: DiscSector,
        wanted: impl Fn(&PageHeader) -> bool,
    ) -> Result<Option<PageHeader>> {
        let (mut sector, mut is_in_ring) = ([0; SECTOR_BYTES], false);

        for chunk in self.chunks(Span::new(DiscSector(0), end)).into_iter().rev() {
            if is_in_ring
                && self
                    .reader
                    .read_once(self.drive, chunk.start, &mut sector, false)
                    .is_err_and(|error| error.is_local())
            {
                continue;
            }
            self.unreadable.clear();
            if let Some(header) = self.first_page(chunk, &wanted)? {
                return Ok(Some(header));
            }
            is_in_ring = self.unreadable == [chunk];
        }
        Ok(None)
    }

    /// Reads the area of which a page has this `header`, until its index is known.
    fn read_index(&mut self, header: PageHeader) -> Result<Option<Stretch>> {
        let (mut decoder, mut scanned) = (PageDecoder::new(header), header.area.start);

        // A later page may show that the area has been extended.
        while scanned < decoder.header.area.end && !decoder.is_complete() {
            let span = Span::new(scanned, decoder.header.area.end);

            scanned = span.end;
            self.scan(span, |at, sector| {
                Page::decode::<Process>(sector, at).inspect(|page| decoder.add(page));
                if decoder.is_complete() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            })?;
        }
        let header = decoder.header;

        Ok(decoder
            .finish()
            .and_then(|bytes| Index::decode(bytes, header.area.start))
            .map(|index| Stretch { header, index }))
    }

    fn page_at_start(&mut self, start: DiscSector) -> Result<Option<PageHeader>> {
        self.first_page(Span::at(start, FIRST_PAGE), |header| {
            header.area.start == start
        })
    }

    /// The stretch of the area that begins at `start`, if the first pages of that area can be read.
    pub(super) fn stretch_at(&mut self, start: DiscSector) -> Result<Option<Stretch>> {
        self.page_at_start(start)?
            .map_or(Ok(None), |header| self.read_index(header))
    }

    /// All stretches whose index can be read, from the oldest on. Each area names the one before, and the log's
    /// `protection` names the newest. Where that chain is broken, the disc is searched.
    pub(super) fn stretches(&mut self, protection: Option<&Protection>) -> Result<Vec<Stretch>> {
        let (mut found, mut end) = (Vec::new(), self.reader.medium.recorded);
        let mut next = protection.map(|protection| protection.covered_end);

        if let Some(protection) = protection {
            end = end.min(protection.area.end);
            if protection.is_unfinished() {
                found.extend(self.stretch_at(protection.area.start)?);
                end = protection.area.start;
            }
        }
        while next != Some(DiscSector(0)) {
            let mut header = next
                .map(|start| self.page_at_start(start))
                .transpose()?
                .flatten();

            if header.is_none() {
                header = self.last_page(end, |header| {
                    next.is_none_or(|start| header.area.start <= start)
                })?;
            }
            let Some(header) = header else { break };

            self.credentials = Some(header.credentials);
            found.extend(self.read_index(header)?);
            (end, next) = (header.area.start, Some(header.previous));
        }
        found.reverse();
        Ok(found)
    }

    /// Looks for the symbols of an `index` in these `places`, until all are found.
    pub(super) fn symbols(
        &mut self,
        index: &Index,
        places: &[Span<DiscSector>],
        progress: &mut dyn FnMut(),
    ) -> Result<Symbols> {
        let hashes = || (0..index.code.parity().0).map(|symbol| index.hash(symbol));
        let mut positions: HashMap<_, _> = hashes().map(|hash| (hash, None)).collect();
        let mut missing = positions.len();

        self.unreadable.clear();
        for &place in places {
            if missing == 0 {
                break;
            }
            self.scan(place, |at, sector| {
                if let Some(position @ None) = positions.get_mut(&hash(sector)) {
                    (*position, missing) = (Some(at), missing - 1);
                    progress();
                }
                if missing == 0 {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            })?;
        }
        Ok(Symbols {
            positions: hashes().map(|hash| positions[&hash]).collect(),
            unreadable: std::mem::take(&mut self.unreadable),
        })
    }
}
