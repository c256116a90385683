// SPDX-License-Identifier: GPL-2.0

//! A disc on the spindle, with the head, the write buffer and the read cache that serve it.

mod cache;
mod close;
mod format;
mod info;
mod once;
mod overwrite;
mod pseudo_overwrite;
mod read;
mod structure;
mod toc;
mod track;
mod write;

use crate::{
    image::Disc,
    media::{Family, CD_PACKET},
    timing::{Mechanics, Rate},
    units::{Lba, Nanos},
    Config, Fault, Quirk, Sense, Stats, Store,
};
use cache::ReadCache;

/// What the drive holds in memory about the disc in it. An eject or a reset loses it.
#[derive(Clone, Default)]
pub(crate) struct Volatile {
    /// The sector that comes under the head next.
    head: Lba,
    /// The number of sectors in the write buffer. They belong from [`Deck::buffer_start`] on.
    buffered: u32,
    /// That address, on a formatted disc.
    run: Lba,
    /// A format or blanking that keeps the drive busy.
    job: Option<format::Job>,
    /// Where the last read of the disc failed, if it did.
    stumbled: Option<Lba>,
    /// Whether a format is going on in the background.
    background: bool,
    /// Whether anything was recorded since the last flush.
    recording: bool,
    /// The end of the open track, if that has been reserved.
    reserved: Option<Lba>,
    /// The sectors before it that a session at once has yet to send.
    pregap: u32,
    /// How many more queries find a flush going on.
    flushing: u32,
    /// How many more commands find a session being closed, and whether a unit attention follows.
    closing: u32,
    attention_due: bool,
    /// How many more commands find the drive not ready, for no stated reason.
    pub(crate) unready_commands: u32,
    /// Whether the host has written since its last flush.
    unflushed: bool,
    /// What writes get until the next flush.
    pub(crate) write_refusal: Option<Sense>,
    /// How many more flushes the management area has room for, once it is almost full.
    pub(crate) flushes_left: Option<u32>,
    /// The errors that its speed has caused.
    shakes: usize,
    /// A fault that the next recording will meet, and one for the next transfer.
    pub(crate) mishap: Option<Fault>,
    pub(crate) short_transfer: bool,
    pub(crate) cache: ReadCache,
    pub(crate) limits: SpeedLimits,
}

/// The speeds that the host has asked for, in bytes per second.
#[derive(Clone, Copy)]
pub(crate) struct SpeedLimits {
    pub(crate) read: u32,
    pub(crate) write: u32,
}

impl Default for SpeedLimits {
    fn default() -> SpeedLimits {
        SpeedLimits {
            read: u32::MAX,
            write: u32::MAX,
        }
    }
}

/// The parts of a loaded drive that a command on the disc works with.
///
/// # Invariants
///
/// `memory` is at least [`Config::memory_bytes`] long.
pub(crate) struct Deck<'a, S> {
    pub(crate) disc: &'a mut Disc<S>,
    pub(crate) state: &'a mut Volatile,
    pub(crate) memory: &'a mut [u8],
    pub(crate) config: &'a Config,
    pub(crate) stats: &'a mut Stats,
    pub(crate) parameters: Parameters,
}

/// What the write parameters page says.
#[derive(Clone, Copy)]
pub(crate) struct Parameters {
    pub(crate) write_type: u8,
    /// The size of the packets, if that is fixed.
    pub(crate) fixed: Option<u32>,
    /// Whether the drive links without loss after an underrun.
    pub(crate) protected: bool,
    /// Whether another session may follow.
    pub(crate) multi_session: bool,
}

impl Parameters {
    const PACKETS: u8 = 0;
    const TRACK_AT_ONCE: u8 = 1;
    const SESSION_AT_ONCE: u8 = 2;

    /// Whether they ask for the packets of a formatted CD-RW.
    fn has_fixed_packets(self) -> bool {
        self.write_type == Self::PACKETS && self.fixed == Some(CD_PACKET)
    }
}

impl<S: Store> Deck<'_, S> {
    pub(crate) fn family(&self) -> Family {
        self.disc.spec().family
    }

    fn has(&self, quirk: Quirk) -> bool {
        self.config.quirks.has(quirk)
    }

    pub(crate) fn mechanics(&self) -> &Mechanics {
        self.config.timing.of(self.family())
    }

    pub(crate) fn read_rate(&self) -> Rate {
        let limit = self.state.limits.read;

        self.mechanics().read.limited(self.family(), limit)
    }

    pub(crate) fn write_rate(&self) -> Rate {
        let limit = self.state.limits.write;

        self.mechanics().write.limited(self.family(), limit)
    }

    /// The start of the block that will be recorded next.
    fn buffer_start(&self) -> Lba {
        if self.disc.is_formatted() {
            self.state.run
        } else {
            self.disc.next()
        }
    }

    /// The address of the write that would continue what is in the buffer.
    fn next_writable(&self) -> Lba {
        self.buffer_start() + self.state.buffered
    }

    fn seek_time(&self, to: Lba) -> Nanos {
        self.mechanics().seek(self.family(), self.state.head, to)
    }

    fn seek(&mut self, to: Lba) {
        self.stats.drive_time += self.seek_time(to);
        self.stats.seeks += 1;
        self.state.head = to;
    }

    /// Brings the head to `start` by the quicker way, and lets `sectors` pass at `rate`.
    fn travel(&mut self, start: Lba, sectors: u32, rate: Rate) {
        let (family, head) = (self.family(), self.state.head);

        if start != head {
            let wait = self.read_rate().pass(family, head, start.since(head));

            if start > head && wait <= self.seek_time(start) {
                self.stats.drive_time += wait;
            } else {
                self.seek(start);
            }
        }
        self.stats.drive_time += rate.pass(family, start, sectors);
        self.state.head = start + sectors;
    }
}
