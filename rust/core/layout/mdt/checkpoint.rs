// SPDX-License-Identifier: GPL-2.0

//! Checkpoints, which bring both copies of the tables up to date.
//!
//! One copy of each part is whole at all times, because the worse copy is written first. The defect
//! table is written after the checksum table and names the version of each of that table's packets.
//! So all changes take effect together, when the first defect table is complete.

use super::{
    changes::{PendingChanges, MAX_MOVES},
    geometry::SLACK,
    meta_packets::{write_meta_packets, Destination, Retry},
    packet_io::PacketIo,
    page::{Draft, Stamp},
    state::TablesLock,
    tables::Tables,
    State,
};
use crate::{
    base::{
        codec::encode,
        host::{Host, Lock},
        invariant::OrBug,
        units::{DiscSector, NonZeroSectors},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    ondisc::record::Kind,
};

/// Writes both copies of the tables, and leaves no pending `changes`.
///
/// `first_copy` is the copy of the defect table that is written first, and must not be the only whole
/// one. The defect table is built in `draft`.
pub(super) fn write_tables<H: Platform>(
    io: &mut PacketIo<H, impl Drive>,
    state: &impl Lock<State<H>>,
    changes: &mut PendingChanges<H>,
    first_copy: usize,
    draft: &mut Draft<H>,
    scratch: &mut [u8],
) -> Result {
    let checksums = state.tables(|tables| {
        let version = tables.update + 1;

        tables.checksums.begin_checkpoint(version);
        Stamp {
            number: version,
            intent: false,
            id: H::random(),
            pages: tables.checksums.pages(),
        }
    });

    let mut worse_copies = DirtyChecksums {
        state,
        changes,
        is_second_pass: false,
    };
    write_meta_packets(io, &mut worse_copies, checksums, 1, scratch)?;
    let mut stamp = state.tables(|tables| draft_defect_table(tables, draft))?;
    write_defect_table(io, state, first_copy, stamp, draft, scratch)?;
    changes.clear();

    let mut better_copies = DirtyChecksums {
        state,
        changes,
        is_second_pass: true,
    };
    write_meta_packets(io, &mut better_copies, checksums, 1, scratch)?;
    // If the second pass has moved a packet to a spare, the defect table just written is out of date.
    let has_moved = changes.entries().pages() > 0;

    if has_moved {
        stamp = state.tables(|tables| draft_defect_table(tables, draft))?;
    }
    write_defect_table(io, state, 1 - first_copy, stamp, draft, scratch)?;
    if has_moved {
        write_defect_table(io, state, first_copy, stamp, draft, scratch)?;
    }
    changes.clear();
    state.tables(|tables| tables.checksums.end_checkpoint());
    Ok(())
}

/// Builds the next update of the defect table in `draft`, and returns its stamp.
fn draft_defect_table<H: Host>(tables: &mut Tables<H>, draft: &mut Draft<H>) -> Result<Stamp> {
    draft.clear();
    tables.entries(&mut |entry| draft.push(entry))?;
    if draft.has_overflowed() {
        return Err(Error::TableFull);
    }
    tables.update += 1;
    tables.pages = draft.pages();
    Ok(Stamp {
        number: tables.update,
        intent: false,
        id: H::random(),
        pages: tables.pages,
    })
}

fn write_defect_table<H: Platform>(
    io: &mut PacketIo<H, impl Drive>,
    state: &impl Lock<State<H>>,
    copy: usize,
    stamp: Stamp,
    draft: &Draft<H>,
    scratch: &mut [u8],
) -> Result {
    let start = state.tables(|tables| tables.geometry.tables[copy]);
    let mut area = DefectTableArea {
        start,
        unit: io.unit(),
        stamp,
        draft,
    };

    if write_meta_packets(io, &mut area, stamp, 1, scratch)?.is_complete {
        Ok(())
    } else {
        Err(io.write_failure())
    }
}

/// The area of one copy of the defect table, as the destination of a draft.
struct DefectTableArea<'a, H: Host> {
    start: DiscSector,
    unit: NonZeroSectors,
    stamp: Stamp,
    draft: &'a Draft<H>,
}

impl<H: Host> Destination for DefectTableArea<'_, H> {
    fn kind(&self) -> Kind {
        Kind::Defects
    }

    fn room(&self) -> u32 {
        self.stamp.packets(self.unit) + SLACK
    }

    /// Each update begins one packet further on, so that the packets share the wear.
    fn locate(&self, position: u32) -> Result<Option<DiscSector>> {
        let packet = (self.stamp.number + u64::from(position))
            .checked_rem(self.room().into())
            .or_bug()?;

        Ok(Some(
            self.start + u32::try_from(packet).or_bug()? * self.unit,
        ))
    }

    fn fill_body(&self, page: u32, out: &mut [u8]) -> Result<usize> {
        Ok(self.draft.copy_body(page, out))
    }

    fn handle_failure(&mut self, _position: u32, _attempts: u32) -> Result<Retry> {
        Ok(Retry::NextPosition)
    }
}

/// One copy of each dirty packet of the checksum table: the worse copy in the first pass, and the
/// other in the second.
struct DirtyChecksums<'a, H: Host, L> {
    state: &'a L,
    changes: &'a mut PendingChanges<H>,
    is_second_pass: bool,
}

impl<H: Host, L> DirtyChecksums<'_, H, L> {
    fn home(&self, tables: &Tables<H>, index: u32) -> DiscSector {
        let worse = tables.checksums.packets()[index as usize].worse_copy;
        let copy = if self.is_second_pass {
            1 - worse
        } else {
            worse
        };

        tables.geometry.checksum_packet_home(copy, index)
    }
}

impl<H: Host, L: Lock<State<H>>> Destination for DirtyChecksums<'_, H, L> {
    fn kind(&self) -> Kind {
        Kind::Checksums
    }

    /// A packet that fails moves to a spare, and so takes no further position.
    fn room(&self) -> u32 {
        u32::MAX
    }

    fn locate(&self, position: u32) -> Result<Option<DiscSector>> {
        Ok(self.state.tables(|tables| {
            let is_dirty = tables.checksums.packets()[position as usize].is_dirty;

            is_dirty.then(|| tables.defects().locate(self.home(tables, position)))
        }))
    }

    fn fill_body(&self, page: u32, out: &mut [u8]) -> Result<usize> {
        Ok(self.state.tables(|tables| {
            encode(out, |out| {
                for sum in tables.checksums.page(page) {
                    out.u64(sum.0);
                }
            })
        })?)
    }

    fn handle_failure(&mut self, position: u32, attempts: u32) -> Result<Retry> {
        if attempts >= MAX_MOVES {
            return Ok(Retry::Never);
        }
        let home = self.state.tables(|tables| self.home(tables, position));

        self.changes.relocate(self.state, home)?;
        Ok(Retry::SamePosition)
    }
}
