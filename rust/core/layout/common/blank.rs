// SPDX-License-Identifier: GPL-2.0

//! Asking a drive which sectors are blank and sound.

use crate::{
    base::{
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    device::{Drive, DriveError},
    error::{check_interrupt, local, Result},
};

/// See [`Recorder::check_blank`](crate::device::Recorder::check_blank). A block device has no blank check.
pub(crate) fn check_blank(drive: &mut impl Drive, span: Span<DiscSector>) -> crate::device::Result {
    drive
        .recorder()
        .ok_or(DriveError::NoBlankCheck)?
        .check_blank(span)
}

/// Whether the drive's blank check tells that this block is `recorded`. A drive that ignores the
/// request for one verifies the data instead, and so gives the opposite answers.
pub(crate) fn can_check(drive: &mut impl Drive, recorded: Span<DiscSector>) -> Result<bool> {
    match check_blank(drive, recorded) {
        Err(DriveError::NoBlankCheck) => Ok(false),
        result => Ok(local(result)?.is_some_and(DriveError::is_blank_check)),
    }
}

/// The first block of `span` on which `check` fails, and how. Not every drive names the sector.
pub(crate) fn first_failure<H: Host>(
    mut span: Span<DiscSector>,
    block: NonZeroSectors,
    mut check: impl FnMut(Span<DiscSector>) -> Result<Option<DriveError>>,
) -> Result<Option<(DiscSector, DriveError)>> {
    let mut len = span.len();
    while !span.is_empty() {
        check_interrupt::<H>()?;
        let piece = span.intersect(Span::at(span.start, len));
        let Some(error) = check(piece)? else {
            span.start = piece.end;
            continue;
        };
        match error.sector().filter(|&named| piece.contains(named)) {
            Some(named) => return Ok(Some((named.floor(block), error))),
            None if piece.len() <= block => return Ok(Some((piece.start, error))),
            None => len = piece.len().div_ceil(block).div_ceil(2) * block,
        }
    }
    Ok(None)
}

/// The end of `track` without the sectors there that cannot be read, of which it has at `most` so many.
pub(crate) fn readable_end(
    drive: &mut impl Drive,
    track: Span<DiscSector>,
    most: Sectors,
    sector: &mut [u8],
) -> Result<DiscSector> {
    let (mut end, least) = (track.end, track.end.back(most).max(track.start));
    while end > least && local(drive.read(end.back(Sectors::ONE), sector, true))?.is_some() {
        end = end.back(Sectors::ONE);
    }
    Ok(end)
}
