// SPDX-License-Identifier: GPL-2.0

//! The evidence that identifies a foreign disc, which has no records of ours.

use super::{guard::Verdict, Drive, Medium, PAIR};
use crate::{
    cache::identity,
    error::{local, Error, Result},
    host::Host,
    layout::READ_TRIES,
    units::{bytes, sectors_in, DiscSector, Id, Span},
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
        let (data, mut found) = (&mut scratch[..bytes(self.span.len())], None);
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
#[derive(Default)]
pub(super) struct Samples {
    /// Absent until the disc is known to be foreign.
    pub(super) medium: Option<Medium>,
    /// The hash by which a cache knows the disc, if the disc has a cache.
    pub(super) cache_id: Option<Id>,
    /// The first data that was read, which lies among the volume descriptors as a rule.
    first: Option<Sample>,
    /// The data that was read last. The head is still there, so checking it takes no seek.
    last: Option<Sample>,
}

impl Samples {
    /// Takes a sample of the `data` that the right disc has returned from `at`.
    pub(super) fn learn<H: Host>(&mut self, at: DiscSector, data: &[u8]) {
        let tail = &data[data.len().saturating_sub(bytes(PAIR))..];
        if tail.iter().any(|&byte| byte != 0) {
            let end = at + sectors_in(data);
            self.last = Some(Sample {
                span: Span::new(end.back(sectors_in(tail)), end),
                hash: H::xxh64(tail, 0),
            });
            self.first = self.first.or(self.last);
        }
    }

    /// Compares the disc's description and the last sample. The other samples cost seeks, and are
    /// compared only in a `thorough` check, or if the last sample cannot be read.
    pub(super) fn identify<H: Host>(
        &self,
        drive: &mut impl Drive,
        thorough: bool,
        scratch: &mut [u8],
    ) -> Result<Verdict> {
        let Some(medium) = self.medium else {
            return Ok(Verdict::Same);
        };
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
        match identity::sample::<H>(drive, &medium) {
            Ok(found) if found.id != id => Ok(Verdict::Different),
            Ok(_) => Ok(Verdict::Same),
            Err(Error::Drive(error)) if error.is_local() => Ok(Verdict::Same),
            Err(error) => Err(error),
        }
    }
}
