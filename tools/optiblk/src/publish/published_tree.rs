// SPDX-License-Identifier: GPL-2.0

//! The tree that a publication shows, in the volume's own addresses. With that, a disc can be published anew after
//! its data has moved, and neither root nor the module is needed to mount its file system.

use crate::{
    archive::Archive,
    spans::runs_by,
    tree::{Contents, Node, Run, Tree},
    udf::{
        entry::{Data, Entry, Extent, Kind},
        name::{decode_link, decode_name},
        reader::Reader,
        PARTITION_START,
    },
};
use anyhow::{Context, Result};
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, Sectors, Span},
    layout::log::{resolve, Move},
    ondisc::superblock::Publication,
};
use std::collections::{HashMap, VecDeque};

/// The largest file that can lie among the descriptors, and not in the volume.
const MAX_COPIED_BYTES: u64 = 1 << 20;

struct Builder<'a, 'b> {
    reader: Reader<'a, 'b>,
    /// The volume's extents in the order of the disc.
    extents: Vec<(Span<DiscSector>, LogicalSector)>,
    moves: Vec<Move>,
    zeros: Span<DiscSector>,
}

impl Builder<'_, '_> {
    /// The address of the sector that lies `at` a position.
    fn address(&self, at: DiscSector) -> Option<LogicalSector> {
        let (place, address) = self
            .extents
            .get(self.extents.partition_point(|(place, _)| place.end <= at))?;

        place.contains(at).then(|| *address + (at - place.start))
    }

    /// The address of a sector that lies before the partition, and of which the sector `at` is the copy.
    fn original_of(&mut self, at: DiscSector) -> Option<LogicalSector> {
        let copy = self.reader.block(at)?;

        Span::new(DiscSector(0), PARTITION_START)
            .iter()
            .find_map(|early| {
                self.address(early)
                    .filter(|_| self.reader.block(early) == Some(copy))
            })
    }

    fn add_runs(&mut self, extent: &Extent, runs: &mut Vec<Run>) -> Option<()> {
        let Some(start) = extent.start.filter(|&start| !self.zeros.contains(start)) else {
            runs.push(Run {
                start: None,
                sectors: extent.sectors.into(),
            });
            return Some(());
        };
        let places: Vec<_> = resolve(
            &self.moves,
            Span::new(start, start.saturating_add(Sectors(extent.sectors))),
        )
        .map(|piece| piece.destination())
        .collect();

        for place in places {
            for (run, _) in runs_by(place, |at| {
                self.address(at).map(|address| address.0.wrapping_sub(at.0))
            }) {
                match self.address(run.start) {
                    Some(start) => runs.push(Run {
                        start: Some(start),
                        sectors: run.len().into(),
                    }),
                    None => run.iter().try_for_each(|at| {
                        self.original_of(at).map(|start| {
                            runs.push(Run {
                                start: Some(start),
                                sectors: 1,
                            })
                        })
                    })?,
                }
            }
        }
        Some(())
    }

    /// The bytes of a small file or of a link.
    fn bytes(&mut self, entry: &Entry) -> Option<Vec<u8>> {
        let extents = match &entry.data {
            Data::Embedded(bytes) => return Some(bytes.clone()),
            Data::Extents(extents) => Some(extents).filter(|_| entry.size <= MAX_COPIED_BYTES)?,
        };
        let (size, mut bytes) = (usize::try_from(entry.size).ok()?, Vec::new());

        for at in extents.iter().flat_map(|extent| {
            (0..extent.sectors).map(|index| Some(extent.start?.saturating_add(Sectors(index))))
        }) {
            if bytes.len() >= size {
                break;
            }
            bytes.extend(self.reader.block(at?)?);
        }
        bytes.truncate(size);
        Some(bytes)
    }

    fn contents(&mut self, entry: &Entry) -> Option<Contents> {
        let is_in_volume = |extent: &Extent| {
            extent.start.is_none_or(|start| {
                self.zeros.contains(start)
                    || resolve(
                        &self.moves,
                        Span::new(start, start.saturating_add(Sectors::ONE)),
                    )
                    .any(|piece| self.address(piece.to).is_some())
            })
        };

        Some(match (entry.kind, &entry.data) {
            (Kind::Folder, _) => Contents::Folder(Vec::new()),
            (Kind::Link, _) => Contents::Link(decode_link(&self.bytes(entry)?)?.into()),
            (Kind::File, Data::Extents(extents))
                if extents.is_empty() || extents.iter().any(is_in_volume) =>
            {
                let mut runs = Vec::new();

                extents
                    .iter()
                    .try_for_each(|extent| self.add_runs(extent, &mut runs))?;
                Contents::File(entry.size, runs)
            }
            (Kind::File, _) => Contents::Inline(self.bytes(entry)?),
        })
    }

    fn tree(&mut self, file_set: DiscSector) -> Option<Tree> {
        let root = self.reader.bounded_root(file_set)?;
        let (entry, _) = self.reader.entry(root)?;
        let mut tree = Tree(vec![Node {
            attributes: entry.attributes,
            has_extended_attributes: false,
            contents: Contents::Folder(Vec::new()),
        }]);
        let (mut folders, mut nodes) = (
            VecDeque::from([(0, root, entry)]),
            HashMap::from([(root, 0)]),
        );

        while let Some((folder, at, entry)) = folders.pop_front() {
            for identifier in self.reader.identifiers(at, &entry)?.into_iter().skip(1) {
                let name = decode_name(&identifier.name)?;

                if let Some(&node) = nodes.get(&identifier.entry) {
                    // Only a file can have a second name.
                    tree.add_name(folder, name, node)?;
                    continue;
                }
                let (entry, _) = self.reader.entry(identifier.entry)?;
                let node = tree.add(folder, name, entry.attributes, self.contents(&entry)?);

                nodes.insert(identifier.entry, node);
                if entry.kind == Kind::Folder {
                    folders.push_back((node, identifier.entry, entry));
                }
            }
        }
        Some(tree)
    }
}

/// The tree of a `publication` of the log in `archive`, unless some of its descriptors cannot be read.
pub fn published_tree(archive: &mut Archive, publication: &Publication) -> Result<Option<Tree>> {
    let placement = archive.at(publication.point)?.placement()?;
    let moves = archive
        .log_outline()
        .context("only a log is ever published")?
        .moves;
    let mut extents: Vec<_> = placement
        .extents()
        .map(|(span, at)| (Span::at(at, span.len()), span.start))
        .collect();
    let mut read = |at, data: &mut [u8]| Ok(archive.drive().read(at, data, false)?);

    extents.sort_by_key(|(place, _)| place.start);
    let mut builder = Builder {
        reader: Reader::new(&mut read),
        extents,
        moves,
        zeros: publication.zeros,
    };
    let tree = builder.tree(publication.file_set);

    builder.reader.check()?;
    Ok(tree)
}
