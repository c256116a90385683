// SPDX-License-Identifier: GPL-2.0

//! `optiblk attach`.

use crate::{
    cache,
    config::Config,
    configfs::Item,
    device::{Device, MODULE},
    loop_device::LoopDevice,
    output, point, size,
    status::Report,
    system::{same, wait_for_udev},
    target::{Kind, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::{builder::BoolishValueParser, ArgAction, Args};
use optiblk_core::{
    base::units::PointNumber,
    cache::{Settings, When},
};
use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

#[derive(Args, Clone, Default)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// Refuse writes
    #[arg(long)]
    read_only: bool,
    /// Read back what is written before it counts as written
    #[arg(long, value_name = "on|off", default_value = "on", action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    verify: bool,
    /// Show a log volume, read-only, as it was then: a number, a name or a time from 'optiblk history'
    #[arg(long, value_name = "POINT")]
    at: Option<String>,
    /// Keep writes in the buffer and drop them on detach; the disc is never written
    #[arg(long, conflicts_with = "read_only")]
    volatile: bool,
    /// Open a disc that has lost records, read-only; some sectors may be out of date
    #[arg(long)]
    salvage: bool,
    /// Write to a disc whose end is unreadable; the changes that were recorded there are lost for good
    #[arg(long, conflicts_with_all = ["read_only", "volatile", "salvage", "at"])]
    accept_loss: bool,
    /// The size of the write buffer, from 1M to 256M [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    buffer: Option<u64>,
    /// Limit the drive to this many times the medium's 1x, such as 4
    #[arg(long, value_name = "TIMES", value_parser = size::speed)]
    speed: Option<u32>,
    /// Write each command to the drive and its reply to the kernel log, without the contents of sectors
    #[arg(long)]
    log_commands: bool,
    /// A partition or file, made by 'optiblk cache init', that keeps what is read [default: from /etc/optiblk.conf]
    #[arg(long, value_name = "PARTITION")]
    cache: Option<PathBuf>,
    /// Do without the cache of /etc/optiblk.conf
    #[arg(long, conflicts_with_all = ["cache", "Caching"])]
    no_cache: bool,
    #[command(flatten, next_help_heading = "Cache options")]
    caching: Caching,
}

#[derive(Args, Clone, Default, PartialEq)]
struct Caching {
    /// Recognise a foreign rewritable disc or block device by samples, as if it could not change
    #[arg(long)]
    trust_rewritable: bool,
    /// How much a miss reads: 32K, 64K, 128K, 256K or 512K [default: whichever has served best]
    #[arg(long, value_name = "SIZE", value_parser = fetch_size)]
    fetch: Option<u32>,
    /// When reads that gain little are left out of the cache; full means once it is full [default: full]
    #[arg(long, value_name = "WHEN", value_parser = When::ALL.map(When::name), ignore_case = true)]
    bypass: Option<String>,
    /// The bytes a second at which contiguous or nearby reads are fast enough [default: measured]
    #[arg(long, value_name = "SIZE", value_parser = kibibytes)]
    bypass_rate: Option<u32>,
    /// How far from the last read a nearby one is [default: measured]
    #[arg(long, value_name = "SIZE", value_parser = kibibytes)]
    bypass_distance: Option<u32>,
    /// How much slower than the partition the drive may be, and count as no slower [default: 25]
    #[arg(long, value_name = "PERCENT")]
    bypass_margin: Option<u32>,
}

fn kibibytes(text: &str) -> Result<u32, String> {
    let kib = size::parse(text).map_err(|error| error.to_string())? >> 10;
    u32::try_from(kib)
        .ok()
        .filter(|&kib| kib >= 2)
        .ok_or("it must be from 2K to 4095G".into())
}

fn fetch_size(text: &str) -> Result<u32, String> {
    let bytes = size::parse(text).map_err(|error| error.to_string())?;
    u32::try_from(bytes >> 10)
        .ok()
        .filter(|&kib| Settings::is_fetch_size(kib) && bytes % 1024 == 0)
        .ok_or("it must be 32K, 64K, 128K, 256K or 512K".into())
}

impl Caching {
    fn configure(&self, item: &Item) -> Result<()> {
        let number = |value: Option<u32>| value.map(|value| value.to_string());
        let settings = [
            (
                "trust_rewritable",
                number(Some(self.trust_rewritable.into())),
            ),
            ("fetch_kib", number(self.fetch)),
            ("bypass", self.bypass.as_deref().map(str::to_lowercase)),
            ("bypass_rate_kib", number(self.bypass_rate)),
            ("bypass_distance_kib", number(self.bypass_distance)),
            ("bypass_margin", number(self.bypass_margin)),
        ];
        settings
            .into_iter()
            .try_for_each(|(name, value)| value.map_or(Ok(()), |value| item.set(name, value)))
    }
}

impl Command {
    pub(crate) fn uncached(target: &Path, speed: Option<u32>) -> Self {
        Self {
            target: target.into(),
            verify: true,
            speed,
            no_cache: true,
            ..Self::default()
        }
    }

    /// Attaches the volume read-only, as it is `at` a point or at present.
    pub(crate) fn for_reading(target: &Path, at: Option<PointNumber>, salvage: bool) -> Self {
        Self {
            at: at.map(|number| number.to_string()),
            read_only: true,
            salvage,
            ..Self::uncached(target, None)
        }
    }

    pub(crate) fn is_for_a_point(&self) -> bool {
        self.at.is_some()
    }

    /// Changes the command so that writes to the volume stay in memory, as with `--volatile`.
    pub(crate) fn volatile(self) -> Self {
        Self {
            volatile: true,
            read_only: false,
            accept_loss: false,
            ..self
        }
    }

    pub(crate) fn run(self) -> Result<()> {
        const ADVICE: &str = "attach it with --volatile if its file system has a journal to replay";
        let target = self.target.clone();
        let (device, report) = self.attach()?;
        let refusal = report
            .unasked_read_only()
            .map(|reason| format!("the volume is read-only: {reason}; {ADVICE}"));

        output::tell_all(&target, refusal);
        output::print(device.node.display())
    }

    /// Makes the device, and tells the user what is amiss with it.
    pub(crate) fn attach(self) -> Result<(Device, Report)> {
        let (target, salvage) = (self.target.clone(), self.salvage);
        let device = self.attach_quietly()?;
        let report = Report::of_device(&device)?;
        let unverified = (salvage && matches!(report.text("layout"), Some("mdt" | "slip"))).then(|| {
            "with --salvage, sectors whose checksum is lost are returned unverified; 'optiblk export' lists them".into()
        });

        output::tell_all(&target, report.warnings().chain(unverified));
        Ok((device, report))
    }

    pub(crate) fn attach_quietly(mut self) -> Result<Device> {
        let name = self.target.display().to_string();
        let at = self.point().context(name.clone())?;
        let configured = self.choose_cache().context(name.clone())?;
        let spin = |this: &Self| output::spin(format!("attaching {name}"), || this.attach_at(at));
        let device = match spin(&self) {
            // A disc never needs its cache, and nobody has asked for this one just now.
            Err(error) if configured => {
                self.cache = None;
                spin(&self).inspect(|_| {
                    output::tell(format_args!(
                        "going on without the configured cache: {error:#}"
                    ))
                })
            }
            device => device,
        };
        let device = device.context(name.clone())?;
        output::spin(format!("waiting for udev to probe {name}"), || {
            wait_for_udev(&device.node)
        });
        Ok(device)
    }

    /// The devices on one target share a cache. The first gets the configured one, and this says so.
    fn choose_cache(&mut self) -> Result<bool> {
        if self.cache.is_some() || self.no_cache {
            return Ok(false);
        }
        let others = Device::on(&self.target)?;
        self.cache = match &*others {
            [] => Config::load()?.cache,
            _ => others
                .iter()
                .find_map(Device::held_cache)
                .map(PathBuf::from),
        };
        ensure!(
            self.cache.is_some() || self.caching == Caching::default(),
            "the cache options need --cache"
        );
        Ok(others.is_empty() && self.cache.is_some())
    }

    /// The past of a device is that of its target.
    fn point(&mut self) -> Result<Option<PointNumber>> {
        let Some(at) = &self.at else {
            return Ok(None);
        };
        self.target = Device::target_of(&self.target)?;
        point::number(at, &self.target).map(Some)
    }

    fn attach_at(&self, at: Option<PointNumber>) -> Result<Device> {
        let target = Target::new(&self.target)?;
        // Any number of points can be attached beside one present.
        let others = Device::on(&self.target)?;
        let beside =
            |other: &Device| !same(&other.node, &self.target) && (at.is_some() || other.past);
        if let Some(other) = others.first().filter(|_| others.iter().all(beside)) {
            return self.attach_node(&other.lower, at);
        }
        match target.kind {
            Kind::Optical | Kind::Block => {
                target.check_unused()?;
                self.attach_node(&self.target.canonicalize()?, at)
            }
            Kind::Image => {
                let _claim = target.claim(false)?;
                // The present may come to share a point's loop device.
                let read_only = (self.read_only || self.volatile || self.salvage) && at.is_none();
                self.attach_node(&LoopDevice::new(&self.target, read_only)?.0, at)
            }
            Kind::NullImage => bail!(
                "this is the image of a null disc: put it in a drive with 'optiblk null add' and \
                 'optiblk null load', and attach the drive"
            ),
        }
    }

    fn attach_node(&self, node: &Path, at: Option<PointNumber>) -> Result<Device> {
        let (item, _cleanup) = Item::create(MODULE)?;
        match self.configure(&item, node, at) {
            Ok(()) => Device::of(item)?.context("another program has detached it again"),
            Err(error) => item.remove().and(Err(error)),
        }
    }

    fn configure(&self, item: &Item, node: &Path, at: Option<PointNumber>) -> Result<()> {
        item.set("target", node.as_os_str().as_bytes())?;
        let switches = [
            ("read_only", self.read_only),
            ("verify", self.verify),
            ("volatile", self.volatile),
            ("salvage", self.salvage),
        ];
        for (attribute, on) in switches {
            item.set(attribute, if on { "1" } else { "0" })?;
        }
        if self.accept_loss {
            item.set("accept_loss", "1")?;
        }
        if self.log_commands {
            item.set("log_commands", "1")?;
        }
        if let Some(number) = at {
            item.set("at", number.to_string())?;
        }
        if let Some(bytes) = self.buffer {
            item.set("buffer_kib", (bytes >> 10).to_string())?;
        }
        if let Some(times) = self.speed {
            item.set("speed", times.to_string())?;
        }
        // A loop device lasts only until the driver has it.
        let _loop_device = match &self.cache {
            Some(path) => {
                let (node, loop_device) =
                    cache::node(path).with_context(|| format!("the cache {}", path.display()))?;
                item.set("cache", node.as_os_str().as_bytes())?;
                self.caching.configure(item)?;
                loop_device
            }
            None => None,
        };
        item.set("attached", "1")
    }
}
