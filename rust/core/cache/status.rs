// SPDX-License-Identifier: GPL-2.0

//! The counters that the cache keeps for each client.

use super::CacheError;
use crate::base::{
    fields::write_counts,
    units::{Id, Sectors},
};
use core::fmt;

/// What has become of a foreign disc that has unreadable sample sectors.
#[derive(Clone, Copy, Debug)]
pub enum DamagedSamples {
    /// The user has not allowed a match by the readable sectors.
    NotTrusted,
    /// The readable sectors do not match exactly one cached disc.
    Unmatched,
    /// The readable sectors match one cached disc, which is in use.
    Matched,
}

impl fmt::Display for DamagedSamples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotTrusted => {
                "the disc cannot be identified, since some of its sample sectors cannot be read, and is read uncached; \
                 if the whole disc is in the cache, the option trust-damaged serves it from there"
            }
            Self::Unmatched => {
                "the disc cannot be identified, and is read uncached; some of its sample sectors cannot be read, and \
                 the rest of it does not match exactly one disc that is wholly in the cache"
            }
            Self::Matched => {
                "some of the disc's sample sectors cannot be read, and the others match one disc in the cache; copy \
                 its files while the cache has them"
            }
        })
    }
}

/// What the cache has done for one disc since it was put in.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    /// The disc's identity, if it is being cached.
    pub disc: Option<Id>,
    /// Whether the disc has unreadable sample sectors, and what has followed from that.
    pub damaged_samples: Option<DamagedSamples>,
    /// Why the whole cache is out of use, if it is.
    pub failure: Option<CacheError>,
    /// The bytes that are held of the disc.
    pub cached: u64,
    /// Requests that were served from memory.
    pub ram_hits: u64,
    /// Requests that were served from the partition.
    pub partition_hits: u64,
    /// Requests that needed the drive.
    pub misses: u64,
    /// Reads from the drive that each [`Rule`](super::Rule) has kept out.
    pub bypasses: [u64; 3],
    /// The rate that those rules count as fast enough, in bytes a second.
    pub rate: u64,
    /// The distance that those rules count as nearby.
    pub distance: Sectors,
    /// The sectors that the last miss was rounded out to.
    pub fetch: Sectors,
    /// Blocks that were not stored, for lack of memory or since the partition fell behind.
    pub dropped: u64,
    /// Blocks that failed their checksum.
    pub damaged: u64,
    /// Blocks that were compared with the disc.
    pub spot_checks: u64,
    /// Blocks that were compared with the disc and differed.
    pub mismatches: u64,
}

/// One `name=value` line for each field.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.failure, self.disc, self.damaged_samples) {
            (Some(error), ..) => {
                writeln!(f, "cache_state=failed\ncache_reason={error}\ncache_disc=")
            }
            (None, Some(id), None) => {
                writeln!(f, "cache_state=active\ncache_reason=\ncache_disc={id}")
            }
            (None, Some(id), Some(damage)) => writeln!(
                f,
                "cache_state=active\ncache_reason={damage}\ncache_disc={id}"
            ),
            (None, None, Some(damage)) => writeln!(
                f,
                "cache_state=unidentified\ncache_reason={damage}\ncache_disc="
            ),
            (None, None, None) => writeln!(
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
