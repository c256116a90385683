// SPDX-License-Identifier: GPL-2.0

//! Mapping records: what a stretch of the log did to the map, in one place.
//!
//! A record covers the log from its parent's end. Every 8th record merges the seven before it, every
//! 64th the 63 before it, and so on, which keeps the chain from the newest record to the log's start
//! short. A record without a parent is a checkpoint. Each sector of a record stands alone, so any
//! sector can be written again elsewhere.

mod draft;

pub(super) use draft::MappingDraft;

use super::{points::check_point, summary::Entry};
use crate::{
    base::{
        codec::{Decoder, Encoder},
        host::Host,
        time::UnixSeconds,
        units::{count, DiscSector, LogicalSector, PointNumber, Sectors, Span},
    },
    error::{check, Error, Result},
    layout::common::history::{NamedPoint, Point},
    ondisc::{
        record::Kind,
        superblock::{check_flags, Label, Superblock},
    },
};

/// The log that may pass before the next record is due, in sectors: 8 MiB.
pub(super) const INTERVAL: Sectors = Sectors(4096);

/// The most records in a chain. Merging keeps it at 7 for each octal digit of the record number.
pub(super) const MAX_CHAIN: usize = 64;

const HEADER_BYTES: usize = 36;

const DATA: u32 = 1;
const ZEROED: u32 = 2;
const SKIP: u32 = 3;
/// Entries of kind 0 have their own kind in the place of a length.
const POINT: u32 = 1 << 2;
const ANNOTATED_POINT: u32 = 2 << 2;

/// Names a mapping record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Link {
    /// The record's number, which counts from 1.
    pub(super) number: u32,
    /// The end of the log that the record covers.
    pub(super) to: DiscSector,
    /// The record's sectors lie somewhere in this span.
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

/// The number of the newest record that record `number` leaves in the chain. Merging by powers of 8 gives
/// attach a short chain to follow, and no write has to wait for the whole map to be written.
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
pub(super) enum MappingEntry {
    Entry(Entry),
    Point(NamedPoint),
}

/// Entries are stored as differences from the entry before in the same sector. These are the ends of
/// the last extent in the volume and on the disc, the end of the last skip run, and the last point.
#[derive(Default)]
struct Cursor {
    logical: LogicalSector,
    data: DiscSector,
    run: DiscSector,
    point: Point,
}

/// Whether `data`, which was read `at`, is a sector of a record with a good checksum.
pub(super) fn is_whole<H: Host>(superblock: &Superblock, data: &[u8], at: DiscSector) -> bool {
    superblock.owner.open::<H>(data, Kind::Mapping, at.next()) != Ok(None)
}

/// One checked sector of a record.
pub(super) struct MappingSector<'a> {
    pub(super) header: Header,
    pub(super) index: Sectors,
    at: DiscSector,
    payload: &'a [u8],
}

impl<'a> MappingSector<'a> {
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
        mut f: impl FnMut(&MappingEntry) -> Result,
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
                head @ (POINT | ANNOTATED_POINT) => {
                    Self::point(&mut raw, &mut cursor, head).map(MappingEntry::Point)
                }
                head if head & 3 == 0 => return Err(Error::NewerFeature("mapping entry", head)),
                head => Self::entry(&mut raw, &mut cursor, head, log).map(MappingEntry::Entry),
            };
            let listed = listed.ok_or(malformed)?;
            match &listed {
                MappingEntry::Entry(entry) => entry.check(log, self.at, superblock),
                MappingEntry::Point(named) => check_point(&named.0, log.end, self.at, superblock),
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
        if head == ANNOTATED_POINT {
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
            // A record does not store where a range was zeroed. No other entry in the part of the log
            // that the record covers touches the range, so the end of that part gives the right order.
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
