// SPDX-License-Identifier: GPL-2.0

//! The folder into which files are restored. A file gets its name only once its hash has been verified.

use super::Wanted;
use crate::{
    catalog::{name, Copy, Entry, Kind},
    confined::{open_in, regular, Confined},
    hashing::{has_hash, hash_pieces},
    output,
};
use anyhow::{Context, Result};
use indicatif::ProgressBar;
use rustix::fs::{
    chownat, mkdirat, readlinkat, renameat, renameat_with, statat, symlinkat, unlinkat, utimensat,
    AtFlags, Mode, OFlags, RenameFlags,
};
use std::{
    ffi::{OsStr, OsString},
    fmt::Display,
    fs::{self, File},
    io::{self, ErrorKind},
    ops::Range,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::Path,
};
use xxhash_rust::xxh64::xxh64;

const EXISTS: &str = "another file has its name; --overwrite replaces anything but a folder";

/// The name under which a file's bytes are gathered, in the file's own folder.
fn partial_name(wanted: &Wanted) -> OsString {
    let seed = xxh64(
        wanted
            .entry
            .sha256
            .as_deref()
            .unwrap_or_default()
            .as_bytes(),
        0,
    );

    format!(
        ".optiblk-partial-{:016x}",
        xxh64(wanted.path.as_os_str().as_bytes(), seed)
    )
    .into()
}

pub(super) struct Destination {
    folder: Confined,
    overwrite: bool,
    /// The paths that cannot be restored. The user has been told of each.
    problems: usize,
}

impl Destination {
    pub(super) fn open(path: &Path, overwrite: bool) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        Ok(Self {
            folder: Confined::open(path)?,
            overwrite,
            problems: 0,
        })
    }

    pub(super) fn fail(&mut self, path: &Path, reason: impl Display) {
        output::tell(format_args!(
            "{} is not restored: {reason}",
            name::encode(path)
        ));
        self.problems += 1;
    }

    /// Makes a folder, which stays private until [`Self::finish`]. The `error` is that of opening it.
    fn make_folder(&self, parent: &File, name: &OsStr, error: io::Error) -> io::Result<()> {
        match error.kind() {
            ErrorKind::NotFound => {}
            ErrorKind::NotADirectory if self.overwrite => unlinkat(parent, name, AtFlags::empty())?,
            ErrorKind::NotADirectory => {
                return Err(io::Error::other(
                    "a file or a link has the name of its folder; --overwrite replaces that",
                ))
            }
            _ => return Err(error),
        }
        Ok(mkdirat(parent, name, Mode::RWXU)?)
    }

    fn make_parent<'p>(&self, path: &'p Path) -> io::Result<(File, &'p OsStr)> {
        self.folder.make_parent(path, |parent, folder, error| {
            self.make_folder(parent, folder.file_name().unwrap_or_default(), error)
        })
    }

    /// Whether the file has yet to be restored, and may be.
    pub(super) fn lacks(&mut self, wanted: &Wanted) -> bool {
        let Wanted { path, entry } = wanted;
        let is_same = |file: File| {
            let found = file
                .metadata()
                .ok()
                .and_then(|metadata| Entry::of(&metadata))
                .unwrap_or_default();
            // With --overwrite, the user doubts what the folder has.
            let is_trusted = found.modified == entry.modified && !self.overwrite;

            (found.kind, found.size) == (Kind::File, entry.size)
                && (is_trusted
                    || has_hash(
                        &file,
                        0..entry.size,
                        entry.sha256.as_deref().unwrap_or_default(),
                    ))
                && (!self.overwrite || entry.apply(&file).is_ok())
        };
        let refusal = match self
            .make_parent(path)
            .map(|(folder, name)| open_in(&folder, name, OFlags::RDONLY).map(is_same))
        {
            Err(error) => error.to_string(),
            Ok(Ok(true)) => return false,
            Ok(Err(error)) if error.kind() == ErrorKind::NotFound => return true,
            Ok(_) if self.overwrite => return true,
            Ok(_) => EXISTS.into(),
        };

        self.fail(path, refusal);
        false
    }

    fn open_partial(&self, wanted: &Wanted, flags: OFlags) -> io::Result<File> {
        open_in(
            &self.folder.parent(&wanted.path)?.0,
            &partial_name(wanted),
            flags,
        )
        .and_then(regular)
    }

    /// The parts of a split file that an earlier restore has gathered.
    pub(super) fn restored_parts(&self, wanted: &Wanted, copies: &[Copy]) -> Vec<Range<u64>> {
        let Ok(file) = self.open_partial(wanted, OFlags::RDONLY) else {
            return Vec::new();
        };
        let is_there = |copy: &&Copy| has_hash(&file, copy.bytes.clone(), copy.own_sha256());

        copies
            .iter()
            .filter(is_there)
            .map(|copy| copy.bytes.clone())
            .collect()
    }

    /// Writes the bytes of a `copy`, from the `source` on the disc, to the partial file. The inner error is the disc's.
    pub(super) fn write(
        &self,
        wanted: &Wanted,
        copy: &Copy,
        source: io::Result<File>,
        bar: &ProgressBar,
    ) -> Result<io::Result<()>> {
        let (name, is_whole) = (
            || format!("cannot write {}", name::encode(&wanted.path)),
            copy.bytes == (0..wanted.entry.size),
        );
        let flags = OFlags::WRONLY
            | OFlags::CREATE
            | if is_whole {
                OFlags::TRUNC
            } else {
                OFlags::empty()
            };
        let (file, mut written) = (self.open_partial(wanted, flags).with_context(name)?, Ok(()));
        let read = source.and_then(|source| {
            hash_pieces(
                &source,
                0..copy.bytes.end - copy.bytes.start,
                |offset, piece| {
                    bar.inc(piece.len() as u64);
                    if !is_whole || piece.iter().any(|&byte| byte != 0) {
                        written = file.write_all_at(piece, copy.bytes.start + offset);
                    }
                    written
                        .as_ref()
                        .map(|&()| ())
                        .map_err(|error| error.kind().into())
                },
            )
        });

        written
            .and_then(|()| file.set_len(wanted.entry.size))
            .with_context(name)?;
        let expected = if is_whole {
            &copy.sha256
        } else {
            copy.own_sha256()
        };
        let verified = read.and_then(|found| {
            (found == expected)
                .then_some(())
                .ok_or(io::Error::other("its SHA-256 is not the catalogue's"))
        });

        if verified.is_err() && is_whole {
            self.discard(wanted);
        }
        Ok(verified)
    }

    fn discard(&self, wanted: &Wanted) {
        let _ = self
            .folder
            .parent(&wanted.path)
            .map(|(folder, _)| unlinkat(folder, partial_name(wanted), AtFlags::empty()));
    }

    /// Gives the partial file its attributes and its name, and returns whether that has worked. One that `was_split`
    /// is verified as a whole.
    pub(super) fn complete(&mut self, wanted: &Wanted, was_split: bool) -> bool {
        let Wanted { path, entry } = wanted;
        let complete = || {
            let (file, (folder, name)) = (
                self.open_partial(wanted, OFlags::RDWR | OFlags::CREATE)?,
                self.folder.parent(path)?,
            );
            let rename = |flags| renameat_with(&folder, partial_name(wanted), &folder, name, flags);

            if was_split
                && !has_hash(
                    &file,
                    0..entry.size,
                    entry.sha256.as_deref().unwrap_or_default(),
                )
            {
                return Err(io::Error::other(
                    "its parts together do not have the catalogue's SHA-256",
                ));
            }
            entry.apply(&file)?;
            match rename(if self.overwrite {
                RenameFlags::empty()
            } else {
                RenameFlags::NOREPLACE
            }) {
                // NFS knows no flags.
                Err(rustix::io::Errno::INVAL)
                    if statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok() =>
                {
                    Err(io::Error::other(EXISTS))
                }
                Err(rustix::io::Errno::INVAL) => {
                    Ok(renameat(&folder, partial_name(wanted), &folder, name)?)
                }
                renamed => Ok(renamed?),
            }
        };

        complete()
            .map_err(|error: io::Error| {
                self.discard(wanted);
                self.fail(path, error);
            })
            .is_ok()
    }

    fn restore_link(&self, Wanted { path, entry }: &Wanted) -> io::Result<()> {
        let ((folder, name), target) = (
            self.make_parent(path)?,
            name::decode(entry.target.as_deref().unwrap_or_default()),
        );
        let (uid, gid) = entry.owner();

        match readlinkat(&folder, name, Vec::new()) {
            Ok(found) if found.as_bytes() == target.as_os_str().as_bytes() => return Ok(()),
            Err(rustix::io::Errno::NOENT) => {}
            _ if self.overwrite => unlinkat(&folder, name, AtFlags::empty())?,
            _ => return Err(io::Error::other(EXISTS)),
        }
        symlinkat(&target, &folder, name)?;
        // See `Entry::apply`.
        let _ = chownat(&folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW);

        Ok(utimensat(
            &folder,
            name,
            &entry.times(),
            AtFlags::SYMLINK_NOFOLLOW,
        )?)
    }

    fn restore_folder(&self, Wanted { path, entry }: &Wanted) -> io::Result<()> {
        let (parent, name) = self.make_parent(path)?;
        let open = || open_in(&parent, name, OFlags::DIRECTORY);

        entry.apply(
            &open()
                .or_else(|error| self.make_folder(&parent, name, error).and_then(|()| open()))?,
        )
    }

    pub(super) fn sync(&self) -> Result<()> {
        rustix::fs::syncfs(self.folder.root()).context("cannot write the restored files")
    }

    /// Restores the links and folders, which are sorted by their paths. Returns the number of all problems.
    pub(super) fn finish(&mut self, others: &[Wanted]) -> Result<usize> {
        // What a folder has comes first, since making it changes the folder's time.
        for wanted in others.iter().rev() {
            let result = if wanted.entry.kind == Kind::Link {
                self.restore_link(wanted)
            } else {
                self.restore_folder(wanted)
            };

            if let Err(error) = result {
                self.fail(&wanted.path, error);
            }
        }
        self.sync().map(|()| self.problems)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hashing::hex;
    use sha2::{Digest, Sha256};

    /// Restores a file with the text "new" from a disc that has this `text`. Returns whether that has worked.
    fn restore(destination: &mut Destination, path: &Path, text: &str) -> bool {
        let (sha256, source) = (
            hex(Sha256::new_with_prefix("new")),
            tempfile::tempfile().unwrap(),
        );
        let entry = Entry {
            kind: Kind::File,
            size: 3,
            mode: 0o644,
            sha256: Some(sha256.clone()),
            ..Entry::default()
        };
        let (wanted, copy) = (
            Wanted {
                path: path.into(),
                entry,
            },
            Copy {
                mark: 1,
                path: String::new(),
                sha256,
                bytes: 0..3,
                part_sha256: None,
            },
        );

        source.write_all_at(text.as_bytes(), 0).unwrap();
        destination.lacks(&wanted)
            && destination
                .write(&wanted, &copy, Ok(source), &ProgressBar::hidden())
                .unwrap()
                .is_ok()
            && destination.complete(&wanted, false)
    }

    #[test]
    fn a_catalogue_cannot_write_outside_the_folder() {
        let top = tempfile::tempdir().unwrap();
        let mut destination = Destination::open(&top.path().join("inside"), false).unwrap();
        let link = Entry {
            kind: Kind::Link,
            target: Some("..".into()),
            ..Entry::default()
        };
        let folder = Entry {
            kind: Kind::Folder,
            ..Entry::default()
        };

        assert_eq!(
            destination
                .finish(&[Wanted {
                    path: "up".into(),
                    entry: link
                }])
                .unwrap(),
            0
        );
        for path in [
            Path::new("../escaped"),
            Path::new("up/escaped"),
            &top.path().join("escaped"),
        ] {
            assert!(!restore(&mut destination, path, "new"));
            destination
                .finish(&[Wanted {
                    path: path.into(),
                    entry: folder.clone(),
                }])
                .unwrap();
        }
        assert_eq!(
            (
                destination.problems,
                fs::read_dir(top.path()).unwrap().count()
            ),
            (6, 1)
        );
    }

    #[test]
    fn a_file_is_replaced_only_on_request_and_only_by_verified_bytes() {
        let top = tempfile::tempdir().unwrap();

        fs::write(top.path().join("file"), "old").unwrap();
        for (overwrite, text, result) in [
            (false, "new", "old"),
            (true, "rot", "old"),
            (true, "new", "new"),
        ] {
            restore(
                &mut Destination::open(top.path(), overwrite).unwrap(),
                Path::new("file"),
                text,
            );
            assert_eq!(fs::read_to_string(top.path().join("file")).unwrap(), result);
            assert_eq!(fs::read_dir(top.path()).unwrap().count(), 1);
        }
    }
}
