// SPDX-License-Identifier: GPL-2.0

//! A drive that checks its disc after a reset.
//!
//! A drive that has been off, as during suspend, reports a reset and may say nothing of a swap.

use super::{Drive, DriveError, Known, Medium, Result, Track, PAIR};
use crate::{
    cache::identity,
    error::Error,
    host::{Host, NoMemory},
    superblock::COPIES,
    units::{bytes, sectors_in, DiscSector, Id, Span},
};

/// Resets in a row that one read outlasts.
const TRIES: u32 = 4;

/// The end of a pair of sectors, and its hash.
type Mark = (DiscSector, u64);

enum Evidence {
    None,
    /// Its description, and the hash of its samples if those have been taken.
    Foreign(Medium, Option<Id>),
    /// The end of its newest record, or of a superblock.
    Ours(Mark),
}

/// Returns no data that the drive has read after a reset, until it has seen the same disc again.
pub(crate) struct Witness<H: Host, D> {
    drive: D,
    evidence: Evidence,
    /// The drive's count of resets when the disc was last seen to be the same.
    resets: u32,
    changed: bool,
    /// The end of the last write.
    written: Option<Mark>,
    pair: H::Array<u8>,
}

impl<H: Host, D: Drive> Witness<H, D> {
    pub(crate) fn new(drive: D) -> core::result::Result<Self, NoMemory> {
        let (resets, pair) = (drive.resets(), H::zeros(bytes(PAIR))?);
        Ok(Self {
            drive,
            evidence: Evidence::None,
            resets,
            changed: false,
            written: None,
            pair,
        })
    }

    /// Takes note of a foreign disc's samples.
    pub(crate) fn identified(&mut self, id: Id) {
        if let Evidence::Foreign(_, known) = &mut self.evidence {
            *known = Some(id);
        }
    }

    fn mark(&mut self, end: DiscSector) -> Result<Mark> {
        self.drive.read(end.back(PAIR), &mut self.pair, false)?;
        Ok((end, H::xxh64(&self.pair, 0)))
    }

    fn is_same(&mut self) -> Result<bool> {
        match self.evidence {
            Evidence::None => Ok(true),
            Evidence::Ours(mark) => Ok(self.mark(mark.0)? == mark),
            Evidence::Foreign(medium, _) if self.drive.medium()? != medium => Ok(false),
            Evidence::Foreign(_, None) => Ok(true),
            Evidence::Foreign(medium, Some(id)) => {
                match identity::sample::<H>(&mut self.drive, &medium) {
                    Ok(found) => Ok(found.id == id),
                    Err(Error::Drive(error)) => Err(error),
                    Err(_) => Err(DriveError::Busy),
                }
            }
        }
    }

    fn be_sure(&mut self) -> Result {
        if self.changed || self.drive.resets() != self.resets {
            self.confirm()?;
        }
        Ok(())
    }

    /// Fails with [`DriveError::Changed`], now and from now on, unless it is the same disc.
    pub(crate) fn confirm(&mut self) -> Result {
        let resets = self.drive.resets();
        self.changed = self.changed
            || match self.is_same() {
                Err(error) if !error.is_local() => return Err(error),
                same => same != Ok(true),
            };
        self.resets = resets;
        (!self.changed).then_some(()).ok_or(DriveError::Changed)
    }
}

impl<H: Host, D: Drive> Drive for Witness<H, D> {
    fn medium(&mut self) -> Result<Medium> {
        self.drive.medium()
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        for _ in 0..TRIES {
            self.be_sure()?;
            match self.drive.read(at, buffer, fresh) {
                Err(error) if !error.is_local() => return Err(error),
                result if self.drive.resets() == self.resets => return result,
                _ => {}
            }
        }
        Err(DriveError::Reset)
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.write_during(at, data, &mut || {})
    }

    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        if self.changed {
            return Err(DriveError::Changed);
        }
        let last = &data[data.len().saturating_sub(bytes(PAIR))..];
        self.written = Some((at + sectors_in(data), H::xxh64(last, 0)));
        self.drive.write_during(at, data, meanwhile)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        self.be_sure().is_ok()
            && self.drive.read_ahead(at, buffer, meanwhile)
            && self.drive.resets() == self.resets
    }

    fn flush(&mut self) -> Result {
        self.drive.flush()
    }

    fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.be_sure()?;
        self.drive.write_verified(at, data)
    }

    fn check_blank(&mut self, span: Span<DiscSector>) -> Result {
        self.be_sure()?;
        self.drive.check_blank(span)
    }

    fn next_writable(&mut self) -> Result<Option<DiscSector>> {
        self.drive.next_writable()
    }

    fn recorded_track(&mut self, number: u16) -> Result<Track> {
        self.drive.recorded_track(number)
    }

    fn speed(&self) -> Option<u32> {
        self.drive.speed()
    }

    fn set_formatting(&mut self, run: bool) -> Result<bool> {
        if self.changed {
            return Err(DriveError::Changed);
        }
        self.drive.set_formatting(run)
    }

    fn announce(&mut self, known: &Known) -> bool {
        let evidence = match *known {
            Known::Foreign(medium) => Some(Evidence::Foreign(medium, None)),
            Known::Appended { fixed, .. } if fixed.is_empty() => None,
            Known::Appended { fixed, .. } => {
                let written = self.written.filter(|&(end, _)| end == fixed.end);
                written
                    .or_else(|| self.mark(fixed.end).ok())
                    .map(Evidence::Ours)
            }
            Known::Rewritten { .. } => COPIES
                .into_iter()
                .find_map(|at| self.mark(DiscSector(at) + PAIR).ok())
                .map(Evidence::Ours),
        };
        // What the earlier evidence says is still true.
        if let Some(evidence) = evidence {
            self.evidence = evidence;
        }
        false
    }
}
