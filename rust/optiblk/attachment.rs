// SPDX-License-Identifier: GPL-2.0

//! An attached device: its target, its cache, and the disk that shows them.

use crate::{
    cache::{Cache, CacheClaim, Caches},
    device::Device,
    error::ControlError,
    host::{Kernel, Show},
    marker::Marker,
    target::{TargetClaim, Targets},
    watcher::Watcher,
};
use kernel::{prelude::*, static_lock_class, str::CString, sync::Arc};
use optiblk_core::{
    base::{
        host::{Host, Lock},
        time::Duration,
        units::{DiscSector, Id, LogicalSector, NonZeroSectors, Span, SECTOR_BYTES},
    },
    cache::{CacheError, Settings},
    error::Error as CoreError,
    layout::common::{history::Versions, Options, MAX_REQUEST},
    ondisc::superblock::Label,
};
use optiblk_sys::{
    block::{Disk, DiskConfig, DiskNumber, PowerWatch},
    system,
    worker::Worker,
};

/// The longest discard. A discard walks the map under the state's lock, so it must not take long.
const MAX_ZERO_BYTES: u32 = 1 << 30;

/// A volume's tables may take this fraction of the machine's memory.
const MEMORY_SHARE: u64 = 2;

/// Warming reads this many sectors between two of the worker's rounds, and lets this many blocks
/// wait for the partition.
const WARM_STEP: NonZeroSectors = NonZeroSectors::of::<512>();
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
    /// Whether each command to an optical drive goes to the kernel log.
    pub(crate) log_commands: bool,
}

impl Choices {
    pub(crate) fn try_clone(&self) -> Result<Self> {
        let copy = |path: &Option<CString>| path.as_deref().map(CString::try_from).transpose();

        Ok(Self {
            target: copy(&self.target)?,
            cache: copy(&self.cache)?,
            ..*self
        })
    }
}

/// What it takes to open each disc of a device.
pub(crate) struct Setup {
    pub(crate) number: u32,
    pub(crate) claim: TargetClaim,
    pub(crate) cache: Option<Arc<Cache>>,
    /// Why the device does without the cache that was asked for.
    pub(crate) cache_error: Option<CacheError>,
    pub(crate) options: Options,
    pub(crate) settings: Settings,
    pub(crate) speed: u32,
    /// Whether each command to an optical drive goes to the kernel log.
    pub(crate) log_commands: bool,
}

/// The disk, and the workers that use it. Fields drop in order, each before what it uses.
struct Frontend {
    _power: PowerWatch<Device>,
    marker: Marker,
    watcher: Arc<Worker<Watcher>>,
    disk: Disk<Device>,
}

/// What an attachment holds after its disk is gone. Fields drop in order, so the number goes last.
pub(crate) struct Backend {
    device: Arc<Device>,
    cache: Option<CacheClaim>,
    number: DiskNumber,
}

pub(crate) struct Attachment {
    frontend: Frontend,
    backend: Backend,
}

impl Attachment {
    pub(crate) fn new(
        choices: &Choices,
        caches: &Arc<Caches>,
        targets: &Arc<Targets>,
    ) -> Result<Self, ControlError> {
        let Choices {
            mut options,
            settings,
            ..
        } = *choices;
        let past = options.at.is_some();
        let write = !(options.read_only || options.volatile || options.salvage || past);
        let target = choices.target.as_ref().ok_or(ControlError::NoTarget)?;
        let claim = TargetClaim::new(targets, target, write, past)?;

        options.write_protected = write && !claim.lower.is_writable();
        options.memory = system::memory() / MEMORY_SHARE;
        options.max_steps = crate::max_steps();
        options.inject_bug = crate::inject_bug();
        let number = DiskNumber::new()?;
        let (cache, cache_error) = match choices
            .cache
            .as_ref()
            .map(|path| CacheClaim::new(caches, path))
        {
            // The disc does not need a cache that has broken.
            Some(Err(ControlError::Cache(
                error @ (CacheError::Device(_) | CacheError::Shrunk { .. }),
            ))) => {
                pr_warn!("optiblk{}: {}\n", number.get(), Show(error));
                (None, Some(error))
            }
            claim => (claim.transpose()?, None),
        };
        let device = Device::new(Setup {
            number: number.get(),
            claim,
            cache: cache.as_ref().map(|claim| claim.cache.clone()),
            cache_error,
            options,
            settings,
            speed: choices.speed,
            log_commands: choices.log_commands,
        })?;
        let backend = Backend {
            device,
            cache,
            number,
        };

        match Self::add_disk(&backend.device) {
            Ok(frontend) => Ok(Self { frontend, backend }),
            Err(error) => {
                backend.device.close();
                Err(error.into())
            }
        }
    }

    #[inline(never)]
    fn add_disk(device: &Arc<Device>) -> Result<Frontend> {
        let Setup {
            number,
            claim: TargetClaim { lower, .. },
            cache,
            ..
        } = &device.setup;
        let block_bytes = 1 << SECTOR_BYTES.ilog2();
        let config = DiskConfig {
            shape: device.shape(),
            block_bytes,
            max_transfer_bytes: MAX_REQUEST.0 * block_bytes,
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
        let watcher = Arc::pin_init(watcher, GFP_KERNEL)?;
        let marker = Marker::new(disk.handle())?;
        // Another target may be a file that a frozen task serves, and its flush would never end.
        let power = PowerWatch::new(disk.handle(), *number, config.removable)?;
        disk.add(&lowers)?;
        watcher.wake();
        Ok(Frontend {
            _power: power,
            marker,
            watcher,
            disk,
        })
    }

    pub(crate) fn number(&self) -> u32 {
        self.backend.number.get()
    }

    pub(crate) fn device(&self) -> &Arc<Device> {
        &self.backend.device
    }

    pub(crate) fn watcher(&self) -> &Arc<Worker<Watcher>> {
        &self.frontend.watcher
    }

    /// Takes the disc out, and returns any loss of data that has not been reported yet.
    pub(crate) fn eject(&self) -> Result<Option<ControlError>, ControlError> {
        let _earlier = self.frontend.marker.wait()?;

        self.device().eject(self.watcher().disk.get().0, 0)
    }

    /// Names the present state. Returns a warning if whatever uses the device could not be frozen.
    pub(crate) fn mark(&self, name: &Label) -> Result<Option<ControlError>, ControlError> {
        self.frontend.marker.mark(name)
    }

    pub(crate) fn versions(
        &self,
        sector: LogicalSector,
        search: &mut Versions,
    ) -> Result<(), ControlError> {
        match self.device().volume()?.versions(sector, search) {
            Err(CoreError::OutOfRange) => Err(ControlError::Expected("a sector of the volume")),
            result => Ok(result?),
        }
    }

    fn cache(&self) -> Result<&Cache, ControlError> {
        let missing = self
            .device()
            .setup
            .cache_error
            .map_or(ControlError::NoCache, ControlError::Cache);

        self.backend
            .cache
            .as_ref()
            .map(|claim| &*claim.cache)
            .ok_or(missing)
    }

    pub(crate) fn forget(&self, id: Option<Id>) -> Result<(), ControlError> {
        self.cache()?.forget(id)
    }

    /// Caches these sectors of the disc, at the pace of the slower of drive and partition.
    pub(crate) fn warm(&self, span: Span<DiscSector>) -> Result<(), ControlError> {
        let (cache, volume) = (self.cache()?, self.device().volume()?);
        let keep_pace = |backlog: usize| loop {
            match cache.with(|state| (state.failure(), state.backlog())) {
                (Some(failure), _) => return Err(ControlError::Cache(failure)),
                _ if Kernel::is_interrupted() => return Err(CoreError::Interrupted.into()),
                (None, waiting) if waiting <= backlog => return Ok(()),
                _ => Kernel::sleep(Duration::from_millis(2)),
            }
        };

        for step in span.split(WARM_STEP) {
            keep_pace(WARM_BACKLOG)?;
            volume.warm(step)?;
        }
        keep_pace(0)
    }

    /// Does the part of a detach that can take long, fail or be killed, and leaves the device attached
    /// if it does fail. After it has succeeded, nobody can open the disk.
    pub(crate) fn prepare_detach(&mut self) -> Result<(), ControlError> {
        let _earlier = self.frontend.marker.wait()?;

        if self.watcher().disk.get().0.openers() == 0 {
            self.device().wait_until_saved()?;
        }
        self.frontend.disk.retire().map_err(|_| ControlError::InUse)
    }

    /// Removes the disk, and closes the volume. The caller has dropped its references to the watcher.
    /// Returns any loss of data that has not been reported yet, and what the caller then has to drop.
    pub(crate) fn detach(self) -> (Option<ControlError>, Backend) {
        let Self { frontend, backend } = self;

        drop(frontend);
        (backend.device.close(), backend)
    }
}
