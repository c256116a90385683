// SPDX-License-Identifier: GPL-2.0

//! The entries of the map.

use super::{runs::Run, Geometry};
use crate::{
    base::{
        codec::{Decoder, Encoder},
        invariant::OrBug,
        time::UnixSeconds,
        units::{DiscSector, LogicalSector, NonZeroSectors, Sectors, Span},
    },
    error::{check, Error, Result},
    ondisc::checksum::Sum,
};

pub(super) const ENTRY_BYTES: usize = 28;

/// The most sectors that a [`Sum`] covers. No data entry crosses a multiple of this length on the disc.
pub(super) const MAX_RUN: NonZeroSectors = NonZeroSectors::of::<32>();

/// The flags of a data entry.
const FIRST: u8 = 1;
const LAST: u8 = 2;

/// Kinds from this one on may be ignored by a reader that does not know them.
const OPTIONAL: u8 = 0x80;

const ACCEPTED_LOSS: u8 = OPTIONAL;

/// Why data lies in the spares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The data's place in its band was already written.
    Collision = 1,
    /// The data's band had slipped too often.
    Band = 2,
    /// The data had slipped too often in a row.
    Row = 3,
    /// The sectors had been written before.
    Overwrite = 4,
}

impl Cause {
    const ALL: [Self; 4] = [Self::Collision, Self::Band, Self::Row, Self::Overwrite];
}

/// An entry for sectors of one write that are neighbours both in the volume and on the disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Data {
    pub(super) logical: LogicalSector,
    pub(super) at: DiscSector,
    pub(super) len: u8,
    /// Where the previous version of the sectors lies, unless they read as zeros before.
    pub(super) previous: Option<DiscSector>,
    pub(super) sum: Sum,
    /// Whether the write begins with these sectors.
    pub(super) first: bool,
    /// Whether the write ends with these sectors.
    pub(super) last: bool,
    pub(super) cause: Option<Cause>,
}

impl Data {
    /// The number of sectors.
    pub(super) fn sectors(&self) -> Sectors {
        Sectors(self.len.into())
    }

    /// The sectors on the disc, with their checksum.
    pub(super) fn run(&self) -> Run {
        Run {
            span: self.span(),
            sum: self.sum,
        }
    }

    pub(super) fn span(&self) -> Span<DiscSector> {
        Span::at(self.at, self.sectors())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Entry {
    /// Stands for an entry that has not been found in any page.
    #[default]
    Missing,
    /// An optional entry of a later format version, which is copied as it is.
    Unknown([u8; ENTRY_BYTES]),
    Data(Data),
    /// Sectors that were zeroed, and the next free spare at that time, which orders their versions.
    Zeroed(Span<LogicalSector>, DiscSector),
    /// Blocks that data slips past.
    Flaw(Span<DiscSector>),
    /// The user gave up an unreadable end of the map at this time, in seconds since 1970.
    AcceptedLoss(UnixSeconds),
}

impl Entry {
    pub(super) fn encode(&self, out: &mut Encoder<'_>) {
        let (head, fields, sum) = match *self {
            Self::Missing => ([0; 4], [0; 4], Sum::ZERO),
            Self::Unknown(bytes) => {
                out.bytes(&bytes);
                return;
            }
            Self::Data(data) => {
                let first = if data.first { FIRST } else { 0 };
                let flags = if data.last { first | LAST } else { first };
                let head = [1, flags, data.cause.map_or(0, |cause| cause as u8), 0];
                (
                    head,
                    [
                        data.len.into(),
                        data.logical.0,
                        data.at.0,
                        data.previous.map_or(0, |at| at.0),
                    ],
                    data.sum,
                )
            }
            Self::Zeroed(span, at) => (
                [2, 0, 0, 0],
                [span.len().0, span.start.0, at.0, 0],
                Sum::ZERO,
            ),
            Self::Flaw(span) => ([3, 0, 0, 0], [span.len().0, 0, span.start.0, 0], Sum::ZERO),
            Self::AcceptedLoss(time) => ([ACCEPTED_LOSS, 0, 0, 0], [0; 4], Sum(time.0)),
        };
        fields
            .into_iter()
            .fold(out.bytes(&head), Encoder::u32)
            .u64(sum.0);
    }

    /// Reads the next entry of the page that lies at `page`.
    pub(super) fn decode(
        from: &mut Decoder<'_>,
        geometry: &Geometry,
        page: DiscSector,
    ) -> Result<Self> {
        let bytes = from.bytes();
        let mut fields = Decoder(&bytes);
        let [kind, flags, cause, _] = fields.bytes();
        let (len, logical, at) = (fields.sectors(), fields.logical(), fields.disc());
        let (previous, sum, end) = (fields.disc(), Sum(fields.u64()), at.saturating_add(len));
        let in_volume = || {
            check(
                logical.saturating_add(len).offset() <= geometry.sectors,
                page,
                "logical address",
                logical.0,
            )
        };
        let placed = |valid| check(valid && !len.is_zero(), page, "disc address", at.0);
        match kind {
            1 => {
                in_volume()?;
                placed(geometry.data().contains(at) && end <= at.floor(MAX_RUN) + MAX_RUN)?;
                Ok(Self::Data(Data {
                    logical,
                    at,
                    len: u8::try_from(len.0).or_bug()?,
                    previous: (previous != DiscSector(0)).then_some(previous),
                    sum,
                    first: flags & FIRST != 0,
                    last: flags & LAST != 0,
                    cause: Cause::ALL.into_iter().find(|&known| known as u8 == cause),
                }))
            }
            2 => {
                in_volume()?;
                placed(geometry.spares.start <= at && at <= geometry.spares.end)?;
                Ok(Self::Zeroed(Span::at(logical, len), at))
            }
            3 => {
                let aligned = [at, end]
                    .iter()
                    .all(|edge| edge.is_multiple(geometry.rules.block));
                placed(aligned && geometry.bands.start <= at && end <= geometry.map.end)?;
                Ok(Self::Flaw(Span::new(at, end)))
            }
            ACCEPTED_LOSS => Ok(Self::AcceptedLoss(UnixSeconds(sum.0))),
            _ if kind >= OPTIONAL => Ok(Self::Unknown(bytes)),
            _ => Err(Error::NewerFeature("map entry", kind.into())),
        }
    }
}
