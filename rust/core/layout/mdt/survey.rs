// SPDX-License-Identifier: GPL-2.0

//! Listing what each part of an `mdt` disc is used for.

use super::{Mdt, State};
use crate::{
    base::units::{DiscSector, Span},
    cache::Platform,
    device::Drive,
    error::Result,
    layout::common::survey::{self, Areas, Extents, Survey, Use},
};

impl<H: Platform, D: Drive> Mdt<H, D> {
    /// See [`crate::ops::survey`] for what this is for.
    pub(crate) fn serve_unverified(&mut self, on: bool) {
        self.io.serves_unverified = on;
    }

    /// The homes of the packets that hold anything but zeros.
    fn live<'a>(&'a self, state: &'a State<H>) -> impl Iterator<Item = Span<DiscSector>> + 'a {
        let packets = self.geometry.packets().split(self.geometry.unit);
        packets.filter(|packet| {
            state.tables.is_live(packet.start) || self.batch.find_image(packet.start).is_some()
        })
    }
}

impl<H: Platform, D: Drive> Survey<H, D> for Mdt<H, D> {
    fn extents(&mut self, state: &State<H>, f: &mut Extents<'_>) -> Result {
        for packet in self.live(state) {
            let is_in_journal = self.batch.find_image(packet.start).is_some();
            let packet = packet.intersect(self.geometry.data);
            let journal = self.geometry.journal.start;
            f(
                Span::at(self.geometry.logical(packet.start), packet.len()),
                if is_in_journal { journal } else { packet.start },
            );
        }
        Ok(())
    }

    fn areas(&mut self, state: &State<H>, f: &mut Areas<'_>) -> Result {
        let (geometry, tables) = (&self.geometry, &*state.tables);
        let superblock = &self.io.superblock;
        survey::head(superblock, f);
        for info in super::info_packets(superblock) {
            f(Span::at(info, geometry.unit), Use::Records);
        }
        for copy in 0..2 {
            f(geometry.copy(copy), Use::Records);
        }
        f(geometry.journal, Use::Records);
        self.live(state).for_each(|packet| f(packet, Use::Live));
        f(geometry.spares, Use::Spare);
        for &(home, spare) in tables.defects().moved().all() {
            f(Span::at(home, geometry.unit), Use::Skipped);
            let data = geometry.packets().contains(home);
            f(
                Span::at(spare, geometry.unit),
                if data { Use::Spared } else { Use::Records },
            );
        }
        for &(home, spare) in tables.defects().replaced().all() {
            let packet = home.floor(geometry.unit);
            f(
                Span::single(tables.defects().locate(packet) + (home - packet)),
                Use::Skipped,
            );
            f(Span::single(spare), Use::Spared);
        }
        tables
            .spares
            .defects()
            .for_each(|span| f(span, Use::Skipped));
        Ok(())
    }
}
