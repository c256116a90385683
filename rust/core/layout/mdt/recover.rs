// SPDX-License-Identifier: GPL-2.0

//! Recovering a batch that the journal has announced and not recorded.

use super::{
    batch::{Batch, PacketWrite},
    entry::Entry,
    intent::IntentReader,
    outcome::{fill_lost, sum_with_filler},
    packet_io::PacketIo,
    page_set::PageGroup,
    read::PacketReader,
    state::TablesLock,
    State,
};
use crate::{
    base::{
        host::{Host, Lock},
        mask::{sector, Mask},
        units::Sectors,
    },
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Result},
    ondisc::superblock::Superblock,
};

/// What recovering a batch has found amiss.
#[derive(Default)]
pub(super) struct BatchDamage {
    /// The number of torn packets.
    pub(super) torn: u32,
    /// Both copies of a deferred image are damaged. Nothing shows whether its flush had been completed.
    pub(super) may_lack_flush: bool,
}

/// Fills an empty `batch` with the writes of the `intent` that have a usable image, so that they can be
/// repeated. Finds out whether each other packet is old, new or torn. A deferred packet falls back on its
/// image in the `previous` intent. `scratch` has room for one packet.
#[inline(never)]
pub(super) fn recover_batch<H: Platform>(
    io: &mut PacketIo<H, impl Drive>,
    state: &impl Lock<State<H>>,
    batch: &mut Batch<H>,
    intent: PageGroup<'_>,
    previous: Option<PageGroup<'_>>,
    scratch: &mut [u8],
) -> Result<BatchDamage> {
    let (unit, mut repeated, mut damage) = (io.unit(), 0, BatchDamage::default());
    let is_deferred = IntentReader::new(io, state, batch).read_all(intent, scratch)?;

    for index in 0..batch.writes().len() {
        check_interrupt::<H>()?;
        let home = batch.writes()[index].home;
        let before = state.tables(|tables| tables.placement(home));
        // The packet's place may be older than a flush that has been completed.
        let mut is_place_stale = false;

        if is_deferred && !batch.is_image_right(&io.superblock, index) {
            let (_, found) = PacketReader::new(io, state).read_from_medium(home, scratch)?;

            if found != batch.writes()[index].sum {
                damage.may_lack_flush = true;
                if let Some(previous) = previous {
                    is_place_stale =
                        IntentReader::new(io, state, batch).read_again(previous, index, scratch)?;
                }
            }
        }
        let mut is_repeated = batch.is_image_right(&io.superblock, index);
        let mut write = batch.writes()[index];
        let mut image = write.image.map(|image| batch.image_mut(image));

        // The checksum does not cover the bytes of a lost sector, so zeros there would go unnoticed.
        if let Some(image) = &mut image {
            fill_lost(write.lost & write.unread, image);
            write.unread = write.unread - write.lost;
        }
        if !is_repeated {
            let (reading, found) = PacketReader::new(io, state).read_from_medium(home, scratch)?;
            // The packet also counts as new if it differs from the new contents in one unreadable sector.
            let unreadable = write
                .sum
                .suspect(found, unit)
                .filter(|&offset| reading.missing.has(offset));

            if found == before.sum && !is_place_stale {
                continue;
            } else if found == write.sum || unreadable.is_some() {
                write.lost |= unreadable.map_or(Mask::NONE, Mask::one);
            } else if image
                .is_some_and(|image| patch_image::<H>(&io.superblock, &mut write, image, scratch))
            {
                is_repeated = true;
            } else {
                let outcome = PacketReader::new(io, state).diagnose(home, scratch)?;

                write.sum = before.sum;
                write.lost = outcome.lost - outcome.unverified;
                damage.torn += u32::from(write.lost != before.known_lost);
            }
        }
        if is_repeated {
            batch.writes_mut()[repeated] = PacketWrite {
                at: before.at,
                spared: before.spared,
                ..write
            };
            repeated += 1;
        }
        state.tables(|tables| {
            tables.apply(Entry::Sum(home, write.sum))?;
            tables.apply(Entry::Lost(home, write.lost))
        })?;
    }
    batch.truncate(repeated);
    batch.set_announced();
    Ok(damage)
}

/// Fills the gaps of a damaged `image` from the `torn` packet. If that does not give the announced
/// checksum, the gaps become lost sectors. Returns `false` if it is not known where the gaps are.
fn patch_image<H: Host>(
    superblock: &Superblock,
    write: &mut PacketWrite,
    image: &mut [u8],
    torn: &[u8],
) -> bool {
    let (home, lost) = (write.home, write.lost);
    let sum = |image: &[u8]| sum_with_filler::<H>(superblock, home, image, lost);
    let gaps = write
        .sum
        .suspect(sum(image), superblock.unit)
        .map_or(write.unread, Mask::one);

    if gaps.is_empty() {
        return false;
    }
    for offset in gaps.iter() {
        image[sector(offset)].copy_from_slice(&torn[sector(offset)]);
    }
    if sum(image) != write.sum {
        fill_lost(gaps, image);
        // With two gaps or more, the checksum cannot verify the rest of the image.
        write.lost |= if gaps.len() > Sectors::ONE {
            Mask::all(superblock.unit)
        } else {
            gaps
        };
        write.sum = sum_with_filler::<H>(superblock, home, image, write.lost);
    }
    true
}
