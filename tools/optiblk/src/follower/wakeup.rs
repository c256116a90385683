// SPDX-License-Identifier: GPL-2.0

//! When the follower looks again: at once after a change of metadata, often during writes, and not at all
//! while the file system is idle. The same events tell how many inodes have changed.

use super::mounts::Mounts;
use anyhow::Result;
use optiblk_fsctl::{watch, Activity};
use rustix::{
    event::{poll, PollFd, PollFlags, Timespec},
    io::Errno,
};
use std::{
    collections::HashSet,
    fs::File,
    io::Read,
    mem, thread,
    time::{Duration, Instant},
};
use xxhash_rust::xxh64::xxh64;

/// The time between two looks, and how long that pace is kept up. The kernel reports a delete before
/// it has freed the blocks.
const AFTER_METADATA: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(250));
const AFTER_WRITE: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

/// How often an idle follower reads the driver's room.
const IDLE: Duration = Duration::from_millis(500);

/// The kernel writes a changed inode back after about this long, so a later change costs again.
const WRITE_BACK: Duration = Duration::from_secs(30);

/// The size of `struct fanotify_event_metadata`, which begins with the length of the whole event. The
/// handle of the file follows.
const EVENT_HEADER_BYTES: usize = 24;

struct ChangedInodes {
    /// The hashes of the handles that have been counted since `since`.
    recent: HashSet<u64>,
    since: Instant,
    /// The number of changed inodes that the follower has not been told of.
    new: u64,
}

impl ChangedInodes {
    /// Counts the events of a fanotify group, and returns whether there were any.
    fn read_from(&mut self, mut group: &File) -> bool {
        let (mut buffer, mut any) = ([0; 16 * 1024], false);

        if self.since.elapsed() > WRITE_BACK {
            (self.recent, self.since) = (HashSet::new(), Instant::now());
        }
        while let Ok(len @ 1..) = group.read(&mut buffer) {
            self.count(&buffer[..len]);
            any = true;
            if len < buffer.len() / 2 {
                break;
            }
        }
        any
    }

    fn count(&mut self, mut events: &[u8]) {
        while let Some(&len) = events.first_chunk() {
            let len = (u32::from_ne_bytes(len) as usize).max(EVENT_HEADER_BYTES);
            let Some((event, rest)) = events.split_at_checked(len) else {
                return;
            };

            self.new += u64::from(self.recent.insert(xxh64(&event[EVENT_HEADER_BYTES..], 0)));
            events = rest;
        }
    }
}

pub(super) struct Wakeup {
    /// The fanotify groups for metadata and for modifications. Without them, it is never idle.
    groups: Option<[File; 2]>,
    inodes: ChangedInodes,
    last_metadata: Instant,
    last_activity: Instant,
}

impl Wakeup {
    pub(super) fn new(folder: &File) -> Self {
        let [metadata, modifications] = [Activity::Metadata, Activity::Modification]
            .map(|activity| watch(folder, activity).ok());

        Self {
            groups: metadata.zip(modifications).map(Into::into),
            inodes: ChangedInodes {
                recent: HashSet::new(),
                since: Instant::now(),
                new: 0,
            },
            last_metadata: Instant::now(),
            last_activity: Instant::now(),
        }
    }

    pub(super) fn note_activity(&mut self) {
        self.last_activity = Instant::now();
    }

    /// Whether no activity has been seen for a while.
    pub(super) fn is_quiet(&self) -> bool {
        self.last_activity.elapsed() > AFTER_WRITE.1
    }

    /// Whether it is quiet, and the kernel will report the next change.
    pub(super) fn is_idle(&self) -> bool {
        self.groups.is_some() && self.is_quiet()
    }

    /// The number of inodes that have changed since the last call.
    pub(super) fn take_changed_inodes(&mut self) -> u64 {
        mem::take(&mut self.inodes.new)
    }

    /// Waits until the next look is due.
    pub(super) fn wait(&mut self, mounts: &mut Mounts) -> Result<()> {
        let (watched, timeout) = if self.last_metadata.elapsed() < AFTER_METADATA.1 {
            thread::sleep(AFTER_METADATA.0);
            (0, Duration::ZERO)
        } else if self.is_idle() {
            (2, IDLE)
        } else {
            (1, AFTER_WRITE.0)
        };
        let groups = self.groups.iter().flatten().take(watched);
        let mut sources = vec![mounts.changes()];

        sources.extend(groups.map(|group| PollFd::new(group, PollFlags::IN)));
        match poll(&mut sources, Some(&Timespec::try_from(timeout)?)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let is_remounted = !sources[0].revents().is_empty();
        let [has_metadata, has_writes] = match &self.groups {
            Some(groups) => groups.each_ref().map(|group| self.inodes.read_from(group)),
            None => [false; 2],
        };

        if is_remounted {
            mounts.forget();
        }
        if has_metadata {
            self.last_metadata = Instant::now();
        }
        if is_remounted || has_metadata || has_writes {
            self.note_activity();
        }
        Ok(())
    }
}
