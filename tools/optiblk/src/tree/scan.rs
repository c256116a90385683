// SPDX-License-Identifier: GPL-2.0

//! Reading a [`Tree`] from a mounted file system.

use super::{Attributes, Contents, Node, Run, Tree};
use jiff::Timestamp;
use optiblk_core::base::units::{LogicalSector, SECTOR_BYTES};
use optiblk_fsctl::{block_bytes, block_of, extents};
use rustix::{
    fd::{AsFd, BorrowedFd},
    fs::{self, AtFlags, Dir, FileType, Mode, OFlags, Statx, StatxFlags, StatxTimestamp},
    io::Errno,
};
use std::{
    collections::HashMap,
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Read},
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        fs::FileExt,
    },
    path::{Path, PathBuf},
};

const SECTOR: u64 = SECTOR_BYTES as u64;

/// The kernel's `FIEMAP_EXTENT_*` flags.
const LAST: u32 = 0x1;
const UNKNOWN_OR_ENCODED: u32 = 0x2 | 0x8;
const NOT_ALIGNED: u32 = 0x100;
const UNWRITTEN: u32 = 0x800;

/// The most data that a file system keeps among its own structures.
const MAX_INLINE: u64 = 64 << 10;

/// A path that could not be described.
#[derive(Debug)]
pub struct Problem {
    /// The path, from the root of the file system.
    pub path: PathBuf,
    /// What has gone wrong.
    pub error: io::Error,
}

/// The runs of a file, which are added in order.
#[derive(Default)]
struct Runs {
    runs: Vec<Run>,
    sectors: u64,
}

impl Runs {
    /// Adds the part of the file up to its sector `end`, which begins at `start` in the volume.
    fn extend_to(&mut self, end: u64, start: Option<u64>) -> io::Result<()> {
        let sectors = end.saturating_sub(self.sectors);
        let address = |start| {
            u32::try_from(start)
                .map(LogicalSector)
                .map_err(io::Error::other)
        };

        // The end has to be a sector's address too.
        start.map(|start| address(start + sectors)).transpose()?;
        self.sectors += sectors;
        match self.runs.last_mut() {
            _ if sectors == 0 => {}
            Some(last) if last.start.map(|first| u64::from(first.0) + last.sectors) == start => {
                last.sectors += sectors
            }
            _ => self.runs.push(Run {
                start: start.map(address).transpose()?,
                sectors,
            }),
        }
        Ok(())
    }
}

/// The runs of a file of `sectors` from FIEMAP, or `None` if its data is inline.
fn runs_by_extent(file: &File, sectors: u64) -> io::Result<Option<Vec<Run>>> {
    let (mut runs, mut offset) = (Runs::default(), 0);

    while runs.sectors < sectors {
        let batch = extents(file, offset)?;

        for extent in &batch {
            if extent.flags & NOT_ALIGNED != 0 {
                return Ok(None);
            } else if extent.flags & UNKNOWN_OR_ENCODED != 0
                || (extent.logical | extent.physical) % SECTOR != 0
            {
                return Err(io::Error::other(
                    "its data is compressed, or does not lie in whole sectors",
                ));
            }
            offset = extent.logical.saturating_add(extent.length);
            runs.extend_to((extent.logical / SECTOR).min(sectors), None)?;
            let start = (extent.flags & UNWRITTEN == 0).then_some(extent.physical / SECTOR);

            runs.extend_to(offset.div_ceil(SECTOR).min(sectors), start)?;
        }
        if batch.last().is_none_or(|last| last.flags & LAST != 0) {
            runs.extend_to(sectors, None)?;
        }
    }
    Ok(Some(runs.runs))
}

fn reads_as_zeros(file: &File, offset: u64) -> io::Result<bool> {
    let mut sector = [0; SECTOR_BYTES];

    file.read_at(&mut sector, offset)?;
    Ok(sector == [0; SECTOR_BYTES])
}

/// The runs of a file of `sectors` from FIBMAP, or `None` if its data is inline.
fn runs_by_block(file: &File, sectors: u64) -> io::Result<Option<Vec<Run>>> {
    let (mut runs, bytes) = (Runs::default(), block_bytes(file)?);
    let per_block = bytes / SECTOR;

    if per_block == 0 {
        return Err(io::Error::other(
            "the file system's blocks are smaller than a sector",
        ));
    }
    for block in 0..sectors.div_ceil(per_block) {
        let start = match block_of(file, block) {
            // UDF has no block for a file that lies in its own entry.
            Ok(0) | Err(_) if sectors <= per_block => return Ok(None),
            found => Some(found? * per_block).filter(|&start| start > 0),
        };

        // FIBMAP has the same answer for a hole as for a failure of the file system.
        if start.is_none() && !reads_as_zeros(file, block * bytes)? {
            return Err(io::Error::other(
                "the file system cannot say where its data lies",
            ));
        }
        runs.extend_to(((block + 1) * per_block).min(sectors), start)?;
    }
    Ok(Some(runs.runs))
}

fn file_contents(file: &mut File, size: u64) -> io::Result<Contents> {
    let sectors = size.div_ceil(SECTOR);
    let runs = match runs_by_extent(file, sectors) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::OPNOTSUPP) => {
            runs_by_block(file, sectors)?
        }
        runs => runs?,
    };

    match runs {
        Some(runs) => Ok(Contents::File(size, runs)),
        None if size > MAX_INLINE => {
            Err(io::Error::other("its data does not lie in whole sectors"))
        }
        None => {
            let mut data = Vec::new();

            file.read_to_end(&mut data)?;
            Ok(Contents::Inline(data))
        }
    }
}

fn attributes(status: &Statx) -> Attributes {
    let time = |time: StatxTimestamp| {
        let limit = if time.tv_sec < 0 {
            Timestamp::MIN
        } else {
            Timestamp::MAX
        };

        Timestamp::new(time.tv_sec, time.tv_nsec.try_into().unwrap_or(0)).unwrap_or(limit)
    };

    Attributes {
        mode: u32::from(status.stx_mode) & 0o7777,
        user: status.stx_uid,
        group: status.stx_gid,
        accessed: time(status.stx_atime),
        modified: time(status.stx_mtime),
        changed: time(status.stx_ctime),
    }
}

/// Describes the node with this `name` and `status` in a `folder`. A folder comes without its entries,
/// and is returned open.
fn describe(
    folder: BorrowedFd<'_>,
    name: &OsStr,
    status: &Statx,
) -> io::Result<(Node, Option<File>)> {
    const ENCRYPTED: u64 = 0x800;

    if status.stx_attributes.bits() & ENCRYPTED != 0 {
        return Err(io::Error::other(
            "it is encrypted with fscrypt, so the disc holds only ciphertext",
        ));
    }
    let open = || {
        fs::openat(
            folder,
            name,
            OFlags::NOFOLLOW | OFlags::NOATIME | OFlags::CLOEXEC,
            Mode::empty(),
        )
        .map(File::from)
    };
    let (contents, file) = match FileType::from_raw_mode(status.stx_mode.into()) {
        FileType::Directory => (Contents::Folder(Vec::new()), Some(open()?)),
        FileType::RegularFile => {
            let mut file = open()?;

            (file_contents(&mut file, status.stx_size)?, Some(file))
        }
        FileType::Symlink => {
            let target = fs::readlinkat(folder, name, Vec::new())?;

            (
                Contents::Link(OsString::from_vec(target.into_bytes())),
                None,
            )
        }
        _ => (Contents::Special, None),
    };
    let names = file
        .as_ref()
        .map(|file| fs::flistxattr(file, &mut [0u8; 0][..]));
    let is_folder = matches!(contents, Contents::Folder(_));
    let node = Node {
        attributes: attributes(status),
        has_extended_attributes: matches!(names, Some(Ok(1..))),
        contents,
    };

    Ok((node, file.filter(|_| is_folder)))
}

/// A folder whose entries are being visited.
struct OpenFolder {
    file: File,
    index: usize,
    /// The names that are still to be visited, from the last to the first.
    names: Vec<OsString>,
}

#[derive(Default)]
struct Scanner {
    nodes: Vec<Node>,
    problems: Vec<Problem>,
    /// The index of each inode that has been met and may have another name.
    linked: HashMap<u64, usize>,
    path: PathBuf,
}

impl Scanner {
    fn note(&mut self, error: io::Error) {
        self.problems.push(Problem {
            path: self.path.clone(),
            error,
        });
    }

    /// Lists a folder, as far as that can be read.
    fn list(&mut self, file: File, index: usize) -> io::Result<OpenFolder> {
        let mut names = Vec::new();

        for entry in Dir::read_from(&file)? {
            match entry {
                Ok(entry) if matches!(entry.file_name().to_bytes(), b"." | b"..") => {}
                Ok(entry) => names.push(OsStr::from_bytes(entry.file_name().to_bytes()).to_owned()),
                Err(error) => {
                    self.note(error.into());
                    break;
                }
            }
        }
        names.sort_by(|first, second| second.cmp(first));
        Ok(OpenFolder { file, index, names })
    }

    /// Returns the index of the node with this `name` in a `folder`, and the node's listing if it is a folder.
    fn visit(
        &mut self,
        folder: BorrowedFd<'_>,
        name: &OsStr,
    ) -> io::Result<(usize, Option<OpenFolder>)> {
        let status = fs::statx(
            folder,
            name,
            AtFlags::SYMLINK_NOFOLLOW,
            StatxFlags::BASIC_STATS,
        )?;
        let is_folder = FileType::from_raw_mode(status.stx_mode.into()) == FileType::Directory;

        match self.linked.get(&status.stx_ino) {
            Some(_) if is_folder => return Err(io::Error::other("the folder has two names")),
            Some(&index) => return Ok((index, None)),
            None => {}
        }
        let ((node, file), index) = (describe(folder, name, &status)?, self.nodes.len());
        let listing = file.map(|file| self.list(file, index)).transpose()?;

        if status.stx_nlink > 1 || is_folder {
            self.linked.insert(status.stx_ino, index);
        }
        self.nodes.push(node);
        Ok((index, listing))
    }
}

/// Reads the tree below `root`. A path that cannot be described is left out, and is among the problems.
pub fn scan(root: BorrowedFd<'_>) -> io::Result<(Tree, Vec<Problem>)> {
    let mut scanner = Scanner {
        path: Path::new("/").into(),
        ..Scanner::default()
    };
    let mut open: Vec<_> = scanner
        .visit(root, OsStr::new("."))?
        .1
        .into_iter()
        .collect();

    while let Some(folder) = open.last_mut() {
        let Some(name) = folder.names.pop() else {
            open.pop();
            scanner.path.pop();
            continue;
        };

        scanner.path.push(&name);
        match scanner.visit(folder.file.as_fd(), &name) {
            Ok((index, listing)) => {
                if let Contents::Folder(entries) = &mut scanner.nodes[folder.index].contents {
                    entries.push((name, index));
                }
                if let Some(listing) = listing {
                    open.push(listing);
                    continue;
                }
            }
            Err(error) => scanner.note(error),
        }
        scanner.path.pop();
    }
    Ok((Tree(scanner.nodes), scanner.problems))
}
