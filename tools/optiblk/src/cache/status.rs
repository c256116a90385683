// SPDX-License-Identifier: GPL-2.0

//! `optiblk cache status`.

use super::partition::Opened;
use crate::{device::Device, output, size};
use anyhow::Result;
use optiblk_core::{base::host::Lock, cache::CachedDisc};
use serde_json::json;
use std::path::Path;

pub(super) fn show(path: &Path, json: bool) -> Result<()> {
    let (header, full, mut discs) = Opened::new(path, false)?.with(|cache| {
        let discs: Vec<_> = cache
            .discs()
            .map(|(&disc, cached)| (disc, cached))
            .collect();
        (*cache.header(), cache.is_full(), discs)
    });
    discs.sort_by_key(|(disc, _)| std::cmp::Reverse(disc.used));
    let used: u64 = discs.iter().map(|(_, cached)| cached).sum();
    let devices: Vec<_> = Device::caching_on(path)?
        .iter()
        .map(|device| device.node.display().to_string())
        .collect();

    if json {
        let disc = |(disc, cached): &(CachedDisc, u64)| {
            json!({
                "id": disc.id.to_string(),
                "label": disc.label.as_str(),
                "layout": disc.layout(),
                "size_bytes": disc.end.offset().size(),
                "cached_bytes": cached,
                "used_time": disc.used.seconds().0,
            })
        };
        let report = json!({
            "partition": path.to_string_lossy(),
            "id": header.id().to_string(),
            "created_time": header.created.seconds().0,
            "size_bytes": header.capacity(),
            "used_bytes": used,
            "full": full,
            "devices": devices,
            "discs": discs.iter().map(disc).collect::<Vec<_>>(),
        });
        return output::print(format_args!("{report:#}"));
    }

    let (name, count) = (path.display(), discs.len());
    output::print(format_args!(
        "{name}: {} of {} hold {count} disc(s)",
        size::human(used),
        size::human(header.capacity())
    ))?;
    if !devices.is_empty() {
        output::print(format_args!("in use by {}", devices.join(", ")))?;
    }
    let row = |[id, layout, cached, size, used, label]: [&str; 6]| {
        output::print(
            format!("{id:36}  {layout:6}  {cached:>10}  {size:>10}  {used:23}  {label}").trim_end(),
        )
    };
    if count > 0 {
        row(["ID", "LAYOUT", "CACHED", "DISC", "LAST USED", "LABEL"])?;
    }
    discs.iter().try_for_each(|(disc, cached)| {
        let (cached, size) = (size::human(*cached), size::human(disc.end.offset().size()));
        row([
            &disc.id.to_string(),
            disc.layout(),
            &cached,
            &size,
            &output::time(disc.used.seconds().0),
            disc.label.as_str(),
        ])
    })
}
