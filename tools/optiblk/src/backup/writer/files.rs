// SPDX-License-Identifier: GPL-2.0

//! Saving files at the least cost: by a further name, by the blocks that have changed, whole, or in parts.

use super::Writer;
use crate::{
    backup::{
        plan::{report, Change},
        source::{has_changed, trusted_change_time, Difference, Source, BLOCK_BYTES},
        tree::place_of,
    },
    catalog::{journal, name, Copy, Entry},
};
use anyhow::{Context, Result};
use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

/// A saved file below this size is written anew, since overwriting it safely would cost a flush.
const LEAST_UPDATE_BYTES: u64 = 128 << 10;

/// No part of a split file is smaller, but for the last.
const LEAST_PART_BYTES: u64 = 1 << 20;

/// An error of the source, which costs only one file.
#[derive(Debug)]
struct Unreadable(io::Error);

impl std::fmt::Display for Unreadable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Unreadable {}

/// The path of the part that begins at `start`. The parts of one version sort in their order.
fn part_path(path: &Path, sha256: &str, start: u64) -> PathBuf {
    const MAX_STEM_BYTES: usize = 200;
    let name = path.file_name().unwrap_or_default().as_bytes();
    let suffix = format!(".{sha256:.8}.part-{start:015}");

    path.with_file_name(OsString::from_vec(
        [&name[..name.len().min(MAX_STEM_BYTES)], suffix.as_bytes()].concat(),
    ))
}

/// A file of the source that is being saved.
struct Job {
    source: Source,
    path: String,
    /// Its path on the disc.
    place: PathBuf,
    /// What the catalogue needs for it.
    lines: u64,
}

impl Writer<'_> {
    /// Saves the plan's files, in the order of their paths as far as they fit. Returns whether all have fitted.
    pub(super) fn save_files(&mut self, is_disc_new: bool) -> Result<bool> {
        let (whole_disc, mut left) = (self.written.disc.room_bytes, Vec::new());
        let mut changes = Vec::new();

        // A moved file takes its old copy before a new file can overwrite that. A split file fills what is left.
        for change in &self.plan.files {
            let rank = if self.set.has_contents(&change.entry)? {
                0
            } else {
                1 + u8::from(change.entry.size > whole_disc)
            };

            changes.push((rank, change));
        }
        changes.sort_by_key(|&(rank, _)| rank);
        for (_, change) in changes {
            if !self.try_to_save(change, whole_disc)? {
                left.push(change);
            }
        }
        // The disc is not full if all that is left merely duplicates files of the set.
        while let Some(duplicate) = left
            .last()
            .map(|change| self.as_duplicate(change))
            .transpose()?
            .flatten()
        {
            if !self.try_to_save(&duplicate, whole_disc)? {
                break;
            }
            left.pop();
        }
        // A file of about a disc's size has met an empty disc, and still does not fit.
        if let Some(change) = left
            .first()
            .filter(|_| is_disc_new && self.written.bytes == 0)
        {
            self.try_to_save(change, 0)?;
        }
        Ok(left.is_empty())
    }

    /// The `change` with its hash, if the set has its contents.
    fn as_duplicate(&self, change: &Change) -> Result<Option<Change>> {
        let hashed = |source: Source| {
            let entry = source.entry.with_hash(Some(source.hash().ok()?));

            Some(Change {
                path: change.path.clone(),
                entry,
                changed: source.changed,
            })
        };
        let source = Source::open(&self.plan.root.join(&change.path)).ok();

        if !self.set.has_size(change.entry.size)? {
            return Ok(None);
        }
        match source.and_then(hashed) {
            Some(change) if self.set.has_contents(&change.entry)? => Ok(Some(change)),
            _ => Ok(None),
        }
    }

    /// Returns `false` if the file needs another disc. A file that is larger than `whole_disc` is split.
    fn try_to_save(&mut self, change: &Change, whole_disc: u64) -> Result<bool> {
        let full = self.plan.root.join(&change.path);

        self.room.update()?;
        match self
            .save(change, &full, whole_disc)
            .map_err(anyhow::Error::downcast)
        {
            Ok(fits) => Ok(fits),
            Err(Ok(Unreadable(error))) => {
                self.written.problems += usize::from(self.bar.suspend(|| report(&full, &error)));
                Ok(true)
            }
            Err(Err(error)) => Err(error).with_context(|| name::encode(&change.path)),
        }
    }

    fn save(&mut self, change: &Change, full: &Path, whole_disc: u64) -> Result<bool> {
        let path = name::encode(&change.path);
        let job = Job {
            source: Source::open(full).map_err(Unreadable)?,
            lines: journal::bytes_for_path(path.len()),
            place: place_of(&change.path),
            path,
        };
        let (entry, size) = (&job.source.entry, job.source.entry.size);
        let is_as_planned =
            job.source.changed == change.changed && change.entry.with_hash(None) == *entry;

        if is_as_planned && size > 0 && self.set.has_contents(&change.entry)? {
            return self.reuse(&job, &change.entry);
        } else if size > whole_disc {
            return self.save_parts(&job);
        }
        let is_claimed = self
            .set
            .newest_copy_at(&name::encode(&job.place))?
            .is_some_and(|copy| copy.mark >= self.first_mark);
        let old = self
            .tree
            .open_for_update(&job.place)
            .filter(|_| !is_claimed || size >= LEAST_UPDATE_BYTES);

        if old.is_none() && !self.room.fits(Some(size), job.lines) {
            return Ok(false);
        }
        let difference = job
            .source
            .compare(0..size, old.as_ref().map(|(file, len)| (file, *len)))
            .map_err(Unreadable)?;
        let entry = entry.with_hash(Some(difference.sha256.clone()));

        if size > 0 && self.set.has_contents(&entry)? {
            return self.reuse(&job, &entry);
        }
        let fits = self.write_copy(
            &job,
            &job.place,
            difference,
            old.map(|(file, _)| file),
            is_claimed,
        )?;

        fits.then(|| self.record(&job, &entry))
            .transpose()
            .map(|_| fits)
    }

    /// Writes a copy at `place`, over the `old` file that was compared. Returns whether that has fitted.
    fn write_copy(
        &mut self,
        job: &Job,
        place: &Path,
        difference: Difference,
        old: Option<File>,
        is_claimed: bool,
    ) -> Result<bool> {
        // What an interrupted backup has written whole needs only its lines.
        let cost = Some(difference.cost()).filter(|&cost| cost > 0 || old.is_none());

        if !self.room.fits(cost, job.lines) {
            return Ok(false);
        }
        self.room.spend(cost, job.lines);
        let file = old.map_or_else(|| self.tree.create(place), Ok)?;

        // After a power cut, the inode must show that the file is no longer what an older row says.
        if is_claimed && file.metadata()?.len() > 0 {
            file.set_modified(SystemTime::now())?;
            file.sync_all()?;
        }
        if let Err(error) = job
            .source
            .write(&difference, &file, |bytes| self.bar.inc(bytes))?
        {
            self.tree.remove(place)?;
            return Err(Unreadable(error).into());
        }
        job.source.entry.apply(&file)?;
        self.written.bytes += difference.cost();
        self.rows += 1;
        let Difference {
            bytes,
            sha256,
            part_sha256,
            ..
        } = difference;

        self.set
            .add_copy(&Copy {
                mark: self.mark,
                path: name::encode(place),
                sha256,
                bytes,
                part_sha256,
            })
            .map(|()| true)
    }

    /// Writes the parts that no disc has yet, as far as they fit.
    fn save_parts(&mut self, job: &Job) -> Result<bool> {
        let sha256 = job.source.hash().map_err(Unreadable)?;
        let entry = job.source.entry.with_hash(Some(sha256.clone()));

        if self.set.has_contents(&entry)? {
            return self.reuse(job, &entry);
        }
        let is_of_other_version = |part: &Copy| {
            part.sha256 != sha256
                && part.path == name::encode(&part_path(&job.place, &part.sha256, part.bytes.start))
        };

        // Beginning again could use up any number of discs.
        if self
            .set
            .parts_since(self.run_start)?
            .iter()
            .any(is_of_other_version)
        {
            return Err(Unreadable(io::Error::other(
                "it has changed since this run saved its first part",
            ))
            .into());
        }
        while let Some(gap) = self.set.first_missing(&sha256, entry.size)? {
            let place = part_path(&job.place, &sha256, gap.start);
            let old = self.tree.open_for_update(&place);
            let largest = self.room.largest_file(job.lines)
                + old
                    .as_ref()
                    .map_or(0, |(_, len)| len / BLOCK_BYTES * BLOCK_BYTES);
            let mut bytes = gap.start..gap.end.min(gap.start + largest);
            let compare = |bytes| {
                job.source
                    .compare(bytes, old.as_ref().map(|(file, len)| (file, *len)))
                    .map_err(Unreadable)
            };

            if bytes != gap && largest < LEAST_PART_BYTES {
                return Ok(false);
            }
            let mut difference = compare(bytes.clone())?;

            // An interrupted part can be shorter than its length says.
            if let Some(excess) = difference
                .cost()
                .checked_sub(self.room.largest_file(job.lines))
                .filter(|&excess| excess > 0)
            {
                bytes.end = bytes
                    .end
                    .next_multiple_of(BLOCK_BYTES)
                    .saturating_sub(excess)
                    .max(bytes.start);
                difference = compare(bytes.clone())?;
            }
            if difference.sha256 != sha256 {
                return Err(Unreadable(has_changed()).into());
            }
            if bytes.is_empty()
                || !self.write_copy(job, &place, difference, old.map(|(file, _)| file), false)?
            {
                return Ok(false);
            }
            self.room.update()?;
        }
        self.record(job, &entry).map(|()| true)
    }

    /// Saves a file whose contents the set has already. If this disc has them, they appear under the file's path.
    fn reuse(&mut self, job: &Job, entry: &Entry) -> Result<bool> {
        let copy = self.intact_copy(entry)?;
        let cost = copy.as_ref().map(|_| 0);

        if !self.room.fits(cost, job.lines) {
            return Ok(false);
        }
        self.room.spend(cost, job.lines);
        if let Some(copy) = copy {
            let old = name::decode(&copy.path);
            let is_moved = copy.mark < self.mark
                && !fs::symlink_metadata(self.plan.root.join(&old))
                    .is_ok_and(|found| found.is_file());

            if old == job.place || self.tree.link(&old, &job.place, is_moved)? {
                self.tree
                    .open_for_update(&job.place)
                    .map(|(file, _)| entry.apply(&file))
                    .transpose()?;
                self.set.add_copy(&Copy {
                    mark: self.mark,
                    path: name::encode(&job.place),
                    ..copy
                })?;
            }
        }
        self.record(job, entry).map(|()| true)
    }

    /// A whole copy of the `entry`'s contents that this disc shows now.
    fn intact_copy(&self, entry: &Entry) -> Result<Option<Copy>> {
        let is_intact = |copy: &Copy| {
            let is_untouched = || {
                copy.mark >= self.first_mark
                    && self
                        .tree
                        .is_untouched_since(&name::decode(&copy.path), copy.mark)
            };

            copy.bytes.end == entry.size && (copy.mark == self.mark || is_untouched())
        };
        let Some(copy) = self
            .set
            .newest_copy_of(entry.sha256.as_deref().unwrap_or_default())?
            .filter(is_intact)
        else {
            return Ok(None);
        };

        // The clock may have been set back, so the catalogue has a say as well.
        Ok(self
            .set
            .newest_copy_at(&copy.path)?
            .filter(|newest| newest.sha256 == copy.sha256))
    }

    fn record(&mut self, job: &Job, entry: &Entry) -> Result<()> {
        let changed = trusted_change_time(job.source.changed);

        (self.written.files, self.rows) = (self.written.files + 1, self.rows + 1);
        match self.set.newest_entry(&job.path)? {
            // Contents that are saved again after the loss of a disc are no new version.
            Some(old) if old.entry == *entry => self.set.confirm_entry(old.row, changed),
            _ => self.set.add_entry(self.mark, &job.path, entry, changed),
        }
    }
}
