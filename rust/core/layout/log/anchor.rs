// SPDX-License-Identifier: GPL-2.0

//! Anchors: what a block device has in place of a next writable address.
//!
//! No write of the log has ever been issued at or after the anchored position, so attach searches back
//! from there and the log resumes there. Both copies are on the device before a write relies on them.
//! Either copy is therefore enough, and the later of the two positions is always safe.

use crate::{
    base::{
        codec::{self, Decoder},
        host::Host,
        invariant::Bug,
        units::{DiscSector, Sectors, SECTOR_BYTES},
    },
    device::{self, Drive, DriveError, PAIR},
    error::{check, local, Result},
    ondisc::{record::Kind, superblock::Superblock},
};

/// The offsets of the anchor's two copies in the head.
pub(crate) const COPIES: [Sectors; 2] = [Sectors(256), Sectors(288)];

/// The most that a crash wastes, in sectors: 64 MiB.
const MAX_STEP: Sectors = Sectors(32 * 1024);

/// The error for a device that acknowledges an anchor and then returns other bytes.
const EIO: DriveError = DriveError::Io(5);

#[derive(Clone, Copy)]
pub(crate) struct Anchor(DiscSector);

/// Writes the copy for `at`, which anchors `end`, into the zeroed `sector`.
pub(crate) fn encode<H: Host>(
    sector: &mut [u8],
    superblock: &Superblock,
    at: DiscSector,
    end: DiscSector,
) -> core::result::Result<(), Bug> {
    codec::encode(sector, |out| {
        out.u32(end.0);
    })?;
    superblock.owner.write_tag::<H>(sector, Kind::Anchor, at)
}

impl Anchor {
    /// Reads the anchor of a volume that has one. If both copies are lost, anything may be in use.
    pub(super) fn read<H: Host>(
        drive: &mut impl Drive,
        superblock: &Superblock,
    ) -> Result<Option<Self>> {
        if !superblock.anchored {
            return Ok(None);
        }
        let mut pair = H::zeros(PAIR.bytes())?;
        let mut latest = None;
        for at in COPIES.map(|offset| superblock.head + offset) {
            if local(drive.read(at, &mut pair, true))?.is_some() {
                continue;
            }
            if let Some(body) =
                superblock
                    .owner
                    .open::<H>(&pair[..SECTOR_BYTES], Kind::Anchor, at.next())?
            {
                let end = Decoder(body).disc();
                let inside = (superblock.start..=superblock.end).contains(&end);
                check(
                    inside && end.is_multiple(superblock.unit),
                    at,
                    "anchored position",
                    end.0,
                )?;
                latest = latest.max(Some(end));
            }
        }
        Ok(Some(Self(latest.unwrap_or(superblock.end))))
    }

    pub(super) fn end(self) -> DiscSector {
        self.0
    }

    /// Where to move the anchor before writing up to `end`, if it is not far enough already.
    pub(super) fn raised_for(self, superblock: &Superblock, end: DiscSector) -> Option<DiscSector> {
        let step = MAX_STEP.min(superblock.end.offset() / 128);
        (end > self.0).then(|| (end + step).floor(superblock.unit).min(superblock.end))
    }

    /// Stores `end` in both copies, one after the other so that a power cut tears at most one.
    pub(super) fn store<H: Host>(
        &mut self,
        drive: &mut impl Drive,
        superblock: &Superblock,
        end: DiscSector,
        scratch: &mut [u8],
    ) -> device::Result {
        let (pair, read_back) = scratch[..(2 * PAIR).bytes()].split_at_mut(PAIR.bytes());
        self.0 = self.0.min(end);
        for at in COPIES.map(|offset| superblock.head + offset) {
            pair.fill(0);
            encode::<H>(&mut pair[..SECTOR_BYTES], superblock, at, end)?;
            drive.write(at, pair)?;
            drive.flush()?;
            drive.read(at, read_back, true)?;
            if pair != read_back {
                return Err(EIO);
            }
        }
        self.0 = end;
        Ok(())
    }
}
