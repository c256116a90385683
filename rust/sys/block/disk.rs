// SPDX-License-Identifier: GPL-2.0

//! A blk-mq disk with blocking queues, stacked on other block devices.

use super::{
    cdrom::{self, Cdrom},
    Gendisk, Lower, Request, Shape, TrayCommand,
};
use crate::{ffi, series};
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{
    bindings,
    error::{from_err_ptr, from_result, to_result},
    fmt::{self, Write as _},
    prelude::*,
    static_lock_class,
    str::NullTerminatedFormatter,
    sync::Arc,
    time::{delay::fsleep, Delta},
    types::Opaque,
};

/// Reads have a queue of their own, so that writes cannot use up their tags. Both are deep, so that
/// a read which needs no drive seldom waits for the tag of one that does.
const QUEUES: u32 = 2;
const QUEUE_DEPTH: u32 = 1024;

/// The most requests that a driver holds at once, the block layer's own flushes included.
pub const MAX_REQUESTS: usize = (QUEUES * (QUEUE_DEPTH + 1)) as usize;

/// How a disk is being opened.
#[derive(Clone, Copy)]
pub struct Opening {
    /// For writing.
    pub write: bool,
    /// Whether or not it has a medium.
    pub nonblocking: bool,
}

impl Opening {
    pub(super) fn of(mode: bindings::blk_mode_t) -> Self {
        // SAFETY: They are constants.
        let (write, nonblocking) =
            unsafe { (ffi::optiblk_open_write, ffi::optiblk_open_nonblocking) };
        Self {
            write: mode & write != 0,
            nonblocking: mode & nonblocking != 0,
        }
    }
}

/// What a driver does for its disk.
pub trait Operations: Send + Sync + 'static {
    /// Takes a request, to end it now or later. It may sleep, but must not wait for other requests.
    fn queue(&self, request: Request);

    /// Lets someone open the disk, or not. Calls to this and [`Self::release`] never overlap.
    fn open(&self, disk: &Gendisk, how: Opening) -> Result;

    /// The disk's last user has closed it.
    fn release(&self, disk: &Gendisk);

    /// Whether the medium has changed since the last call.
    fn take_media_change(&self) -> bool;

    /// Whether there is a medium. Fails with `ENOTTY` if there is no tray.
    fn has_medium(&self, disk: &Gendisk) -> Result<bool>;

    /// Works the tray, for someone who has the disk open.
    fn move_tray(&self, disk: &Gendisk, command: TrayCommand) -> Result;

    /// Where the last session begins, if the disk shows a disc as it is.
    fn last_session(&self) -> Option<u32>;

    /// The ADR and control byte, and the start, of a track of such a disc.
    fn track(&self, number: u8) -> Result<(u8, u32)>;
}

/// What a disk is like.
pub struct DiskConfig {
    /// Its first medium.
    pub shape: Shape,
    /// The size of a sector.
    pub block_bytes: u32,
    /// The longest read or write.
    pub max_transfer_bytes: u32,
    /// The longest discard or write of zeroes.
    pub max_zero_bytes: u32,
    /// Whether seeks cost time.
    pub rotational: bool,
    /// Whether it has a tray.
    pub removable: bool,
}

/// # Invariants
///
/// The tag set is allocated.
struct TagSet(Pin<KBox<Opaque<bindings::blk_mq_tag_set>>>);

impl TagSet {
    fn new(ops: &'static bindings::blk_mq_ops) -> Result<Self> {
        let set = bindings::blk_mq_tag_set {
            ops,
            nr_hw_queues: QUEUES,
            nr_maps: QUEUES,
            queue_depth: QUEUE_DEPTH,
            numa_node: bindings::NUMA_NO_NODE,
            flags: bindings::BLK_MQ_F_BLOCKING | bindings::BLK_MQ_F_STACKING,
            ..Default::default()
        };
        let set = KBox::pin(Opaque::new(set), GFP_KERNEL)?;
        // SAFETY: The set is filled in as the block layer requires, and will not move.
        to_result(unsafe { bindings::blk_mq_alloc_tag_set(set.get()) })?;
        Ok(Self(set))
    }
}

// SAFETY: The block layer does its own locking, and a tag set may be freed by any task.
unsafe impl Send for TagSet {}
// SAFETY: As above.
unsafe impl Sync for TagSet {}

impl Drop for TagSet {
    fn drop(&mut self) {
        // SAFETY: By the invariant it is allocated. Its owners have all put the disk before it.
        unsafe { bindings::blk_mq_free_tag_set(self.0.get()) }
    }
}

/// A disk that users can see. Dropping it waits for its users, and for the requests in flight.
///
/// # Invariants
///
/// `disk` is a counted reference. Its queue's `queuedata` points to `driver`, which lives for as
/// long as the disk is open, takes requests or has a [`DiskHandle`]. Its `private_data` is guarded
/// by its `open_mutex`, and is null once it is retired. `added` and `linked` say what to undo.
pub struct Disk<T: Operations> {
    disk: NonNull<bindings::gendisk>,
    added: bool,
    linked: KVec<Arc<Lower>>,
    cdrom: Option<Cdrom>,
    tags: Arc<TagSet>,
    driver: Arc<T>,
}

// SAFETY: A disk and its tag set may be removed from any task, and `T` is `Send` and `Sync`.
unsafe impl<T: Operations> Send for Disk<T> {}

/// # Safety
///
/// `disk` must belong to a `Disk<T>`, whose driver lives throughout `'a`: see its invariant.
pub(super) unsafe fn driver_of<'a, T: Operations>(disk: *mut bindings::gendisk) -> &'a T {
    // SAFETY: By the invariant of `Disk`, the field points to its driver.
    unsafe { &*(*(*disk).queue).queuedata.cast() }
}

/// A disk and its driver, for work that no request or open has asked for.
///
/// # Invariants
///
/// `disk` is a counted reference to a disk, and `driver` is its driver.
pub struct DiskHandle<T> {
    disk: NonNull<bindings::gendisk>,
    /// A disk that was never added uses this until its last reference goes.
    _tags: Arc<TagSet>,
    driver: Arc<T>,
}

// SAFETY: The methods of `Gendisk`, and dropping a reference, work from any task.
unsafe impl<T: Operations> Send for DiskHandle<T> {}
// SAFETY: As above, and they do their own locking.
unsafe impl<T: Operations> Sync for DiskHandle<T> {}

impl<T> DiskHandle<T> {
    /// The disk and its driver.
    pub fn get(&self) -> (&Gendisk, &T) {
        // SAFETY: By the invariant, the disk is allocated and its driver is alive.
        let disk = unsafe { Gendisk::from_raw(self.disk.as_ptr()) };
        (disk, &self.driver)
    }
}

impl<T> Drop for DiskHandle<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the reference is ours.
        unsafe { bindings::put_disk(self.disk.as_ptr()) }
    }
}

struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    const QUEUE: bindings::blk_mq_ops = bindings::blk_mq_ops {
        queue_rq: Some(Self::queue_rq),
        // The commands to the lower device have timeouts of their own, so every request ends.
        timeout: Some(ffi::optiblk_keep_waiting),
        map_queues: Some(Self::map_queues),
        ..pin_init::zeroed()
    };

    const DISK: bindings::block_device_operations = bindings::block_device_operations {
        open: Some(Self::open),
        release: Some(Self::release),
        ioctl: Some(cdrom::Callbacks::<T>::ioctl),
        check_events: Some(Self::check_events),
        owner: series::MODULE,
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only the block layer may call this, for the queue of a `Disk<T>`.
    unsafe extern "C" fn queue_rq(
        context: *mut bindings::blk_mq_hw_ctx,
        data: *const bindings::blk_mq_queue_data,
    ) -> bindings::blk_status_t {
        // SAFETY: The block layer passes valid pointers and gives up the request. By the invariant
        // of `Disk`, `queuedata` is a live `T`: its drop waits for this call to return.
        let (driver, request) = unsafe {
            let driver = &*(*(*context).queue).queuedata.cast::<T>();
            (driver, Request::start(NonNull::new_unchecked((*data).rq)))
        };
        driver.queue(request);
        0
    }

    /// # Safety
    ///
    /// Only the block layer may call this, for a tag set that it is setting up.
    unsafe extern "C" fn map_queues(set: *mut bindings::blk_mq_tag_set) {
        // SAFETY: The caller has the set to itself, and has allocated `nr_maps` of its maps.
        unsafe {
            for index in 0..(*set).nr_maps.min(QUEUES) {
                let map = &raw mut (*set).map[index as usize];
                (*map).nr_queues = 1;
                (*map).queue_offset = index.min((*set).nr_hw_queues.saturating_sub(1));
                bindings::blk_mq_map_queues(map);
            }
        }
    }

    /// The disk and its driver, unless it is retired.
    ///
    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>`, and its `open_mutex` must be held throughout `'a`.
    unsafe fn serving<'a>(disk: *mut bindings::gendisk) -> Option<(&'a Gendisk, &'a T)> {
        // SAFETY: The lock guards the field, and `Disk` takes it to retire before it lets go.
        unsafe {
            (!(*disk).private_data.is_null()).then(|| (Gendisk::from_raw(disk), driver_of(disk)))
        }
    }

    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>`, and its `open_mutex` must be held.
    unsafe extern "C" fn open(disk: *mut bindings::gendisk, mode: bindings::blk_mode_t) -> c_int {
        // SAFETY: The caller vouches for the disk.
        let serving = unsafe { Self::serving(disk) };
        from_result(|| {
            let (disk, driver) = serving.ok_or(ENXIO)?;
            driver.open(disk, Opening::of(mode)).map(|()| 0)
        })
    }

    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>`, and its `open_mutex` must be held.
    unsafe extern "C" fn release(disk: *mut bindings::gendisk) {
        // SAFETY: The caller vouches for the disk.
        let serving = unsafe { Self::serving(disk) };
        if let Some((disk, driver)) = serving.filter(|(disk, _)| disk.openers() == 0) {
            driver.release(disk);
        }
    }

    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>`, and not be deleted unless a [`DiskHandle`] asks.
    unsafe extern "C" fn check_events(disk: *mut bindings::gendisk, _clearing: c_uint) -> c_uint {
        // SAFETY: `del_gendisk` waits for the block layer's own calls, and a handle has the driver.
        let changed = unsafe { driver_of::<T>(disk) }.take_media_change();
        if changed {
            bindings::DISK_EVENT_MEDIA_CHANGE
        } else {
            0
        }
    }
}

impl<T: Operations> Disk<T> {
    /// Makes a disk that nobody sees until [`Self::add`].
    pub fn new(name: fmt::Arguments<'_>, config: &DiskConfig, driver: Arc<T>) -> Result<Self> {
        let tags = Arc::new(TagSet::new(&Callbacks::<T>::QUEUE)?, GFP_KERNEL)?;
        let rotational = if config.rotational {
            bindings::BLK_FEAT_ROTATIONAL
        } else {
            0
        };
        let mut limits = bindings::queue_limits {
            // SAFETY: It is a constant.
            features: unsafe { ffi::optiblk_feature_write_cache } | rotational,
            logical_block_size: config.block_bytes,
            physical_block_size: config.block_bytes,
            max_hw_sectors: config.max_transfer_bytes >> 9,
            // The longest request fits even if each of its blocks lies apart.
            max_segments: config
                .max_transfer_bytes
                .checked_div(config.block_bytes)
                .ok_or(EINVAL)?
                .try_into()?,
            max_segment_size: config.max_transfer_bytes,
            discard_granularity: config.block_bytes,
            max_hw_discard_sectors: config.max_zero_bytes >> 9,
            max_write_zeroes_sectors: config.max_zero_bytes >> 9,
            ..Default::default()
        };
        let data = core::ptr::from_ref::<T>(&driver).cast_mut().cast();
        // SAFETY: The tag set is allocated, and outlives the queue as a field of `Self`.
        let disk = from_err_ptr(unsafe {
            bindings::__blk_mq_alloc_disk(
                tags.0.get(),
                &mut limits,
                data,
                static_lock_class!().as_ptr(),
            )
        })?;
        let mut this = Self {
            disk: NonNull::new(disk).ok_or(ENOMEM)?,
            added: false,
            linked: KVec::new(),
            cdrom: None,
            tags,
            driver,
        };

        // SAFETY: The disk is valid, and nobody else knows of it yet.
        let disk_name = unsafe {
            (*disk).fops = &Callbacks::<T>::DISK;
            (*disk).private_data = data;
            Gendisk::from_raw(disk).set_shape(config.shape);
            if config.removable {
                (*disk).flags |= bindings::GENHD_FL_REMOVABLE as c_int;
                (*disk).events = bindings::DISK_EVENT_MEDIA_CHANGE.try_into()?;
                (*disk).event_flags = bindings::DISK_EVENT_FLAG_UEVENT.try_into()?;
                this.cdrom = Some(Cdrom::new::<T>(disk)?);
            }
            &mut (*disk).disk_name
        };
        NullTerminatedFormatter::new(disk_name)
            .ok_or(EINVAL)?
            .write_fmt(name)?;
        Ok(this)
    }

    /// Shows the disk, as the holder of `lowers`. Requests can arrive before this returns.
    ///
    /// Let nothing fail after it. The scan for partitions keeps the disk open until the task returns to
    /// user space, so a drop before then would wait for ever.
    pub fn add(&mut self, lowers: &[Option<&Arc<Lower>>]) -> Result {
        if self.added {
            return Err(EEXIST);
        }
        let disk = self.disk.as_ptr();
        self.linked.reserve(lowers.len(), GFP_KERNEL)?;
        // SAFETY: The disk is set up and not added. With no major, it gets a dynamic device number.
        to_result(unsafe {
            bindings::device_add_disk(core::ptr::null_mut(), disk, core::ptr::null_mut())
        })?;
        self.added = true;
        // The links only show the stack in sysfs, so the disk does without one that fails.
        for &lower in lowers.iter().flatten() {
            // SAFETY: The disk has been added, and `Lower` holds its device exclusively.
            if unsafe { bindings::bd_link_disk_holder(lower.bdev(), disk) } == 0 {
                // There is room for them all.
                let _ = self.linked.push_within_capacity(lower.clone());
            }
        }
        Ok(())
    }

    /// Makes a handle.
    pub fn handle(&self) -> DiskHandle<T> {
        // SAFETY: By the invariant, the disk is valid.
        unsafe { ffi::optiblk_get_disk(self.disk.as_ptr()) };
        // INVARIANT: The reference was just taken.
        DiskHandle {
            disk: self.disk,
            _tags: self.tags.clone(),
            driver: self.driver.clone(),
        }
    }

    fn is_open(&self) -> bool {
        // SAFETY: By the invariant, the disk is valid and its driver is alive.
        unsafe { Gendisk::from_raw(self.disk.as_ptr()) }.openers() > 0
    }

    /// Refuses all further opens, unless the disk is open and `only_if_closed`.
    fn stop_opens(&mut self, only_if_closed: bool) -> bool {
        let disk = self.disk.as_ptr();
        // SAFETY: By the invariant the disk is valid, and its lock guards the field and the count.
        unsafe {
            bindings::mutex_lock(&raw mut (*disk).open_mutex);
            let stop = !only_if_closed || !self.is_open();
            if stop {
                (*disk).private_data = core::ptr::null_mut();
            }
            bindings::mutex_unlock(&raw mut (*disk).open_mutex);
            stop
        }
    }

    /// Refuses all further opens. Fails with `EBUSY`, and changes nothing, while the disk is open.
    pub fn retire(&mut self) -> Result {
        self.stop_opens(true).then_some(()).ok_or(EBUSY)
    }
}

impl<T: Operations> Drop for Disk<T> {
    fn drop(&mut self) {
        self.stop_opens(false);
        // A disk that was retired is closed already.
        while self.is_open() {
            fsleep(Delta::from_millis(10));
        }
        let disk = self.disk.as_ptr();
        // SAFETY: By the invariant, each step undoes one that succeeded. `del_gendisk` freezes the
        // queue for good and detaches it from the tag set, and `put_disk` does the latter for a
        // disk that was never added. The wait covers a `queue_rq` that has ended its request and
        // not yet returned. Only handles use the tag set and the driver after this.
        unsafe {
            for lower in &self.linked {
                bindings::bd_unlink_disk_holder(lower.bdev(), disk);
            }
            if self.added {
                bindings::del_gendisk(disk);
                bindings::blk_mq_wait_quiesce_done(self.tags.0.get());
            }
            bindings::put_disk(disk);
        }
    }
}
