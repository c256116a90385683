// SPDX-License-Identifier: GPL-2.0

//! The media guard: the only place that asks "is this still my disc?", and acts on the answer.
//!
//! Not every drive reports a swap. A swap takes time or a loss of power, however, so the disc is in
//! doubt only after a pause or a reset. The layout supplies the evidence, as a [`Verdict`]. The
//! guard asks again while the verdict is unknown, and gives the disc up only on proof, because
//! giving up drops the buffered writes.
//!
//! Each volume has one guard, in its [`Io`](super::io::Io). The guard lies below the layouts because a
//! commit has to ask it again after each reset.

use crate::{
    base::{
        host::Host,
        time::{Duration, Instant},
        units::{DiscSector, Id, SECTOR_BYTES},
    },
    device::{may_be_swapped, Drive, DriveError, Interruptions, PAIR},
    error::{local, Error, Result},
    ondisc::{
        record::{Kind, Tag},
        superblock::COPIES,
    },
};

/// How often the disc is examined before its identity counts as unknown.
const ATTEMPTS: u32 = 3;

/// The wait between two attempts.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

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

/// What a check sets out to show.
#[derive(Clone, Copy)]
pub(crate) enum Claim {
    /// The disc has all that the attached volume had, so its data may be passed on.
    SameData,
    /// Nobody else has written to the disc either, so it may be written.
    SameState,
}

/// When a claim was last checked, by the drive's count of interruptions.
#[derive(Clone, Copy)]
struct Checks {
    /// When the claim was last shown to hold. `None` forces a check.
    confirmed: Option<Interruptions>,
    /// When the disc was last examined, whatever the verdict.
    examined: Interruptions,
}

/// What is known of the identity of the disc in the drive.
pub(crate) struct MediaGuard {
    checks: [Checks; 2],
    /// When the volume last finished writing.
    last_write: Option<Instant>,
    /// The disc has been shown to be another. That is final.
    lost: bool,
}

impl MediaGuard {
    /// Takes the disc that is in the drive `now` as the right disc.
    pub(super) fn new(now: Interruptions) -> Self {
        Self {
            checks: [Checks {
                confirmed: Some(now),
                examined: now,
            }; 2],
            last_write: None,
            lost: false,
        }
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.lost
    }

    /// Whether a `claim` needs a check, in a drive that has this count of interruptions.
    pub(super) fn is_in_doubt(&self, claim: Claim, now: Interruptions) -> bool {
        self.lost || self.checks[claim as usize].confirmed != Some(now)
    }

    /// Records that a `claim` holds, as of this count of interruptions.
    pub(crate) fn trust(&mut self, claim: Claim, now: Interruptions) {
        self.checks[claim as usize] = Checks {
            confirmed: Some(now),
            examined: now,
        };
    }

    fn give_up(&mut self) -> Result {
        self.lost = true;
        Err(DriveError::Changed.into())
    }

    /// Doubts the disc unless it has just been written. Reads can keep the drive busy without
    /// showing what another program has done to the disc in the meantime.
    pub(crate) fn begin_writing<H: Host>(&mut self) {
        if may_be_swapped::<H>(self.last_write) {
            self.checks[Claim::SameState as usize].confirmed = None;
        }
    }

    /// Records the end of a write. Unless the drive has `obeyed`, the next write needs a check.
    pub(crate) fn end_writing<H: Host>(&mut self, obeyed: bool) {
        self.last_write = obeyed.then(H::uptime);
    }

    /// Whether the drive did as it was told in the last write.
    pub(crate) fn was_obeyed(&self) -> bool {
        self.last_write.is_some()
    }
}

/// Compares the disc in the drive with what a layout knows, for one [`Claim`].
pub(crate) trait Identify<H: Host> {
    /// What the verdict [`Verdict::Same`] shows.
    const CLAIM: Claim;

    /// The volume's guard, and the drive's count of interruptions at this moment.
    fn guard(&mut self) -> (&mut MediaGuard, Interruptions);

    /// Reads the disc, and says what it is.
    fn identify(&mut self) -> Result<Verdict>;
}

/// The guard's policy. The blanket implementation keeps a layout from replacing any part of it.
///
/// The checks read the disc, so the drive must hold no unflushed write: a read could receive the
/// error of such a write.
pub(crate) trait Guarded<H: Host> {
    /// Fails unless the disc is known to be the same. This comes before every write, and before
    /// any data is trusted that the disc alone vouches for.
    fn require_same_disc(&mut self) -> Result;

    /// Examines the disc now, and fails if it is shown to be another. An unknown verdict passes.
    fn examine_disc(&mut self) -> Result;

    /// Does [`Self::examine_disc`] once for each interruption. This suits reads that checksums in
    /// memory protect.
    fn reject_other_disc(&mut self) -> Result;

    /// Does [`Self::reject_other_disc`] if the drive has been reset, and not for a mere pause.
    fn reject_other_disc_after_reset(&mut self) -> Result;

    /// Passes on the `result` of a checksummed read, unless its damage is that of another disc.
    fn explain_damage(&mut self, result: Result) -> Result;
}

impl<H: Host, T: Identify<H>> Guarded<H> for T {
    fn require_same_disc(&mut self) -> Result {
        for attempt in 0..ATTEMPTS {
            let (guard, before) = self.guard();

            if guard.lost {
                return Err(DriveError::Changed.into());
            } else if !guard.is_in_doubt(T::CLAIM, before) {
                return Ok(());
            } else if attempt > 0 {
                H::sleep(RETRY_PAUSE);
            }
            let verdict = self.identify();
            let (guard, after) = self.guard();

            match verdict {
                // A reset during the examination leaves a part of the evidence out of date.
                Ok(Verdict::Same) if after.resets == before.resets => {
                    guard.trust(T::CLAIM, before);
                    return Ok(());
                }
                Ok(Verdict::Same | Verdict::Unknown) | Err(Error::Drive(DriveError::Reset)) => {}
                Ok(Verdict::Advanced | Verdict::Different) => return guard.give_up(),
                Err(Error::Drive(DriveError::Sense(sense))) if sense.is_unformatted() => {
                    return guard.give_up()
                }
                Err(error) => return Err(error),
            }
        }
        let (guard, now) = self.guard();

        guard.checks[T::CLAIM as usize].examined = now;
        Err(DriveError::Unidentified.into())
    }

    fn examine_disc(&mut self) -> Result {
        self.guard().0.checks[T::CLAIM as usize].confirmed = None;
        match self.require_same_disc() {
            Err(Error::Drive(DriveError::Unidentified)) => Ok(()),
            result => result,
        }
    }

    fn reject_other_disc(&mut self) -> Result {
        let (guard, now) = self.guard();

        if !guard.lost && guard.checks[T::CLAIM as usize].examined == now {
            return Ok(());
        }
        self.examine_disc()
    }

    fn reject_other_disc_after_reset(&mut self) -> Result {
        let (guard, now) = self.guard();

        if !guard.lost && guard.checks[T::CLAIM as usize].examined.resets == now.resets {
            return Ok(());
        }
        self.reject_other_disc()
    }

    fn explain_damage(&mut self, result: Result) -> Result {
        if let Err(Error::Damaged(_) | Error::Drive(DriveError::Sense(_))) = result {
            self.reject_other_disc()?;
        }
        result
    }
}

/// What data says of the disc that has returned it, while that disc is in doubt.
#[derive(Clone, Copy)]
pub(crate) enum Testimony {
    /// Only the right disc has this data.
    ProvesDisc,
    /// The data is safe to pass on from any disc, because the layout will check it.
    Harmless,
    /// The data may be another disc's, and nothing later would show that.
    Unproven,
}

/// What a layout knows for [`Claim::SameData`]. It is applied below the cache, which would otherwise
/// keep another disc's data.
pub(crate) trait Evidence<H: Host> {
    /// Whether a pause calls for a check before the next read, and not only a reset.
    const CHECKS_BEFORE_READ: bool;

    /// Reads the disc, and says what it is. `scratch` has room for a pair of sectors.
    fn identify(&mut self, drive: &mut impl Drive, scratch: &mut [u8]) -> Result<Verdict>;

    /// Judges the `data` that has been read from `at`.
    fn judge(&self, at: DiscSector, data: &[u8]) -> Testimony;

    /// Takes note of the `data` that the right disc has returned from `at`.
    fn note_read(&mut self, at: DiscSector, data: &[u8]);

    /// Takes note of the `data` that is being written `at` an address.
    fn note_write(&mut self, at: DiscSector, data: &[u8]);

    /// May gather evidence that saves later checks, after a read up to `end` has needed one.
    fn look_ahead(&mut self, drive: &mut impl Drive, end: DiscSector, scratch: &mut [u8])
        -> Result;
}

/// The evidence of a layout that has all its checksums in memory. Such a layout rejects another
/// disc's data by itself, so [`Claim::SameData`] needs no check.
pub(crate) struct ChecksumsInMemory;

impl<H: Host> Evidence<H> for ChecksumsInMemory {
    const CHECKS_BEFORE_READ: bool = false;

    fn identify(&mut self, _: &mut impl Drive, _: &mut [u8]) -> Result<Verdict> {
        Ok(Verdict::Same)
    }

    fn judge(&self, _: DiscSector, _: &[u8]) -> Testimony {
        Testimony::Harmless
    }

    fn note_read(&mut self, _: DiscSector, _: &[u8]) {}

    fn note_write(&mut self, _: DiscSector, _: &[u8]) {}

    fn look_ahead(&mut self, _: &mut impl Drive, _: DiscSector, _: &mut [u8]) -> Result {
        Ok(())
    }
}

/// Looks for the volume `id` in the superblocks of the head at `head`. This is the evidence of last
/// resort, since all copies of a volume have the same superblocks. `scratch` has room for a pair.
pub(crate) fn identify_by_superblock(
    drive: &mut impl Drive,
    id: Id,
    head: DiscSector,
    scratch: &mut [u8],
) -> Result<Verdict> {
    let (pair, mut absent) = (&mut scratch[..PAIR.bytes()], 0);
    for at in COPIES.map(|offset| head + offset) {
        match local(drive.read(at, pair, true))? {
            Some(error) => absent += usize::from(error.is_blank_check()),
            None => match Tag::find(&pair[..SECTOR_BYTES], Kind::Superblock, at.next()) {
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
