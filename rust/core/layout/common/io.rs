// SPDX-License-Identifier: GPL-2.0

//! A layout's way to its drive: the cache, the media guard, and the last check before a write.

use super::{
    guard::{Claim, Evidence, Guarded, Identify, MediaGuard, Testimony, Verdict},
    source::SectorSource,
    Options,
};
use crate::{
    base::{
        host::Host,
        invariant::ensure,
        units::{DiscSector, Id, Sectors, Span, MAX_SECTORS, SECTOR_BYTES},
    },
    cache::{unmapped, CacheClient, DiscIdentity, Platform, Remap, Take},
    device::{Drive, DriveError, Interruptions, Result, PAIR},
    error::{self, Error},
};

/// The error of a check, as the error of the command that needed the check.
fn drive_error(error: Error) -> DriveError {
    match error {
        Error::Drive(error) => error,
        Error::Bug(bug) => bug.into(),
        Error::Interrupted => DriveError::Interrupted,
        _ => DriveError::Busy,
    }
}

/// A drive that passes on no data of another disc.
struct GuardedDrive<H: Host, D, E> {
    drive: D,
    guard: MediaGuard,
    evidence: H::Boxed<E>,
    scratch: H::Array<u8>,
}

impl<H: Host, D: Drive, E: Evidence<H>> Identify<H> for GuardedDrive<H, D, E> {
    const CLAIM: Claim = Claim::SameData;

    fn guard(&mut self) -> (&mut MediaGuard, Interruptions) {
        (&mut self.guard, self.drive.interruptions())
    }

    fn identify(&mut self) -> error::Result<Verdict> {
        self.evidence.identify(&mut self.drive, &mut self.scratch)
    }
}

impl<H: Host, D: Drive, E: Evidence<H>> GuardedDrive<H, D, E> {
    fn check_before_read(&mut self) -> error::Result {
        if E::CHECKS_BEFORE_READ {
            self.require_same_disc()
        } else {
            self.reject_other_disc_after_reset()
        }
    }

    /// Fails unless the `data` that was read from `at` is safe to pass on.
    fn check_after_read(&mut self, at: DiscSector, data: &[u8], fresh: bool) -> error::Result {
        let now = self.drive.interruptions();

        if self.guard.is_in_doubt(Claim::SameData, now) {
            match self.evidence.judge(at, data) {
                Testimony::ProvesDisc => self.guard.trust(Claim::SameData, now),
                // A layout reads afresh when a checksum has failed, which a swap would explain.
                Testimony::Harmless if fresh => return self.reject_other_disc(),
                Testimony::Harmless => return Ok(()),
                Testimony::Unproven => {
                    self.require_same_disc()?;
                    self.evidence.note_read(at, data);
                    return self.evidence.look_ahead(
                        &mut self.drive,
                        at + Sectors::in_buffer(data),
                        &mut self.scratch,
                    );
                }
            }
        }
        self.evidence.note_read(at, data);
        Ok(())
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        self.check_before_read().map_err(drive_error)?;
        match self.drive.read(at, buffer, fresh) {
            Ok(()) => self
                .check_after_read(at, buffer, fresh)
                .map_err(drive_error),
            // A sector that this disc has may be blank on another.
            Err(error @ DriveError::Sense(_)) => {
                self.reject_other_disc().map_err(drive_error)?;
                Err(error)
            }
            Err(error) => Err(error),
        }
    }
}

/// A volume's drive, with its media guard and its use of the cache. `E` is the layout's [`Evidence`].
///
/// It is no [`Drive`] itself, so no command can get lost on its way through.
pub(crate) struct Io<H: Platform, D, E> {
    guarded: GuardedDrive<H, D, E>,
    cache: Option<H::Boxed<CacheClient<H>>>,
    inject_bug: bool,
}

impl<H: Platform, D: Drive, E: Evidence<H>> Io<H, D, E> {
    /// Takes the disc that is in `drive` now as the right disc.
    pub(crate) fn new(
        drive: D,
        evidence: E,
        cache: Option<H::Boxed<CacheClient<H>>>,
        options: &Options,
    ) -> error::Result<Self> {
        let guarded = GuardedDrive {
            guard: MediaGuard::new(drive.interruptions()),
            evidence: H::boxed(evidence)?,
            scratch: H::zeros(PAIR.bytes())?,
            drive,
        };

        Ok(Self {
            guarded,
            cache,
            inject_bug: options.inject_bug,
        })
    }

    /// The drive itself, for commands that need neither the cache nor the guard's check of the data.
    pub(crate) fn drive(&mut self) -> &mut D {
        if let Some(cache) = &mut self.cache {
            cache.note_drive_use();
        }
        &mut self.guarded.drive
    }

    /// The drive itself, for a command that may change the disc. Fails if a reset has brought another disc.
    pub(crate) fn drive_for_writing(&mut self) -> Result<&mut D> {
        self.guarded
            .reject_other_disc_after_reset()
            .map_err(drive_error)?;
        Ok(&mut self.guarded.drive)
    }

    /// See [`Drive::interruptions`].
    pub(crate) fn interruptions(&self) -> Interruptions {
        self.guarded.drive.interruptions()
    }

    /// See [`Recorder::is_management_area_low`](crate::device::Recorder::is_management_area_low).
    pub(crate) fn is_management_area_low(&mut self) -> bool {
        self.guarded
            .drive
            .recorder()
            .is_some_and(|recorder| recorder.is_management_area_low())
    }

    pub(crate) fn guard(&mut self) -> &mut MediaGuard {
        &mut self.guarded.guard
    }

    /// The result of [`Identify::guard`].
    pub(crate) fn guard_now(&mut self) -> (&mut MediaGuard, Interruptions) {
        self.guarded.guard()
    }

    /// Lets `update` add to the evidence. It gets the drive and a scratch pair of sectors too.
    pub(crate) fn update_evidence<R>(
        &mut self,
        update: impl FnOnce(&mut E, &mut D, &mut [u8]) -> R,
    ) -> R {
        let GuardedDrive {
            drive,
            evidence,
            scratch,
            ..
        } = &mut self.guarded;

        update(evidence, drive, scratch)
    }

    /// Examines the disc now, and fails if it is shown to lack the attached volume's data.
    pub(crate) fn confirm_data(&mut self) -> error::Result {
        self.guarded.examine_disc()
    }

    /// The last check before `data` is burned `at` an address. An address that has overflowed lies
    /// beyond every disc.
    fn check_write(&mut self, at: DiscSector, data: &[u8]) -> Result<&mut D> {
        let is_whole = !data.is_empty() && data.len() % SECTOR_BYTES == 0;

        ensure(
            is_whole
                && at.saturating_add(Sectors::in_buffer(data)).offset() <= MAX_SECTORS
                && !self.inject_bug,
        )?;
        self.drive_for_writing()?;
        self.guarded.evidence.note_write(at, data);
        Ok(&mut self.guarded.drive)
    }

    /// See [`Drive::write`].
    pub(crate) fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.check_write(at, data)?.write(at, data)
    }

    /// See [`Drive::write_during`].
    pub(crate) fn write_during(
        &mut self,
        at: DiscSector,
        data: &[u8],
        meanwhile: &mut dyn FnMut(),
    ) -> Result {
        self.check_write(at, data)?
            .write_during(at, data, meanwhile)
    }

    /// See [`Recorder::write_verified`](crate::device::Recorder::write_verified).
    pub(crate) fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.check_write(at, data)?
            .require_recorder()?
            .write_verified(at, data)
    }

    /// See [`Drive::flush`].
    pub(crate) fn flush(&mut self) -> Result {
        self.guarded.drive.flush()
    }

    /// See [`Drive::next_writable`], which may mend a track.
    pub(crate) fn next_writable(&mut self) -> Result<Option<DiscSector>> {
        self.drive_for_writing()?.next_writable()
    }

    /// The volume's use of the cache, if the volume has a cache.
    pub(crate) fn cache(&mut self) -> Option<&mut CacheClient<H>> {
        self.cache.as_deref_mut()
    }

    /// See [`CacheClient::recognise`].
    pub(crate) fn announce(&mut self, identity: &DiscIdentity) -> Option<Id> {
        let drive = &mut |at, buffer: &mut [u8]| self.guarded.read(at, buffer, false);

        self.cache.as_mut()?.recognise(drive, identity)
    }

    /// Has the cache, if there is one, fetch as much of `span` as can be read through `remap`.
    pub(crate) fn warm(&mut self, remap: &mut Remap<'_>, span: Span<DiscSector>) -> Result {
        let drive = &mut |at, buffer: &mut [u8]| self.guarded.read(at, buffer, false);

        self.cache
            .as_mut()
            .map_or(Ok(()), |cache| cache.warm(drive, remap, span))
    }

    /// Has the cache compare a block with the disc if that is due, and returns whether they agreed.
    pub(crate) fn spot_check(&mut self) -> Option<bool> {
        let cache = self
            .cache
            .as_mut()
            .filter(|cache| cache.wants_spot_check())?;

        Some(cache.spot_check(&mut |at, buffer| self.guarded.read(at, buffer, true)))
    }
}

impl<H: Platform, D: Drive, E: Evidence<H>> SectorSource for Io<H, D, E> {
    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        if !fresh {
            return self.read_via(&mut unmapped, at, buffer);
        }
        if let Some(cache) = &mut self.cache {
            cache.note_drive_use();
        }
        self.guarded.read(at, buffer, true)
    }

    fn read_via(&mut self, remap: &mut Remap<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
        let drive = &mut |at, buffer: &mut [u8]| self.guarded.read(at, buffer, false);

        match &mut self.cache {
            Some(cache) => cache.read(drive, remap, at, buffer),
            None => remap(drive, at, buffer),
        }
    }

    /// A cache learns only what is read through it, so a volume that has one does not read ahead.
    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        let guarded = &mut self.guarded;

        self.cache.is_none()
            && guarded.check_before_read().is_ok()
            && guarded.drive.read_ahead(at, buffer, meanwhile)
            && guarded.check_after_read(at, buffer, false).is_ok()
    }

    fn lend(
        &mut self,
        span: Span<DiscSector>,
        _checked: bool,
        _take: &mut Take<'_>,
    ) -> Result<DiscSector> {
        Ok(span.start)
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        self.guarded.drive.distrust(span);
        if let Some(cache) = &mut self.cache {
            cache.distrust(span);
        }
    }
}
