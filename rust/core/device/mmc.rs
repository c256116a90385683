// SPDX-License-Identifier: GPL-2.0

//! An optical drive that is driven by MMC commands.

mod medium;
mod once;
mod parameters;
mod rewritable;
mod sequential;
mod speed;
mod tray;

pub use tray::{Tray, TrayStatus};

use super::{
    may_be_swapped,
    sense::{Sense, NOT_READY, RECOVERED, UNIT_ATTENTION},
    Drive, DriveError, Interruptions, Medium, Recorder, Result, Track, MAX_UNIT, READ_TRIES,
};
use crate::base::{
    host::Host,
    time::{Duration, Instant},
    units::{DiscSector, NonZeroSectors, Sectors, Span},
};
use core::marker::PhantomData;
use speed::Speed;

/// The time allowed for a query.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// The time allowed for a read or a write.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(200);

/// The time allowed for emptying the drive's buffer or closing a session.
const FINISH_TIMEOUT: Duration = Duration::from_secs(3600);

/// The pause before asking a busy drive again: 32 KiB take 6 ms at 4x on a DVD.
const BUSY_PAUSE: Duration = Duration::from_millis(10);

/// How often one command is repeated after a reset that cost nothing.
const MAX_RESETS: u32 = 4;

/// The data phase of a command.
pub enum Data<'a> {
    /// The command has no data phase.
    None,
    /// The drive sends data into this buffer.
    In(&'a mut [u8]),
    /// The drive receives this data.
    Out(&'a [u8]),
}

/// Carries commands to a drive, with no retries of its own.
pub trait Transport {
    /// Runs one command, and returns the bytes that it moved.
    fn execute(&mut self, cdb: &[u8], data: &mut Data<'_>, timeout: Duration) -> Result<usize>;

    /// The most sectors in one command.
    fn max_sectors(&self) -> Sectors;

    /// See [`Interruptions::foreign_errors`]. A transport that cannot see other programs counts none.
    fn foreign_errors(&self) -> u32;
}

/// Interprets the end of a command as Linux reports it: the host adapter's `DID_*` code, the
/// drive's status byte, and any sense data.
pub fn outcome(host: u8, status: u8, sense: &[u8]) -> Result {
    const DID_BUS_BUSY: u8 = 2;
    const DID_ERROR: u8 = 7;
    const DID_RESET: u8 = 8;
    const DID_SOFT_ERROR: u8 = 0xb;
    const DID_TRANSPORT_DISRUPTED: u8 = 0xe;
    const CHECK_CONDITION: u8 = 2;
    const BUSY: u8 = 8;
    // The mid-layer adds a host code of its own to some sense data.
    match (host, status) {
        (0, 0) => Ok(()),
        (_, CHECK_CONDITION) => match Sense::parse(sense) {
            Some(Sense { key: RECOVERED, .. }) => Ok(()),
            sense => Err(sense.map_or(DriveError::NoAnswer, DriveError::Sense)),
        },
        (DID_BUS_BUSY, _) | (0, BUSY) => Err(DriveError::Busy),
        // A USB bridge resets the drive after any of these.
        (DID_ERROR | DID_RESET | DID_SOFT_ERROR | DID_TRANSPORT_DISRUPTED, _) => {
            Err(DriveError::Reset)
        }
        _ => Err(DriveError::NoAnswer),
    }
}

/// The `mmc` drive. It serves the disc that it first finds, and no other.
pub struct Mmc<H, T> {
    transport: T,
    /// The medium's write unit, once a disc has been seen.
    unit: Option<NonZeroSectors>,
    /// Whether the drive has reported another disc, or no disc. This is final once a disc has been
    /// seen; before that, it only makes the description start again.
    changed: bool,
    /// The number of the session that is being written.
    session: Option<u16>,
    /// The disc's MMC profile, once a disc has been seen.
    profile: u16,
    speed: Speed,
    resets: u32,
    /// The number of pauses between commands that were long enough for a swap.
    pauses: u32,
    /// When the last command ended.
    last_command: Option<Instant>,
    /// The count of resets when the drive was last set up for writing this disc.
    prepared: Option<u32>,
    /// Whether a reset would lose data.
    unflushed: bool,
    /// Whether to try WRITE AND VERIFY. This is false once the drive has rejected the command.
    verifies: bool,
    host: PhantomData<fn() -> H>,
}

/// Turns the sense codes that describe the drive's state, and not the command, into their own errors.
fn classify(error: DriveError) -> DriveError {
    let DriveError::Sense(Sense { key, asc, ascq, .. }) = error else {
        return error;
    };
    match (key, asc, ascq) {
        (NOT_READY, 0x3a, _) => DriveError::NoDisc,
        (UNIT_ATTENTION, 0x28, _) => DriveError::Changed,
        // Another program may have changed the write parameters, as a reset does.
        (UNIT_ATTENTION, 0x29 | 0x2a, _) => DriveError::Reset,
        (NOT_READY, 0x04, 1 | 4 | 7 | 8) | (UNIT_ATTENTION, ..) => DriveError::Busy,
        _ => error,
    }
}

/// A ten-byte command with an address in bytes 2 to 5 and a length in bytes 7 and 8.
fn cdb(opcode: u8, flags: u8, address: u32, length: u32) -> [u8; 10] {
    let [a, b, c, d] = address.to_be_bytes();
    let [_, _, high, low] = length.to_be_bytes();
    [opcode, flags, a, b, c, d, 0, high, low, 0]
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Wraps a transport, and sends nothing yet.
    pub fn new(transport: T) -> Self {
        Self {
            transport,
            unit: None,
            changed: false,
            session: None,
            speed: Speed::default(),
            profile: 0,
            resets: 0,
            pauses: 0,
            last_command: None,
            prepared: None,
            unflushed: false,
            verifies: true,
            host: PhantomData,
        }
    }

    /// Runs a command, and counts any pause before it.
    fn command(&mut self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Result<usize> {
        self.pauses = self.interruptions().pauses;
        let result = self.execute_with_retries(cdb, data, timeout);
        self.last_command = Some(H::uptime());
        result
    }

    /// Repeats a command while the drive is busy, is stopped, or has had a reset that lost no data.
    fn execute_with_retries(
        &mut self,
        cdb: &[u8],
        mut data: Data<'_>,
        timeout: Duration,
    ) -> Result<usize> {
        let (mut error, mut resets) = (DriveError::Changed, 0);
        for _ in 0..timeout.as_micros() / BUSY_PAUSE.as_micros() {
            if self.changed && self.unit.is_some() {
                return Err(DriveError::Changed);
            }
            error = match self.transport.execute(cdb, &mut data, timeout) {
                Ok(moved) => return Ok(moved),
                Err(error) => error,
            };
            self.resets = self
                .resets
                .wrapping_add(u32::from(classify(error) == DriveError::Reset));
            match classify(error) {
                DriveError::Changed => self.changed = true,
                DriveError::NoDisc if self.unit.is_some() => self.changed = true,
                DriveError::Reset if !self.unflushed && resets < MAX_RESETS => resets += 1,
                // Once a disc is open, the command may be part of a commit, which has to go on.
                DriveError::Busy if self.unit.is_none() && H::is_interrupted() => {
                    return Err(DriveError::Interrupted)
                }
                DriveError::Busy => H::sleep(BUSY_PAUSE),
                DriveError::Sense(Sense {
                    key: NOT_READY,
                    asc: 0x04,
                    ascq: 0x02,
                    ..
                }) if resets < MAX_RESETS => {
                    const START_UNIT: [u8; 6] = [0x1b, 0, 0, 0, 1, 0];
                    resets += 1;
                    self.transport
                        .execute(&START_UNIT, &mut Data::None, QUERY_TIMEOUT)
                        .map_err(classify)?;
                }
                error => return Err(error),
            }
        }
        Err(error)
    }

    /// Runs a command that records on the disc. After a reset it fails and is not repeated, because a
    /// part of it may have been recorded.
    fn recording_command(&mut self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Result {
        let (wanted, unflushed) = (data.len(), core::mem::replace(&mut self.unflushed, true));
        let moved = self.command(cdb, data, timeout);
        self.unflushed = unflushed;
        if let Err(DriveError::Sense(sense)) = moved {
            self.note_failure(sense);
        }
        if moved? != wanted {
            return Err(DriveError::ShortWrite);
        }
        Ok(())
    }

    /// Bytes per command: whole units, where the transport takes as much as one.
    fn transfer_bytes(&self) -> usize {
        let limit = self.transport.max_sectors().min(Sectors(u16::MAX.into()));
        let limit = NonZeroSectors::new(limit).unwrap_or(NonZeroSectors::ONE);
        let unit = self.unit.unwrap_or(MAX_UNIT).min(limit);

        limit.get().floor(unit).bytes()
    }
}

impl Data<'_> {
    fn len(&self) -> usize {
        match self {
            Self::None => 0,
            Self::In(buffer) => buffer.len(),
            Self::Out(data) => data.len(),
        }
    }
}

impl<H: Host, T: Transport> Drive for Mmc<H, T> {
    fn medium(&mut self) -> Result<Medium> {
        // The answers must all be about one disc.
        for _ in 0..MAX_RESETS {
            self.changed &= self.unit.is_some();
            let medium = self.describe()?;
            if !self.changed {
                self.unit = Some(medium.unit);
                return Ok(medium);
            }
        }
        Err(DriveError::Changed)
    }

    fn read(&mut self, mut at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        const FORCE_UNIT_ACCESS: u8 = 8;
        self.apply_speed()?;
        for piece in buffer.chunks_mut(self.transfer_bytes()) {
            let sectors = Sectors::in_buffer(piece);
            let flags = if fresh { FORCE_UNIT_ACCESS } else { 0 };
            let (command, mut tries) = (cdb(0x28, flags, at.0, sectors.0), 0..READ_TRIES);
            while self.command(&command, Data::In(piece), TRANSFER_TIMEOUT)? < piece.len() {
                tries.next().ok_or(DriveError::BadReply("READ"))?;
            }
            at = at + sectors;
        }
        Ok(())
    }

    fn write(&mut self, mut at: DiscSector, data: &[u8]) -> Result {
        self.prepare()?;
        for piece in data.chunks(self.transfer_bytes()) {
            let sectors = Sectors::in_buffer(piece);
            self.unflushed = true;
            self.recording_command(
                &cdb(0x2a, 0, at.0, sectors.0),
                Data::Out(piece),
                TRANSFER_TIMEOUT,
            )?;
            at = at + sectors;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result {
        let flushed = self.command(&cdb(0x35, 0, 0, 0), Data::None, FINISH_TIMEOUT);
        if let Err(DriveError::Sense(sense)) = flushed {
            self.note_failure(sense);
        }
        flushed?;
        self.unflushed = false;
        Ok(())
    }

    fn track(&mut self, number: u16) -> Result<Track> {
        self.track_information(number).map(|track| Track {
            recorded: track.recorded(),
            session: track.session,
        })
    }

    /// Nothing is buffered in the host.
    fn distrust(&mut self, _span: Span<DiscSector>) {}

    fn interruptions(&self) -> Interruptions {
        let pausing = may_be_swapped::<H>(self.last_command);
        Interruptions {
            resets: self.resets,
            pauses: self.pauses.wrapping_add(pausing.into()),
            foreign_errors: self.transport.foreign_errors(),
        }
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        Some(self)
    }
}

impl<H: Host, T: Transport> Recorder for Mmc<H, T> {
    fn next_writable(&mut self) -> Result<DiscSector> {
        self.find_next_writable()
    }

    fn pass_over(&mut self, sectors: Sectors) -> Result<bool> {
        self.close_empty_track(sectors)
    }

    fn close_session(&mut self, last: bool) -> Result {
        self.close(last)
    }

    fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.record(at, data)
    }

    fn check_blank(&mut self, span: Span<DiscSector>) -> Result {
        self.verify_blank(span)
    }

    fn format_medium(&mut self, progress: &mut dyn FnMut(&'static str, u16)) -> Result {
        self.format(progress)
    }

    fn set_formatting(&mut self, run: bool) -> Result<bool> {
        self.set_background_format(run)
    }

    fn speed_limit(&self) -> Option<u32> {
        self.speed.limit
    }
}
