// SPDX-License-Identifier: GPL-2.0

//! `optiblk find`.

use crate::{
    catalog::{name, Catalog, Disc, Set},
    output, size,
};
use anyhow::Result;
use clap::Args;
use glob::Pattern;
use rusqlite::params;
use serde_json::json;
use std::{collections::HashMap, ffi::OsString, path::Path, process::ExitCode};

/// The contents whose discs a search remembers.
const MAX_REMEMBERED: usize = 100_000;

#[derive(Args)]
pub(crate) struct Command {
    /// A part of a path, or a pattern with *, ? and [...] for a whole name or path; letter case does not matter
    pattern: OsString,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

struct Matcher {
    /// The text as it was typed, which may be pasted from earlier output, and in the catalogue's escaped form.
    parts: [String; 2],
    glob: Option<Pattern>,
}

impl Matcher {
    fn new(pattern: &Path) -> Self {
        let parts = [
            pattern.to_string_lossy().to_lowercase(),
            name::encode(pattern).to_lowercase(),
        ];
        let glob = Pattern::new(&parts[1])
            .ok()
            .filter(|_| parts[1].contains(['*', '?', '[']));

        Self { parts, glob }
    }

    fn matches(&self, path: &str) -> bool {
        let path = path.to_lowercase();
        let mut tails = [&*path]
            .into_iter()
            .chain(path.match_indices('/').map(|(at, _)| &path[at + 1..]));

        self.parts.iter().any(|part| path.contains(part))
            || self
                .glob
                .as_ref()
                .is_some_and(|glob| tails.any(|tail| glob.matches(tail)))
    }
}

/// One version of a file.
struct Version<'a> {
    path: &'a str,
    size: u64,
    /// In nanoseconds since 1970.
    modified: i64,
    discs: Vec<&'a Disc>,
    saved: Option<Saved<'a>>,
}

/// What only a backup knows of a version.
struct Saved<'a> {
    set: &'a str,
    sha256: &'a str,
    run: u32,
    /// The run that found the file changed or gone.
    replaced_in: Option<u32>,
}

impl Version<'_> {
    fn seconds(&self) -> i64 {
        self.modified.div_euclid(1_000_000_000)
    }

    fn line(&self) -> String {
        let label = |disc: &&Disc| {
            format!(
                "{}{}",
                disc.label,
                if disc.is_lost { " (lost)" } else { "" }
            )
        };
        let discs = self.discs.iter().map(label).collect::<Vec<_>>().join(", ");
        let runs = match self
            .saved
            .as_ref()
            .map(|saved| (saved.run, saved.replaced_in))
        {
            None => String::new(),
            Some((run, None)) => format!("since run {run}"),
            Some((run, Some(next))) if next <= run + 1 => format!("in run {run}"),
            Some((run, Some(next))) => format!("runs {run} to {}", next - 1),
        };
        let date = output::date(self.seconds().try_into().unwrap_or(0));

        format!(
            "{:12}  {runs:13}  {date}  {:>10}  {}",
            if discs.is_empty() { "no data" } else { &discs },
            size::human(self.size),
            output::plain(self.path)
        )
    }

    fn json(&self) -> String {
        let saved = self.saved.as_ref();
        let discs: Vec<_> = self
            .discs
            .iter()
            .map(|disc| json!({"label": disc.label, "id": disc.id, "lost": disc.is_lost}))
            .collect();

        json!({
            "path": self.path,
            "size_bytes": self.size,
            "modified_time": self.seconds(),
            "discs": discs,
            "set": saved.map(|saved| saved.set),
            "sha256": saved.map(|saved| saved.sha256),
            "run": saved.map(|saved| saved.run),
            "replaced_in_run": saved.and_then(|saved| saved.replaced_in),
        })
        .to_string()
    }
}

type Found<'f> = dyn FnMut(Version<'_>) -> Result<()> + 'f;

fn search_set(set: &Set<'_>, matcher: &Matcher, found: &mut Found<'_>) -> Result<()> {
    let (db, discs) = (&set.catalog.db, set.discs()?);
    let marks: HashMap<_, _> = set
        .marks()?
        .into_iter()
        .map(|mark| (mark.number, mark))
        .collect();
    let run_of = |mark: u32| marks.get(&mark).map_or(0, |mark| mark.run);
    let mut paths =
        db.prepare("SELECT path, mark, rowid FROM entries WHERE set_id = ? ORDER BY path, mark")?;
    let mut details = db.prepare(
        "SELECT size, modified, sha256, (SELECT min(mark) FROM entries WHERE set_id = this.set_id AND path = this.path AND mark > this.mark)
         FROM entries AS this WHERE rowid = ?",
    )?;
    let mut rows = paths.query([set.id])?;
    // Many files can have the same contents, and so the same long list of copies.
    let mut remembered: HashMap<String, Vec<&Disc>> = HashMap::new();

    while let Some(row) = rows.next()? {
        let path = row.get_ref(0)?.as_str()?;

        if !matcher.matches(path) {
            continue;
        }
        let (size, modified, Some(sha256), next): (u64, i64, Option<String>, Option<u32>) =
            details.query_row([row.get::<_, i64>(2)?], |row| row.try_into())?
        else {
            continue;
        };
        let holders = match remembered.remove(&sha256) {
            Some(holders) => holders,
            None => {
                let copies = set.copies_of(&sha256)?;
                let holds = |disc: &&Disc| {
                    copies.iter().any(|copy| {
                        marks
                            .get(&copy.mark)
                            .is_some_and(|mark| mark.disc == disc.id)
                    })
                };

                discs.iter().filter(holds).collect()
            }
        };
        let saved = Saved {
            set: &set.name,
            sha256: &sha256,
            run: run_of(row.get(1)?),
            replaced_in: next.map(run_of),
        };

        found(Version {
            path,
            size,
            modified,
            discs: holders.clone(),
            saved: Some(saved),
        })?;
        if remembered.len() == MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(sha256, holders);
    }
    Ok(())
}

fn search_indexed(
    catalog: &Catalog,
    disc: &Disc,
    matcher: &Matcher,
    found: &mut Found<'_>,
) -> Result<()> {
    let mut query = catalog
        .db
        .prepare_cached("SELECT path, size, modified FROM indexed_files WHERE disc = ?")?;
    let mut rows = query.query(params![disc.id])?;

    while let Some(row) = rows.next()? {
        let path = row.get_ref(0)?.as_str()?;

        if matcher.matches(path) {
            found(Version {
                path,
                size: row.get(1)?,
                modified: row.get(2)?,
                discs: vec![disc],
                saved: None,
            })?;
        }
    }
    Ok(())
}

impl Command {
    /// Exits with 1 if nothing matches, as grep does.
    pub(crate) fn run(self) -> Result<ExitCode> {
        let (catalog, matcher) = (Catalog::open()?, Matcher::new(Path::new(&self.pattern)));
        let mut is_first = true;
        let mut print = |version: Version<'_>| match (self.json, std::mem::take(&mut is_first)) {
            (false, _) => output::print(version.line()),
            (true, is_first) => output::print(format_args!(
                "{} {}",
                if is_first { '[' } else { ',' },
                version.json()
            )),
        };

        for set in Set::all(&catalog)? {
            search_set(&set, &matcher, &mut print)?;
        }
        for disc in catalog.discs()? {
            search_indexed(&catalog, &disc, &matcher, &mut print)?;
        }
        if self.json {
            output::print(if is_first { "[]" } else { "]" })?;
        } else if is_first {
            output::tell("the catalogue has no such file");
        }
        Ok(u8::from(is_first).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_a_part_of_the_path_or_a_glob_for_its_end() {
        let matches = |pattern: &str, path: &str| {
            Matcher::new(Path::new(pattern)).matches(&name::encode(Path::new(path)))
        };

        for pattern in [
            "zÜrich",
            "*.JPG",
            "img_00??.*",
            "2026/*/img*",
            "[1]",
            "a\nb",
            "a\\x0ab",
        ] {
            assert!(
                matches(pattern, "photos/2026/Zürich [1] a\nb/IMG_0042.jpg"),
                "{pattern}"
            );
        }
        for pattern in ["*.jp", "mg_*", "%", "img.0042"] {
            assert!(!matches(pattern, "photos/IMG_0042.jpg"), "{pattern}");
        }
    }
}
