// SPDX-License-Identifier: GPL-2.0

//! Encoding a mapping record, and keeping track of where its sectors go.

use super::{Cursor, Header, Link, ANNOTATED_POINT, DATA, HEADER_BYTES, POINT, SKIP, ZEROED};
use crate::{
    base::{
        codec::encode,
        host::{Host, Lock},
        invariant::{ensure, Bug},
        units::{count, DiscSector, PointNumber, Sectors, Span, SECTOR_BYTES},
    },
    error::Result,
    layout::{
        common::{
            history::NamedPoint,
            map::Place,
            skip::{SkipList, PENDING},
        },
        log::{summary::Entry, State},
    },
    ondisc::{record::TAG_BYTES, superblock::LABEL_BYTES},
};

const PAYLOAD_BYTES: usize = SECTOR_BYTES - HEADER_BYTES - TAG_BYTES;
const MAX_ENTRY_BYTES: usize = 15;
const MAX_POINT_BYTES: usize = 40 + LABEL_BYTES;

/// Points that are encoded for each hold of the lock.
const POINTS_STEP: usize = 1024;

/// Packs entries into sectors. Those past the end of `out` are only counted.
struct Packer<'a> {
    out: &'a mut [u8],
    sector: Sectors,
    used: usize,
    cursor: Cursor,
    /// The first failure. Entries come from callbacks that cannot return one.
    result: core::result::Result<(), Bug>,
}

impl Packer<'_> {
    fn make_room(&mut self, len: usize) {
        if self.used + len > PAYLOAD_BYTES {
            (self.sector, self.used, self.cursor) =
                (self.sector + Sectors::ONE, 0, Cursor::default());
        }
    }

    fn put(&mut self, encoded: core::result::Result<&[u8], Bug>) {
        let offset = self.sector.bytes() + HEADER_BYTES + self.used;

        match encoded {
            Ok(encoded) => {
                if let Some(payload) = self.out.get_mut(offset..offset + encoded.len()) {
                    payload.copy_from_slice(encoded);
                }
                self.used += encoded.len();
            }
            Err(bug) => self.result = self.result.and(Err(bug)),
        }
    }

    fn push_point(&mut self, named: &NamedPoint) {
        let NamedPoint(point, name) = named;

        self.make_room(MAX_POINT_BYTES);
        let (last, name) = (
            core::mem::replace(&mut self.cursor.point, *point),
            name.as_str(),
        );
        let is_annotated =
            point.origin != PointNumber::NONE || point.flags() != 0 || !name.is_empty();
        let mut encoded = [0; MAX_POINT_BYTES];
        let len = encode(&mut encoded, |out| {
            out.varint(if is_annotated { ANNOTATED_POINT } else { POINT })
                .varint(point.number.0.wrapping_sub(last.number.0))
                .varint(point.end.0.wrapping_sub(last.end.0))
                .varint(point.time.0.wrapping_sub(last.time.0))
                .varint(point.written.wrapping_sub(last.written));
            if is_annotated {
                out.varint(point.origin.0)
                    .varint(point.flags())
                    .varint(count(name.len()))
                    .bytes(name.as_bytes());
            }
        });
        self.put(len.map(|len| &encoded[..len]));
    }

    /// Packs the points that end after `from`.
    fn push_points<H: Host>(&mut self, state: &impl Lock<State<H>>, from: DiscSector) {
        let mut numbers = state
            .with(|state| state.tables.points.first_after(from).0..=state.tables.points.newest().0);
        while !numbers.is_empty() {
            state.with(|state| {
                let step = numbers.by_ref().take(POINTS_STEP);
                step.filter_map(|number| state.tables.points.get(PointNumber(number)))
                    .for_each(|point| self.push_point(&point));
            });
        }
    }

    fn push(&mut self, entry: Entry) {
        self.make_room(MAX_ENTRY_BYTES);
        let cursor = &mut self.cursor;
        let mut encoded = [0; MAX_ENTRY_BYTES];
        let len = encode(&mut encoded, |out| match entry {
            Entry::Data(span, at) => {
                let step = if at >= cursor.data {
                    (at - cursor.data).0 << 1
                } else {
                    ((cursor.data - at).0 << 1) | 1
                };
                out.varint((span.len().0 << 2) | DATA)
                    .varint((span.start - cursor.logical).0)
                    .varint(step);
                (cursor.logical, cursor.data) = (span.end, at + span.len());
            }
            Entry::Zeroed(span, _) => {
                out.varint((span.len().0 << 2) | ZEROED)
                    .varint((span.start - cursor.logical).0);
                cursor.logical = span.end;
            }
            Entry::Skip(run) => {
                out.varint((run.len().0 << 2) | SKIP)
                    .varint((run.start - cursor.run).0);
                cursor.run = run.end;
            }
        });
        self.put(len.map(|len| &encoded[..len]));
    }
}

/// A record on its way to the disc.
pub(in crate::layout::log) struct MappingDraft<H: Host> {
    header: Header,
    /// The sectors, without their tags.
    bytes: H::Array<u8>,
    /// The place of each sector on the disc, or [`PENDING`].
    places: H::Array<DiscSector>,
}

impl<H: Host> MappingDraft<H> {
    /// Encodes record `number`, for the log from `parent` to `to`. Returns `None` if that would
    /// take more than `limit` sectors.
    pub(in crate::layout::log) fn new(
        state: &impl Lock<State<H>>,
        skips: &SkipList<H>,
        number: u32,
        parent: Option<Link>,
        to: DiscSector,
        limit: Sectors,
    ) -> Result<Option<Self>> {
        let (superblock, chunks) =
            state.with(|state| (state.condition.superblock, state.tables.map.chunk_count()));
        let mut header = Header {
            number,
            to,
            sectors: Sectors::ZERO,
            parent,
        };
        let from = header.from(&superblock);
        let pack = |out: &mut [u8]| {
            let mut packer = Packer {
                out,
                sector: Sectors::ZERO,
                used: 0,
                cursor: Cursor::default(),
                result: Ok(()),
            };
            for run in skips.runs().iter().filter(|run| run.noted >= from) {
                packer.push(Entry::Skip(run.span));
            }
            packer.push_points(state, from);
            for chunk in 0..chunks {
                state.with(|state| {
                    state
                        .tables
                        .map
                        .changed(chunk, from, |span, place| match place {
                            Place::Data(at) => packer.push(Entry::Data(span, at)),
                            // A checkpoint needs zeroed ranges only to hide a kept recording, since
                            // nothing else is older.
                            Place::Zeroed(at)
                                if parent.is_some() || span.start.offset() < superblock.kept() =>
                            {
                                packer.push(Entry::Zeroed(span, at))
                            }
                            _ => {}
                        });
                });
            }
            packer.result.map(|()| packer.sector + Sectors::ONE)
        };
        header.sectors = pack(&mut [])?;
        if header.sectors > limit {
            return Ok(None);
        }
        let places = H::array(header.sectors.index(), || PENDING)?;
        let mut encoded = H::zeros(header.sectors.bytes())?;
        ensure(pack(&mut encoded)? == header.sectors)?;
        for (sector, index) in encoded.chunks_mut(SECTOR_BYTES).zip(0..) {
            encode(sector, |out| {
                out.u32(number).u32(to.0).u32(index).u32(header.sectors.0);
                Link::encode(parent, out);
            })?;
        }
        Ok(Some(Self {
            header,
            bytes: encoded,
            places,
        }))
    }

    pub(in crate::layout::log) fn header(&self) -> &Header {
        &self.header
    }

    /// The sectors that have no place yet.
    pub(in crate::layout::log) fn unplaced(&self) -> Sectors {
        Sectors::of_count(self.places.iter().filter(|&&at| at == PENDING).count())
    }

    /// Whether some sectors have a place and others have none.
    pub(in crate::layout::log) fn is_partly_placed(&self) -> bool {
        !self.unplaced().is_zero() && self.unplaced() < self.header.sectors
    }

    /// The index of the first sector without a place, from the index `from` on.
    pub(in crate::layout::log) fn next_unplaced(&self, from: usize) -> Option<usize> {
        (from..self.places.len()).find(|&index| self.places[index] == PENDING)
    }

    /// Gives the place `at` to the first sector without a place, and returns that sector's bytes. The
    /// search begins at the index `cursor`, which it moves to that sector.
    pub(in crate::layout::log) fn place_sector(
        &mut self,
        cursor: &mut usize,
        at: DiscSector,
    ) -> Option<&[u8]> {
        *cursor = self.next_unplaced(*cursor)?;
        self.places[*cursor] = at;
        Some(&self.bytes[Sectors::of_count(*cursor).byte_range(Sectors::ONE)])
    }

    pub(in crate::layout::log) fn places_mut(&mut self) -> impl Iterator<Item = &mut DiscSector> {
        self.places.iter_mut()
    }

    /// The link to the record, once every sector has a place.
    pub(in crate::layout::log) fn link(&self) -> Option<Link> {
        let (&first, &last) = (self.places.iter().min()?, self.places.iter().max()?);
        let Header { number, to, .. } = self.header;
        (last != PENDING).then(|| Link {
            number,
            to,
            place: Span::new(first, last.next()),
        })
    }
}
