// SPDX-License-Identifier: GPL-2.0

//! The entries of files: finding those that the disc has already, and writing the others.

use super::{
    plan::{Copy, Placed, Plan, MAX_ZEROS},
    Output, Progress, MAX_ROUNDS,
};
use crate::udf::{
    entry::{Entry, Kind},
    padded,
    reader::Reader,
    Block,
};
use anyhow::Result;
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    cache::Platform,
    ondisc::superblock::Publication,
};
use std::{
    collections::{HashMap, VecDeque},
    hash::{DefaultHasher, Hash, Hasher},
};

/// The log records the descriptors after about this many blocks: 8 MiB.
const BATCH: usize = 4096;

/// Two entries with the same digest count as equal. The comparison at the end would catch a collision.
fn digest(entry: &Entry) -> u64 {
    let mut hasher = DefaultHasher::new();

    entry.hash(&mut hasher);
    hasher.finish()
}

/// Gives each file the entry of the `earlier` publication that says the same, if that can still be read.
pub(super) fn reuse<H: Platform>(
    output: &mut Output<'_, H>,
    plan: &mut Plan<'_>,
    earlier: Option<Publication>,
) -> Result<()> {
    let Some(earlier) = earlier else {
        return Ok(());
    };
    let mut read = |at, data: &mut [u8]| output.appender.read(at, data);
    let (mut reader, mut known) = (Reader::new(&mut read), HashMap::<u64, Vec<Placed>>::new());
    let zeros = earlier.zeros;

    if zeros.len() <= MAX_ZEROS
        && zeros
            .iter()
            .all(|at| reader.block(at) == Some([0; SECTOR_BYTES]))
    {
        plan.zeros = zeros;
    }
    reader.for_each_entry(earlier.file_set, &mut |at, entry, unique_id| {
        if entry.kind != Kind::Folder {
            known
                .entry(digest(entry))
                .or_default()
                .push(Placed { at, unique_id });
        }
    })?;
    // A short run of zeros would make a long hole costly.
    if plan
        .nodes(false)
        .into_iter()
        .any(|node| plan.longest_hole(node).min(MAX_ZEROS / 8) > plan.zeros.len())
    {
        plan.zeros = Span::default();
    }
    for node in plan.nodes(false) {
        let is_final = plan.copies_of(node).is_empty()
            && (!plan.zeros.is_empty() || plan.longest_hole(node).is_zero());

        if is_final {
            plan.placed[node] = known
                .get_mut(&digest(&plan.file_entry(node)))
                .and_then(Vec::pop);
        }
    }
    Ok(())
}

/// Records zeros for the holes, unless there are some or no holes.
fn write_zeros<H: Platform>(output: &mut Output<'_, H>, plan: &mut Plan<'_>) -> Result<()> {
    let holes = plan
        .unplaced_files()
        .into_iter()
        .map(|node| plan.longest_hole(node));
    let wanted = holes.max().unwrap_or_default().min(MAX_ZEROS);

    for _ in 0..MAX_ROUNDS {
        if plan.zeros.len() >= wanted.min(MAX_ZEROS / 8) {
            return Ok(());
        }
        let all = Span::at(output.appender.next_position()?, wanted);
        let mut ends: Vec<_> = output
            .write(&vec![[0; SECTOR_BYTES]; wanted.index()])?
            .into_iter()
            .chain([all.end])
            .collect();

        ends.sort();
        let starts = [all.start]
            .into_iter()
            .chain(ends.iter().map(|end| end.next()));
        let sound = starts.zip(&ends).map(|(start, &end)| Span::new(start, end));

        plan.zeros = sound.max_by_key(|run| run.len()).unwrap_or_default();
    }
    Err(output.too_many_defects())
}

fn write_copies<H: Platform>(output: &mut Output<'_, H>, plan: &mut Plan<'_>) -> Result<()> {
    let mut all: Vec<_> = plan
        .unplaced_files()
        .into_iter()
        .flat_map(|node| plan.copies_of(node))
        .collect();

    all.sort();
    all.dedup();
    for batch in all.chunks(BATCH) {
        let mut pending = Vec::new();

        for &copy in batch {
            let mut block = [0; SECTOR_BYTES];

            match copy {
                Copy::Sector(at) => output.appender.read(at, &mut block)?,
                Copy::Bytes { node, block: index } => {
                    block = padded(&plan.bytes(node).unwrap_or_default()[index * SECTOR_BYTES..])
                }
            }
            pending.push((copy, block));
        }
        let mut rounds = 0..MAX_ROUNDS;

        while !pending.is_empty() {
            rounds.next().ok_or_else(|| output.too_many_defects())?;
            let start = output.appender.next_position()?;
            let bad = output.write(&pending.iter().map(|(_, block)| *block).collect::<Vec<_>>())?;
            let mut positions = (start.0..).map(DiscSector);

            pending.retain(
                |&(copy, _)| match positions.next().filter(|at| !bad.contains(at)) {
                    Some(at) => {
                        plan.copies.insert(copy, at);
                        false
                    }
                    None => true,
                },
            );
        }
    }
    Ok(())
}

/// An entry whose chain of blocks is being written, from its last block to the file entry.
pub(super) struct Chain {
    pub(super) entry: Entry,
    pub(super) unique_id: u32,
    /// The blocks that have yet to read back. They are the first of the chain.
    missing: usize,
    /// The position of the last block that has read back.
    first_written: Option<DiscSector>,
}

impl Chain {
    pub(super) fn new(entry: Entry, unique_id: u32) -> Self {
        Self {
            missing: entry.blocks(),
            entry,
            unique_id,
            first_written: None,
        }
    }

    /// Adds the missing blocks to a batch that begins at `start`, and returns where they will lie.
    pub(super) fn encode(&self, start: DiscSector, batch: &mut Vec<Block>) -> Span<DiscSector> {
        let span = Span::at(
            start + Sectors::of_count(batch.len()),
            Sectors::of_count(self.missing),
        );
        let mut next = self.first_written;

        for (index, at) in (0..self.missing).rev().zip(span.iter()) {
            batch.push(
                self.entry
                    .encode(index, at, next.replace(at), self.unique_id),
            );
        }
        span
    }
}

/// Writes an entry for each file that lacks one, after the zeros and the copies that those point at.
pub(super) fn write<H: Platform>(
    output: &mut Output<'_, H>,
    plan: &mut Plan<'_>,
    progress: &mut Progress<'_>,
) -> Result<()> {
    write_zeros(output, plan)?;
    write_copies(output, plan)?;
    let mut waiting = VecDeque::from(plan.unplaced_files());
    let (all, mut chains, mut futile_rounds) = (waiting.len(), Vec::<(usize, Chain)>::new(), 0);

    while !(waiting.is_empty() && chains.is_empty()) {
        let mut blocks: usize = chains.iter().map(|(_, chain)| chain.missing).sum();

        while let Some(node) = (blocks < BATCH).then(|| waiting.pop_front()).flatten() {
            let chain = Chain::new(plan.file_entry(node), output.new_unique_id());

            blocks += chain.missing;
            chains.push((node, chain));
        }
        let (start, mut batch) = (output.appender.next_position()?, Vec::new());
        let spans: Vec<_> = chains
            .iter()
            .map(|(_, chain)| chain.encode(start, &mut batch))
            .collect();
        let bad = output.write(&batch)?;

        futile_rounds += 1;
        for ((node, chain), span) in chains.iter_mut().zip(spans) {
            for at in span.iter().take_while(|at| !bad.contains(at)) {
                (chain.missing, chain.first_written, futile_rounds) =
                    (chain.missing - 1, Some(at), 0);
            }
            plan.placed[*node] = chain
                .first_written
                .filter(|_| chain.missing == 0)
                .map(|at| Placed {
                    at,
                    unique_id: chain.unique_id,
                });
        }
        chains.retain(|(_, chain)| chain.missing > 0);
        if futile_rounds > MAX_ROUNDS {
            return Err(output.too_many_defects());
        } else if batch.len() >= BATCH {
            output.appender.commit()?;
        }
        progress((all - waiting.len() - chains.len()) as u64, all as u64);
    }
    Ok(())
}
