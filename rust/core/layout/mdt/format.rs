// SPDX-License-Identifier: GPL-2.0

//! Formatting, and changing the notice volume later.

use super::{
    disc::Disc,
    entry::Entry,
    geometry::{encode_info, info_packets, Geometry},
    Mdt, Opening, State,
};
use crate::{
    base::{
        host::{Host, Lock},
        mask::Mask,
        units::{DiscSector, LogicalSector, NonZeroSectors, Sectors, Span, MAX_DISC_SECTORS},
    },
    cache::Platform,
    device::{Access, Drive, DriveError, Medium, PAIR},
    error::{Error, Result},
    layout::common::{
        format::{self, admit, has_superblocks, reads_back, Event, Plan},
        guard::ChecksumsInMemory,
        io::Io,
        Front, Layout, Options, MAX_REQUEST,
    },
    ondisc::{
        notice::{self, Extras},
        superblock::{LayoutKind, Superblock, COPIES, HEAD_SECTORS},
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
fn lay_out<H: Host>(medium: &Medium, plan: &Plan<'_>) -> Result<(Superblock, Geometry)> {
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

pub(crate) fn measure<H: Host>(medium: &Medium, plan: &Plan<'_>) -> Result<Sectors> {
    lay_out::<H>(medium, plan).map(|(_, geometry)| geometry.data.len())
}

/// The superblocks go first and come last, so that an interruption leaves no volume.
pub(crate) fn format<H: Platform>(
    drive: &mut impl Drive,
    medium: &Medium,
    plan: &Plan<'_>,
) -> Result<Superblock> {
    // The size of a disc is known only once it is formatted.
    plan.extras.sectors()?;
    if medium.access != Access::Unformatted {
        lay_out::<H>(medium, plan)?;
    }
    if let Some(recorder) = drive.recorder() {
        recorder.format_medium(&mut |work, done| plan.tell(Event::Progress(work, done)))?;
    }
    let medium = drive.medium()?;
    if !medium.access.is_in_place() {
        return Err(DriveError::NoFormat.into());
    }
    let made = make::<H>(drive, &medium, plan);
    // The drive would keep its tray shut.
    let stopped = drive
        .recorder()
        .map(|recorder| recorder.set_formatting(false))
        .transpose();
    made.and_then(|superblock| Ok(stopped.map(|_| superblock)?))
}

fn make<H: Platform>(
    drive: &mut impl Drive,
    medium: &Medium,
    plan: &Plan<'_>,
) -> Result<Superblock> {
    let (superblock, _) = lay_out::<H>(medium, plan)?;
    let io = Io::new(&mut *drive, ChecksumsInMemory, None, &options())?;
    let mut disc = Disc::<H, _>::new(io, &superblock, medium)?;
    disc.swappable = false;
    let zeros = H::zeros(CLEAR_STEP.bytes())?;
    let clear = |disc: &mut Disc<H, _>, span: Span<DiscSector>| {
        span.split(CLEAR_STEP)
            .try_for_each(|step| disc.lay(step.start, &zeros[..step.len().bytes()]))
    };
    clear(&mut disc, Span::at(DiscSector(0), HEAD_SECTORS))?;
    if medium.access == Access::Random {
        disc.io
            .write(medium.capacity.back(2 * TAIL), &zeros[..(2 * TAIL).bytes()])?;
    }
    clear(&mut disc, Span::at(superblock.end, TAIL))?;
    let geometry = write_info(&mut disc, plan)?;
    // What was never written may be unreadable, and attach reads these.
    for span in [geometry.copy(1), geometry.copy(0), geometry.journal] {
        clear(&mut disc, span)?;
    }

    let superblock = disc.superblock;
    let (mut volume, state) =
        Opening::empty(disc, medium, geometry, &options(), None)?.finish(&options())?;
    let state = RefCell::new(state);
    volume.work(&state, |work| {
        work.record(Entry::Available(geometry.spares))?;
        if !plan.certify.unwrap_or(medium.access != Access::Random) {
            work.record(Entry::Progress(geometry.packets().end, 0))?;
        }
        let flaws = || plan.flaws.iter().flat_map(|flaw| flaw.split(geometry.unit));
        for part in flaws().filter(|part| geometry.spares.contains(part.start)) {
            work.record(Entry::Unusable(Span::at(
                part.start.floor(geometry.unit),
                geometry.unit,
            )))?;
        }
        for home in flaws().map(|part| part.start.floor(geometry.unit)) {
            let movable = geometry.movable().iter().any(|area| area.contains(home));
            if movable && work.tables(|tables| tables.locate(home)) == home {
                work.relocate(home)?;
            }
        }
        work.check_slots()?;
        work.checkpoint()
    })?;
    if state.with(|state| state.tables.is_exhausted()) {
        return Err(Error::BadPlan("the known flaws take all the spares"));
    }
    volume.write_inner_notice(&state, plan.extras)?;
    volume.work(&state, |work| work.set_closed(true))?;
    volume.write_head(plan, true)?;
    drop(volume);
    match Superblock::find::<H>(drive, medium) {
        Ok((found, _)) if found == superblock => Ok(superblock),
        _ => Err(Error::WriteFailed {
            at: DiscSector::at(HEAD_SECTORS),
            cause: None,
        }),
    }
}

/// Finds good packets at both ends of the room for the info packets, and divides what lies between.
fn write_info<H: Platform, D: Drive>(disc: &mut Disc<H, D>, plan: &Plan<'_>) -> Result<Geometry> {
    let unit = disc.superblock.unit;
    let mut packet = H::zeros(unit.bytes())?;
    for _ in 0..2 * INFO_TRIES {
        let geometry = Geometry::plan(&disc.superblock, plan.sectors, plan.spares)?;
        (disc.superblock.sectors, disc.superblock.layout_fields) =
            (geometry.data.len(), geometry.encode()?);
        let mut bad = [false; 2];
        for (at, bad) in info_packets(&disc.superblock).into_iter().zip(&mut bad) {
            encode_info::<H>(&mut packet, &disc.superblock, at)?;
            let avoided = plan
                .flaws
                .iter()
                .any(|flaw| !flaw.intersect(Span::at(at, unit)).is_empty());
            *bad = avoided || disc.burn(at, &packet, Mask::all(unit))?.is_most_of(unit);
        }
        let Superblock { start, end, .. } = &mut disc.superblock;
        match bad {
            [false, false] => return Ok(geometry),
            [true, _] => *start = *start + unit,
            [_, true] => *end = end.back(unit),
        }
    }
    Err(disc.failure())
}

impl<H: Platform, D: Drive> Mdt<H, D> {
    /// Writes the notice volume, and with `all` the rest of the head.
    fn write_head(&mut self, plan: &Plan<'_>, all: bool) -> Result {
        let (disc, head) = (&mut self.disc, DiscSector(0));
        let image = format::head::<H>(&disc.superblock, plan.extras)?;
        let files = plan.extras.sectors()?.ceil(PAIR);
        disc.lay(head + HEAD_SECTORS, &image[HEAD_SECTORS.bytes()..])?;
        disc.lay(
            head,
            &image[..(if all { HEAD_SECTORS } else { COPIES[0] }).bytes()],
        )?;

        let (drive, written) = (disc.io.drive(), (head, &*image));
        if all && !has_superblocks::<H>(drive, written)? {
            return Err(disc.failure());
        }
        let used = image[..notice::END.bytes()]
            .iter()
            .rposition(|&byte| byte != 0)
            .unwrap_or(0);
        let text =
            (Sectors::in_buffer(&image[..used]) + Sectors::ONE).ceil(PAIR) - notice::DESCRIPTOR;
        if !(reads_back::<H>(drive, written, (notice::DESCRIPTOR, text))?
            && reads_back::<H>(drive, written, (HEAD_SECTORS, files))?)
        {
            plan.tell(Event::NoticeDamaged);
        }
        Ok(())
    }

    /// Makes the volume hold only the notice that it needs a file system, if that fits.
    fn write_inner_notice(&mut self, state: &impl Lock<State<H>>, extras: Extras<'_>) -> Result {
        let (extras, room) = (
            Extras {
                files: &[],
                ..extras
            },
            self.geometry.data.len(),
        );
        let sectors = notice::END + extras.sectors()?;
        admit(self, state, |state| {
            state.zero(Span::at(LogicalSector(0), room))
        })?;
        if sectors <= room {
            let mut image = H::zeros(sectors.bytes())?;
            extras.encode(&notice::INNER, &mut image, DiscSector(0), notice::END)?;
            for (mut data, first) in image
                .chunks(MAX_REQUEST.bytes())
                .zip((0u32..).map(|index| index * MAX_REQUEST))
            {
                let span = Span::at(LogicalSector::at(first), Sectors::in_buffer(data));
                // It does not count as written, which is how a fresh volume is known.
                admit(self, state, |state| {
                    state
                        .write(span, &mut data)
                        .map(|()| state.tables.written = 0)
                })?;
            }
        }
        self.flush(state)
    }
}

impl<H: Platform, D: Drive> Mdt<H, D> {
    /// Gives the notice volume the plan's extras in the place of those that it has, and closes the volume.
    pub(crate) fn change_notice(&mut self, state: &impl Lock<State<H>>, plan: &Plan<'_>) -> Result {
        let (wanted, found) = (plan.extras.sectors()?, self.disc.superblock.notice);
        let (read_only, fresh) =
            state.with(|state| (state.condition.read_only, state.tables.written == 0));

        if let Some(reason) = read_only {
            return Err(reason);
        } else if wanted > found {
            return Err(Error::NoticeFull { wanted, found });
        }
        let mut descriptor = H::zeros(Sectors::ONE.bytes())?;
        let place = Span::single(LogicalSector::at(notice::DESCRIPTOR));
        let shown = fresh && self.read(state, place, &mut &mut descriptor[..]).is_ok();
        let mut changed = self.write_head(plan, false);

        if changed.is_ok() && shown && notice::INNER.is_in(&descriptor) {
            changed = self.write_inner_notice(state, plan.extras);
        }
        changed.and(self.close(state))
    }
}
