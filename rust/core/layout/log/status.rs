// SPDX-License-Identifier: GPL-2.0

//! A volume's figures, and their text form.

use super::Protection;
use crate::{
    base::{
        fields::write_sizes,
        units::{DiscSector, Sectors, Span},
    },
    error::{Error, Result},
    layout::common::{
        history::Point,
        status::{write_notice, Findings, Outline, Usage},
    },
    ondisc::superblock::Label,
};
use core::fmt;

/// How many of the last skip runs a status names.
pub(super) const LISTED_RUNS: usize = 16;

/// What attaching found amiss, and what writing has met since.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// The log does not end with a closing record.
    pub unclean: bool,
    /// Sectors at the log's end that are unreadable, or that no readable record describes.
    pub dropped: Sectors,
    /// More of the end is unreadable than one power cut explains.
    pub damaged_end: bool,
    /// With a damaged end, the part of the disc in which the damage lies.
    pub unreadable: Span<DiscSector>,
    /// With a damaged end, the newest mark that lies wholly before the damage.
    pub whole_mark: Option<Label>,
    /// The log's own head is lost, and a superblock of an earlier session stands in for it.
    pub head_lost: bool,
    /// The drive shows only closed sessions, and the log may go on in an open one.
    pub may_go_on: bool,
    /// The volume is a copy that has not got the last point of its source.
    pub unfinished_copy: bool,
    /// A part of the table of moves cannot be read, so sectors that were repaired are damaged again.
    pub moves_lost: bool,
    /// Sectors in the dead zones that writing has crossed since the attach.
    pub dead_zones: Sectors,
    /// The track is damaged, and the log's end was found only by reading.
    pub guessed: bool,
    /// The point that is shown [is torn](Point::torn).
    pub torn: bool,
    /// Mapping records that had to be rebuilt.
    pub rebuilt: u32,
    /// Sectors inside the log that no readable record describes. Only a salvage goes on past any.
    pub lost: Sectors,
}

impl Recovery {
    /// Whether cleaning the disc could bring back more of the log. The next commit would end that
    /// chance.
    pub fn is_in_doubt(&self) -> bool {
        !self.dropped.is_zero() || self.guessed
    }

    /// Fails if a record would give up a part of the log, unless that is done by `force`.
    pub fn check_end(&self, force: bool) -> Result {
        if self.is_in_doubt() && !force {
            return Err(Error::BadPlan(
                "the log's end is torn or unreadable; clean the disc, or use --force to give that part up",
            ));
        }
        Ok(())
    }
}

impl Findings for Recovery {
    fn may_be_out_of_date(&self) -> bool {
        self.is_in_doubt() || self.torn || self.unfinished_copy || !self.lost.is_zero()
    }

    fn has_damaged_records(&self) -> bool {
        self.rebuilt > 0 || self.moves_lost
    }
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (dropped, lost) = (self.dropped.size() >> 10, self.lost.size() >> 10);
        write_notice(
            f,
            &[
                (
                    self.damaged_end,
                    format_args!(
                        "the newest {dropped} KiB of the log are torn or unreadable, which is more \
                         than a power cut explains, and the changes recorded there are missing"
                    ),
                ),
                (
                    self.whole_mark.is_some(),
                    format_args!(
                        "the newest mark that this leaves whole is '{}'",
                        self.whole_mark.as_ref().map_or("", Label::as_str)
                    ),
                ),
                (
                    dropped > 0 && !self.damaged_end,
                    format_args!(
                "the newest {dropped} KiB of the log are torn or unreadable and were left out: \
                 after a power cut they held nothing flushed, but if the disc was damaged, its \
                 newest writes are lost and those sectors read as they were before"
            ),
                ),
                (self.guessed, format_args!(
                    "the track is damaged and the drive cannot say where it ends: if the disc is dirty, its newest writes may be missing"
                )),
                (
                    dropped == 0 && self.unclean,
                    format_args!(
                        "the disc was not detached, and was recovered to its newest record"
                    ),
                ),
                (self.torn, format_args!(
                    "a part of this point was torn or unreadable after a power cut, and those sectors read as they were before"
                )),
                (
                    self.head_lost,
                    format_args!(
                        "the log's head is damaged, and the superblock of an earlier session stands \
                         in for it; clean the disc, and run 'optiblk repair' if it has parity, or else copy the files to another disc"
                    ),
                ),
                (self.unfinished_copy, format_args!(
                    "this is a copy that lacks the newest points of its source; run the same 'optiblk copy' again"
                )),
                (self.moves_lost, format_args!("the record of a repair is damaged; run 'optiblk repair' again")),
                (self.may_go_on, format_args!(
                    "this drive shows the volume as it was at its last publish; later changes need a drive that can write the disc"
                )),
                (
                    !self.dead_zones.is_zero(),
                    format_args!(
                        "{} MiB of the disc could not be written and were skipped; the data went \
                         elsewhere",
                        self.dead_zones.size() >> 20
                    ),
                ),
                (
                    self.rebuilt > 0,
                    format_args!("{} lost mapping record(s) rebuilt", self.rebuilt),
                ),
                (
                    lost > 0,
                    format_args!(
                        "{lost} KiB of the log have no record, so some sectors may be out of date"
                    ),
                ),
            ],
        )
    }
}

/// The figures of a log that do not change with each request.
pub type Condition = crate::layout::common::status::Condition<Recovery>;

/// A volume's figures.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// What seldom changes.
    pub condition: Condition,
    /// The newest flush, or the point that is shown.
    pub point: Point,
    /// Whether the volume was attached at an earlier point.
    pub past: bool,
    /// Logical sectors that have data on the disc.
    pub live: Sectors,
    /// The bytes of memory that the map takes.
    pub map_bytes: usize,
    /// Sectors in the write buffer.
    pub buffered: Sectors,
    /// Sectors written to the volume in its life.
    pub written: u64,
    /// The end of the log.
    pub end: DiscSector,
    /// The disc that writes can still use.
    pub room: Sectors,
    /// The disc that the two sessions of a publish use up, besides the descriptors of the files.
    pub publish_cost: Sectors,
    /// Whether the newest summary ends the log for good.
    pub is_sealed: bool,
    /// The end of the newest summary.
    pub log_end: DiscSector,
    /// An image or a block device has zeros after the newest summary, and nothing says that the log ends there.
    pub blank_end: bool,
    /// Parity and repairs.
    pub protection: Protection,
    /// Runs in the skip list.
    pub skip_runs: u32,
    /// Sectors in those runs.
    pub skipped: Sectors,
    /// The last runs; the rest of the array is empty spans.
    pub last_runs: [Span<DiscSector>; LISTED_RUNS],
}

impl Status {
    fn write_protection(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (superblock, protection) = (&self.condition.superblock, &self.protection);
        let uncovered = protection.uncovered(self.log_end);

        write_sizes(
            f,
            &[
                ("covered", protection.covered_end.offset()),
                ("uncovered", uncovered),
                ("survived_run", protection.longest_run),
            ],
        )?;
        write!(f, "parity_permille=")?;
        superblock
            .parity_permille()
            .iter()
            .try_for_each(|permille| write!(f, "{permille}"))?;
        write!(f, "\norigin=")?;
        superblock
            .origin()
            .iter()
            .try_for_each(|origin| write!(f, "{}", origin.id))?;
        writeln!(f)
    }

    /// The figures that every layout has. A log is low with less than a tenth of the disc left.
    pub fn outline(&self) -> Outline<'_> {
        self.condition.outline(Usage {
            low: self.room < (self.condition.superblock.end - self.condition.superblock.start) / 10,
            room: self.room,
            live: self.live,
            buffered: self.buffered,
            written: self.written,
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sealed = self.condition.read_only == Some(Error::Sealed);
        self.outline().fmt(f)?;
        write_sizes(
            f,
            &[
                ("used", self.end.offset()),
                ("free", if sealed { Sectors::ZERO } else { self.room }),
                ("skipped", self.skipped),
                ("dead_zone", self.condition.recovery.dead_zones),
                ("kept", self.condition.superblock.kept()),
            ],
        )?;
        let (superblock, published) = (
            &self.condition.superblock,
            self.condition.superblock.publication(),
        );

        write!(f, "published=")?;
        published
            .iter()
            .try_for_each(|publication| write!(f, "{}", publication.point))?;
        write!(f, "\npublish_cost_bytes=")?;
        if !sealed && !superblock.anchored {
            write!(f, "{}", self.publish_cost.size())?;
        }
        writeln!(f)?;
        self.write_protection(f)?;
        writeln!(f, "map_memory_bytes={}", self.map_bytes)?;
        let Point { number, time, .. } = self.point;
        write!(f, "flushes={number}\nflush_time={time}\nat=")?;
        if self.past {
            write!(f, "{number}")?;
        }
        write!(f, "\nskip_runs={}\nlast_skips=", self.skip_runs)?;
        for (index, run) in self
            .last_runs
            .iter()
            .filter(|run| !run.is_empty())
            .enumerate()
        {
            write!(
                f,
                "{}{}-{}",
                if index > 0 { "," } else { "" },
                run.start,
                run.end.back(Sectors::ONE)
            )?;
        }
        writeln!(f)
    }
}
