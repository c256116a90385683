// SPDX-License-Identifier: GPL-2.0

//! What is not worth caching: three rules, and the measurements that they rest on.

use super::{
    index::Slot,
    trials::{Scores, MAX_FETCH},
    Header, Partition, BLOCK, PAIR_BYTES,
};
use crate::{
    base::{
        host::Host,
        units::{sectors_in, size, DiscSector, Span},
    },
    device::Result,
};

const MICROSECONDS: u64 = 1_000_000;

/// A meter remembers about this many sectors: 8 MiB.
const MEMORY: u64 = 4096;

/// Reads this close are nearby, however quickly the drive seeks: 128 KiB.
const MIN_DISTANCE: u32 = 64;

/// When the rules apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum When {
    /// Once storing a block costs another.
    #[default]
    Full,
    /// From the start.
    Always,
    /// Not at all.
    Never,
}

impl When {
    /// Every choice.
    pub const ALL: [Self; 3] = [Self::Full, Self::Always, Self::Never];

    /// Its name in the settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Always => "always",
            Self::Never => "never",
        }
    }
}

/// What the user chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// When the rules apply.
    pub when: When,
    /// The KiB a second that are fast enough; zero for half of what the drive can do.
    pub rate_kib: u32,
    /// The KiB that are nearby; zero for what the drive reads in the time of a seek.
    pub distance_kib: u32,
    /// By how many percent the drive may be slower than the partition, and count as no slower.
    pub margin: u32,
    /// The KiB that a miss is rounded out to, if [`Self::is_fetch_size`]; zero for what serves best.
    pub fetch_kib: u32,
    /// Recognise a foreign rewritable disc by its samples, as if it could not change.
    pub trust_rewritable: bool,
}

impl Settings {
    /// Whether a miss can be rounded out to this many KiB.
    pub fn is_fetch_size(kib: u32) -> bool {
        kib.is_power_of_two() && (BLOCK..=MAX_FETCH).contains(&(kib / 2))
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            when: When::Full,
            rate_kib: 0,
            distance_kib: 0,
            margin: 25,
            fetch_kib: 0,
            trust_rewritable: false,
        }
    }
}

/// A reason to leave a read out of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// It continues a stream that the drive delivers fast enough.
    Stream,
    /// It is close to the last, and such reads have come fast enough.
    Nearby,
    /// The drive serves it about as quickly as the partition would.
    Quick,
}

/// Sectors, and the time that they took. The older ones count less and less.
#[derive(Clone, Copy, Default)]
struct Meter {
    sectors: u64,
    time: u64,
}

impl Meter {
    fn add(&mut self, sectors: u32, time: u64) {
        if self.sectors > MEMORY {
            (self.sectors, self.time) = (self.sectors / 2, self.time / 2);
        }
        self.sectors += u64::from(sectors);
        self.time += time.clamp(1, 1000 * MICROSECONDS);
    }

    /// Bytes a second.
    fn rate(self) -> Option<u64> {
        (self.sectors * size(1) * MICROSECONDS).checked_div(self.time)
    }

    fn time_for(self, sectors: u32) -> Option<u64> {
        self.time
            .saturating_mul(sectors.into())
            .checked_div(self.sectors)
    }
}

/// How fast a partition reads.
#[derive(Clone, Copy)]
pub(super) struct Speed {
    transfer: Meter,
    latency: u64,
}

impl Speed {
    /// Times a few scattered reads and a long one.
    pub(super) fn measure<H: Host>(
        partition: &impl Partition,
        header: &Header,
        buffer: &mut [u8],
    ) -> Result<Self> {
        let timed = |eighths: u32, buffer: &mut [u8]| {
            let start = H::uptime();
            partition.read(header.data(Slot(header.slots / 8 * eighths)), buffer)?;
            Ok(H::uptime().since(start).as_micros())
        };
        let mut times = [0; 3];
        for (time, eighths) in times.iter_mut().zip([7, 0, 6]) {
            *time = timed(eighths, &mut buffer[..PAIR_BYTES])?;
        }
        let [a, b, c] = times;
        let latency = a.max(b).min(a.min(b).max(c));
        let mut transfer = Meter::default();
        let time: Result<u64> = timed(3, buffer);
        transfer.add(sectors_in(buffer), time?.saturating_sub(latency));
        Ok(Self { transfer, latency })
    }
}

/// Watches the reads that reach a drive.
#[derive(Default)]
pub(super) struct Judge {
    pub(super) settings: Settings,
    /// The end of the last one.
    head: Option<DiscSector>,
    /// Reads that needed no seek.
    transfer: Meter,
    /// The time of a short seek, and of a long one.
    seeks: [Option<u64>; 2],
    /// The present run of contiguous reads, and of nearby ones, each with the seek that began it.
    stream: Meter,
    nearby: Meter,
}

impl Judge {
    /// The bytes a second that are fast enough. A stream reaches half of the drive's rate once it
    /// has lasted as long as its seek, so the part that the seek would delay is cached.
    pub(super) fn rate(&self) -> Option<u64> {
        match self.settings.rate_kib {
            0 => self.transfer.rate().map(|rate| rate / 2),
            kib => Some(u64::from(kib) << 10),
        }
    }

    /// Whether the drive's own rate has been measured.
    pub(super) fn knows_rate(&self) -> bool {
        self.transfer.rate().is_some()
    }

    /// The sectors that are nearby.
    pub(super) fn distance(&self) -> u32 {
        let passed =
            (self.seeks[1].unwrap_or(0) * self.transfer.sectors).checked_div(self.transfer.time);
        match self.settings.distance_kib {
            0 => passed
                .unwrap_or(0)
                .try_into()
                .unwrap_or(u32::MAX)
                .max(MIN_DISTANCE),
            kib => kib / 2,
        }
    }

    /// The sectors that a miss is rounded out to. Until the cache is `full`, what has been fetched in
    /// vain may yet be used, so reading counts half.
    pub(super) fn fetch_size(&self, scores: &Scores, full: bool) -> u32 {
        if Settings::is_fetch_size(self.settings.fetch_kib) {
            return self.settings.fetch_kib / 2;
        }
        scores.best(|seeks, sectors| {
            let seeking = self.seeks[1]?.saturating_mul(seeks.into());
            let reading = self.transfer.time_for(sectors)? >> u32::from(!full);
            Some(seeking.saturating_add(reading))
        })
    }

    /// How far the head is from `span`, and whether that is far.
    fn gap(&self, span: Span<DiscSector>) -> (u32, bool) {
        let gap = self
            .head
            .map_or(u32::MAX, |head| head.0.abs_diff(span.start.0));
        (gap, gap > self.distance())
    }

    /// The first rule that speaks against caching `span`, if that were read next.
    pub(super) fn rule(&self, span: Span<DiscSector>, partition: Speed) -> Option<Rule> {
        let (gap, far) = self.gap(span);
        let fast = |run: Meter| {
            run.rate()
                .zip(self.rate())
                .is_some_and(|(rate, enough)| rate >= enough)
        };
        if gap == 0 && fast(self.stream) {
            return Some(Rule::Stream);
        }
        if gap > 0 && !far && fast(self.nearby) {
            return Some(Rule::Nearby);
        }
        // What needs no seek on the disc would need none on the partition.
        let (seek, latency) = if gap == 0 {
            (0, 0)
        } else {
            (self.seeks[usize::from(far)]?, partition.latency)
        };
        let drive = seek + self.transfer.time_for(span.len())?;
        let partition = latency.saturating_add(partition.transfer.time_for(span.len())?);
        (drive * 100 <= partition.saturating_mul(100 + u64::from(self.settings.margin)))
            .then_some(Rule::Quick)
    }

    /// Takes note that reading `span` took `time` microseconds.
    pub(super) fn note(&mut self, span: Span<DiscSector>, time: u64) {
        let (gap, far) = self.gap(span);
        if gap == 0 {
            self.transfer.add(span.len(), time);
        } else {
            let seek = time
                .saturating_sub(self.transfer.time_for(span.len()).unwrap_or(0))
                .min(1000 * MICROSECONDS);
            let mean = &mut self.seeks[usize::from(far)];
            *mean = Some(mean.map_or(seek, |mean| (3 * mean + seek) / 4));
            self.stream = Meter::default();
        }
        if far {
            self.nearby = Meter::default();
        }
        self.stream.add(span.len(), time);
        self.nearby.add(span.len(), time);
        self.head = Some(span.end);
    }
}
