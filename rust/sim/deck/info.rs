// SPDX-License-Identifier: GPL-2.0

//! The commands that describe what is recorded: capacity, sessions and tracks.

use super::{
    toc::{msf, LEAD_IN, PREGAP},
    Deck, Parameters,
};
use crate::{
    image::Track,
    media::Family,
    scsi::{high, low, Cdb, Data, Outcome},
    units::{Lba, SECTOR_BYTES_U32},
    Media, Quirk, Sense, Store,
};

/// The track number that stands for the open track.
pub(super) const OPEN_TRACK: u32 = 0xff;

impl<S: Store> Deck<'_, S> {
    /// The end of the last closed session, which is zero if there is none.
    pub(crate) fn complete_end(&mut self) -> Result<Lba, Sense> {
        if self.disc.has_pseudo_overwrite() {
            return Ok(self.disc.end());
        }
        let last = self.disc.track(self.disc.complete_tracks())?;

        Ok(last.map_or(Lba(0), |track| track.end))
    }

    pub(super) fn first_of_session(&mut self, session: u32) -> Result<Track, Sense> {
        let first = self.disc.first_track(|track| track.session >= session)?;

        first
            .filter(|track| track.session == session)
            .ok_or(Sense::INVALID_FIELD)
    }

    /// READ CAPACITY. An open session does not count, as on real drives.
    pub(crate) fn read_capacity(&mut self, data: &mut Data<'_>) -> Outcome {
        const WILD: Lba = Lba(0xfffd_0000);

        let is_wild = self.is_failed_burn() && self.has(Quirk::WildCapacity);
        let last = if is_wild {
            WILD
        } else {
            self.complete_end()?.back(1)
        };

        data.respond(8, |out| {
            out.u32(last.0).u32(SECTOR_BYTES_U32);
            Ok(())
        })
    }

    /// Whether the disc is a DVD-RW whose recording has broken off, in a drive that is confused by that.
    pub(super) fn is_failed_burn(&self) -> bool {
        self.disc.media() == Some(Media::DvdRw)
            && self.disc.is_damaged()
            && (self.has(Quirk::WildCapacity) || self.has(Quirk::ZeroTracks))
    }

    fn hides_tracks(&self) -> bool {
        self.is_failed_burn() && self.has(Quirk::ZeroTracks)
    }

    /// Fails while a flush goes on behind its good status.
    fn check_flushed(&mut self) -> Outcome {
        let left = self.state.flushing;

        self.state.flushing = left.saturating_sub(1);
        (left == 0)
            .then_some(())
            .ok_or(Sense::OPERATION_IN_PROGRESS)
    }

    /// READ DISC INFORMATION.
    pub(crate) fn read_disc_information(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const EMPTY: u8 = 0;
        const INCOMPLETE: u8 = 1;
        const COMPLETE: u8 = 2;
        const RANDOM_ACCESS: u8 = 3;
        const ERASABLE: u8 = 0x10;
        const SESSION_COMPLETE: u8 = 3;
        const UNRESTRICTED_USE: u8 = 0x20;
        const OVERWRITE_RESOURCES: u8 = 2;

        self.check_flushed()?;
        if cdb.0[1] & 7 == OVERWRITE_RESOURCES && self.disc.has_pseudo_overwrite() {
            let clusters = self.disc.end().since(self.next_writable()) / self.disc.block_sectors();

            return data.respond(cdb.u16(7), |out| {
                out.u16(0).bytes(&[OVERWRITE_RESOURCES << 5, 0]);
                out.u32(clusters).u32(clusters).u32(clusters).finish(2)
            });
        }
        if cdb.flag(1, 0x07) {
            return Err(Sense::INVALID_FIELD);
        }
        let open = self.disc.open_track();
        let sessions = open.map_or(self.disc.closed_sessions(), |open| open.session);
        let last = open.map_or(self.disc.closed_tracks(), |open| open.number);
        let first = self.first_of_session(sessions)?;
        let (disc, session) = match open {
            _ if self.disc.media() == Some(Media::DvdRam) || self.disc.is_random_once() => {
                (RANDOM_ACCESS, SESSION_COMPLETE)
            }
            None => (COMPLETE, SESSION_COMPLETE),
            Some(_) if self.next_writable() > first.start || self.disc.is_growing() => {
                (INCOMPLETE, INCOMPLETE)
            }
            Some(_) if sessions == 1 => (EMPTY, EMPTY),
            Some(_) => (INCOMPLETE, EMPTY),
        };
        let (lead_in, lead_out) = match open {
            Some(_) if self.family() == Family::Cd => (
                u32::from_be_bytes(LEAD_IN),
                u32::from_be_bytes(msf(self.disc.end())),
            ),
            Some(_) => (0, self.disc.end().0),
            None => (u32::MAX, u32::MAX),
        };
        let erasable = if self.disc.is_rewritable() {
            ERASABLE
        } else {
            0
        };
        let numbers = if self.hides_tracks() {
            [1, 0, 0]
        } else {
            [sessions, first.number, last]
        };

        data.respond(cdb.u16(7), |out| {
            out.u16(0).bytes(&[erasable | (session << 2) | disc, 1]);
            out.bytes(&numbers.map(low))
                .bytes(&[UNRESTRICTED_USE | self.background_status(), 0]);
            out.bytes(&numbers.map(high)).u32(0);
            out.u32(lead_in).u32(lead_out).pad_to(34).finish(2)
        })
    }

    fn addressed_track(&mut self, cdb: &Cdb) -> Result<Track, Sense> {
        let (open, number) = (self.disc.open_track(), cdb.u32(2));

        match cdb.0[1] & 3 {
            _ if self.hides_tracks() => Err(Sense::INVALID_FIELD),
            0 => {
                let lba = Lba(number);
                let open = open.filter(|open| (open.start..self.disc.end()).contains(&lba));

                open.or(self.disc.track_at(lba)?).ok_or(Sense::OUT_OF_RANGE)
            }
            1 => {
                let stand_in = open.filter(|_| number == OPEN_TRACK);
                let track = self.disc.track(number)?;

                track.or(stand_in).ok_or(Sense::INVALID_FIELD)
            }
            2 => self.first_of_session(number),
            _ => Err(Sense::INVALID_FIELD),
        }
    }

    /// READ TRACK INFORMATION. The next writable address counts what is in the buffer.
    pub(crate) fn read_track_information(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const BLANK: u8 = 0x40;
        const INCREMENTAL: u8 = 0x20;
        const FIXED_PACKETS: u8 = 0x10;
        const MODE_1: u8 = 0x01;
        const LAST_RECORDED_VALID: u8 = 0x02;
        const NEXT_WRITABLE_VALID: u8 = 0x01;

        const DAMAGE: u8 = 0x20;
        const RESERVED: u8 = 0x80;

        self.check_flushed()?;
        let track = self.addressed_track(cdb)?;
        let open = track.number > self.disc.closed_tracks();
        let (used, limit, last) = if open {
            (
                self.next_writable(),
                self.track_limit(),
                self.disc.data_end(),
            )
        } else {
            (track.end, track.end, track.end)
        };
        let (damaged, writable) = (
            open && self.disc.is_damaged(),
            used < limit && self.has_next_writable(),
        );
        let free = if writable { limit.since(used) } else { 0 };
        // On a damaged track, only DVD drives are given the wit to find the end.
        let recorded = last > track.start
            && self.family() != Family::Cd
            && (!damaged || self.family() == Family::Dvd);
        let early = self.has(Quirk::NegativeStart) && self.family() == Family::Cd && used == Lba(0);
        let address = |lba: Lba| if early { PREGAP.wrapping_neg() } else { lba.0 };
        // A session at once begins with its gap, so the address depends on the write parameters.
        let at_once = self.parameters.write_type == Parameters::SESSION_AT_ONCE;
        let is_cd = self.family() == Family::Cd;
        let next = if is_cd && at_once && used == track.start && self.has(Quirk::ObeysPage) {
            used.0.wrapping_sub(PREGAP)
        } else {
            address(used)
        };
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        let packets = self.disc.media() == Some(Media::CdRw) && self.disc.is_formatted();
        let (track_mode, incremental) = match self.disc.media() {
            Some(Media::DvdPlusR | Media::DvdPlusRDl) => (7, false),
            Some(Media::DvdR) => (4, true),
            _ if open && self.disc.has_packets() => (5, true),
            Some(Media::BdR) => (4, true),
            Some(Media::DvdRw) => (4, !self.disc.is_formatted()),
            _ if packets => (7, true),
            _ => (4, false),
        };
        let blocking = if self.family() != Family::Cd || packets {
            self.disc.block_sectors()
        } else {
            0
        };

        data.respond(cdb.u16(7), |out| {
            out.u16(0).bytes(&[
                low(track.number),
                low(track.session),
                0,
                bit(damaged, DAMAGE) | track_mode,
                bit(open && self.state.reserved.is_some(), RESERVED)
                    | bit(used == track.start, BLANK)
                    | bit(incremental, INCREMENTAL)
                    | bit(packets, FIXED_PACKETS)
                    | MODE_1,
                bit(recorded, LAST_RECORDED_VALID) | bit(free > 0, NEXT_WRITABLE_VALID),
            ]);
            out.u32(address(track.start));
            out.u32(if free > 0 { next } else { 0 });
            out.u32(free).u32(blocking).u32(limit.since(track.start));
            if is_cd && self.has(Quirk::StaleTrackInfo) {
                out.finish(2)?;
                out.bytes(&[self.stats.commands.to_le_bytes()[0]; 20]);
                return Ok(());
            }
            out.u32(if recorded { last.back(1).0 } else { 0 });
            out.bytes(&[high(track.number), high(track.session)]);
            out.pad_to(48).finish(2)
        })
    }
}
