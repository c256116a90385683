// SPDX-License-Identifier: GPL-2.0

//! What one sector has held, from the oldest version on.

use super::{name, note, origin};
use crate::output;
use optiblk_core::{
    base::units::DiscSector,
    layout::common::history::{NamedPoint, Version},
};
use serde_json::{json, Value};

/// A change of the sector.
pub(super) struct Line {
    /// Where its data then lay, unless it read as zeros.
    at: Option<DiscSector>,
    /// The first point from then on.
    point: Option<NamedPoint>,
}

/// Adds a line, unless the sector stays as it is.
fn change(lines: &mut Vec<Line>, at: Option<DiscSector>, point: Option<NamedPoint>) {
    if lines.last().and_then(|last| last.at) != at {
        lines.push(Line { at, point });
    }
}

fn place(version: Version) -> Option<DiscSector> {
    version.data.then_some(version.at)
}

pub(super) fn of_slip(versions: Vec<Version>) -> Vec<Line> {
    let mut lines = Vec::new();
    versions
        .into_iter()
        .rev()
        .for_each(|version| change(&mut lines, place(version), None));
    lines
}

/// A revert has no entry for the sector, and changes it all the same.
pub(super) fn of_log(mut versions: Vec<Version>, points: &[NamedPoint]) -> Vec<Line> {
    versions.sort();
    let (mut lines, mut versions) = (Vec::new(), versions.into_iter().peekable());
    let mut held = Vec::new();
    for &named in points {
        while let Some(version) = versions.next_if(|version| version.at < named.0.end) {
            change(&mut lines, place(version), Some(named));
        }
        if let Ok(index) =
            points[..held.len()].binary_search_by_key(&named.0.origin, |earlier| earlier.0.number)
        {
            change(&mut lines, held[index], Some(named));
        }
        held.push(lines.last().and_then(|last| last.at));
    }
    versions.for_each(|version| change(&mut lines, place(version), None));
    lines
}

pub(super) fn json(lines: &[Line]) -> Value {
    let object = |Line { at, point }: &Line| {
        json!({
            "disc_sector": at.map(|at| at.0),
            "point": point.map(|named| named.0.number.0),
            "time": point.map(|named| named.0.time.0),
            "name": point.as_ref().map(name),
            "reverted_to": point.as_ref().map(origin),
        })
    };
    lines.iter().map(object).collect()
}

pub(super) fn table(lines: &[Line]) -> String {
    if lines.is_empty() {
        return "no record has data for this sector, so it reads as zeros".into();
    }
    let place = |line: &Line| line.at.map_or("zeros".into(), |at| at.to_string());
    if lines.iter().all(|line| line.point.is_none()) {
        let rows = lines
            .iter()
            .zip(1..)
            .map(|(line, number)| [format!("{number}"), place(line)]);
        return output::table(["VERSION", "DISC SECTOR"], rows);
    }
    let row = |line: &Line| match &line.point {
        Some(named) => [
            named.0.number.to_string(),
            output::time(named.0.time.0),
            place(line),
            note(named),
        ],
        None => [
            "-".into(),
            "since the newest point".into(),
            place(line),
            String::new(),
        ],
    };
    output::table(
        ["POINT", "TIME", "DISC SECTOR", "NAME"],
        lines.iter().map(row),
    )
}
