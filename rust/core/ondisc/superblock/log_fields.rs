// SPDX-License-Identifier: GPL-2.0

//! The fields that only the superblock of a log has.

use super::{LayoutKind, Superblock};
use crate::base::{
    codec::{encode, Decoder},
    invariant::Bug,
    units::{Id, PointNumber, Sectors},
};

const PARITY_OFFSET: usize = 4;
const ORIGIN_OFFSET: usize = 8;

/// The volume of which a log is a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The id of that volume.
    pub id: Id,
    /// The last point that is copied. Until the copy has that point, it is unfinished.
    pub last_point: PointNumber,
    /// A hash of the numbers of all points that are copied, by which a copy is resumed.
    pub selection: u64,
}

impl Superblock {
    /// The fields from `offset` on, which read as zeros for another layout.
    fn log_fields(&self, offset: usize) -> Decoder<'_> {
        match self.layout {
            LayoutKind::Log => Decoder(&self.layout_fields[offset..]),
            LayoutKind::Mdt | LayoutKind::Slip => Decoder(&[]),
        }
    }

    /// The sectors of an earlier recording that a `log` volume began with. They lie at their own addresses.
    pub fn kept(&self) -> Sectors {
        self.log_fields(0).sectors()
    }

    /// The share of parity that the tool adds by itself, in thousandths.
    pub fn parity_permille(&self) -> Option<u32> {
        Some(self.log_fields(PARITY_OFFSET).u32().min(1000)).filter(|&permille| permille > 0)
    }

    /// The volume of which this one is a copy.
    pub fn origin(&self) -> Option<Origin> {
        let mut fields = self.log_fields(ORIGIN_OFFSET);
        let origin = Origin {
            id: Id(fields.bytes()),
            last_point: PointNumber(fields.u32()),
            selection: fields.u64(),
        };

        (origin.id != Id::default()).then_some(origin)
    }

    /// Sets what [`Self::kept`], [`Self::parity_permille`] and [`Self::origin`] return.
    #[cfg_attr(not(feature = "ops"), expect(dead_code))]
    pub(crate) fn set_log_fields(
        &mut self,
        kept: Sectors,
        parity_permille: Option<u32>,
        origin: Option<Origin>,
    ) -> Result<(), Bug> {
        encode(&mut self.layout_fields, |out| {
            out.u32(kept.0).u32(parity_permille.unwrap_or(0));
            if let Some(origin) = origin {
                out.bytes(&origin.id.0)
                    .u32(origin.last_point.0)
                    .u64(origin.selection);
            }
        })
        .map(drop)
    }
}
