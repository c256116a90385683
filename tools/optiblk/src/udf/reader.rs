// SPDX-License-Identifier: GPL-2.0

//! Reading a published tree back from the disc.

use super::{
    entry::{Data, Entry, Kind},
    folder::{self, Identifier},
    padded, volume, Block,
};
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    error::{Error, Result},
};
use std::collections::{HashSet, VecDeque};

/// Sectors are read in aligned chunks of this size, of which this many are kept.
const CHUNK: NonZeroSectors = NonZeroSectors::of::<32>();
const KEPT_CHUNKS: usize = 64;

/// The most bytes of a folder's data: enough for four million names.
const MAX_FOLDER_BYTES: u64 = 1 << 28;

/// Reads sectors of the disc.
pub type Read<'a> = dyn FnMut(DiscSector, &mut [u8]) -> Result + 'a;

/// The descriptors on a disc. A descriptor that is unreadable or wrong comes back as `None`.
pub struct Reader<'a, 'b> {
    read: &'a mut Read<'b>,
    /// The start of each chunk that has been tried, and its data if all of it could be read.
    chunks: VecDeque<(DiscSector, Option<Vec<u8>>)>,
    /// The first failure that does not lie in the sectors.
    failure: Option<Error>,
    /// The blocks that may still be decoded. On a forged disc, any number of entries can share their blocks.
    blocks_left: u64,
}

impl<'a, 'b> Reader<'a, 'b> {
    /// Reads nothing yet.
    pub fn new(read: &'a mut Read<'b>) -> Self {
        Self {
            read,
            chunks: VecDeque::new(),
            failure: None,
            blocks_left: u64::MAX,
        }
    }

    /// Fails if a `None` has been the drive's fault.
    pub fn check(&self) -> Result {
        self.failure.map_or(Ok(()), Err)
    }

    fn fetch(&mut self, span: Span<DiscSector>) -> Option<Vec<u8>> {
        let mut data = vec![0; span.len().bytes()];

        self.check().ok()?;
        match (self.read)(span.start, &mut data) {
            Ok(()) => return Some(data),
            Err(Error::Drive(error)) if error.is_local() => {}
            Err(error) => self.failure = Some(error),
        }
        None
    }

    /// The sector `at`.
    pub fn block(&mut self, at: DiscSector) -> Option<Block> {
        let start = at.floor(CHUNK);

        self.blocks_left = self.blocks_left.checked_sub(1)?;
        if !self.chunks.iter().any(|chunk| chunk.0 == start) {
            let data = self.fetch(Span::new(start, start.saturating_add(CHUNK)));

            self.chunks.truncate(KEPT_CHUNKS - 1);
            self.chunks.push_front((start, data));
        }
        match &self.chunks.iter().find(|chunk| chunk.0 == start)?.1 {
            Some(data) => Some(padded(data.get((at - start).bytes()..)?)),
            None => Some(padded(
                &self.fetch(Span::new(at, at.saturating_add(Sectors::ONE)))?,
            )),
        }
    }

    /// The position of the root folder's entry, from the file set descriptor `at`.
    pub fn root(&mut self, at: DiscSector) -> Option<DiscSector> {
        volume::root_of(&self.block(at)?, at)
    }

    /// Does [`Self::root`], and from then on decodes no more blocks than lie before the file set.
    pub fn bounded_root(&mut self, at: DiscSector) -> Option<DiscSector> {
        self.blocks_left = at.0.into();
        self.root(at)
    }

    /// The file entry `at`, and its unique id.
    pub fn entry(&mut self, at: DiscSector) -> Option<(Entry, u32)> {
        Entry::decode(at, &mut |at| self.block(at))
    }

    /// The identifiers in the `folder` whose entry lies `at` a position. The first is that of the parent.
    pub fn identifiers(&mut self, at: DiscSector, folder: &Entry) -> Option<Vec<Identifier>> {
        let extents = match (folder.kind, &folder.data, folder.size) {
            (Kind::Folder, Data::Extents(extents), ..=MAX_FOLDER_BYTES) => extents,
            (Kind::Folder, Data::Embedded(data), _) => return folder::decode(data, &[at]),
            _ => return None,
        };
        let size = usize::try_from(folder.size).ok()?;
        let sectors = extents.iter().flat_map(|extent| {
            (0..extent.sectors).map(|index| Some(extent.start?.saturating_add(Sectors(index))))
        });
        let positions: Vec<_> = sectors
            .take(size.div_ceil(SECTOR_BYTES))
            .collect::<Option<_>>()?;
        let blocks: Vec<_> = positions
            .iter()
            .map(|&at| self.block(at))
            .collect::<Option<_>>()?;

        folder::decode(blocks.as_flattened().get(..size)?, &positions)
    }

    /// Calls `f` once on each entry of the file set `at` that can be reached and read, with its position
    /// and unique id. Returns whether those were all.
    pub fn for_each_entry(
        &mut self,
        at: DiscSector,
        f: &mut dyn FnMut(DiscSector, &Entry, u32),
    ) -> Result<bool> {
        let root = self.bounded_root(at);
        let (mut folders, mut files) = (VecDeque::from_iter(root), Vec::new());
        let (mut seen, mut is_whole) = (HashSet::<_>::from_iter(root), root.is_some());

        // The folders lie together and so do the files, so each kind is read in one sweep.
        while let Some(at) = folders.pop_front() {
            let entry = self
                .entry(at)
                .inspect(|(entry, unique_id)| f(at, entry, *unique_id));
            let identifiers = entry.and_then(|(entry, _)| self.identifiers(at, &entry));

            is_whole &= identifiers.is_some();
            for identifier in identifiers
                .into_iter()
                .flatten()
                .skip(1)
                .filter(|found| seen.insert(found.entry))
            {
                match identifier.is_folder {
                    true => folders.push_back(identifier.entry),
                    false => files.push(identifier.entry),
                }
            }
        }
        files.sort();
        for at in files {
            is_whole &= self
                .entry(at)
                .inspect(|(entry, unique_id)| f(at, entry, *unique_id))
                .is_some();
        }
        self.check().map(|()| is_whole)
    }
}
