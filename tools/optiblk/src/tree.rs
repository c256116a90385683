// SPDX-License-Identifier: GPL-2.0

//! The files of one state of a volume, and where their data lies.

mod scan;

pub use scan::{scan, Problem};

use jiff::Timestamp;
use optiblk_core::base::units::{LogicalSector, Sectors, Span};
use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

/// What a file system records of a file besides its contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attributes {
    /// The permission bits, with those for set-user-id, set-group-id and sticky.
    pub mode: u32,
    /// The owner.
    pub user: u32,
    /// The group.
    pub group: u32,
    /// The last access.
    pub accessed: Timestamp,
    /// The last change of the contents.
    pub modified: Timestamp,
    /// The last change of the attributes.
    pub changed: Timestamp,
}

/// A stretch of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// Where the stretch lies in the volume. A hole and an unwritten extent lie nowhere, and read as zeros.
    pub start: Option<LogicalSector>,
    /// The length, which counts a short last sector as whole.
    pub sectors: u64,
}

/// What a node of the tree is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    /// A folder, with the name and the index of each node in it.
    Folder(Vec<(OsString, usize)>),
    /// A file of this many bytes, which its runs cover from the start to the end.
    File(u64, Vec<Run>),
    /// A small file whose data the file system keeps among its own structures.
    Inline(Vec<u8>),
    /// A symbolic link to this path.
    Link(OsString),
    /// A device, a socket or a named pipe.
    Special,
}

/// A file or a folder. A file that has several names is one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// See [`Attributes`].
    pub attributes: Attributes,
    /// Whether the node has extended attributes or an access control list.
    pub has_extended_attributes: bool,
    /// See [`Contents`].
    pub contents: Contents,
}

impl Node {
    /// The sectors of the volume that hold the node's data.
    pub fn spans(&self) -> impl Iterator<Item = Span<LogicalSector>> + '_ {
        let runs = match &self.contents {
            Contents::File(_, runs) => &runs[..],
            _ => &[],
        };

        runs.iter()
            .filter_map(|run| Some(Span::at(run.start?, Sectors(run.sectors.try_into().ok()?))))
    }

    /// The size of a file, or of a link's target.
    pub fn size(&self) -> u64 {
        match &self.contents {
            Contents::File(size, _) => *size,
            Contents::Inline(data) => data.len() as u64,
            Contents::Link(target) => target.len() as u64,
            Contents::Folder(_) | Contents::Special => 0,
        }
    }
}

/// The nodes of a file system.
///
/// # Invariants
///
/// The first node is the root folder. Each other folder is in exactly one folder, which comes before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree(pub Vec<Node>);

impl Tree {
    /// Calls `f` on each name in the tree, with the path from the root and the index of its node.
    pub fn for_each_path(&self, mut f: impl FnMut(&Path, usize)) {
        let mut pending = vec![(PathBuf::from("/"), 0)];

        while let Some((path, index)) = pending.pop() {
            f(&path, index);
            if let Contents::Folder(entries) = &self.0[index].contents {
                pending.extend(
                    entries
                        .iter()
                        .rev()
                        .map(|(name, index)| (path.join(name), *index)),
                );
            }
        }
    }

    /// Adds a folder with these `files` to the root, for all to read. The folder gets the `name`, with a
    /// number if the root has that name already. Returns the name that the folder has got.
    pub fn add_folder(&mut self, name: &str, files: &[(&str, &[u8])], time: Timestamp) -> String {
        let is_taken = |name: &str| matches!(&self.0[0].contents, Contents::Folder(entries) if entries.iter().any(|entry| entry.0 == name));
        let mut names = [name.into()]
            .into_iter()
            .chain((2..).map(|number| format!("{name}-{number}")));
        let name: String = names
            .find(|name: &String| !is_taken(name))
            .unwrap_or_default();
        let attributes = |mode| Attributes {
            mode,
            accessed: time,
            modified: time,
            changed: time,
            ..Attributes::default()
        };
        let folder = self.add(0, &name, attributes(0o555), Contents::Folder(Vec::new()));

        for &(name, data) in files {
            self.add(
                folder,
                name,
                attributes(0o444),
                Contents::Inline(data.into()),
            );
        }
        name
    }

    /// Gives a `node` a further `name` in a `folder`. Returns `None` if the node is itself a folder.
    pub fn add_name(
        &mut self,
        folder: usize,
        name: impl Into<OsString>,
        node: usize,
    ) -> Option<()> {
        if matches!(self.0[node].contents, Contents::Folder(_)) {
            return None;
        }
        if let Contents::Folder(entries) = &mut self.0[folder].contents {
            entries.push((name.into(), node));
        }
        Some(())
    }

    /// Adds a node under this `name` to the `folder` with that index, and returns the new node's index.
    pub fn add(
        &mut self,
        folder: usize,
        name: impl Into<OsString>,
        attributes: Attributes,
        contents: Contents,
    ) -> usize {
        let index = self.0.len();

        self.0.push(Node {
            attributes,
            has_extended_attributes: false,
            contents,
        });
        if let Contents::Folder(entries) = &mut self.0[folder].contents {
            entries.push((name.into(), index));
        }
        index
    }
}
