// SPDX-License-Identifier: GPL-2.0

//! The entries of the defect table and the journal. Each sets something, whatever it was before.

use super::geometry::unchecked_span;
use crate::{
    base::{
        codec::{encode, Decoder},
        invariant::Bug,
        mask::Mask,
        time::UnixSeconds,
        units::{DiscSector, Sectors, Span},
    },
    error::{Error, Result},
    ondisc::checksum::Sum,
};

/// The longest entry.
pub(super) const MAX_BYTES: usize = 16;

/// Kinds from this one up can be ignored.
const OPTIONAL: u64 = 12;

/// A *home* is where a sector or packet lies unless it is spared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    /// The sector with this home lies in a spare, or no longer does.
    Replaced(DiscSector, Option<DiscSector>),
    /// The packet with this home lies in a spare packet.
    Moved(DiscSector, DiscSector),
    /// These sectors of a packet are lost.
    Marked(DiscSector, Mask),
    /// These spare packets are free.
    Available(Span<DiscSector>),
    /// These spares are defective.
    Unusable(Span<DiscSector>),
    /// A packet's checksum.
    Sum(DiscSector, Sum),
    /// These packets hold zeros.
    Zeroed(Span<DiscSector>),
    /// The sectors with these homes have a copy from this sector of the journal on.
    Image(Span<DiscSector>, Sectors),
    /// The update that last wrote a sheet of the ledger.
    Version(u32, u64),
    /// The journal begins in this slot, with the transaction of this number.
    Journal(u32, u64),
    /// The end of what is certified, and the sectors written to the volume in its life.
    Progress(DiscSector, u64),
    /// Nothing is written to the journal before the next defect table.
    Closed,
    /// The user last gave up an unreadable end of the journal at this time, in seconds since 1970.
    AcceptedLoss(UnixSeconds),
}

impl Entry {
    /// Writes it into `out`, and returns its length. `last` is the key of the entry before.
    pub(super) fn encode(
        self,
        out: &mut [u8; MAX_BYTES],
        last: &mut u32,
    ) -> core::result::Result<usize, Bug> {
        let (kind, key, value) = match self {
            Self::Replaced(home, spare) => (0, home.0, spare.unwrap_or_default().0.into()),
            Self::Moved(home, spare) => (1, home.0, spare.0.into()),
            Self::Marked(home, mask) => (2, home.0, mask.0.into()),
            Self::Available(span) => (3, span.start.0, span.len().into()),
            Self::Unusable(span) => (4, span.start.0, span.len().into()),
            Self::Sum(home, sum) => (5, home.0, sum.0),
            Self::Zeroed(span) => (6, span.start.0, span.len().into()),
            Self::Image(span, place) => (
                7,
                span.start.0,
                (u64::from(place) << 8) | u64::from(span.len()),
            ),
            Self::Version(sheet, update) => (8, sheet, update),
            Self::Journal(slot, number) => (9, slot, number),
            Self::Progress(certified, written) => (10, certified.0, written),
            Self::Closed => (12, *last, 0),
            Self::AcceptedLoss(time) => (13, *last, time.0),
        };
        let before = core::mem::replace(last, key);
        let step = (u64::from(key.abs_diff(before)) << 1) | u64::from(key < before);
        encode(out, |out| {
            out.varint((step << 4) | kind).varint(value);
        })
    }

    fn decode(
        fields: &mut Decoder<'_>,
        last: &mut u32,
    ) -> Option<core::result::Result<Option<Self>, u64>> {
        let (first, value) = (fields.long_varint()?, fields.long_varint()?);
        let step = u32::try_from(first >> 5).ok()?;
        *last = if first & 0x10 == 0 {
            last.checked_add(step)
        } else {
            last.checked_sub(step)
        }?;
        let (key, home) = (*last, DiscSector(*last));
        let short = u32::try_from(value).ok();
        Some(Ok(Some(match first & 0xf {
            0 => Self::Replaced(home, Some(DiscSector(short?)).filter(|spare| spare.0 > 0)),
            1 => Self::Moved(home, DiscSector(short?)),
            2 => Self::Marked(home, Mask(short?)),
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
            12 => Self::Closed,
            13 => Self::AcceptedLoss(UnixSeconds(value)),
            kind if kind >= OPTIONAL => return Some(Ok(None)),
            kind => return Some(Err(kind)),
        })))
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
            let known = Self::decode(&mut fields, &mut last).ok_or(invalid)?;
            let newer =
                |kind: u64| Error::NewerFeature("table entry", kind.try_into().unwrap_or(0));
            known.map_err(newer)?.map_or(Ok(()), &mut f)?;
        }
        Ok(())
    }
}
