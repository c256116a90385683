// SPDX-License-Identifier: GPL-2.0

//! READ DISC INFORMATION and READ TRACK INFORMATION.

use super::{
    cdb,
    medium::{be32, bounded},
    rewritable::BackgroundFormat,
    Mmc, Transport,
};
use crate::{
    base::{
        host::Host,
        units::{count, DiscSector, Sectors, Span},
    },
    device::{DriveError, Result},
};

/// The reply to READ DISC INFORMATION.
pub(super) struct DiscInformation {
    pub(super) blank: bool,
    pub(super) appendable: bool,
    pub(super) session_open: bool,
    /// The numbers of the first and the last track in the last session.
    pub(super) first_track: u16,
    pub(super) last_track: u16,
    pub(super) background: BackgroundFormat,
}

/// The reply to READ TRACK INFORMATION.
#[derive(Clone, Copy)]
pub(super) struct TrackInformation {
    pub(super) session: u16,
    damaged: bool,
    pub(super) start: DiscSector,
    pub(super) end: DiscSector,
    pub(super) next: Option<DiscSector>,
    pub(super) free: Sectors,
    pub(super) last_recorded: Option<DiscSector>,
    /// The size of the track's packets, if that is fixed.
    pub(super) packet: Option<Sectors>,
    /// Whether the track's sectors are in mode 2, on a CD.
    pub(super) mode_2: bool,
}

impl TrackInformation {
    pub(super) fn holds_data(&self) -> bool {
        self.next != Some(self.start)
    }

    /// Whether the track is so damaged that it has no next writable address.
    pub(super) fn is_broken(&self) -> bool {
        self.damaged && self.next.is_none()
    }

    pub(super) fn recorded(&self) -> Span<DiscSector> {
        let closed = self.last_recorded.map_or(self.end, DiscSector::next);
        Span::new(self.start, self.next.unwrap_or(closed))
    }
}

impl<H: Host, T: Transport> Mmc<H, T> {
    pub(super) fn disc_information(&mut self) -> Result<DiscInformation> {
        let reply: [u8; 32] = self.query("READ DISC INFORMATION", &cdb(0x51, 0, 0, 32), 12)?;
        let (disc_state, session_state) = (reply[2] & 3, (reply[2] >> 2) & 3);
        Ok(DiscInformation {
            blank: disc_state == 0,
            appendable: disc_state <= 1,
            session_open: session_state == 1,
            first_track: u16::from_be_bytes([reply[10], reply[5]]),
            last_track: u16::from_be_bytes([reply[11], reply[6]]),
            background: BackgroundFormat::of(reply[7]),
        })
    }

    pub(super) fn track_information(&mut self, number: u16) -> Result<TrackInformation> {
        const NAME: &str = "READ TRACK INFORMATION";
        const LEN: usize = 36;
        const DAMAGE: u8 = 0x20;
        const PREGAP: u32 = 150;
        const FIXED_PACKETS: u8 = 0x30;
        const BLANK: u8 = 0x40;
        const LEAST_LEN: usize = 28;
        let mut reply: [u8; LEN] =
            self.query(NAME, &cdb(0x52, 1, number.into(), count(LEN)), LEAST_LEN)?;
        let declared = 2 + usize::from(u16::from_be_bytes([reply[0], reply[1]]));

        // Some drives send stale bytes after the length that they declare.
        reply
            .iter_mut()
            .skip(declared.max(LEAST_LEN))
            .for_each(|byte| *byte = 0);
        // Some drives begin a blank CD at its gap, before sector 0.
        let address = |offset| match be32(&reply, offset) {
            early if early.wrapping_neg() <= PREGAP => Ok(DiscSector(0)),
            address => bounded(address, NAME).map(DiscSector::at),
        };
        let valid = |bit: u8, offset| (reply[7] & bit != 0).then(|| address(offset)).transpose();
        let start = address(8)?;
        // While the write parameters ask for a session at once, a blank track may begin at its gap.
        let next = valid(1, 12)?.map(|next| {
            if reply[6] & BLANK != 0 {
                next.max(start)
            } else {
                next
            }
        });

        Ok(TrackInformation {
            session: u16::from_be_bytes([reply[33], reply[3]]),
            damaged: reply[5] & DAMAGE != 0,
            start,
            end: start + bounded(be32(&reply, 24), NAME)?,
            next,
            free: bounded(be32(&reply, 16), NAME)?,
            last_recorded: if declared >= 32 { valid(2, 28)? } else { None },
            packet: (reply[6] & FIXED_PACKETS == FIXED_PACKETS).then(|| Sectors(be32(&reply, 20))),
            mode_2: reply[6] & 0x0f == 2,
        })
    }

    /// Describes the last track of the `disc`. Some drives leave a blank last track out of their
    /// count, or describe it only in part, so the following track is asked for too and `disc` is
    /// corrected.
    pub(super) fn last_track(&mut self, disc: &mut DiscInformation) -> Result<TrackInformation> {
        let last = self.track_information(disc.last_track)?;
        if !disc.appendable || last.next.is_some() || last.damaged || disc.last_track == u16::MAX {
            return Ok(last);
        }
        match self.track_information(disc.last_track + 1) {
            Ok(
                blank @ TrackInformation {
                    next: Some(start), ..
                },
            ) if start >= last.end => {
                disc.last_track += 1;
                let session = if disc.session_open {
                    last.session
                } else {
                    blank.session
                };
                Ok(TrackInformation {
                    start,
                    session,
                    ..blank
                })
            }
            Ok(_) | Err(DriveError::Sense(_)) => Ok(last),
            Err(error) => Err(error),
        }
    }

    /// The track that takes the next write, or the last track of a closed disc.
    pub(super) fn open_track(&mut self) -> Result<TrackInformation> {
        let mut disc = self.disc_information()?;

        self.last_track(&mut disc)
    }
}
