// SPDX-License-Identifier: GPL-2.0

//! `optiblk cache`.

mod partition;
mod status;

pub(crate) use partition::Direct;

use crate::{
    attach::Choices,
    config::Config,
    device::Device,
    loop_device::{self, LoopDevice},
    output, size,
    status::Report,
    system,
    target::{contents, Kind, Target},
};
use anyhow::{ensure, Context, Result};
use clap::Subcommand;
use optiblk::{file_cache::FileCache, Process};
use optiblk_core::{
    base::{
        host::Lock,
        units::{Id, Sectors},
    },
    cache,
    cache::{CacheError, Filler},
    error::Error,
};
use partition::Opened;
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

/// Sectors that are warmed with one call: 16 MiB.
const WARM_STEP: u64 = 8192;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make an empty cache
    Init {
        /// A partition, another block device or a file
        partition: PathBuf,
        /// Use only this much of it, such as 20G
        #[arg(long, value_parser = size::parse)]
        size: Option<u64>,
        /// Use a partition that holds data, which is then lost
        #[arg(long)]
        force: bool,
    },
    /// List the discs in a cache, in use or not
    Status {
        /// The cache's partition or file [default: from /etc/optiblk.conf]
        partition: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Read a whole disc into its cache, in one pass
    Warm {
        /// The device, /dev/optiblkN, or what it was attached from
        device: PathBuf,
    },
    /// Drop one disc from a cache, or all
    Forget {
        /// The cache's partition or file
        partition: PathBuf,
        /// The disc's id as 'optiblk cache status' shows it, or the start of that
        #[arg(long, value_name = "ID")]
        disc: Option<String>,
    },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let (result, path) = match self {
            Self::Init {
                partition,
                size,
                force,
            } => (init(&partition, size, force), partition),
            Self::Status { partition, json } => {
                let partition = partition.map_or_else(configured, Ok)?;
                (status::show(&partition, json), partition)
            }
            Self::Warm { device } => return warm(&Device::at(&crate::in_hand::resolve(&device)?)?),
            Self::Forget { partition, disc } => (forget(&partition, disc.as_deref()), partition),
        };
        result.with_context(|| path.display().to_string())
    }
}

fn configured() -> Result<PathBuf> {
    Config::load()?.cache.with_context(|| {
        format!(
            "name a PARTITION, since {} sets no cache",
            Config::path().display()
        )
    })
}

fn target(path: &Path) -> Result<Target> {
    let target = Target::new(path)?;
    ensure!(
        matches!(target.kind, Kind::Block | Kind::Image),
        "a cache belongs on a hard disk or in a file, not on a disc"
    );
    Ok(target)
}

/// The block device through which the driver reaches the cache at `path`, and its loop device if
/// that is new.
pub(crate) fn node(path: &Path) -> Result<(PathBuf, Option<LoopDevice>)> {
    let target = target(path)?;
    if target.kind == Kind::Block {
        return Ok((path.canonicalize()?, None));
    }
    // Two loop devices on one file would be two writers of one cache.
    let _lock = target.lock()?;
    if let Some(node) = loop_device::find(path) {
        return Ok((node, None));
    }
    let loop_device = LoopDevice::new(path, false)?;
    Ok((loop_device.0.clone(), Some(loop_device)))
}

/// A server's cache with its path, or why the cache that was asked for is not in use.
pub(crate) type OpenCache = Option<Result<(Arc<FileCache>, PathBuf), CacheError>>;

/// Opens the cache that a server's `choices` name, or else the configured one. A cache that has broken is
/// no reason to fail, nor is any fault of a cache that nobody has asked for just now.
pub(crate) fn open_for_server(choices: &Choices) -> Result<OpenCache> {
    let open = |path: PathBuf| {
        let opened = target(&path)
            .and_then(|target| target.claim_buffered())
            .and_then(|file| match FileCache::open(file, system::memory() / 4) {
                Err(error @ (CacheError::Device(_) | CacheError::Shrunk { .. })) => Ok(Err(error)),
                cache => Ok(Ok((cache?, path.clone()))),
            });

        opened.with_context(|| format!("the cache {}", path.display()))
    };

    match &choices.cache {
        Some(path) => open(path.clone()).map(Some),
        None if choices.no_cache => Ok(None),
        None => Ok(Config::load()?.cache.and_then(|path| {
            let tell = |error: &anyhow::Error| {
                output::tell(format_args!(
                    "going on without the configured cache: {error:#}"
                ))
            };

            open(path).inspect_err(tell).ok()
        })),
    }
}

fn init(path: &Path, limit: Option<u64>, force: bool) -> Result<()> {
    let target = target(path)?;
    let header = output::spin(format!("making a cache on {}", path.display()), || {
        let mut drive = target.open(true)?;
        let medium = drive.medium()?;
        let room = medium.capacity.offset().size();
        ensure!(
            limit.is_none_or(|limit| limit <= room),
            "it has only {}",
            size::human(room)
        );
        contents::check_empty(&target, &mut drive, &medium, force)?;
        Ok(cache::init::<Process>(
            &Direct::new(drive, &medium),
            limit.unwrap_or(room),
        )?)
    })?;
    output::print(format_args!(
        "{}: made a cache of {}",
        path.display(),
        size::human(header.capacity())
    ))
}

fn warm(device: &Device) -> Result<()> {
    let name = device.node.display().to_string();
    let run = || {
        let before = Report::of_device(device)?;
        let partition = device
            .cache()
            .context("it has no cache; attach it with --cache")?;
        ensure!(
            before.text("cache_state") == Some("active"),
            "{}",
            before
                .text("cache_reason")
                .or(before.text("reason"))
                .unwrap_or_default()
        );
        // An mdt or slip volume has its data anywhere on the disc, and the driver leaves out the rest.
        let (wanted, end) = match before.text("layout") {
            Some("mdt" | "slip") => ("live_bytes", "disc_bytes"),
            _ => ("used_bytes", "used_bytes"),
        };
        let (wanted, end) = (before.number(wanted), before.number(end));
        let room = partition::capacity(&partition)?;
        if wanted > room {
            output::tell(format_args!(
                "{name}: the disc has {}, and only the first {} fit",
                size::human(wanted),
                size::human(room)
            ));
        }
        let end = if wanted > room { room } else { end };
        let sectors = end / Sectors::ONE.size();
        let bar = output::bar(format!("warming {name}"), end);
        for first in (0..sectors).step_by(WARM_STEP.try_into()?) {
            let end = sectors.min(first + WARM_STEP);
            device.driver.set("warm", format!("{first}-{}", end - 1))?;
            bar.set_position(end * Sectors::ONE.size());
        }
        let cached = Report::of_device(device)?
            .number("cached_bytes")
            .min(wanted);
        Ok(format!(
            "{name}: {} of the disc's {} are cached",
            size::human(cached),
            size::human(wanted)
        ))
    };
    output::print(run().context(name.clone())?)
}

/// The one disc whose id begins with `start`.
fn find_disc(opened: &Opened, start: &str) -> Result<Id> {
    let digits = |text: &str| text.trim().replace('-', "").to_lowercase();
    let mut ids: Vec<Id> = opened.with(|cache| cache.discs().map(|(disc, _)| disc.id).collect());
    ids.retain(|id| {
        !digits(start).is_empty() && digits(&id.to_string()).starts_with(&digits(start))
    });
    let advice = "'optiblk cache status' lists the discs";
    let first = *ids
        .first()
        .with_context(|| format!("the cache knows no disc '{start}'; {advice}"))?;
    ensure!(
        ids.iter().all(|&id| id == first),
        "several ids begin with '{start}'; {advice}"
    );
    Ok(first)
}

fn forget(path: &Path, disc: Option<&str>) -> Result<()> {
    let users = Device::caching_on(path)?;
    let opened = Opened::new(path, users.is_empty())?;
    let id = disc.map(|start| find_disc(&opened, start)).transpose()?;
    if let Some(device) = users.first() {
        return device
            .driver
            .set("forget", id.map_or("all".into(), |id| id.to_string()));
    }
    let mut filler = opened.with(|cache| {
        cache.forget(id);
        Filler::new(cache).map_err(Error::from)
    })?;
    filler.finish(&opened);
    opened
        .with(|cache| cache.failure())
        .map_or(Ok(()), |failure| Err(failure.into()))
}
