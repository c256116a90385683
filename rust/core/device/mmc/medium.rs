// SPDX-License-Identifier: GPL-2.0

//! The queries that describe a disc, and their replies.

use super::{
    cdb,
    rewritable::{BackgroundFormat, CD_RW, DVD_RW_SEQUENTIAL},
    Data, Mmc, Transport, QUERY_TIMEOUT,
};
use crate::{
    base::{
        codec::Decoder,
        host::Host,
        units::{count, DiscSector, NonZeroSectors, Sectors, Span, MAX_SECTORS},
    },
    device::{Access, DriveError, Medium, Result, MAX_UNIT, MIN_UNIT, RUN_OUT},
};

/// MMC profile numbers.
pub(super) const CD_R: u16 = 0x09;
pub(super) const DVD_R: u16 = 0x11;
/// The profile of write-once optical memory, which is written by the sector.
const WORM: u16 = 0x04;

/// The reply to READ DISC INFORMATION.
pub(super) struct DiscInformation {
    pub(super) blank: bool,
    pub(super) appendable: bool,
    pub(super) session_open: bool,
    pub(super) last_track: u16,
    pub(super) background: BackgroundFormat,
}

/// The reply to READ TRACK INFORMATION.
#[derive(Clone, Copy)]
pub(super) struct TrackInformation {
    pub(super) session: u16,
    damaged: bool,
    start: DiscSector,
    pub(super) end: DiscSector,
    pub(super) next: Option<DiscSector>,
    free: Sectors,
    last_recorded: Option<DiscSector>,
    /// The size of the track's packets, if that is fixed.
    packet: Option<Sectors>,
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

/// What an MMC profile says about a medium.
struct Profile {
    name: &'static str,
    access: Access,
    unit: NonZeroSectors,
    /// See [`Medium::correction_block`].
    correction_block: Option<NonZeroSectors>,
}

/// Looks up the profile with this `number`. Any unknown profile counts as a pressed disc.
fn profile(number: u16) -> Profile {
    let (name, access) = match number {
        0x1b => ("DVD+R", Access::Sequential),
        0x41 => ("BD-R", Access::Sequential),
        CD_R => ("CD-R", Access::Sequential),
        0x0a => ("CD-RW", Access::Unformatted),
        DVD_R => ("DVD-R", Access::Sequential),
        0x15 | 0x16 => ("DVD-R DL", Access::Closed),
        0x12 => ("DVD-RAM", Access::Unformatted),
        0x13 | 0x14 => ("DVD-RW", Access::Unformatted),
        0x1a => ("DVD+RW", Access::Unformatted),
        0x2b => ("DVD+R DL", Access::Sequential),
        0x42 => ("BD-R RRM", Access::Once),
        WORM => ("WORM disc", Access::Once),
        0x43 => ("BD-RE", Access::Unformatted),
        _ => ("pressed disc", Access::Pressed),
    };
    let large = number == CD_RW || number & 0xf0 == 0x40;
    let unit = if large { MAX_UNIT } else { MIN_UNIT };
    let is_recordable_dvd_or_bd =
        access != Access::Pressed && !matches!(number, CD_R | CD_RW | WORM);

    Profile {
        name,
        access,
        unit,
        correction_block: is_recordable_dvd_or_bd.then_some(unit),
    }
}

pub(super) fn be32(reply: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(Decoder(&reply[offset..]).bytes())
}

/// Checks an address or a length in the reply to `command`.
fn bounded(value: u32, command: &'static str) -> Result<Sectors> {
    if Sectors(value) > MAX_SECTORS / 2 {
        return Err(DriveError::BadReply(command));
    }
    Ok(Sectors(value))
}

impl<H: Host, T: Transport> Mmc<H, T> {
    pub(super) fn is_blu_ray(&self) -> bool {
        self.profile & 0xfff0 == 0x40
    }

    /// Asks for `N` bytes, of which the drive must send `needed`.
    pub(super) fn query<const N: usize>(
        &mut self,
        name: &'static str,
        cdb: &[u8],
        needed: usize,
    ) -> Result<[u8; N]> {
        let mut reply = [0; N];
        let moved = self.command(cdb, Data::In(&mut reply), QUERY_TIMEOUT)?;
        if moved < needed {
            return Err(DriveError::BadReply(name));
        }
        Ok(reply)
    }

    pub(super) fn disc_information(&mut self) -> Result<DiscInformation> {
        let reply: [u8; 32] = self.query("READ DISC INFORMATION", &cdb(0x51, 0, 0, 32), 12)?;
        let (disc_state, session_state) = (reply[2] & 3, (reply[2] >> 2) & 3);
        Ok(DiscInformation {
            blank: disc_state == 0,
            appendable: disc_state <= 1,
            session_open: session_state == 1,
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
        let reply: [u8; LEN] = self.query(NAME, &cdb(0x52, 1, number.into(), count(LEN)), 28)?;
        // Some drives begin a blank CD at its gap, before sector 0.
        let address = |offset| match be32(&reply, offset) {
            early if early.wrapping_neg() <= PREGAP => Ok(DiscSector(0)),
            address => bounded(address, NAME).map(DiscSector::at),
        };
        let valid = |bit: u8, offset| (reply[7] & bit != 0).then(|| address(offset)).transpose();
        let start = address(8)?;
        Ok(TrackInformation {
            session: u16::from_be_bytes([reply[33], reply[3]]),
            damaged: reply[5] & DAMAGE != 0,
            start,
            end: start + bounded(be32(&reply, 24), NAME)?,
            next: valid(1, 12)?,
            free: bounded(be32(&reply, 16), NAME)?,
            last_recorded: valid(2, 28)?,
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

    /// The end of the closed sessions, from READ CAPACITY, which every drive supports.
    fn closed_end(&mut self) -> Result<DiscSector> {
        let reply: [u8; 8] = self.query("READ CAPACITY", &cdb(0x25, 0, 0, 0), 8)?;
        Ok(DiscSector::at(bounded(be32(&reply, 0), "READ CAPACITY")?).next())
    }

    fn last_session(&mut self) -> Result<DiscSector> {
        const SESSION_FORMAT: u32 = 1 << 24;
        match self.query::<12>("READ TOC", &cdb(0x43, 0, SESSION_FORMAT, 12), 12) {
            // Some drives give a first track the address of its gap.
            Ok(reply) if reply[6] > 1 => bounded(be32(&reply, 8), "READ TOC").map(DiscSector::at),
            Ok(_) | Err(DriveError::Sense(_) | DriveError::BadReply(_)) => Ok(DiscSector(0)),
            Err(error) => Err(error),
        }
    }

    pub(super) fn describe(&mut self) -> Result<Medium> {
        self.command(&[0; 6], Data::None, QUERY_TIMEOUT)?;
        let number = match self.query::<8>("GET CONFIGURATION", &cdb(0x46, 1, 0, 8), 8) {
            Ok(reply) => u16::from_be_bytes([reply[6], reply[7]]),
            // An old drive has no profiles, and rejects the command.
            Err(DriveError::Sense(_)) => 0,
            Err(error) => return Err(error),
        };
        let Profile {
            name,
            access,
            unit,
            correction_block,
        } = profile(number);
        self.profile = number;
        let zero = DiscSector(0);
        let mut medium = Medium {
            name,
            access,
            rewritable: matches!(
                number,
                0x02..=0x05 | 0x0a | 0x12..=0x14 | 0x17 | 0x1a | 0x2a | 0x42 | 0x43
            ),
            run_out: number <= 0x0a && number != WORM,
            min_read: NonZeroSectors::ONE,
            unit,
            block: if number == WORM {
                NonZeroSectors::ONE
            } else {
                unit
            },
            correction_block,
            capacity: zero,
            oversized: false,
            tracks: 1,
            last_track: zero,
            last_session: self.last_session()?,
            recorded: zero,
            link: Sectors::ZERO,
            links: false,
            open: false,
            next: None,
        };
        // Drives that only read, and those for WORM discs, may know no track command.
        if matches!(access, Access::Pressed | Access::Once) {
            medium.recorded = self.closed_end()?;
            (medium.capacity, medium.last_track) = (medium.recorded, medium.last_session);
            return Ok(medium);
        }

        let mut disc = self.disc_information()?;
        let formatted = match number {
            _ if access != Access::Unformatted || disc.blank => false,
            CD_RW => disc.last_track == 1 && self.track_information(1)?.packet == Some(unit.get()),
            _ => number != DVD_RW_SEQUENTIAL,
        };
        if formatted {
            medium.recorded = self.closed_end()?;
            (medium.access, medium.capacity) = (Access::Overwrite, medium.recorded);
            medium.run_out = false;
        } else {
            self.describe_tracks(&mut disc, &mut medium)?;
        }
        Ok(medium)
    }

    #[inline(never)]
    fn describe_tracks(&mut self, disc: &mut DiscInformation, medium: &mut Medium) -> Result {
        const LAYER: NonZeroSectors = NonZeroSectors::of::<12_219_392>();
        let mut track = self.last_track(disc)?;
        let last_session = track.session;
        // Describing a disc again must not hide that the session being written has been closed.
        if self.unit.is_none() || self.session.is_none() {
            self.session = Some(last_session);
        }
        let appendable = disc.appendable && medium.access == Access::Sequential;
        medium.next = track.next.filter(|_| appendable);
        medium.capacity = track.next.map_or(track.end, |next| next + track.free);
        if medium.access == Access::Sequential {
            if medium.next.is_none() && !(appendable && track.is_broken()) {
                medium.access = Access::Closed;
            }
            match medium.capacity.offset().div_ceil(LAYER) {
                2 => medium.name = "BD-R DL",
                3.. => medium.name = "BD-R XL",
                _ => {}
            }
        }
        if disc.blank {
            return Ok(());
        }
        medium.tracks = disc.last_track;
        if !track.holds_data() && disc.last_track > 1 {
            medium.tracks -= 1;
            track = self.track_information(medium.tracks)?;
        }
        medium.open = medium.access == Access::Sequential && last_session == track.session;
        (medium.last_track, medium.recorded) = (track.start, track.recorded().end);
        if medium.rewritable {
            medium.recorded = medium.recorded.max(self.closed_end()?);
        }
        let usual = match self.profile {
            CD_R => RUN_OUT,
            DVD_R => medium.unit.get(),
            _ => Sectors::ZERO,
        };
        let link = track
            .last_recorded
            .map_or(usual, |last| medium.recorded - last.next());
        medium.link = link.min(medium.unit.get());
        medium.links = !usual.is_zero() || !link.is_zero();
        Ok(())
    }
}
