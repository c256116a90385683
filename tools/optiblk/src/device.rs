// SPDX-License-Identifier: GPL-2.0

//! An attached device, through the attributes of its driver.

use crate::{
    configfs::Item,
    desktop,
    driver::{Driver, MODULE},
    follower::{Record, Room},
    freeze::stack_on,
    loop_device, output, protecting, server,
    status::Report,
    system::{nodes_in, same},
};
use anyhow::{bail, Context, Result};
use optiblk_core::{
    base::units::PointNumber,
    layout::common::history::{NamedPoint, Versions},
};
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

pub(crate) struct Device {
    pub(crate) driver: Driver,
    /// `/dev/optiblkN`, or `/dev/nbdN` if a process serves it.
    pub(crate) node: PathBuf,
    /// The block device below it, or the file that a process serves.
    pub(crate) lower: PathBuf,
    /// Whether it was attached at a point.
    pub(crate) past: bool,
    /// The block device that holds its cache.
    cache: Option<PathBuf>,
}

impl Device {
    /// The device of `driver`, if that is attached.
    pub(crate) fn of(driver: Driver) -> Result<Option<Self>> {
        let read = || {
            anyhow::Ok((
                driver.get("device")?,
                driver.get("target")?,
                driver.get("cache")?,
                driver.get("at")?,
            ))
        };
        let (name, lower, cache, at) = match read() {
            Err(_) if !driver.exists() => return Ok(None),
            attributes => attributes?,
        };
        let (node, cache) = (
            Path::new("/dev").join(&name),
            (!cache.is_empty()).then(|| cache.into()),
        );
        Ok((!name.is_empty()).then(|| Self {
            driver,
            node,
            lower: lower.into(),
            past: !at.is_empty(),
            cache,
        }))
    }

    /// All of them, in the order of their numbers.
    pub(crate) fn all() -> Result<Vec<Self>> {
        server::Server::check_visible()?;
        Self::among(Item::all(MODULE)?)
    }

    fn among(items: Vec<Item>) -> Result<Vec<Self>> {
        let devices = Driver::all(items).filter_map(|driver| Self::of(driver).transpose());
        let mut devices = devices.collect::<Result<Vec<_>>>()?;
        devices.sort_by_key(|device| (device.node.as_os_str().len(), device.node.clone()));
        Ok(devices)
    }

    /// Like [`Self::all`], but none for a user who may not ask the driver.
    fn visible() -> Result<Vec<Self>> {
        Self::among(Item::visible(MODULE)?)
    }

    /// The device that `path` is, or those that it is attached as, with the present first.
    pub(crate) fn on(path: &Path) -> Result<Vec<Self>> {
        let names = |device: &Self| [device.node.clone(), device.lower.clone(), device.target()];
        let mut devices = Self::visible()?;
        devices.retain(|device| names(device).iter().any(|name| same(name, path)));
        devices.sort_by_key(|device| (!same(&device.node, path), device.past));
        Ok(devices)
    }

    /// The first of those.
    pub(crate) fn find(path: &Path) -> Result<Option<Self>> {
        Ok(Self::on(path)?.into_iter().next())
    }

    /// Fails if `path` is or holds a device, since the `command` needs its disc detached.
    pub(crate) fn refuse_attached(path: &Path, command: &str) -> Result<()> {
        desktop::release(path)?;
        if let Some(device) = Self::find(path)? {
            bail!(
                "it is in use: unmount and detach {}, and then {command} {}",
                device.node.display(),
                device.target().display()
            );
        }
        Ok(())
    }

    /// The device that is the block device with this `number`, or lies below that one.
    pub(crate) fn below(number: u64) -> Result<Option<Self>> {
        let has_number =
            |node: &PathBuf| fs::metadata(node).is_ok_and(|found| found.rdev() == number);
        let mut devices = Self::visible()?;

        devices.retain(|device| stack_on(&device.node).iter().any(has_number));
        // One device can be stacked on another, and then has fewer above it.
        Ok(devices
            .into_iter()
            .min_by_key(|device| stack_on(&device.node).len()))
    }

    /// What lies below `path` if that is a device of ours, and otherwise `path` itself.
    pub(crate) fn target_of(path: &Path) -> Result<PathBuf> {
        let device = Self::find(path)?.filter(|device| same(&device.node, path));
        Ok(device.map_or(path.into(), |device| device.target()))
    }

    /// The device that shows the present of the volume that `path` is or holds.
    pub(crate) fn present_on(path: &Path) -> Result<Option<Self>> {
        Ok(Self::on(&Self::target_of(path)?)?
            .into_iter()
            .find(|device| !device.past))
    }

    /// The devices whose cache is on the partition or file at `path`.
    pub(crate) fn caching_on(path: &Path) -> Result<Vec<Self>> {
        let mut devices = Self::visible()?;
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
        let mut devices = Self::on(path)?;
        match &*devices {
            // Listing them says why, if that is a lack of privilege.
            [] => Self::all().and_then(|_| bail!("{name} is not attached; {advice}")),
            [first, second, ..] if !same(&first.node, path) => bail!(
                "{name} is attached more than once; name the device, such as {} or {}",
                first.node.display(),
                second.node.display()
            ),
            _ => Ok(devices.swap_remove(0)),
        }
    }

    fn folder(&self) -> PathBuf {
        Path::new("/sys/block").join(self.node.file_name().unwrap_or_default())
    }

    /// Whether it has partitions, or another device is stacked on it.
    pub(crate) fn has_layers(&self) -> bool {
        let is_partition = |entry: fs::DirEntry| entry.path().join("partition").exists();
        nodes_in(self.folder().join("holders")).next().is_some()
            || fs::read_dir(self.folder())
                .into_iter()
                .flatten()
                .flatten()
                .any(is_partition)
    }

    /// The volume's id, if optiblk has formatted the disc.
    fn id(&self) -> Option<String> {
        Report::of_device(self).ok()?.text("id").map(String::from)
    }

    /// The properties of the device at `node` for udev. A server has put them in sysfs, since udev asks
    /// before the server has answered its first question.
    pub(crate) fn udev_properties(node: &Path) -> Result<String> {
        let (is_past, id, target) = match server::read_backend(node) {
            Some((process, is_past, id)) => (is_past, id, server::Server::target_of(process)),
            None => Self::at(node).map(|device| {
                (
                    device.past,
                    device.id().unwrap_or_default(),
                    device.target(),
                )
            })?,
        };
        let mut lines = vec![
            format!("OPTIBLK_PAST={}", u8::from(is_past)),
            format!("OPTIBLK_ID={id}"),
        ];

        if !is_past {
            lines.extend(desktop::device_properties(&target));
        }
        Ok(lines.join("\n"))
    }

    /// Whether it may write to its disc.
    pub(crate) fn is_writing(&self) -> Result<bool> {
        let status = self.driver.get("status")?;
        Ok(status
            .lines()
            .any(|line| matches!(line, "state=writable" | "state=low" | "state=full")))
    }

    /// Writes an attribute, and reads the one that has the `answer`.
    pub(crate) fn ask(&self, attribute: &str, value: &str, answer: &str) -> Result<String> {
        let _lock = self.driver.lock()?;
        self.driver.set(attribute, value)?;
        self.driver.get(answer)
    }

    /// Its points from `first` on.
    pub(crate) fn points(&self, mut first: PointNumber) -> Result<Vec<NamedPoint>> {
        let mut points = Vec::new();
        loop {
            let page = self.ask("history", &first.to_string(), "history")?;
            let page: Option<Vec<_>> = page.lines().map(NamedPoint::parse).collect();
            let page = page.context("the driver's list of points makes no sense")?;
            match page.last() {
                Some(NamedPoint(last, _)) => first = last.number.next(),
                None => return Ok(points),
            }
            points.extend(page);
        }
    }

    /// Does the step at `cursor` of a search for the versions of `sector`.
    pub(crate) fn versions(&self, sector: u32, cursor: u64) -> Result<Versions> {
        let step = self.ask("versions", &format!("{sector} {cursor}"), "versions")?;
        Versions::parse(&step).context("the driver's list of versions makes no sense")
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
    pub(crate) fn held_cache(&self) -> Option<&Path> {
        let below = self.folder().join("slaves");
        self.cache.as_deref().filter(|cache| {
            self.driver.is_server() || nodes_in(below).any(|node| same(&node, cache))
        })
    }

    /// How much more it can take, if writes use its disc up.
    pub(crate) fn room(&self) -> Option<Room> {
        let text = self.driver.get("room").ok()?;
        let field = |name: &str| {
            let value = text.lines().find_map(|line| line.strip_prefix(name))?;
            value.parse().ok()
        };

        Some(Room {
            left: field("left_bytes=")?,
            occupied: field("occupied_bytes=")?,
            written: field("written_bytes=")?,
        })
    }

    /// Has the driver hold writes back while less room than this is left. Zero ends that.
    pub(crate) fn pause_below(&self, bytes: u64) {
        // This fails only without a disc, and then no write is accepted anyway.
        let _ = self
            .driver
            .set("pause_below_kib", (bytes >> 10).to_string());
    }

    /// Has the driver let go of the disc. Returns the loss of data that the driver reports, if any.
    fn let_go(&self, attribute: &str, value: &str, doing: &str) -> Result<Option<String>> {
        let name = self.node.display().to_string();
        let _lock = self.driver.lock()?;
        let report = Report::of_device(self)?;

        output::spin(format!("{doing} {name}"), || {
            self.driver.set(attribute, value)
        })
        .context(name)?;
        output::tell_all(
            &self.node,
            report
                .dead_zones()
                .into_iter()
                .chain(report.management_low()),
        );
        Ok(Some(self.driver.get("error")?).filter(|loss| !loss.is_empty()))
    }

    /// Takes the disc out. Fails afterwards if data was lost.
    pub(crate) fn eject(&self) -> Result<()> {
        match self.let_go("eject", "1", "ejecting")? {
            Some(loss) => bail!("{} is ejected, but {loss}", self.node.display()),
            None => Ok(()),
        }
    }

    /// Removes the device, unless it is busy. Returns the loss of data that the driver reports, if any.
    pub(crate) fn try_detach(&self) -> Result<Option<String>> {
        let _cleanup = self.driver.remove_if_killed();
        let loss = self.let_go("attached", "0", "detaching")?;

        Record::of(&self.node).remove();
        desktop::remove_marker(&self.node);
        self.driver.remove().map(|()| loss)
    }

    /// Does [`Self::detach`], and then adds the parity that the volume gets by itself.
    pub(crate) fn detach_and_protect(self) -> Result<()> {
        let (target, is_due) = (
            self.target(),
            protecting::is_due(&Report::of_device(&self)?),
        );

        self.detach()?;
        if is_due {
            protecting::after_writing(&target)
        } else {
            Ok(())
        }
    }

    /// Removes the device. Fails afterwards if data was lost.
    pub(crate) fn detach(self) -> Result<()> {
        match self.try_detach()? {
            Some(loss) => bail!("{} is detached, but {loss}", self.node.display()),
            None => Ok(()),
        }
    }
}

/// The file behind a loop device, or any other device itself.
fn behind(node: &Path) -> PathBuf {
    loop_device::backing_file(node).unwrap_or_else(|| node.into())
}
