// SPDX-License-Identifier: GPL-2.0

//! What the drive can do with the disc: its features, and the formats that it offers.

use super::{
    cdb,
    medium::{be32, DVD_R},
    Mmc, Transport,
};
use crate::{
    base::{host::Host, units::Sectors},
    device::{DriveError, Result},
};

/// MMC feature codes.
const INCREMENTAL_STREAMING: u16 = 0x21;
const PSEUDO_OVERWRITE: u16 = 0x38;

/// A descriptor of READ FORMAT CAPACITIES.
#[derive(Clone, Copy)]
pub(super) struct FormatDescriptor {
    pub(super) sectors: Sectors,
    pub(super) kind: u8,
    pub(super) parameter: u32,
}

/// The reply to READ FORMAT CAPACITIES.
pub(super) struct Formats([u8; 252]);

impl Formats {
    /// Whether the drive calls the disc unformatted.
    pub(super) fn is_unformatted(&self) -> bool {
        self.0[8] & 3 == 1
    }

    /// The first of these `kinds` of format that the drive offers.
    pub(super) fn find(&self, kinds: &[u8]) -> Option<FormatDescriptor> {
        let descriptors = self.0[4..].chunks_exact(8).take(usize::from(self.0[3]) / 8);
        // The first descriptor describes the disc's present format, and is no offer.
        let offers = descriptors.skip(1).map(|raw| FormatDescriptor {
            sectors: Sectors(be32(raw, 0)),
            kind: raw[4] >> 2,
            parameter: be32(raw, 4) & 0xff_ffff,
        });

        kinds
            .iter()
            .find_map(|&kind| offers.clone().find(|offer| offer.kind == kind))
    }
}

/// Turns the drive's refusal of a query, or a reply that is too short, into `None`.
fn if_answered<R>(reply: Result<R>) -> Result<Option<R>> {
    match reply {
        Ok(reply) => Ok(Some(reply)),
        Err(DriveError::Sense(sense)) if sense.is_refusal() => Ok(None),
        Err(DriveError::BadReply(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Calls `f` on the formats of the disc, unless the drive does not list any.
    #[inline(never)]
    pub(super) fn with_formats<R>(
        &mut self,
        f: impl FnOnce(&Formats) -> Option<R>,
    ) -> Result<Option<R>> {
        let reply = self.query("READ FORMAT CAPACITIES", &cdb(0x23, 0, 0, 252), 12);

        Ok(if_answered(reply)?.and_then(|reply| f(&Formats(reply))))
    }

    /// Whether the drive calls the disc unformatted.
    pub(super) fn is_unformatted(&mut self) -> Result<bool> {
        Ok(self.with_formats(|formats| Some(formats.is_unformatted()))? == Some(true))
    }

    /// Whether the feature with this `code` applies to the disc, or `None` if the drive does not say.
    fn has_feature(&mut self, code: u16) -> Result<Option<bool>> {
        const ONE_FEATURE: u8 = 2;
        const CURRENT: u8 = 1;

        let command = cdb(0x46, ONE_FEATURE, u32::from(code) << 16, 16);
        let reply = if_answered(self.query::<16>("GET CONFIGURATION", &command, 8))?;

        Ok(reply.map(|reply| {
            be32(&reply, 0) >= 8 && reply[8..10] == code.to_be_bytes() && reply[10] & CURRENT != 0
        }))
    }

    /// See [`super::Recorder::writes_packets`].
    pub(super) fn can_write_packets(&mut self) -> Result<bool> {
        Ok(
            !self.uses_write_parameters()
                || self.has_feature(INCREMENTAL_STREAMING)? != Some(false),
        )
    }

    /// Whether the BD-R in the drive is formatted for pseudo-overwrite. Some drives show the feature for
    /// a disc that could still be formatted so.
    pub(super) fn find_pseudo_overwrite(&mut self, is_blank: bool) -> Result<bool> {
        Ok(self.has_feature(PSEUDO_OVERWRITE)? == Some(true)
            && !(is_blank && self.is_unformatted()?))
    }

    /// A number that grows as the drive uses up the disc's management area, if the drive tells one: the
    /// last recorded sector of a DVD-R's RMA, or the count of updates of a BD-R's disc definition.
    pub fn management_counter(&mut self) -> Result<Option<u32>> {
        const BLU_RAY: u8 = 1;
        const DISC_DEFINITION: u8 = 0x08;
        const RECORDING_MANAGEMENT: u8 = 0x0d;

        let (media, format, offset) = match self.profile {
            DVD_R => (0, RECORDING_MANAGEMENT, 4),
            _ if self.is_blu_ray() => (BLU_RAY, DISC_DEFINITION, 8),
            _ => return Ok(None),
        };
        let command = [0xad, media, 0, 0, 0, 0, 0, format, 0, 12, 0, 0];
        let reply = if_answered(self.query::<12>("READ DISC STRUCTURE", &command, offset + 4))?;

        Ok(reply.map(|reply| be32(&reply, offset)))
    }
}
