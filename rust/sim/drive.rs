// SPDX-License-Identifier: GPL-2.0

//! The drive: what it holds, and the way from a command to its handler.

mod fault;
mod features;
mod mode;
mod tray;

pub use fault::Fault;

use crate::{
    deck::{Deck, Volatile},
    image::Disc,
    scsi::{Cdb, Data, Outcome},
    units::Lba,
    Config, Damage, Error, Nanos, Quirk, Quirks, Reply, Sense, Status, Store, Transfer,
};
use core::ops::RangeInclusive;

mod opcode {
    pub(super) const TEST_UNIT_READY: u8 = 0x00;
    pub(super) const REQUEST_SENSE: u8 = 0x03;
    pub(super) const FORMAT_UNIT: u8 = 0x04;
    pub(super) const INQUIRY: u8 = 0x12;
    pub(super) const MODE_SENSE_6: u8 = 0x1a;
    pub(super) const START_STOP_UNIT: u8 = 0x1b;
    pub(super) const PREVENT_ALLOW_REMOVAL: u8 = 0x1e;
    pub(super) const READ_FORMAT_CAPACITIES: u8 = 0x23;
    pub(super) const READ_CAPACITY: u8 = 0x25;
    pub(super) const READ_10: u8 = 0x28;
    pub(super) const WRITE_10: u8 = 0x2a;
    pub(super) const WRITE_AND_VERIFY: u8 = 0x2e;
    pub(super) const VERIFY: u8 = 0x2f;
    pub(super) const SYNCHRONIZE_CACHE: u8 = 0x35;
    pub(super) const READ_TOC: u8 = 0x43;
    pub(super) const GET_CONFIGURATION: u8 = 0x46;
    pub(super) const GET_EVENT_STATUS: u8 = 0x4a;
    pub(super) const READ_DISC_INFORMATION: u8 = 0x51;
    pub(super) const READ_TRACK_INFORMATION: u8 = 0x52;
    pub(super) const RESERVE_TRACK: u8 = 0x53;
    pub(super) const SEND_OPC_INFORMATION: u8 = 0x54;
    pub(super) const MODE_SELECT_10: u8 = 0x55;
    pub(super) const REPAIR_TRACK: u8 = 0x58;
    pub(super) const MODE_SENSE_10: u8 = 0x5a;
    pub(super) const CLOSE_TRACK_SESSION: u8 = 0x5b;
    pub(super) const READ_BUFFER_CAPACITY: u8 = 0x5c;
    pub(super) const SEND_CUE_SHEET: u8 = 0x5d;
    pub(super) const BLANK: u8 = 0xa1;
    pub(super) const READ_12: u8 = 0xa8;
    pub(super) const WRITE_12: u8 = 0xaa;
    pub(super) const GET_PERFORMANCE: u8 = 0xac;
    pub(super) const READ_DISC_STRUCTURE: u8 = 0xad;
    pub(super) const SET_STREAMING: u8 = 0xb6;
    pub(super) const SET_CD_SPEED: u8 = 0xbb;

    /// Those that a drive which only reads need not know.
    pub(super) const OF_BURNERS: [u8; 13] = [
        SEND_CUE_SHEET,
        FORMAT_UNIT,
        WRITE_10,
        WRITE_12,
        WRITE_AND_VERIFY,
        SYNCHRONIZE_CACHE,
        READ_DISC_INFORMATION,
        READ_TRACK_INFORMATION,
        RESERVE_TRACK,
        SEND_OPC_INFORMATION,
        REPAIR_TRACK,
        CLOSE_TRACK_SESSION,
        BLANK,
    ];
}

/// What a drive has done since it was made, over all its discs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Modelled time.
    pub drive_time: Nanos,
    /// Moves of the head.
    pub seeks: u64,
    /// Sectors delivered to the host, from the disc or from the drive's memory.
    pub sectors_read: u64,
    /// Reads that failed on a recorded sector.
    pub failed_reads: u64,
    /// Sectors used up by recording: data, padding and lost blocks, but not gaps.
    pub sectors_written: u64,
    /// SYNCHRONIZE CACHE commands.
    pub flushes: u64,
    /// Writes that the medium forbids.
    pub violations: u64,
    /// Commands received, whatever became of them.
    pub commands: u64,
}

/// Conditions that each fail one later command, in this order, in place of executing it.
#[derive(Clone, Default)]
struct Pending {
    link_error: Option<Sense>,
    reset: Option<Sense>,
    new_medium: Option<Sense>,
    late_error: Option<Sense>,
}

impl Pending {
    fn take(&mut self) -> Option<Sense> {
        [
            &mut self.link_error,
            &mut self.reset,
            &mut self.new_medium,
            &mut self.late_error,
        ]
        .into_iter()
        .find_map(Option::take)
    }
}

/// A burner whose disc is in `S` and whose write buffer is in `M`.
#[derive(Clone)]
pub struct Drive<S, M> {
    config: Config,
    memory: M,
    disc: Option<Disc<S>>,
    volatile: Volatile,
    tray: tray::Tray,
    pages: mode::Pages,
    pending: Pending,
    faults: fault::Schedule,
    powered: bool,
    stats: Stats,
}

impl<S: Store, M: AsMut<[u8]>> Drive<S, M> {
    /// An empty drive. With less than [`Config::memory_bytes`] of `memory` it takes no disc.
    pub fn new(config: Config, memory: M) -> Self {
        Drive {
            config,
            memory,
            disc: None,
            volatile: Volatile::default(),
            tray: tray::Tray::default(),
            pages: mode::Pages::default(),
            pending: Pending::default(),
            faults: fault::Schedule::default(),
            powered: true,
            stats: Stats::default(),
        }
    }

    /// Puts a disc in, in place of any other, and restores the power. A failure changes nothing.
    ///
    /// The next command gets 6/28/00; after a power cut, 6/29/00 comes before that.
    pub fn load(&mut self, store: S) -> Result<(), Error> {
        if self.memory.as_mut().len() < self.config.memory_bytes() {
            return Err(Error::Memory);
        }
        let disc = Disc::open(store)?;

        self.eject();
        self.disc = Some(disc);
        self.powered = true;
        self.close_tray();
        if self.config.quirks.has(Quirk::SilentSwap) {
            self.hush();
        }
        Ok(())
    }

    /// Takes the disc out at once, locked or not. What was in the write buffer is lost.
    pub fn eject(&mut self) -> Option<S> {
        if self.disc.is_some() {
            self.open_tray();
        }
        self.disc.take().map(|disc| disc.store)
    }

    /// The store of the disc in the drive.
    pub fn store_mut(&mut self) -> Option<&mut S> {
        self.disc.as_mut().map(|disc| &mut disc.store)
    }

    /// Damages the disc in the drive, and empties the read cache so that it shows.
    pub fn damage(&mut self, sectors: RangeInclusive<u32>, damage: Damage) -> Result<(), Error> {
        let disc = self.disc.as_mut().ok_or(Error::NoDisc)?;

        self.volatile.cache = Default::default();
        disc.damage(sectors, damage)
    }

    /// Like [`Drive::damage`], for [a scratch](crate::image::scratch).
    pub fn scratch(&mut self, micrometres: u32) -> Result<u32, Error> {
        self.volatile.cache = Default::default();
        self.disc
            .as_mut()
            .ok_or(Error::NoDisc)?
            .scratch(micrometres)
    }

    /// How it differs from the plainest drive.
    pub fn quirks(&self) -> Quirks {
        self.config.quirks
    }

    /// Changes that.
    pub fn set_quirks(&mut self, quirks: Quirks) {
        // A host may remember whether FUA works until it hears of a reset.
        if Quirk::OF_FUA
            .into_iter()
            .any(|quirk| quirks.has(quirk) != self.config.quirks.has(quirk))
        {
            self.pending.reset = Some(Sense::RESET);
        }
        self.config.quirks = quirks;
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// Executes one command.
    pub fn execute(&mut self, cdb: &[u8], transfer: Transfer<'_>) -> Reply {
        let started = self.stats.drive_time;
        let mut data = Data::new(transfer);
        // The kernel polls for events on a timer, which must not decide where a fault lands.
        let counts = cdb.first() != Some(&opcode::GET_EVENT_STATUS);

        self.stats.commands += 1;
        let status = if !self.powered {
            Status::Sense(Sense::COMMUNICATION_FAILURE)
        } else if (counts && self.faults.take_due(Fault::Hang)) || self.hangs_on(cdb) {
            Status::Hung
        } else {
            let outcome = Cdb::new(cdb).and_then(|cdb| self.dispatch(&cdb, &mut data));

            outcome.map_or_else(Status::Sense, |()| Status::Good)
        };

        if counts {
            self.faults.count_command();
            self.fire_due_faults();
        }
        Reply {
            status,
            transferred: data.transferred,
            time: self.stats.drive_time.since(started),
        }
    }

    /// Whether the command would wait for a session to be closed, and for longer than the link allows.
    fn hangs_on(&self, cdb: &[u8]) -> bool {
        const CLOSES_SESSION: [u8; 3] = [2, 5, 6];

        self.config.quirks.has(Quirk::SlowClose)
            && matches!(cdb, [opcode::CLOSE_TRACK_SESSION, 0, function, ..] if CLOSES_SESSION.contains(function))
    }

    /// The disc with the parts that serve it, if it is on the spindle.
    fn deck(&mut self) -> Result<Deck<'_, S>, Sense> {
        if self.tray.open {
            return Err(Sense::TRAY_OPEN);
        }
        Ok(Deck {
            disc: self.disc.as_mut().ok_or(Sense::NO_MEDIUM)?,
            state: &mut self.volatile,
            memory: self.memory.as_mut(),
            config: &self.config,
            stats: &mut self.stats,
            parameters: self.pages.parameters(),
        })
    }

    /// As [`Drive::deck`], once the disc is up to speed and the drive is free.
    fn ready(&mut self) -> Result<Deck<'_, S>, Sense> {
        if let Some(left) = self.tray.spin_up.checked_sub(1) {
            self.tray.spin_up = left;
            return Err(Sense::BECOMING_READY);
        }
        let mut deck = self.deck()?;

        deck.check_free().map(|()| deck)
    }

    fn dispatch(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        // MMC lets these four pass a pending condition.
        match cdb.opcode() {
            opcode::INQUIRY => return features::inquiry(cdb, data),
            opcode::GET_CONFIGURATION => return self.get_configuration(cdb, data),
            opcode::GET_EVENT_STATUS => return self.get_event_status(cdb, data),
            opcode::REQUEST_SENSE => return self.request_sense(cdb, data),
            _ => {}
        }
        let has = |quirk| self.config.quirks.has(quirk);

        if has(Quirk::SlowStart) && self.tray.spin_up > 0 && self.pending.reset.is_none() {
            self.ready()?;
        } else if has(Quirk::Reader) && opcode::OF_BURNERS.contains(&cdb.opcode()) {
            return Err(Sense::INVALID_OPCODE);
        }
        if let Some(sense) = self.pending.take() {
            return Err(sense);
        }

        let lba = Lba(cdb.u32(2));

        match cdb.opcode() {
            opcode::MODE_SENSE_6 | opcode::MODE_SENSE_10 => self.mode_sense(cdb, data),
            opcode::MODE_SELECT_10 => self.mode_select(cdb, data),
            opcode::START_STOP_UNIT => self.start_stop_unit(cdb),
            opcode::PREVENT_ALLOW_REMOVAL => self.prevent_allow_removal(cdb),
            opcode::TEST_UNIT_READY => self.ready()?.idle(),
            opcode::FORMAT_UNIT => self.ready()?.format_unit(cdb, data),
            opcode::BLANK => self.ready()?.blank(cdb),
            opcode::READ_10 | opcode::WRITE_10 => self.transfer(cdb, cdb.u16(7).into(), data),
            opcode::READ_12 | opcode::WRITE_12 => self.transfer(cdb, cdb.u32(6), data),
            opcode::RESERVE_TRACK => self.ready()?.reserve_track(cdb),
            opcode::SEND_CUE_SHEET => self.ready()?.send_cue_sheet(cdb, data),
            opcode::REPAIR_TRACK => self.ready()?.repair_track(cdb),
            opcode::SEND_OPC_INFORMATION => self.ready().map(drop),
            opcode::WRITE_AND_VERIFY => {
                let doomed = self.faults.is_next(Fault::PowerCut);

                self.ready()?
                    .write_and_verify(lba, cdb.u16(7).into(), doomed, data)
            }
            opcode::VERIFY => self.ready()?.verify(cdb),
            opcode::SYNCHRONIZE_CACHE => self.ready()?.synchronize_cache(),
            opcode::CLOSE_TRACK_SESSION => self.ready()?.close(cdb),
            opcode::READ_CAPACITY => self.ready()?.read_capacity(data),
            opcode::READ_FORMAT_CAPACITIES => self.ready()?.read_format_capacities(cdb, data),
            opcode::READ_TOC => self.ready()?.read_toc(cdb, data),
            opcode::READ_DISC_INFORMATION => self.ready()?.read_disc_information(cdb, data),
            opcode::READ_TRACK_INFORMATION => self.ready()?.read_track_information(cdb, data),
            opcode::READ_DISC_STRUCTURE => self.ready()?.read_disc_structure(cdb, data),
            opcode::READ_BUFFER_CAPACITY => self.ready()?.read_buffer_capacity(cdb, data),
            opcode::GET_PERFORMANCE => self.ready()?.get_performance(cdb, data),
            opcode::SET_STREAMING => self.ready()?.set_streaming(cdb, data),
            opcode::SET_CD_SPEED => self.ready()?.set_cd_speed(cdb),
            _ => Err(Sense::INVALID_OPCODE),
        }
    }

    /// READ and WRITE, of `count` sectors.
    fn transfer(&mut self, cdb: &Cdb, mut count: u32, data: &mut Data<'_>) -> Outcome {
        const SMALL_TRANSFER: u32 = 16;

        let (lba, fua, quirks) = (Lba(cdb.u32(2)), cdb.flag(1, 0x08), self.config.quirks);
        let mut deck = self.ready()?;

        if quirks.has(Quirk::SmallTransfers) && count > SMALL_TRANSFER {
            return Err(Sense::COMMUNICATION_FAILURE);
        } else if core::mem::take(&mut deck.state.short_transfer) {
            count /= 2;
        }
        if matches!(cdb.opcode(), opcode::READ_10 | opcode::READ_12) {
            if fua && quirks.has(Quirk::RefuseFua) {
                return Err(Sense::INVALID_FIELD);
            }
            return deck.read(lba, count, fua && !quirks.has(Quirk::IgnoreFua), data);
        }
        match deck.write(lba, count, fua, data) {
            Err(sense)
                if quirks.has(Quirk::LateRefusal)
                    && sense.information.is_some()
                    && sense.key != 8 =>
            {
                self.pending.late_error = Some(sense);
                Err(Sense::INVALID_WRITE_ADDRESS)
            }
            outcome => outcome,
        }
    }

    /// REQUEST SENSE. A failed command's own sense went out with it.
    fn request_sense(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        let sense = self.pending.take().or_else(|| self.ready().err());

        data.respond(cdb.0[4].into(), |out| {
            out.bytes(&sense.unwrap_or(Sense::NONE).to_bytes());
            Ok(())
        })
    }
}
