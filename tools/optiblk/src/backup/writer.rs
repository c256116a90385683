// SPDX-License-Identifier: GPL-2.0

//! Writing as much of a plan as fits on one disc, up to a mark.
//!
//! The catalogue's rows are committed only after the mark, when the driver has flushed and verified all that
//! they claim. Each row speaks of the disc at that mark, so no later write and no crash can make it untrue.

mod files;

use super::{
    disc::Drive,
    plan::{Change, Plan},
    room::Room,
    tree::DiscTree,
};
use crate::{
    attach,
    catalog::{self, journal, name, Disc, Mark, Set, State},
    confined::Confined,
    device::Device,
    follower::MAX_DIRTY,
    hashing::has_hash,
    loaded::new_mark_name,
    mkfs::FileSystem,
    mounted::mount_for_writing,
    output,
    status::Report,
    system::limit_dirty_data,
};
use anyhow::{anyhow, ensure, Context, Result};
use indicatif::ProgressBar;
use rustix::fd::AsFd;
use std::io::{self, BufWriter, Write};

const TOO_SMALL: &str = "this disc is too small for the set's catalogue and any file";

/// What has been written to a disc.
pub(super) struct Written {
    /// Its state is `Full` if a part of the plan is left.
    pub(super) disc: Disc,
    /// `None` if the disc had no room even for a mark.
    pub(super) run: Option<u32>,
    pub(super) files: usize,
    pub(super) bytes: u64,
    pub(super) problems: usize,
}

struct Counter(u64);

impl Write for Counter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0 += data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Writer<'a> {
    set: &'a Set<'a>,
    plan: &'a Plan,
    tree: &'a DiscTree<'a>,
    room: Room<'a>,
    /// The mark that is to come, and the disc's first. The disc has all marks between them.
    mark: u32,
    first_mark: u32,
    /// The first mark of the run, which may be on an earlier disc.
    run_start: u32,
    written: &'a mut Written,
    /// The rows that have been added.
    rows: usize,
    bar: ProgressBar,
}

impl Writer<'_> {
    /// Records changes that need no file on the disc. Returns whether all of them have fitted.
    fn record_all(&mut self, changes: &[Change]) -> Result<bool> {
        for change in changes {
            let path = name::encode(&change.path);
            let lines = journal::bytes_for_path(
                path.len() + change.entry.target.as_ref().map_or(0, String::len),
            ) / 2;

            if !self.room.fits(None, lines) {
                return Ok(false);
            }
            self.room.spend(None, lines);
            self.set.add_entry(self.mark, &path, &change.entry, None)?;
            self.rows += 1;
        }
        Ok(true)
    }

    /// Returns whether all of the plan has fitted. Deletions come last, so that an unfinished run lacks no file that was moved.
    fn write_plan(&mut self, is_disc_new: bool) -> Result<bool> {
        let plan = self.plan;

        Ok(self.record_all(&plan.structure)?
            && self.save_files(is_disc_new)?
            && self.record_all(&plan.deleted)?)
    }

    /// Removes what an interrupted backup, which began at this `time`, has left in a state that no row describes.
    fn remove_leftovers(&self, time: i64) -> Result<()> {
        for path in self.tree.touched_since(time)? {
            let copy = self
                .set
                .newest_copy_at(&name::encode(&path))?
                .filter(|copy| copy.mark >= self.first_mark);
            let is_whole = copy.is_some_and(|copy| {
                let len = copy.bytes.end - copy.bytes.start;
                let has_contents = |file: std::fs::File| {
                    file.metadata().is_ok_and(|found| found.len() == len)
                        && has_hash(&file, 0..len, copy.own_sha256())
                };

                copy.mark == self.mark || self.tree.files.open_file(&path).is_ok_and(has_contents)
            });

            if !is_whole {
                self.tree.remove(&path)?;
            }
        }
        Ok(())
    }

    /// A path that turns from a file into a folder during the run can displace a copy that was just made.
    fn check_copies(&self) -> Result<()> {
        for copy in self.set.copies_at_mark(self.mark)? {
            let found = self
                .tree
                .files
                .open_file(&name::decode(&copy.path))
                .and_then(|file| file.metadata());

            ensure!(
                found.is_ok_and(|found| found.len() == copy.bytes.end - copy.bytes.start),
                "{} was replaced during the backup; run the backup again",
                copy.path
            );
        }
        Ok(())
    }
}

/// Writes the files and the catalogue, and adds their rows. Returns the mark that has to follow, or `None` if the disc is too full.
fn write_files(
    set: &Set<'_>,
    device: &Device,
    plan: &Plan,
    written: &mut Written,
    is_disc_new: bool,
) -> Result<Option<Mark>> {
    let marks = set.marks()?;
    let mut own_marks = marks
        .iter()
        .filter(|mark| mark.disc == written.disc.id)
        .map(|mark| mark.number);
    let (number, run) = marks.last().map_or((1, 1), |last| {
        (last.number + 1, last.run + u32::from(last.ends_run))
    });
    let (first_mark, previous_mark) = (
        own_marks.clone().next().unwrap_or(number),
        own_marks.next_back().unwrap_or(0),
    );
    let mut mark = Mark {
        number,
        run,
        disc: written.disc.id.clone(),
        name: new_mark_name(run)?,
        time: 0,
        ends_run: false,
    };

    let mount = mount_for_writing(device, "ext4").context("its file system cannot be mounted")?;
    let tree = DiscTree::new(Confined::below(mount.as_fd())?, &plan.root);
    let mut backlog = Counter(0);

    journal::write(set, previous_mark, &mut backlog)?;
    let room = Room::new(device, tree.files.root(), backlog.0)?;

    if is_disc_new {
        written.disc.room_bytes = room.largest_file(0);
        ensure!(written.disc.room_bytes > 0, TOO_SMALL);
        set.catalog.save_disc(&written.disc)?;
    }
    if !room.fits(None, 0) {
        return Ok(None);
    }
    let bar = output::bar(
        format!("writing {}", written.disc.label),
        plan.files
            .iter()
            .map(|change| change.entry.size)
            .sum::<u64>()
            .min(room.largest_file(0)),
    );
    let interrupted = tree.begin(previous_mark)?;
    let mut writer = Writer {
        set,
        plan,
        tree: &tree,
        room,
        mark: number,
        first_mark,
        run_start: marks
            .iter()
            .find(|mark| mark.run == run)
            .map_or(number, |mark| mark.number),
        written,
        rows: 0,
        bar,
    };

    set.catalog.db.execute_batch("BEGIN IMMEDIATE")?;
    set.save_mark(&mark)?;
    mark.ends_run = writer.write_plan(is_disc_new)?;
    ensure!(mark.ends_run || writer.rows > 0 || !is_disc_new, TOO_SMALL);
    interrupted
        .map(|time| writer.remove_leftovers(time))
        .transpose()?;
    writer.check_copies()?;
    plan.check_root()?;

    let disc = &mut writer.written.disc;

    (disc.state, disc.free_bytes) = if mark.ends_run {
        (State::Unpublished, writer.room.largest_file(0))
    } else {
        (State::Full, 0)
    };
    mark.time = catalog::now();
    set.catalog.save_disc(disc)?;
    set.save_mark(&mark)?;
    journal::write(
        set,
        previous_mark,
        &mut BufWriter::new(tree.create(&journal::path(number))?),
    )?;
    output::spin(format!("flushing {}", disc.label), || tree.end())?;
    Ok(Some(mark))
}

/// Names the present state of the unmounted `device`, unless a write has been lost.
fn set_mark(device: &Device, mark: &Mark) -> Result<()> {
    Report::of_device(device)?
        .text("loss")
        .map_or(Ok(()), |loss| Err(anyhow!("{loss}")))?;
    device.ask("mark", &mark.name, "error").map(drop)
}

/// Writes as much of the `plan` as the `disc` takes.
pub(super) fn write(drive: &Drive<'_>, disc: Disc, plan: &Plan) -> Result<Written> {
    // The room is measured before the first file is written.
    let is_new = disc.room_bytes == 0;

    if is_new {
        FileSystem::Ext4.make(drive.path, &disc.label, None, None)?;
    }
    let (set, (device, _)) = (
        &drive.set,
        attach::Command::uncached(drive.path, None).attach()?,
    );
    let mut written = Written {
        disc,
        run: None,
        files: 0,
        bytes: 0,
        problems: 0,
    };

    limit_dirty_data(&device.node, MAX_DIRTY);
    let result = write_files(set, &device, plan, &mut written, is_new).and_then(|mark| {
        mark.map(|mark| set_mark(&device, &mark).map(|()| mark.run))
            .transpose()
    });
    // The driver knows the cause of a failed write.
    let result = device.detach().and(result);

    if !set.catalog.db.is_autocommit() {
        set.catalog
            .db
            .execute_batch(if result.is_ok() { "COMMIT" } else { "ROLLBACK" })?;
    }
    written.run = result.context(
        "nothing of this attempt counts as saved yet; remove the cause that follows, and run the backup again",
    )?;
    if written.run.is_none() {
        written.disc.state = State::Full;
        set.catalog.save_disc(&written.disc)?;
    }
    Ok(written)
}
