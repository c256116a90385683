// SPDX-License-Identifier: GPL-2.0

//! Finding the row of the disc in the drive, and checking by samples that the row is the right one.

use super::CacheClient;
use crate::{
    base::{
        codec::Decoder,
        host::Lock,
        units::{DiscSector, Id, Span},
    },
    cache::{
        disc_table::{CachedDisc, DiscRow, APPENDED, FILLED, REWRITTEN},
        identity::{self, ReadableSamples},
        index::RandomPick,
        scan_in_steps,
        status::DamagedSamples,
        DiscIdentity, Platform, Store, WaitMode, BLOCK, BLOCK_BYTES, PAIR_BYTES,
    },
    device::{Fetch, Medium, PAIR},
    error::Error,
    ondisc::superblock::LayoutKind,
};

/// The most earlier states of a volume that are looked for on the disc. Each costs a seek.
const MAX_CANDIDATES: usize = 3;

/// The spot checks that each recognised disc gets at first.
const SPOT_CHECKS: u64 = 8;

/// The sectors of hits after which a disc gets one more spot check: 256 MiB.
const SPOT_INTERVAL: u64 = 128 * 1024;

/// The disc in the drive.
#[derive(Default)]
pub(super) struct Recognised {
    /// The sectors that can be cached.
    pub(super) fixed: Span<DiscSector>,
    /// The `log` volume on the disc, in the state that the cache was last told of.
    appended: Option<CachedDisc>,
    /// Whether this is a foreign disc that uses blocks from an earlier insertion, and needs spot
    /// checks.
    unverified: bool,
    /// Whether that foreign disc is rewritable, so that a mismatch need not mean a second disc.
    rewritable: bool,
    /// Whether that foreign disc was recognised by only some of its samples.
    damaged: bool,
    spot_checks: u64,
}

impl<H: Platform> CacheClient<H> {
    /// Tells the cache what the disc is, at first and whenever the disc has grown. Returns the hash by
    /// which the cache knows a foreign disc.
    pub(crate) fn recognise(&mut self, drive: &mut Fetch<'_>, known: &DiscIdentity) -> Option<Id> {
        let mut hash = None;

        match *known {
            DiscIdentity::Foreign(medium) => hash = self.recognise_foreign(drive, &medium),
            DiscIdentity::Rewritten {
                id,
                label,
                layout,
                data,
            } => {
                self.disc.fixed = data;
                let disc = CachedDisc {
                    id,
                    label,
                    end: data.end,
                    flags: if layout == LayoutKind::Slip {
                        FILLED
                    } else {
                        REWRITTEN
                    },
                    ..CachedDisc::default()
                };
                self.store.with(|cache| {
                    if !cache.join(self.client, &disc, data.start) {
                        cache.start_cold(self.client, disc, data.start);
                    }
                });
            }
            DiscIdentity::Appended { id, label, fixed } => {
                self.disc.fixed = fixed;
                if self.disc.appended.is_none() {
                    let disc = CachedDisc {
                        id,
                        label,
                        flags: APPENDED,
                        ..CachedDisc::default()
                    };
                    self.disc.appended = self.recognise_appended(drive, disc);
                }
            }
        }
        self.store.wake();
        hash
    }

    fn recognise_foreign(&mut self, drive: &mut Fetch<'_>, medium: &Medium) -> Option<Id> {
        let trusted = !medium.rewritable || self.policy.settings.trust_rewritable;
        let found = match identity::sample::<H>(drive, medium) {
            Err(Error::Drive(error)) if error.is_local() && trusted => {
                return self.recognise_damaged(drive, medium)
            }
            found => found.ok()?,
        };
        let disc = CachedDisc {
            id: found.id,
            label: found.label,
            end: medium.recorded,
            ..CachedDisc::default()
        };
        self.disc.fixed = Span::new(DiscSector(0), disc.end);
        self.store.with(|cache| {
            if trusted && cache.join(self.client, &disc, DiscSector(0)) {
                self.disc.unverified = true;
                self.disc.rewritable = medium.rewritable;
            } else {
                cache.start_cold(self.client, disc, DiscSector(0));
            }
        });
        Some(found.id)
    }

    /// Recognises a foreign disc that has unreadable sample sectors, if the user has asked for that.
    #[inline(never)]
    fn recognise_damaged(&mut self, drive: &mut Fetch<'_>, medium: &Medium) -> Option<Id> {
        let is_asked = self.policy.settings.trust_damaged;
        let found = is_asked.then(|| self.only_match(drive, medium)).flatten();
        let outcome = match found {
            Some(_) => DamagedSamples::Matched,
            None if is_asked => DamagedSamples::Unmatched,
            None => DamagedSamples::NotTrusted,
        };

        self.store.with(|cache| {
            cache.leave_row(self.client);
            cache.update_client(self.client, |state| {
                state.status.damaged_samples = Some(outcome)
            });
            found.filter(|disc| cache.join(self.client, disc, DiscSector(0)))
        })?;
        self.disc.fixed = Span::new(DiscSector(0), medium.recorded);
        (self.disc.unverified, self.disc.damaged) = (true, true);
        found.map(|disc| disc.id)
    }

    /// The cached disc whose identity results when its cached sectors stand in for the unreadable sample
    /// sectors. Returns `None` unless there is exactly one. Leaves the client with the last row that was tried.
    fn only_match(&mut self, drive: &mut Fetch<'_>, medium: &Medium) -> Option<CachedDisc> {
        let samples = ReadableSamples::<H>::read(drive, medium).ok()??;
        let mut matches = DiscRow::all().filter_map(|row| {
            let disc = self.store.with(|cache| {
                let disc = *cache
                    .discs
                    .get(row)
                    .filter(|disc| disc.flags == 0 && disc.end == medium.recorded)?;

                cache.assign_row(self.client, Some(row), &disc, DiscSector(0));
                Some(disc)
            })?;
            let cached = &mut |at, buffer: &mut [u8]| {
                self.lookup
                    .read(&*self.store, self.client, at, buffer, WaitMode::Wait)
                    .map(drop)
            };

            (samples.identity_with(cached) == Ok(disc.id)).then_some(disc)
        });

        matches
            .next()
            .filter(|first| matches.all(|other| other.id == first.id))
    }

    /// The state that the volume `disc` had when it ended at `end`. Reads the pair before `end` from
    /// the drive.
    fn state_at(
        &mut self,
        drive: &mut Fetch<'_>,
        disc: CachedDisc,
        end: DiscSector,
    ) -> Option<CachedDisc> {
        let pair = &mut self.blocks[..PAIR_BYTES];
        let usable = end >= self.disc.fixed.start + PAIR && end.is_multiple(BLOCK);
        usable.then(|| drive(end.back(PAIR), pair))?.ok()?;
        Some(CachedDisc {
            end,
            history: H::xxh64(pair, 0),
            ..disc
        })
    }

    /// Looks for the latest state in the cache that this copy of the volume has passed through.
    fn recognise_appended(
        &mut self,
        drive: &mut Fetch<'_>,
        disc: CachedDisc,
    ) -> Option<CachedDisc> {
        let Span { start, end } = self.disc.fixed;
        let now = self.state_at(drive, disc, end)?;
        let mut tried = now;
        for left in (0..=MAX_CANDIDATES).rev() {
            let earlier = self.store.with(|cache| {
                let ends = cache
                    .discs
                    .iter()
                    .filter(|(_, known)| known.id == disc.id)
                    .map(|(_, known)| known.end);
                let earlier = ends.filter(|&end| end < tried.end).max();
                (!cache.join(self.client, &tried, start)).then_some(earlier)
            });
            match earlier {
                None => return Some(now),
                Some(Some(end)) if left > 0 => {
                    tried = self
                        .state_at(drive, disc, end)
                        .unwrap_or(CachedDisc { end, ..now })
                }
                Some(_) => break,
            }
        }
        self.store
            .with(|cache| cache.start_cold(self.client, now, start));
        Some(now)
    }

    /// Follows a row that another client has advanced, if this disc has passed through the row's
    /// state. That is always so when both clients use the same drive. Returns the new end.
    fn catch_up(&mut self, drive: &mut Fetch<'_>) -> Option<DiscSector> {
        let (disc, start) = (self.disc.appended?, self.disc.fixed.start);
        let end = self.store.with(|cache| {
            let (row, shared) = cache.client_row(self.client)?;
            Some(cache.discs.get(row)?.end).filter(|&end| end > shared.end)
        })?;
        let then = self.state_at(drive, disc, end)?;
        self.store
            .with(|cache| cache.join(self.client, &then, start))
            .then_some(end)
    }

    /// Whether `span` can be cached. A volume's row is advanced only when a read needs that, so that
    /// an older copy of the volume can use the row for as long as possible.
    pub(super) fn covers(&mut self, drive: &mut Fetch<'_>, span: Span<DiscSector>) -> bool {
        let shared = self
            .store
            .with(|cache| cache.client_row(self.client))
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
            Some(disc) => self.state_at(drive, disc, self.disc.fixed.end),
            None => None,
        };
        self.disc.appended = now.or(self.disc.appended);
        now.map(|now| self.store.with(|cache| cache.grow(self.client, &now)))
            .is_some()
    }

    /// Whether [`Self::spot_check`] has work to do.
    pub(crate) fn wants_spot_check(&self) -> bool {
        let delivered = || {
            self.store
                .with(|cache| cache.update_client(self.client, |state| state.delivered))
        };
        self.disc.unverified && self.disc.spot_checks < SPOT_CHECKS + delivered() / SPOT_INTERVAL
    }

    /// Chooses the cached block for the next spot check.
    fn block_to_check(&self) -> Option<Span<DiscSector>> {
        let (row, shared) = self.store.with(|cache| cache.client_row(self.client))?;
        let last_hit = self.store.with(|cache| {
            cache.update_client(self.client, |state| {
                state.last_hit.take_if(|_| self.disc.spot_checks % 2 == 0)
            })
        });
        let at = last_hit.or_else(|| {
            let random = Decoder(&H::random().to_le_bytes()).u32();
            let mut pick = self
                .store
                .with(|cache| RandomPick::new(&cache.index, row, random))?;

            scan_in_steps(&*self.store, |index| pick.step(index)).map(|key| key.at)
        })?;

        Some(Span::at(at, BLOCK).intersect(shared))
    }

    /// Compares a cached block with the medium itself: by turns a block that has just been served, and
    /// any block. If the two differ, none of the cached blocks is used again and the result is `false`.
    pub(crate) fn spot_check(&mut self, drive: &mut Fetch<'_>) -> bool {
        self.disc.spot_checks += 1;
        let Some(span) = self.block_to_check() else {
            return true;
        };
        let (cached, disc) = self.blocks.split_at_mut(BLOCK_BYTES);
        let (cached, disc) = (
            &mut cached[..span.len().bytes()],
            &mut disc[..span.len().bytes()],
        );
        let read = self.lookup.read(
            &*self.store,
            self.client,
            span.start,
            cached,
            WaitMode::Brief,
        );
        if read.is_err() || drive(span.start, disc).is_err() {
            return true;
        }
        let same = cached == disc;
        self.store.with(|cache| {
            cache.update_client(self.client, |state| {
                state.status.spot_checks += 1;
                state.status.mismatches += u64::from(!same);
            });
            if !same && self.disc.damaged {
                // The blocks stay, since they may be the last good copy of this disc or of another.
                self.disc.unverified = false;
                cache.leave_row(self.client);
                cache.update_client(self.client, |state| {
                    state.status.damaged_samples = Some(DamagedSamples::Unmatched)
                });
            } else if !same {
                let ambiguous = self.disc.unverified && !self.disc.rewritable;

                self.disc.unverified = false;
                cache.drop_mismatched_disc(self.client, ambiguous);
            }
        });
        self.store.wake();
        same
    }
}
