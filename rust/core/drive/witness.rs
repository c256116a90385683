// SPDX-License-Identifier: GPL-2.0

//! A drive that passes on no data of another disc, where the layout could not tell.
//!
//! It lies below the cache, which would otherwise keep the other disc's data. It guards the reads of
//! a foreign disc, which has no checksums, and of a log, whose checksums are on the disc.

use super::{
    guard::{Guarded, MediaGuard, Verdict},
    samples::Samples,
    Drive, DriveError, Interruptions, Known, Medium, Result, Track, PAIR,
};
use crate::{
    error::{self, Error},
    host::{Host, NoMemory},
    log::lineage::{last_signature, Lineage, Signature},
    units::{bytes, sectors_in, DiscSector, Id, Span},
};

#[allow(clippy::large_enum_variant)] // Announcing a disc cannot fail, so it cannot allocate.
enum Evidence {
    /// The disc is foreign, or has not been announced yet.
    Foreign(Samples),
    Log(Lineage),
    /// The layout has all its checksums in memory, and identifies the disc itself.
    None,
}

pub(crate) struct Witness<H: Host, D> {
    drive: D,
    guard: MediaGuard,
    evidence: H::Boxed<Evidence>,
    /// The drive's count of resets at the last thorough check of a foreign disc.
    resets_checked: u32,
    /// The last summary that was written to a log.
    written: Option<Signature>,
    scratch: H::Array<u8>,
}

/// The error of a check, as the error of the command that needed the check.
fn drive_error(error: Error) -> DriveError {
    match error {
        Error::Drive(error) => error,
        _ => DriveError::Busy,
    }
}

impl<H: Host, D: Drive> Guarded<H> for Witness<H, D> {
    fn guard(&mut self) -> &mut MediaGuard {
        &mut self.guard
    }

    fn interruptions(&self) -> Interruptions {
        self.drive.interruptions()
    }

    fn identify(&mut self) -> error::Result<Verdict> {
        let (drive, scratch) = (&mut self.drive, &mut self.scratch);
        match &*self.evidence {
            Evidence::Foreign(samples) => {
                let resets = drive.interruptions().resets;
                let verdict =
                    samples.identify::<H>(drive, resets != self.resets_checked, scratch)?;
                self.resets_checked = resets;
                Ok(verdict)
            }
            Evidence::Log(lineage) => lineage.identify(drive, scratch),
            Evidence::None => Ok(Verdict::Same),
        }
    }
}

impl<H: Host, D: Drive> Witness<H, D> {
    pub(crate) fn new(drive: D) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            guard: MediaGuard::new(&drive),
            evidence: H::boxed(Evidence::Foreign(Samples::default()))?,
            resets_checked: drive.interruptions().resets,
            written: None,
            scratch: H::zeros(bytes(PAIR))?,
            drive,
        })
    }

    /// Takes note of the hash by which the cache knows a foreign disc.
    pub(crate) fn identified(&mut self, id: Id) {
        if let Evidence::Foreign(samples) = &mut *self.evidence {
            samples.cache_id = Some(id);
        }
    }

    /// Fails with [`DriveError::Changed`], now and from now on, if the drive is shown to have another
    /// disc.
    pub(crate) fn confirm(&mut self) -> Result {
        self.examine_disc().map_err(drive_error)
    }

    fn confirm_after_reset(&mut self) -> Result {
        self.reject_other_disc_after_reset().map_err(drive_error)
    }

    /// A foreign disc is checked before the read, while the head is still at the last sample.
    fn check_before_read(&mut self) -> Result {
        match *self.evidence {
            Evidence::Foreign(_) => self.require_same_disc().map_err(drive_error),
            _ => self.confirm_after_reset(),
        }
    }

    /// Fails unless the `data` that was read from `at` is safe to pass on.
    fn check_after_read(&mut self, at: DiscSector, data: &[u8], fresh: bool) -> error::Result {
        let now = self.drive.interruptions();
        match &*self.evidence {
            _ if !self.guard.is_in_doubt(now) => {}
            Evidence::Log(lineage) if lineage.has_tip(at, data) => self.guard.trust(now),
            // The log reads afresh when a checksum has failed, which a swap would explain.
            Evidence::Log(lineage) if lineage.vouches_for(at, data) && fresh => {
                return self.reject_other_disc()
            }
            Evidence::Log(lineage) if lineage.vouches_for(at, data) => return Ok(()),
            Evidence::Log(_) => return self.check_unknown_history(at, data),
            _ => self.require_same_disc()?,
        }
        match &mut *self.evidence {
            Evidence::Foreign(samples) => samples.learn::<H>(at, data),
            Evidence::Log(lineage) => lineage.learn(at, data),
            Evidence::None => {}
        }
        Ok(())
    }

    /// Checks the disc for `data` of a log that nothing in memory vouches for.
    fn check_unknown_history(&mut self, at: DiscSector, data: &[u8]) -> error::Result {
        self.require_same_disc()?;
        if let Evidence::Log(lineage) = &mut *self.evidence {
            lineage.learn(at, data);
            lineage.look_ahead(&mut self.drive, at + sectors_in(data), &mut self.scratch)?;
        }
        Ok(())
    }
}

impl<H: Host, D: Drive> Drive for Witness<H, D> {
    fn medium(&mut self) -> Result<Medium> {
        self.drive.medium()
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        self.check_before_read()?;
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

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.write_during(at, data, &mut || {})
    }

    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        self.confirm_after_reset()?;
        if let Evidence::Log(_) = *self.evidence {
            self.written = last_signature(at, data).or(self.written);
        }
        self.drive.write_during(at, data, meanwhile)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        self.check_before_read().is_ok()
            && self.drive.read_ahead(at, buffer, meanwhile)
            && self.check_after_read(at, buffer, false).is_ok()
    }

    fn flush(&mut self) -> Result {
        self.drive.flush()
    }

    fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.drive.write_verified(at, data)
    }

    fn check_blank(&mut self, span: Span<DiscSector>) -> Result {
        self.drive.check_blank(span)
    }

    fn next_writable(&mut self) -> Result<Option<DiscSector>> {
        // This may mend a track, which writes to the disc.
        self.confirm_after_reset()?;
        self.drive.next_writable()
    }

    fn pass_over(&mut self, sectors: u32) -> Result<bool> {
        self.confirm_after_reset()?;
        self.drive.pass_over(sectors)
    }

    fn recorded_track(&mut self, number: u16) -> Result<Track> {
        self.drive.recorded_track(number)
    }

    fn speed(&self) -> Option<u32> {
        self.drive.speed()
    }

    fn interruptions(&self) -> Interruptions {
        self.drive.interruptions()
    }

    fn set_formatting(&mut self, run: bool) -> Result<bool> {
        self.drive.set_formatting(run)
    }

    fn announce(&mut self, known: &Known) -> bool {
        match (*known, &mut *self.evidence) {
            (Known::Foreign(medium), Evidence::Foreign(samples)) => samples.medium = Some(medium),
            (Known::Appended { id, head, .. }, Evidence::Foreign(_)) => {
                *self.evidence = Evidence::Log(Lineage::new(id, head));
            }
            (Known::Rewritten { .. }, _) => *self.evidence = Evidence::None,
            _ => {}
        }
        if let (Known::Appended { fixed, .. }, Evidence::Log(lineage)) =
            (known, &mut *self.evidence)
        {
            if !fixed.is_empty() {
                // After a fault of the drive, the earlier evidence is still true.
                let _ =
                    lineage.advance(&mut self.drive, fixed.end, self.written, &mut self.scratch);
            }
        }
        false
    }
}
