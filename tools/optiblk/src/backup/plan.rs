// SPDX-License-Identifier: GPL-2.0

//! Comparing a source with the catalogue. The memory grows with the changes, and by one bit for each other path.

use super::source::{trusted_change_time, Source};
use crate::{
    catalog::{change_time, name, Entry, Kind, Set},
    output,
};
use anyhow::{ensure, Context, Result};
use std::{
    fs,
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};
use walkdir::WalkDir;

/// A path that is new, has changed or is gone, or whose contents are only on a lost disc.
pub(super) struct Change {
    /// From the top of the source.
    pub(super) path: PathBuf,
    /// A file has its hash only if it looked like a file of the set.
    pub(super) entry: Entry,
    /// The ctime that goes with the entry.
    pub(super) changed: i64,
}

#[derive(Default)]
pub(super) struct Plan {
    pub(super) root: PathBuf,
    /// The device and the inode of the root.
    identity: (u64, u64),
    /// Folders and symbolic links, which only the catalogue records.
    pub(super) structure: Vec<Change>,
    pub(super) files: Vec<Change>,
    pub(super) deleted: Vec<Change>,
    /// The paths that could not be read. The user has been told of each.
    pub(super) problems: usize,
}

/// Tells the user that a path is not saved, unless it has merely vanished. Returns whether it was a problem.
pub(super) fn report(path: &Path, error: &io::Error) -> bool {
    let is_gone = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory);

    if !is_gone {
        output::tell(format_args!("{} is not saved: {error}", name::encode(path)));
    }
    !is_gone
}

/// A set of the catalogue's rows, as a bitmap.
#[derive(Default)]
struct Rows(Vec<u64>);

impl Rows {
    fn place(row: i64) -> (usize, u64) {
        (usize::try_from(row / 64).unwrap_or(0), 1 << (row & 63))
    }

    fn insert(&mut self, row: i64) {
        let (index, bit) = Self::place(row);

        self.0.resize(self.0.len().max(index + 1), 0);
        self.0[index] |= bit;
    }

    fn contains(&self, row: i64) -> bool {
        let (index, bit) = Self::place(row);

        self.0.get(index).is_some_and(|word| word & bit != 0)
    }
}

struct Planner<'a> {
    set: &'a Set<'a>,
    plan: Plan,
    has_lost_discs: bool,
    /// The entries whose paths the source still has.
    seen: Rows,
    /// What cannot be read has not been deleted.
    unreadable: Vec<String>,
}

impl Planner<'_> {
    fn fail(&mut self, path: &Path, error: &io::Error) {
        if report(path, error) {
            self.plan.problems += 1;
            self.unreadable.push(name::encode(
                path.strip_prefix(&self.plan.root).unwrap_or(path),
            ));
        }
    }

    /// Compares one path of the source. The inner error is the source's.
    fn visit(&mut self, full: &Path, metadata: &fs::Metadata) -> Result<io::Result<()>> {
        let path = full.strip_prefix(&self.plan.root)?;
        let Some(mut entry) = Entry::of(metadata) else {
            output::tell(format_args!(
                "{} is left out: it is a device, a socket or a named pipe",
                name::encode(full)
            ));
            return Ok(Ok(()));
        };
        let (recorded, mut changed) = (
            self.set.newest_entry(&name::encode(path))?,
            change_time(metadata),
        );

        if entry.kind == Kind::Link {
            match fs::read_link(full) {
                Ok(target) => entry.target = Some(name::encode(&target)),
                Err(error) => return Ok(Err(error)),
            }
        } else if entry.kind == Kind::File {
            // Some programs change a file and set its time back, so only the ctime shows that it is untouched.
            let untouched = recorded
                .as_ref()
                .filter(|old| old.changed == Some(changed) && old.entry.with_hash(None) == entry);

            if let Some(old) = untouched {
                entry.sha256.clone_from(&old.entry.sha256);
            } else if self.set.has_look_alike(&entry)? {
                match Source::open(full).and_then(|source| Ok((source.hash()?, source))) {
                    Ok((sha256, source)) => {
                        (entry, changed) = (source.entry.with_hash(Some(sha256)), source.changed)
                    }
                    Err(error) => return Ok(Err(error)),
                }
            }
        }
        if let Some(old) = recorded {
            self.seen.insert(old.row);
            if old.entry == entry
                && (entry.kind != Kind::File
                    || !self.has_lost_discs
                    || self.set.has_contents(&entry)?)
            {
                if entry.kind == Kind::File && old.changed != Some(changed) {
                    self.set
                        .confirm_entry(old.row, trusted_change_time(changed))?;
                }
                return Ok(Ok(()));
            }
        }
        let list = if entry.kind == Kind::File {
            &mut self.plan.files
        } else {
            &mut self.plan.structure
        };

        list.push(Change {
            path: path.into(),
            entry,
            changed,
        });
        Ok(Ok(()))
    }

    fn walk(&mut self) -> Result<()> {
        let (root, is_catalog) = (self.plan.root.clone(), self.set.catalog.owns());

        for found in WalkDir::new(&root).min_depth(1).sort_by_file_name() {
            match found.and_then(|found| Ok((found.metadata()?, found.into_path()))) {
                Ok((_, path)) if is_catalog(&path) => {}
                Ok((metadata, path)) => {
                    if let Err(error) = self.visit(&path, &metadata)? {
                        self.fail(&path, &error);
                    }
                }
                Err(error) => {
                    let path = error.path().unwrap_or(&root).to_owned();

                    self.fail(
                        &path,
                        &error.into_io_error().unwrap_or(ErrorKind::Other.into()),
                    );
                }
            }
        }
        self.set.for_each_entry(u32::MAX, |row, path, _| {
            if !self.seen.contains(row)
                && !self
                    .unreadable
                    .iter()
                    .any(|folder| name::is_within(path, folder))
            {
                self.plan.deleted.push(Change {
                    path: name::decode(path),
                    entry: Entry::default(),
                    changed: 0,
                });
            }
            Ok(())
        })
    }
}

fn identity(folder: &Path) -> Result<(u64, u64)> {
    let metadata = fs::metadata(folder).with_context(|| folder.display().to_string())?;

    Ok((metadata.dev(), metadata.ino()))
}

impl Plan {
    /// Compares the folder at the canonical path `root` with the newest state of the `set`.
    pub(super) fn new(set: &Set<'_>, root: &Path) -> Result<Self> {
        let mut planner = Planner {
            set,
            plan: Self {
                root: root.into(),
                identity: identity(root)?,
                ..Self::default()
            },
            has_lost_discs: set.discs()?.iter().any(|disc| disc.is_lost),
            seen: Rows::default(),
            unreadable: Vec::new(),
        };
        let transaction = set.catalog.db.unchecked_transaction()?;

        output::spin(
            format!("comparing {} with the catalogue", root.display()),
            || planner.walk(),
        )?;
        transaction.commit()?;
        planner.plan.check_root()?;
        ensure!(
            planner.plan.deleted.is_empty() || fs::read_dir(root)?.next().is_some(),
            "{} is empty, and the set has files of it; is its disk mounted?",
            root.display()
        );
        Ok(planner.plan)
    }

    /// Fails if the source has been unmounted or moved, since all of its files would then seem to be deleted.
    pub(super) fn check_root(&self) -> Result<()> {
        ensure!(
            identity(&self.root)? == self.identity,
            "{} has been unmounted or replaced",
            self.root.display()
        );
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.structure.is_empty() && self.files.is_empty() && self.deleted.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Catalog;
    use std::{fs::File, time::UNIX_EPOCH};

    #[test]
    fn an_edit_that_keeps_size_and_time_is_found_and_an_untouched_file_is_not() {
        let (source, catalog) = (tempfile::tempdir().unwrap(), Catalog::in_memory().unwrap());
        let set = Set::find_or_new(&catalog, "set").unwrap();
        let write = |name: &str, text: &str| {
            fs::write(source.path().join(name), text).unwrap();
            File::open(source.path().join(name))
                .unwrap()
                .set_modified(UNIX_EPOCH)
                .unwrap();
        };

        for name in ["edited", "gone", "kept"] {
            write(name, "old");
            let file = Source::open(&source.path().join(name)).unwrap();

            set.add_entry(
                1,
                name,
                &file.entry.with_hash(file.hash().ok()),
                trusted_change_time(file.changed),
            )
            .unwrap();
        }
        write("edited", "new");
        fs::remove_file(source.path().join("gone")).unwrap();
        let plan = Plan::new(&set, source.path()).unwrap();
        let paths = |changes: &[Change]| {
            changes
                .iter()
                .map(|change| name::encode(&change.path))
                .collect::<Vec<_>>()
        };

        assert_eq!(
            [paths(&plan.files), paths(&plan.deleted)],
            [["edited"], ["gone"]]
        );
    }
}
