// SPDX-License-Identifier: GPL-2.0

//! Where the next write goes. A drive keeps track of that itself, and a disk has an anchor instead.

use crate::{
    base::{host::Host, invariant::ensure, units::DiscSector},
    cache::Platform,
    device::{self, Drive, DriveError, PAIR},
    error::Result,
    layout::log::{anchor::Anchor, disc::LogIo},
};

/// The end of the log.
///
/// # Invariants
///
/// - `next` never goes back, so no sector is written twice.
/// - Each sector before `head` has been written or is in the skip list. The sectors from `head` up to
///   `next` are a link or a failed write, and the next pass adds them to the skip list.
/// - On a disk, nothing is written at or after the anchor. A pass calls [`Self::raise_anchor`] first.
pub(super) struct WritePosition<H: Host> {
    head: DiscSector,
    next: DiscSector,
    anchor: Option<Anchor>,
    /// Room for a copy of the anchor, and for reading that copy back.
    anchor_scratch: H::Array<u8>,
}

impl<H: Platform> WritePosition<H> {
    pub(super) fn new(head: DiscSector, next: DiscSector, anchor: Option<Anchor>) -> Result<Self> {
        Ok(Self {
            head,
            next,
            anchor,
            anchor_scratch: H::zeros(2 * PAIR.bytes())?,
        })
    }

    /// The end of the sectors that are accounted for.
    pub(super) fn head(&self) -> DiscSector {
        self.head
    }

    /// The next writable address.
    pub(super) fn next(&self) -> DiscSector {
        self.next
    }

    /// The anchored position, if the log is on a disk.
    pub(super) fn anchored_end(&self) -> Option<DiscSector> {
        self.anchor.map(Anchor::end)
    }

    /// Asks the drive for the next writable address. A disk has none, and goes on at `sent_end`.
    pub(super) fn query_next<D: Drive>(
        &self,
        disc: &mut LogIo<H, D>,
        sent_end: DiscSector,
    ) -> Result<DiscSector> {
        let next = disc.io.next_writable()?.unwrap_or(sent_end);

        if next < self.next {
            return Err(DriveError::BadReply("READ TRACK INFORMATION").into());
        }
        Ok(next)
    }

    /// Moves the next writable address, and leaves the sectors in between for the next pass to skip.
    pub(super) fn advance_to(&mut self, next: DiscSector) -> Result {
        ensure(next >= self.next)?;
        self.next = next;
        Ok(())
    }

    /// Accounts for a pass that has written or skipped each sector before `head`.
    pub(super) fn end_pass(&mut self, head: DiscSector, next: DiscSector) -> Result {
        self.advance_to(next)?;
        self.head = head;
        Ok(())
    }

    /// Moves the anchor, if there is one and it does not yet allow writes up to `end`.
    pub(super) fn raise_anchor<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        end: DiscSector,
    ) -> device::Result {
        match self
            .anchor
            .and_then(|anchor| anchor.raised_for(&disc.superblock, end))
        {
            Some(raised) => self.store_anchor(disc, raised),
            None => Ok(()),
        }
    }

    /// Moves the anchor back to the next writable address, if there is one and it lies further on.
    pub(super) fn lower_anchor<D: Drive>(&mut self, disc: &mut LogIo<H, D>) -> device::Result {
        if self.anchored_end().is_some_and(|end| end > self.next) {
            self.store_anchor(disc, self.next)?;
        }
        Ok(())
    }

    /// Writes `end` to both copies of the anchor, if there is one.
    pub(super) fn store_anchor<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        end: DiscSector,
    ) -> device::Result {
        match &mut self.anchor {
            Some(anchor) => anchor.store::<H>(
                disc.io.drive(),
                &disc.superblock,
                end,
                &mut self.anchor_scratch,
            ),
            None => Ok(()),
        }
    }
}
