// SPDX-License-Identifier: GPL-2.0

//! The catalogue that a set's discs carry. Each mark adds a file of JSON lines with the rows that its disc
//! lacks, so nothing is ever overwritten, and a text editor can read all of it.

use super::{Catalog, Disc, Mark, Set};
use crate::confined::Confined;
use anyhow::{bail, ensure, Context, Result};
use rusqlite::{
    params, params_from_iter,
    types::{Value as SqlValue, ValueRef},
};
use rustix::io::Errno;
use serde_json::{json, Map, Value};
use std::{
    io::{BufRead, BufReader, Read, Write},
    path::{Path, PathBuf},
};

/// The folder of a disc that has these files.
pub(crate) const FOLDER: &str = ".optiblk-backup";

const VERSION: u64 = 1;

/// No line is longer, since no path has more than 4,096 bytes.
const MAX_LINE_BYTES: u64 = 1 << 16;

/// Each table with its columns, in the order in which a file has them.
const TABLES: [(&str, &str); 4] = [
    ("discs", "id, number, label, state, is_lost, room_bytes, free_bytes, added_time, checked_time, check_result"),
    ("marks", "mark, run, disc, name, time, ends_run"),
    ("entries", "mark, path, kind, size, modified, mode, uid, gid, sha256, target"),
    ("copies", "mark, path, sha256, start, size, part_sha256"),
];

/// The file that is written for this `mark`.
pub(crate) fn path(mark: u32) -> PathBuf {
    Path::new(FOLDER).join(format!("catalog-{mark:06}.jsonl"))
}

/// The most bytes that the lines of one path take, if its names and its link's target have this `len` together.
pub(crate) fn bytes_for_path(len: usize) -> u64 {
    4 * len as u64 + 640
}

/// Writes all of the set's discs, and the rows of the marks `after` a number.
pub(crate) fn write(set: &Set<'_>, after: u32, out: &mut impl Write) -> Result<()> {
    writeln!(
        out,
        "{}",
        json!({"optiblk_catalog": VERSION, "set": set.name, "set_id": set.id})
    )?;
    for (table, columns) in TABLES {
        let condition = if table == "discs" {
            "?2 >= 0"
        } else {
            "mark > ?2"
        };
        let mut query = set.catalog.db.prepare(&format!(
            "SELECT {columns} FROM {table} WHERE +set_id = ?1 AND {condition} ORDER BY rowid"
        ))?;
        let mut rows = query.query(params![set.id, after])?;

        while let Some(row) = rows.next()? {
            let mut line = Map::from_iter([("table".into(), table.into())]);

            for (index, column) in columns.split(", ").enumerate() {
                match row.get_ref(index)? {
                    ValueRef::Null => None,
                    ValueRef::Integer(number) => line.insert(column.into(), number.into()),
                    text => line.insert(column.into(), text.as_str()?.into()),
                };
            }
            writeln!(out, "{}", Value::Object(line))?;
        }
    }
    Ok(out.flush()?)
}

/// What [`read`] has done.
pub(crate) struct Import {
    pub(crate) set: String,
    pub(crate) new_marks: usize,
}

/// Adds a disc's lines to the catalogue, within a transaction.
struct Reader<'c> {
    catalog: &'c Catalog,
    /// The only set that may be read, if there is such a limit.
    wanted: Option<&'c str>,
    set: Option<Set<'c>>,
    /// The marks and the discs that the catalogue had before.
    known: Vec<Mark>,
    known_discs: Vec<Disc>,
}

impl Reader<'_> {
    fn header(&mut self, line: &Value) -> Result<()> {
        let version = &line["optiblk_catalog"];

        ensure!(
            *version == VERSION,
            "it has version {version}, and this optiblk reads version {VERSION}"
        );
        let (id, name) = line["set_id"]
            .as_i64()
            .zip(line["set"].as_str())
            .context("it names no set")?;
        let shown = crate::output::plain(name);

        ensure!(
            self.wanted.is_none_or(|wanted| wanted == name),
            "it belongs to the set '{shown}'"
        );
        if let Some(set) = &self.set {
            ensure!(set.id == id, "it mixes two sets");
            return Ok(());
        }
        let set = Set {
            catalog: self.catalog,
            id,
            name: name.into(),
        };

        set.save()?;
        ensure!(
            Set::find(self.catalog, name)?.is_some_and(|found| found.id == id),
            "the catalogue has another set that is named '{shown}'; name a further catalogue in OPTIBLK_CATALOG"
        );
        self.known = set.marks()?;
        self.set = Some(set);
        Ok(())
    }

    fn row(&self, line: &Value) -> Result<()> {
        let set = self.set.as_ref().context("it has no header")?;
        // A later version may add tables that this one can do without.
        let Some((table, columns)) = TABLES
            .into_iter()
            .find(|(table, _)| line["table"] == *table)
        else {
            return Ok(());
        };
        let known = line["mark"].as_u64().and_then(|number| {
            self.known
                .get(usize::try_from(number).ok()?.checked_sub(1)?)
        });

        match known {
            Some(mark) if table == "marks" && line["name"] != mark.name => {
                bail!(
                    "the catalogue has another history of the set '{}' from run {} on",
                    crate::output::plain(&set.name),
                    mark.run
                )
            }
            Some(_) => return Ok(()),
            None => {}
        }
        let value = |column: &str| match &line[column] {
            Value::String(text) => SqlValue::Text(text.clone()),
            other => other.as_i64().into(),
        };
        let update = match table {
            // Each file has all discs, and the last file counts.
            "discs" if self.known_discs.iter().all(|disc| line["id"] != disc.id) => {
                "ON CONFLICT DO UPDATE SET state = excluded.state, free_bytes = excluded.free_bytes, is_lost = excluded.is_lost,
                 checked_time = excluded.checked_time, check_result = excluded.check_result"
            }
            // What the user has declared or checked on this computer stays.
            "discs" => "ON CONFLICT DO UPDATE SET state = excluded.state, free_bytes = excluded.free_bytes WHERE set_id = excluded.set_id AND state != 'sealed'",
            _ => "",
        };
        let places = ", ?".repeat(columns.split(", ").count());
        let values = [set.id.into()]
            .into_iter()
            .chain(columns.split(", ").map(value));

        self.catalog
            .db
            .prepare_cached(&format!(
                "INSERT INTO {table} (set_id, {columns}) VALUES (?{places}) {update}"
            ))?
            .execute(params_from_iter(values))?;
        Ok(())
    }

    fn file(&mut self, mut input: impl BufRead) -> Result<()> {
        let mut text = String::new();

        for number in 1.. {
            text.clear();
            if input.by_ref().take(MAX_LINE_BYTES).read_line(&mut text)? == 0 {
                break;
            }
            let line: Value =
                serde_json::from_str(&text).with_context(|| format!("line {number}"))?;

            match number {
                1 => self.header(&line)?,
                _ => self.row(&line).with_context(|| format!("line {number}"))?,
            }
        }
        Ok(())
    }
}

/// Adds what the catalogue lacks from the `disc`'s files, or nothing if any of them is wrong. With `wanted`, a
/// disc of any other set is refused.
pub(crate) fn read(catalog: &Catalog, disc: &Confined, wanted: Option<&str>) -> Result<Import> {
    let transaction = catalog.begin()?;
    let mut reader = Reader {
        catalog,
        wanted,
        set: None,
        known: Vec::new(),
        known_discs: catalog.discs()?,
    };
    let mut names = Vec::new();

    for file in std::fs::read_dir(disc.path().join(FOLDER)).context("the disc has no catalogue")? {
        names.extend(
            file?
                .file_name()
                .into_string()
                .ok()
                .filter(|name| name.starts_with("catalog-")),
        );
    }
    names.sort();
    for name in names {
        let file = disc.open_file(&Path::new(FOLDER).join(&name));

        file.map_err(Into::into)
            .and_then(|file| reader.file(BufReader::new(file)))
            .map_err(|error| {
                let is_rot = error.downcast_ref().and_then(Errno::from_io_error) == Some(Errno::IO);

                error.context(if is_rot {
                    "the disc's catalogue cannot be read; clean the disc, or let parity mend it: run 'optiblk copy DRIVE IMAGE' and 'optiblk catalog add IMAGE'"
                } else {
                    "the disc's catalogue is refused"
                })
            })?;
    }
    let set = reader.set.context("the disc has no catalogue")?;
    let marks = set.marks()?;

    ensure!(
        marks
            .iter()
            .zip(1..)
            .all(|(mark, number)| mark.number == number),
        "the disc's catalogue lacks a part"
    );
    let new_marks = marks.len() - reader.known.len();

    // An older disc knows nothing that is still true of the discs' states.
    if new_marks > 0 {
        transaction.commit()?;
    }
    Ok(Import {
        set: set.name,
        new_marks,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::{Entry, Kind, State};
    use std::fs;

    fn add_run(set: &Set<'_>, number: u32, name: &str, path: &str) {
        let disc = Disc {
            set_id: Some(set.id),
            state: State::Open,
            ..Disc::new(&set.name, &set.name)
        };
        let entry = Entry {
            kind: Kind::Folder,
            ..Entry::default()
        };

        set.save().unwrap();
        set.catalog.save_disc(&disc).unwrap();
        set.save_mark(&Mark {
            number,
            run: number,
            disc: disc.id,
            name: name.into(),
            time: 0,
            ends_run: true,
        })
        .unwrap();
        set.add_entry(number, path, &entry, None).unwrap();
    }

    fn text_of(set: &Set<'_>) -> String {
        let mut bytes = Vec::new();

        write(set, 0, &mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    }

    fn import(catalog: &Catalog, text: &str) -> Result<usize, String> {
        let disc = tempfile::tempdir().unwrap();

        fs::create_dir(disc.path().join(FOLDER)).unwrap();
        fs::write(disc.path().join(path(1)), text).unwrap();
        read(catalog, &Confined::open(disc.path()).unwrap(), None)
            .map(|import| import.new_marks)
            .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_disc_carries_its_own_set_alone_and_adds_only_what_is_new() {
        let (home, rebuilt) = (Catalog::in_memory().unwrap(), Catalog::in_memory().unwrap());
        let [photos, secrets] =
            ["photos", "secrets"].map(|name| Set::find_or_new(&home, name).unwrap());

        add_run(&secrets, 1, "first", "diary");
        add_run(&photos, 1, "first", "'); DROP TABLE entries; --");
        let old = text_of(&photos);

        add_run(&photos, 2, "second", "beach");
        let new = text_of(&photos);

        assert!(!new.contains("diary") && !new.contains("secrets"));
        assert_eq!(
            [&old, &new, &old].map(|text| import(&rebuilt, text)),
            [Ok(1), Ok(1), Ok(0)]
        );
        assert_eq!(
            text_of(&Set::find(&rebuilt, "photos").unwrap().unwrap()),
            new
        );
    }

    #[test]
    fn a_wrong_catalogue_is_refused_by_its_fault_and_changes_nothing() {
        let (home, other) = (Catalog::in_memory().unwrap(), Catalog::in_memory().unwrap());
        let set = Set::find_or_new(&home, "photos").unwrap();

        add_run(&set, 1, "first", "a");
        let old = text_of(&set);

        import(&other, &old).unwrap();
        add_run(&set, 2, "second", "b");
        for (from, to, words) in [
            ("catalog\":1", "catalog\":2", "version 2"),
            (&*set.id.to_string(), "7", "another set that is named"),
            ("\"first\"", "\"fork\"", "another history"),
            ("\"mark\":2", "\"mark\":3", "lacks a part"),
            ("\"size\":0", "\"size\":-1", "line 6: CHECK"),
            ("\"b\"", &"b".repeat(100_000), "line 6"),
        ] {
            let error = import(&other, &text_of(&set).replace(from, to)).unwrap_err();

            assert!(error.contains(words), "{error}");
            assert_eq!(text_of(&Set::find(&other, "photos").unwrap().unwrap()), old);
        }
    }
}
