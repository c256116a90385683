// SPDX-License-Identifier: GPL-2.0

//! An attached device: its target, its cache, and the disk that shows them.

use crate::{
    cache::{Caches, Claim},
    device::Device,
    disc::Source,
    host::{Kernel, Words},
    loss::LossRecord,
    refusal::Refusal,
    target::{Hold, Targets},
    watcher::Watcher,
};
use core::fmt;
use kernel::{prelude::*, static_lock_class, str::CString, sync::Arc};
use optiblk_core::{
    cache::{CacheError, Settings},
    error::Error as Fault,
    history::{Named, Versions},
    host::{Host, Lock},
    layout::{Options, MAX_REQUEST},
    superblock::Label,
    units::{DiscSector, Id, LogicalSector, Span, SECTOR_BYTES},
};
use optiblk_sys::{
    block::{Disk, DiskConfig, DiskNumber, PowerWatch},
    system,
    worker::Worker,
};

/// A discard walks the map under its lock, which bounds its length.
const MAX_ZERO_BYTES: u32 = 1 << 30;

/// A volume's tables may take this fraction of the machine's memory.
const MEMORY_SHARE: u64 = 2;

/// Warming reads this many sectors between two of the worker's rounds, and lets this many blocks
/// wait for the partition.
const WARM_STEP: u32 = 512;
const WARM_BACKLOG: usize = 128;

/// What the user chooses.
#[derive(Default)]
pub(crate) struct Choices {
    pub(crate) target: Option<CString>,
    pub(crate) cache: Option<CString>,
    pub(crate) options: Options,
    pub(crate) settings: Settings,
    /// The limit on the drive's speed, or zero.
    pub(crate) speed: u32,
}

type Watching = Pin<KBox<Worker<Watcher>>>;

/// Fields drop in order: each goes before what it uses, and the number last.
pub(crate) struct Attachment {
    power: PowerWatch<Device>,
    watcher: Watching,
    disk: Disk<Device>,
    device: Arc<Device>,
    /// The cache, or why the device does without the one that was asked for.
    cache: Option<Result<Claim, CacheError>>,
    number: DiskNumber,
}

impl Attachment {
    pub(crate) fn new(
        choices: &Choices,
        caches: &Arc<Caches>,
        targets: &Arc<Targets>,
    ) -> Result<Self, Refusal> {
        let Choices {
            mut options,
            settings,
            ..
        } = *choices;
        let past = options.at.is_some();
        let write = !(options.read_only || options.volatile || options.salvage || past);
        let target = choices.target.as_ref().ok_or(Refusal::NoTarget)?;
        let hold = Hold::new(targets, target, write, past)?;
        options.write_protected = write && !hold.lower.is_writable();
        options.memory = system::memory() / MEMORY_SHARE;
        options.max_steps = crate::max_steps();
        let number = DiskNumber::new()?;
        let cache = match choices.cache.as_ref().map(|path| Claim::new(caches, path)) {
            // The disc does not need a cache that has broken.
            Some(Err(Refusal::Cache(
                error @ (CacheError::Device(_) | CacheError::Shrunk { .. }),
            ))) => {
                pr_warn!("optiblk{}: {}\n", number.get(), Words(error));
                Some(Err(error))
            }
            claim => claim.transpose()?.map(Ok),
        };

        let shared = cache
            .iter()
            .flatten()
            .next()
            .map(|claim| claim.cache.clone());
        let device = Device::new(Source {
            number: number.get(),
            hold,
            only: None,
            cache: shared,
            options,
            settings,
            speed: choices.speed,
            losses: LossRecord::new()?,
        })?;
        match Self::add_disk(&device) {
            Ok((disk, watcher, power)) => Ok(Self {
                power,
                watcher,
                disk,
                device,
                cache,
                number,
            }),
            Err(error) => {
                device.close();
                Err(error.into())
            }
        }
    }

    fn add_disk(device: &Arc<Device>) -> Result<(Disk<Device>, Watching, PowerWatch<Device>)> {
        let Source {
            number,
            hold: Hold { lower, .. },
            cache,
            ..
        } = &device.source;
        let block_bytes = 1 << SECTOR_BYTES.ilog2();
        let config = DiskConfig {
            shape: device.shape(),
            block_bytes,
            max_transfer_bytes: MAX_REQUEST * block_bytes,
            max_zero_bytes: MAX_ZERO_BYTES,
            rotational: lower.is_rotational(),
            removable: device.has_tray(),
        };
        let lowers = [Some(lower), cache.as_ref().map(|cache| cache.lower())];
        let mut disk = Disk::new(fmt!("optiblk{number}"), &config, device.clone())?;
        let watcher = Worker::new(
            c"optiblk-watch",
            static_lock_class!(),
            Ok(Watcher::new(disk.handle())),
        );
        let watcher = KBox::pin_init(watcher, GFP_KERNEL)?;
        // Another target may be a file that a frozen task serves, and its flush would never end.
        let power = PowerWatch::new(disk.handle(), *number, config.removable)?;
        disk.add(&lowers)?;
        watcher.wake();
        Ok((disk, watcher, power))
    }

    pub(crate) fn number(&self) -> u32 {
        self.number.get()
    }

    pub(crate) fn device(&self) -> Arc<Device> {
        self.device.clone()
    }

    /// Takes the disc out, and returns what went wrong on the way.
    pub(crate) fn eject(&self) -> Result<Option<Refusal>, Refusal> {
        self.device.eject(self.watcher.disk.get().0, 0)
    }

    /// Names the present state, with any file system frozen. Returns a warning if that is not enough.
    pub(crate) fn mark(&self, name: &Label) -> Result<Option<Refusal>, Refusal> {
        let (disk, disc) = (self.watcher.disk.get().0, self.device.disc()?);
        // The process that would end a pause may itself have to wait for the thaw.
        disc.pause_below(0);
        let frozen = disk.freeze().map_err(Refusal::Freeze)?;
        let clean = frozen.has_file_system() || disk.openers() == 0;
        disc.mark(name)?;
        Ok((!clean).then_some(Refusal::NotFrozen))
    }

    pub(crate) fn point_from(&self, number: u32) -> Result<Option<Named>, Refusal> {
        Ok(self.device.disc()?.point_from(number)?)
    }

    pub(crate) fn versions(
        &self,
        sector: LogicalSector,
        search: &mut Versions,
    ) -> Result<(), Refusal> {
        match self.device.disc()?.versions(sector, search) {
            Err(Fault::OutOfRange) => Err(Refusal::Expected("a sector of the volume")),
            result => Ok(result?),
        }
    }

    fn claim(&self) -> Result<&Claim, Refusal> {
        let cache = self.cache.as_ref().ok_or(Refusal::NoCache)?;
        cache.as_ref().map_err(|error| Refusal::Cache(*error))
    }

    pub(crate) fn forget(&self, id: Option<Id>) -> Result<(), Refusal> {
        self.claim()?.cache.forget(id)
    }

    /// Caches these sectors of the disc, at the pace of the slower of drive and partition.
    pub(crate) fn warm(&self, span: Span<DiscSector>) -> Result<(), Refusal> {
        let (cache, disc) = (&self.claim()?.cache, self.device.disc()?);
        let keep_pace = |backlog: usize| loop {
            match cache.with(|state| (state.failure(), state.backlog())) {
                (Some(failure), _) => return Err(Refusal::Cache(failure)),
                _ if Kernel::is_interrupted() => return Err(Fault::Interrupted.into()),
                (None, waiting) if waiting <= backlog => return Ok(()),
                _ => Kernel::sleep(2),
            }
        };
        for step in span.split(WARM_STEP) {
            keep_pace(WARM_BACKLOG)?;
            disc.warm(step)?;
        }
        keep_pace(0)
    }

    /// Detaches what is in `slot`, unless it is open. Returns what went wrong on the way.
    pub(crate) fn detach(slot: &mut Option<Self>) -> Result<Option<Refusal>, Refusal> {
        slot.iter_mut()
            .try_for_each(|this| this.disk.retire())
            .map_err(|_| Refusal::InUse)?;
        let Some(Self {
            power,
            watcher,
            disk,
            device,
            cache,
            number,
        }) = slot.take()
        else {
            return Ok(None);
        };
        drop((power, watcher, disk));
        let unsaved = device.close();
        drop((device, cache, number));
        Ok(unsaved)
    }
}

/// The `status` attribute.
impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.device.poll(self.watcher.disk.get().0);
        let found = self
            .device
            .inspect(|disc| disc.map(|disc| (disc.status(), disc.cache_status())));
        match found {
            Ok((status, _)) => status.fmt(f)?,
            Err(reason) => writeln!(
                f,
                "layout=\nmedium=\nstate=empty\nreason={reason}\nsize_bytes=0"
            )?,
        }
        match self.device.source.losses.get() {
            Some(loss) => writeln!(f, "loss={loss}")?,
            None => writeln!(f, "loss=")?,
        }
        match (found, &self.cache) {
            (Ok((_, Some(status))), _) => status.fmt(f),
            (_, Some(Err(error))) => writeln!(f, "cache_state=failed\ncache_reason={error}"),
            (_, Some(Ok(_))) => writeln!(f, "cache_state=idle\ncache_reason="),
            (_, None) => Ok(()),
        }
    }
}
