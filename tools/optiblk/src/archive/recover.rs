// SPDX-License-Identifier: GPL-2.0

//! Opening a volume with the help of its parity.

use super::{Archive, Findings, Progress};
use crate::{
    parity::{coverage::LogOutline, Healer, Health},
    shared::Shared,
    Process,
};
use anyhow::{anyhow, Result};
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, PointNumber, Sectors, Span, SECTOR_BYTES},
    device::{Access, Drive},
    error::Error,
    layout::log,
    ondisc::superblock::{Publication, Superblock, HEAD_SECTORS},
    volume::Status,
};

/// The sectors in one read of a head.
const STEP: NonZeroSectors = NonZeroSectors::of::<32>();

/// Whether all that can be read of the first head is zeros, as a rescue leaves them for a ring at the hub.
fn has_lost_its_start(drive: &mut dyn Drive) -> bool {
    let mut data = vec![0; STEP.bytes()];

    Span::at(DiscSector(0), HEAD_SECTORS)
        .split(STEP)
        .all(|span| {
            drive.read(span.start, &mut data, false).is_err() || data.iter().all(|&byte| byte == 0)
        })
}

/// Whether a disc that has been `opened` with this result may be a log whose heads are lost.
fn may_hide_log(opened: &mut Result<Archive, Error>, access: Access) -> bool {
    !matches!(
        access,
        Access::Once | Access::Overwrite | Access::Unformatted
    ) && match opened {
        Ok(archive) => {
            matches!(archive.status(), Status::Plain(_)) && has_lost_its_start(archive.drive())
        }
        Err(Error::Drive(error)) => error.is_local(),
        Err(error) => matches!(
            error,
            Error::HeadUnreadable(_)
                | Error::SuperblockLost
                | Error::Unfinished
                | Error::NotSealed
                | Error::Truncated { .. }
        ),
    }
}

impl Archive {
    /// Does [`Self::salvage`]. If the disc has parity, whatever that can give back reads as it was written.
    /// `progress` hears of the survey that the first damage starts.
    pub fn recover(
        drive: Box<dyn Drive>,
        at: Option<PointNumber>,
        progress: Box<Progress<'static>>,
    ) -> Result<Self> {
        let mut healer = Shared::new(Healer::new(drive, progress)?);
        let access = healer.medium()?.access;
        let open = |at| Self::salvage(Box::new(healer.clone()), at);
        let mut opened = open(at);
        let present = matches!(opened, Err(Error::NoPoint(..)))
            .then(|| open(None))
            .transpose()?;
        let mut log = present
            .as_ref()
            .or(opened.as_ref().ok())
            .and_then(Self::log_outline);
        let has_parity = match log.as_ref().map(|log| &log.status) {
            Some(status) => {
                !status.protection.area.is_empty()
                    && healer
                        .get()
                        .find_parity(Some((&status.condition.superblock, &status.protection)))
                        .map(|_| true)?
            }
            None => may_hide_log(&mut opened, access) && healer.get().find_parity(None)?,
        };

        if !has_parity {
            // The core's own words for these advise a repair, which needs parity.
            return opened.map_err(|error| match error {
                Error::SuperblockLost => anyhow!("every copy of the superblock is damaged, and no parity was found; clean the disc, or try another drive"),
                Error::HeadUnreadable(span) => anyhow!(
                    "disc sectors {} to {} are unreadable, and they say what the disc holds; no parity was found, so clean the disc, or try another drive",
                    span.start,
                    span.end.back(Sectors::ONE)
                ),
                error => error.into(),
            });
        }
        drop((opened, present));
        // The table of moves may have to be reconstructed before it can say where other sectors lie.
        if log
            .as_ref()
            .is_none_or(|log| log.status.condition.recovery.moves_lost)
        {
            let present = open(None);

            healer.get().check()?;
            log = present?.log_outline();
        }
        log.inspect(|log| healer.get().follow_log(log.status.protection, &log.moves));
        let archive = open(at);

        healer.get().check()?;
        Ok(Self {
            healer: Some(healer.clone()),
            ..archive?
        })
    }

    /// The figures of a log.
    pub fn log_status(&self) -> Option<log::Status> {
        match self.status() {
            Status::Log(status) => Some(status),
            _ => None,
        }
    }

    pub(crate) fn log_outline(&self) -> Option<LogOutline> {
        Some(LogOutline::new(
            self.log_status()?,
            self.volume.skips_and_moves(),
        ))
    }

    /// What the volume is read through, if it has parity.
    pub fn healer(&self) -> Option<&Shared<Healer>> {
        self.healer.as_ref()
    }

    /// Fails if parity could not be used for a reason that does not lie in the disc.
    pub fn check_healer(&self) -> Result<()> {
        self.healer
            .iter()
            .try_for_each(|healer| healer.get().check())
    }

    /// Does [`Self::check`], which then finds only what parity cannot give back, and surveys any parity.
    pub fn examine(&mut self, progress: &mut Progress<'_>) -> Result<(Findings, Option<Health>)> {
        let found = self.check(progress)?;

        Ok((
            found,
            self.healer
                .as_ref()
                .map(|healer| healer.get().health())
                .transpose()?,
        ))
    }

    /// Looks for the head of the newest session at the ends of the skip runs. An image has no table of sessions.
    fn last_later_head(&mut self, log: &LogOutline) -> Option<Superblock> {
        let (superblock, mut data) = (&log.status.condition.superblock, vec![0; STEP.bytes()]);
        let gaps = log
            .skipped
            .iter()
            .rev()
            .filter(|run| run.len() >= 2 * HEAD_SECTORS);

        gaps.flat_map(|run| {
            Span::at(run.end.back(HEAD_SECTORS).floor(STEP), Sectors(128)).split(STEP)
        })
        .find_map(|window| {
            self.read_ahead.read(window.start, &mut data, false).ok()?;
            let mut found = data
                .chunks(SECTOR_BYTES)
                .zip(window.iter())
                .filter_map(|(sector, at)| Superblock::parse::<Process>(sector, at));

            found.find(|found| found.id() == superblock.id())
        })
    }

    /// The newest publication that the disc or image tells of.
    pub fn publication(&mut self) -> Option<Publication> {
        let log = self.log_outline()?;
        let mut superblock = log.status.condition.superblock;

        if superblock.continuation.is_none() && self.medium.access == Access::Random {
            superblock = self.last_later_head(&log).unwrap_or(superblock);
        }
        // The last session of a sealed disc lies at the rim, and may be lost.
        let indexed = self
            .healer
            .as_ref()
            .and_then(|healer| healer.get().publication());

        superblock
            .publication()
            .into_iter()
            .chain(indexed)
            .max_by_key(|publication| publication.file_set)
    }

    /// A sentence for an image whose log may go on in sectors that a rescue has left as zeros, and whether the log
    /// itself gives reason to think so. There is no sentence if the image `has_map`, which says what the zeros are,
    /// or if the source `is_device` and holds a log that was made for a block device, and so is no image of a disc.
    pub fn open_end(&self, has_map: bool, is_device: bool) -> Option<(String, bool)> {
        let status = self.log_status().filter(|status| status.blank_end)?;

        if has_map || (is_device && status.condition.superblock.has_anchors()) {
            return None;
        }
        let (superblock, recovery) = (&status.condition.superblock, &status.condition.recovery);
        // An anchor comes back to the log's end when the log is closed. An image of a disc has nothing of that kind.
        let is_suspect = match superblock.has_anchors() {
            true => !recovery.unclean && status.log_end > status.protection.area.end,
            false => recovery.unclean,
        };
        let sentence = format!(
            "the image ends without a closing record: zeros follow disc sector {}. If the program that made the image wrote \
             zeros for what it could not read, the newest changes are missing; pass ddrescue's map with --mapfile",
            status.log_end.back(Sectors::ONE)
        );

        Some((sentence, is_suspect))
    }
}
