// SPDX-License-Identifier: GPL-2.0

//! The timing model: what it costs to get to an address, and to read or record there.

use crate::{
    media::Family,
    spiral::{radius, INNER, OUTER},
    units::{Lba, Nanos, SECTOR_BYTES_U64},
};

const MILLIMETRE: u64 = 1000;

/// The time for one kind of move of the head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SeekCost {
    /// What any such move costs.
    pub base: Nanos,
    /// What each millimetre adds.
    pub per_millimetre: Nanos,
}

/// A transfer rate that changes linearly with the radius, in bytes per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// At the innermost track.
    pub inner: u32,
    /// At the outermost track.
    pub outer: u32,
}

/// How the drive moves over one family of media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mechanics {
    /// A move of less than a millimetre.
    pub short_seek: SeekCost,
    /// Any longer move.
    pub long_seek: SeekCost,
    /// One turn of the disc. Each seek waits for half of it.
    pub rotation: Nanos,
    /// The rate of reading.
    pub read: Rate,
    /// The rate of recording.
    pub write: Rate,
}

/// The figures of the timing model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// For CDs.
    pub cd: Mechanics,
    /// For DVDs.
    pub dvd: Mechanics,
    /// For Blu-ray discs.
    pub bd: Mechanics,
    /// What it costs to end a recording, beyond emptying the buffer.
    pub flush: Nanos,
    /// How long the drive retries a recorded sector before it reports the sector as unreadable.
    pub failed_read: Nanos,
}

impl Default for Timing {
    fn default() -> Timing {
        let seek = |base_millis, micros_per_millimetre| SeekCost {
            base: Nanos::from_millis(base_millis),
            per_millimetre: Nanos::from_micros(micros_per_millimetre),
        };
        let tenths = |family: Family, inner, outer| Rate {
            inner: family.base_rate() / 10 * inner,
            outer: family.base_rate() / 10 * outer,
        };
        let dvd = Mechanics {
            short_seek: seek(35, 50_000),
            long_seek: seek(75, 4500),
            rotation: Nanos::from_micros(16_300),
            read: Rate {
                inner: 35 * (1 << 20) / 10,
                outer: 84 * (1 << 20) / 10,
            },
            write: tenths(Family::Dvd, 67, 160),
        };

        Timing {
            cd: Mechanics {
                rotation: Nanos::from_micros(6250),
                read: tenths(Family::Cd, 200, 480),
                write: tenths(Family::Cd, 166, 400),
                ..dvd
            },
            dvd,
            bd: Mechanics {
                short_seek: seek(50, 67_000),
                long_seek: seek(110, 7000),
                rotation: Nanos::from_micros(12_400),
                read: tenths(Family::Bd, 25, 60),
                write: tenths(Family::Bd, 60, 60),
            },
            flush: Nanos::from_millis(200),
            failed_read: Nanos::from_millis(6000),
        }
    }
}

impl Timing {
    pub(crate) fn of(&self, family: Family) -> &Mechanics {
        match family {
            Family::Cd => &self.cd,
            Family::Dvd => &self.dvd,
            Family::Bd => &self.bd,
        }
    }
}

impl Mechanics {
    /// The time to move from one address to another and wait for it to come round.
    pub(crate) fn seek(&self, family: Family, from: Lba, to: Lba) -> Nanos {
        let distance = radius(family, from).abs_diff(radius(family, to));
        let cost = if distance < MILLIMETRE {
            self.short_seek
        } else {
            self.long_seek
        };
        let travel = Nanos(cost.per_millimetre.0.saturating_mul(distance) / MILLIMETRE);

        cost.base + travel + Nanos(self.rotation.0 / 2)
    }
}

impl Rate {
    /// This rate under a limit in bytes per second. No drive turns slower than 1x.
    pub(crate) fn limited(self, family: Family, limit: u32) -> Rate {
        let limit = limit.max(family.base_rate());

        Rate {
            inner: self.inner.min(limit),
            outer: self.outer.min(limit),
        }
    }

    /// Bytes per second at `lba`, never zero.
    pub(crate) fn at(self, family: Family, lba: Lba) -> u32 {
        let radius = radius(family, lba);
        let sum =
            u64::from(self.inner) * (OUTER - radius) + u64::from(self.outer) * (radius - INNER);

        u32::try_from(sum / (OUTER - INNER)).map_or(u32::MAX, |rate| rate.max(1))
    }

    /// The time for `sectors` from `start` to pass under the head.
    pub(crate) fn pass(self, family: Family, start: Lba, sectors: u32) -> Nanos {
        let rate = u64::from(self.at(family, start + sectors / 2));
        let per_sector = SECTOR_BYTES_U64 * 1_000_000_000 / rate;

        Nanos(per_sector.saturating_mul(u64::from(sectors)))
    }
}
