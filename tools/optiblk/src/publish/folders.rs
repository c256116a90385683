// SPDX-License-Identifier: GPL-2.0

//! Writing the folders of a tree whose files are on the disc.
//!
//! A folder points to its parent as well as to its children, so no order lets each be read back before
//! another points to it. The folders are written together, at positions that are worked out in advance.
//! Where a defect spoils a block, a further round writes that block again, and whatever leads to it from
//! the root. The other folders keep pointing to the earlier copy of their parent's entry, which has the
//! same unique id, unless that copy is the spoiled block.

use super::{
    files::Chain,
    plan::{Child, Placed, Plan},
    Output, MAX_ROUNDS,
};
use crate::udf::{
    entry::{push_extent, Data, Entry, Kind},
    folder::Identifier,
    padded, Block,
};
use anyhow::{Context, Result};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    cache::Platform,
};
use std::{collections::HashMap, ops::Range};

struct Folder {
    node: usize,
    /// The index of the parent among the folders. The root is its own parent.
    parent: usize,
    children: Vec<Child>,
    /// The bytes that the identifiers take: that of the parent, and then those of the children.
    layout: Vec<Range<usize>>,
    /// The position of each block of the data, unless it has to be written. Data that fits into the entry
    /// has no blocks.
    blocks: Vec<Option<DiscSector>>,
    /// Where the entry's chain lies, unless it has to be written. The file entry is its last block.
    chain: Option<Span<DiscSector>>,
    /// The parent's entry as the data names it.
    named_parent: Option<DiscSector>,
    unique_id: u32,
}

impl Folder {
    /// Has the blocks written again that hold the identifier with this `index`, and so the entry too.
    fn invalidate(&mut self, index: usize) {
        let bytes = &self.layout[index];

        if !self.blocks.is_empty() {
            self.blocks[bytes.start / SECTOR_BYTES..bytes.end.div_ceil(SECTOR_BYTES)].fill(None);
        }
        self.chain = None;
    }

    fn entry(&self, plan: &Plan<'_>) -> Entry {
        let mut extents = Vec::new();

        self.blocks
            .iter()
            .for_each(|&at| push_extent(&mut extents, at, 1));
        plan.entry_with(
            self.node,
            Kind::Folder,
            self.layout.last().map_or(0, |last| last.end) as u64,
            Data::Extents(extents),
        )
    }

    /// The data, once all blocks and all entries have their positions.
    fn data(&self, plan: &Plan<'_>, parent: usize) -> Option<Vec<u8>> {
        let parent = Child {
            name: Vec::new(),
            node: parent,
        };
        let mut data = Vec::new();

        for (child, bytes) in [&parent]
            .into_iter()
            .chain(&self.children)
            .zip(&self.layout)
        {
            let Placed { at, unique_id } = plan.placed[child.node]?;
            let entry = if child.name.is_empty() {
                self.named_parent?
            } else {
                at
            };
            let identifier = Identifier {
                name: child.name.clone(),
                is_folder: plan.is_folder(child.node),
                entry,
                unique_id,
            };

            let own_entry = plan.placed[self.node].map(|placed| placed.at);
            let block = self
                .blocks
                .get(bytes.start / SECTOR_BYTES)
                .unwrap_or(&own_entry);

            data.extend(identifier.encode(bytes.len(), (*block)?));
        }
        Some(data)
    }
}

/// The folders of the tree, each after its parent.
fn list<H: Platform>(output: &mut Output<'_, H>, plan: &Plan<'_>) -> Vec<Folder> {
    let (mut folders, mut parents) = (Vec::new(), HashMap::new());

    for (index, node) in plan.nodes(true).into_iter().enumerate() {
        let children = plan.children(node);
        let layout = Plan::lay_out(&children);

        parents.extend(
            children
                .iter()
                .filter(|child| plan.is_folder(child.node))
                .map(|child| (child.node, index)),
        );
        folders.push(Folder {
            node,
            parent: parents.remove(&node).unwrap_or(0),
            children,
            blocks: vec![None; Plan::data_blocks(&layout)],
            layout,
            chain: None,
            named_parent: None,
            unique_id: if index == 0 {
                0
            } else {
                output.new_unique_id()
            },
        });
    }
    folders
}

/// Encodes all that has to be written, for a batch that begins at `start`.
fn encode(folders: &mut [Folder], plan: &mut Plan<'_>, start: DiscSector) -> Option<Vec<Block>> {
    let (mut batch, mut new_blocks) = (Vec::<Block>::new(), Vec::new());

    // The data comes just before its entry, so that a reader finds both with one seek.
    for (index, folder) in folders
        .iter_mut()
        .enumerate()
        .filter(|(_, folder)| folder.chain.is_none())
    {
        let mut new = Vec::new();

        for (block, place) in folder
            .blocks
            .iter_mut()
            .enumerate()
            .filter(|(_, place)| place.is_none())
        {
            *place = Some(start + Sectors::of_count(batch.len()));
            new.push((block, batch.len()));
            batch.push([0; SECTOR_BYTES]);
        }
        let chain = Chain::new(folder.entry(plan), folder.unique_id).encode(start, &mut batch);

        folder.chain = Some(chain);
        plan.placed[folder.node] = Some(Placed {
            at: chain.end.back(Sectors::ONE),
            unique_id: folder.unique_id,
        });
        new_blocks.push((index, new, batch.len() - 1));
    }
    for (index, new, entry_slot) in new_blocks {
        let parent = folders[folders[index].parent].node;
        let folder = &mut folders[index];

        // The parent's identifier lies in the first block alone.
        if folder.blocks.is_empty() || new.first().is_some_and(|&(block, _)| block == 0) {
            folder.named_parent = Some(plan.placed[parent]?.at);
        }
        let data = folder.data(plan, parent)?;

        for (block, slot) in new {
            batch[slot] = padded(&data[block * SECTOR_BYTES..]);
        }
        if folder.blocks.is_empty() {
            let entry = Entry {
                data: Data::Embedded(data),
                ..folder.entry(plan)
            };

            batch[entry_slot] =
                entry.encode(0, plan.placed[folder.node]?.at, None, folder.unique_id);
        }
    }
    Some(batch)
}

/// Writes the folders, and returns the position of the root's entry.
pub(super) fn write<H: Platform>(
    output: &mut Output<'_, H>,
    plan: &mut Plan<'_>,
) -> Result<DiscSector> {
    const UNPLACED: &str = "a folder names a file that has no entry; this is a bug in optiblk";

    let mut folders = list(output, plan);

    for _ in 0..MAX_ROUNDS {
        let batch =
            encode(&mut folders, plan, output.appender.next_position()?).context(UNPLACED)?;
        let bad = output.write(&batch)?;
        // The sectors that no parent identifier may name.
        let mut broken = bad.clone();

        if bad.is_empty() {
            return Ok(plan.placed[0].context(UNPLACED)?.at);
        }
        for folder in &mut folders {
            for block in folder
                .blocks
                .iter_mut()
                .filter(|block| block.is_some_and(|at| bad.contains(&at)))
            {
                (*block, folder.chain) = (None, None);
            }
            if let Some(chain) = folder
                .chain
                .take_if(|chain| chain.iter().any(|at| bad.contains(&at)))
            {
                broken.insert(chain.end.back(Sectors::ONE));
            }
        }
        for folder in &mut folders {
            if folder
                .named_parent
                .is_some_and(|parent| broken.contains(&parent))
            {
                folder.invalidate(0);
            }
        }
        // Each folder comes after its parent, so one sweep from the end reaches the root.
        for index in (1..folders.len()).rev() {
            let Folder {
                node,
                parent,
                chain: None,
                ..
            } = folders[index]
            else {
                continue;
            };
            let position = folders[parent]
                .children
                .iter()
                .position(|child| child.node == node);

            folders[parent].invalidate(1 + position.context(UNPLACED)?);
        }
        // The root's parent identifier has to name the root's own entry.
        folders[0].invalidate(0);
    }
    Err(output.too_many_defects())
}
