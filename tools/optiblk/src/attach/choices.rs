// SPDX-License-Identifier: GPL-2.0

//! The options of `attach` and `serve`, and how the module and a server are given them.

use crate::{cache, configfs::Item, size, system};
use anyhow::{Context, Result};
use clap::{builder::BoolishValueParser, ArgAction, Args};
use optiblk_core::{
    base::units::PointNumber,
    cache::{Settings, When},
    layout::common::Options,
    volume::attribute,
};
use std::{
    ffi::OsString,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

#[derive(Args, Clone, Default)]
pub(crate) struct Choices {
    /// An optical drive, another block device or an image file
    pub(crate) target: PathBuf,
    /// Refuse writes
    #[arg(long)]
    pub(super) read_only: bool,
    /// Read back what is written before it counts as written
    #[arg(long, value_name = "on|off", default_value = "on", action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub(super) verify: bool,
    /// Show a log volume, read-only, as it was then: a number, a name or a time from 'optiblk history'
    #[arg(long, value_name = "POINT")]
    pub(crate) at: Option<String>,
    /// Keep writes in the buffer and drop them on detach; the disc is never written
    #[arg(long, conflicts_with = "read_only")]
    pub(super) volatile: bool,
    /// Open a disc that has lost records, read-only; some sectors may be out of date
    #[arg(long)]
    pub(super) salvage: bool,
    /// Write to a disc whose end is unreadable; the changes that were recorded there are lost for good
    #[arg(long, conflicts_with_all = ["read_only", "volatile", "salvage", "at"])]
    pub(super) accept_loss: bool,
    /// Write nothing to the disc, not even a repair after a power cut, until something is written to the device
    #[arg(long, conflicts_with = "accept_loss")]
    pub(super) postpone_upkeep: bool,
    /// The size of the write buffer, from 1M to 256M [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(super) buffer: Option<u64>,
    /// Limit the drive to this many times the medium's 1x, such as 4
    #[arg(long, value_name = "TIMES", value_parser = size::speed)]
    pub(crate) speed: Option<u32>,
    /// Write each command to the drive and its reply to the kernel log, without the contents of sectors
    #[arg(long)]
    pub(super) log_commands: bool,
    /// A partition or file, made by 'optiblk cache init', that keeps what is read [default: from /etc/optiblk.conf]
    #[arg(long, value_name = "PARTITION")]
    pub(crate) cache: Option<PathBuf>,
    /// Do without the cache of /etc/optiblk.conf
    #[arg(long, conflicts_with_all = ["cache", "Caching"])]
    pub(crate) no_cache: bool,
    #[command(flatten, next_help_heading = "Cache options")]
    pub(super) caching: Caching,
}

#[derive(Args, Clone, Default, PartialEq)]
pub(super) struct Caching {
    /// Recognise a foreign rewritable disc or block device by samples, as if it could not change
    #[arg(long)]
    trust_rewritable: bool,
    /// Serve a rotted foreign disc from the cache, if the sample sectors that can still be read match one disc there
    #[arg(long)]
    trust_damaged: bool,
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
            ("trust_damaged", number(self.trust_damaged.then_some(1))),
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

impl Choices {
    /// The choices of a command that attaches for its own work.
    pub(super) fn uncached(target: &Path, speed: Option<u32>) -> Self {
        Self {
            target: target.into(),
            verify: true,
            speed,
            no_cache: true,
            ..Self::default()
        }
    }

    /// Whether the disc may be written.
    pub(crate) fn writes(&self) -> bool {
        !(self.read_only || self.volatile || self.salvage || self.at.is_some())
    }

    /// The core's options, for a volume that is served by this process.
    pub(crate) fn options(&self, at: Option<PointNumber>) -> Result<Options> {
        anyhow::ensure!(
            !self.log_commands,
            "--log-commands needs the module; set OPTIBLK_RECORD to a file instead"
        );
        let usual = Options::default();
        let buffer = self
            .buffer
            .map(|bytes| attribute::buffer_sectors((bytes >> 10).to_string().as_bytes()));

        Ok(Options {
            read_only: self.read_only,
            volatile: self.volatile,
            verify: self.verify,
            salvage: self.salvage,
            accept_loss: self.accept_loss,
            postpone_upkeep: self.postpone_upkeep,
            at,
            buffer_sectors: buffer.transpose()?.unwrap_or(usual.buffer_sectors),
            memory: system::memory() / 2,
            ..usual
        })
    }

    /// The cache's settings, for a volume that is served by this process.
    pub(crate) fn settings(&self) -> Settings {
        let (caching, usual) = (&self.caching, Settings::default());
        let when = caching
            .bypass
            .as_ref()
            .and_then(|name| attribute::when(name.to_lowercase().as_bytes()).ok());

        Settings {
            when: when.unwrap_or(usual.when),
            rate_kib: caching.bypass_rate.unwrap_or(usual.rate_kib),
            distance_kib: caching.bypass_distance.unwrap_or(usual.distance_kib),
            margin: caching.bypass_margin.unwrap_or(usual.margin),
            fetch_kib: caching.fetch.unwrap_or(usual.fetch_kib),
            trust_rewritable: caching.trust_rewritable,
            trust_damaged: caching.trust_damaged,
        }
    }

    /// The command line that gives a server these choices. Any configured cache has been chosen by now.
    pub(crate) fn arguments(&self) -> Vec<OsString> {
        let (caching, kib) = (&self.caching, |kib: u32| format!("{kib}K"));
        let switches = [
            ("read-only", self.read_only),
            ("volatile", self.volatile),
            ("salvage", self.salvage),
            ("accept-loss", self.accept_loss),
            ("postpone-upkeep", self.postpone_upkeep),
            ("log-commands", self.log_commands),
            ("verify=off", !self.verify),
            ("no-cache", self.cache.is_none()),
            (
                "trust-rewritable",
                caching.trust_rewritable && self.cache.is_some(),
            ),
            (
                "trust-damaged",
                caching.trust_damaged && self.cache.is_some(),
            ),
        ];
        let values = [
            ("at", self.at.clone()),
            ("buffer", self.buffer.map(|bytes| bytes.to_string())),
            ("speed", self.speed.map(|times| times.to_string())),
        ];
        let cache_values = [
            ("fetch", caching.fetch.map(kib)),
            ("bypass", caching.bypass.clone()),
            ("bypass-rate", caching.bypass_rate.map(kib)),
            ("bypass-distance", caching.bypass_distance.map(kib)),
            (
                "bypass-margin",
                caching.bypass_margin.map(|percent| percent.to_string()),
            ),
        ];
        let values = values
            .into_iter()
            .chain(cache_values.into_iter().filter(|_| self.cache.is_some()));
        let words = (switches
            .into_iter()
            .filter(|&(_, on)| on)
            .map(|(name, _)| format!("--{name}")))
        .chain(values.filter_map(|(name, value)| Some(format!("--{name}={}", value?))));
        let cache = self.cache.iter().map(|path| {
            ["--cache=".as_ref(), path.as_os_str()]
                .into_iter()
                .collect()
        });

        words
            .map(OsString::from)
            .chain(cache)
            .chain(["--".into(), self.target.clone().into()])
            .collect()
    }

    /// Has the module's `item` attach the block device at `node`.
    pub(super) fn configure(
        &self,
        item: &Item,
        node: &Path,
        at: Option<PointNumber>,
    ) -> Result<()> {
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
        // These are set only on request, since a module that is still loaded after an upgrade may lack them.
        let rare = [
            ("accept_loss", self.accept_loss),
            ("log_commands", self.log_commands),
            ("postpone_upkeep", self.postpone_upkeep),
        ];
        for (attribute, _) in rare.into_iter().filter(|&(_, on)| on) {
            item.set(attribute, "1")?;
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
