// SPDX-License-Identifier: GPL-2.0

//! Decoding a summary from the disc, and checking each of its fields.

use super::{
    sectors_for, Entry, Footer, Summary, CLOSED, ENDS_COMMIT, MAX_NOTES, MAX_SECTORS, OPTIONAL,
    POINT, PROTECTED, TAIL_BYTES,
};
use crate::{
    base::{
        codec::Decoder,
        host::Host,
        time::UnixSeconds,
        units::{DiscSector, PointNumber, Sectors, Span, SECTOR_BYTES},
    },
    error::{check, Error, Result},
    layout::{
        common::history::{NamedPoint, Point},
        log::{mapping::Link, points::check_point, Protection},
    },
    ondisc::{
        log_footer::{FOOTER_BYTES, SEALED},
        record::TAG_BYTES,
        superblock::{check_flags, Label, Superblock, FRAME, WRITER_FLAGS},
    },
};

impl<H: Host> Summary<H> {
    /// Decodes the summary that has this `body` and ends at `end` into `self`, and checks every field.
    pub(in crate::layout::log) fn decode(
        &mut self,
        body: &[u8],
        end: DiscSector,
        superblock: &Superblock,
    ) -> Result {
        let sectors = Sectors::of_count(body.len().div_ceil(SECTOR_BYTES));
        let at = end.back(sectors);
        let mut raw = Decoder(&body[body.len() - FOOTER_BYTES..]);
        let mut footer = Footer {
            flags: raw.u32(),
            repeated: raw.u16(),
            own: raw.u16(),
            from: raw.disc(),
            previous: raw.disc(),
            settled: raw.disc(),
            earlier: raw.disc(),
            link: Link::decode(&mut raw, at, superblock)?,
            points: Default::default(),
            written: raw.u64(),
            writer: raw.u64(),
            protection: Protection::default(),
            end,
        };
        check_flags(
            footer.flags,
            ENDS_COMMIT | POINT | CLOSED | SEALED | PROTECTED | WRITER_FLAGS,
            "summary flags",
        )?;
        if footer.flags & PROTECTED != 0 {
            let _head = raw.disc();

            footer.protection = Protection::decode(&mut raw, at, superblock)?;
        }
        let entries = u32::from(footer.repeated) + u32::from(footer.own);
        check(sectors <= MAX_SECTORS, at, "length", sectors.0)?;
        check(sectors_for(entries) <= sectors, at, "entry count", entries)?;
        let own = u32::from(footer.own);
        check(own <= FRAME.count() + MAX_NOTES, at, "entry count", own)?;
        let between = |value: DiscSector, limit| {
            (superblock.start..=limit).contains(&value) && value.is_multiple(superblock.unit)
        };
        check(
            between(footer.previous, at),
            at,
            "segment start",
            footer.previous.0,
        )?;
        check(
            between(footer.from, footer.previous),
            at,
            "earlier segment start",
            footer.from.0,
        )?;
        check(
            between(footer.settled, at),
            at,
            "settled position",
            footer.settled.0,
        )?;
        let earlier = footer.earlier;
        check(
            earlier <= footer.frame() && earlier.is_multiple(FRAME),
            at,
            "earlier frame",
            earlier.0,
        )?;
        self.bytes[..body.len()].copy_from_slice(body);
        self.footer = footer;
        let mut raw = Decoder(&body[body.len() + TAG_BYTES - TAIL_BYTES..]);
        for index in 0..2 {
            let mut point = Point {
                number: PointNumber(raw.u32()),
                end: raw.disc(),
                time: UnixSeconds(raw.u64()),
                written: raw.u32(),
                origin: PointNumber(raw.u32()),
                ..Point::default()
            };
            point.set_flags(raw.u32())?;
            check_point(&point, end, at, superblock)?;
            let (_unused, name) = (raw.u32(), Label(raw.bytes()));
            self.set_point(index, &NamedPoint(point, name));
        }
        self.raw_entries()
            .try_for_each(|raw| self.check_entry(raw, at, superblock))
    }

    fn check_entry(&self, raw: &[u8], at: DiscSector, superblock: &Superblock) -> Result {
        let Some(entry) = Self::decode_entry(raw) else {
            let kind = Decoder(raw).u32();
            return match kind {
                OPTIONAL.. => Ok(()),
                _ => Err(Error::NewerFeature("entry kind", kind)),
            };
        };
        if let Entry::Data(span, position) = entry {
            let frame = position.floor(FRAME);
            let has_table =
                self.table(frame).is_some() && position.saturating_add(span.len()) <= frame + FRAME;
            check(has_table, at, "data position", position.0)?;
        }
        entry.check(Span::new(superblock.start, at), at, superblock)
    }
}

impl Entry {
    /// Checks an entry of the record at `at`, which may refer only to positions in `log`.
    pub(in crate::layout::log) fn check(
        self,
        log: Span<DiscSector>,
        at: DiscSector,
        superblock: &Superblock,
    ) -> Result {
        let (span, position, len) = match self {
            Self::Data(span, position) => (span, position, span.len()),
            Self::Zeroed(span, position) => (span, position, Sectors::ZERO),
            Self::Skip(run) => {
                let inside = superblock.start <= run.start && run.end <= superblock.end;
                return check(inside, at, "skip run", run.start.0);
            }
        };
        check(
            span.end.offset() <= superblock.sectors,
            at,
            "logical address",
            span.start.0,
        )?;
        check(
            log.start <= position && position.saturating_add(len) <= log.end,
            at,
            "data position",
            position.0,
        )
    }
}
