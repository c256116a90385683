// SPDX-License-Identifier: GPL-2.0

//! A POINT as the user gives it: a number, a name or a time.

mod time;

use crate::{device::Device, output, target::Target};
use anyhow::{bail, ensure, Context, Result};
use jiff::Zoned;
use optiblk::archive::Archive;
use optiblk_core::{base::units::PointNumber, layout::common::history::NamedPoint};
use std::path::Path;

/// The marks that an error lists.
const LISTED: usize = 8;

/// The points of a device or a target, and whether newer ones may be lost.
fn points_of(path: &Path) -> Result<(Vec<NamedPoint>, bool)> {
    if let Some(device) = Device::present_on(path)? {
        return Ok((device.points(PointNumber::FIRST)?, false));
    }
    let archive = Archive::recover(
        Target::new(path)?.open_to_read()?,
        None,
        Box::new(|_, _| {}),
    )?;
    Ok((archive.points()?, archive.is_in_doubt()))
}

/// The number of a point of the volume at `path`. Only a name or a time takes a look at that.
pub(crate) fn number(text: &str, path: &Path) -> Result<PointNumber> {
    /// No disc has this many points, and every time since 2001 has this many seconds.
    const TIMES_FROM: u32 = 1_000_000_000;

    let text = text.trim();
    ensure!(
        !text.is_empty(),
        "the point is empty; give a number, a name or a time"
    );
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return match text.parse() {
            Ok(number @ ..TIMES_FROM) => Ok(PointNumber(number)),
            Ok(_) => bail!("there is no point {text}; for seconds since 1970, write @{text}"),
            Err(_) => bail!("there is no point {text}; write a time as in '2026-01-31 17:00'"),
        };
    }
    let (points, in_doubt) =
        output::spin(format!("reading {}", path.display()), || points_of(path))?;
    if let Some(NamedPoint(point, _)) = points
        .iter()
        .rfind(|NamedPoint(_, name)| name.as_str() == text)
    {
        return Ok(point.number);
    }
    let NamedPoint(point, _) = find_time(text, &points, in_doubt, &Zoned::now())?;
    output::tell(format_args!(
        "'{text}' is point {}, from {}",
        point.number,
        output::time(point.time.0)
    ));
    Ok(point.number)
}

/// The last second of the time that `text` names, or `None` if it is no time.
pub(crate) fn end_of_time(text: &str) -> Result<Option<i64>> {
    time::end_of(text, &Zoned::now()).with_context(|| format!("the time '{text}'"))
}

/// The point for a `text` that is no mark's name. Those come first, since one may well be 2026-11.
fn find_time(text: &str, points: &[NamedPoint], in_doubt: bool, now: &Zoned) -> Result<NamedPoint> {
    let names = points
        .iter()
        .rev()
        .map(|NamedPoint(_, name)| name.as_str())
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
    let found = by_time(limit, points)?;
    let (number, next) = (
        found.0.number,
        points.iter().find(|later| later.0.number > found.0.number),
    );
    ensure!(
        next.map_or(!in_doubt, |next| next.0.number == number.next()),
        "the records after point {number} are lost or damaged, so '{text}' may mean a later one; give {number} to accept that"
    );
    Ok(found)
}

/// The newest point that was made by the second `limit`.
fn by_time(limit: i64, points: &[NamedPoint]) -> Result<NamedPoint> {
    let early = |NamedPoint(point, _): &&NamedPoint| i128::from(point.time.0) <= limit.into();
    let NamedPoint(first, _) = points.first().context("the volume has no point yet")?;
    let found @ NamedPoint(newest, _) = points.iter().rfind(early).with_context(|| {
        format!(
            "no point is that old: the first is from {}",
            output::time(first.time.0)
        )
    })?;
    match points.iter().find(|point| !early(point)) {
        Some(NamedPoint(later, _)) if later.number < newest.number => bail!(
            "that time is ambiguous, since the clock has been set back: point {} is from {}, and point {} from {}; \
             give a number from 'optiblk history'",
            later.number,
            output::time(later.time.0),
            newest.number,
            output::time(newest.time.0)
        ),
        _ => Ok(*found),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use optiblk_core::{
        base::time::UnixSeconds, layout::common::history::Point, ondisc::superblock::Label,
    };

    /// The end of a log with two points is in doubt.
    fn found(text: &str, points: &[(u64, &str)]) -> Result<u32, String> {
        let named = |(&(time, name), number)| {
            NamedPoint(
                Point {
                    number: PointNumber(number),
                    time: UnixSeconds(time),
                    ..Point::default()
                },
                Label::new(name).unwrap(),
            )
        };
        let points: Vec<_> = points.iter().zip(1..).map(named).collect();
        find_time(
            text,
            &points,
            points.len() == 2,
            &"1970-01-02T00:00[UTC]".parse().unwrap(),
        )
        .map(|found| found.0.number.0)
        .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_time_names_the_newest_point_by_its_end() {
        let points = [(100, "1970-01"), (119, ""), (120, "Old"), (86_400, "")];
        assert_eq!(found("1970-01-01 00:01", &points), Ok(2));
        assert_eq!(found("yesterday", &points), Ok(3));
        assert_eq!(found("January 1970", &points), Ok(4));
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
    fn a_time_that_may_mean_a_lost_point_is_refused() {
        let points = [(100, ""), (200, "")];
        assert_eq!(found("@150", &points), Ok(1));
        assert!(found("today", &points)
            .unwrap_err()
            .contains("give 2 to accept"));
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
