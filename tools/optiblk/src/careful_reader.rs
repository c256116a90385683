// SPDX-License-Identifier: GPL-2.0

//! Reading all that can be read of a damaged disc, with few failed reads. Each takes a real drive seconds.

use crate::spans::tidy;
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span},
    device::{Drive, DriveError, Medium, Result, Track},
    layout::log::{resolve, Move},
};

/// The most sectors in one read.
pub(crate) const CHUNK: NonZeroSectors = NonZeroSectors::of::<512>();

/// After this many units in a row that are wholly unreadable, a unit that fails is given up at once.
const RING: u32 = 2;

/// Takes sectors that cannot be read, and the drive's error for them.
pub(crate) type Failed<'a> = dyn FnMut(Span<DiscSector>, DriveError) + 'a;

/// The tracks of a disc. A block device or an image has one.
pub(crate) fn tracks(drive: &mut dyn Drive, medium: &Medium) -> Result<Vec<Track>> {
    if medium.tracks <= 1 || medium.access.is_anywhere() {
        return Ok(vec![Track {
            recorded: Span::new(DiscSector(0), medium.recorded.back(medium.link)),
            session: 1,
        }]);
    }
    let mut tracks = (1..=medium.tracks)
        .map(|number| drive.track(number))
        .collect::<Result<Vec<_>>>()?;

    for track in &mut tracks {
        track.recorded = Span::new(
            track.recorded.start,
            track.recorded.end.min(medium.recorded.back(medium.link)),
        );
    }
    Ok(tracks)
}

/// The sectors in those tracks, as a tidy list.
pub(crate) fn recorded(drive: &mut dyn Drive, medium: &Medium) -> Result<Vec<Span<DiscSector>>> {
    let mut spans = tracks(drive, medium)?
        .iter()
        .map(|track| track.recorded)
        .collect();

    tidy(&mut spans);
    Ok(spans)
}

pub(crate) struct CarefulReader {
    pub(crate) medium: Medium,
    /// The sectors that are to be read elsewhere, in order of their old positions.
    pub(crate) moves: Vec<Move>,
    /// The units in a row that were wholly unreadable, and the end of the last.
    ring: (u32, DiscSector),
}

impl CarefulReader {
    pub(crate) fn new(medium: Medium, moves: &[Move]) -> Self {
        Self {
            medium,
            moves: moves.into(),
            ring: Default::default(),
        }
    }

    /// Reads any sectors with one try, without regard to moves.
    pub(crate) fn read_once(
        &self,
        drive: &mut dyn Drive,
        at: DiscSector,
        out: &mut [u8],
        fresh: bool,
    ) -> Result {
        let span = Span::at(at, Sectors::in_buffer(out));
        let whole = span.round_out(self.medium.min_read);

        if whole == span {
            return drive.read(at, out, fresh);
        }
        let mut buffer = vec![0; whole.len().bytes()];

        drive.read(whole.start, &mut buffer, fresh)?;
        out.copy_from_slice(&buffer[(at - whole.start).byte_range(span.len())]);
        Ok(())
    }

    /// Returns a fault of the sectors as a value, and a fault of the drive as an error.
    fn attempt(
        &self,
        drive: &mut dyn Drive,
        at: DiscSector,
        out: &mut [u8],
        tries: u32,
    ) -> Result<Option<DriveError>> {
        let mut failure = None;

        for number in 0..tries {
            match self.read_once(drive, at, out, number > 0) {
                Ok(()) => return Ok(None),
                Err(error) if error.is_local() => failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        Ok(failure)
    }

    /// Reads the sectors that belong `at` a position. What cannot be read becomes zeros, and goes to `failed`.
    pub(crate) fn read(
        &mut self,
        drive: &mut dyn Drive,
        at: DiscSector,
        out: &mut [u8],
        failed: &mut Failed<'_>,
    ) -> Result {
        let pieces: Vec<_> = resolve(&self.moves, Span::at(at, Sectors::in_buffer(out))).collect();

        for piece in pieces {
            for chunk in piece.destination().split(CHUNK) {
                let old = |new: DiscSector| piece.from.start + (new - piece.to);
                let out = &mut out[(old(chunk.start) - at).byte_range(chunk.len())];

                self.read_chunk(drive, chunk, out, &mut |span, error| {
                    failed(Span::at(old(span.start), span.len()), error)
                })?;
            }
        }
        Ok(())
    }

    fn is_in_ring(&self, at: DiscSector) -> bool {
        self.ring.0 >= RING && self.ring.1 == at
    }

    fn read_chunk(
        &mut self,
        drive: &mut dyn Drive,
        chunk: Span<DiscSector>,
        out: &mut [u8],
        failed: &mut Failed<'_>,
    ) -> Result {
        if chunk.len() > self.medium.unit
            && !self.is_in_ring(chunk.start)
            && self.attempt(drive, chunk.start, out, 1)?.is_none()
        {
            return Ok(());
        }
        for unit in chunk.split(self.medium.unit) {
            let out = &mut out[(unit.start - chunk.start).byte_range(unit.len())];
            let Some(error) = self.attempt(drive, unit.start, out, 1)? else {
                continue;
            };
            let lost = if self.is_wholly_lost(drive, unit, error, out)? {
                out.fill(0);
                failed(unit, error);
                unit.len()
            } else {
                self.read_singly(drive, unit, out, failed)?
            };

            if lost == unit.len() && error.blames_medium() && !error.is_blank_check() {
                self.ring = (
                    if self.ring.1 == unit.start {
                        self.ring.0 + 1
                    } else {
                        1
                    },
                    unit.end,
                );
            }
        }
        Ok(())
    }

    /// Whether a `unit` that has failed need not be tried sector by sector. A DVD or a BD loses whole units.
    fn is_wholly_lost(
        &self,
        drive: &mut dyn Drive,
        unit: Span<DiscSector>,
        error: DriveError,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let (in_blocks, in_ring) = (
            self.medium.correction_block.is_some(),
            self.is_in_ring(unit.start) && !error.is_blank_check(),
        );
        let sector = &mut scratch[..Sectors::ONE.bytes()];

        Ok(match (in_blocks, in_ring) {
            (true, true) => true,
            (false, false) => false,
            _ => {
                self.attempt(drive, unit.start, sector, if in_ring { 1 } else { 2 })?
                    .is_some()
                    && self
                        .attempt(drive, unit.end.back(Sectors::ONE), sector, 1)?
                        .is_some()
            }
        })
    }

    /// Returns how many sectors cannot be read. A marginal sector reads at the second try.
    fn read_singly(
        &self,
        drive: &mut dyn Drive,
        unit: Span<DiscSector>,
        out: &mut [u8],
        failed: &mut Failed<'_>,
    ) -> Result<Sectors> {
        let mut lost = Sectors::ZERO;

        for piece in unit.split(self.medium.min_read) {
            let out = &mut out[(piece.start - unit.start).byte_range(piece.len())];

            if let Some(error) = self.attempt(drive, piece.start, out, 2)? {
                out.fill(0);
                failed(piece, error);
                lost += piece.len();
            }
        }
        Ok(lost)
    }
}
