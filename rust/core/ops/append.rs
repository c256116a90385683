// SPDX-License-Identifier: GPL-2.0

//! Appending sectors to a log that belong to no segment, as the descriptors of a published tree do.
//! The log skips them.

use crate::{
    base::{
        host::{Host, Lock},
        units::{DiscSector, Id, Sectors, Span},
    },
    cache::Platform,
    device::{Access, Drive, DriveError, Medium},
    error::{local, survivable, Error, Result},
    layout::{
        common::{skip::Run, Layout, Options},
        log::{self, Log, Move, Protection},
    },
    ondisc::superblock::{LayoutKind, Superblock, HEAD_SECTORS},
    volume::Volume,
};

/// The writes in a row that may fail without moving the next writable address.
const MAX_FAILURES: u32 = 4;

/// The units that stay blank after appended sectors, for the summaries that close the log.
pub(super) const CLOSING_UNITS: u32 = 8;

/// Writes the `image` from `start` on, straight through defects and links, and flushes. What falls on
/// those is left out, so that the rest lies where it was planned.
pub(super) fn write_through(drive: &mut impl Drive, start: DiscSector, image: &[u8]) -> Result {
    let (mut at, mut failures) = (start, 0);

    while let Some(rest) = image
        .get((at - start).bytes()..)
        .filter(|rest| !rest.is_empty())
    {
        let written = survivable(drive.write(at, rest))?;
        // The flush may report the same fault again.
        let cause = written.or(survivable(drive.flush())?);

        if cause.is_none() {
            break;
        }
        survivable(drive.flush())?;
        let next = drive.next_writable()?.unwrap_or(at);

        failures = if next > at { 0 } else { failures + 1 };
        if failures > MAX_FAILURES || cause == Some(DriveError::Reset) {
            // After a reset, the drive may have another disc.
            return Err(Error::WriteFailed { at, cause });
        }
        at = next;
    }
    Ok(())
}

/// Calls `bad` on each sector of the `image` from `start` on that does not read back.
fn find_bad_sectors<H: Host>(
    drive: &mut impl Drive,
    medium: &Medium,
    start: DiscSector,
    image: &[u8],
    bad: &mut dyn FnMut(DiscSector),
) -> Result {
    let mut buffer = H::zeros(medium.unit.bytes())?;
    let mut reads_as_written = |span: Span<DiscSector>| -> Result<bool> {
        let data = &mut buffer[..span.len().bytes()];

        Ok(local(drive.read(span.start, data, true))?.is_none()
            && image[(span.start - start).bytes()..].starts_with(data))
    };

    for unit in Span::at(start, Sectors::in_buffer(image)).split(medium.unit) {
        if reads_as_written(unit)? {
            continue;
        }
        // Only a CD loses single sectors, and a failed read takes seconds.
        for sector in unit.iter() {
            if medium.correction_block.is_some() || !reads_as_written(Span::single(sector))? {
                bad(sector);
            }
        }
    }
    Ok(())
}

/// What an appender does about an end of the log that is torn or unreadable. Its first summary gives that up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TornEnd {
    /// Any such end is refused.
    Refuse,
    /// What one power cut explains is given up, as by any write to the volume.
    AcceptTear,
    /// All of it is given up.
    AcceptLoss,
}

/// A log that is open for appending.
pub struct Appender<'d, H: Platform> {
    log: H::Boxed<Log<H, &'d mut dyn Drive>>,
    state: H::Shared<log::State<H>>,
    medium: Medium,
    /// The next writable address, if sectors have been appended since the last commit.
    next: Option<DiscSector>,
}

impl<'d, H: Platform> Appender<'d, H> {
    fn load(drive: &'d mut dyn Drive, options: &Options) -> Result<Self> {
        let medium = drive.medium()?;
        let (log, state) = Volume::<H, _>::open(drive, options, None)?.into_log()?;

        Ok(Self {
            log,
            state,
            medium,
            next: None,
        })
    }

    /// Opens the log in `drive`, which must be the volume `only` if that is given. A log that lacks an open
    /// session gets one, unless it is sealed.
    pub fn open(drive: &'d mut dyn Drive, only: Option<Id>, torn_end: TornEnd) -> Result<Self> {
        Self::open_with(drive, only, torn_end, true)
    }

    /// Does [`Self::open`] for a caller that will not publish. That fails if a new session would hide a published one.
    pub fn open_unless_hiding(drive: &'d mut dyn Drive, torn_end: TornEnd) -> Result<Self> {
        Self::open_with(drive, None, torn_end, false)
    }

    fn open_with(
        drive: &'d mut dyn Drive,
        only: Option<Id>,
        torn_end: TornEnd,
        may_hide: bool,
    ) -> Result<Self> {
        let medium = drive.medium()?;
        let (superblock, _) = Superblock::find::<H>(&mut &mut *drive, &medium)?;
        let options = Options {
            accept_loss: torn_end == TornEnd::AcceptLoss,
            continues_work: true,
            only,
            ..Options::with_smallest_buffer()
        };

        if superblock.layout != LayoutKind::Log {
            return Err(Error::BadPlan("this needs a volume with the log layout"));
        } else if medium.access
            != if superblock.anchored {
                Access::Random
            } else {
                Access::Sequential
            }
        {
            return Err(Error::BadPlan(
                "the disc is closed, or this drive cannot write it",
            ));
        }
        let probe = Appender::<H>::load(drive, &options)?;
        let (condition, end) = (
            probe.status().condition,
            probe.end(superblock.publication()),
        );
        let is_damaged = condition.recovery.damaged_end;

        drop(probe);
        condition.recovery.check_end(torn_end != TornEnd::Refuse)?;
        match condition.read_only {
            Some(error @ Error::NeedsNewerWriter) => return Err(error),
            _ if condition.recovery.unfinished_copy && !is_damaged => {
                return Err(Error::UnfinishedCopy)
            }
            _ if is_damaged && !options.accept_loss => return Err(Error::DamagedEnd),
            Some(Error::NotWritable) if !may_hide && superblock.publication().is_some() => {
                return Err(Error::BadPlan(
                    "publishing was interrupted; run 'optiblk publish' again",
                ))
            }
            Some(Error::NotWritable) => {
                let next = drive.next_writable()?.unwrap_or(medium.first_free());

                // The new session hides a published one, so there must be room to repeat that.
                if superblock.end - next < medium.cost_of_sessions(2, HEAD_SECTORS) {
                    return Err(Error::Full);
                }
                end.continue_log::<H>(drive, is_damaged)?
            }
            _ => {}
        }
        Self::load(drive, &options)
    }

    /// The volume's figures.
    pub fn status(&self) -> log::Status {
        self.state.with(|state| state.status())
    }

    /// The disc, as it was when the log was opened.
    pub fn medium(&self) -> &Medium {
        &self.medium
    }

    /// The end of the newest summary.
    pub fn log_end(&self) -> DiscSector {
        Log::<H, &mut dyn Drive>::tip_end(&self.state)
    }

    /// The drive, for reading.
    pub fn drive(&mut self) -> &mut dyn Drive {
        *self.log.io().drive()
    }

    /// Reads sectors of the disc itself.
    pub fn read(&mut self, at: DiscSector, buffer: &mut [u8]) -> Result {
        Ok(self.drive().read(at, buffer, false)?)
    }

    /// Where the next sectors will lie.
    pub fn next_position(&mut self) -> Result<DiscSector> {
        let next = match self.next {
            Some(next) => next,
            None if self.log.has_writer() => self.log.begin_foreign_sectors()?,
            // A sealed log needs no record of what follows it.
            None => self.drive().next_writable()?.ok_or(Error::NotWritable)?,
        };

        Ok(*self.next.insert(next))
    }

    /// Writes `data` at [`Self::next_position`], and calls `bad` on each of its sectors that does not read back.
    pub fn append(&mut self, data: &[u8], bad: &mut dyn FnMut(DiscSector)) -> Result {
        let (start, medium) = (self.next_position()?, self.medium);
        let end = (start + Sectors::in_buffer(data)).ceil(medium.unit);

        if end + CLOSING_UNITS * medium.unit > self.status().condition.superblock.end {
            return Err(Error::Full);
        }
        let mut image = H::zeros((end - start).bytes())?;

        image[..data.len()].copy_from_slice(data);
        write_through(self.log.io().drive_for_writing()?, start, &image)?;
        let next = self.log.io().next_writable()?.unwrap_or(end);

        self.next = Some(next);
        if self.log.has_writer() {
            self.log.end_foreign_sectors(next)?;
        }
        let mut has_bad_sectors = false;

        find_bad_sectors::<H>(
            &mut self.drive(),
            &medium,
            start,
            &image[..Sectors::in_buffer(data).ceil(medium.min_read).bytes()],
            &mut |at| {
                has_bad_sectors = true;
                bad(at);
            },
        )?;
        // Unreadable units after the newest summary would pass for a loss. And only the log's own writer
        // gets past a dead zone.
        if has_bad_sectors {
            self.add_summary()?;
        }
        Ok(())
    }

    /// The log's skip list and its table of moves.
    pub fn skips_and_moves(&self) -> (&[Run], &[Move]) {
        (self.log.skip_runs(), self.log.moves())
    }

    /// Whether the log takes summaries, which it does not once it is sealed.
    pub fn is_writable(&self) -> bool {
        self.log.has_writer()
    }

    /// Has the next summary say this of parity and repairs.
    pub fn set_protection(&mut self, protection: Protection) -> Result {
        self.log.set_protection(protection)
    }

    /// Records what has been appended in one summary, so that an attach after a power cut need not search it.
    pub fn add_summary(&mut self) -> Result {
        self.next = None;
        self.log.add_summary(&self.state)
    }

    /// Records what has been appended, and closes the log as a detach does.
    pub fn commit(&mut self) -> Result {
        self.next = None;
        self.log.close(&self.state)
    }

    /// Closes the log for good, and leaves the disc to the caller.
    pub fn seal(&mut self) -> Result {
        self.next = None;
        if self.log.has_writer() {
            self.log.seal(&self.state)?;
        }
        Ok(())
    }
}
