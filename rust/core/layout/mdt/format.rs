// SPDX-License-Identifier: GPL-2.0

//! Formatting a disc for `mdt`.

use super::{
    changes::PendingChanges,
    entry::Entry,
    geometry::Geometry,
    info::{encode_info, info_packets, Info},
    notice::{write_head, write_inner_notice, HeadPart},
    packet_io::PacketIo,
    state::TablesLock,
    Opening, State,
};
use crate::{
    base::{
        host::{Host, Lock},
        mask::Mask,
        units::{DiscSector, NonZeroSectors, Sectors, Span, MAX_DISC_SECTORS},
    },
    cache::Platform,
    device::{Access, Drive, DriveError, Medium},
    error::{Error, Result},
    layout::common::{
        format::{Event, Plan},
        guard::ChecksumsInMemory,
        io::Io,
        Options,
    },
    ondisc::{
        notice,
        superblock::{LayoutKind, Superblock, HEAD_SECTORS},
    },
};
use core::cell::RefCell;

/// Sectors of zeros at the end, where UDF looks for anchors and RAID for its signature.
const TAIL: Sectors = Sectors(320);

/// Places that are tried for each info packet.
const INFO_TRIES: u32 = 8;

/// Sectors that are cleared with one flush.
const CLEAR_STEP: NonZeroSectors = NonZeroSectors::of::<4096>();

/// The options for work on a volume that is not attached.
pub(crate) fn options() -> Options {
    Options {
        buffer_sectors: Sectors(4096),
        ..Options::default()
    }
}

/// The superblock and the geometry for a medium on which every packet is good.
fn plan_layout<H: Host>(medium: &Medium, plan: &Plan<'_>) -> Result<(Superblock, Geometry)> {
    let (unit, files) = (medium.unit, plan.extras.sectors()?);
    let end = medium
        .capacity
        .min(DiscSector::at(MAX_DISC_SECTORS))
        .floor(unit)
        .back(TAIL);
    let room = plan
        .notice
        .unwrap_or((files + end.offset() / 1024).min(notice::MAX_SECTORS));
    if room > notice::MAX_SECTORS {
        return Err(Error::BadPlan(
            "the notice volume takes at most 256 MiB of files",
        ));
    } else if room < files {
        return Err(Error::NoticeFull {
            wanted: files,
            found: room,
        });
    }
    let notice = room.ceil(unit);
    let superblock = Superblock {
        notice,
        start: DiscSector::at(HEAD_SECTORS + notice),
        end,
        ..plan.superblock::<H>(LayoutKind::Mdt, medium)
    };
    match Geometry::plan(&superblock, plan.sectors, plan.spares) {
        Err(Error::TooSmall { wanted, .. }) => Err(Error::TooSmall {
            wanted: wanted + TAIL,
            found: medium.capacity.offset(),
        }),
        geometry => Ok((superblock, geometry?)),
    }
}

/// The size of the volume that [`format()`] would make.
pub(crate) fn measure<H: Host>(medium: &Medium, plan: &Plan<'_>) -> Result<Sectors> {
    plan_layout::<H>(medium, plan).map(|(_, geometry)| geometry.data.len())
}

/// Formats the medium if it needs that, and makes a volume on it. The old superblocks are erased first
/// and the new ones are written last, so that an interruption leaves no volume.
pub(crate) fn format<H: Platform>(
    drive: &mut impl Drive,
    medium: &Medium,
    plan: &Plan<'_>,
) -> Result<Superblock> {
    // A bad plan is refused before anything is written, but the size of a disc is known only once the
    // drive has formatted it.
    plan.extras.sectors()?;
    if medium.access != Access::Unformatted {
        plan_layout::<H>(medium, plan)?;
    }
    if let Some(recorder) = drive.recorder() {
        recorder.format_medium(&mut |work, done| plan.tell(Event::Progress(work, done)))?;
    }
    let medium = drive.medium()?;
    if !medium.access.is_in_place() {
        return Err(DriveError::NoFormat.into());
    }
    let made = write_volume::<H>(drive, &medium, plan);
    // A format that goes on in the background would keep the tray shut.
    let stopped = drive
        .recorder()
        .map(|recorder| recorder.set_formatting(false))
        .transpose();
    made.and_then(|superblock| Ok(stopped.map(|_| superblock)?))
}

fn write_volume<H: Platform>(
    drive: &mut impl Drive,
    medium: &Medium,
    plan: &Plan<'_>,
) -> Result<Superblock> {
    let (superblock, _) = plan_layout::<H>(medium, plan)?;
    let device = Io::new(&mut *drive, ChecksumsInMemory, None, &options())?;
    let mut io = PacketIo::<H, _>::new(device, &superblock, medium)?;
    io.swappable = false;
    let zeros = H::zeros(CLEAR_STEP.bytes())?;
    let clear = |io: &mut PacketIo<H, _>, span: Span<DiscSector>| {
        span.split(CLEAR_STEP)
            .try_for_each(|step| io.write_unspared(step.start, &zeros[..step.len().bytes()]))
    };
    clear(&mut io, Span::at(DiscSector(0), HEAD_SECTORS))?;
    if medium.access == Access::Random {
        io.io
            .write(medium.capacity.back(2 * TAIL), &zeros[..(2 * TAIL).bytes()])?;
    }
    clear(&mut io, Span::at(superblock.end, TAIL))?;
    let geometry = write_info(&mut io, plan)?;
    // Attach reads these areas, and a packet that was never written may be unreadable.
    for span in [geometry.copy(1), geometry.copy(0), geometry.journal] {
        clear(&mut io, span)?;
    }

    let superblock = io.superblock;
    let info = Info {
        geometry,
        loss: None,
    };
    let (mut volume, state) = Opening::empty(io, medium, info, &options())?.finish(&options())?;
    let state = RefCell::new(state);
    let certify = plan.certify.unwrap_or(medium.access != Access::Random);

    volume.write(&state, |access| {
        access.write_first_tables(|changes| {
            changes.record(&state, Entry::Available(geometry.spares))?;
            if !certify {
                changes.record(&state, Entry::Progress(geometry.packets().end, 0))?;
            }
            avoid_flaws(&state, changes, &geometry, plan.flaws)
        })
    })?;
    if state.tables(|tables| tables.is_exhausted()) {
        return Err(Error::BadPlan("the known flaws take all the spares"));
    }
    write_inner_notice(&mut volume, &state, plan.extras)?;
    volume.write(&state, |access| access.close())?;
    write_head(&mut volume.io, plan, HeadPart::All)?;
    drop(volume);
    match Superblock::find::<H>(drive, medium) {
        Ok((found, _)) if found == superblock => Ok(superblock),
        _ => Err(Error::WriteFailed {
            at: DiscSector::at(HEAD_SECTORS),
            cause: None,
        }),
    }
}

/// Keeps the known `flaws` out of use: those in the spare area are unusable, and others get spares.
fn avoid_flaws<H: Host>(
    state: &impl Lock<State<H>>,
    changes: &mut PendingChanges<H>,
    geometry: &Geometry,
    flaws: &[Span<DiscSector>],
) -> Result {
    let unit = geometry.unit;
    let packets = || {
        flaws
            .iter()
            .flat_map(|flaw| flaw.split(unit))
            .map(|part| part.start.floor(unit))
    };

    for spare in packets().filter(|&packet| geometry.spares.contains(packet)) {
        changes.record(state, Entry::Unusable(Span::at(spare, unit)))?;
    }
    for home in packets() {
        let is_movable = geometry.movable().iter().any(|area| area.contains(home));

        if is_movable && state.tables(|tables| tables.defects().locate(home)) == home {
            changes.relocate(state, home)?;
        }
    }
    Ok(())
}

/// Finds good packets at both ends of the room for the info packets, and divides what lies between.
fn write_info<H: Platform, D: Drive>(io: &mut PacketIo<H, D>, plan: &Plan<'_>) -> Result<Geometry> {
    let unit = io.superblock.unit;
    let mut packet = H::zeros(unit.bytes())?;
    for _ in 0..2 * INFO_TRIES {
        let geometry = Geometry::plan(&io.superblock, plan.sectors, plan.spares)?;
        io.superblock.sectors = geometry.data.len();
        io.superblock.layout_fields = geometry.encode()?;
        let mut bad = [false; 2];
        for (at, bad) in info_packets(&io.superblock).into_iter().zip(&mut bad) {
            encode_info::<H>(&mut packet, &io.superblock, at)?;
            let avoided = plan
                .flaws
                .iter()
                .any(|flaw| !flaw.intersect(Span::at(at, unit)).is_empty());
            *bad = avoided
                || io
                    .write_and_check(at, &packet, Mask::all(unit))?
                    .is_most_of(unit);
        }
        let Superblock { start, end, .. } = &mut io.superblock;
        match bad {
            [false, false] => return Ok(geometry),
            [true, _] => *start = *start + unit,
            [_, true] => *end = end.back(unit),
        }
    }
    Err(io.write_failure())
}
