// SPDX-License-Identifier: GPL-2.0

//! Recovering a batch that the journal has announced and not recorded.

use super::{
    batch::{Batch, PacketWrite},
    entry::Entry,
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
        units::{count, Sectors},
    },
    cache::Platform,
    device::{Drive, READ_TRIES},
    error::{check, check_interrupt, Error, Result},
    ondisc::superblock::Superblock,
};

/// Fills an empty `batch` with the writes of the `intent` that have a usable image, so that they can be
/// repeated. Finds out whether each other packet is old, new or torn, and returns the number of torn
/// packets. `scratch` has room for one packet.
#[inline(never)]
pub(super) fn recover_batch<H: Platform>(
    io: &mut PacketIo<H, impl Drive>,
    state: &impl Lock<State<H>>,
    batch: &mut Batch<H>,
    intent: PageGroup<'_>,
    scratch: &mut [u8],
) -> Result<u32> {
    let (unit, mut repeated, mut torn) = (io.unit(), 0, 0);

    read_intent(io, state, batch, intent)?;
    for index in 0..batch.writes().len() {
        check_interrupt::<H>()?;
        let mut write = batch.writes()[index];
        let home = write.home;
        let before = state.tables(|tables| tables.placement(home));
        let mut image = write.image.map(|image| batch.image_mut(image));

        // The checksum does not cover the bytes of a lost sector, so zeros there would go unnoticed.
        if let Some(image) = &mut image {
            fill_lost(write.lost & write.unread, image);
            write.unread = write.unread - write.lost;
        }
        let mut is_repeated = image.as_ref().is_some_and(|image| {
            sum_with_filler::<H>(&io.superblock, home, image, write.lost) == write.sum
        });

        if !is_repeated {
            let (reading, found) = PacketReader::new(io, state).read_from_medium(home, scratch)?;
            // The packet also counts as new if it differs from the new contents in one unreadable sector.
            let unreadable = write
                .sum
                .suspect(found, unit)
                .filter(|&offset| reading.missing.has(offset));

            if found == before.sum {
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
                torn += u32::from(write.lost != before.known_lost);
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
    Ok(torn)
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

/// Adds a write to the batch for each packet of the intent, and reads the images from the journal.
fn read_intent<H: Platform>(
    io: &mut PacketIo<H, impl Drive>,
    state: &impl Lock<State<H>>,
    batch: &mut Batch<H>,
    intent: PageGroup<'_>,
) -> Result {
    let unit = io.unit();

    intent.entries(|entry, at| {
        state.tables(|tables| entry.check_bounds(&tables.geometry, at))?;
        let (len, last) = (batch.writes().len(), batch.writes().last().copied());

        match (entry, last) {
            (Entry::Sum(home, sum), _) => {
                let is_in_order = last.is_none_or(|last| last.home < home);

                check(
                    is_in_order && !batch.is_full(),
                    at,
                    "packet of an intent",
                    home.0,
                )?;
                batch.push(PacketWrite {
                    home,
                    sum,
                    overwrites: true,
                    verify: true,
                    ..PacketWrite::default()
                })?;
            }
            (Entry::Lost(home, lost), Some(last)) if last.home == home => {
                batch.writes_mut()[len - 1].lost = lost
            }
            (Entry::Image(homes, copy), Some(mut last))
                if last.home == homes.start.floor(unit)
                    && (last.image.is_some() || batch.has_room_for_image()) =>
            {
                let image = match last.image {
                    Some(image) => image,
                    None => batch.add_image()?,
                };
                let offset = homes.start - last.home;
                let from = state.tables(|tables| tables.locate_slot(copy / unit)) + copy % unit;
                let out = &mut batch.image_mut(image)[offset.bytes()..];
                let reading = io.read_sectors(from, Mask::all(homes.len()), out, READ_TRIES)?;

                last.image = Some(image);
                last.unread |= Mask(reading.missing.0 << offset.0);
                batch.writes_mut()[len - 1] = last;
            }
            _ => {
                return Err(Error::Invalid {
                    at,
                    field: "entry of an intent, after the packets",
                    found: count(len),
                })
            }
        }
        Ok(())
    })
}
