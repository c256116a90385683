// SPDX-License-Identifier: GPL-2.0

//! Certification: in idle time, zeros are written to the packets that hold no data, so that defects
//! are spared before data meets them.

use super::{
    batch::{Batch, PacketWrite},
    metadata::MetadataWriter,
    packet_io::PacketIo,
    state::TablesLock,
    State,
};
use crate::{
    base::{
        host::Lock,
        units::{count, DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::Result,
};

/// Sectors that are certified at a time: 2 MiB, which keep a request waiting for about a second.
const STEP: Sectors = Sectors(1024);

/// Progress is recorded this many times in the course of certification, and when the disc is closed.
const STAGES: u32 = 32;

/// One step of certification whose batch has been planned.
///
/// # Invariants
///
/// Every packet before `end` holds data, has been certified before, or is in the batch.
#[must_use]
pub(super) struct CertificationStep {
    end: DiscSector,
}

impl CertificationStep {
    /// Fills an empty `batch` with verified writes of zeros to the next blank packets.
    pub(super) fn plan<H: Platform>(
        state: &impl Lock<State<H>>,
        batch: &mut Batch<H>,
    ) -> Result<Self> {
        let (geometry, mut end) = state.tables(|tables| (tables.geometry, tables.certified));
        let (unit, data_end) = (geometry.unit, geometry.packets().end);

        while count(batch.writes().len()) * unit < STEP
            && !state.tables(|tables| tables.spares.is_at_vacating_limit())
        {
            let blank = state.tables(|tables| {
                let mut homes = Span::new(end, data_end)
                    .split(unit)
                    .map(|packet| packet.start);

                homes
                    .find(|&home| tables.checksums.is_blank(home))
                    .map(|home| (home, tables.placement(home)))
            });
            let Some((home, placement)) = blank else {
                return Ok(Self { end: data_end });
            };
            let write = PacketWrite {
                home,
                at: placement.at,
                spared: placement.spared,
                lost: placement.known_lost,
                verify: true,
                ..PacketWrite::default()
            };

            batch.push_and_vacate(state, write)?;
            end = home + unit;
        }
        Ok(Self { end })
    }

    /// Advances the certified area after the batch has been written, and records that at each stage.
    pub(super) fn finish<H: Platform>(
        self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        metadata: &mut MetadataWriter<H>,
    ) -> Result {
        let data = state.tables(|tables| {
            tables.certified = self.end;
            tables.geometry.packets()
        });

        if self.end == data.end || self.end - metadata.certified_on_disc() >= data.len() / STAGES {
            metadata.persist(io, state)?;
        }
        Ok(())
    }
}
