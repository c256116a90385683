// SPDX-License-Identifier: GPL-2.0

//! An attached device, through its configfs folder.

use crate::{
    configfs::Item,
    loop_device, output,
    system::{nodes_in, same},
};
use anyhow::{Context, Result};
use std::{
    fs,
    path::{Path, PathBuf},
};

pub(crate) const MODULE: &str = "optiblk";

pub(crate) struct Device {
    pub(crate) item: Item,
    /// `/dev/optiblkN`.
    pub(crate) node: PathBuf,
    /// The block device below it.
    lower: PathBuf,
    /// The block device that holds its cache.
    cache: Option<PathBuf>,
}

impl Device {
    /// The device of `item`, if that is attached.
    pub(crate) fn of(item: Item) -> Result<Option<Self>> {
        let read = || anyhow::Ok((item.get("device")?, item.get("target")?, item.get("cache")?));
        let (name, lower, cache) = match read() {
            Err(_) if !item.exists() => return Ok(None),
            attributes => attributes?,
        };
        let (node, cache) = (
            Path::new("/dev").join(&name),
            (!cache.is_empty()).then(|| cache.into()),
        );
        Ok((!name.is_empty()).then(|| Self {
            item,
            node,
            lower: lower.into(),
            cache,
        }))
    }

    /// All of them, in the order of their numbers.
    pub(crate) fn all() -> Result<Vec<Self>> {
        let devices = Item::all(MODULE)?
            .into_iter()
            .filter_map(|item| Self::of(item).transpose());
        let mut devices = devices.collect::<Result<Vec<_>>>()?;
        devices.sort_by_key(|device| (device.node.as_os_str().len(), device.node.clone()));
        Ok(devices)
    }

    /// The device that `path` is, or is attached as.
    pub(crate) fn find(path: &Path) -> Result<Option<Self>> {
        let names = |device: &Self| [device.node.clone(), device.lower.clone(), device.target()];
        let mut devices = Self::all()?.into_iter();
        Ok(devices.find(|device| names(device).iter().any(|name| same(name, path))))
    }

    /// The devices whose cache is on the partition or file at `path`.
    pub(crate) fn caching_on(path: &Path) -> Result<Vec<Self>> {
        let mut devices = Self::all()?;
        devices.retain(|device| {
            device
                .held_cache()
                .is_some_and(|node| same(node, path) || same(&behind(node), path))
        });
        Ok(devices)
    }

    /// Like [`Self::find`], for a device that must be there.
    pub(crate) fn at(path: &Path) -> Result<Self> {
        let (name, advice) = (path.display(), "'optiblk status' lists what is attached");
        fs::metadata(path).with_context(|| format!("there is no {name}; {advice}"))?;
        Self::find(path)?.with_context(|| format!("{name} is not attached; {advice}"))
    }

    /// The drive, block device or image file that it was attached from.
    pub(crate) fn target(&self) -> PathBuf {
        behind(&self.lower)
    }

    /// The partition or file that holds its cache.
    pub(crate) fn cache(&self) -> Option<PathBuf> {
        self.held_cache().map(behind).or(self.cache.clone())
    }

    /// A cache that was broken at attach is not held, and its name may now be another's.
    fn held_cache(&self) -> Option<&Path> {
        let below = Path::new("/sys/block")
            .join(self.node.file_name()?)
            .join("slaves");
        self.cache
            .as_deref()
            .filter(|cache| nodes_in(below).any(|node| same(&node, cache)))
    }

    /// Has the driver let go of the disc, and passes on what it could not save.
    fn let_go(&self, attribute: &str, value: &str, [doing, done]: [&str; 2]) -> Result<()> {
        let name = self.node.display().to_string();
        output::spin(format!("{doing} {name}"), || {
            self.item.set(attribute, value)
        })
        .context(name.clone())?;
        let warning = self.item.get("error")?;
        if !warning.is_empty() {
            output::tell(format_args!("{name} is {done}, but {warning}"));
        }
        Ok(())
    }

    pub(crate) fn eject(&self) -> Result<()> {
        self.let_go("eject", "1", ["ejecting", "ejected"])
    }

    pub(crate) fn detach(self) -> Result<()> {
        self.let_go("attached", "0", ["detaching", "detached"])?;
        self.item.remove()
    }
}

/// The file behind a loop device, or any other device itself.
fn behind(node: &Path) -> PathBuf {
    loop_device::backing_file(node).unwrap_or_else(|| node.into())
}
