// SPDX-License-Identifier: GPL-2.0

//! What is not worth caching: three rules, and the measurements that they rest on.

use super::{
    index::Slot,
    shadow::{Scores, MAX_FETCH},
    Header, Partition, BLOCK, PAIR_BYTES,
};
use crate::{
    base::{
        host::Host,
        time::Duration,
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    device::Result,
};

const SECOND: Duration = Duration::from_secs(1);

/// A measured time is kept within these limits, so that rates neither divide by zero nor overflow.
const MIN_TIME: Duration = Duration::from_micros(1);
const MAX_TIME: Duration = Duration::from_secs(1000);

/// A meter halves its totals once it has seen this many sectors: 8 MiB.
const DECAY_SECTORS: Sectors = Sectors(4096);

/// Reads within this distance count as nearby, however quickly the drive seeks: 128 KiB.
const MIN_DISTANCE: Sectors = Sectors(64);

/// For the choice of a fetch size, a seek costs at least as much as reading this many sectors, or else this
/// time. Any real drive is slower, but an emulated drive can seem to seek in no time.
const LEAST_SEEK: (Sectors, Duration) = (Sectors(256), Duration::from_millis(75));

/// When the rules apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum When {
    /// Once the cache is full, so that storing a block evicts another.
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

    /// The name of this choice in the settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Always => "always",
            Self::Never => "never",
        }
    }
}

/// The user's settings for one drive's use of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// When the rules apply.
    pub when: When,
    /// The rate in KiB a second that counts as fast enough. Zero stands for half of the drive's rate.
    pub rate_kib: u32,
    /// The distance in KiB that counts as nearby. Zero stands for what the drive reads in the time of
    /// a seek.
    pub distance_kib: u32,
    /// By how many percent the drive may be slower than the partition, and count as no slower.
    pub margin: u32,
    /// The KiB that a miss is rounded out to; see [`Self::is_fetch_size`]. Zero lets the shadow
    /// caches choose.
    pub fetch_kib: u32,
    /// Recognise a foreign rewritable disc by its samples, as if it could not change.
    pub trust_rewritable: bool,
    /// Recognise a foreign disc by the sample sectors that can still be read, if they match one cached disc.
    pub trust_damaged: bool,
}

impl Settings {
    /// Whether a miss can be rounded out to this many KiB.
    pub fn is_fetch_size(kib: u32) -> bool {
        Self::fetch_size(kib).is_some()
    }

    /// The fetch size of this many KiB, if a miss can be rounded out to it.
    fn fetch_size(kib: u32) -> Option<NonZeroSectors> {
        NonZeroSectors::new(Sectors(kib / 2))
            .filter(|size| kib.is_power_of_two() && (BLOCK..=MAX_FETCH).contains(size))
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
            trust_damaged: false,
        }
    }
}

/// A reason to leave a read out of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The read continues a stream that the drive delivers fast enough.
    Stream,
    /// The read is close to the previous read, and the drive has served nearby reads fast enough.
    Nearby,
    /// The drive serves the read about as quickly as the partition would.
    Quick,
}

/// Measures a rate from sectors and the time that they took. Older reads count less and less.
#[derive(Clone, Copy, Default)]
struct Meter {
    sectors: Sectors,
    time: Duration,
}

impl Meter {
    fn add(&mut self, sectors: Sectors, time: Duration) {
        if self.sectors > DECAY_SECTORS {
            (self.sectors, self.time) = (self.sectors / 2, self.time.half());
        }
        self.sectors += sectors;
        self.time += time.clamp(MIN_TIME, MAX_TIME);
    }

    /// Bytes a second, once anything has been measured.
    fn rate(self) -> Option<u64> {
        self.sectors
            .size()
            .saturating_mul(SECOND.as_micros())
            .checked_div(self.time.as_micros())
    }

    /// The time that reading this many `sectors` takes at the measured rate.
    fn time_for(self, sectors: Sectors) -> Option<Duration> {
        (self.time * sectors.0)
            .as_micros()
            .checked_div(self.sectors.into())
            .map(Duration::from_micros)
    }

    /// The sectors that are read in this `time` at the measured rate.
    fn sectors_in(self, time: Duration) -> Option<Sectors> {
        let sectors = (time * self.sectors.0)
            .as_micros()
            .checked_div(self.time.as_micros())?;

        Some(sectors.try_into().map_or(Sectors::MAX, Sectors))
    }
}

/// How fast a partition reads.
#[derive(Clone, Copy)]
pub(super) struct PartitionSpeed {
    transfer: Meter,
    latency: Duration,
}

impl PartitionSpeed {
    /// Takes the latency from the median of three scattered reads, and the rate from one long read.
    pub(super) fn measure<H: Host>(
        partition: &impl Partition,
        header: &Header,
        buffer: &mut [u8],
    ) -> Result<Self> {
        let timed = |eighths: u32, buffer: &mut [u8]| {
            let start = H::uptime();
            partition.read(header.data(Slot(header.slots / 8 * eighths)), buffer)?;
            Ok(H::uptime().since(start))
        };
        let mut times = [Duration::ZERO; 3];
        for (time, eighths) in times.iter_mut().zip([7, 0, 6]) {
            *time = timed(eighths, &mut buffer[..PAIR_BYTES])?;
        }
        let [a, b, c] = times;
        let latency = a.max(b).min(a.min(b).max(c));
        let mut transfer = Meter::default();
        let time: Result<Duration> = timed(3, buffer);
        transfer.add(Sectors::in_buffer(buffer), time?.saturating_sub(latency));
        Ok(Self { transfer, latency })
    }
}

/// Measures the reads that reach a drive, and decides which of them are not worth caching.
#[derive(Default)]
pub(super) struct BypassPolicy {
    pub(super) settings: Settings,
    /// The end of the previous read, which is where the drive's head is.
    head: Option<DiscSector>,
    /// The drive's rate, from the reads that needed no seek.
    transfer: Meter,
    /// The mean time of a short seek and of a long seek, in that order.
    seeks: [Option<Duration>; 2],
    /// The present run of contiguous reads, including the seek that began the run.
    stream: Meter,
    /// The present run of nearby reads, including the seek that began the run.
    nearby: Meter,
}

impl BypassPolicy {
    /// The rate in bytes a second that counts as fast enough. A stream reaches half of the drive's
    /// rate once it has lasted as long as its seek. So the start of a stream, which the seek would
    /// delay, is cached.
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

    /// The distance within which a read counts as nearby.
    pub(super) fn distance(&self) -> Sectors {
        match self.settings.distance_kib {
            0 => {
                let per_seek = self.seeks[1].and_then(|seek| self.transfer.sectors_in(seek));

                per_seek.unwrap_or_default().max(MIN_DISTANCE)
            }
            kib => Sectors(kib / 2),
        }
    }

    /// The sectors that a miss is rounded out to. Until the cache is `full`, data that was fetched in
    /// vain stays and may yet be used, so only half of the transfer time is counted.
    pub(super) fn fetch_size(&self, scores: &Scores, full: bool) -> NonZeroSectors {
        if let Some(size) = Settings::fetch_size(self.settings.fetch_kib) {
            return size;
        }
        scores.best(|seeks, sectors| {
            let least = self.transfer.time_for(LEAST_SEEK.0)?.min(LEAST_SEEK.1);
            let seeking = self.seeks[1].unwrap_or_default().max(least) * seeks;
            let reading = self.transfer.time_for(sectors)?;

            Some(seeking + if full { reading } else { reading.half() })
        })
    }

    /// The distance from the drive's head to the start of `span`.
    fn gap(&self, span: Span<DiscSector>) -> Sectors {
        self.head.map_or(Sectors::MAX, |head| {
            (head - span.start).max(span.start - head)
        })
    }

    /// The first rule that speaks against caching `span`, if that were read next.
    pub(super) fn rule(&self, span: Span<DiscSector>, partition: PartitionSpeed) -> Option<Rule> {
        let gap = self.gap(span);
        let far = gap > self.distance();
        let fast = |run: Meter| {
            run.rate()
                .zip(self.rate())
                .is_some_and(|(rate, enough)| rate >= enough)
        };
        if gap.is_zero() && fast(self.stream) {
            return Some(Rule::Stream);
        }
        if !gap.is_zero() && !far && fast(self.nearby) {
            return Some(Rule::Nearby);
        }
        // A read that needs no seek on the disc would need none on the partition.
        let (seek, latency) = if gap.is_zero() {
            (Duration::ZERO, Duration::ZERO)
        } else {
            (self.seeks[usize::from(far)]?, partition.latency)
        };
        let drive = seek + self.transfer.time_for(span.len())?;
        let partition = latency + partition.transfer.time_for(span.len())?;
        (drive * 100 <= partition * self.settings.margin.saturating_add(100)).then_some(Rule::Quick)
    }

    /// Records that the drive has taken this `time` to read `span`.
    pub(super) fn record_read(&mut self, span: Span<DiscSector>, time: Duration) {
        let gap = self.gap(span);
        let far = gap > self.distance();
        if gap.is_zero() {
            self.transfer.add(span.len(), time);
        } else {
            let seek = time
                .saturating_sub(self.transfer.time_for(span.len()).unwrap_or_default())
                .min(MAX_TIME);
            let mean = &mut self.seeks[usize::from(far)];
            *mean = Some(mean.map_or(seek, |mean| (mean * 3 + seek).half().half()));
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
