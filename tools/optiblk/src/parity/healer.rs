// SPDX-License-Identifier: GPL-2.0

//! A drive that serves a protected disc as it was written.
//!
//! Every covered sector that is read is compared with its checksum. The first that fails starts a survey of the
//! whole disc, after which all that parity can give back is reconstructed into temporary space.

mod decode;
mod health;

pub use health::{Health, Margin};

use super::{
    index::{checksum, hash, ABSENT},
    scratch::Scratch,
    search::{Search, Stretch, Symbols},
};
use crate::{
    archive::Progress,
    careful_reader::CarefulReader,
    spans::{add, runs_by, tidy, within, without, SectorSet},
};
use anyhow::Result;
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    device::{self, Drive, DriveError, Interruptions, Medium, Recorder, Track},
    layout::log::{resolve, Move, Protection},
    ondisc::superblock::{Publication, Superblock},
    ops::parity_page::Credentials,
};
use rustix::io::Errno;
use std::collections::HashMap;

/// The most reads of a sector that has the wrong bytes each time, and other bytes than the time before.
const MAX_REREADS: u32 = 8;

/// Sectors whose checksums a stretch has. Of several stretches, the oldest has seen them when they were newest.
#[derive(Clone, Copy)]
struct Claim {
    /// Where the sectors lie now.
    place: Span<DiscSector>,
    stretch: usize,
    rank: u32,
}

/// What is known of the covered sectors, by the positions at which they lie now.
#[derive(Default)]
struct Knowledge {
    good: SectorSet,
    bad: SectorSet,
    /// Those of the bad sectors that cannot be read at all.
    unreadable: SectorSet,
    /// For each bad sector that has been reconstructed, its slot in `store`.
    slots: HashMap<DiscSector, u32>,
    store: Option<Scratch>,
    /// For each stretch, once the survey has run.
    symbols: Vec<Symbols>,
    /// For each stretch, how its worst code word stood before anything was reconstructed.
    margins: Vec<Margin>,
    is_surveyed: bool,
}

/// See the module's description.
pub struct Healer {
    drive: Box<dyn Drive>,
    reader: CarefulReader,
    moves: Vec<Move>,
    protection: Option<Protection>,
    stretches: Vec<Stretch>,
    /// In order, and without overlaps.
    claims: Vec<Claim>,
    known: Knowledge,
    /// What has kept sectors from being reconstructed, and is no fault of the disc.
    failure: Option<anyhow::Error>,
    progress: Box<Progress<'static>>,
}

fn damage() -> DriveError {
    DriveError::Io(Errno::IO.raw_os_error())
}

impl Healer {
    /// Passes all reads on, until [`Self::find_parity`] has been called. `progress` hears of a survey.
    pub fn new(
        mut drive: Box<dyn Drive>,
        progress: Box<Progress<'static>>,
    ) -> device::Result<Self> {
        Ok(Self {
            reader: CarefulReader::new(drive.medium()?, &[]),
            drive,
            moves: Vec::new(),
            protection: None,
            stretches: Vec::new(),
            claims: Vec::new(),
            known: Knowledge::default(),
            failure: None,
            progress,
        })
    }

    /// Reads the indexes of a log with this superblock and protection, or searches the disc for any if the log
    /// cannot be opened. Returns whether there are any.
    pub fn find_parity(&mut self, log: Option<(&Superblock, &Protection)>) -> device::Result<bool> {
        let credentials = log.map(|(superblock, _)| Credentials::of(superblock));

        self.stretches = Search::new(&mut self.drive, credentials)?
            .stretches(log.map(|(_, protection)| protection))?;
        self.index_claims();
        Ok(!self.stretches.is_empty())
    }

    /// Takes what the log's newest summary says.
    pub fn follow_log(&mut self, protection: Protection, moves: &[Move]) {
        self.protection = Some(protection);
        if moves != self.moves {
            self.moves = moves.into();
            self.index_claims();
        }
    }

    fn index_claims(&mut self) {
        let mut claimed = Vec::new();

        (self.claims, self.known) = Default::default();
        for (stretch, Stretch { index, .. }) in self.stretches.iter().enumerate() {
            let first = self.claims.len();

            for (run, rank) in index.runs(0..index.code.sectors) {
                for piece in resolve(&self.moves, run) {
                    let rank_at =
                        |at: DiscSector| rank + (piece.from.start - run.start + (at - piece.to)).0;
                    let places = without(&[piece.destination()], &claimed);

                    self.claims.extend(places.into_iter().map(|place| Claim {
                        place,
                        stretch,
                        rank: rank_at(place.start),
                    }));
                }
            }
            claimed.extend(self.claims[first..].iter().map(|claim| claim.place));
            tidy(&mut claimed);
        }
        self.claims.sort_by_key(|claim| claim.place.start);
    }

    /// The parity areas, as a tidy list.
    pub fn areas(&self) -> Vec<Span<DiscSector>> {
        let mut areas: Vec<_> = self
            .stretches
            .iter()
            .map(|stretch| stretch.header.area)
            .chain(self.protection.map(|protection| protection.area))
            .collect();

        tidy(&mut areas);
        areas
    }

    /// The newest publication that an index names.
    pub fn publication(&self) -> Option<Publication> {
        self.stretches.last()?.index.publication
    }

    /// The sectors that have been reconstructed so far.
    pub fn reconstructed(&self) -> Sectors {
        Sectors::of_count(self.known.slots.len())
    }

    /// The drive itself.
    pub fn disc(&mut self) -> &mut dyn Drive {
        &mut *self.drive
    }

    /// Fails if sectors could not be reconstructed for a reason that does not lie in the disc.
    pub fn check(&mut self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    /// The checksum of the sector that lies `at` a position, if it is covered.
    fn expected(&self, at: DiscSector) -> Option<u32> {
        let claim = self
            .claims
            .get(self.claims.partition_point(|claim| claim.place.end <= at))
            .filter(|claim| claim.place.start <= at)?;

        Some(
            self.stretches[claim.stretch]
                .index
                .checksum(claim.rank + (at - claim.place.start).0),
        )
        .filter(|&checksum| checksum != ABSENT)
    }

    /// Whether the `sector` from `at` has this checksum, if need be after reading it again.
    fn verify(&mut self, at: DiscSector, sector: &mut [u8], wanted: u32) -> device::Result<bool> {
        for _ in 0..MAX_REREADS {
            if checksum(sector) == wanted {
                return Ok(true);
            }
            let before = hash(sector);

            self.drive.distrust(Span::single(at));
            match self.reader.read_once(&mut self.drive, at, sector, true) {
                Err(error) if !error.is_local() => return Err(error),
                Ok(()) if hash(sector) != before => {}
                _ => break,
            }
        }
        Ok(false)
    }

    /// Reads a `run` of covered sectors from the disc, and notes which are bad. Those become zeros.
    fn read_covered(&mut self, run: Span<DiscSector>, out: &mut [u8]) -> device::Result {
        let mut failed = Vec::new();

        self.reader
            .read(&mut self.drive, run.start, out, &mut |span, _| {
                add(&mut failed, span)
            })?;
        for (at, sector) in run.iter().zip(out.chunks_mut(SECTOR_BYTES)) {
            let is_read = within(&failed, Span::single(at)).next().is_none();

            if !is_read {
                self.known.unreadable.insert(at);
            }
            if is_read && self.verify(at, sector, self.expected(at).unwrap_or(ABSENT))? {
                self.known.good.insert(at);
            } else {
                self.known.bad.insert(at);
                sector.fill(0);
            }
        }
        Ok(())
    }

    /// Whether the sector that lies `at` a position is bad, and has not been reconstructed.
    fn is_lost(&self, at: DiscSector) -> bool {
        self.known.bad.contains(at) && !self.known.slots.contains_key(&at)
    }

    /// Fills `out` with what is known of the sectors in `place`, and with zeros for those that are lost or not covered.
    fn read_known(&mut self, place: Span<DiscSector>, out: &mut [u8]) -> Result<()> {
        for (run, is_on_disc) in runs_by(place, |at| {
            !self.known.bad.contains(at) && self.expected(at).is_some()
        }) {
            let out = &mut out[(run.start - place.start).byte_range(run.len())];

            if is_on_disc {
                self.read_covered(run, out)?;
                continue;
            }
            for (at, sector) in run.iter().zip(out.chunks_mut(SECTOR_BYTES)) {
                match self.known.slots.get(&at).zip(self.known.store.as_ref()) {
                    Some((&slot, store)) => store.read(slot, sector)?,
                    None => sector.fill(0),
                }
            }
        }
        Ok(())
    }

    /// Reads a `run` of covered sectors, and reconstructs those that are bad.
    fn read_healed(&mut self, run: Span<DiscSector>, out: &mut [u8]) -> Result<bool> {
        let lost_before = run.iter().filter(|&at| self.is_lost(at)).count();

        self.read_known(run, out)?;
        if run.iter().filter(|&at| self.is_lost(at)).count() > lost_before {
            self.heal()?;
            self.read_known(run, out)?;
        }
        Ok(!run.iter().any(|at| self.is_lost(at)))
    }

    fn read_place(
        &mut self,
        place: Span<DiscSector>,
        out: &mut [u8],
        fresh: bool,
    ) -> device::Result {
        for (run, is_covered) in runs_by(place, |at| self.expected(at).is_some()) {
            let out = &mut out[(run.start - place.start).byte_range(run.len())];

            if !is_covered {
                self.reader
                    .read_once(&mut self.drive, run.start, out, fresh)?;
                continue;
            }
            match self
                .read_healed(run, out)
                .map_err(anyhow::Error::downcast::<DriveError>)
            {
                Ok(true) => {}
                Ok(false) => return Err(damage()),
                Err(Ok(error)) => return Err(error),
                Err(Err(failure)) => {
                    self.failure.get_or_insert(failure);
                    return Err(damage());
                }
            }
        }
        Ok(())
    }
}

/// Writes and the recorder's commands go to the drive as they are.
impl Drive for Healer {
    fn medium(&mut self) -> device::Result<Medium> {
        self.drive.medium()
    }

    fn track(&mut self, number: u16) -> device::Result<Track> {
        self.drive.track(number)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> device::Result {
        if self.claims.is_empty() && self.moves.is_empty() {
            return self.drive.read(at, buffer, fresh);
        }
        let pieces: Vec<_> =
            resolve(&self.moves, Span::at(at, Sectors::in_buffer(buffer))).collect();

        pieces.into_iter().try_for_each(|piece| {
            self.read_place(
                piece.destination(),
                &mut buffer[(piece.from.start - at).byte_range(piece.from.len())],
                fresh,
            )
        })
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        resolve(&self.moves, span).for_each(|piece| self.drive.distrust(piece.destination()));
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> device::Result {
        self.drive.write(at, data)
    }

    fn flush(&mut self) -> device::Result {
        self.drive.flush()
    }

    fn interruptions(&self) -> Interruptions {
        self.drive.interruptions()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        self.drive.recorder()
    }
}
