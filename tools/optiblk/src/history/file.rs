// SPDX-License-Identifier: GPL-2.0

//! `optiblk history --file`: the marks at which a file appeared, changed or went.

use crate::{mounted::Mounted, output, size};
use anyhow::{Context, Result};
use optiblk_core::layout::common::history::NamedPoint;
use rustix::{
    fs::{self, Mode, OFlags, ResolveFlags},
    io::Errno,
};
use serde_json::{json, Value};
use std::path::Path;

/// What tells one version of a file from another.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Version {
    bytes: u64,
    /// The times of the last change of the contents and of the attributes, in seconds and nanoseconds.
    modified: (i64, u32),
    changed: (i64, u32),
}

/// A mark at which the file differs from the mark before.
pub(super) struct Change {
    mark: NamedPoint,
    event: &'static str,
    version: Option<Version>,
}

fn version_in(mounted: &Mounted, path: &Path) -> Result<Option<Version>> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = match fs::openat2(
        mounted.root()?,
        path,
        flags,
        Mode::empty(),
        ResolveFlags::IN_ROOT,
    ) {
        Err(Errno::NOENT | Errno::NOTDIR) => return Ok(None),
        file => file?,
    };
    let status = fs::statx(
        &file,
        "",
        fs::AtFlags::EMPTY_PATH,
        fs::StatxFlags::BASIC_STATS,
    )?;
    let [modified, changed] =
        [status.stx_mtime, status.stx_ctime].map(|time| (time.tv_sec, time.tv_nsec));

    Ok(Some(Version {
        bytes: status.stx_size,
        modified,
        changed,
    }))
}

/// Looks up `path`, from the root of the file system on `target`, at each mark among the `points`.
pub(super) fn changes(target: &Path, points: &[NamedPoint], path: &Path) -> Result<Vec<Change>> {
    let marks: Vec<_> = points
        .iter()
        .filter(|NamedPoint(_, name)| !name.as_str().is_empty())
        .collect();
    let (mut changes, mut before) = (Vec::new(), None);

    marks
        .first()
        .context("the volume has no marks; 'optiblk mark' names a state")?;
    for &mark in marks {
        let attached = Mounted::attach(target, Some(mark.0.number), true)?;
        let version = match attached
            .mount()
            .and_then(|mounted| version_in(&mounted, path))
        {
            Ok(version) => version,
            Err(error) => {
                output::tell_all(
                    target,
                    [output::plain(&format!(
                        "the mark '{}' is left out: {error:#}",
                        mark.1.as_str()
                    ))],
                );
                continue;
            }
        };
        let event = match (std::mem::replace(&mut before, version), version) {
            (old, new) if old == new => continue,
            (None, _) => "appeared",
            (_, None) => "went",
            _ => "changed",
        };

        changes.push(Change {
            mark,
            event,
            version,
        });
    }
    Ok(changes)
}

pub(super) fn json(changes: &[Change]) -> Value {
    let object = |Change {
                      mark: NamedPoint(point, name),
                      event,
                      version,
                  }: &Change| {
        json!({
            "point": point.number.0,
            "time": point.time.0,
            "name": name.as_str(),
            "event": event,
            "bytes": version.map(|version| version.bytes),
            "modified_time": version.map(|version| version.modified.0),
        })
    };

    changes.iter().map(object).collect()
}

pub(super) fn table(changes: &[Change]) -> String {
    let row = |Change {
                   mark: NamedPoint(point, name),
                   event,
                   version,
               }: &Change| {
        [
            point.number.to_string(),
            (*event).into(),
            version
                .map(|version| size::human(version.bytes))
                .unwrap_or_default(),
            version
                .map(|version| output::time(version.modified.0.try_into().unwrap_or(0)))
                .unwrap_or_default(),
            output::plain(name.as_str()),
        ]
    };

    if changes.is_empty() {
        return "no mark has that path; give it from the root of the disc's file system".into();
    }
    output::table(
        ["POINT", "EVENT", "SIZE", "TIME", "NAME"],
        changes.iter().map(row),
    )
}
