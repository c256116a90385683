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
}

impl Device {
    /// The device of `item`, if that is attached.
    pub(crate) fn of(item: Item) -> Result<Option<Self>> {
        let name = match item.get("device") {
            Err(_) if !item.exists() => return Ok(None),
            name => name?,
        };
        let lower = nodes_in(format!("/sys/block/{name}/slaves")).next();
        let node = Path::new("/dev").join(name);
        Ok(lower.map(|lower| Self { item, node, lower }))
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

    /// Like [`Self::find`], for a device that must be there.
    pub(crate) fn at(path: &Path) -> Result<Self> {
        let (name, advice) = (path.display(), "'optiblk status' lists what is attached");
        fs::metadata(path).with_context(|| format!("there is no {name}; {advice}"))?;
        Self::find(path)?.with_context(|| format!("{name} is not attached; {advice}"))
    }

    /// The drive, block device or image file that it was attached from.
    pub(crate) fn target(&self) -> PathBuf {
        loop_device::backing_file(&self.lower).unwrap_or_else(|| self.lower.clone())
    }

    pub(crate) fn detach(self) -> Result<()> {
        let name = self.node.display().to_string();
        output::spin(format!("detaching {name}"), || {
            self.item.set("attached", "0")
        })
        .context(name.clone())?;
        let warning = self.item.get("error")?;
        if !warning.is_empty() {
            output::tell(format_args!("{name} is detached, but {warning}"));
        }
        self.item.remove()
    }
}
