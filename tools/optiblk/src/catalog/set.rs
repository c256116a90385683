// SPDX-License-Identifier: GPL-2.0

//! The catalogue's rows for one backup set. `schema.sql` explains the tables.

use super::{Catalog, Disc, Entry, Kind};
use anyhow::Result;
use rusqlite::{params, OptionalExtension, Row};
use std::ops::Range;

#[derive(Clone, PartialEq)]
pub(crate) struct Mark {
    pub(crate) number: u32,
    pub(crate) run: u32,
    pub(crate) disc: String,
    pub(crate) name: String,
    pub(crate) time: u64,
    pub(crate) ends_run: bool,
}

/// A file on a disc, which holds some contents or a part of them.
#[derive(Clone)]
pub(crate) struct Copy {
    pub(crate) mark: u32,
    pub(crate) path: String,
    pub(crate) sha256: String,
    pub(crate) bytes: Range<u64>,
    pub(crate) part_sha256: Option<String>,
}

impl Copy {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let start: u64 = row.get("start")?;

        Ok(Self {
            mark: row.get("mark")?,
            path: row.get("path")?,
            sha256: row.get("sha256")?,
            bytes: start..start + row.get::<_, u64>("size")?,
            part_sha256: row.get("part_sha256")?,
        })
    }

    /// The hash of the file on the disc.
    pub(crate) fn own_sha256(&self) -> &str {
        self.part_sha256.as_ref().unwrap_or(&self.sha256)
    }
}

/// The newest entry of a path.
pub(crate) struct Recorded {
    pub(crate) row: i64,
    pub(crate) entry: Entry,
    /// The source's ctime when the file was last hashed, if that is known.
    pub(crate) changed: Option<i64>,
}

/// The first stretch of `size` bytes that is in none of the `ranges`, which are sorted by their start.
pub(crate) fn first_gap(
    ranges: impl IntoIterator<Item = Range<u64>>,
    size: u64,
) -> Option<Range<u64>> {
    let mut covered = 0;

    for range in ranges {
        if range.start > covered {
            return Some(covered..range.start.min(size)).filter(|gap| !gap.is_empty());
        }
        covered = covered.max(range.end);
        if covered >= size {
            break;
        }
    }
    (covered < size).then_some(covered..size)
}

pub(crate) struct Set<'c> {
    pub(crate) catalog: &'c Catalog,
    /// Random, so that two sets of one name are never confused.
    pub(crate) id: i64,
    pub(crate) name: String,
}

impl<'c> Set<'c> {
    pub(crate) fn all(catalog: &'c Catalog) -> Result<Vec<Self>> {
        let mut query = catalog
            .db
            .prepare("SELECT id, name FROM sets ORDER BY name")?;
        let sets = query
            .query_map([], |row| {
                Ok(Self {
                    catalog,
                    id: row.get(0)?,
                    name: row.get(1)?,
                })
            })?
            .collect::<Result<_, _>>()?;

        Ok(sets)
    }

    pub(crate) fn find(catalog: &'c Catalog, name: &str) -> Result<Option<Self>> {
        Ok(Self::all(catalog)?.into_iter().find(|set| set.name == name))
    }

    /// The set of that name. A new set enters the catalogue with [`Self::save`].
    pub(crate) fn find_or_new(catalog: &'c Catalog, name: &str) -> Result<Self> {
        // Every reader of JSON keeps 53 bits.
        let id = i64::try_from(getrandom::u64().map_err(anyhow::Error::msg)? >> 11)?;

        Ok(Self::find(catalog, name)?.unwrap_or(Self {
            catalog,
            id,
            name: name.into(),
        }))
    }

    pub(crate) fn save(&self) -> Result<()> {
        self.catalog.db.execute(
            "INSERT OR IGNORE INTO sets VALUES (?, ?)",
            params![self.id, self.name],
        )?;
        Ok(())
    }

    pub(crate) fn discs(&self) -> Result<Vec<Disc>> {
        Ok(self
            .catalog
            .discs()?
            .into_iter()
            .filter(|disc| disc.set_id == Some(self.id))
            .collect())
    }

    /// Forgets the discs that were formatted and never got a mark.
    pub(crate) fn forget_unused_discs(&self) -> Result<()> {
        self.catalog.db.execute(
            "DELETE FROM discs WHERE set_id = ? AND id NOT IN (SELECT disc FROM marks)",
            [self.id],
        )?;
        Ok(())
    }

    pub(crate) fn marks(&self) -> Result<Vec<Mark>> {
        let mut query = self.catalog.db.prepare("SELECT mark, run, disc, name, time, ends_run FROM marks WHERE set_id = ? ORDER BY mark")?;
        let mark = |row: &Row<'_>| {
            Ok(Mark {
                number: row.get(0)?,
                run: row.get(1)?,
                disc: row.get(2)?,
                name: row.get(3)?,
                time: row.get(4)?,
                ends_run: row.get(5)?,
            })
        };
        let marks = query
            .query_map([self.id], mark)?
            .collect::<Result<_, _>>()?;

        Ok(marks)
    }

    pub(crate) fn save_mark(&self, mark: &Mark) -> Result<()> {
        self.catalog.db.execute(
            "INSERT OR REPLACE INTO marks VALUES (?, ?, ?, ?, ?, ?, ?)",
            params![
                self.id,
                mark.number,
                mark.run,
                mark.disc,
                mark.name,
                mark.time,
                mark.ends_run
            ],
        )?;
        Ok(())
    }

    pub(crate) fn newest_entry(&self, path: &str) -> Result<Option<Recorded>> {
        let sql = format!("SELECT rowid, changed, {} FROM entries WHERE set_id = ? AND path = ? ORDER BY mark DESC LIMIT 1", Entry::COLUMNS);
        let recorded = |row: &Row<'_>| {
            Ok(Recorded {
                row: row.get(0)?,
                changed: row.get(1)?,
                entry: Entry::from_row(row)?,
            })
        };

        Ok(self
            .catalog
            .db
            .prepare_cached(&sql)?
            .query_row(params![self.id, path], recorded)
            .optional()?)
    }

    /// Calls `f` with the row, the path and the entry of all that existed at this `mark`, in the order of the paths.
    pub(crate) fn for_each_entry(
        &self,
        mark: u32,
        mut f: impl FnMut(i64, &str, Entry) -> Result<()>,
    ) -> Result<()> {
        // Beside max(), SQLite takes the other columns from the row that has the maximum.
        let sql = format!("SELECT rowid, path, max(mark), {} FROM entries WHERE set_id = ? AND mark <= ? GROUP BY path ORDER BY path", Entry::COLUMNS);
        let mut query = self.catalog.db.prepare(&sql)?;
        let mut rows = query.query(params![self.id, mark])?;

        while let Some(row) = rows.next()? {
            let entry = Entry::from_row(row)?;

            if entry.kind != Kind::Deleted {
                f(row.get(0)?, row.get_ref(1)?.as_str()?, entry)?;
            }
        }
        Ok(())
    }

    /// Whether any file has had this `entry`'s size and time, as a file that was moved has.
    pub(crate) fn has_look_alike(&self, entry: &Entry) -> Result<bool> {
        let sql = "SELECT 1 FROM entries WHERE set_id = ? AND size = ? AND modified = ?";

        Ok(self.catalog.db.prepare_cached(sql)?.exists(params![
            self.id,
            entry.size,
            entry.modified
        ])?)
    }

    pub(crate) fn add_entry(
        &self,
        mark: u32,
        path: &str,
        entry: &Entry,
        changed: Option<i64>,
    ) -> Result<()> {
        let Entry {
            kind,
            size,
            modified,
            mode,
            uid,
            gid,
            sha256,
            target,
        } = entry;

        self.catalog
            .db
            .prepare_cached("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(params![
                self.id,
                mark,
                path,
                kind.name(),
                size,
                modified,
                mode,
                uid,
                gid,
                sha256,
                target,
                changed
            ])?;
        Ok(())
    }

    /// Notes that the file of the entry in this `row` still has its hash, at a new ctime.
    pub(crate) fn confirm_entry(&self, row: i64, changed: Option<i64>) -> Result<()> {
        self.catalog
            .db
            .prepare_cached("UPDATE entries SET changed = ? WHERE rowid = ?")?
            .execute(params![changed, row])?;
        Ok(())
    }

    pub(crate) fn add_copy(&self, copy: &Copy) -> Result<()> {
        let Copy {
            mark,
            path,
            sha256,
            bytes,
            part_sha256,
        } = copy;

        self.catalog
            .db
            .prepare_cached("INSERT INTO copies VALUES (?, ?, ?, ?, ?, ?, ?)")?
            .execute(params![
                self.id,
                mark,
                path,
                sha256,
                bytes.start,
                bytes.end - bytes.start,
                part_sha256
            ])?;
        Ok(())
    }

    fn select_copies(&self, condition: &str, value: impl rusqlite::ToSql) -> Result<Vec<Copy>> {
        let mut query = self.catalog.db.prepare_cached(&format!(
            "SELECT * FROM copies WHERE set_id = ? AND {condition}"
        ))?;
        let copies = query
            .query_map(params![self.id, value], Copy::from_row)?
            .collect::<Result<_, _>>()?;

        Ok(copies)
    }

    /// The copies of these contents, by their start. Equal copies at one mark count once.
    pub(crate) fn copies_of(&self, sha256: &str) -> Result<Vec<Copy>> {
        self.select_copies(
            "sha256 = ? GROUP BY start, size, mark ORDER BY start, mark",
            sha256,
        )
    }

    pub(crate) fn copies_at_mark(&self, mark: u32) -> Result<Vec<Copy>> {
        self.select_copies("mark = ?", mark)
    }

    /// The parts of split files from this `mark` on.
    pub(crate) fn parts_since(&self, mark: u32) -> Result<Vec<Copy>> {
        self.select_copies("mark >= ? AND part_sha256 IS NOT NULL", mark)
    }

    /// Whether any file has had this size.
    pub(crate) fn has_size(&self, size: u64) -> Result<bool> {
        Ok(self
            .catalog
            .db
            .prepare_cached("SELECT 1 FROM entries WHERE set_id = ? AND size = ?")?
            .exists(params![self.id, size])?)
    }

    /// The newest copy that has the start of these contents.
    pub(crate) fn newest_copy_of(&self, sha256: &str) -> Result<Option<Copy>> {
        Ok(self
            .select_copies(
                "sha256 = ? AND start = 0 ORDER BY rowid DESC LIMIT 1",
                sha256,
            )?
            .pop())
    }

    /// The newest copy that has had this `path` on any disc.
    pub(crate) fn newest_copy_at(&self, path: &str) -> Result<Option<Copy>> {
        Ok(self
            .select_copies("path = ? ORDER BY mark DESC LIMIT 1", path)?
            .pop())
    }

    /// The first stretch of these contents that is on no disc, or only on lost discs.
    pub(crate) fn first_missing(&self, sha256: &str, size: u64) -> Result<Option<Range<u64>>> {
        let mut query = self.catalog.db.prepare_cached(
            "SELECT start, start + size FROM copies CROSS JOIN marks USING (set_id, mark) CROSS JOIN discs ON discs.id = disc
             WHERE copies.set_id = ? AND sha256 = ? AND NOT is_lost ORDER BY start",
        )?;
        let (rows, mut failure) = (
            query.query_map(params![self.id, sha256], |row| Ok(row.get(0)?..row.get(1)?))?,
            None,
        );
        let gap = first_gap(
            rows.map_while(|range| range.map_err(|error| failure = Some(error)).ok()),
            size,
        );

        failure.map_or(Ok(gap), |error| Err(error.into()))
    }

    /// Whether the discs that are not lost have all the contents of this file.
    pub(crate) fn has_contents(&self, entry: &Entry) -> Result<bool> {
        entry.sha256.as_ref().map_or(Ok(false), |sha256| {
            Ok(entry.size == 0 || self.first_missing(sha256, entry.size)?.is_none())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_gap_is_found_among_parts_that_overlap() {
        assert_eq!(first_gap([0..5, 2..4, 5..10], 10), None);
        assert_eq!(first_gap([0..5, 2..4, 7..10], 10), Some(5..7));
        assert_eq!(first_gap([3..6, 6..10], 10), Some(0..3));
        assert_eq!(first_gap([0..2, 2..5], 10), Some(5..10));
        assert_eq!(first_gap([], 0), None);
    }
}
