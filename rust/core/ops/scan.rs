// SPDX-License-Identifier: GPL-2.0

//! Looking for flaws in the part of a write-once volume that is yet to be written.

use crate::{
    base::{
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    cache::Platform,
    device::{Access, Drive, DriveError, Medium},
    error::{local, Error, Result},
    layout::common::{
        blank::{can_check, check_blank, first_failure},
        format::Event,
        retrying_reader::RetryingReader,
        Layout, Options,
    },
    ondisc::superblock::{LayoutKind, Superblock, COPIES},
    volume::{AnyLayout, Volume},
};

/// Sectors between two reports of progress.
const STEP: NonZeroSectors = NonZeroSectors::of::<2048>();

const UNABLE: Error = Error::Drive(DriveError::NoBlankCheck);

/// Fails if the drive says that it cannot scan this medium, which is yet to be formatted.
pub(crate) fn check_drive(mut drive: &mut dyn Drive, medium: &Medium) -> Result {
    if medium.access != Access::Random {
        let last = Span::new(medium.capacity.back(medium.block), medium.capacity);
        // A drive that verifies data instead finds fault with a blank sector for being blank.
        if local(check_blank(&mut drive, last))?.is_some_and(DriveError::is_blank_check) {
            return Err(UNABLE);
        }
    }
    Ok(())
}

struct Scanner<'a, H: Host> {
    medium: Medium,
    /// A block device is read, since it has nothing blank.
    reading: Option<(RetryingReader<H>, H::Array<u8>)>,
    watch: &'a dyn Fn(Event),
}

impl<H: Host> Scanner<'_, H> {
    /// The first run of flawed blocks in `span`, which is at most a step.
    fn next_flaw(
        &mut self,
        drive: &mut impl Drive,
        mut span: Span<DiscSector>,
    ) -> Result<Option<Span<DiscSector>>> {
        let done = (u64::from(span.start.0) << 16) / u64::from(self.medium.capacity.0).max(1);
        (self.watch)(Event::Progress(
            "scanning",
            done.try_into().unwrap_or(u16::MAX),
        ));
        let (block, mut flaw) = (self.medium.block, None::<Span<DiscSector>>);
        let mut check = |span: Span<DiscSector>| match &mut self.reading {
            Some((reader, buffer)) => {
                reader.read(drive, span.start, &mut buffer[..span.len().bytes()])
            }
            None => local(check_blank(drive, span)),
        };
        loop {
            let part = flaw.map_or(span, |_| span.intersect(Span::at(span.start, block)));
            match first_failure::<H>(part, block, &mut check)? {
                // A crash has left it, and a write will find that out.
                Some((at, error)) if error.is_blank_check() && flaw.is_none() => {
                    span.start = at + block
                }
                Some((at, error)) if !error.is_blank_check() => {
                    span.start = at + block;
                    flaw = Some(Span::new(flaw.map_or(at, |flaw| flaw.start), span.start));
                }
                _ => return Ok(flaw),
            }
        }
    }
}

/// Scans the volume in `drive`, and records what it finds so that it never receives data. The last
/// event is [`Event::Scanned`].
pub fn scan<H: Platform>(mut drive: &mut dyn Drive, watch: &dyn Fn(Event)) -> Result {
    let medium = drive.medium()?;
    let (superblock, _) = Superblock::find::<H>(&mut drive, &medium)?;
    if superblock.layout == LayoutKind::Mdt {
        return Err(Error::BadPlan(
            "an mdt volume needs no scan, since it certifies its packets while it is attached",
        ));
    }
    let mut scanner = Scanner::<H> {
        medium,
        reading: None,
        watch,
    };
    let mut recorded = COPIES
        .into_iter()
        .map(|offset| Span::at(superblock.head + offset, medium.block));
    if medium.access == Access::Random {
        scanner.reading = Some((RetryingReader::new(&medium)?, H::zeros(STEP.bytes())?));
    } else if !recorded.try_fold(false, |able, copy| {
        Ok::<_, Error>(able || can_check(&mut drive, copy)?)
    })? {
        return Err(UNABLE);
    }
    let volume = Volume::<H, _>::open(drive, &Options::with_smallest_buffer(), None)?;
    let mut found = Sectors::ZERO;

    if let Some(reason) = volume
        .status()
        .outline()
        .and_then(|outline| outline.read_only)
    {
        return Err(reason);
    }
    match volume.layout {
        AnyLayout::Log(mut log, state) => {
            let mut rest = log.blank()?;
            while let Some(step) = rest.split(STEP).next() {
                let flaw = scanner.next_flaw(log.io().drive(), step)?;
                found += flaw.map_or(Ok(Sectors::ZERO), |flaw| log.avoid(flaw))?;
                rest.start = flaw.map_or(step.end, |flaw| flaw.end);
            }
            if !found.is_zero() {
                log.close(&state)?;
            }
        }
        AnyLayout::Slip(mut slip, state) => {
            let mut at = superblock.start;
            while let Some(step) = slip.blank_from(&state, at, STEP.get()) {
                let flaw = scanner.next_flaw(slip.io().drive(), step)?;
                found += flaw.map_or(Ok(Sectors::ZERO), |flaw| slip.avoid(&state, flaw))?;
                at = flaw.map_or(step.end, |flaw| flaw.end);
            }
            slip.record_flaws(&state)?;
        }
        AnyLayout::Mdt(..) | AnyLayout::Plain(..) => return Err(DriveError::Changed.into()),
    }
    watch(Event::Scanned(found));
    Ok(())
}
