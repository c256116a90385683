// SPDX-License-Identifier: GPL-2.0

//! Reading an intent, and the images that it names, back into a batch.

use super::{
    batch::{Batch, PacketWrite},
    entry::Entry,
    packet_io::PacketIo,
    page_set::PageGroup,
    state::TablesLock,
    State,
};
use crate::{
    base::{
        host::Lock,
        mask::{sector, Mask},
        units::{count, DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::{Drive, READ_TRIES},
    error::{check, check_interrupt, Error, Result},
    ondisc::checksum::Sum,
};

/// Reads one intent. Each method's `scratch` has room for one packet.
pub(super) struct IntentReader<'a, H: Platform, D, L> {
    io: &'a mut PacketIo<H, D>,
    state: &'a L,
    batch: &'a mut Batch<H>,
    /// The sectors of the current packet for which an entry has named a copy, and a second copy.
    named: [Mask; 2],
}

/// The write of a packet whose image has yet to be read.
fn announced_write(home: DiscSector, sum: Sum) -> PacketWrite {
    PacketWrite {
        home,
        sum,
        overwrites: true,
        verify: true,
        ..PacketWrite::default()
    }
}

impl<'a, H: Platform, D: Drive, L: Lock<State<H>>> IntentReader<'a, H, D, L> {
    pub(super) fn new(io: &'a mut PacketIo<H, D>, state: &'a L, batch: &'a mut Batch<H>) -> Self {
        Self {
            io,
            state,
            batch,
            named: [Mask::NONE; 2],
        }
    }

    /// Adds a write to the empty batch for each packet of the `intent`. Returns whether the intent is deferred.
    pub(super) fn read_all(mut self, intent: PageGroup<'_>, scratch: &mut [u8]) -> Result<bool> {
        let mut is_deferred = false;

        intent.entries(|entry, at| {
            self.state
                .tables(|tables| entry.check_bounds(&tables.geometry, at))?;
            let writes = self.batch.writes();

            match (entry, writes.len().checked_sub(1)) {
                (Entry::Deferred, None) => is_deferred = true,
                (Entry::Sum(home, sum), _) => {
                    // A deferred batch has its packets in the order of their flushes.
                    let is_new = if is_deferred {
                        writes.iter().all(|write| write.home != home)
                    } else {
                        writes.last().is_none_or(|last| last.home < home)
                    };

                    check(
                        is_new && !self.batch.is_full(),
                        at,
                        "packet of an intent",
                        home.0,
                    )?;
                    self.named = [Mask::NONE; 2];
                    self.batch.push(announced_write(home, sum))?;
                }
                (_, Some(last)) => self.describe(last, entry, at, scratch)?,
                (_, None) => return Err(self.misplaced_entry(at)),
            }
            Ok(())
        })?;
        Ok(is_deferred)
    }

    /// Replaces the write with this `index` by what an earlier `intent` says of its packet. Returns whether
    /// that intent has the packet.
    pub(super) fn read_again(
        mut self,
        intent: PageGroup<'_>,
        index: usize,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let PacketWrite { home, image, .. } = self.batch.writes()[index];
        let (mut is_found, mut is_current) = (false, false);

        intent.entries(|entry, at| {
            self.state
                .tables(|tables| entry.check_bounds(&tables.geometry, at))?;
            match entry {
                Entry::Sum(packet, sum) if packet == home && !is_found => {
                    (is_found, is_current) = (true, true);
                    image
                        .into_iter()
                        .for_each(|image| self.batch.image_mut(image).fill(0));
                    self.batch.writes_mut()[index] = PacketWrite {
                        image,
                        ..announced_write(home, sum)
                    };
                }
                Entry::Sum(..) => is_current = false,
                _ if is_current => self.describe(index, entry, at, scratch)?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(is_found)
    }

    fn misplaced_entry(&self, at: DiscSector) -> Error {
        Error::Invalid {
            at,
            field: "entry of an intent, after the packets",
            found: count(self.batch.writes().len()),
        }
    }

    /// Applies an `entry` of the page `at` to the write with this `index`.
    fn describe(
        &mut self,
        index: usize,
        entry: Entry,
        at: DiscSector,
        scratch: &mut [u8],
    ) -> Result {
        let write = self.batch.writes()[index];
        let has_room = write.image.is_some() || self.batch.has_room_for_image();

        match entry {
            Entry::Lost(home, lost) if home == write.home => {
                self.batch.writes_mut()[index].lost = lost
            }
            Entry::Image(homes, place)
                if homes.start.floor(self.io.unit()) == write.home && has_room =>
            {
                self.read_copy(index, homes, place, scratch)?
            }
            _ => return Err(self.misplaced_entry(at)),
        }
        Ok(())
    }

    /// Reads a copy of some sectors from this `place` in the journal into the image of a write. A second
    /// copy is read only while the image is wrong, and a third never.
    fn read_copy(
        &mut self,
        index: usize,
        homes: Span<DiscSector>,
        place: Sectors,
        scratch: &mut [u8],
    ) -> Result {
        let (unit, mut write) = (self.io.unit(), self.batch.writes()[index]);
        let (sectors, offset) = (Mask::of(homes, unit), homes.start - write.home);
        let copy = usize::from(!(sectors & self.named[0]).is_empty());
        let is_repeated = !(sectors & self.named[copy]).is_empty();

        self.named[copy] |= sectors;
        if is_repeated || (copy == 1 && self.batch.is_image_right(&self.io.superblock, index)) {
            return Ok(());
        }
        check_interrupt::<H>()?;
        let image = match write.image {
            Some(image) => image,
            None => self.batch.add_image()?,
        };
        let from = self.state.tables(|tables| tables.locate_slot(place / unit)) + place % unit;
        let wanted = Mask::all(homes.len());
        let missing = self
            .io
            .read_sectors(from, wanted, scratch, READ_TRIES)?
            .missing;

        for read in (wanted - missing).iter() {
            self.batch.image_mut(image)[sector(offset + read)]
                .copy_from_slice(&scratch[sector(read)]);
        }
        if copy == 0 {
            write.unread |= sectors;
        }
        write.unread = write.unread - Mask((wanted - missing).0 << offset.0);
        write.image = Some(image);
        self.batch.writes_mut()[index] = write;
        Ok(())
    }
}
