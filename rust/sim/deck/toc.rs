// SPDX-License-Identifier: GPL-2.0

//! The table of contents, and what a recordable CD has in its groove.

use super::Deck;
use crate::{
    image::Track,
    media::Family,
    scsi::{low, Cdb, Data, Outcome, Response},
    units::Lba,
    Sense, Store,
};

/// The track number of the lead-out.
pub(super) const LEAD_OUT: u8 = 0xaa;

/// The sectors before the first of a session.
pub(super) const PREGAP: u32 = 150;

/// The most tracks that the table can list.
const MAX_TRACKS: u32 = 99;

const DATA_TRACK: u8 = 0x14;

/// Where the lead-in of a recordable CD begins.
pub(super) const LEAD_IN: [u8; 4] = [0, 97, 26, 66];

/// An address in minutes, seconds and frames.
pub(super) fn msf(lba: Lba) -> [u8; 4] {
    const LAST_FRAME: u32 = 256 * 60 * 75 - 1;
    let frame = (lba + PREGAP).0.min(LAST_FRAME);

    [0, frame / (60 * 75), frame / 75 % 60, frame % 75].map(low)
}

impl<S: Store> Deck<'_, S> {
    fn listed(&mut self, number: u32) -> Result<Track, Sense> {
        self.disc.track(number)?.ok_or(Sense::INVALID_FIELD)
    }

    /// READ TOC/PMA/ATIP, for closed sessions.
    pub(crate) fn read_toc(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const TRACKS: u8 = 0;
        const SESSIONS: u8 = 1;
        const RAW: u8 = 2;
        const ATIP: u8 = 4;

        // sr still puts the format where SFF-8020 had it, in the control byte.
        let format = match cdb.0[2] & 0x0f {
            0 => cdb.0[9] >> 6,
            format => format,
        };
        let entry = |out: &mut Response<'_>, track: u8, start: Lba| {
            let address = if cdb.flag(1, 0x02) {
                msf(start)
            } else {
                start.0.to_be_bytes()
            };

            out.bytes(&[0, DATA_TRACK, track, 0]).bytes(&address);
        };
        let (tracks, sessions) = (
            self.disc.complete_tracks().min(MAX_TRACKS),
            self.disc.closed_sessions(),
        );
        let (from, cd) = (cdb.0[6], self.family() == Family::Cd);

        data.respond(cdb.u16(7), |out| {
            out.u16(0);
            match format {
                ATIP if cd && self.disc.media().is_some() => {
                    let kind = 0x80 | (u8::from(self.disc.is_rewritable()) << 6);

                    out.bytes(&[0, 0, 0xd0, 0x40, kind])
                        .bytes(&LEAD_IN)
                        .bytes(&msf(self.disc.end()));
                    out.pad_to(28);
                }
                // The drive makes up one track that covers the disc.
                TRACKS | SESSIONS if self.disc.has_pseudo_overwrite() => {
                    out.bytes(&[1, 1]);
                    if from != LEAD_OUT {
                        entry(out, 1, Lba(0));
                    }
                    if format == TRACKS {
                        entry(out, LEAD_OUT, self.disc.end());
                    }
                }
                _ if tracks == 0 => return Err(Sense::INVALID_FIELD),
                TRACKS if from == LEAD_OUT || u32::from(from) <= tracks => {
                    out.bytes(&[1, low(tracks)]);
                    for number in u32::from(from.max(1))..=tracks {
                        entry(out, low(number), self.listed(number)?.start);
                    }
                    entry(out, LEAD_OUT, self.complete_end()?);
                }
                SESSIONS => {
                    let first = self.first_of_session(sessions)?;

                    out.bytes(&[1, low(sessions.min(0xff))]);
                    entry(out, low(first.number.min(MAX_TRACKS)), first.start);
                }
                RAW if cd => {
                    out.bytes(&[1, low(sessions)]);
                    for session in u32::from(from.max(1))..=sessions {
                        self.raw_session(out, session)?;
                    }
                }
                _ => return Err(Sense::INVALID_FIELD),
            }
            out.finish(2)
        })
    }

    /// The points that the lead-in of a session has: its first and last track, its end, and each track.
    fn raw_session(&mut self, out: &mut Response<'_>, session: u32) -> Outcome {
        let first = self.first_of_session(session)?.number;
        let next = self.disc.first_track(|track| track.session > session)?;
        let last = next.map_or(self.disc.complete_tracks(), |next| next.number - 1);
        let mut point = |point: u8, value: [u8; 4]| {
            out.bytes(&[low(session), DATA_TRACK, 0, point, 0, 0, 0])
                .bytes(&value);
        };

        point(0xa0, [0, low(first), 0, 0]);
        point(0xa1, [0, low(last), 0, 0]);
        point(0xa2, msf(self.listed(last)?.end));
        (first..=last).try_for_each(|number| {
            self.listed(number)
                .map(|track| point(low(number), msf(track.start)))
        })
    }
}
