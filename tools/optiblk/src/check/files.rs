// SPDX-License-Identifier: GPL-2.0

//! `optiblk check --files`: the paths that damage has hit, and the marks at which they are whole.

use crate::{mounted::Mounted, output, size};
use anyhow::Result;
use optiblk::{
    archive::{Archive, Findings},
    tree::{Node, Tree},
};
use optiblk_core::{
    base::units::{Address, DiscSector, Span},
    layout::common::history::NamedPoint,
};
use serde_json::{json, Value};
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

/// The bytes of `span` that lie in the `damage`, which is in order and has no overlaps.
fn overlap<A: Address>(damage: &[Span<A>], span: Span<A>) -> u64 {
    let first = damage.partition_point(|run| run.end <= span.start);

    damage[first..]
        .iter()
        .take_while(|run| run.start < span.end)
        .map(|run| run.intersect(span).len().size())
        .sum()
}

/// A path that cannot be read whole.
struct DamagedPath {
    /// The bytes of its data that are lost. This is zero if the damage lies in the file system's structures.
    bytes: u64,
    /// Whether parity can reconstruct all of those bytes.
    is_repairable: bool,
    whole_mark: Option<NamedPoint>,
}

/// What the damage of a volume means for its files.
#[derive(Default)]
pub(super) struct Report {
    paths: BTreeMap<PathBuf, DamagedPath>,
    /// Why no file can be listed, if none can.
    failure: Option<String>,
    /// The damaged bytes that lie in no file.
    other_bytes: u64,
}

/// The damaged sectors of the disc: those of the present's damage, and those of earlier versions.
fn damage_on_disc(archive: &mut Archive, found: &Findings) -> Result<Vec<Span<DiscSector>>> {
    let mut all: Vec<_> = archive
        .placement()?
        .locate_all(&found.damaged)
        .into_iter()
        .chain(found.history.iter().copied())
        .chain(found.unreadable.iter().copied())
        .collect();

    optiblk::spans::tidy(&mut all);
    Ok(all)
}

impl Report {
    /// Looks up the damage that was `found` on `target`, whose present is open as `archive`. Parity cannot
    /// reconstruct the part of it that is `remaining`.
    pub(super) fn new(
        target: &Path,
        archive: &mut Archive,
        found: &Findings,
        remaining: &Findings,
    ) -> Result<Self> {
        let mut report = Self {
            other_bytes: super::total(&found.damaged),
            ..Self::default()
        };

        if found.damaged.is_empty() {
            return Ok(report);
        }
        let device = Mounted::attach(target, None, true)?;

        match device.mount().and_then(|mounted| mounted.scan()) {
            Ok((tree, problems)) => {
                report.add_files(&tree, found, remaining);
                report.paths.extend(problems.into_iter().map(|problem| {
                    (
                        problem.path,
                        DamagedPath {
                            bytes: 0,
                            is_repairable: false,
                            whole_mark: None,
                        },
                    )
                }));
            }
            Err(error) => report.failure = Some(format!("{error:#}")),
        }
        let marks = archive
            .points()
            .unwrap_or_default()
            .into_iter()
            .filter(|NamedPoint(point, name)| !point.torn && !name.as_str().is_empty());
        let damage = damage_on_disc(archive, found)?;

        for mark in marks.rev() {
            if report.paths.values().all(|path| path.whole_mark.is_some()) {
                break;
            }
            report.try_mark(target, mark, &damage)?;
        }
        Ok(report)
    }

    fn add_files(&mut self, tree: &Tree, found: &Findings, remaining: &Findings) {
        let lost = |node: &Node| {
            node.spans()
                .map(|span| overlap(&found.damaged, span))
                .sum::<u64>()
        };

        self.other_bytes = self
            .other_bytes
            .saturating_sub(tree.0.iter().map(lost).sum());
        tree.for_each_path(|path, node| match lost(&tree.0[node]) {
            0 => {}
            bytes => {
                _ = self.paths.insert(
                    path.into(),
                    DamagedPath {
                        bytes,
                        is_repairable: tree.0[node]
                            .spans()
                            .all(|span| overlap(&remaining.damaged, span) == 0),
                        whole_mark: None,
                    },
                )
            }
        });
    }

    /// Gives this `mark` to each path that has none yet, and that no `damage` hits at the mark.
    fn try_mark(
        &mut self,
        target: &Path,
        mark: NamedPoint,
        damage: &[Span<DiscSector>],
    ) -> Result<()> {
        let mut past = super::open(target, Some(mark.0.number), None)?;
        let (placement, is_in_doubt) = (past.placement()?, past.is_in_doubt());

        drop(past);
        // A mark whose own structures are damaged has no whole file that could be found.
        let Ok((tree, problems)) = Mounted::attach(target, Some(mark.0.number), true)?
            .mount()
            .and_then(|mounted| mounted.scan())
        else {
            return Ok(());
        };

        tree.for_each_path(|path, node| {
            if let Some(damaged) = self
                .paths
                .get_mut(path)
                .filter(|damaged| damaged.whole_mark.is_none())
            {
                let mut places = tree.0[node].spans().flat_map(|span| placement.locate(span));
                let is_whole = places.all(|place| overlap(damage, place) == 0)
                    && !problems
                        .iter()
                        .any(|problem| problem.path.starts_with(path));

                damaged.whole_mark = (is_whole && !is_in_doubt).then_some(mark);
            }
        });
        Ok(())
    }

    pub(super) fn json(&self) -> Value {
        let path = |(path, damaged): (&PathBuf, &DamagedPath)| {
            json!({
                "path": path.to_string_lossy(),
                "damaged_bytes": damaged.bytes,
                "repairable": damaged.is_repairable,
                "in_structures": damaged.bytes == 0,
                "newest_whole_mark": damaged.whole_mark.map(super::mark_json),
            })
        };

        json!({"damaged": self.paths.iter().map(path).collect::<Value>(), "outside_files_bytes": self.other_bytes, "failure": self.failure})
    }

    pub(super) fn lines(&self) -> Vec<String> {
        let path = |(path, damaged): (&PathBuf, &DamagedPath)| {
            let what = match damaged.bytes {
                0 => "the file system's own structures for it are damaged".into(),
                bytes => format!("{} are damaged", size::human(bytes)),
            };
            let remedy = damaged.whole_mark.map_or(
                if damaged.is_repairable {
                    "parity can give it back"
                } else {
                    "no mark has it whole"
                }
                .into(),
                |NamedPoint(point, name)| {
                    format!(
                        "it is whole at the mark '{}' (point {})",
                        name.as_str(),
                        point.number
                    )
                },
            );

            output::plain(&format!("{}: {what}; {remedy}", path.display()))
        };
        let rest = match (&self.failure, self.other_bytes) {
            (Some(failure), _) => Some(format!("no file can be listed: {failure}")),
            (None, 0) => None,
            (None, bytes) => Some(format!("{} of the damage lie in no file: in the file system's own structures, or in its free space", size::human(bytes))),
        };

        self.paths.iter().map(path).chain(rest).collect()
    }
}
