// SPDX-License-Identifier: GPL-2.0

//! A drive's place at the cache: which disc it has, and what the cache has done for it.

use super::{
    discs::{Disc, Due, Shelf, AMBIGUOUS, APPENDED},
    trials::Scores,
    Cache, CacheError,
};
use crate::base::{
    fields::write_counts,
    host::{Host, NoMemory},
    units::{DiscSector, Id, Sectors, Span},
};
use core::fmt;

/// Names a drive to the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(usize);

/// What the cache has done for one disc since it was put in.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    /// The disc's identity, if it is being cached.
    pub disc: Option<Id>,
    /// Why the whole cache is out of use, if it is.
    pub failure: Option<CacheError>,
    /// The bytes that are held of the disc.
    pub cached: u64,
    /// Requests that were served from memory, and from the partition.
    pub ram_hits: u64,
    /// See [`Self::ram_hits`].
    pub partition_hits: u64,
    /// Requests that needed the drive.
    pub misses: u64,
    /// Reads from the drive that each [`Rule`](super::Rule) has kept out.
    pub bypasses: [u64; 3],
    /// The thresholds of those rules: bytes a second, and sectors.
    pub rate: u64,
    /// See [`Self::rate`].
    pub distance: Sectors,
    /// The sectors that the last miss was rounded out to.
    pub fetch: Sectors,
    /// Blocks that were not stored, for lack of memory or since the partition fell behind.
    pub dropped: u64,
    /// Blocks that failed their checksum.
    pub damaged: u64,
    /// Blocks that were compared with the disc, and those that differed.
    pub spot_checks: u64,
    /// See [`Self::spot_checks`].
    pub mismatches: u64,
}

/// One `name=value` line for each field.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.failure, self.disc) {
            (Some(error), _) => {
                writeln!(f, "cache_state=failed\ncache_reason={error}\ncache_disc=")
            }
            (None, Some(id)) => writeln!(f, "cache_state=active\ncache_reason=\ncache_disc={id}"),
            (None, None) => writeln!(
                f,
                "cache_state=unidentified\ncache_reason=the disc cannot be identified, and is read \
                 uncached\ncache_disc="
            ),
        }?;
        let [stream, nearby, quick] = self.bypasses;
        let figures = [
            ("cached_bytes", self.cached),
            ("ram_hits", self.ram_hits),
            ("partition_hits", self.partition_hits),
            ("misses", self.misses),
            ("bypasses", stream + nearby + quick),
            ("stream_bypasses", stream),
            ("nearby_bypasses", nearby),
            ("quick_bypasses", quick),
            ("bypass_rate_bytes", self.rate),
            ("bypass_distance_bytes", self.distance.size()),
            ("fetch_bytes", self.fetch.size()),
            ("dropped_blocks", self.dropped),
            ("damaged_blocks", self.damaged),
            ("spot_checks", self.spot_checks),
            ("spot_mismatches", self.mismatches),
        ];
        write_counts(f, &figures)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Occupant {
    pub(super) shelf: Option<Shelf>,
    /// Where the disc in the drive is known to equal the one on the shelf.
    pub(super) span: Span<DiscSector>,
    /// The hash of the pair that ends the span, on an appended volume.
    pub(super) history: u64,
    /// The block of the latest hit, and the sectors that hits have delivered.
    pub(super) last_hit: Option<DiscSector>,
    pub(super) delivered: u64,
    pub(super) scores: Scores,
    pub(super) status: Status,
}

impl<H: Host> Cache<H> {
    pub(super) fn take_seat(&mut self) -> Result<ClientId, NoMemory> {
        let index = self
            .seats
            .iter()
            .position(Option::is_none)
            .unwrap_or(self.seats.len());
        if index == self.seats.len() {
            self.seats.reserve(1)?;
            self.seats.push(None)?;
        }
        self.seats[index] = Some(Occupant::default());
        Ok(ClientId(index))
    }

    pub(super) fn leave_seat(&mut self, seat: ClientId) {
        if let Some(shelf) = self.seats[seat.0]
            .take()
            .and_then(|occupant| occupant.shelf)
        {
            self.discs.touch(shelf);
        }
    }

    /// Changes what is kept for a seat. One that has been left keeps nothing.
    pub(super) fn note<R: Default>(
        &mut self,
        seat: ClientId,
        change: impl FnOnce(&mut Occupant) -> R,
    ) -> R {
        self.seats[seat.0].as_mut().map(change).unwrap_or_default()
    }

    /// A seat's shelf, and the sectors that it may share with it.
    pub(super) fn shelf(&self, seat: ClientId) -> Option<(Shelf, Span<DiscSector>)> {
        let occupant = self.seats[seat.0]
            .as_ref()
            .filter(|_| self.failed.is_none())?;
        Some((occupant.shelf?, occupant.span))
    }

    /// Tells the trials of a read, whether it is a hit or a miss.
    pub(super) fn observe(&mut self, seat: ClientId, span: Span<DiscSector>) {
        if let Some(Occupant {
            shelf: Some(shelf),
            scores,
            ..
        }) = &mut self.seats[seat.0]
        {
            self.trials.read(*shelf, span, scores);
        }
    }

    pub(super) fn is_seated(&self, shelf: Shelf) -> bool {
        self.seats
            .iter()
            .flatten()
            .any(|occupant| occupant.shelf == Some(shelf))
    }

    /// What the cache has done for a seat.
    pub fn status(&self, seat: ClientId) -> Status {
        let Occupant { shelf, status, .. } = self.seats[seat.0].unwrap_or_default();
        Status {
            disc: shelf
                .and_then(|shelf| self.discs.get(shelf))
                .map(|disc| disc.id),
            failure: self.failed,
            cached: shelf.map_or(0, |shelf| self.index.bytes_of(shelf)),
            ..status
        }
    }

    /// Gives a seat the shelf that has `disc` as it is, if there is one.
    pub(super) fn join(&mut self, seat: ClientId, disc: &Disc, start: DiscSector) -> bool {
        let facts = |disc: &Disc| (disc.id, disc.flags, disc.end, disc.history);
        let same = self
            .discs
            .iter()
            .filter(|(_, known)| facts(known) == facts(disc));
        let Some((shelf, _)) = same.max_by_key(|(_, known)| known.used) else {
            return false;
        };
        self.discs.touch(shelf);
        self.sit(seat, Some(shelf), disc, start);
        true
    }

    fn sit(&mut self, seat: ClientId, shelf: Option<Shelf>, disc: &Disc, start: DiscSector) {
        self.note(seat, |occupant| {
            (occupant.shelf, occupant.history) = (shelf, disc.history);
            occupant.span = Span::new(start, disc.end);
        });
    }

    /// Gives a seat an empty shelf of its own. The least recently used disc makes way.
    pub(super) fn start_cold(&mut self, seat: ClientId, mut disc: Disc, start: DiscSector) {
        self.sit(seat, None, &disc, start);
        // What is known of a foreign disc with this identity is out of date.
        let foreign = disc.flags & APPENDED == 0;
        for shelf in Shelf::all().filter(|_| foreign) {
            if let Some(known) = self.discs.get(shelf).filter(|known| known.id == disc.id) {
                disc.flags |= known.flags & AMBIGUOUS;
                if !self.is_seated(shelf) {
                    self.clear(shelf);
                }
            }
        }
        let idle = Shelf::all().filter(|&shelf| !self.is_seated(shelf));
        let shelf = idle.min_by_key(|&shelf| self.discs.get(shelf).map(|known| known.used));
        if let Some(shelf) = shelf {
            if self.discs.get(shelf).is_some() {
                self.clear(shelf);
            }
            self.discs.add(shelf, disc);
        }
        self.sit(seat, shelf, &disc, start);
    }

    /// Takes note that a seat's volume has grown to be `disc`. If another copy of it has moved the
    /// shelf on meanwhile, the two part here.
    pub(super) fn grow(&mut self, seat: ClientId, disc: &Disc) {
        let Occupant {
            shelf,
            span,
            history,
            ..
        } = self.seats[seat.0].unwrap_or_default();
        let unmoved = |known: &Disc| (known.end, known.history) == (span.end, history);
        match shelf.filter(|&shelf| self.discs.get(shelf).is_some_and(unmoved)) {
            Some(shelf) => {
                self.discs.change(shelf, Due::Sync, |known| {
                    (known.end, known.history) = (disc.end, disc.history)
                });
                self.sit(seat, Some(shelf), disc, span.start);
            }
            None if self.join(seat, disc, span.start) => {}
            None => self.start_cold(seat, *disc, span.start),
        }
    }

    /// Drops a disc whose blocks are not those of the disc in the drive.
    pub(super) fn mismatch(&mut self, seat: ClientId, ambiguous: bool) {
        let Some((shelf, span)) = self.shelf(seat) else {
            return;
        };
        self.clear(shelf);
        self.discs.change(shelf, Due::Both, |known| {
            known.flags |= if ambiguous { AMBIGUOUS } else { 0 }
        });
        if let Some(&disc) = self.discs.get(shelf) {
            self.start_cold(seat, disc, span.start);
        }
    }
}
