// SPDX-License-Identifier: GPL-2.0

//! The open track: its mode and its links, and reserving and repairing it.

use super::{
    toc::{LEAD_OUT, PREGAP},
    Deck, Parameters,
};
use crate::{
    media::{Family, CD_LINK},
    scsi::{Cdb, Data, Outcome},
    units::Lba,
    Media, Quirk, Sense, Store,
};

impl<S: Store> Deck<'_, S> {
    /// Where the open track has to end.
    pub(super) fn track_limit(&self) -> Lba {
        self.state.reserved.unwrap_or(self.disc.end())
    }

    pub(super) fn has_next_writable(&self) -> bool {
        self.disc.open_track().is_some() && (!self.disc.is_damaged() || self.has(Quirk::MildDamage))
    }

    pub(super) fn is_track_blank(&self) -> bool {
        self.disc
            .open_track()
            .is_none_or(|open| open.start == self.next_writable())
    }

    /// Whether the write parameters can record the open track.
    pub(super) fn mode_suits(&self) -> bool {
        let Parameters {
            write_type, fixed, ..
        } = self.parameters;
        let packets = write_type == Parameters::PACKETS;

        match self.disc.media() {
            _ if self.disc.is_growing() => true,
            Some(Media::CdR | Media::DvdR) if packets && self.has(Quirk::NoPackets) => false,
            Some(media) if media.has_parameters() && write_type == Parameters::SESSION_AT_ONCE => {
                self.state.reserved.is_some()
            }
            Some(Media::CdR | Media::CdRw) => {
                (write_type == Parameters::TRACK_AT_ONCE || (packets && fixed.is_none()))
                    && (self.is_track_blank() || packets == self.disc.has_packets())
            }
            Some(Media::DvdR | Media::DvdRw) => packets,
            _ => true,
        }
    }

    /// Has the first write to a track decide its mode.
    pub(super) fn begin_track(&mut self) {
        if self.is_track_blank() && self.family() == Family::Cd {
            self.disc
                .set_packets(self.parameters.write_type == Parameters::PACKETS);
        }
    }

    /// The sectors that are lost when a recording stops.
    fn link_sectors(&self) -> u32 {
        match self.disc.media() {
            _ if self.disc.is_formatted() => 0,
            Some(Media::CdR | Media::CdRw) => CD_LINK * u32::from(self.disc.has_packets()),
            Some(Media::DvdR) => self.disc.block_sectors(),
            _ => self.disc.block_sectors() * u32::from(self.has(Quirk::LinkGaps)),
        }
    }

    pub(super) fn links_at_underrun(&self) -> bool {
        let protected = self.parameters.protected && !self.has(Quirk::LinkGaps);

        self.link_sectors() > 0 && !protected
    }

    /// Turns the laser off. The buffer must be empty.
    pub(crate) fn stop_recording(&mut self) -> Outcome {
        let link = self
            .link_sectors()
            .min(self.track_limit().since(self.disc.next()));

        if core::mem::take(&mut self.state.recording) && link > 0 && !self.disc.is_damaged() {
            self.disc.link(link, !self.has(Quirk::BlankZeros))?;
        }
        Ok(())
    }

    /// Closes what a flush closes: a track that is written at once, or that has reached its reserved end.
    pub(super) fn close_after_flush(&mut self) -> Outcome {
        if self.is_track_blank() || self.disc.is_damaged() || self.disc.is_growing() {
            return Ok(());
        }
        let at_once = self.family() == Family::Cd && !self.disc.has_packets();
        let whole_session = self.disc.media().is_some_and(Media::has_parameters)
            && self.parameters.write_type == Parameters::SESSION_AT_ONCE;

        if at_once
            || whole_session
            || self.has(Quirk::ClosingFlush)
            || self.state.reserved == Some(self.disc.next())
        {
            self.close_track()?;
        }
        if whole_session {
            let gap = self.session_gap()?;

            self.disc.close_session(
                gap,
                self.family() != Family::Cd || !self.parameters.multi_session,
            )?;
        }
        Ok(())
    }

    /// SEND CUE SHEET, for a session of one track. Only the start of its lead-out matters.
    pub(crate) fn send_cue_sheet(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        // The lead-in, the gap, the track and the lead-out.
        const ENTRIES: usize = 4;

        let at_once = self.parameters.write_type == Parameters::SESSION_AT_ONCE;

        if self.family() != Family::Cd
            || !at_once
            || !self.has_next_writable()
            || !self.is_track_blank()
        {
            return Err(Sense::SEQUENCE_ERROR);
        }
        let sheet = data.parameters(cdb.u16(7))?;
        let (true, &[.., _, LEAD_OUT, _, _, _, minute, second, frame]) =
            (sheet.len() == 8 * ENTRIES, sheet)
        else {
            return Err(Sense::INVALID_PARAMETER);
        };
        let end =
            Lba((u32::from(minute) * 60 + u32::from(second)) * 75 + u32::from(frame)).back(PREGAP);

        if end <= self.disc.next() || end > self.disc.end() {
            return Err(Sense::INVALID_PARAMETER);
        }
        (self.state.reserved, self.state.pregap) = (Some(end), PREGAP);
        Ok(())
    }

    /// Drops the sectors of a write that belong to the gap before a session at once, and counts them.
    pub(super) fn pass_pregap(&mut self, start: Lba, count: u32) -> u32 {
        let due = start.0 == self.next_writable().0.wrapping_sub(self.state.pregap);
        let passed = self.state.pregap.min(count) * u32::from(due);

        self.state.pregap -= passed;
        passed
    }

    /// RESERVE TRACK, by size. Only the reserved track is open until it is closed.
    pub(crate) fn reserve_track(&mut self, cdb: &Cdb) -> Outcome {
        let sectors = cdb
            .u32(5)
            .checked_next_multiple_of(self.disc.block_sectors());
        let end = self.disc.next() + sectors.unwrap_or(u32::MAX);

        if self.needs_format()
            || !self.has_next_writable()
            || !self.is_track_blank()
            || self.state.reserved.is_some()
        {
            return Err(Sense::SEQUENCE_ERROR);
        } else if cdb.flag(1, 0x03) || sectors == Some(0) || end > self.disc.end() {
            return Err(Sense::INVALID_FIELD);
        }
        self.state.reserved = Some(end);
        Ok(())
    }

    /// REPAIR TRACK.
    pub(crate) fn repair_track(&mut self, cdb: &Cdb) -> Outcome {
        let open = self.disc.open_track().map(|open| open.number);

        if self.has(Quirk::NoRepair) {
            return Err(Sense::INVALID_OPCODE);
        } else if open != Some(cdb.u16(4).into()) {
            return Err(Sense::INVALID_FIELD);
        } else if self.disc.is_damaged() {
            self.disc.link(self.link_sectors().max(1), true)?;
            self.disc.set_damaged(false)?;
        }
        Ok(())
    }
}
