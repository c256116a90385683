// SPDX-License-Identifier: GPL-2.0

//! A blk-mq disk with one blocking queue, stacked on another block device.

use super::{Lower, Request};
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    fmt::{self, Write as _},
    module::this_module,
    prelude::*,
    static_lock_class,
    str::NullTerminatedFormatter,
    sync::Arc,
    types::Opaque,
};

extern "C" {
    static optiblk_feature_write_cache: bindings::blk_features_t;
    fn optiblk_disk_numbers() -> *mut c_void;
    fn optiblk_disk_openers(disk: *mut c_void) -> c_uint;
}

/// The most requests that a driver holds at once, not counting the block layer's one flush.
pub const QUEUE_DEPTH: u32 = 128;

/// What a driver does for its disk.
#[vtable]
pub trait Operations: Send + Sync {
    /// Takes a request, to end it now or later. It may sleep, but must not wait for other requests.
    fn queue(&self, request: Request);

    /// Whether the disk should be flushed now that its last user has closed it.
    fn wants_flush(&self) -> bool;
}

/// The lowest number that no other disk of this module has.
///
/// # Invariants
///
/// The number is allocated in the module's IDA.
pub struct DiskNumber(c_uint);

impl DiskNumber {
    /// Takes a number.
    pub fn new() -> Result<Self> {
        // SAFETY: The IDA is a static, and locks itself.
        let number = unsafe {
            bindings::ida_alloc_range(
                optiblk_disk_numbers().cast(),
                0,
                0xffff,
                bindings::GFP_KERNEL,
            )
        };
        c_uint::try_from(number)
            .map(Self)
            .map_err(|_| Error::from_errno(number))
    }

    /// The number.
    pub fn get(&self) -> u32 {
        self.0
    }
}

impl Drop for DiskNumber {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the number is allocated.
        unsafe { bindings::ida_free(optiblk_disk_numbers().cast(), self.0) }
    }
}

/// The shape of a disk.
pub struct DiskConfig {
    /// Its size.
    pub bytes: u64,
    /// The size of a sector.
    pub block_bytes: u32,
    /// The longest read or write.
    pub max_transfer_bytes: u32,
    /// The longest discard or write of zeroes.
    pub max_zero_bytes: u32,
    /// Whether seeks cost time.
    pub rotational: bool,
    /// Whether it refuses to be opened for writing.
    pub read_only: bool,
}

/// # Invariants
///
/// The tag set is allocated.
struct TagSet(Pin<KBox<Opaque<bindings::blk_mq_tag_set>>>);

impl TagSet {
    fn new(ops: &'static bindings::blk_mq_ops) -> Result<Self> {
        let set = bindings::blk_mq_tag_set {
            ops,
            nr_hw_queues: 1,
            nr_maps: 1,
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

impl Drop for TagSet {
    fn drop(&mut self) {
        // SAFETY: By the invariant it is allocated, and `Disk` has put its queue away.
        unsafe { bindings::blk_mq_free_tag_set(self.0.get()) }
    }
}

/// A disk that users can see. Dropping it waits for the requests in flight.
///
/// # Invariants
///
/// `disk` is a counted reference. Its queue's `queuedata` points to `driver` for as long as the
/// queue takes requests. Its `private_data` is guarded by its `open_mutex`, and points to `driver`
/// until the disk is retired; then it is null. `added` and `linked` say what has to be undone.
pub struct Disk<T: Operations> {
    disk: NonNull<bindings::gendisk>,
    added: bool,
    linked: bool,
    lower: Arc<Lower>,
    tags: TagSet,
    _driver: Arc<T>,
}

// SAFETY: A disk and its tag set may be removed from any task, and `T` is `Send` and `Sync`.
unsafe impl<T: Operations> Send for Disk<T> {}

struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    const QUEUE: bindings::blk_mq_ops = bindings::blk_mq_ops {
        queue_rq: Some(Self::queue_rq),
        timeout: Some(Self::timeout),
        ..pin_init::zeroed()
    };

    const DISK: bindings::block_device_operations = bindings::block_device_operations {
        open: Some(Self::open),
        release: Some(Self::release),
        owner: this_module::<T::OwnerModule>().as_ptr(),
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

    /// The commands to the lower device have timeouts of their own, so every request ends.
    extern "C" fn timeout(_request: *mut bindings::request) -> bindings::blk_eh_timer_return {
        bindings::blk_eh_timer_return_BLK_EH_RESET_TIMER
    }

    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>`, and its `open_mutex` must be held.
    unsafe extern "C" fn open(disk: *mut bindings::gendisk, _mode: bindings::blk_mode_t) -> c_int {
        // SAFETY: The caller holds the lock that guards the field.
        let retired = unsafe { (*disk).private_data.is_null() };
        if retired {
            ENXIO.to_errno()
        } else {
            0
        }
    }

    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>`, and its `open_mutex` must be held.
    unsafe extern "C" fn release(disk: *mut bindings::gendisk) {
        // SAFETY: By the invariant of `Disk`, the field is null or a live `T` while the lock is held.
        let (driver, openers) = unsafe {
            (
                (*disk).private_data.cast::<T>().as_ref(),
                optiblk_disk_openers(disk.cast()),
            )
        };
        if openers == 0 && driver.is_some_and(T::wants_flush) {
            // SAFETY: The disk is valid. A close cannot fail, and the driver keeps the error.
            unsafe { bindings::blkdev_issue_flush((*disk).part0) };
        }
    }
}

impl<T: Operations> Disk<T> {
    /// Adds the disk, as the holder of `lower`. Requests can arrive before this returns.
    pub fn new(
        name: fmt::Arguments<'_>,
        config: &DiskConfig,
        driver: Arc<T>,
        lower: Arc<Lower>,
    ) -> Result<Self> {
        let tags = TagSet::new(&Callbacks::<T>::QUEUE)?;
        let rotational = if config.rotational {
            bindings::BLK_FEAT_ROTATIONAL
        } else {
            0
        };
        let mut limits = bindings::queue_limits {
            // SAFETY: It is a constant.
            features: unsafe { optiblk_feature_write_cache } | rotational,
            logical_block_size: config.block_bytes,
            physical_block_size: config.block_bytes,
            max_hw_sectors: config.max_transfer_bytes >> 9,
            max_segments: u16::MAX,
            max_segment_size: u32::MAX,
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
            linked: false,
            lower,
            tags,
            _driver: driver,
        };

        // SAFETY: The disk is valid, and nobody else knows of it yet.
        let disk_name = unsafe {
            (*disk).fops = &Callbacks::<T>::DISK;
            (*disk).private_data = data;
            bindings::set_capacity(disk, config.bytes >> 9);
            bindings::set_disk_ro(disk, config.read_only);
            &mut (*disk).disk_name
        };
        NullTerminatedFormatter::new(disk_name)
            .ok_or(EINVAL)?
            .write_fmt(name)?;
        // SAFETY: The disk is set up. With no major, it gets a dynamic device number.
        to_result(unsafe {
            bindings::device_add_disk(core::ptr::null_mut(), disk, core::ptr::null_mut())
        })?;
        this.added = true;
        // SAFETY: The disk has been added, and `Lower` holds its device exclusively.
        to_result(unsafe { bindings::bd_link_disk_holder(this.lower.bdev(), disk) })?;
        this.linked = true;
        Ok(this)
    }

    /// Refuses all further opens, unless the disk is open and `only_if_closed`.
    fn stop_opens(&mut self, only_if_closed: bool) -> bool {
        let disk = self.disk.as_ptr();
        // SAFETY: By the invariant the disk is valid, and its lock guards the field and the count.
        unsafe {
            bindings::mutex_lock(&raw mut (*disk).open_mutex);
            let stop = !only_if_closed || optiblk_disk_openers(disk.cast()) == 0;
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
        let disk = self.disk.as_ptr();
        // SAFETY: By the invariant, each step undoes one that succeeded. `del_gendisk` freezes the
        // queue for good and detaches it from the tag set, and `put_disk` does the latter for a
        // disk that was never added. The wait covers a `queue_rq` that has ended its request and
        // not yet returned. Neither the tag set nor the driver is used after this.
        unsafe {
            if self.linked {
                bindings::bd_unlink_disk_holder(self.lower.bdev(), disk);
            }
            if self.added {
                bindings::del_gendisk(disk);
                bindings::blk_mq_wait_quiesce_done(self.tags.0.get());
            }
            bindings::put_disk(disk);
        }
    }
}
