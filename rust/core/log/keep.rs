// SPDX-License-Identifier: GPL-2.0

//! Making an earlier recording the first contents of a volume, where it lies.

use super::{Log, State};
use crate::{
    drive::{blank::local, Drive, Medium},
    error::{Error, Result},
    host::{Host, Lock},
    layout::{Front, Layout},
    notice::{DESCRIPTOR, END},
    superblock::Superblock,
    units::{bytes, DiscSector, LogicalSector, Span},
};

/// The sectors to keep.
pub(super) fn extent<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result<u32> {
    let why = match Superblock::find::<H>(drive, medium) {
        _ if medium.next.is_none() => "--keep needs a write-once disc that takes another session",
        Err(Error::Foreign) => return Ok(medium.recorded.0),
        Err(Error::Blank) => "the disc is blank, so there is nothing to keep",
        Err(error @ (Error::Drive(_) | Error::NoMemory)) => return Err(error),
        _ => "--keep is for the recordings of other programs, and optiblk has formatted this disc",
    };
    Err(Error::BadPlan(why))
}

impl<H: Host, D: Drive> Log<H, D> {
    /// Has what lies between the tracks of `medium` read as zeros, and its last session as the first.
    pub(super) fn adopt(&mut self, state: &impl Lock<State<H>>, medium: &Medium) -> Result {
        let (mut sector, mut later) = (H::zeros(bytes(1))?, medium.recorded);
        let mut session = None;
        for number in (1..=medium.tracks).rev() {
            let track = self.disc.drive.recorded_track(number)?;
            let Span { start, mut end } = track.recorded;
            // A CD's track ends in its run-out, and an open one may end in a link.
            let least = end.back(medium.unit).max(start);
            while end > least
                && local(self.disc.drive.read(end.back(1), &mut sector, true))?.is_some()
            {
                end = end.back(1);
            }
            let gap = Span::new(LogicalSector(end.0), LogicalSector(later.0));
            self.admit(state, |state| state.zero(gap))?;
            later = start;
            if session.is_none_or(|(last, _)| last == track.session) {
                session = Some((track.session, start));
            }
        }

        // ISO 9660 has absolute addresses, so its newest descriptors are all that has to move.
        const TERMINATOR: u8 = 0xff;
        let start = session.map_or(DiscSector(0), |(_, start)| start);
        for index in (DESCRIPTOR..END).filter(|_| start.0 > 0) {
            let read = local(self.disc.drive.read(start + index, &mut sector, true))?.is_none();
            if !read || !sector[1..].starts_with(b"CD001") {
                break;
            }
            self.admit(state, |state| {
                state.write(Span::at(LogicalSector(index), 1), &mut &sector[..])
            })?;
            if sector[0] == TERMINATOR {
                break;
            }
        }
        Ok(())
    }
}
