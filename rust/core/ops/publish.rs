// SPDX-License-Identifier: GPL-2.0

//! The steps by which a log gets a session that other computers can read. The tool supplies the UDF.
//!
//! 1. An [`Appender`] writes the descriptors of the files after the log, where a defect can be worked
//!    around, and the log skips them.
//! 2. The log's session is closed.
//! 3. [`End::add_udf_session`] adds a short closed session that points to those descriptors.
//! 4. [`End::continue_log`] opens a session in which the log goes on.
//!
//! After an interruption the log is whole, but may lack an open session. Then step 4 comes first.

use crate::{
    base::{
        host::{Host, Lock},
        units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    },
    cache::Platform,
    device::{Access, Drive, DriveError, Medium},
    error::{local, survivable, Error, Result},
    layout::{
        common::{
            format::{has_superblocks, reads_back},
            Layout, Options,
        },
        log::{self, Log},
    },
    ondisc::{
        notice::{self, Extras},
        superblock::{Continuation, LayoutKind, Publication, Superblock, COPIES, HEAD_SECTORS},
    },
    volume::Volume,
};

/// Fills the image of a head that lies at a position, and returns the offsets of the sectors that must read back.
type FillHead<'a> = dyn Fn(DiscSector, &mut [u8]) -> Result<&'static [Sectors]> + 'a;

/// The sessions that are tried for one head.
const HEAD_TRIES: u32 = 4;

/// The units that stay blank after appended sectors, for the summaries that close the log.
const CLOSING_UNITS: u32 = 8;

/// Writes the `image` from `start` on, straight through defects and links, and flushes. What falls on
/// those is left out, so that the rest lies where it was planned.
fn write_through(drive: &mut impl Drive, start: DiscSector, image: &[u8]) -> Result {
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
        if failures > HEAD_TRIES || cause == Some(DriveError::Reset) {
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

/// A log that is open for publishing.
pub struct Appender<'d, H: Platform> {
    log: H::Boxed<Log<H, &'d mut dyn Drive>>,
    state: H::Shared<log::State<H>>,
    medium: Medium,
    /// The next writable address, if sectors have been appended since the last commit.
    next: Option<DiscSector>,
}

/// Opens the log in `drive` for writing, as far as it allows that.
fn open<H: Platform>(drive: &mut dyn Drive, accept_loss: bool) -> Result<Appender<'_, H>> {
    let options = Options {
        accept_loss,
        ..Options::with_smallest_buffer()
    };
    let medium = drive.medium()?;
    let (log, state) = Volume::<H, _>::open(drive, &options, None)?.into_log()?;

    Ok(Appender {
        log,
        state,
        medium,
        next: None,
    })
}

impl<'d, H: Platform> Appender<'d, H> {
    /// Opens the log in `drive`, and gives it an open session if it lacks one and is not sealed. An end
    /// that is unreadable for longer than a power cut explains is given up only with `accept_loss`.
    pub fn open(drive: &'d mut dyn Drive, accept_loss: bool) -> Result<Self> {
        let medium = drive.medium()?;
        let (superblock, _) = Superblock::find::<H>(&mut &mut *drive, &medium)?;

        if superblock.layout != LayoutKind::Log || superblock.anchored {
            return Err(Error::BadPlan(
                "only a log on a write-once disc can be published",
            ));
        } else if medium.access != Access::Sequential {
            return Err(Error::BadPlan(
                "the disc is closed, or this drive cannot write it",
            ));
        }
        let probe = open::<H>(drive, accept_loss)?;
        let (status, end) = (probe.status(), probe.end(superblock.publication()));

        drop(probe);
        if status.condition.recovery.damaged_end && !accept_loss {
            return Err(Error::DamagedEnd);
        } else if status.condition.read_only == Some(Error::NotWritable) {
            end.continue_log::<H>(drive)?;
        }
        open(drive, accept_loss)
    }

    /// The volume's figures.
    pub fn status(&self) -> log::Status {
        self.state.with(|state| state.status())
    }

    /// The disc, as it was when the log was opened.
    pub fn medium(&self) -> &Medium {
        &self.medium
    }

    #[expect(clippy::mut_mut, reason = "the callers need a drive that has a size")]
    fn drive(&mut self) -> &mut &'d mut dyn Drive {
        self.log.io().drive()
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

    /// Writes `data` at [`Self::next`], and calls `bad` on each of its sectors that does not read back.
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
        find_bad_sectors::<H>(self.drive(), &medium, start, data, bad)
    }

    /// Has the log record what has been appended, so that an attach after a power cut need not search it.
    pub fn commit(&mut self) -> Result {
        self.next = None;
        self.log.close(&self.state)
    }

    fn end(&self, publication: Option<Publication>) -> End {
        End {
            superblock: self.status().condition.superblock,
            log_end: Log::<H, &mut dyn Drive>::tip_end(&self.state),
            publication,
        }
    }

    /// Closes the log, with `seal` for good. The `publication` is the one that the disc is to show.
    pub fn finish(mut self, publication: Publication, seal: bool) -> Result<End> {
        if seal {
            self.seal_log()?;
        } else {
            self.commit()?;
        }
        Ok(self.end(Some(publication)))
    }

    /// Closes the log for good, and leaves the disc to the caller.
    pub fn seal(mut self) -> Result {
        self.seal_log()
    }

    fn seal_log(&mut self) -> Result {
        if self.log.has_writer() {
            self.log.seal(&self.state)?;
        }
        Ok(())
    }
}

/// A log that has been closed, and what the heads after it have to say.
#[derive(Clone, Copy)]
pub struct End {
    superblock: Superblock,
    log_end: DiscSector,
    publication: Option<Publication>,
}

/// Writes the UDF volume's descriptors into the zeroed image of the head at this position, and returns
/// the offsets of the sectors that have to be readable.
pub type Describe<'a> = dyn Fn(DiscSector, &mut [u8]) -> &'static [Sectors] + 'a;

impl End {
    /// The log's superblock.
    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// Begins a session with a head whose `needed` sectors and two superblocks read back. `fill` writes all
    /// but the superblocks into the image, and returns the offsets of the needed sectors.
    fn add_head<H: Host>(
        &self,
        mut drive: &mut dyn Drive,
        has_log: bool,
        fill: &FillHead<'_>,
    ) -> Result {
        let mut head = self.log_end;

        for _ in 0..HEAD_TRIES {
            drive.require_recorder()?.close_session(false)?;
            let medium = drive.medium()?;

            head = medium.next.ok_or(Error::BadPlan(
                "the drive takes no further session on this disc",
            ))?;
            if head + HEAD_SECTORS + CLOSING_UNITS * medium.unit > self.superblock.end {
                return Err(Error::Full);
            }
            let Self {
                log_end,
                publication,
                ..
            } = *self;
            let continuation = Some(Continuation {
                head,
                log_end,
                has_log,
                publication,
            });
            let superblock = Superblock {
                continuation,
                ..self.superblock
            };
            let end = if has_log {
                superblock.session_gap().end
            } else {
                head + HEAD_SECTORS
            };
            let mut image = H::zeros((end - head).bytes())?;
            let needed = fill(head, &mut image)?;

            for offset in COPIES {
                superblock
                    .encode::<H>(&mut image[offset.bytes()..][..SECTOR_BYTES], head + offset)?;
            }
            write_through(&mut drive, head, &image)?;
            let mut is_whole = has_superblocks::<H>(&mut drive, (head, &image))?;

            for &offset in needed {
                is_whole = is_whole
                    && reads_back::<H>(&mut drive, (head, &image), (offset, Sectors::ONE))?;
            }
            if is_whole {
                return Ok(());
            }
        }
        Err(Error::WriteFailed {
            at: head,
            cause: None,
        })
    }

    /// Closes the open session, and adds a closed one that `describe` fills. If it is the `last`, the disc
    /// is closed too.
    pub fn add_udf_session<H: Host>(
        &self,
        drive: &mut dyn Drive,
        describe: &Describe<'_>,
        last: bool,
    ) -> Result {
        self.add_head::<H>(drive, false, &|head, image| Ok(describe(head, image)))?;
        Ok(drive.require_recorder()?.close_session(last)?)
    }

    /// Closes any open session, and begins one in which the log goes on.
    pub fn continue_log<H: Platform>(&self, drive: &mut dyn Drive) -> Result {
        self.add_head::<H>(drive, true, &|head, image| {
            Extras::default().encode(&notice::OUTER, image, head, HEAD_SECTORS)?;
            Ok(&[])
        })?;
        let options = Options::with_smallest_buffer();
        let (mut log, state) = log::reopen::<H, _>(drive, &options, true)?.finish(&options)?;

        // This summary records the gap, so that a copy of the disc can be read without its sessions.
        log.require_summary();
        log.close(&core::cell::RefCell::new(state))
    }
}
