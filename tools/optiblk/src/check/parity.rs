// SPDX-License-Identifier: GPL-2.0

//! What `optiblk check` says of parity.

use super::{list, ranges};
use crate::size;
use anyhow::Result;
use optiblk::{
    archive::{Archive, Findings},
    parity::Health,
    spans::{tidy, without},
};
use optiblk_core::device::Access;
use serde_json::{json, Value};

/// The damage as the driver meets it: what is `remaining` after parity, and what parity has given back.
pub(super) fn with_repairable(
    archive: &mut Archive,
    remaining: &Findings,
    health: Option<&Health>,
) -> Result<Findings> {
    let mut found = remaining.clone();

    if let Some(health) = health.filter(|health| health.is_damaged()) {
        let placement = archive.placement()?;

        found
            .damaged
            .extend(placement.addresses_in(&health.reconstructed));
        tidy(&mut found.damaged);
        for rotted in [&health.reconstructed, &health.lost] {
            found
                .history
                .extend(without(rotted, &placement.locate_all(&found.damaged)));
        }
        found
            .unreadable
            .extend(health.unreadable.iter().chain(&health.unreadable_parity));
        tidy(&mut found.history);
        tidy(&mut found.unreadable);
    }
    Ok(found)
}

pub(super) fn json(health: &Health) -> Value {
    json!({
        "margin_percent": health.margin.map(|margin| margin.permille() as f64 / 10.0),
        "margin_sectors": health.margin.map(|margin| margin.spare),
        "code_word_parity_sectors": health.margin.map(|margin| margin.symbols),
        "reconstructed": list(&health.reconstructed, |at| at.0),
        "lost": list(&health.lost, |at| at.0),
        "lost_parity_bytes": health.lost_parity.size(),
        "lost_index": health.lost_index,
        "unfinished": health.is_unfinished,
    })
}

pub(super) fn lines(health: &Health, remaining: &Findings) -> impl Iterator<Item = String> {
    let margin = health.margin.map(|margin| match u64::try_from(margin.permille()) {
        Ok(permille) => format!(
            "parity has {} of its margin left: the worst code word can lose {} more sector(s), of {} when it was new",
            size::percent(permille),
            margin.spare,
            margin.symbols
        ),
        Err(_) => format!("parity has no margin left: the worst code word has lost {} sector(s) more than its {}", -margin.spare, margin.symbols),
    });

    [
        ranges(
            "of the volume are beyond repair, in these of its sectors",
            &remaining.damaged,
        ),
        (!health.lost_parity.is_zero()).then(|| {
            format!(
                "{} of the parity itself have rotted",
                size::human(health.lost_parity.size())
            )
        }),
        health
            .lost_index
            .then(|| "a part of the recording has lost its parity altogether".into()),
        health
            .is_unfinished
            .then(|| "the newest parity is incomplete".into()),
        margin,
    ]
    .into_iter()
    .flatten()
}

/// The verdict on a disc whose parity can give everything back.
pub(super) fn advice(archive: &Archive) -> &'static str {
    let takes_writes = archive.log_status().is_some_and(|status| {
        let superblock = &status.condition.superblock;
        let access = if superblock.has_anchors() {
            Access::Random
        } else {
            Access::Sequential
        };

        archive.medium.access == access
            && !status.is_sealed
            && !status.protection.ends_log(superblock)
    });

    match takes_writes {
        true => "damaged, and repairable; run 'optiblk repair', or 'optiblk copy' it to a new disc",
        false => "damaged, and repairable; 'optiblk copy' it to a new disc or an image",
    }
}
