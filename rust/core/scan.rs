// SPDX-License-Identifier: GPL-2.0

//! Looking for flaws in the part of a write-once volume that is yet to be written.

use crate::{
    drive::{
        blank::{can_check, first_failure},
        care::Care,
        Access, Drive, DriveError, Medium,
    },
    error::{local, Error, Result},
    format::Event,
    host::Host,
    layout::{Layout, Options, Reads},
    log::Log,
    slip::Slip,
    superblock::{Method, Superblock, COPIES},
    units::{bytes, DiscSector, Span},
};
use core::cell::RefCell;

/// Sectors between two reports of progress.
const STEP: u32 = 2048;

const UNABLE: Error = Error::Drive(DriveError::NoBlankCheck);

/// Fails if the drive says that it cannot scan this medium, which is yet to be formatted.
pub(crate) fn check_drive(drive: &mut impl Drive, medium: &Medium) -> Result {
    if medium.access != Access::Random {
        let last = Span::new(medium.capacity.back(medium.block), medium.capacity);
        // A drive that verifies data instead finds fault with a blank sector for being blank.
        if local(drive.check_blank(last))?.is_some_and(DriveError::is_blank_check) {
            return Err(UNABLE);
        }
    }
    Ok(())
}

struct Scanner<'a, H: Host> {
    medium: Medium,
    /// A block device is read, since it has nothing blank.
    reading: Option<(Care<H>, H::Array<u8>)>,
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
            Some((care, buffer)) => care.read(drive, span.start, &mut buffer[..bytes(span.len())]),
            None => local(drive.check_blank(span)),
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
pub fn scan<H: Host>(drive: &mut impl Drive, watch: &dyn Fn(Event)) -> Result {
    let medium = drive.medium()?;
    let (superblock, _) = Superblock::find::<H>(drive, &medium)?;
    if superblock.method == Method::Mdt {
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
        scanner.reading = Some((Care::new(Some(&medium))?, H::zeros(bytes(STEP))?));
    } else if !recorded.try_fold(false, |able, copy| {
        Ok::<_, Error>(able || can_check(drive, copy)?)
    })? {
        return Err(UNABLE);
    }
    let options = Options::with_smallest_buffer();
    let mut found = 0;
    if superblock.method == Method::Log {
        let (mut log, state) = Log::<H, _>::open(drive, &options)?;
        state.status().read_only.map_or(Ok(()), Err)?;
        let mut rest = log.blank()?;
        while let Some(step) = rest.split(STEP).next() {
            let flaw = scanner.next_flaw(log.drive(), step)?;
            found += flaw.map_or(Ok(0), |flaw| log.avoid(flaw))?;
            rest.start = flaw.map_or(step.end, |flaw| flaw.end);
        }
        if found > 0 {
            log.close(&RefCell::new(state))?;
        }
    } else {
        let (mut slip, state) = Slip::<H, _>::open(drive, &options)?;
        state.status().condition.read_only.map_or(Ok(()), Err)?;
        let (state, mut at) = (RefCell::new(state), superblock.start);
        while let Some(step) = slip.blank_from(&state, at, STEP) {
            let flaw = scanner.next_flaw(slip.drive(), step)?;
            found += flaw.map_or(Ok(0), |flaw| slip.avoid(&state, flaw))?;
            at = flaw.map_or(step.end, |flaw| flaw.end);
        }
        slip.save(&state)?;
    }
    watch(Event::Scanned(found));
    Ok(())
}
