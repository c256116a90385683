// SPDX-License-Identifier: GPL-2.0

//! The commands that describe what is recorded: capacity, sessions and tracks.

use super::Deck;
use crate::{
    image::Track,
    media::Family,
    scsi::{high, low, Cdb, Data, Outcome, Response},
    units::{Lba, SECTOR_BYTES_U32},
    Media, Sense, Store,
};

/// The track number that stands for the open track.
pub(super) const OPEN_TRACK: u32 = 0xff;

/// The track number of the lead-out in a table of contents.
const LEAD_OUT: u8 = 0xaa;

/// The most tracks that a table of contents can list.
const TOC_TRACKS: u32 = 99;

impl<S: Store> Deck<'_, S> {
    /// The end of the last closed session, which is zero if there is none.
    pub(crate) fn complete_end(&mut self) -> Result<Lba, Sense> {
        let last = self.disc.track(self.disc.complete_tracks())?;

        Ok(last.map_or(Lba(0), |track| track.end))
    }

    fn first_of_session(&mut self, session: u32) -> Result<Track, Sense> {
        let first = self.disc.first_track(|track| track.session >= session)?;

        first
            .filter(|track| track.session == session)
            .ok_or(Sense::INVALID_FIELD)
    }

    /// READ CAPACITY. An open session does not count, as on real drives.
    pub(crate) fn read_capacity(&mut self, data: &mut Data<'_>) -> Outcome {
        let last = self.complete_end()?.back(1);

        data.respond(8, |out| {
            out.u32(last.0).u32(SECTOR_BYTES_U32);
            Ok(())
        })
    }

    /// READ TOC/PMA/ATIP, for closed sessions.
    pub(crate) fn read_toc(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        // sr still puts the format where SFF-8020 had it, in the control byte.
        let format = match cdb.0[2] & 0x0f {
            0 => cdb.0[9] >> 6,
            format => format,
        };
        let msf = cdb.flag(1, 0x02);
        let tracks = self.disc.complete_tracks().min(TOC_TRACKS);
        let from = cdb.0[6];

        if tracks == 0 {
            return Err(Sense::INVALID_FIELD);
        }
        data.respond(cdb.u16(7), |out| {
            match format {
                0 if from == LEAD_OUT || u32::from(from) <= tracks => {
                    out.u16(0).bytes(&[1, low(tracks)]);
                    for number in u32::from(from.max(1))..=tracks {
                        let track = self.disc.track(number)?.ok_or(Sense::INVALID_FIELD)?;

                        toc_entry(out, low(number), track.start, msf);
                    }
                    toc_entry(out, LEAD_OUT, self.complete_end()?, msf);
                }
                1 => {
                    let sessions = self.disc.closed_sessions();
                    let first = self.first_of_session(sessions)?;

                    out.u16(0).bytes(&[1, low(sessions.min(0xff))]);
                    toc_entry(out, low(first.number.min(TOC_TRACKS)), first.start, msf);
                }
                _ => return Err(Sense::INVALID_FIELD),
            }
            out.finish(2)
        })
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

        if cdb.flag(1, 0x07) {
            return Err(Sense::INVALID_FIELD);
        }
        let open = self.disc.open_track();
        let sessions = open.map_or(self.disc.closed_sessions(), |open| open.session);
        let last = open.map_or(self.disc.closed_tracks(), |open| open.number);
        let first = self.first_of_session(sessions)?;
        let (disc, session) = match open {
            None if self.disc.media() == Some(Media::DvdRam) || self.disc.is_random_once() => {
                (RANDOM_ACCESS, SESSION_COMPLETE)
            }
            None => (COMPLETE, SESSION_COMPLETE),
            Some(_) if self.next_writable() > first.start => (INCOMPLETE, INCOMPLETE),
            Some(_) if sessions == 1 => (EMPTY, EMPTY),
            Some(_) => (INCOMPLETE, EMPTY),
        };
        let (lead_in, lead_out) = match open {
            Some(_) => (0, self.disc.end().0),
            None => (u32::MAX, u32::MAX),
        };
        let erasable = if self.disc.is_rewritable() {
            ERASABLE
        } else {
            0
        };
        let numbers = [sessions, first.number, last];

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

        let track = self.addressed_track(cdb)?;
        let open = track.number > self.disc.closed_tracks();
        let (used, limit) = if open {
            (self.next_writable(), self.disc.end())
        } else {
            (track.end, track.end)
        };
        let free = limit.since(used);
        let recorded = track.end > track.start && self.family() != Family::Cd;
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        let packets = self.disc.media() == Some(Media::CdRw) && self.disc.is_formatted();
        let (track_mode, incremental) = match self.disc.media() {
            Some(Media::DvdPlusR) => (7, false),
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
                track_mode,
                bit(used == track.start, BLANK)
                    | bit(incremental, INCREMENTAL)
                    | bit(packets, FIXED_PACKETS)
                    | MODE_1,
                bit(recorded, LAST_RECORDED_VALID) | bit(free > 0, NEXT_WRITABLE_VALID),
            ]);
            out.u32(track.start.0);
            out.u32(if free > 0 { used.0 } else { 0 });
            out.u32(free).u32(blocking).u32(limit.since(track.start));
            out.u32(if recorded { track.end.back(1).0 } else { 0 });
            out.bytes(&[high(track.number), high(track.session)]);
            out.pad_to(48).finish(2)
        })
    }
}

fn toc_entry(out: &mut Response<'_>, track: u8, start: Lba, msf: bool) {
    const DATA_TRACK: u8 = 0x14;
    const PREGAP: u32 = 150;
    const LAST_FRAME: u32 = 256 * 60 * 75 - 1;

    out.bytes(&[0, DATA_TRACK, track, 0]);
    if msf {
        let frame = (start + PREGAP).0.min(LAST_FRAME);

        out.bytes(&[0, frame / (60 * 75), frame / 75 % 60, frame % 75].map(low));
    } else {
        out.u32(start.0);
    }
}
