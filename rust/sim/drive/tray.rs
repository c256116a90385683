// SPDX-License-Identifier: GPL-2.0

//! The tray, its lock and its events.

use super::Drive;
use crate::{
    scsi::{Cdb, Data, Outcome},
    Quirk, Sense, Store,
};

#[derive(Clone, Default)]
pub(super) struct Tray {
    pub(super) open: bool,
    pub(super) locked: bool,
    /// How many more commands find the disc becoming ready.
    pub(super) spin_up: u32,
    /// Events that the host has not fetched. A removal is always the older of the two.
    removed: bool,
    inserted: bool,
    /// The button has been pressed while the door was locked, and the host has not fetched that event.
    eject_requested: bool,
}

impl<S: Store, M: AsMut<[u8]>> Drive<S, M> {
    pub(super) fn open_tray(&mut self) {
        self.tray.removed |= self.disc.is_some() && !self.tray.open;
        (self.tray.inserted, self.tray.eject_requested) = (false, false);
        self.tray.open = true;
        self.tray.spin_up = 0;
        // The speed that a host has asked for outlives the disc.
        let limits = self.volatile.limits;

        self.volatile = Default::default();
        self.volatile.limits = limits;
        self.pending.new_medium = None;
        self.pending.late_error = None;
    }

    pub(super) fn close_tray(&mut self) {
        self.tray.open = false;
        if self.disc.is_some() {
            self.tray.inserted = true;
            self.tray.spin_up = self.config.spin_up_commands
                + 3 * u32::from(self.config.quirks.has(Quirk::SlowStart));
            self.pending.new_medium = Some(Sense::MEDIUM_CHANGED);
        }
    }

    /// Presses the eject button. The tray opens, unless the door is locked; the drive then has an event for the host.
    pub fn press_button(&mut self) {
        if self.tray.locked {
            self.tray.eject_requested = true;
        } else {
            // A drive that is busy with its disc ignores the button.
            let _ = self.stop(true);
        }
    }

    /// Ends any recording and stops the disc, and opens the tray if that is to `eject` the disc.
    fn stop(&mut self, eject: bool) -> Outcome {
        if let Ok(mut deck) = self.deck() {
            deck.check_removable()?;
            deck.finish_recording()?;
            deck.state.cache = Default::default();
        }
        if eject {
            self.open_tray();
        }
        Ok(())
    }

    /// Forgets that the tray has moved.
    pub(super) fn hush(&mut self) {
        (self.tray.removed, self.tray.inserted, self.tray.spin_up) = (false, false, 0);
        self.pending.new_medium = None;
    }

    /// START STOP UNIT. A disc that the host ejects stays in the tray, and can be loaded again.
    pub(super) fn start_stop_unit(&mut self, cdb: &Cdb) -> Outcome {
        let (start, move_tray) = (cdb.flag(4, 0x01), cdb.flag(4, 0x02));
        let power_condition = cdb.flag(4, 0xf0);

        match (start, move_tray) {
            _ if power_condition => {}
            (true, true) if self.tray.open => self.close_tray(),
            (true, true) => {}
            (true, false) => return self.deck().map(drop),
            (false, true) if self.tray.locked => return Err(Sense::REMOVAL_PREVENTED),
            (false, _) => return self.stop(move_tray),
        }
        Ok(())
    }

    /// PREVENT ALLOW MEDIUM REMOVAL. The persistent form is accepted, and has no effect.
    pub(super) fn prevent_allow_removal(&mut self, cdb: &Cdb) -> Outcome {
        if !cdb.flag(4, 0x02) {
            self.tray.locked = cdb.flag(4, 0x01);
        }
        Ok(())
    }

    /// GET EVENT STATUS NOTIFICATION, polled, for the media class.
    pub(super) fn get_event_status(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const MEDIA_CLASS: u8 = 4;
        const MEDIA_MASK: u8 = 1 << MEDIA_CLASS;
        const NO_EVENT_AVAILABLE: u8 = 0x80;
        const EJECT_REQUEST: u8 = 1;
        const NEW_MEDIA: u8 = 2;
        const MEDIA_REMOVAL: u8 = 3;

        if !cdb.flag(1, 0x01) {
            return Err(Sense::INVALID_FIELD);
        }
        let present = self.deck().is_ok();
        let tray = &mut self.tray;
        // A host that asks for the header alone does not use up an event.
        let fetched = cdb.u16(7) > 4;

        data.respond(cdb.u16(7), |out| {
            if !cdb.flag(4, MEDIA_MASK) {
                let header = [0, 0, NO_EVENT_AVAILABLE, MEDIA_MASK];

                return out.bytes(&header).finish(2);
            }
            let event = if fetched && core::mem::take(&mut tray.removed) {
                MEDIA_REMOVAL
            } else if fetched && core::mem::take(&mut tray.inserted) {
                NEW_MEDIA
            } else if fetched && core::mem::take(&mut tray.eject_requested) {
                EJECT_REQUEST
            } else {
                0
            };
            let status = (u8::from(present) << 1) | u8::from(tray.open);

            out.bytes(&[0, 0, MEDIA_CLASS, MEDIA_MASK, event, status, 0, 0]);
            out.finish(2)
        })
    }
}
