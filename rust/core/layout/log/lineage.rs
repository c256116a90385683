// SPDX-License-Identifier: GPL-2.0

//! The evidence that tells a log from its copies, for reading.
//!
//! A log's checksums are read from the disc with its data, so a copy that has diverged would vouch
//! for its own data. Each summary names its *writer*, a number that is drawn at each attach, and a
//! writer appends to only one disc. So if a writer is known to have written this log up to some
//! position, then any summary of that writer up to that position is this log's, whichever disc has
//! it. Only other summaries call for a look at the log's newest summary, which is a long seek away.

use crate::{
    base::{
        codec::Decoder,
        host::Host,
        units::{DiscSector, Id, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    device::{Drive, PAIR, READ_TRIES},
    error::{local, Result},
    layout::common::guard::{identify_by_superblock, Evidence, Testimony, Verdict},
    ondisc::{
        log_footer::peek_footer,
        record::{Kind, Tag},
        superblock::{Superblock, FRAME},
    },
};

/// The number of writers that are remembered.
const WRITERS: usize = 16;

/// What the last sector of a summary says of the summary, unchecked.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Signature {
    end: DiscSector,
    /// The end of the summary before.
    previous: DiscSector,
    writer: u64,
    checksum: u64,
}

impl Signature {
    /// Reads the fields from where a summary that ended with the `sector` from `at` would have them.
    fn decode(sector: &[u8], at: DiscSector) -> Self {
        let (previous, writer) = peek_footer(sector);
        Self {
            end: at.next(),
            previous,
            writer,
            checksum: Decoder(&sector[SECTOR_BYTES - size_of::<u64>()..]).u64(),
        }
    }

    fn find(sector: &[u8], at: DiscSector) -> Option<Self> {
        Tag::find(sector, Kind::Summary, at.next()).map(|_| Self::decode(sector, at))
    }

    /// Whether `sector` ends this summary. Either random field shows that, so a misread of the other
    /// field is not taken for another disc.
    fn is_in(self, sector: &[u8]) -> bool {
        let found = Self::decode(sector, self.end.back(Sectors::ONE));
        found.writer == self.writer || found.checksum == self.checksum
    }
}

/// A writer, and the ends of the first and the last of its summaries that have been seen.
#[derive(Clone, Copy)]
struct WriterRange {
    writer: u64,
    first: DiscSector,
    last: DiscSector,
}

/// What is known of the history of the attached log.
pub(crate) struct Lineage {
    id: Id,
    /// The log's head. A kept recording, which has no checksums, lies before it.
    head: DiscSector,
    /// The head from which the superblock was read.
    readable_head: DiscSector,
    /// Whether the log's end has been found. Until then, there is nothing to compare a disc with.
    active: bool,
    /// The last summary that was written.
    written: Option<Signature>,
    /// The newest summary.
    tip: Option<Signature>,
    /// The two highest summaries that have been seen, which stand in for an unreadable tip.
    highest: [Option<Signature>; 2],
    writers: [Option<WriterRange>; WRITERS],
    /// The index in `writers` that the next unknown writer takes.
    oldest: usize,
}

/// The summaries that end in the `data` from `at`.
fn signatures(at: DiscSector, data: &[u8]) -> impl Iterator<Item = Signature> + '_ {
    Sectors::in_buffer(data).offsets().filter_map(move |index| {
        Signature::find(&data[index.bytes()..][..SECTOR_BYTES], at + index)
    })
}

/// Reads the sector before `end`, if that can be done in this many `tries`.
fn read_sector<'a>(
    drive: &mut impl Drive,
    end: DiscSector,
    tries: u32,
    scratch: &'a mut [u8],
) -> Result<Option<&'a [u8]>> {
    let pair = &mut scratch[..PAIR.bytes()];
    for attempt in 0..tries {
        if local(drive.read(end.back(PAIR), pair, attempt > 0))?.is_none() {
            return Ok(Some(&pair[SECTOR_BYTES..]));
        }
    }
    Ok(None)
}

fn read_signature(
    drive: &mut impl Drive,
    end: DiscSector,
    tries: u32,
    scratch: &mut [u8],
) -> Result<Option<Signature>> {
    let sector = read_sector(drive, end, tries, scratch)?;
    Ok(sector.and_then(|sector| Signature::find(sector, end.back(Sectors::ONE))))
}

/// The writer of the last summary that can be read in `span`, which is searched unit by unit.
pub(super) fn last_writer(
    drive: &mut impl Drive,
    span: Span<DiscSector>,
    unit: NonZeroSectors,
    scratch: &mut [u8],
) -> Result<Option<u64>> {
    let mut end = span.end.floor(unit);
    while end > span.start {
        if let Some(summary) = read_signature(drive, end, 1, scratch)? {
            return Ok(Some(summary.writer));
        }
        end = end.back(unit);
    }
    Ok(None)
}

impl Lineage {
    pub(crate) fn new(superblock: &Superblock) -> Self {
        Self {
            id: superblock.id(),
            head: superblock.head,
            readable_head: superblock.readable_head(),
            active: false,
            written: None,
            tip: None,
            highest: [None; 2],
            writers: [None; WRITERS],
            oldest: 0,
        }
    }

    /// Begins to gather evidence, once the log's end has been found.
    pub(super) fn activate(&mut self) {
        self.active = true;
    }

    /// Follows the log to its new `end`, where the summary lies that may have just been written.
    pub(crate) fn advance(
        &mut self,
        drive: &mut impl Drive,
        end: DiscSector,
        scratch: &mut [u8],
    ) -> Result {
        let tip = match self.written.filter(|written| written.end == end) {
            None => read_signature(drive, end, READ_TRIES, scratch)?,
            written => written,
        };
        // If the new tip cannot be read, the earlier tip still identifies the log.
        let Some(tip) = tip else {
            return Ok(());
        };
        let earlier = match self.tip.replace(tip) {
            None if tip.previous >= self.head + PAIR && tip.previous < end => {
                read_signature(drive, tip.previous, 1, scratch)?
            }
            earlier => earlier,
        };
        [Some(tip), earlier]
            .into_iter()
            .flatten()
            .for_each(|summary| self.remember(summary));
        Ok(())
    }

    fn remember(&mut self, summary: Signature) {
        let Signature { end, writer, .. } = summary;
        let [highest, second] = &mut self.highest;
        let is_below = |known: &Option<Signature>| known.is_none_or(|known| known.end < end);
        if is_below(highest) {
            *second = highest.replace(summary);
        } else if is_below(second) && highest.is_some_and(|highest| end < highest.end) {
            *second = Some(summary);
        }

        let mut known = self.writers.iter_mut().flatten();
        if let Some(range) = known.find(|range| range.writer == writer) {
            (range.first, range.last) = (range.first.min(end), range.last.max(end));
        } else {
            let (first, last) = (end, end);
            self.writers[self.oldest] = Some(WriterRange {
                writer,
                first,
                last,
            });
            self.oldest = (self.oldest + 1) % WRITERS;
        }
    }

    /// Whether the `data` from `at` has the newest summary, which proves the whole log.
    fn has_tip(&self, at: DiscSector, data: &[u8]) -> bool {
        signatures(at, data).any(|summary| self.tip == Some(summary))
    }

    /// Whether the `data` from `at` is safe to pass on, whichever disc it came from. That is so if each
    /// summary in it is known to be this log's, since the log checks all other sectors against
    /// summaries.
    fn vouches_for(&self, at: DiscSector, data: &[u8]) -> bool {
        let is_known = |summary: Signature| {
            let mut known = self.writers.iter().flatten();
            known.any(|range| range.writer == summary.writer && summary.end <= range.last)
        };
        at >= self.head && signatures(at, data).all(is_known)
    }
}

impl<H: Host> Evidence<H> for Lineage {
    const CHECKS_BEFORE_READ: bool = false;

    /// Looks for the newest summary, or else for the nearest evidence that can be read. A log that
    /// has grown counts as the same, since it still has all that was attached.
    fn identify(&mut self, drive: &mut impl Drive, scratch: &mut [u8]) -> Result<Verdict> {
        if !self.active {
            return Ok(Verdict::Same);
        }
        let others = self.highest.into_iter().filter(|&other| other != self.tip);
        for summary in [self.tip].into_iter().chain(others).flatten() {
            match read_sector(drive, summary.end, READ_TRIES, scratch)? {
                Some(sector) if summary.is_in(sector) => return Ok(Verdict::Same),
                // Some drives return zeros for what they cannot read.
                Some(sector) if sector.iter().any(|&byte| byte != 0) => {
                    return Ok(Verdict::Different)
                }
                _ if drive.medium()?.recorded < summary.end => return Ok(Verdict::Different),
                _ => {}
            }
        }
        identify_by_superblock(drive, self.id, self.readable_head, scratch)
    }

    fn judge(&self, at: DiscSector, data: &[u8]) -> Testimony {
        if !self.active || self.has_tip(at, data) {
            Testimony::ProvesDisc
        } else if self.vouches_for(at, data) {
            Testimony::Harmless
        } else {
            Testimony::Unproven
        }
    }

    fn note_read(&mut self, at: DiscSector, data: &[u8]) {
        if self.active {
            signatures(at, data).for_each(|summary| self.remember(summary));
        }
    }

    fn note_write(&mut self, at: DiscSector, data: &[u8]) {
        self.written = signatures(at, data).last().or(self.written);
    }

    /// Reads who has written the log halfway between `from` and the next known writer. A reader that
    /// goes through an earlier writer's part of the log then needs a few checks, and not one after each
    /// pause.
    fn look_ahead(
        &mut self,
        drive: &mut impl Drive,
        from: DiscSector,
        scratch: &mut [u8],
    ) -> Result {
        let starts = self.writers.iter().flatten().map(|range| range.first);
        let next = starts.filter(|&first| first > from).min().unwrap_or(from);
        // Each frame ends with a summary, unless a defect lies there.
        let middle = (from + (next - from) / 2).floor(FRAME);
        if middle > from && from >= self.head {
            let summary = read_signature(drive, middle, 1, scratch)?;
            summary
                .into_iter()
                .for_each(|summary| self.remember(summary));
        }
        Ok(())
    }
}
