// SPDX-License-Identifier: GPL-2.0

//! Making sure that a read of sectors which have just been written comes from the disc.
//!
//! A READ with the FUA bit asks for that, but a drive may ignore the bit and answer from its buffer. The
//! bit is relied on only if the drive declares it in the mode parameter header, or if repeated reads
//! with the bit take a turn of the disc. Otherwise the written sectors are first pushed out of the
//! buffer by reading others. Where the disc has no readable run as long as the buffer, the drive is
//! stopped and started instead.

use super::{
    cdb,
    command::START_UNIT,
    medium::{be32, CD_R, DVD_R},
    Data, Mmc, Transport, LOAD_TIMEOUT,
};
use crate::{
    base::{
        host::Host,
        time::Duration,
        units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    device::{DriveError, Result},
};

/// The limits of what is believed of a drive's buffer: 1 MiB and 16 MiB.
const MIN_BUFFER: Sectors = Sectors(512);
const MAX_BUFFER: Sectors = Sectors(8192);

/// No disc turns in less than 5 ms. A read that waits for a turn takes at least this much longer than
/// a read from the buffer.
const LEAST_TURN: Duration = Duration::from_millis(3);

/// The reads of each kind that are timed. Only the fastest counts, since a busy host adds delays.
const TIMED_READS: u32 = 8;

/// The separate runs of written sectors that are told apart.
const RUNS: usize = 8;

/// How long a drive takes to read one sector again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheTiming {
    /// Without FUA.
    pub cached: Duration,
    /// With FUA, or `None` if the drive refuses the bit.
    pub forced: Option<Duration>,
}

impl CacheTiming {
    /// Whether the reads with FUA have evidently come from the disc.
    pub fn shows_fua(self) -> bool {
        self.forced
            .is_some_and(|forced| forced >= self.cached + LEAST_TURN)
    }
}

/// What is known of the drive's buffer.
///
/// # Invariants
///
/// Each sector that the buffer may hold as it was written, and not as it was read, is in `written`.
#[derive(Default)]
pub(super) struct ReadBack {
    /// Whether FUA can be relied on, and the count of resets when that was found out.
    trusts_fua: Option<(bool, u32)>,
    refuses_fua: bool,
    buffer: Option<Sectors>,
    written: [Span<DiscSector>; RUNS],
    /// The sectors that the latest writes have covered one after the other.
    write_streak: Span<DiscSector>,
    /// The sectors outside `written` that the latest reads have covered one after the other.
    read_streak: Span<DiscSector>,
    /// A run as long as the buffer that has been read without an error.
    readable: Span<DiscSector>,
    /// An eviction has failed on a sector before this address.
    unreadable_before: DiscSector,
}

/// Adds `span` to `streak` if it follows that, and otherwise begins a new streak.
fn extend(streak: &mut Span<DiscSector>, span: Span<DiscSector>) {
    if streak.end != span.start {
        streak.start = span.start;
    }
    streak.end = span.end;
}

impl ReadBack {
    fn buffer(&self) -> Sectors {
        self.buffer.unwrap_or(MAX_BUFFER)
    }

    fn may_hold(&self, span: Span<DiscSector>) -> bool {
        self.written
            .iter()
            .any(|run| !run.intersect(span).is_empty())
    }

    pub(super) fn note_write(&mut self, span: Span<DiscSector>) {
        extend(&mut self.write_streak, span);
        self.read_streak = Span::default();
        if self.write_streak.len() >= self.buffer() {
            self.written = Default::default();
            self.written[0] = Span::new(span.end.back(self.buffer()), span.end);
            return;
        }
        // A run that touches the span is the cheapest place for it, then a free slot, then a near run.
        let cost =
            |run: &&mut Span<DiscSector>| match (run.start - span.end).max(span.start - run.end) {
                _ if run.is_empty() => Sectors::ONE,
                Sectors::ZERO => Sectors::ZERO,
                gap => gap.saturating_add(Sectors::ONE),
            };

        if let Some(run) = self.written.iter_mut().min_by_key(cost) {
            *run = if run.is_empty() { span } else { run.hull(span) };
        }
    }

    pub(super) fn note_read(&mut self, span: Span<DiscSector>) {
        if self.may_hold(span) {
            self.read_streak = Span::default();
            return;
        }
        extend(&mut self.read_streak, span);
        if self.read_streak.len() >= self.buffer() {
            self.readable = Span::new(span.end.back(self.buffer()), span.end);
            self.forget_writes();
        }
    }

    fn forget_writes(&mut self) {
        (self.written, self.write_streak) = Default::default();
    }

    /// A run as long as the buffer that the buffer does not hold. Unless it is `guessing`, only a run
    /// that has been read before will do. What follows written sectors is readable up to `end`.
    fn eviction_run(&self, guessing: bool, end: DiscSector) -> Option<Span<DiscSector>> {
        let len = self.buffer();
        let neighbours = self
            .written
            .iter()
            .filter(|run| guessing && !run.is_empty())
            .flat_map(|run| {
                let after = Span::new(run.end, run.end.saturating_add(len).min(end));

                [Span::new(run.start.back(len), run.start), after]
            });

        neighbours
            .filter(|run| run.start >= self.unreadable_before)
            .chain([self.readable])
            .find(|&run| run.len() >= len && !self.may_hold(run))
    }
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Reads sectors from the disc itself.
    pub(super) fn read_from_disc(&mut self, at: DiscSector, buffer: &mut [u8]) -> Result {
        let span = Span::at(at, Sectors::in_buffer(buffer));

        if self.read_back.may_hold(span) && !self.trusts_fua(at, buffer)? {
            self.evict_writes(buffer)?;
        }
        match self.read_sectors(at, buffer, !self.read_back.refuses_fua) {
            Err(DriveError::Sense(sense))
                if sense.is_bad_parameter() && !self.read_back.refuses_fua =>
            {
                if self.read_back.may_hold(span) {
                    self.evict_writes(buffer)?;
                }
                self.read_sectors(at, buffer, false)?;
                self.read_back.refuses_fua = true;
                self.read_back.trusts_fua = Some((false, self.resets));
                Ok(())
            }
            result => result,
        }
    }

    /// Whether FUA can be relied on. To find that out, the sector `at` may be read into `scratch`.
    #[inline(never)]
    fn trusts_fua(&mut self, at: DiscSector, scratch: &mut [u8]) -> Result<bool> {
        let resets = self.resets;

        match self.read_back.trusts_fua {
            Some((trusts, when)) if when == resets => return Ok(trusts),
            _ if self.read_back.refuses_fua => return Ok(false),
            _ => {}
        }
        let trusts = match self.declares_fua()? {
            true => true,
            false => match self.time_cache(at, scratch) {
                Ok(timing) => timing.shows_fua(),
                // The next read-back has another sector to try.
                Err(error) if error.is_local() => return Ok(false),
                Err(error) => return Err(error),
            },
        };

        self.read_back.trusts_fua = Some((trusts, resets));
        Ok(trusts)
    }

    /// Whether the drive says that it supports FUA, as SCSI disks do. MMC does not ask drives to say so.
    pub fn declares_fua(&mut self) -> Result<bool> {
        const ERROR_RECOVERY_PAGE: u32 = 0x01 << 24;
        const DPO_FUA: u8 = 0x10;

        match self.query::<8>("MODE SENSE", &cdb(0x5a, 0, ERROR_RECOVERY_PAGE, 8), 4) {
            Ok(header) => Ok(header[3] & DPO_FUA != 0),
            Err(DriveError::Sense(sense)) if sense.is_refusal() => Ok(false),
            Err(DriveError::BadReply(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Times repeated reads of the sector `at`, which go into the start of `scratch`.
    pub fn time_cache(&mut self, at: DiscSector, scratch: &mut [u8]) -> Result<CacheTiming> {
        let sector = scratch
            .get_mut(..SECTOR_BYTES)
            .ok_or(DriveError::BadReply("READ"))?;
        let mut time = |fua| {
            let started = H::uptime();

            self.read_piece(at, sector, fua)
                .map(|()| H::uptime().since(started))
        };
        let mut timing = CacheTiming {
            cached: time(false)?,
            forced: None,
        };

        for _ in 0..TIMED_READS {
            timing.cached = timing.cached.min(time(false)?);
            match time(true) {
                Ok(forced) => {
                    timing.forced = Some(timing.forced.map_or(forced, |least| least.min(forced)))
                }
                Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => break,
                Err(error) => return Err(error),
            }
        }
        Ok(timing)
    }

    /// The size of the drive's buffer. Drives report only the part that they use for writing, so the
    /// size is rounded up to a power of two.
    pub fn buffer_sectors(&mut self) -> Result<Sectors> {
        const BYTES: u32 = 2048;

        if self.read_back.buffer.is_none() {
            let sectors = match self.query::<12>("READ BUFFER CAPACITY", &cdb(0x5c, 0, 0, 12), 8) {
                Ok(reply) if be32(&reply, 4) > 0 => {
                    Sectors(be32(&reply, 4).div_ceil(BYTES).next_power_of_two())
                }
                Ok(_) | Err(DriveError::BadReply(_)) => MAX_BUFFER,
                Err(DriveError::Sense(sense)) if sense.is_refusal() => MAX_BUFFER,
                Err(error) => return Err(error),
            };

            self.read_back.buffer = Some(sectors.clamp(MIN_BUFFER, MAX_BUFFER));
        }
        Ok(self.read_back.buffer())
    }

    /// Has the drive's buffer hold nothing that was written. Other sectors are read into `scratch`.
    #[inline(never)]
    pub fn evict_writes(&mut self, scratch: &mut [u8]) -> Result {
        self.buffer_sectors()?;
        // On these media, an unreadable link follows every flush.
        let guessing = !matches!(self.profile, CD_R | DVD_R);
        let end = if self.is_sequential {
            DiscSector(0)
        } else {
            self.capacity
        };
        let step = NonZeroSectors::new(Sectors::in_buffer(scratch));

        if let Some((run, step)) = self.read_back.eviction_run(guessing, end).zip(step) {
            self.read_back.read_streak = Span::default();
            for piece in run.split(step) {
                match self.read_sectors(piece.start, &mut scratch[..piece.len().bytes()], false) {
                    Ok(()) if piece.end == run.end => return Ok(()),
                    Ok(()) => {}
                    Err(error) if error.is_local() => {
                        self.read_back.unreadable_before = piece.end;
                        self.read_back.readable = Span::default();
                        break;
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        self.restart()
    }

    /// Stops the disc and starts it again, after which a drive has no use for its buffer's contents.
    /// Every real drive can do that. An emulator that has no spindle may refuse, and has no buffer either.
    pub fn restart(&mut self) -> Result {
        const STOP_UNIT: [u8; 6] = [0x1b, 0, 0, 0, 0, 0];

        // A drive refuses to stop during a background format, and resumes that with the next write.
        self.set_background_format(false)?;
        match self.command(&STOP_UNIT, Data::None, LOAD_TIMEOUT) {
            Ok(_) => self
                .command(&START_UNIT, Data::None, LOAD_TIMEOUT)
                .map(drop)?,
            Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => {}
            Err(error) => return Err(error),
        }
        self.read_back.forget_writes();
        Ok(())
    }
}
