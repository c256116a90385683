// SPDX-License-Identifier: GPL-2.0

//! The entries of the defect table and the journal.
//!
//! Each entry sets a value regardless of the previous one, so applying an entry twice does no harm.

use super::geometry::{unchecked_span, Geometry};
use crate::{
    base::{
        codec::{encode, Decoder},
        mask::Mask,
        time::UnixSeconds,
        units::{DiscSector, Sectors, Span},
    },
    error::{check, Error, Result},
    ondisc::checksum::Sum,
};

/// The length of the longest entry.
pub(super) const MAX_BYTES: usize = 16;

/// A reader may ignore the kinds from this one up.
const OPTIONAL: u32 = 12;

/// The only value of kind 11 that is in use. Every other is left to a later version.
const DEFERRED: u64 = 0x44;

/// One fact in a defect table or a transaction. A *home* is the address at which a sector or packet lies
/// unless it is spared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    /// The sector with this home lies in a spare, or no longer does.
    Replaced(DiscSector, Option<DiscSector>),
    /// The packet with this home lies in a spare packet.
    Moved(DiscSector, DiscSector),
    /// These sectors of the packet with this home are lost.
    Lost(DiscSector, Mask),
    /// These spare packets are free.
    Available(Span<DiscSector>),
    /// These spares are defective.
    Unusable(Span<DiscSector>),
    /// The packet with this home has this checksum.
    Sum(DiscSector, Sum),
    /// These packets hold zeros.
    Zeroed(Span<DiscSector>),
    /// The sectors with these homes have a copy at this offset in the journal's area.
    Image(Span<DiscSector>, Sectors),
    /// The metadata packet of the checksum table with this index was last written by this update.
    Version(u32, u64),
    /// The journal begins in this slot, with the transaction of this number.
    Journal(u32, u64),
    /// The end of what is certified, and the sectors written to the volume in its life.
    Progress(DiscSector, u64),
    /// This intent may have completed a flush. Each of its images has two copies.
    Deferred,
    /// Nothing is written to the journal before the next defect table.
    Closed,
    /// The user last gave up an unreadable end of the journal at this time, in seconds since 1970.
    AcceptedLoss(UnixSeconds),
}

/// An entry as it was read from the disc.
enum Decoded {
    Known(Entry),
    /// An entry from a later version that a reader may ignore.
    Ignorable,
    /// An entry from a later version that a reader must understand, and its kind.
    Unsupported(u32),
}

impl Entry {
    /// Writes the entry into `out`, and returns its length. `last` is the key of the previous entry,
    /// and becomes the key of this one.
    pub(super) fn encode(self, out: &mut [u8; MAX_BYTES], last: &mut u32) -> Result<usize> {
        let (kind, key, value) = match self {
            Self::Replaced(home, spare) => (0, home.0, spare.unwrap_or_default().0.into()),
            Self::Moved(home, spare) => (1, home.0, spare.0.into()),
            Self::Lost(home, mask) => (2, home.0, mask.0.into()),
            Self::Available(span) => (3, span.start.0, span.len().into()),
            Self::Unusable(span) => (4, span.start.0, span.len().into()),
            Self::Sum(home, sum) => (5, home.0, sum.0),
            Self::Zeroed(span) => (6, span.start.0, span.len().into()),
            Self::Image(span, place) => (
                7,
                span.start.0,
                (u64::from(place) << 8) | u64::from(span.len()),
            ),
            Self::Version(index, update) => (8, index, update),
            Self::Journal(slot, number) => (9, slot, number),
            Self::Progress(certified, written) => (10, certified.0, written),
            Self::Deferred => (11, *last, DEFERRED),
            Self::Closed => (12, *last, 0),
            Self::AcceptedLoss(time) => (13, *last, time.0),
        };
        let before = core::mem::replace(last, key);
        let step = (u64::from(key.abs_diff(before)) << 1) | u64::from(key < before);
        Ok(encode(out, |out| {
            out.varint((step << 4) | kind).varint(value);
        })?)
    }

    /// Returns `None` if the entry is cut short or a number is out of range.
    fn decode(fields: &mut Decoder<'_>, last: &mut u32) -> Option<Decoded> {
        let (first, value) = (fields.long_varint()?, fields.long_varint()?);
        let step = u32::try_from(first >> 5).ok()?;
        *last = if first & 0x10 == 0 {
            last.checked_add(step)
        } else {
            last.checked_sub(step)
        }?;
        let (key, home) = (*last, DiscSector(*last));
        let short = u32::try_from(value).ok();
        Some(Decoded::Known(match u32::try_from(first & 0xf).ok()? {
            0 => Self::Replaced(home, Some(DiscSector(short?)).filter(|spare| spare.0 > 0)),
            1 => Self::Moved(home, DiscSector(short?)),
            2 => Self::Lost(home, Mask(short?)),
            3 => Self::Available(unchecked_span(home, Sectors(short?))),
            4 => Self::Unusable(unchecked_span(home, Sectors(short?))),
            5 => Self::Sum(home, Sum(value)),
            6 => Self::Zeroed(unchecked_span(home, Sectors(short?))),
            7 => Self::Image(
                unchecked_span(home, Sectors(short? & 0xff)),
                Sectors(short? >> 8),
            ),
            8 => Self::Version(key, value),
            9 => Self::Journal(key, value),
            10 => Self::Progress(home, value),
            11 if value == DEFERRED => Self::Deferred,
            12 => Self::Closed,
            13 => Self::AcceptedLoss(UnixSeconds(value)),
            kind if kind >= OPTIONAL => return Some(Decoded::Ignorable),
            kind => return Some(Decoded::Unsupported(kind)),
        }))
    }

    /// Calls `f` on each entry in the `body` of the page `at`.
    pub(super) fn each(body: &[u8], at: DiscSector, mut f: impl FnMut(Self) -> Result) -> Result {
        let (mut fields, mut last) = (Decoder(body), 0);
        while !fields.0.is_empty() {
            let invalid = Error::Invalid {
                at,
                field: "entry after the key",
                found: last,
            };
            match Self::decode(&mut fields, &mut last).ok_or(invalid)? {
                Decoded::Known(entry) => f(entry)?,
                Decoded::Ignorable => {}
                Decoded::Unsupported(kind) => return Err(Error::NewerFeature("table entry", kind)),
            }
        }
        Ok(())
    }

    /// Checks that an entry that was read from the record `at` refers only to places within the volume.
    pub(super) fn check_bounds(self, geometry: &Geometry, at: DiscSector) -> Result {
        let Geometry {
            unit,
            journal,
            spares,
            ..
        } = *geometry;
        let data = geometry.packets();
        let inside = |area: Span<DiscSector>, span: Span<DiscSector>| {
            !span.is_empty() && area.intersect(span) == span
        };
        let packets = |area, span: Span<DiscSector>| {
            inside(area, span) && span.start.is_multiple(unit) && span.end.is_multiple(unit)
        };
        let packet = |area, home| packets(area, unchecked_span(home, unit));
        let (valid, field, found) = match self {
            Self::Replaced(home, spare) => (
                data.contains(home) && spare.is_none_or(|spare| spares.contains(spare)),
                "replaced sector",
                home.0,
            ),
            Self::Moved(home, spare) => (
                geometry
                    .movable()
                    .into_iter()
                    .any(|area| packet(area, home))
                    && packet(spares, spare),
                "replaced packet",
                home.0,
            ),
            Self::Lost(home, mask) => (
                packet(data, home) && (mask - Mask::all(unit)).is_empty(),
                "marked packet",
                home.0,
            ),
            Self::Available(span) => (packets(spares, span), "available spare", span.start.0),
            Self::Unusable(span) => (inside(spares, span), "unusable spare", span.start.0),
            Self::Sum(home, _) => (packet(data, home), "packet", home.0),
            Self::Zeroed(span) => (packets(data, span), "zeroed packet", span.start.0),
            Self::Image(span, place) => (
                inside(data, span)
                    && span.split(unit).count() == 1
                    && place % unit + span.len() <= unit
                    && place < journal.len(),
                "image",
                span.start.0,
            ),
            Self::Version(index, _) => (
                index < geometry.checksum_packets(),
                "checksum packet",
                index,
            ),
            Self::Journal(slot, number) => (
                slot < geometry.slots() && number < 1 << 62,
                "journal slot",
                slot,
            ),
            Self::Progress(end, _) => {
                (end == data.end || packet(data, end), "certified end", end.0)
            }
            Self::Closed | Self::AcceptedLoss(_) | Self::Deferred => return Ok(()),
        };
        check(valid, at, field, found)
    }
}
