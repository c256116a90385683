// SPDX-License-Identifier: GPL-2.0

//! How much more a backup may write to its disc. Estimates that err on the safe side count between two looks at the driver.

use super::source::BLOCK_BYTES;
use crate::{device::Device, follower, status::Report};
use anyhow::{Context, Result};
use std::fs::File;

/// What a new name on the disc takes: an inode, a share of its folder and of the journal, and its entry when it is published.
pub(super) const BYTES_PER_NAME: u64 = 6 << 10;

/// The inodes that stay free for the folders of one path, and for the catalogue.
const SPARE_INODES: u64 = 256;

/// What so much file data takes, with the log's records and a share for defects.
pub(super) fn cost_of(bytes: u64) -> u64 {
    bytes.saturating_add(bytes / 64)
}

pub(super) struct Room<'a> {
    device: &'a Device,
    report: Report,
    root: &'a File,
    /// What was free at the last look, and how much more than that the catalogue alone may take.
    free: u64,
    extra: u64,
    free_inodes: u64,
    /// What has been written since the last look.
    spent: u64,
    /// What the catalogue will take.
    promised: u64,
}

impl<'a> Room<'a> {
    /// For the file system at `root` on the `device`, which will get a catalogue of at least this many bytes.
    pub(super) fn new(device: &'a Device, root: &'a File, catalog_bytes: u64) -> Result<Self> {
        let report = Report::of_device(device)?;
        let mut this = Self {
            device,
            report,
            root,
            free: 0,
            extra: 0,
            free_inodes: 0,
            spent: 0,
            promised: cost_of(catalog_bytes) + 4 * BYTES_PER_NAME,
        };

        this.look()?;
        Ok(this)
    }

    fn look(&mut self) -> Result<()> {
        rustix::fs::syncfs(self.root).context("the disc cannot be written")?;
        let figures = rustix::fs::fstatvfs(self.root)?;
        let room = self
            .device
            .room()
            .context("the disc takes no more writes")?;
        let (free, extra) =
            follower::spendable(&self.report, room, figures.f_files - figures.f_ffree);

        (self.free, self.extra) = (free.min(figures.f_bavail * figures.f_frsize), extra);
        (self.free_inodes, self.spent) = (figures.f_favail, 0);
        Ok(())
    }

    /// The largest file that fits, besides these `lines` of the catalogue.
    pub(super) fn largest_file(&self, lines: u64) -> u64 {
        let left = self
            .free
            .saturating_sub(self.spent + self.promised + lines + BYTES_PER_NAME);

        left / 65 * 64 / BLOCK_BYTES * BLOCK_BYTES
    }

    /// Whether a file with so many `bytes` to write fits, with its `lines`. Without a file, only the lines count.
    pub(super) fn fits(&self, bytes: Option<u64>, lines: u64) -> bool {
        let used = self.spent + self.promised + lines;

        match bytes {
            Some(bytes) => {
                self.free_inodes > SPARE_INODES
                    && cost_of(bytes).saturating_add(used + BYTES_PER_NAME) <= self.free
            }
            None => used <= self.free + self.extra,
        }
    }

    /// Counts what [`Self::fits`] has allowed.
    pub(super) fn spend(&mut self, bytes: Option<u64>, lines: u64) {
        self.promised += lines;
        if let Some(bytes) = bytes {
            self.spent += cost_of(bytes) + BYTES_PER_NAME;
            self.free_inodes = self.free_inodes.saturating_sub(1);
        }
    }

    /// Asks the driver again once seven eighths of the room are spent, so that errors of the estimate cannot add up.
    pub(super) fn update(&mut self) -> Result<()> {
        if self.spent > 1 << 20 && self.spent > self.free.saturating_sub(self.promised) / 8 * 7 {
            self.look()?;
        }
        Ok(())
    }
}
