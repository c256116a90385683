// SPDX-License-Identifier: GPL-2.0

//! Which of the cache's discs is in the drive, and whether it really is.

use super::Tenant;
use crate::{
    cache::{
        discs::{Disc, APPENDED, FILLED, REWRITTEN},
        identity, Patience, Store, BLOCK, BLOCK_BYTES, PAIR_BYTES,
    },
    codec::Decoder,
    drive::{witness::Witness, Drive, Known, Medium, PAIR},
    host::{Host, Lock},
    superblock::Method,
    units::{bytes, DiscSector, Span},
};
use core::ops::Deref;

/// Earlier states of a volume that are looked for on the disc, at a seek each.
const CANDIDATES: usize = 3;

/// Spot checks of a disc that was recognised, and the sectors of hits that earn one more: 256 MiB.
const SPOT_CHECKS: u64 = 8;
const SPOT_INTERVAL: u64 = 128 * 1024;

/// The disc in the drive.
#[derive(Default)]
pub(super) struct Recognised {
    /// The sectors that can be cached.
    pub(super) fixed: Span<DiscSector>,
    /// A volume of ours, as it was when the cache was last told of it.
    appended: Option<Disc>,
    /// A foreign disc whose blocks are from an earlier time, and whether it is rewritable.
    doubted: Option<bool>,
    spot_checks: u64,
}

impl<H: Host, S: Deref<Target: Store<H> + Sized>> Tenant<H, S> {
    pub(super) fn recognise(&mut self, drive: &mut Witness<H, impl Drive>, known: &Known) {
        match *known {
            Known::Foreign(medium) => self.recognise_foreign(drive, &medium),
            Known::Rewritten {
                id,
                label,
                method,
                data,
            } => {
                self.disc.fixed = data;
                let disc = Disc {
                    id,
                    label,
                    end: data.end,
                    flags: if method == Method::Slip {
                        FILLED
                    } else {
                        REWRITTEN
                    },
                    ..Disc::default()
                };
                self.store.with(|cache| {
                    if !cache.join(self.seat, &disc, data.start) {
                        cache.start_cold(self.seat, disc, data.start);
                    }
                });
            }
            Known::Appended {
                id, label, fixed, ..
            } => {
                self.disc.fixed = fixed;
                if self.disc.appended.is_none() {
                    let disc = Disc {
                        id,
                        label,
                        flags: APPENDED,
                        ..Disc::default()
                    };
                    self.disc.appended = self.recognise_appended(drive, disc);
                }
            }
        }
        self.store.wake();
    }

    fn recognise_foreign(&mut self, drive: &mut Witness<H, impl Drive>, medium: &Medium) {
        let Ok(found) = identity::sample::<H>(drive, medium) else {
            return;
        };
        let disc = Disc {
            id: found.id,
            label: found.label,
            end: medium.recorded,
            ..Disc::default()
        };
        drive.identified(found.id);
        let trusted = !medium.rewritable || self.judge.settings.trust_rewritable;
        self.disc.fixed = Span::new(DiscSector(0), disc.end);
        self.store.with(|cache| {
            if trusted && cache.join(self.seat, &disc, DiscSector(0)) {
                self.disc.doubted = Some(medium.rewritable);
            } else {
                cache.start_cold(self.seat, disc, DiscSector(0));
            }
        });
    }

    /// `disc` as it is up to `end`, according to the drive.
    fn up_to(&mut self, drive: &mut impl Drive, disc: Disc, end: DiscSector) -> Option<Disc> {
        let pair = &mut self.blocks[..PAIR_BYTES];
        let usable = end >= self.disc.fixed.start + PAIR && end.is_multiple(BLOCK);
        usable
            .then(|| drive.read(end.back(PAIR), pair, false))?
            .ok()?;
        Some(Disc {
            end,
            history: H::xxh64(pair, 0),
            ..disc
        })
    }

    /// Looks for the latest state in the cache that this copy of the volume has passed through.
    fn recognise_appended(&mut self, drive: &mut impl Drive, disc: Disc) -> Option<Disc> {
        let Span { start, end } = self.disc.fixed;
        let now = self.up_to(drive, disc, end)?;
        let mut tried = now;
        for left in (0..=CANDIDATES).rev() {
            let earlier = self.store.with(|cache| {
                let ends = cache
                    .discs
                    .iter()
                    .filter(|(_, known)| known.id == disc.id)
                    .map(|(_, known)| known.end);
                let earlier = ends.filter(|&end| end < tried.end).max();
                (!cache.join(self.seat, &tried, start)).then_some(earlier)
            });
            match earlier {
                None => return Some(now),
                Some(Some(end)) if left > 0 => {
                    tried = self.up_to(drive, disc, end).unwrap_or(Disc { end, ..now })
                }
                Some(_) => break,
            }
        }
        self.store
            .with(|cache| cache.start_cold(self.seat, now, start));
        Some(now)
    }

    /// Follows a shelf that another seat has moved on, if this disc has passed through that state,
    /// as it has when both are in the same drive. Returns the new end.
    fn catch_up(&mut self, drive: &mut impl Drive) -> Option<DiscSector> {
        let (disc, start) = (self.disc.appended?, self.disc.fixed.start);
        let end = self.store.with(|cache| {
            let (shelf, shared) = cache.shelf(self.seat)?;
            Some(cache.discs.get(shelf)?.end).filter(|&end| end > shared.end)
        })?;
        let then = self.up_to(drive, disc, end)?;
        self.store
            .with(|cache| cache.join(self.seat, &then, start))
            .then_some(end)
    }

    /// Whether `span` can be cached. A volume's shelf is moved on only when that is needed, so an
    /// older copy of the volume keeps the use of it for as long as possible.
    pub(super) fn covers(&mut self, drive: &mut impl Drive, span: Span<DiscSector>) -> bool {
        let shared = self
            .store
            .with(|cache| cache.shelf(self.seat))
            .map(|(_, shared)| shared);
        let Some(shared) =
            shared.filter(|_| self.disc.fixed.intersect(span) == span && !span.is_empty())
        else {
            return false;
        };
        if span.end <= shared.end || self.catch_up(drive).is_some_and(|end| span.end <= end) {
            return true;
        }
        let now = match self.disc.appended {
            Some(disc) if disc.end == self.disc.fixed.end => Some(disc),
            Some(disc) => self.up_to(drive, disc, self.disc.fixed.end),
            None => None,
        };
        self.disc.appended = now.or(self.disc.appended);
        now.map(|now| self.store.with(|cache| cache.grow(self.seat, &now)))
            .is_some()
    }

    pub(super) fn wants_spot_check(&self) -> bool {
        let delivered = || {
            self.store
                .with(|cache| cache.note(self.seat, |occupant| occupant.delivered))
        };
        self.disc.doubted.is_some()
            && self.disc.spot_checks < SPOT_CHECKS + delivered() / SPOT_INTERVAL
    }

    /// Checks by turns a block that has just been served, and any block.
    pub(super) fn spot_check(&mut self, drive: &mut impl Drive) -> bool {
        self.disc.spot_checks += 1;
        let span = self.store.with(|cache| {
            let (shelf, shared) = cache.shelf(self.seat)?;
            let served = cache.note(self.seat, |occupant| {
                occupant
                    .last_hit
                    .take_if(|_| self.disc.spot_checks % 2 == 0)
            });
            let random = Decoder(&H::random().to_le_bytes()).u32();
            let at = served.or_else(|| cache.index.pick(shelf, random).map(|key| key.at))?;
            Some(Span::at(at, BLOCK).intersect(shared))
        });
        let Some(span) = span else {
            return true;
        };
        let (cached, disc) = self.blocks.split_at_mut(BLOCK_BYTES);
        let (cached, disc) = (
            &mut cached[..bytes(span.len())],
            &mut disc[..bytes(span.len())],
        );
        let read = self
            .lookup
            .read(&*self.store, self.seat, span.start, cached, Patience::Brief);
        if read.is_err() || drive.read(span.start, disc, true).is_err() {
            return true;
        }
        let same = cached == disc;
        self.store.with(|cache| {
            cache.note(self.seat, |occupant| {
                occupant.status.spot_checks += 1;
                occupant.status.mismatches += u64::from(!same);
            });
            if !same {
                cache.mismatch(self.seat, self.disc.doubted.take() == Some(false));
            }
        });
        self.store.wake();
        same
    }
}
