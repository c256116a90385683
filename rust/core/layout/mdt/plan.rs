// SPDX-License-Identifier: GPL-2.0

//! Planning a commit: the frozen part of the write buffer is gathered into packets, and those into batches.

use super::{
    batch::{Batch, PacketWrite},
    changes::PendingChanges,
    entry::Entry,
    geometry::Geometry,
    outcome::{fill_lost, sum_with_filler},
    packet_io::PacketIo,
    read::PacketReader,
    state::TablesLock,
    State,
};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::{ensure, OrBug},
        list::List,
        mask::Mask,
        units::{count, DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::Result,
    layout::common::{buffer::MAX_ZEROED, Options},
    ondisc::checksum::Sum,
};

/// On an optical disc, a run of this many sectors that is overwritten whole gets no images, because
/// the journal would wear out under that traffic. A power cut can then tear one packet of the run.
const BULK: Sectors = Sectors(512);

/// The most packets that a commit may touch and still be deferred. Each packet goes to the journal
/// twice, because the journal has the only copy of a deferred flush.
const MAX_DEFERRED: usize = 6;

/// A data packet that a commit changes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct TouchedPacket {
    home: DiscSector,
    /// The sectors that the commit writes or zeroes.
    new: Mask,
}

/// Divides a commit into batches.
///
/// # Invariants
///
/// From [`Self::freeze`] to [`Self::release`]:
///
/// - `touched` is sorted by home, and has each packet once that has frozen data or is partly zeroed.
/// - The packets before index `next` are in the current batch or have been recorded.
/// - The packets from `next` up to `bulk_end` belong to a run of at least [`BULK`] sectors.
pub(super) struct CommitPlanner<H: Host> {
    geometry: Geometry,
    /// Whether every data packet is read back.
    verify: bool,
    defers: bool,
    touched: List<H, TouchedPacket>,
    next: usize,
    bulk_end: usize,
    /// A commit has been frozen and not yet released.
    is_active: bool,
}

impl<H: Platform> CommitPlanner<H> {
    pub(super) fn new(geometry: Geometry, options: &Options) -> Result<Self> {
        // Each buffered sector, and each end of a zeroed range, can lie in a packet of its own.
        let touched = List::with_capacity(options.buffer_sectors.index() + 2 * MAX_ZEROED)?;

        Ok(Self {
            geometry,
            verify: options.verify,
            defers: options.defers_flushes,
            touched,
            next: 0,
            bulk_end: 0,
            is_active: false,
        })
    }

    /// Begins a commit: freezes the contents of the write buffer, and lists the packets that they touch.
    pub(super) fn freeze(&mut self, state: &impl Lock<State<H>>) -> Result {
        let (geometry, unit, touched) = (&self.geometry, self.geometry.unit, &mut self.touched);
        let mut has_overflowed = false;

        touched.truncate(0);
        let mut touch = |home: DiscSector| {
            let packet = TouchedPacket {
                home: home.floor(unit),
                new: Mask::NONE,
            };

            if touched.last() != Some(&packet) {
                has_overflowed |= touched.push(packet).is_err();
            }
        };
        state.with(|state| {
            let zeroed = state
                .buffer
                .freeze(|logical, _| touch(geometry.data.start + logical.offset()));
            let edges = zeroed
                .iter()
                .map(|&span| geometry.homes(span))
                .flat_map(|homes| [homes.start, homes.end]);

            edges.filter(|edge| !edge.is_multiple(unit)).for_each(touch);
        });
        ensure(!has_overflowed)?;
        touched.sort_by_key(|packet| packet.home);

        let mut distinct = 0;
        for index in 0..touched.len() {
            let home = touched[index].home;

            if distinct == 0 || touched[distinct - 1].home != home {
                let new = state.with(|state| {
                    Mask::all(unit).filter(|offset| {
                        state
                            .buffer
                            .get_frozen(geometry.logical(home + offset))
                            .is_some()
                    })
                });

                touched[distinct] = TouchedPacket { home, new };
                distinct += 1;
            }
        }
        touched.truncate(distinct);
        self.next = 0;
        self.bulk_end = 0;
        self.is_active = true;
        Ok(())
    }

    pub(super) fn is_active(&self) -> bool {
        self.is_active
    }

    /// The number of packets that the commit touches, if it is small and simple enough to be deferred.
    pub(super) fn deferrable_packets(&self, state: &impl Lock<State<H>>) -> Option<u32> {
        let unit = self.geometry.unit;
        let is_suitable = |state: &mut State<H>| {
            let mut zeroed = state
                .buffer
                .frozen_zeroed()
                .iter()
                .map(|&span| self.geometry.homes(span));

            // With few spares left, a flush must find out at once whether its packets have a place.
            !state.tables.is_low()
                && zeroed.all(|homes| homes.start.ceil(unit) >= homes.end.floor(unit))
        };

        (self.defers && (1..=MAX_DEFERRED).contains(&self.touched.len()) && state.with(is_suitable))
            .then(|| count(self.touched.len()))
    }

    /// Adds the whole commit to a `batch` that is empty or deferred, with an image of every packet. Calls
    /// `changed` with the image and the sectors of each packet that the journal lacks. Returns `false`
    /// if some packet cannot be deferred; the batch then has only a part of the commit.
    pub(super) fn add_to_deferred(
        &self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &mut Batch<H>,
        scratch: &mut [u8],
        mut changed: impl FnMut(u32, Mask) -> Result,
    ) -> Result<bool> {
        for &packet in self.touched.iter() {
            let known = batch
                .writes()
                .iter()
                .position(|write| write.home == packet.home);

            if let Some(index) = known {
                let mut write = batch.writes()[index];
                let image = batch.image_mut(write.image.or_bug()?);

                state.with(|state| state.overlay_frozen(packet.home, image));
                write.lost = write.lost - packet.new;
                write.sum = sum_with_filler::<H>(&io.superblock, packet.home, image, write.lost);
                batch.writes_mut()[index] = write;
            } else if !self.try_add(io, state, batch, packet, true, scratch)? {
                return Ok(false);
            }
            let write = batch.writes()[known.unwrap_or(batch.writes().len() - 1)];
            // An intent cannot say that a packet is all zeros.
            let Some(image) = write.image.filter(|_| write.sum != Sum::ZERO) else {
                return Ok(false);
            };

            changed(
                image,
                known.map_or(Mask::all(self.geometry.unit), |_| packet.new),
            )?;
        }
        Ok(true)
    }

    /// Records the packets that the commit zeroes whole. Those packets need not be written.
    pub(super) fn record_zeroed(
        &self,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
    ) -> Result {
        let (unit, mut index) = (self.geometry.unit, 0);

        while let Some(span) = state.with(|state| state.buffer.frozen_zeroed().get(index).copied())
        {
            let homes = self.geometry.homes(span);
            let packets = Span::new(homes.start.ceil(unit), homes.end.floor(unit));
            let has_live_packet = state.tables(|tables| {
                !tables.defects().lost().within(packets).is_empty()
                    || packets
                        .split(unit)
                        .any(|packet| !tables.checksums.is_blank(packet.start))
            });

            if has_live_packet {
                changes.record(state, Entry::Zeroed(packets))?;
            }
            index += 1;
        }
        Ok(())
    }

    /// Whether any touched packet has been given to a batch.
    pub(super) fn has_begun(&self) -> bool {
        self.next > 0
    }

    /// Whether every touched packet has been given to a batch.
    pub(super) fn is_done(&self) -> bool {
        self.next == self.touched.len()
    }

    /// Adds the next touched packets to `batch`, as far as they fit. `scratch` has room for one packet.
    pub(super) fn fill_batch(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &mut Batch<H>,
        scratch: &mut [u8],
    ) -> Result {
        while let Some(&packet) = self.touched.get(self.next) {
            if self.next >= self.bulk_end && io.is_optical() {
                self.bulk_end = self.next + self.bulk_run();
            }
            if !self.try_add(io, state, batch, packet, false, scratch)? {
                break;
            }
            self.next += 1;
            // Each packet that is written in part takes a seek.
            if !batch.images().is_empty() && state.with(|state| state.wants_pause()) {
                break;
            }
        }
        Ok(())
    }

    /// Ends a commit whose batches have all been recorded: drops the frozen contents of the write buffer.
    pub(super) fn release(&mut self, state: &impl Lock<State<H>>) {
        self.is_active = false;
        // The zeroed ranges go first, because they would hide the data that was written over them.
        state.with(|state| state.buffer.release_zeroed());
        for packet in self.touched.iter() {
            let span = Span::at(self.geometry.logical(packet.home), self.geometry.unit);

            state.with(|state| state.buffer.release(span));
        }
    }

    /// The number of adjacent packets from `next` on that are overwritten whole, or zero if those are
    /// shorter than [`BULK`].
    fn bulk_run(&self) -> usize {
        let (unit, touched) = (self.geometry.unit, &self.touched[self.next..]);
        let len = touched
            .iter()
            .zip(0u32..)
            .take_while(|&(packet, index)| {
                packet.home == touched[0].home + index * unit && packet.new == Mask::all(unit)
            })
            .count();

        if len >= (BULK / unit) as usize {
            len
        } else {
            0
        }
    }

    /// Adds the write of the next `packet` to `batch`. Returns whether the batch had room.
    fn try_add(
        &self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &mut Batch<H>,
        packet: TouchedPacket,
        is_deferred: bool,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let TouchedPacket { home, new } = packet;
        let old = state.tables(|tables| tables.placement(home));
        let is_at_limit = state.tables(|tables| tables.spares.is_at_vacating_limit());
        let overwrites = old.sum != Sum::ZERO || is_deferred;
        // Even in a bulk run, a packet with spared sectors needs an image, because the packet and those
        // sectors are not written atomically.
        let needs_image = overwrites && !(self.next < self.bulk_end && old.spared.is_empty());

        if batch.is_full()
            || (needs_image && !batch.has_room_for_image())
            || (is_at_limit && !batch.writes().is_empty())
        {
            return Ok(false);
        }
        let mut write = PacketWrite {
            home,
            at: old.at,
            spared: old.spared,
            lost: old.known_lost - new,
            overwrites,
            // A place that has lost a sector before may lose it again.
            verify: self.verify || !old.known_lost.is_empty(),
            ..PacketWrite::default()
        };
        let kept = Mask::all(self.geometry.unit) - new;
        let contents = if needs_image {
            batch.next_image_mut()?
        } else {
            scratch
        };

        if needs_image && !kept.is_empty() {
            let mut reader = PacketReader::new(io, state);
            let outcome = reader.read_packet(home, kept, contents, false, None)?;
            let unverified = reader.read_unverified(home, &outcome, contents)?;

            fill_lost(outcome.lost - unverified, contents);
            write.verify |= !outcome.lost.is_empty();
            write.lost = outcome.lost - new;
            write.spared |= outcome.shaky;
        } else {
            contents.fill(0);
        }
        state.with(|state| state.overlay_frozen(home, contents));
        let filled = if needs_image { write.lost } else { Mask::NONE };

        write.sum = sum_with_filler::<H>(&io.superblock, home, contents, filled);
        if write.sum == Sum::ZERO {
            // A packet whose checksum is zero is never read, so it need not be written.
            write.placed = true;
            write.overwrites = false;
        } else if needs_image {
            write.image = Some(batch.add_image()?);
        }
        batch.push_and_vacate(state, write)?;
        Ok(true)
    }
}
