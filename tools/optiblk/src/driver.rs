// SPDX-License-Identifier: GPL-2.0

//! What serves a device: the module, or a process in its place. Both have the same attributes.

use crate::{
    configfs::{self, Cleanup, Item},
    server::Server,
};
use anyhow::{bail, Context, Result};
use rustix::fs::{flock, FlockOperation};
use std::{fs::File, path::PathBuf};

pub(crate) const MODULE: &str = "optiblk";

pub(crate) enum Driver {
    Module(Item),
    Server(Server),
}

impl Driver {
    /// Fails unless the module or a server can serve a device.
    pub(crate) fn check() -> Result<()> {
        match configfs::load(MODULE) {
            Ok(_) => Item::create(MODULE).and_then(|(item, _cleanup)| item.remove()),
            Err(_) if !rustix::process::geteuid().is_root() => {
                bail!("this attaches the disc, so run this as root; without root, 'optiblk serve' offers a disc over NBD")
            }
            Err(error) => Server::check()
                .with_context(|| format!("{error:#}; nor can a process serve the disc")),
        }
    }

    /// The module's `items`, and all servers.
    pub(crate) fn all(items: Vec<Item>) -> impl Iterator<Item = Self> {
        items
            .into_iter()
            .map(Self::Module)
            .chain(Server::all().into_iter().map(Self::Server))
    }

    pub(crate) fn is_server(&self) -> bool {
        matches!(self, Self::Server(_))
    }

    fn folder(&self) -> PathBuf {
        match self {
            Self::Module(item) => item.folder().into(),
            Self::Server(server) => server.folder(),
        }
    }

    pub(crate) fn exists(&self) -> bool {
        self.folder().is_dir()
    }

    /// Reads an attribute, without its line end.
    pub(crate) fn get(&self, attribute: &str) -> Result<String> {
        match self {
            Self::Module(item) => item.get(attribute),
            Self::Server(server) => server.get(attribute),
        }
    }

    /// Writes an attribute, and fails with the driver's own words.
    pub(crate) fn set(&self, attribute: &str, value: impl AsRef<[u8]>) -> Result<()> {
        match self {
            Self::Module(item) => item.set(attribute, value),
            Self::Server(server) => server.set(attribute, value.as_ref()),
        }
    }

    /// Keeps other runs of this tool from coming between a write and the read of its answer.
    pub(crate) fn lock(&self) -> Result<File> {
        let folder =
            File::open(self.folder()).map_err(|error| configfs::explain(error, &self.folder()))?;

        flock(&folder, FlockOperation::LockExclusive)?;
        Ok(folder)
    }

    /// See [`Cleanup`]. A server's folder that is left behind does no harm.
    pub(crate) fn remove_if_killed(&self) -> Option<Cleanup> {
        match self {
            Self::Module(item) => Some(item.remove_if_killed()),
            Self::Server(_) => None,
        }
    }

    pub(crate) fn remove(&self) -> Result<()> {
        match self {
            Self::Module(item) => item.remove(),
            Self::Server(server) => server.remove(),
        }
    }
}
