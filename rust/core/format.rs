// SPDX-License-Identifier: GPL-2.0

//! Formatting: the head, and an empty log behind it.

use crate::{
    drive::{Access, Drive, Medium},
    error::{Error, Result},
    host::Host,
    layout::Layout,
    log::{anchor, Log, Options, BUFFER_SECTORS},
    notice,
    record::Owner,
    superblock::{Label, Superblock, COPIES, HEAD_SECTORS},
    units::{bytes, DiscSector, Span, SECTOR_BYTES},
};
use core::cell::RefCell;

/// The least room for a log, in sectors: 2 MiB.
const MIN_LOG: u32 = 1024;

/// Sessions that are tried for a head whose notice volume and two superblocks read back.
const HEAD_TRIES: u32 = 3;

/// What the user chooses.
#[derive(Clone, Copy, Default)]
pub struct Plan<'a> {
    /// The volume's size; by default 95% of the free disc.
    pub sectors: Option<u32>,
    /// The volume's name.
    pub label: Label,
    /// Known flaws, which will never receive data.
    pub flaws: &'a [Span<DiscSector>],
}

fn check_room(found: u32, heads: u32) -> Result {
    let wanted = heads * HEAD_SECTORS + MIN_LOG;
    (found >= wanted)
        .then_some(())
        .ok_or(Error::TooSmall { wanted, found })
}

/// Makes an empty volume. The caller has decided that what the medium holds may be given up: on a
/// sequential one, the volume takes the room that is left.
pub fn format<H: Host>(drive: &mut impl Drive, plan: &Plan<'_>) -> Result<Superblock> {
    let medium = drive.medium()?;
    let sequential = match medium.access {
        Access::Sequential => true,
        Access::Random => false,
        Access::Closed | Access::Pressed => return Err(Error::NotWritable),
    };
    let log_end = medium.capacity.floor(medium.unit);
    let room = log_end - medium.next.unwrap_or_default();
    check_room(room, if sequential { 2 } else { 1 })?;
    // An even size lets a file system with 4 KiB blocks use all of it.
    let sectors = plan.sectors.unwrap_or(room - room / 20) & !1;
    if !(1..=room).contains(&sectors) {
        return Err(Error::BadSize { limit: room });
    }

    let mut superblock = Superblock {
        owner: Owner::random::<H>(),
        anchored: !sequential,
        unit: medium.unit,
        head: DiscSector(0),
        log_start: DiscSector(0),
        log_end,
        sectors,
        created: H::now(),
        label: plan.label,
    };
    let mut image = H::zeros(bytes(2 * HEAD_SECTORS))?;
    if sequential && medium.is_blank() {
        // A defect here cannot be worked around, and costs only the first session's notice.
        write_head::<H>(drive, &medium, &superblock, &mut image)?;
    }
    for tries_left in (0..HEAD_TRIES).rev() {
        drive.close_session()?;
        superblock.head = drive.next_writable()?.unwrap_or_default();
        superblock.log_start = (superblock.head + HEAD_SECTORS).ceil(medium.unit);
        check_room(log_end - superblock.head, 1)?;
        if write_head::<H>(drive, &medium, &superblock, &mut image)? {
            break;
        } else if tries_left == 0 {
            return Err(Error::WriteFailed {
                at: superblock.log_start,
                cause: None,
            });
        }
    }
    if !sequential {
        // An old partition table or RAID signature at the end would still be recognised.
        image.fill(0);
        drive.write(medium.capacity.back(2 * HEAD_SECTORS), &image)?;
    }

    let options = Options {
        buffer_sectors: *BUFFER_SECTORS.start(),
        ..Options::default()
    };
    let (mut log, state) = Log::<H, _>::open(drive, &options)?;
    plan.flaws.iter().try_for_each(|&flaw| log.avoid(flaw))?;
    log.close(&RefCell::new(state))?;
    Ok(superblock)
}

/// Writes a head, straight through any defect, and returns whether enough of it reads back.
fn write_head<H: Host>(
    drive: &mut impl Drive,
    medium: &Medium,
    superblock: &Superblock,
    buffer: &mut [u8],
) -> Result<bool> {
    let head = superblock.head;
    buffer.fill(0);
    let (image, read_back) = buffer.split_at_mut(bytes(HEAD_SECTORS));
    notice::encode(image, head);
    for offset in COPIES {
        superblock.encode::<H>(&mut image[bytes(offset)..][..SECTOR_BYTES], head + offset);
    }
    for offset in anchor::COPIES.into_iter().filter(|_| superblock.anchored) {
        let sector = &mut image[bytes(offset)..][..SECTOR_BYTES];
        anchor::encode::<H>(sector, superblock, head + offset, superblock.log_start);
    }

    let (mut at, mut cause) = (head, None);
    for _ in 0..=HEAD_SECTORS / medium.unit {
        let rest = image.get(bytes(at - head)..).unwrap_or_default();
        cause = drive.write(at, rest).and_then(|()| drive.flush()).err();
        match cause {
            Some(error) if error.may_clear() && !superblock.anchored => {
                // The flush may report the same fault again; the next round finds out.
                let _ = drive.flush();
                at = drive.next_writable()?.unwrap_or(at);
            }
            _ => break,
        }
    }
    if cause.is_some() {
        return Err(Error::WriteFailed { at, cause });
    }

    let mut intact = |offset: u32| {
        let range = bytes(offset)..bytes(offset + 16);
        drive
            .read(head + offset, &mut read_back[range.clone()], true)
            .is_ok()
            && read_back[range.clone()] == image[range]
    };
    Ok(intact(notice::DESCRIPTOR)
        && COPIES.into_iter().filter(|&offset| intact(offset)).count() >= 2)
}
