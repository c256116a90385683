// SPDX-License-Identifier: GPL-2.0

//! Mapping records: what a stretch of the log did to the map, in one place.
//!
//! A record covers the log from its parent's end. Every 8th takes in the seven before it, every
//! 64th all since the last such, and so on, which keeps the chain from the newest record to the
//! log's start short. A record without a parent is a checkpoint. Each sector stands alone, so any
//! of them can be written again elsewhere.

use super::{points::check_point, summary::Entry, State};
use crate::{
    base::{
        codec::{encode, Decoder, Encoder},
        host::{Host, Lock},
        invariant::{ensure, Bug},
        time::UnixSeconds,
        units::{count, DiscSector, LogicalSector, PointNumber, Sectors, Span, SECTOR_BYTES},
    },
    error::{check, Error, Result},
    layout::common::{
        history::{NamedPoint, Point},
        map::Place,
        skip::{SkipList, PENDING},
    },
    ondisc::{
        record::{Kind, TAG_BYTES},
        superblock::{check_flags, Label, Superblock, LABEL_BYTES},
    },
};

/// The log that may pass before the next record is due, in sectors: 8 MiB.
pub(super) const INTERVAL: Sectors = Sectors(4096);

/// The most records in a chain. Merging keeps it at 7 for each octal digit of the record number.
pub(super) const MAX_CHAIN: usize = 64;

const HEADER_BYTES: usize = 36;
const PAYLOAD_BYTES: usize = SECTOR_BYTES - HEADER_BYTES - TAG_BYTES;
const MAX_ENTRY_BYTES: usize = 15;
const MAX_POINT_BYTES: usize = 40 + LABEL_BYTES;

/// Points that are encoded for each hold of the lock.
const POINTS_STEP: usize = 1024;

const DATA: u32 = 1;
const ZEROED: u32 = 2;
const SKIP: u32 = 3;
/// Entries of kind 0 have their own kind in the place of a length.
const POINT: u32 = 1 << 2;
const NOTED_POINT: u32 = 2 << 2;

/// Names a mapping record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Link {
    /// Counts from 1.
    pub(super) number: u32,
    /// The end of the log that it covers.
    pub(super) to: DiscSector,
    /// Its sectors are somewhere in here.
    pub(super) place: Span<DiscSector>,
}

impl Link {
    pub(super) fn encode(link: Option<Self>, out: &mut Encoder<'_>) {
        let Self { number, to, place } = link.unwrap_or_default();
        out.u32(number)
            .u32(to.0)
            .u32(place.start.0)
            .u32(place.end.0);
    }

    /// Decodes a link in the record at `at`. Links point backwards, so following them ends.
    pub(super) fn decode(
        raw: &mut Decoder<'_>,
        at: DiscSector,
        superblock: &Superblock,
    ) -> Result<Option<Self>> {
        let (number, to, start, end) = (raw.u32(), raw.disc(), raw.disc(), raw.disc());
        let ordered = superblock.start < to && to <= start && start < end && end <= at;
        check(
            number == 0 || (ordered && to.is_multiple(superblock.unit)),
            at,
            "link position",
            start.0,
        )?;
        Ok((number > 0).then_some(Self {
            number,
            to,
            place: Span { start, end },
        }))
    }
}

/// The number of the newest record that record `number` leaves in the chain.
pub(super) fn merges_down_to(number: u32) -> u32 {
    number.saturating_sub(1 << (number.trailing_zeros().min(30) / 3 * 3))
}

/// What every sector of a record repeats.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) number: u32,
    pub(super) to: DiscSector,
    pub(super) sectors: Sectors,
    pub(super) parent: Option<Link>,
}

impl Header {
    /// The start of the log that the record covers.
    pub(super) fn from(&self, superblock: &Superblock) -> DiscSector {
        self.parent.map_or(superblock.start, |parent| parent.to)
    }
}

/// What a record lists.
pub(super) enum Listed {
    Entry(Entry),
    Point(NamedPoint),
}

/// The ends of a sector's last extent, its data and its last run, and its last point. Entries count
/// from them.
#[derive(Default)]
struct Cursor {
    logical: LogicalSector,
    data: DiscSector,
    run: DiscSector,
    point: Point,
}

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

    fn push_point(&mut self, NamedPoint(point, name): &NamedPoint) {
        self.make_room(MAX_POINT_BYTES);
        let (last, name) = (
            core::mem::replace(&mut self.cursor.point, *point),
            name.as_str(),
        );
        let noted = point.origin != PointNumber::NONE || point.flags() != 0 || !name.is_empty();
        let mut encoded = [0; MAX_POINT_BYTES];
        let len = encode(&mut encoded, |out| {
            out.varint(if noted { NOTED_POINT } else { POINT })
                .varint(point.number.0.wrapping_sub(last.number.0))
                .varint(point.end.0.wrapping_sub(last.end.0))
                .varint(point.time.0.wrapping_sub(last.time.0))
                .varint(point.written.wrapping_sub(last.written));
            if noted {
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
pub(super) struct Draft<H: Host> {
    pub(super) header: Header,
    /// The sectors, without their tags.
    pub(super) bytes: H::Array<u8>,
    /// Where each went, or [`PENDING`].
    pub(super) places: H::Array<DiscSector>,
}

impl<H: Host> Draft<H> {
    /// Encodes record `number`, for the log from `parent` to `to`. Returns `None` if that would
    /// take more than `limit` sectors.
    pub(super) fn new(
        state: &impl Lock<State<H>>,
        skips: &SkipList<H>,
        (number, parent, to): (u32, Option<Link>, DiscSector),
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
                            // A checkpoint has nothing older to hide, but for a kept recording.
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

    /// The link to the record, once every sector has a place.
    pub(super) fn link(&self) -> Option<Link> {
        let (&first, &last) = (self.places.iter().min()?, self.places.iter().max()?);
        let Header { number, to, .. } = self.header;
        (last != PENDING).then(|| Link {
            number,
            to,
            place: Span::new(first, last.next()),
        })
    }
}

/// Whether `data`, which was read `at`, is a sector of a record with a good checksum.
pub(super) fn is_whole<H: Host>(superblock: &Superblock, data: &[u8], at: DiscSector) -> bool {
    superblock.owner.open::<H>(data, Kind::Mapping, at.next()) != Ok(None)
}

/// One checked sector of a record.
pub(super) struct Sector<'a> {
    pub(super) header: Header,
    pub(super) index: Sectors,
    at: DiscSector,
    payload: &'a [u8],
}

impl<'a> Sector<'a> {
    /// Decodes the sector at `at`, if it belongs to the record that `link` names.
    pub(super) fn decode(
        body: &'a [u8],
        at: DiscSector,
        link: Link,
        superblock: &Superblock,
    ) -> Result<Option<Self>> {
        let mut raw = Decoder(body);
        let (number, to, index, sectors) = (raw.u32(), raw.disc(), raw.sectors(), raw.sectors());
        if (number, to) != (link.number, link.to) {
            return Ok(None);
        }
        let parent = Link::decode(&mut raw, at, superblock)?;
        let flags = raw.u32();
        check_flags(flags, 0, "mapping flags")?;
        check(sectors <= link.place.len(), at, "length", sectors.0)?;
        check(index < sectors, at, "sector index", index.0)?;
        if let Some(parent) = parent {
            check(
                parent.to < to && parent.number < number,
                at,
                "parent",
                parent.number,
            )?;
        }
        Ok(Some(Self {
            header: Header {
                number,
                to,
                sectors,
                parent,
            },
            index,
            at,
            payload: raw.0,
        }))
    }

    /// Calls `f` on each entry.
    pub(super) fn entries(
        &self,
        superblock: &Superblock,
        mut f: impl FnMut(&Listed) -> Result,
    ) -> Result {
        let log = Span::new(self.header.from(superblock), self.header.to);
        let mut raw = Decoder(self.payload);
        let mut cursor = Cursor::default();
        while raw.0.first().is_some_and(|&byte| byte != 0) {
            let found = count(raw.0.len());
            let malformed = Error::Invalid {
                at: self.at,
                field: "entry, with bytes left",
                found,
            };
            let listed = match raw.varint().ok_or(malformed)? {
                head @ (POINT | NOTED_POINT) => {
                    Self::point(&mut raw, &mut cursor, head).map(Listed::Point)
                }
                head if head & 3 == 0 => return Err(Error::NewerFeature("mapping entry", head)),
                head => Self::entry(&mut raw, &mut cursor, head, log).map(Listed::Entry),
            };
            let listed = listed.ok_or(malformed)?;
            match &listed {
                Listed::Entry(entry) => entry.check(log, self.at, superblock),
                Listed::Point(named) => check_point(&named.0, log.end, self.at, superblock),
            }?;
            f(&listed)?;
        }
        Ok(())
    }

    fn point(raw: &mut Decoder<'_>, cursor: &mut Cursor, head: u32) -> Option<NamedPoint> {
        let (last, mut name) = (cursor.point, Label::default());
        cursor.point = Point {
            number: PointNumber(last.number.0.wrapping_add(raw.varint()?)),
            end: DiscSector(last.end.0.wrapping_add(raw.varint()?)),
            time: UnixSeconds(last.time.0.wrapping_add(raw.long_varint()?)),
            written: last.written.wrapping_add(raw.varint()?),
            ..Point::default()
        };
        if head == NOTED_POINT {
            cursor.point.origin = PointNumber(raw.varint()?);
            cursor.point.set_flags(raw.varint()?).ok()?;
            let len = raw.varint()? as usize;
            let (text, rest) = raw.0.split_at_checked(len)?;
            name.0.get_mut(..len)?.copy_from_slice(text);
            raw.0 = rest;
        }
        Some(NamedPoint(cursor.point, name))
    }

    fn entry(
        raw: &mut Decoder<'_>,
        cursor: &mut Cursor,
        head: u32,
        log: Span<DiscSector>,
    ) -> Option<Entry> {
        // The caller checks the entry, so the sums here may be out of range.
        let (gap, len) = (Sectors(raw.varint()?), Sectors(head >> 2));
        let start = cursor.logical.saturating_add(gap);
        let span = Span::new(start, start.saturating_add(len));

        match head & 3 {
            DATA => {
                let step = raw.varint()?;
                let at = if step & 1 == 0 {
                    cursor.data.saturating_add(Sectors(step >> 1))
                } else {
                    cursor.data.back(Sectors(step >> 1))
                };
                (cursor.logical, cursor.data) = (span.end, at.saturating_add(span.len()));
                Some(Entry::Data(span, at))
            }
            // Nothing in the record's stretch of the log is newer, so its end is as good as the truth.
            ZEROED => {
                cursor.logical = span.end;
                Some(Entry::Zeroed(span, log.end.back(Sectors::ONE)))
            }
            SKIP => {
                let start = cursor.run.saturating_add(gap);
                let run = Span::new(start, start.saturating_add(len));
                cursor.run = run.end;
                Some(Entry::Skip(run))
            }
            _ => None,
        }
    }
}
