// SPDX-License-Identifier: GPL-2.0

//! How much free space a file system may show, for the room that its disc has left. Sizes are in bytes.
//!
//! The last part of the room is a *margin*, which file data never gets. Its first third is for metadata.
//! Once that is used up, the file system is stopped, and the rest pays for a clean unmount.

const MIB: u64 = 1 << 20;

/// The most data that may wait in the page cache. Dirty pages still have to fit on the disc when the file
/// system is stopped, and they bound how far a fast writer can overrun the follower.
pub(crate) const MAX_DIRTY: u64 = 16 * MIB;

/// The margin of any disc that is large enough for it.
const LEAST_MARGIN: u64 = 8 * MIB;

/// What a change to an inode burns: a part of an inode table, and its copy in the journal.
const INODE_COST: u64 = 512;

/// The driver's `room` attribute.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Room {
    pub(crate) left: u64,
    pub(crate) occupied: u64,
    pub(crate) written: u64,
}

/// What a file system has done.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// The bytes that it has allocated.
    pub(super) bytes: u64,
    /// The inodes that it has changed since the last look.
    pub(super) changed_inodes: u64,
    /// The room that its files need later, and that lies beyond the margin.
    pub(super) held_back: u64,
}

/// What the follower has to set.
#[derive(Debug, PartialEq)]
pub(super) struct Limits {
    /// The most free space that the file system may have.
    pub(super) free: u64,
    /// The most data that may wait in the page cache.
    pub(super) dirty: u64,
    /// The room at which the driver holds writes back until the follower has looked again.
    pub(super) pause_below: u64,
    /// The file system must take no more writes at all.
    pub(super) stop: bool,
}

pub(crate) struct Budget {
    margin: u64,
    /// Whether the first write to each sector takes none of the room, as on `slip`.
    has_home_sectors: bool,
    /// What the file system has allocated and the driver has yet to see.
    unwritten: u64,
    /// The cost of the inodes that it has changed and the driver has yet to see. No limit on the page
    /// cache bounds those.
    unwritten_inodes: u64,
    /// The bytes that were allocated, and those that were written, at the last look.
    last: Option<(u64, u64)>,
}

impl Budget {
    /// For a disc of this size. A `slip` volume has `spares` for its overwrites.
    ///
    /// The margin pays for metadata and for a clean unmount. It is 1/64 of the disc, from 8 to 512 MiB. So
    /// that file data keeps most of a small medium, the margin is at most a sixth of the disc, and on `slip`
    /// at most a quarter of the spares, or half of small spares.
    pub(crate) fn new(disc: u64, spares: Option<u64>) -> Self {
        let margin = (disc / 64).clamp(LEAST_MARGIN.min(disc / 6), 512 * MIB);
        let share = |spares: u64| (spares / 4).max(LEAST_MARGIN.min(spares / 2));

        Self {
            margin: spares.map_or(margin, |spares| margin.min(share(spares))),
            has_home_sectors: spares.is_some(),
            unwritten: 0,
            unwritten_inodes: 0,
            last: None,
        }
    }

    /// The most room that is used up between two looks, once the margin is reached.
    fn step(&self) -> u64 {
        self.margin / 8
    }

    /// Whether so little is `left` that a writable mount is of no use.
    pub(crate) fn is_full(&self, left: u64) -> bool {
        left < self.margin + self.step()
    }

    /// The part of what is `left` that lies above the margin, and the part of the margin that metadata may take.
    pub(super) fn spendable(&self, left: u64) -> (u64, u64) {
        (
            left.saturating_sub(self.margin),
            left.min(self.margin).saturating_sub(self.margin * 2 / 3),
        )
    }

    /// The level that lets the page cache be written out, and little else.
    pub(super) fn pause_for_stop(&self, left: u64) -> u64 {
        left.saturating_sub(self.dirty_limit(left) + self.unwritten_inodes + 3 * self.step())
    }

    fn dirty_limit(&self, left: u64) -> u64 {
        let share = left.saturating_sub(self.margin) / 16;

        share.max(self.step()).min(MAX_DIRTY)
    }

    /// Takes one look. The `room` must have been read before the `usage`.
    pub(super) fn update(&mut self, room: Room, usage: Usage) -> Limits {
        self.unwritten_inodes += usage.changed_inodes * INODE_COST;

        if let Some((was_allocated, was_written)) = self.last.replace((usage.bytes, room.written)) {
            let owed = (self.unwritten + usage.bytes).saturating_sub(was_allocated);
            let written = room.written.saturating_sub(was_written);

            // What is written beyond the allocated blocks is metadata.
            self.unwritten = owed.saturating_sub(written);
            self.unwritten_inodes = self
                .unwritten_inodes
                .saturating_sub(written.saturating_sub(owed));
        }
        let left = room
            .left
            .saturating_sub(self.unwritten_inodes + usage.held_back);

        // A delete hides as much unwritten data as it frees, so the margin allows for a full page cache.
        let dirty = self.dirty_limit(room.left.saturating_sub(usage.held_back));
        let margin = self.margin + dirty.saturating_sub(self.step());
        let usable = left.saturating_sub(margin);
        // Records and metadata take a share of whatever is written.
        let for_data = (usable - usable / 32).saturating_sub(self.unwritten);
        // With home sectors, only blocks that were written and then freed cost room when they are used.
        let reused = room
            .occupied
            .saturating_sub(usage.bytes.saturating_sub(self.unwritten));
        let all_fits = self.has_home_sectors && reused < for_data;

        Limits {
            free: if all_fits { u64::MAX } else { for_data },
            dirty,
            pause_below: (margin + usage.held_back).min(room.left.saturating_sub(self.step())),
            stop: left <= self.margin * 2 / 3,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CD: u64 = 703 * MIB;

    fn look(budget: &mut Budget, left: u64, written: u64, allocated: u64) -> Limits {
        let room = Room {
            left,
            occupied: written,
            written,
        };
        let usage = Usage {
            bytes: allocated,
            ..Usage::default()
        };
        budget.update(room, usage)
    }

    #[test]
    fn a_writer_that_takes_all_that_is_free_leaves_the_margin_and_at_most_two_percent() {
        for disc in [CD, 4482 * MIB, 23_866 * MIB, 122_072 * MIB] {
            let (mut budget, mut left, mut written) = (Budget::new(disc, None), disc, 0);

            loop {
                let limits = look(&mut budget, left, written, written);
                assert!(limits.free < left && !limits.stop);
                if limits.free < 4096 {
                    break;
                }
                (left, written) = (left - limits.free * 101 / 100, written + limits.free);
            }
            assert!(
                left >= budget.margin && left <= disc / 50,
                "{left} of {disc}"
            );
            assert!(budget.is_full(left));
        }
    }

    #[test]
    fn allocated_blocks_count_before_they_are_written_and_only_once() {
        let mut budget = Budget::new(CD, None);
        let before = look(&mut budget, 600 * MIB, 0, 0).free;

        assert_eq!(
            look(&mut budget, 600 * MIB, 0, 32 * MIB).free,
            before - 32 * MIB
        );
        assert_eq!(
            look(&mut budget, 568 * MIB, 32 * MIB, 32 * MIB).free,
            before - 31 * MIB
        );
    }

    #[test]
    fn a_delete_gives_no_room_back() {
        let mut budget = Budget::new(CD, None);
        let before = look(&mut budget, 100 * MIB, 600 * MIB, 600 * MIB);

        assert_eq!(look(&mut budget, 100 * MIB, 600 * MIB, 0), before);
    }

    #[test]
    fn home_sectors_are_free_until_more_has_been_deleted_than_the_spares_can_replace() {
        let mut budget = Budget::new(CD, Some(CD / 4));

        assert_eq!(
            look(&mut budget, 100 * MIB, 300 * MIB, 250 * MIB).free,
            u64::MAX
        );
        assert!(look(&mut budget, 100 * MIB, 300 * MIB, 200 * MIB).free < 100 * MIB);
    }

    #[test]
    fn small_spares_get_a_small_margin() {
        assert!(!Budget::new(23_866 * MIB, Some(48 * MIB)).is_full(16 * MIB));
    }

    #[test]
    fn changed_inodes_count_before_they_are_written() {
        let mut budget = Budget::new(CD, None);
        let room = Room {
            left: 16 * MIB,
            ..Room::default()
        };
        let usage = Usage {
            changed_inodes: 10_000,
            ..Usage::default()
        };

        assert!(!budget.update(room, usage).stop);
        assert!(budget.update(room, usage).stop);
    }

    #[test]
    fn the_stop_comes_while_the_page_cache_still_fits() {
        let (mut budget, mut left) = (Budget::new(CD, None), 20 * MIB);

        loop {
            let limits = look(&mut budget, left, 0, 0);
            if limits.stop {
                break assert!(left >= 4 * limits.dirty);
            }
            left = limits.pause_below;
        }
    }
}
