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
        invariant::ensure,
        list::List,
        mask::Mask,
        units::{DiscSector, Sectors, Span},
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
    touched: List<H, TouchedPacket>,
    next: usize,
    bulk_end: usize,
}

impl<H: Platform> CommitPlanner<H> {
    pub(super) fn new(geometry: Geometry, options: &Options) -> Result<Self> {
        // Each buffered sector, and each end of a zeroed range, can lie in a packet of its own.
        let touched = List::with_capacity(options.buffer_sectors.index() + 2 * MAX_ZEROED)?;

        Ok(Self {
            geometry,
            verify: options.verify,
            touched,
            next: 0,
            bulk_end: 0,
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
        Ok(())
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
            if !self.try_add(io, state, batch, packet, scratch)? {
                break;
            }
            self.next += 1;
        }
        Ok(())
    }

    /// Ends a commit whose batches have all been recorded: drops the frozen contents of the write buffer.
    pub(super) fn release(&self, state: &impl Lock<State<H>>) {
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
        scratch: &mut [u8],
    ) -> Result<bool> {
        let TouchedPacket { home, new } = packet;
        let old = state.tables(|tables| tables.placement(home));
        let is_at_limit = state.tables(|tables| tables.spares.is_at_vacating_limit());
        let overwrites = old.sum != Sum::ZERO;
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
