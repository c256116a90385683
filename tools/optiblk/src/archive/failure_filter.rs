// SPDX-License-Identifier: GPL-2.0

//! The drive below the read-ahead buffer. It remembers what has failed, since each failed read takes a real
//! drive seconds, and opening a volume and sweeping it meet the same damage.

use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span},
    device::{Drive, DriveError, Medium, Result},
};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// The most bytes of records that are kept for opening a log at one point after another.
const MAX_KEPT_BYTES: usize = 256 << 20;

pub(super) struct FailureFilter {
    pub(super) drive: Box<dyn Drive>,
    /// The end of a copy that seems longer than it is.
    pub(super) end: Option<DiscSector>,
    /// Sectors in an error-correction block, on a DVD or a BD. Those discs lose whole blocks.
    pub(super) block: Option<NonZeroSectors>,
    /// Sectors whose last read, alone, has failed.
    suspects: BTreeSet<DiscSector>,
    /// The start, the end and the error of each sector or block that is not read again.
    unreadable: BTreeMap<DiscSector, (DiscSector, DriveError)>,
    /// Whether the results of reads are to be kept, by their position and length.
    pub(super) keeps_reads: bool,
    kept: HashMap<(DiscSector, usize), Vec<u8>>,
    kept_bytes: usize,
}

impl FailureFilter {
    pub(super) fn new(drive: Box<dyn Drive>, medium: &Medium) -> Self {
        Self {
            drive,
            end: None,
            block: medium.correction_block,
            suspects: BTreeSet::new(),
            unreadable: BTreeMap::new(),
            keeps_reads: false,
            kept: HashMap::new(),
            kept_bytes: 0,
        }
    }

    pub(super) fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        let span = Span::at(at, Sectors::in_buffer(buffer));

        if self.end.is_some_and(|end| span.end > end) {
            return Err(DriveError::Io(Errno::IO.raw_os_error()));
        }
        match self.unreadable.range(..span.end).next_back() {
            Some((_, &(end, error))) if end > span.start => return Err(error),
            _ => {}
        }
        if let Some(kept) = self.kept.get(&(at, buffer.len())).filter(|_| !fresh) {
            buffer.copy_from_slice(kept);
            return Ok(());
        }
        let mut result = self.drive.read(at, buffer, fresh);

        // A marginal sector reads at the second try, and must not cost its whole block.
        if result.is_err_and(DriveError::blames_medium) && self.begins_new_damage(span) {
            result = self.drive.read(at, buffer, fresh);
        }
        match result {
            Err(error) if span.len() == Sectors::ONE && error.blames_medium() => {
                self.note_failure(at, error)
            }
            Ok(()) if span.len() == Sectors::ONE => drop(self.suspects.remove(&at)),
            _ => {}
        }
        if result.is_ok() && self.keeps_reads {
            self.keep(at, buffer);
        }
        result
    }

    fn keep(&mut self, at: DiscSector, data: &[u8]) {
        if self.kept_bytes >= MAX_KEPT_BYTES {
            self.forget_reads();
        }
        self.kept_bytes += data.len();
        self.kept.insert((at, data.len()), data.into());
    }

    fn forget_reads(&mut self) {
        (self.kept, self.kept_bytes) = Default::default();
    }

    /// See [`Drive::distrust`].
    pub(super) fn distrust(&mut self, span: Span<DiscSector>) {
        self.forget_reads();
        self.drive.distrust(span);
    }

    /// Whether `span` is the first sector of a block whose neighbours have not been given up.
    fn begins_new_damage(&self, span: Span<DiscSector>) -> bool {
        self.block.is_some_and(|len| {
            let neighbours = [span.start.back(len), span.start + len];

            span == Span::single(span.start.floor(len))
                && !neighbours.iter().any(|at| self.unreadable.contains_key(at))
        })
    }

    /// Gives up on a sector that has failed twice, and on a block whose first and last sectors have
    /// both failed.
    fn note_failure(&mut self, at: DiscSector, error: DriveError) {
        if !self.suspects.insert(at) {
            self.unreadable.insert(at, (at.next(), error));
        }
        let Some(block) = self.block.map(|len| Span::at(at.floor(len), len)) else {
            return;
        };
        if self.suspects.contains(&block.start)
            && self.suspects.contains(&block.end.back(Sectors::ONE))
        {
            for sector in block.iter() {
                self.suspects.remove(&sector);
                self.unreadable.remove(&sector);
            }
            self.unreadable.insert(block.start, (block.end, error));
        }
    }
}
