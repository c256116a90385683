// SPDX-License-Identifier: GPL-2.0

//! The memory of the write buffer, in stripes with a lock each.
//!
//! A commit copies frozen sectors out without the lock of the volume's state, so a task can copy its
//! write in at the same time.

use crate::base::{
    host::{Host, Lock, LockClass, NoMemory},
    units::{NonZeroSectors, Sectors},
};

/// The sectors in a stripe: 256 KiB.
const STRIPE: NonZeroSectors = NonZeroSectors::of::<128>();

/// A sector of the store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Slot(pub(super) u32);

type Stripe<H> = <H as Host>::Shared<<H as Host>::Array<u8>>;

/// A counted reference to the sectors. No stripe is `None` once the store has been made.
pub(crate) struct SectorStore<H: Host>(H::Array<Option<Stripe<H>>>);

impl<H: Host> SectorStore<H> {
    pub(super) fn new(sectors: Sectors) -> Result<Self, NoMemory> {
        let mut stripes = H::array(sectors.div_ceil(STRIPE) as usize, || None)?;

        for stripe in stripes.iter_mut() {
            *stripe = Some(H::shared(H::zeros(STRIPE.bytes())?, LockClass::Stripe)?);
        }
        Ok(Self(stripes))
    }

    /// Another reference to the same sectors.
    pub(crate) fn share(&self) -> Result<Self, NoMemory> {
        let mut stripes = self.0.iter().cloned();

        H::array(self.0.len(), || stripes.next().flatten()).map(Self)
    }

    /// Lends `f` the bytes of a slot.
    #[inline]
    pub(crate) fn with<R: Default>(&self, slot: Slot, f: impl FnOnce(&mut [u8]) -> R) -> R {
        let (stripe, offset) = (Sectors(slot.0) / STRIPE, Sectors(slot.0) % STRIPE);

        self.0[stripe as usize]
            .as_ref()
            .map_or_else(R::default, |stripe| {
                stripe.with(|bytes| f(&mut bytes[offset.byte_range(Sectors::ONE)]))
            })
    }

    /// Copies a slot into `out`, which is one sector long.
    #[inline]
    pub(crate) fn copy_to(&self, slot: Slot, out: &mut [u8]) {
        self.with(slot, |data| out.copy_from_slice(data));
    }
}
