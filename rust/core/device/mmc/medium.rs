// SPDX-License-Identifier: GPL-2.0

//! Describing a disc from the replies to several queries.

use super::{
    cdb,
    command::TEST_UNIT_READY,
    rewritable::{CD_RW, DVD_RAM, DVD_RW, DVD_RW_SEQUENTIAL, FULL},
    track::DiscInformation,
    Data, Mmc, Transport, QUERY_TIMEOUT,
};
use crate::{
    base::{
        codec::Decoder,
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, MAX_SECTORS},
    },
    device::{Access, DriveError, Medium, Result, MAX_UNIT, MIN_UNIT, RUN_OUT},
};

/// MMC profile numbers.
pub(super) const CD_R: u16 = 0x09;
pub(super) const DVD_R: u16 = 0x11;
pub(super) const DVD_PLUS_R: u16 = 0x1b;
const BD_R: u16 = 0x41;
/// The profile of write-once optical memory, which is written by the sector.
const WORM: u16 = 0x04;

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
        DVD_PLUS_R => ("DVD+R", Access::Sequential),
        BD_R => ("BD-R", Access::Sequential),
        CD_R => ("CD-R", Access::Sequential),
        0x0a => ("CD-RW", Access::Unformatted),
        DVD_R => ("DVD-R", Access::Sequential),
        0x15 | 0x16 => ("DVD-R DL", Access::Closed),
        DVD_RAM => ("DVD-RAM", Access::Unformatted),
        DVD_RW | DVD_RW_SEQUENTIAL => ("DVD-RW", Access::Unformatted),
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

/// See [`Medium::session_gap`]. The gap after a DVD-R's border depends on the radius.
fn session_gap(profile: u16) -> Sectors {
    Sectors(match profile {
        CD_R => 11_400,
        DVD_R => 9_600,
        DVD_PLUS_R | 0x2b => 2048,
        _ => 0,
    })
}

/// See [`Medium::max_tracks`]. A drive closes the disc together with the last session that the disc can have.
fn max_tracks(profile: u16) -> u16 {
    match profile {
        CD_R => 99,
        DVD_PLUS_R => 153,
        0x2b => 127,
        _ => 2302,
    }
}

pub(super) fn be32(reply: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(Decoder(&reply[offset..]).bytes())
}

/// Checks an address or a length in the reply to `command`.
pub(super) fn bounded(value: u32, command: &'static str) -> Result<Sectors> {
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
        self.command(&TEST_UNIT_READY, Data::None, QUERY_TIMEOUT)?;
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
            formatted_capacity: zero,
            first_session: Sectors::ZERO,
            session_gap: session_gap(number),
            max_tracks: max_tracks(number),
            pseudo_overwrite: false,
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
        if access == Access::Unformatted {
            self.describe_rewritable(&mut disc, &mut medium)?;
        } else {
            self.describe_tracks(&mut disc, &mut medium)?;
            self.describe_write_once(&disc, &mut medium)?;
        }
        Ok(medium)
    }

    /// Adds what a format has to know of a BD-R or a DVD-R before it burns anything.
    fn describe_write_once(&mut self, disc: &DiscInformation, medium: &mut Medium) -> Result {
        /// A DVD-R's first session is padded to 65,264 sectors, and a gap of 28,688 follows it.
        const FIRST_BORDER: Sectors = Sectors(93_952);
        /// The smallest DVD-R has 713,952 sectors. Emulated discs under 1 GiB have no such border.
        const SMALLEST_REAL_DVD: DiscSector = DiscSector(1 << 19);

        // A disc with pseudo-overwrite has only one session.
        if self.profile == BD_R && disc.appendable && disc.first_track <= 1 {
            medium.pseudo_overwrite = self.find_pseudo_overwrite(disc.blank)?;
        } else if self.profile == DVD_R && disc.blank && medium.capacity >= SMALLEST_REAL_DVD {
            medium.first_session = FIRST_BORDER;
        }
        Ok(())
    }

    /// Whether the rewritable `disc` takes writes anywhere.
    fn is_formatted(&mut self, disc: &DiscInformation, unit: NonZeroSectors) -> Result<bool> {
        Ok(match self.profile {
            _ if disc.blank => false,
            CD_RW => disc.last_track == 1 && self.track_information(1)?.packet == Some(unit.get()),
            DVD_RW_SEQUENTIAL => false,
            // A quick format leaves a DVD-RW appendable, with a capacity of zero.
            DVD_RW => !disc.appendable || self.closed_end()? > DiscSector(1),
            // After an interrupted format, only the list of formats shows the state of a DVD-RAM.
            DVD_RAM => !self.is_unformatted()?,
            _ => true,
        })
    }

    #[inline(never)]
    fn describe_rewritable(&mut self, disc: &mut DiscInformation, medium: &mut Medium) -> Result {
        if matches!(self.profile, DVD_RW | DVD_RW_SEQUENTIAL | DVD_RAM) {
            let offer = self.with_formats(|formats| formats.find(&[FULL]))?;
            let sectors = offer.and_then(|offer| bounded(offer.sectors.0, "").ok());

            medium.formatted_capacity = DiscSector::at(sectors.unwrap_or_default());
        }
        if self.is_formatted(disc, medium.unit)? {
            medium.recorded = self.closed_end()?;
            (medium.access, medium.capacity) = (Access::Overwrite, medium.recorded);
            medium.run_out = false;
            // Only a DVD-RW is ever formatted again to make it larger.
            if self.profile != DVD_RW {
                medium.formatted_capacity = DiscSector(0);
            }
            return Ok(());
        }
        let described = match self.profile {
            DVD_RAM => Ok(()),
            _ => self.describe_tracks(disc, medium),
        };

        match described {
            // After a failed burn a drive may know no track. The disc may hold data all the same.
            Err(error) if error.is_refusal() || matches!(error, DriveError::BadReply(_)) => {
                medium.recorded = medium.recorded.max(DiscSector((!disc.blank).into()));
            }
            described => described?,
        }
        medium.capacity = medium.capacity.max(medium.formatted_capacity);
        Ok(())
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
            // Drives give the last sector as 0 both for one sector and for none.
            let closed = Some(self.closed_end()?).filter(|&end| end > DiscSector(1));

            medium.recorded = medium.recorded.max(closed.unwrap_or_default());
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
