// SPDX-License-Identifier: GPL-2.0

//! `optiblk backup --dry-run`: packing a plan's files onto discs as a backup would, by their sizes alone.

use super::{
    disc::PARITY_PERMILLE,
    plan::Plan,
    room::{cost_of, BYTES_PER_NAME},
};
use crate::{
    catalog::{Set, State},
    format::room_for_files,
    loaded::Loaded,
    size,
};
use anyhow::{ensure, Context, Result};
use optiblk_core::{device::Medium, layout::common::format};

/// About what a backup gets of a blank disc, after both shares of parity, the margin, and the sessions.
fn room_of_blank(medium: &Medium) -> Result<u64> {
    let plan = format::Plan {
        parity_permille: Some(PARITY_PERMILLE),
        ..format::Plan::default()
    };

    Ok(room_for_files(&plan, medium)? / 65 * 64)
}

/// The blank discs that files of these `sizes` take, after an open disc with this much `free`.
fn count_discs(mut sizes: Vec<u64>, mut free: u64, room: u64) -> u64 {
    let (room, mut discs) = (cost_of(room), 0);
    let cost = |size: u64| cost_of(size).saturating_add(BYTES_PER_NAME);
    let mut split = sizes
        .iter()
        .map(|&size| cost(size))
        .filter(|&cost| cost > room)
        .fold(0, u64::saturating_add);

    sizes.retain(|&size| cost(size) <= room);
    free = cost_of(free);
    loop {
        sizes.retain(|&size| {
            free.checked_sub(cost(size))
                .map(|left| free = left)
                .is_none()
        });
        split = split.saturating_sub(free);
        if sizes.is_empty() {
            return discs + split.div_ceil(room);
        }
        (discs, free) = (discs + 1, room);
    }
}

pub(super) fn describe(set: &Set<'_>, plan: &Plan, loaded: &Loaded) -> Result<String> {
    if plan.is_empty() {
        return Ok(format!("{}: there is nothing new to save", set.name));
    }
    let mut sizes = Vec::new();

    for change in &plan.files {
        if !set.has_contents(&change.entry)? {
            sizes.push(change.entry.size);
        }
    }
    let last = set.discs()?.into_iter().rfind(|disc| disc.room_bytes > 0);
    let (room, open) = match loaded {
        Loaded::Unused { medium, .. } => (room_of_blank(medium)?, None),
        _ => {
            let last =
                last.context("put in a blank disc, so that the size of the discs is known")?;

            (
                last.room_bytes,
                Some(last).filter(|disc| {
                    matches!(disc.state, State::Open | State::Unpublished) && !disc.is_lost
                }),
            )
        }
    };

    ensure!(room >= 1 << 20, "this disc is too small for a backup");
    let (files, bytes) = (
        sizes.len(),
        sizes
            .iter()
            .fold(0, |sum: u64, &size| sum.saturating_add(size)),
    );
    let blank = count_discs(sizes, open.as_ref().map_or(0, |disc| disc.free_bytes), room)
        .max(open.is_none().into());
    let start = open
        .map(|disc| format!("the open disc '{}' and ", disc.label))
        .unwrap_or_default();

    Ok(format!(
        "{}: {files} file(s) with {} are new or changed; they take {start}{blank} blank disc(s), at about {} each",
        set.name,
        size::human(bytes),
        size::human(room)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_that_is_larger_than_a_disc_is_split() {
        let count = |sizes: &[u64], free: u64| {
            count_discs(
                sizes.iter().map(|size| size << 20).collect(),
                free << 20,
                100 << 20,
            )
        };

        assert_eq!(
            [
                count(&[60, 60, 60], 0),
                count(&[60, 60, 30, 30], 0),
                count(&[60, 130], 0),
                count(&[40], 50),
                count(&[290], 0)
            ],
            [3, 2, 2, 0, 3]
        );
    }
}
