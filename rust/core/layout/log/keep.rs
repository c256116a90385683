// SPDX-License-Identifier: GPL-2.0

//! Making an earlier recording the first contents of a volume, where it lies.

use super::{format::reopen, writer::Annotation, Log, State};
use crate::{
    base::{
        codec::encode,
        host::Lock,
        invariant::OrBug,
        list::List,
        units::{DiscSector, LogicalSector, Sectors, Span, SECTOR_BYTES},
    },
    cache::Platform,
    device::{Access, Drive, Medium},
    error::{Error, Result},
    layout::common::{blank::readable_end, format::admit, Front, Options},
    ondisc::{
        notice::{DESCRIPTOR, END},
        superblock::{session, Label, Superblock, HEAD_SECTORS},
    },
};

/// The sectors at the end of a CD's track that may be a link or a run-out.
const CD_LINK: Sectors = Sectors(7);

/// The name of point 1.
const NAME: &str = "kept";

/// What has to be known of a recording before anything is burned after it.
pub(super) struct Recording<H: Platform> {
    pub(super) end: DiscSector,
    /// The gaps between the recording's tracks.
    gaps: List<H, Span<LogicalSector>>,
    /// The ISO 9660 descriptors of the recording's last session, unless that is the first.
    descriptors: List<H, u8>,
}

/// The last session that another program has recorded, and the number of its last track. An interrupted
/// format may have left more sessions after it.
fn last_foreign<H: Platform>(
    drive: &mut impl Drive,
    medium: &Medium,
) -> Result<(Span<DiscSector>, u16)> {
    let refuse = |why| Err(Error::BadPlan(why));
    if medium.access != Access::Sequential {
        return refuse("--keep needs a write-once disc that takes another session");
    }
    let mut number = if medium.is_blank() { 0 } else { medium.tracks };
    while number > 0 {
        let (last, span) = (number, session(drive, &mut number)?);
        let unfinished = |drive| {
            reopen::<H, _>(
                drive,
                &Options {
                    read_only: true,
                    ..Options::default()
                },
                false,
            )
            .err()
                == Some(Error::Unfinished)
        };
        match Superblock::read_head::<H>(drive, span) {
            Err(Error::Foreign) => return Ok((span, last)),
            Ok(found) if found.kept() > Sectors::ZERO && (last < medium.tracks || unfinished(&mut *drive)) => {}
            Ok(_) => return refuse("--keep is for the recordings of other programs, and optiblk has formatted this disc"),
            // A head that failed during a format is followed by another session, or ends in a broken
            // track. This session is neither, so it holds a volume whose superblocks are damaged.
            Err(Error::SuperblockLost)
                if last == medium.tracks && medium.next.is_some() && span.len() > HEAD_SECTORS + 2 * medium.unit =>
            {
                return Err(Error::SuperblockLost)
            }
            Err(Error::Blank | Error::SuperblockLost) => {}
            Err(Error::Drive(error)) if error.is_local() && last == medium.tracks && medium.open => {}
            Err(error) => return Err(error),
        }
    }
    refuse("the disc has no recording, so there is nothing to keep")
}

impl<H: Platform> Recording<H> {
    pub(super) fn find(drive: &mut impl Drive, medium: &Medium) -> Result<Self> {
        let (last, tracks) = last_foreign::<H>(drive, medium)?;
        let mut this = Self {
            end: last.end,
            gaps: List::with_capacity(tracks.into())?,
            descriptors: List::new(),
        };
        let (mut sector, mut later) = (H::zeros(SECTOR_BYTES)?, last.end);
        for number in (1..=tracks).rev() {
            let track = drive.track(number)?.recorded;
            let open = number == medium.tracks && medium.open;
            let link = if medium.run_out {
                CD_LINK
            } else if open {
                medium.link
            } else {
                Sectors::ZERO
            };
            let end = readable_end(drive, track, link, &mut sector)?;
            this.gaps
                .push(Span::new(LogicalSector(end.0), LogicalSector(later.0)))?;
            later = track.start;
        }
        if last.start.0 > 0 {
            this.read_descriptors(drive, last, &mut sector)?;
        }
        Ok(this)
    }

    /// Reads the volume descriptors of the last `session`, and makes their size cover all sessions. ISO
    /// 9660 has absolute addresses, so nothing else has to move for that session to appear as the
    /// first.
    fn read_descriptors(
        &mut self,
        drive: &mut impl Drive,
        session: Span<DiscSector>,
        sector: &mut [u8],
    ) -> Result {
        const PRIMARY: u8 = 1;
        const SUPPLEMENTARY: u8 = 2;
        const TERMINATOR: u8 = 0xff;
        const SIZE_OFFSET: usize = 80;
        self.descriptors.reserve((END - DESCRIPTOR).bytes())?;
        for at in Span::new(session.start + DESCRIPTOR, session.start + END)
            .intersect(session)
            .iter()
        {
            drive.read(at, sector, true)?;
            if !sector[1..].starts_with(b"CD001") {
                break;
            } else if matches!(sector[0], PRIMARY | SUPPLEMENTARY) {
                encode(&mut sector[SIZE_OFFSET..], |out| {
                    out.u32(self.end.0).bytes(&self.end.0.to_be_bytes());
                })?;
            }
            self.descriptors.extend(sector)?;
            if sector[0] == TERMINATOR {
                break;
            }
        }
        Ok(())
    }
}

impl<H: Platform, D: Drive> Log<H, D> {
    /// Makes the gaps of the `recording` read as zeros, and its last session appear as the first. Marks
    /// the result.
    pub(super) fn adopt(
        &mut self,
        state: &impl Lock<State<H>>,
        recording: &Recording<H>,
    ) -> Result {
        for &gap in recording.gaps.iter() {
            admit(self, state, |state| state.zero(gap))?;
        }
        let places = Span::new(LogicalSector::at(DESCRIPTOR), LogicalSector::at(END));

        for (sector, at) in recording
            .descriptors
            .chunks(SECTOR_BYTES)
            .zip(places.iter())
        {
            admit(self, state, |state| {
                state.write(Span::single(at), &mut &*sector)
            })?;
        }
        self.make_point(
            state,
            &Annotation {
                name: Label::new(NAME).or_bug()?,
                ..Annotation::default()
            },
        )
    }
}
