// SPDX-License-Identifier: GPL-2.0

//! Closing tracks and sessions.

use super::{info::OPEN_TRACK, Deck, Parameters};
use crate::{
    media::Family,
    scsi::{Cdb, Outcome},
    units::{Lba, Nanos},
    Media, Quirk, Sense, Store,
};

/// With [`Quirk::SlowClose`], this many commands find the drive busy, and each takes this long.
const SLOW_CLOSE_STEPS: u32 = 60;
const SLOW_CLOSE_STEP: Nanos = Nanos::from_millis(10_000);

/// The least end of a DVD-R's first session, and the gap after that session.
const FIRST_BORDER_END: Lba = Lba(65_264);
const FIRST_BORDER_GAP: u32 = 28_688;

/// A DVD-R of less than 1 GiB exists only in tests, and could not spare the first border.
const SMALLEST_REAL_DVD: Lba = Lba(1 << 19);

impl<S: Store> Deck<'_, S> {
    /// The sectors between the last closed track and the session that would follow it.
    pub(super) fn session_gap(&mut self) -> Result<u32, Sense> {
        let is_first_border = matches!(self.disc.media(), Some(Media::DvdR | Media::DvdRw))
            && self.disc.closed_sessions() == 0
            && self.disc.end() >= SMALLEST_REAL_DVD;

        Ok(match self.config.session_gap {
            Some(gap) => gap,
            None if is_first_border => {
                let last = self.disc.track(self.disc.closed_tracks())?;

                last.map_or(0, |last| FIRST_BORDER_END.since(last.end)) + FIRST_BORDER_GAP
            }
            None => self.disc.spec().session_gap,
        })
    }

    /// Fails while a slow close goes on, and once more if the drive announces the disc afterwards.
    pub(super) fn check_closed(&mut self) -> Outcome {
        if let Some(left) = self.state.closing.checked_sub(1) {
            self.state.closing = left;
            self.stats.drive_time += SLOW_CLOSE_STEP;
            return Err(Sense::OPERATION_IN_PROGRESS);
        }
        if core::mem::take(&mut self.state.attention_due) {
            return Err(Sense::MEDIUM_CHANGED);
        }
        Ok(())
    }

    /// CLOSE TRACK/SESSION.
    pub(crate) fn close(&mut self, cdb: &Cdb) -> Outcome {
        const QUICK_STOP: u8 = 0;
        const TRACK: u8 = 1;
        const SESSION: u8 = 2;
        const FINALIZE_DVD: u8 = 5;
        const FINALIZE: u8 = 6;

        let media = self.disc.media().ok_or(Sense::CANNOT_WRITE_FORMAT)?;

        if self.disc.is_formatted() {
            // There is nothing to close, but two of the functions stop a format in the background.
            self.state.background &= !matches!(cdb.0[2] & 7, QUICK_STOP | SESSION);
            return self.finish_recording();
        }
        if self.needs_format() {
            return Err(Sense::NOT_FORMATTED);
        }
        if self.disc.is_growing() {
            self.empty_buffer()?;
            self.finish_recording()?;
            return Ok(self.disc.stop_growing()?);
        }
        let is_cd = self.family() == Family::Cd;
        let obeys_page =
            media.has_parameters() || (media == Media::DvdPlusR && self.has(Quirk::ObeysPage));
        let open = self.disc.open_track().ok_or(Sense::SEQUENCE_ERROR)?;
        let number = u32::from(cdb.u16(4));
        let finalize = match cdb.0[2] & 7 {
            TRACK if is_cd && self.has(Quirk::NoTrackClose) => return Err(Sense::INVALID_FIELD),
            TRACK if is_cd && self.has(Quirk::CloseFf) && number != OPEN_TRACK => {
                return Err(Sense::INVALID_FIELD)
            }
            TRACK if number == open.number || number == OPEN_TRACK => return self.close_track(),
            // The drive may have closed it by itself.
            TRACK if (self.disc.complete_tracks() + 1..open.number).contains(&number) => {
                return Ok(())
            }
            SESSION if !self.disc.has_pseudo_overwrite() => {
                obeys_page && !self.parameters.multi_session
            }
            FINALIZE_DVD if self.family() == Family::Dvd && !media.has_parameters() => true,
            FINALIZE if !media.has_parameters() => true,
            _ => return Err(Sense::INVALID_FIELD),
        };

        if is_cd && self.has(Quirk::NoTrackClose) {
            self.close_track()?;
        }
        if !self.is_track_blank() {
            return Err(Sense::INCOMPLETE_TRACK);
        }
        if finalize && self.disc.closed_tracks() == 0 {
            return Err(Sense::SEQUENCE_ERROR);
        }
        let gap = self.session_gap()?;

        self.disc.close_session(gap, finalize)?;
        self.record_closure(open.start);
        if self.has(Quirk::SlowClose) {
            self.state.closing = SLOW_CLOSE_STEPS;
        }
        self.state.attention_due = self.has(Quirk::CloseAttention);
        Ok(())
    }

    pub(super) fn close_track(&mut self) -> Outcome {
        if self.disc.is_damaged() && self.has(Quirk::NoClose) {
            return Err(Sense::FIXATION_ERROR);
        }
        self.empty_buffer()?;
        self.finish_recording()?;
        let from = self.disc.next();

        if let Some(end) = self.state.reserved.take() {
            self.disc.extend(end.since(from))?;
        }
        self.disc
            .close_track(self.parameters.write_type != Parameters::SESSION_AT_ONCE)?;
        self.record_closure(from);
        Ok(())
    }

    /// Charges for the gap that a close has filled, and for its entry in the lead-in.
    fn record_closure(&mut self, from: Lba) {
        self.travel(from, self.disc.next().since(from), self.write_rate());
        self.stats.drive_time += self.config.timing.flush;
    }
}
