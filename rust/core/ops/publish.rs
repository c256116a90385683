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

use super::append::{write_through, Appender, CLOSING_UNITS};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors, SECTOR_BYTES},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::{
        common::{
            format::{has_superblocks, reads_back},
            Layout, Options,
        },
        log,
    },
    ondisc::{
        notice::{self, Extras},
        superblock::{Continuation, Publication, Role, Superblock, COPIES, HEAD_SECTORS},
    },
};

/// Fills the image of a head that lies at a position, and returns the offsets of the sectors that must read back.
type FillHead<'a> = dyn Fn(DiscSector, &mut [u8]) -> Result<&'static [Sectors]> + 'a;

/// The sessions that are tried for one head.
const HEAD_TRIES: u32 = 4;

impl<H: Platform> Appender<'_, H> {
    pub(super) fn end(&self, publication: Option<Publication>) -> End {
        End {
            superblock: self.status().condition.superblock,
            log_end: self.log_end(),
            publication,
        }
    }

    /// Closes the log, with `seal` for good. The `publication` is the one that the disc is to show.
    pub fn finish(mut self, publication: Option<Publication>, seal: bool) -> Result<End> {
        if seal {
            self.seal()?;
        } else {
            self.commit()?;
        }
        Ok(self.end(publication))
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
        role: Role,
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
                role,
                publication,
            });
            let superblock = Superblock {
                continuation,
                ..self.superblock
            };
            let end = if role == Role::Log {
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
        self.add_head::<H>(drive, Role::Udf, &|head, image| Ok(describe(head, image)))?;
        Ok(drive.require_recorder()?.close_session(last)?)
    }

    /// Closes any open session, and begins one in which the log goes on. With `records_loss`, its first
    /// point says that the user has given up an unreadable end.
    pub fn continue_log<H: Platform>(&self, drive: &mut dyn Drive, records_loss: bool) -> Result {
        self.add_head::<H>(drive, Role::Log, &|head, image| {
            Extras::default().encode(&notice::OUTER, image, head, HEAD_SECTORS)?;
            Ok(&[])
        })?;
        let options = Options {
            continues_work: true,
            ..Options::with_smallest_buffer()
        };
        let (mut log, state) = log::reopen::<H, _>(drive, &options, true)?.finish(&options)?;
        let state = core::cell::RefCell::new(state);

        if records_loss {
            log.record_loss(&state)?;
        }
        // This summary records the gap, so that a copy of the disc can be read without its sessions.
        log.require_summary();
        log.close(&state)
    }
}

/// The head that ends an image of a log, at the position `head`. The log in the image ends at `log_end`.
pub fn end_of_copy<H: Host>(
    superblock: &Superblock,
    head: DiscSector,
    log_end: DiscSector,
    publication: Option<Publication>,
) -> Result<H::Array<u8>> {
    let continuation = Some(Continuation {
        head,
        log_end,
        role: Role::EndOfCopy,
        publication,
    });
    let (superblock, mut image) = (
        Superblock {
            continuation,
            ..*superblock
        },
        H::zeros(HEAD_SECTORS.bytes())?,
    );

    for offset in COPIES {
        superblock.encode::<H>(&mut image[offset.byte_range(Sectors::ONE)], head + offset)?;
    }
    Ok(image)
}
