// SPDX-License-Identifier: GPL-2.0

//! When to ask "is this still my disc?", and what follows from the answer.
//!
//! Not every drive reports a swap. A swap takes time or a loss of power, however, so the disc is in
//! doubt only after a pause or a reset. The layout supplies the evidence, as a [`Verdict`]. The
//! guard asks again while the verdict is unknown, and gives the disc up only on proof, because
//! giving up drops the buffered writes.

use super::{may_be_swapped, Drive, DriveError, Interruptions, PAIR};
use crate::{
    error::{local, Error, Result},
    host::Host,
    record::{Kind, Tag},
    superblock::COPIES,
    units::{bytes, DiscSector, Id, SECTOR_BYTES},
};

/// How often the disc is examined before its identity counts as unknown.
const ATTEMPTS: u32 = 3;

/// The wait between two attempts.
const RETRY_MILLISECONDS: u32 = 200;

/// What the disc in the drive is, compared with the disc that was attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It has the attached volume, and nothing that can be read shows another state of the volume.
    Same,
    /// It has the attached volume, with records that another writer has added.
    Advanced,
    /// It has another volume, no volume, or a copy that is older or has diverged.
    Different,
    /// Too little can be read to tell.
    Unknown,
}

/// What is known of the identity of the disc in the drive.
#[derive(Clone, Copy)]
pub(crate) struct MediaGuard {
    /// The drive's count when the disc was last known to be the same. `None` forces a check.
    confirmed: Option<Interruptions>,
    /// The drive's count when the disc was last examined, whatever the verdict.
    examined: Interruptions,
    /// When the volume last finished writing.
    last_write: Option<u64>,
    /// The disc has been shown to be another. That is final.
    lost: bool,
}

impl MediaGuard {
    /// Takes the disc that is in `drive` now as the right disc.
    pub(crate) fn new(drive: &impl Drive) -> Self {
        let now = drive.interruptions();
        Self {
            confirmed: Some(now),
            examined: now,
            last_write: None,
            lost: false,
        }
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.lost
    }

    /// Whether a drive with this count of interruptions may have been given another disc.
    pub(crate) fn is_in_doubt(&self, now: Interruptions) -> bool {
        self.lost || self.confirmed != Some(now)
    }

    /// Records that the disc is the same, as of this count of interruptions.
    pub(crate) fn trust(&mut self, now: Interruptions) {
        (self.confirmed, self.examined) = (Some(now), now);
    }

    fn give_up(&mut self) -> Result {
        self.lost = true;
        Err(DriveError::Changed.into())
    }

    /// Makes the next [`Guarded::require_same_disc`] examine the disc.
    pub(crate) fn doubt(&mut self) {
        self.confirmed = None;
    }

    /// Doubts the disc unless it has just been written. Reads can keep the drive busy without
    /// showing what another program has done to the disc in the meantime.
    pub(crate) fn begin_writing<H: Host>(&mut self) {
        if may_be_swapped::<H>(self.last_write) {
            self.doubt();
        }
    }

    pub(crate) fn end_writing<H: Host>(&mut self) {
        self.last_write = Some(H::uptime());
    }
}

/// The user of a drive that has a [`MediaGuard`], and the evidence to identify its disc.
///
/// The checks read the disc, so the drive must hold no unflushed write: a read could receive the
/// error of such a write.
pub(crate) trait Guarded<H: Host> {
    fn guard(&mut self) -> &mut MediaGuard;

    /// See [`Drive::interruptions`].
    fn interruptions(&self) -> Interruptions;

    /// Compares the disc in the drive with the evidence.
    fn identify(&mut self) -> Result<Verdict>;

    /// Fails unless the disc is known to be the same. This comes before every write, and before
    /// any data is trusted that the disc alone vouches for.
    fn require_same_disc(&mut self) -> Result {
        for attempt in 0..ATTEMPTS {
            let now = self.interruptions();
            if self.guard().lost {
                return Err(DriveError::Changed.into());
            } else if !self.guard().is_in_doubt(now) {
                return Ok(());
            } else if attempt > 0 {
                H::sleep(RETRY_MILLISECONDS);
            }
            match self.identify() {
                // A reset during the examination leaves a part of the evidence out of date.
                Ok(Verdict::Same) if self.interruptions().resets == now.resets => {
                    self.guard().trust(now);
                    return Ok(());
                }
                Ok(Verdict::Same | Verdict::Unknown) | Err(Error::Drive(DriveError::Reset)) => {}
                Ok(Verdict::Advanced | Verdict::Different) => return self.guard().give_up(),
                Err(Error::Drive(DriveError::Sense(sense))) if sense.is_unformatted() => {
                    return self.guard().give_up()
                }
                Err(error) => return Err(error),
            }
        }
        self.guard().examined = self.interruptions();
        Err(DriveError::Unidentified.into())
    }

    /// Examines the disc now, and fails if it is shown to be another. An unknown verdict passes.
    fn examine_disc(&mut self) -> Result {
        self.guard().doubt();
        match self.require_same_disc() {
            Err(Error::Drive(DriveError::Unidentified)) => Ok(()),
            result => result,
        }
    }

    /// Does [`Self::examine_disc`] once for each interruption. This suits reads that checksums in
    /// memory protect.
    fn reject_other_disc(&mut self) -> Result {
        let now = self.interruptions();
        if !self.guard().lost && self.guard().examined == now {
            return Ok(());
        }
        self.examine_disc()
    }

    /// Does [`Self::reject_other_disc`] if the drive has been reset, and not for a mere pause.
    fn reject_other_disc_after_reset(&mut self) -> Result {
        let resets = self.interruptions().resets;
        if !self.guard().lost && self.guard().examined.resets == resets {
            return Ok(());
        }
        self.reject_other_disc()
    }

    /// Passes on the `result` of a checksummed read, unless its damage is that of another disc.
    fn explain_damage(&mut self, result: Result) -> Result {
        if let Err(Error::Damaged(_) | Error::Drive(DriveError::Sense(_))) = result {
            self.reject_other_disc()?;
        }
        result
    }
}

/// Looks for the volume `id` in the superblocks of the head at `head`. This is the evidence of last
/// resort, since all copies of a volume have the same superblocks. `scratch` has room for a pair.
pub(crate) fn identify_by_superblock(
    drive: &mut impl Drive,
    (id, head): (Id, DiscSector),
    scratch: &mut [u8],
) -> Result<Verdict> {
    let (pair, mut absent) = (&mut scratch[..bytes(PAIR)], 0);
    for at in COPIES.map(|offset| head + offset) {
        match local(drive.read(at, pair, true))? {
            Some(error) => absent += usize::from(error.is_blank_check()),
            None => match Tag::find(&pair[..SECTOR_BYTES], Kind::Superblock, at + 1) {
                Some(tag) if tag.id == id.0 => return Ok(Verdict::Same),
                _ => absent += 1,
            },
        }
    }
    // Formatting leaves out the copies that fall on defects, so a few absent copies prove nothing.
    if absent > COPIES.len() / 2 || drive.medium()?.recorded <= head + COPIES[0] {
        return Ok(Verdict::Different);
    }
    Ok(Verdict::Unknown)
}
