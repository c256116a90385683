// SPDX-License-Identifier: GPL-2.0

//! An optical drive that is driven by MMC commands.

mod close;
mod command;
mod configuration;
mod medium;
mod once;
mod parameters;
mod read_back;
mod rewritable;
mod sequential;
mod speed;
mod trace;
mod track;
mod transfer;
mod transport;
mod tray;

pub use read_back::CacheTiming;
pub use trace::TraceLine;
pub use transport::{outcome, Data, Transport};
pub use tray::{Tray, TrayStatus};

use super::{
    may_be_swapped, Access, Drive, DriveError, Interruptions, Medium, Recorder, Result, Track,
};
use crate::base::{
    host::Host,
    time::{Duration, Instant},
    units::{DiscSector, NonZeroSectors, Sectors, Span},
};
use core::marker::PhantomData;
use parameters::Setup;
use read_back::ReadBack;
use speed::Speed;
use transport::classify;

/// The time allowed for a query.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// The time allowed for a read or a write.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(200);

/// The time allowed for emptying the drive's buffer.
const FINISH_TIMEOUT: Duration = Duration::from_secs(3600);

/// The time allowed for moving the tray, and for a disc to become ready.
const LOAD_TIMEOUT: Duration = Duration::from_secs(300);

/// The time allowed for a format, a blanking or a close. Formatting a DVD-RW at 1x takes an hour.
const LONG_TIMEOUT: Duration = Duration::from_secs(3 * 3600);

/// How often one command is repeated after a reset that cost nothing.
const MAX_RESETS: u32 = 4;

/// The `mmc` drive. It serves the disc that it first finds, and no other.
pub struct Mmc<H: Host, T: Transport> {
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
    /// What the last description of the disc has said, as far as commands depend on it.
    capacity: DiscSector,
    is_sequential: bool,
    has_pseudo_overwrite: bool,
    speed: Speed,
    resets: u32,
    /// The number of pauses between commands that were long enough for a swap.
    pauses: u32,
    /// When the last command ended.
    last_command: Option<Instant>,
    setup: Setup,
    locks_door: bool,
    read_back: ReadBack,
    /// The last sector that has been read without an error.
    good_sector: Option<DiscSector>,
    /// The count of pauses at the end of a close or a format. Until the next pause, a unit attention
    /// that announces a new disc means this disc.
    reshaped: Option<u32>,
    /// See [`Recorder::is_management_area_low`].
    is_management_area_low: bool,
    /// Whether a reset would lose data.
    unflushed: bool,
    /// Whether to try WRITE AND VERIFY. This is false once the drive has rejected the command.
    verifies: bool,
    host: PhantomData<fn() -> H>,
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
            capacity: DiscSector(0),
            is_sequential: false,
            has_pseudo_overwrite: false,
            resets: 0,
            pauses: 0,
            last_command: None,
            setup: Setup::default(),
            locks_door: false,
            read_back: ReadBack::default(),
            good_sector: None,
            reshaped: None,
            is_management_area_low: false,
            unflushed: false,
            verifies: true,
            host: PhantomData,
        }
    }

    /// Has the door locked while the disc is being written, and until this value is dropped.
    pub fn with_door_lock(mut self) -> Self {
        self.locks_door = true;
        self
    }
}

/// The speed and the door lock would outlive the disc and this program.
impl<H: Host, T: Transport> Drop for Mmc<H, T> {
    fn drop(&mut self) {
        self.restore_speed();
        self.unlock_door();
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
                self.capacity = medium.capacity;
                self.is_sequential = medium.access == Access::Sequential;
                self.has_pseudo_overwrite = medium.pseudo_overwrite;
                return Ok(medium);
            }
        }
        Err(DriveError::Changed)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        self.apply_speed()?;
        if fresh {
            self.read_from_disc(at, buffer)
        } else {
            self.read_sectors(at, buffer, false)
        }
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.while_recording(|mmc| mmc.write_sectors(at, data))
    }

    fn flush(&mut self) -> Result {
        let flushed = self.synchronize_cache();

        self.transport.set_recording(false);
        flushed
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
        self.while_recording(|mmc| mmc.record(at, data))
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
        self.speed.limit_in_force()
    }

    fn writes_packets(&mut self) -> Result<bool> {
        self.can_write_packets()
    }

    fn is_management_area_low(&self) -> bool {
        self.is_management_area_low
    }
}
