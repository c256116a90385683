// SPDX-License-Identifier: GPL-2.0

//! A batch: the data packets that are written, checked and recorded together.

use super::{geometry::Geometry, outcome::sum_with_filler, state::TablesLock, State};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::{ensure, OrBug},
        list::List,
        mask::Mask,
        units::{count, DiscSector, NonZeroSectors, Sectors, Span},
    },
    error::Result,
    ondisc::{checksum::Sum, superblock::Superblock},
};
use core::ops::Range;

/// The most packets in a batch. After a power cut, attach may have to read them all.
const MAX_WRITES: usize = 1024;

/// The most packets of a batch that go through the journal.
const MAX_IMAGES: u32 = 64;

/// A data packet that is to be written.
#[derive(Clone, Copy, Default)]
pub(super) struct PacketWrite {
    pub(super) home: DiscSector,
    /// The packet's home, or its spare packet if it has been moved.
    pub(super) at: DiscSector,
    /// The packet's new checksum.
    pub(super) sum: Sum,
    /// The sectors that go to spare sectors.
    pub(super) spared: Mask,
    /// The sectors that are still lost after the write.
    pub(super) lost: Mask,
    /// The index of the packet's image in the batch. A packet without an image consists of its frozen
    /// sectors in the write buffer, and of zeros.
    pub(super) image: Option<u32>,
    /// The sectors of the image that attach could not read from the journal.
    pub(super) unread: Mask,
    /// Whether the journal has to announce the write, because it destroys data or is deferred.
    pub(super) overwrites: bool,
    /// Whether the packet is read back even if the drive reports no error.
    pub(super) verify: bool,
    /// Whether the packet is on the disc, apart from its spared sectors, or needs no write.
    pub(super) placed: bool,
}

/// The packet writes of one transaction. An *image* is the whole new contents of a packet, which goes
/// to the journal before the packet is overwritten.
///
/// # Invariants
///
/// - No two writes have the same home.
/// - Each write's image index is less than `images`, and `stage` has room for that many packets.
/// - While the batch is announced, no other batch may be recorded, because attach would then not
///   finish this one.
/// - A *deferred* batch is announced, and each of its writes has an image. The tables have its checksums,
///   and its packets have yet to be written in their places.
pub(super) struct Batch<H: Host> {
    writes: List<H, PacketWrite>,
    /// The images, one after another.
    stage: H::Array<u8>,
    images: u32,
    is_announced: bool,
    is_deferred: bool,
    unit: NonZeroSectors,
}

impl<H: Host> Batch<H> {
    pub(super) fn new(geometry: &Geometry) -> Result<Self> {
        let images = (geometry.slots() / 4).min(MAX_IMAGES);

        Ok(Self {
            writes: List::with_capacity(MAX_WRITES)?,
            stage: H::zeros((images * geometry.unit).bytes())?,
            images: 0,
            is_announced: false,
            is_deferred: false,
            unit: geometry.unit,
        })
    }

    /// Empties the batch, once it has been recorded.
    pub(super) fn clear(&mut self) {
        self.writes.truncate(0);
        self.images = 0;
        self.is_announced = false;
        self.is_deferred = false;
    }

    pub(super) fn writes(&self) -> &[PacketWrite] {
        &self.writes
    }

    pub(super) fn writes_mut(&mut self) -> &mut [PacketWrite] {
        &mut self.writes
    }

    pub(super) fn is_full(&self) -> bool {
        self.writes.spare() == 0
    }

    /// Adds a write to a batch that is not full.
    pub(super) fn push(&mut self, write: PacketWrite) -> Result {
        Ok(self.writes.push(write).or_bug()?)
    }

    /// Adds a write, and vacates the spare packets that hold old versions of the packet's sectors.
    pub(super) fn push_and_vacate(
        &mut self,
        state: &impl Lock<State<H>>,
        write: PacketWrite,
    ) -> Result {
        if !write.placed {
            state.tables(|tables| tables.vacate(Span::at(write.home, self.unit)));
        }
        self.push(write)
    }

    /// Undoes what was added to a batch that had `len` writes, each with an image.
    pub(super) fn drop_added(&mut self, len: usize) {
        self.writes.truncate(len);
        self.images = count(len);
    }

    /// Keeps only the first `len` writes.
    pub(super) fn truncate(&mut self, len: usize) {
        self.writes.truncate(len);
    }

    /// Moves the writes that are not placed yet to the front, and returns their number.
    pub(super) fn sort_unplaced_first(&mut self) -> usize {
        self.writes.sort_by_key(|write| write.placed);
        self.writes.partition_point(|write| !write.placed)
    }

    /// Whether the journal has an intent for this batch.
    pub(super) fn is_announced(&self) -> bool {
        self.is_announced
    }

    pub(super) fn set_announced(&mut self) {
        self.is_announced = true;
    }

    pub(super) fn is_deferred(&self) -> bool {
        self.is_deferred
    }

    /// Records that the journal has an intent for this batch with which a flush is complete.
    pub(super) fn set_deferred(&mut self) {
        (self.is_announced, self.is_deferred) = (true, true);
    }

    /// Whether this many more packets fit, each with an image.
    pub(super) fn has_room_for_images(&self, packets: u32) -> bool {
        ((self.images + packets) * self.unit).bytes() <= self.stage.len()
    }

    /// Whether the journal has to get an intent before the batch is written.
    pub(super) fn needs_announcing(&self) -> bool {
        !self.is_announced && self.writes.iter().any(|write| write.overwrites)
    }

    fn range(&self, image: u32) -> Range<usize> {
        (image * self.unit).byte_range(self.unit)
    }

    /// The most sectors that the images can have together.
    pub(super) fn stage_capacity(&self) -> Sectors {
        Sectors::in_buffer(&self.stage)
    }

    pub(super) fn has_room_for_image(&self) -> bool {
        self.has_room_for_images(1)
    }

    /// The buffer of the image that [`Self::add_image`] would add.
    pub(super) fn next_image_mut(&mut self) -> Result<&mut [u8]> {
        ensure(self.has_room_for_image())?;
        Ok(self.image_mut(self.images))
    }

    /// Adds an image with whatever its buffer holds, and returns its index.
    pub(super) fn add_image(&mut self) -> Result<u32> {
        ensure(self.has_room_for_image())?;
        self.images += 1;
        Ok(self.images - 1)
    }

    pub(super) fn image_mut(&mut self, image: u32) -> &mut [u8] {
        let range = self.range(image);

        &mut self.stage[range]
    }

    /// Whether the write with this `index` has an image that matches its checksum.
    pub(super) fn is_image_right(&self, superblock: &Superblock, index: usize) -> bool {
        let PacketWrite {
            home,
            sum,
            lost,
            image,
            ..
        } = self.writes[index];

        image.is_some_and(|image| {
            sum_with_filler::<H>(superblock, home, &self.stage[self.range(image)], lost) == sum
        })
    }

    /// All images, one after another.
    pub(super) fn images(&self) -> &[u8] {
        &self.stage[..(self.images * self.unit).bytes()]
    }

    /// The image and the lost sectors of the packet at `home`, if the batch has an image of it.
    pub(super) fn find_image(&self, home: DiscSector) -> Option<(&[u8], Mask)> {
        let write = self.writes.iter().find(|write| write.home == home)?;

        Some((&self.stage[self.range(write.image?)], write.lost))
    }

    /// Fills `out` with the new contents of a packet.
    pub(super) fn assemble(
        &self,
        state: &impl Lock<State<H>>,
        write: &PacketWrite,
        out: &mut [u8],
    ) {
        if let Some(image) = write.image {
            out.copy_from_slice(&self.stage[self.range(image)]);
        } else {
            out.fill(0);
            state.with(|state| state.overlay_frozen(write.home, out));
        }
    }
}
