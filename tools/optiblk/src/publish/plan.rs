// SPDX-License-Identifier: GPL-2.0

//! What each node of a tree becomes in UDF, and where its entry lies.

use crate::{
    placement::Placement,
    tree::{Attributes, Contents, Tree},
    udf::{
        entry::{push_extent, Data, Entry, Extent, Kind, MAX_EMBEDDED},
        folder,
        name::{encode_link, encode_name},
        representable, PARTITION_START,
    },
};
use optiblk_core::base::units::{DiscSector, Sectors, Span, SECTOR_BYTES};
use std::{collections::HashMap, ops::Range, path::PathBuf};

/// The most zeros that are recorded for holes to point at: 1 MiB.
pub(super) const MAX_ZEROS: Sectors = Sectors(512);

/// Some readers refuse extents that are not recorded. So a hole points at recorded zeros again and again,
/// unless it has more sectors than this: 16 GiB.
const MAX_RECORDED_HOLE: u64 = 1 << 23;

/// Even a hole takes an extent for each GiB.
const MAX_FILE_BYTES: u64 = 1 << 44;

/// Something that the published tree does not have as the volume has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Omission {
    /// The path in the volume.
    pub path: PathBuf,
    /// What differs, in words.
    pub what: String,
}

/// A name in a folder.
pub(super) struct Child {
    pub(super) name: Vec<u8>,
    pub(super) node: usize,
}

/// The place of a file entry on the disc.
#[derive(Clone, Copy)]
pub(super) struct Placed {
    pub(super) at: DiscSector,
    pub(super) unique_id: u32,
}

/// Data that has to be copied, since no extent can point at it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Copy {
    /// A sector before the partition, which only a kept recording can have.
    Sector(DiscSector),
    /// One block of the bytes of a node that is too large to be embedded.
    Bytes { node: usize, block: usize },
}

/// A tree on its way to the disc.
pub(super) struct Plan<'a> {
    pub(super) tree: &'a Tree,
    placement: &'a Placement,
    /// For each node: how many identifiers point to it, which is zero if it is left out.
    links: Vec<u32>,
    /// For each node: where its entry lies, once that has been read back.
    pub(super) placed: Vec<Option<Placed>>,
    /// The zeros to which holes point. Until there are any, the longest run stands in for them.
    pub(super) zeros: Span<DiscSector>,
    pub(super) copies: HashMap<Copy, DiscSector>,
    pub(super) omissions: Vec<Omission>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(tree: &'a Tree, placement: &'a Placement) -> Self {
        let (mut links, mut omissions) = (vec![0; tree.0.len()], Vec::new());

        tree.for_each_path(|path, index| {
            let node = &tree.0[index];
            let mut omit = |what: String| {
                omissions.push(Omission {
                    path: path.into(),
                    what,
                })
            };

            match &node.contents {
                Contents::Special => {
                    return omit("a device, socket or named pipe is left out".into())
                }
                Contents::File(size, _) if *size > MAX_FILE_BYTES => {
                    return omit("a sparse file of more than 16 TiB is left out".into())
                }
                Contents::Link(target) if encode_link(target).1 => {
                    omit("a name in the link's target is changed".into())
                }
                // The parent identifier of each folder in it points to it too.
                Contents::Folder(entries) => {
                    links[index] += entries
                        .iter()
                        .map(|&(_, child)| {
                            u32::from(matches!(tree.0[child].contents, Contents::Folder(_)))
                        })
                        .sum::<u32>()
                }
                _ => {}
            }
            links[index] += 1;
            if let Some(stand_in) = path.file_name().and_then(|name| encode_name(name).1) {
                omit(format!(
                    "the name is too long or is not UTF-8, and becomes {stand_in}"
                ));
            }
            if node.has_extended_attributes {
                omit("the extended attributes and access control lists are left out".into());
            }
        });
        Self {
            tree,
            placement,
            links,
            placed: vec![None; tree.0.len()],
            zeros: Span::default(),
            copies: HashMap::new(),
            omissions,
        }
    }

    pub(super) fn is_folder(&self, node: usize) -> bool {
        matches!(self.tree.0[node].contents, Contents::Folder(_))
    }

    /// The nodes that get an entry, and are folders or are not.
    pub(super) fn nodes(&self, folders: bool) -> Vec<usize> {
        (0..self.links.len())
            .filter(|&node| self.links[node] > 0 && self.is_folder(node) == folders)
            .collect()
    }

    /// The numbers of files and of folders. UDF counts a file once for each of its names.
    pub(super) fn counts(&self) -> (u32, u32) {
        let files = self
            .nodes(false)
            .into_iter()
            .map(|node| self.links[node])
            .sum();

        (files, self.nodes(true).len().try_into().unwrap_or(u32::MAX))
    }

    /// The names in a folder.
    pub(super) fn children(&self, folder: usize) -> Vec<Child> {
        let Contents::Folder(entries) = &self.tree.0[folder].contents else {
            return Vec::new();
        };
        let kept = entries.iter().filter(|&&(_, node)| self.links[node] > 0);

        kept.map(|(name, node)| Child {
            name: encode_name(name).0,
            node: *node,
        })
        .collect()
    }

    /// The bytes of a folder's data that its parent's identifier takes, and then those of its `children`.
    pub(super) fn lay_out(children: &[Child]) -> Vec<Range<usize>> {
        folder::lay_out(
            [0].into_iter()
                .chain(children.iter().map(|child| child.name.len())),
        )
    }

    /// The blocks that the data of a folder with this `layout` takes, which are none if it fits into the entry.
    pub(super) fn data_blocks(layout: &[Range<usize>]) -> usize {
        match layout.last().map_or(0, |last| last.end) {
            ..=MAX_EMBEDDED => 0,
            bytes => bytes.div_ceil(SECTOR_BYTES),
        }
    }

    /// The data of a node that lies in no sector of the volume.
    pub(super) fn bytes(&self, node: usize) -> Option<Vec<u8>> {
        match &self.tree.0[node].contents {
            Contents::Inline(data) => Some(data.clone()),
            Contents::Link(target) => Some(encode_link(target).0),
            _ => None,
        }
    }

    /// The stretches of a file on the disc, with its holes joined.
    pub(super) fn stretches(&self, node: usize) -> Vec<(Option<DiscSector>, u64)> {
        let mut stretches: Vec<(Option<DiscSector>, u64)> = Vec::new();
        let mut add = |start, sectors| match (stretches.last_mut(), start) {
            _ if sectors == 0 => {}
            (Some((None, hole)), None) => *hole += sectors,
            _ => stretches.push((start, sectors)),
        };

        if let Contents::File(_, runs) = &self.tree.0[node].contents {
            for run in runs {
                match run.start.zip(u32::try_from(run.sectors).ok()) {
                    Some((start, sectors)) => self.placement.pieces(
                        Span::new(start, start.saturating_add(Sectors(sectors))),
                        &mut add,
                    ),
                    None => add(None, run.sectors),
                }
            }
        }
        stretches
    }

    /// The data of a node that has to be copied.
    pub(super) fn copies_of(&self, node: usize) -> Vec<Copy> {
        if let Some(bytes) = self.bytes(node) {
            let blocks = if bytes.len() > MAX_EMBEDDED {
                bytes.len().div_ceil(SECTOR_BYTES)
            } else {
                0
            };

            return (0..blocks)
                .map(|block| Copy::Bytes { node, block })
                .collect();
        }
        let starts = self
            .stretches(node)
            .into_iter()
            .filter_map(|(start, sectors)| Some((start?, sectors)));
        let early = starts
            .flat_map(|(start, sectors)| Span::new(start, PARTITION_START).iter().zip(0..sectors));

        early.map(|(at, _)| Copy::Sector(at)).collect()
    }

    /// The longest hole in a file that points at recorded zeros.
    pub(super) fn longest_hole(&self, node: usize) -> Sectors {
        let holes = self
            .stretches(node)
            .into_iter()
            .filter(|&(start, sectors)| start.is_none() && sectors <= MAX_RECORDED_HOLE);

        Sectors(
            holes
                .filter_map(|(_, sectors)| sectors.try_into().ok())
                .max()
                .unwrap_or(0),
        )
    }

    fn push_hole(&self, extents: &mut Vec<Extent>, mut sectors: u64) {
        let zeros = Some(self.zeros)
            .filter(|zeros| !zeros.is_empty())
            .unwrap_or(Span::at(PARTITION_START, MAX_ZEROS));

        if sectors > MAX_RECORDED_HOLE {
            return push_extent(extents, None, sectors);
        }
        while sectors > 0 {
            let part = sectors.min(zeros.len().into());

            push_extent(extents, Some(zeros.start), part);
            sectors -= part;
        }
    }

    /// The entry of a node with this `size` and `data`.
    pub(super) fn entry_with(&self, node: usize, kind: Kind, size: u64, data: Data) -> Entry {
        let attributes = self.tree.0[node].attributes;
        let [accessed, modified, changed] =
            [attributes.accessed, attributes.modified, attributes.changed].map(representable);

        Entry {
            kind,
            attributes: Attributes {
                accessed,
                modified,
                changed,
                ..attributes
            },
            links: self.links[node].try_into().unwrap_or(u16::MAX),
            size,
            data,
        }
    }

    /// The entry of a node that is no folder. Data that has yet to be copied counts as a hole.
    pub(super) fn file_entry(&self, node: usize) -> Entry {
        let is_link = matches!(self.tree.0[node].contents, Contents::Link(_));
        let (kind, mut extents) = (if is_link { Kind::Link } else { Kind::File }, Vec::new());
        let push_copy =
            |extents: &mut _, copy| push_extent(extents, self.copies.get(&copy).copied(), 1);

        if let Some(bytes) = self.bytes(node) {
            let size = bytes.len() as u64;

            self.copies_of(node)
                .into_iter()
                .for_each(|copy| push_copy(&mut extents, copy));
            return self.entry_with(
                node,
                kind,
                size,
                if extents.is_empty() {
                    Data::Embedded(bytes)
                } else {
                    Data::Extents(extents)
                },
            );
        }
        for (start, mut sectors) in self.stretches(node) {
            let Some(mut start) = start else {
                self.push_hole(&mut extents, sectors);
                continue;
            };

            while start < PARTITION_START && sectors > 0 {
                push_copy(&mut extents, Copy::Sector(start));
                (start, sectors) = (start.next(), sectors - 1);
            }
            push_extent(&mut extents, Some(start), sectors);
        }
        self.entry_with(node, kind, self.tree.0[node].size(), Data::Extents(extents))
    }

    /// The files that have no entry on the disc yet.
    pub(super) fn unplaced_files(&self) -> Vec<usize> {
        self.nodes(false)
            .into_iter()
            .filter(|&node| self.placed[node].is_none())
            .collect()
    }

    /// The disc that all that is still to be written takes, with a sixteenth for defects and links.
    pub(super) fn cost(&self) -> Sectors {
        const FOR_THE_LOG: usize = 512;

        let files = self
            .unplaced_files()
            .into_iter()
            .map(|node| self.file_entry(node).blocks() + self.copies_of(node).len());
        let folders = self
            .nodes(true)
            .into_iter()
            .map(|node| 1 + Self::data_blocks(&Self::lay_out(&self.children(node))));
        let blocks: usize = files.chain(folders).sum();

        Sectors(
            (blocks + blocks / 16 + FOR_THE_LOG)
                .try_into()
                .unwrap_or(u32::MAX / 2),
        )
    }
}
