// SPDX-License-Identifier: GPL-2.0

//! Writing the two notices of an `mdt` disc: the outer one in the head, and the inner one with which a
//! fresh volume begins.

use super::{packet_io::PacketIo, Mdt, State};
use crate::{
    base::{
        host::Lock,
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::Platform,
    device::{Drive, PAIR},
    error::{local, Error, Result},
    layout::common::{
        format::{self, admit, has_superblocks, reads_back, Event, Plan},
        Front, Layout, MAX_REQUEST,
    },
    ondisc::{
        notice::{self, Extras, Guide},
        superblock::{COPIES, HEAD_SECTORS},
    },
};

/// How much of the head is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HeadPart {
    /// The notice volume, which lies before the first superblock and after the head.
    Notice,
    All,
}

pub(super) fn write_head<H: Platform, D: Drive>(
    io: &mut PacketIo<H, D>,
    plan: &Plan<'_>,
    part: HeadPart,
) -> Result {
    let head = DiscSector(0);
    let image = format::head::<H>(&io.superblock, plan.extras)?;
    let files = plan.extras.sectors()?.ceil(PAIR);
    let len = match part {
        HeadPart::Notice => COPIES[0],
        HeadPart::All => HEAD_SECTORS,
    };

    io.write_unspared(head + HEAD_SECTORS, &image[HEAD_SECTORS.bytes()..])?;
    io.write_unspared(head, &image[..len.bytes()])?;

    let (drive, written) = (io.io.drive(), (head, &*image));
    if part == HeadPart::All && !has_superblocks::<H>(drive, written)? {
        return Err(io.write_failure());
    }
    let used = image[..notice::END.bytes()]
        .iter()
        .rposition(|&byte| byte != 0)
        .unwrap_or(0);
    let text = (Sectors::in_buffer(&image[..used]) + Sectors::ONE).ceil(PAIR) - notice::DESCRIPTOR;
    if !(reads_back::<H>(drive, written, (notice::DESCRIPTOR, text))?
        && format::has_notice_files::<H>(drive, written, plan.extras, files)?)
    {
        plan.tell(Event::NoticeDamaged);
    }
    Ok(())
}

/// Zeroes the volume, and writes the notice that the volume needs a file system, if that notice fits.
pub(super) fn write_inner_notice<H: Platform, D: Drive>(
    volume: &mut Mdt<H, D>,
    state: &impl Lock<State<H>>,
    extras: Extras<'_>,
) -> Result {
    let extras = Extras {
        guide: Guide::default(),
        files: &[],
        ..extras
    };
    let (sectors, room) = (notice::END + extras.sectors()?, volume.geometry.data.len());

    admit(volume, state, |state| {
        state.zero(Span::at(LogicalSector(0), room))
    })?;
    if sectors <= room {
        let mut image = H::zeros(sectors.bytes())?;

        extras.encode(&notice::INNER, &mut image, DiscSector(0), notice::END)?;
        for (mut data, index) in image.chunks(MAX_REQUEST.bytes()).zip(0u32..) {
            let span = Span::at(
                LogicalSector::at(index * MAX_REQUEST),
                Sectors::in_buffer(data),
            );

            admit(volume, state, |state| {
                state.write(span, &mut data)?;
                // The notice does not count as written, because a count of zero identifies a fresh volume.
                state.tables.written = 0;
                Ok(())
            })?;
        }
    }
    volume.flush(state)
}

/// Reads the sectors of each file of the disc's guide. What cannot be read stays zeros.
fn read_guide<H: Platform>(drive: &mut impl Drive) -> Result<H::Array<u8>> {
    let mut head = H::zeros(HEAD_SECTORS.bytes())?;

    for (_, offset, room) in notice::GUIDE_FILES {
        let data = &mut head[offset.byte_range(room.ceil(PAIR))];

        if local(drive.read(DiscSector::at(offset), data, false))?.is_some() {
            data.fill(0);
        }
    }
    Ok(head)
}

/// The guide in the image of a `head`. Each of its texts ends before the first zero.
fn guide_in(head: &[u8]) -> Guide<'_> {
    let [readme, format, reader] = notice::GUIDE_FILES.map(|(_, offset, room)| {
        head[offset.byte_range(room)]
            .split(|&byte| byte == 0)
            .next()
            .unwrap_or_default()
    });

    Guide {
        readme,
        format,
        reader,
    }
}

/// Replaces the boot image and the files of the notice volume with those of the `plan`, and closes the
/// volume. The guide stays, since it shares its packets with superblocks.
pub(crate) fn change_notice<H: Platform, D: Drive>(
    volume: &mut Mdt<H, D>,
    state: &impl Lock<State<H>>,
    plan: &Plan<'_>,
) -> Result {
    let head = read_guide::<H>(volume.io.io.drive())?;
    let plan = &Plan {
        extras: Extras {
            guide: guide_in(&head),
            ..plan.extras
        },
        ..*plan
    };
    let (wanted, found) = (plan.extras.sectors()?, volume.io.superblock.notice);
    let (read_only, is_fresh) =
        state.with(|state| (state.condition.read_only, state.tables.written == 0));

    if let Some(reason) = read_only {
        return Err(reason);
    } else if wanted > found {
        return Err(Error::NoticeFull { wanted, found });
    }
    let mut descriptor = H::zeros(Sectors::ONE.bytes())?;
    let place = Span::single(LogicalSector::at(notice::DESCRIPTOR));
    let has_inner_notice = is_fresh
        && volume.read(state, place, &mut &mut descriptor[..]).is_ok()
        && notice::INNER.is_in(&descriptor);
    let mut changed = write_head(&mut volume.io, plan, HeadPart::Notice);

    if changed.is_ok() && has_inner_notice {
        changed = write_inner_notice(volume, state, plan.extras);
    }
    changed.and(volume.close(state))
}
