// SPDX-License-Identifier: GPL-2.0

//! The evidence that identifies a foreign disc, which has no records of ours.

use crate::{
    base::{
        host::Host,
        units::{DiscSector, Id, Sectors, Span},
    },
    cache::identity,
    device::{Drive, Medium, PAIR, READ_TRIES},
    error::{local, Error, Result},
    layout::common::guard::{Evidence, Testimony, Verdict},
    ondisc::{notice::DESCRIPTOR, superblock::COPIES},
};

/// The hash of up to a pair of sectors that are not all zeros.
#[derive(Clone, Copy)]
struct Sample {
    span: Span<DiscSector>,
    hash: u64,
}

impl Sample {
    /// Whether the disc in `drive` has the sample, or `None` if its sectors cannot be read.
    fn is_on<H: Host>(self, drive: &mut impl Drive, scratch: &mut [u8]) -> Result<Option<bool>> {
        let (data, mut found) = (&mut scratch[..self.span.len().bytes()], None);
        for attempt in 0..READ_TRIES {
            // A drive empties its cache when its tray opens, so the cache may answer first.
            if local(drive.read(self.span.start, data, attempt > 0))?.is_none() {
                found = Some(H::xxh64(data, 0) == self.hash);
            }
            if found == Some(true) {
                break;
            }
        }
        Ok(found)
    }
}

/// What has been seen of a foreign disc.
pub(crate) struct Samples {
    medium: Medium,
    /// The drive's count of resets at the last thorough check.
    resets_checked: u32,
    /// The hash by which a cache knows the disc, if the disc has a cache.
    pub(super) cache_id: Option<Id>,
    /// The first data that was read, which lies among the volume descriptors as a rule.
    first: Option<Sample>,
    /// The data that was read last. The head is still there, so checking it takes no seek.
    last: Option<Sample>,
}

impl Samples {
    pub(crate) fn new(drive: &impl Drive, medium: Medium) -> Self {
        Self {
            medium,
            resets_checked: drive.interruptions().resets,
            cache_id: None,
            first: None,
            last: None,
        }
    }

    /// Takes the first sample from the volume descriptors of the last session, or from just after them.
    /// Opening the disc has left the head there.
    pub(super) fn take_first<H: Host>(
        &mut self,
        drive: &mut impl Drive,
        scratch: &mut [u8],
    ) -> Result {
        let pair = &mut scratch[..PAIR.bytes()];

        for offset in [DESCRIPTOR, COPIES[0]] {
            let at = (self.medium.last_session + offset).floor(PAIR);

            if self.first.is_some()
                || at + PAIR > self.medium.recorded
                || local(drive.read(at, pair, false))?.is_some()
            {
                break;
            }
            Evidence::<H>::note_read(self, at, pair);
        }
        Ok(())
    }

    /// Compares the disc's description and the last sample. The other samples cost seeks, and are
    /// compared only in a `thorough` check, or if the last sample cannot be read.
    fn compare<H: Host>(
        &self,
        drive: &mut impl Drive,
        thorough: bool,
        scratch: &mut [u8],
    ) -> Result<Verdict> {
        let medium = self.medium;
        if drive.medium()? != medium {
            return Ok(Verdict::Different);
        }
        for sample in [self.last, self.first].into_iter().flatten() {
            match sample.is_on::<H>(drive, scratch)? {
                Some(false) => return Ok(Verdict::Different),
                Some(true) if !thorough => return Ok(Verdict::Same),
                _ => {}
            }
        }
        let Some(id) = self.cache_id else {
            return Ok(Verdict::Same);
        };
        match identity::sample::<H>(&mut |at, buffer| drive.read(at, buffer, false), &medium) {
            Ok(found) if found.id != id => Ok(Verdict::Different),
            Ok(_) => Ok(Verdict::Same),
            Err(Error::Drive(error)) if error.is_local() => Ok(Verdict::Same),
            Err(error) => Err(error),
        }
    }
}

impl<H: Host> Evidence<H> for Samples {
    /// Before a read, the head is still at the last sample, so the check takes no seek.
    const CHECKS_BEFORE_READ: bool = true;

    fn identify(&mut self, drive: &mut impl Drive, scratch: &mut [u8]) -> Result<Verdict> {
        let resets = drive.interruptions().resets;
        let verdict = self.compare::<H>(drive, resets != self.resets_checked, scratch)?;

        self.resets_checked = resets;
        Ok(verdict)
    }

    fn judge(&self, _: DiscSector, _: &[u8]) -> Testimony {
        Testimony::Unproven
    }

    /// Takes a sample of the `data` that the right disc has returned from `at`.
    fn note_read(&mut self, at: DiscSector, data: &[u8]) {
        let tail = &data[data.len().saturating_sub(PAIR.bytes())..];
        if tail.iter().any(|&byte| byte != 0) {
            let end = at + Sectors::in_buffer(data);
            self.last = Some(Sample {
                span: Span::new(end.back(Sectors::in_buffer(tail)), end),
                hash: H::xxh64(tail, 0),
            });
            self.first = self.first.or(self.last);
        }
    }

    fn note_write(&mut self, _: DiscSector, _: &[u8]) {}

    fn look_ahead(&mut self, _: &mut impl Drive, _: DiscSector, _: &mut [u8]) -> Result {
        Ok(())
    }
}
