// SPDX-License-Identifier: GPL-2.0

//! A POINT as the user gives it: a number, a name or a time.

mod time;

use crate::{device::Device, output, target::Target};
use anyhow::{anyhow, bail, ensure, Context, Result};
use jiff::Zoned;
use optiblk::archive::Archive;
use optiblk_core::history::Named;
use std::path::Path;

/// The marks that an error lists.
const LISTED: usize = 8;

/// The points of a device, or of a target that may be attached.
fn points_of(path: &Path) -> Result<Vec<Named>> {
    match Device::present_on(path)? {
        Some(device) => device.points(1),
        None => Ok(Archive::salvage(Target::new(path)?.open_to_read()?, None)?.points()?),
    }
}

/// The number of a point of the volume at `path`. Only a name or a time takes a look at that.
pub(crate) fn number(text: &str, path: &Path) -> Result<u32> {
    let text = text.trim();
    ensure!(
        !text.is_empty(),
        "the point is empty; give a number, a name or a time"
    );
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return text.parse().map_err(|_| {
            anyhow!("there is no point {text}; for seconds since 1970, write @{text}")
        });
    }
    let points = output::spin(format!("reading {}", path.display()), || points_of(path))?;
    find(text, &points, &Zoned::now())
}

/// A name comes before a time, since a monthly mark may well be called 2026-11.
fn find(text: &str, points: &[Named], now: &Zoned) -> Result<u32> {
    if let Some(Named(point, _)) = points.iter().rfind(|Named(_, name)| name.as_str() == text) {
        return Ok(point.number);
    }
    let names = points
        .iter()
        .rev()
        .map(|Named(_, name)| name.as_str())
        .filter(|name| !name.is_empty());
    if let Some(name) = names
        .clone()
        .find(|name| name.to_lowercase() == text.to_lowercase())
    {
        bail!(
            "no mark is named '{text}', but one is named '{}'",
            output::plain(name)
        );
    }
    let Some(limit) = time::end_of(text, now).with_context(|| format!("the time '{text}'"))? else {
        let names: Vec<_> = names.take(LISTED).map(output::plain).collect();
        let marks = if names.is_empty() {
            "it has no marks".into()
        } else {
            format!("its newest marks are {}", names.join(", "))
        };
        bail!("'{text}' is no number, no time such as 2026-01-31 17:00, and no mark of this volume; {marks}");
    };
    by_time(limit, points)
}

/// The newest point that was made by the second `limit`.
fn by_time(limit: i64, points: &[Named]) -> Result<u32> {
    let early = |Named(point, _): &&Named| i128::from(point.time) <= limit.into();
    let Named(first, _) = points.first().context("the volume has no point yet")?;
    let Named(newest, _) = points.iter().rfind(early).with_context(|| {
        format!(
            "no point is that old: the first is from {}",
            output::time(first.time)
        )
    })?;
    match points.iter().find(|point| !early(point)) {
        Some(Named(later, _)) if later.number < newest.number => bail!(
            "that time is ambiguous, since the clock has been set back: point {} is from {}, and point {} from {}; \
             give a number from 'optiblk history'",
            later.number,
            output::time(later.time),
            newest.number,
            output::time(newest.time)
        ),
        _ => Ok(newest.number),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use optiblk_core::{history::Point, superblock::Label};

    fn found(text: &str, points: &[(u64, &str)]) -> Result<u32, String> {
        let named = |(&(time, name), number)| {
            Named(
                Point {
                    number,
                    time,
                    ..Point::default()
                },
                Label::new(name).unwrap(),
            )
        };
        let points: Vec<_> = points.iter().zip(1..).map(named).collect();
        find(text, &points, &"1970-01-02T00:00[UTC]".parse().unwrap())
            .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_time_names_the_newest_point_by_its_end_and_a_name_comes_first() {
        let points = [(100, "1970-01"), (119, ""), (120, "Old"), (86_400, "")];
        assert_eq!(found("1970-01-01 00:01", &points), Ok(2));
        assert_eq!(found("yesterday", &points), Ok(3));
        assert_eq!(found("January 1970", &points), Ok(4));
        assert_eq!(found("1970-01", &points), Ok(1));
        assert_eq!(found("Old", &points), Ok(3));
        assert!(found("@99", &points)
            .unwrap_err()
            .contains("no point is that old"));
        assert!(found("old", &points)
            .unwrap_err()
            .contains("one is named 'Old'"));
        assert!(found("new", &points)
            .unwrap_err()
            .contains("marks are Old, 1970-01"));
    }

    #[test]
    fn a_clock_that_was_set_back_spoils_only_the_times_that_it_repeats() {
        let points = [(100, ""), (300, ""), (200, ""), (400, "")];
        assert_eq!(
            (found("@150", &points), found("@350", &points)),
            (Ok(1), Ok(3))
        );
        assert!(found("@250", &points)
            .unwrap_err()
            .contains("clock has been set back: point 2"));
    }
}
