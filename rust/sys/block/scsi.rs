// SPDX-License-Identifier: GPL-2.0

//! SCSI commands to the optical drive behind a block device.

use super::{power::sleep_count, Lower};
use crate::{ffi, series};
use core::ptr::NonNull;
use kernel::{bindings, error::to_result, page::PAGE_SIZE, prelude::*, sync::Arc};

const SCSI_CDROM_MAJOR: c_int = 11;
const TYPE_WORM: u8 = 4;
const TYPE_ROM: u8 = 5;
const SENSE_BYTES: usize = 96;
const MAX_BYTES: usize = 512 * 1024;

/// The data phase of a command.
pub enum Phase<'a> {
    /// From the drive, into a buffer that may be empty.
    In(&'a mut [u8]),
    /// To the drive.
    Out(&'a [u8]),
}

/// How a command ended.
pub struct Completion {
    /// The host adapter's verdict: one of the kernel's `DID_*` codes.
    pub host: u8,
    /// The drive's status byte.
    pub status: u8,
    /// The bytes that were moved.
    pub moved: usize,
    /// The sense data, or zeros.
    pub sense: [u8; SENSE_BYTES],
}

/// Sends commands that the mid-layer neither retries nor interprets.
///
/// # Invariants
///
/// `device` is a `scsi_device` on which this value holds a reference.
pub struct ScsiPort {
    device: NonNull<ffi::scsi_device>,
    /// The kernel zeroes what a command did not move, even in the data of a write.
    bounce: KVVec<u8>,
    lower: Arc<Lower>,
}

// SAFETY: A SCSI device may be used and released from any task.
unsafe impl Send for ScsiPort {}

impl ScsiPort {
    /// Returns `None` if `lower` is no optical drive.
    pub fn new(lower: Arc<Lower>) -> Result<Option<Self>> {
        // Other drivers do not keep their disk's parent alive after an unplug.
        // SAFETY: The device is open, so it has a disk, whose number does not change.
        if unsafe { (*(*lower.bdev()).bd_disk).major } != SCSI_CDROM_MAJOR {
            return Ok(None);
        }
        let bounce = series::zeros(MAX_BYTES, GFP_KERNEL)?;
        // SAFETY: The device is open. `sr` adds its disk with the SCSI device as parent, and keeps
        // that alive while the disk is open; `to_scsi_device` only follows the check of its type.
        let device = unsafe {
            let parent = ffi::optiblk_bdev_parent(lower.bdev());
            if parent.is_null() || ffi::scsi_is_sdev_device(parent) == 0 {
                return Ok(None);
            }
            let device = ffi::optiblk_to_scsi_device(parent);
            if !matches!(ffi::optiblk_scsi_type(device), TYPE_WORM | TYPE_ROM) {
                return Ok(None);
            }
            to_result(ffi::scsi_device_get(device))?;
            NonNull::new_unchecked(device)
        };
        Ok(Some(Self {
            device,
            bounce,
            lower,
        }))
    }

    /// How often the drive has reported a new disc, and a reset, to anyone. A system sleep counts as
    /// a reset, since libata resets the drive at the resume and swallows what the drive then reports.
    pub fn attentions(&self) -> (i32, i32) {
        let device = self.device.as_ptr();
        // SAFETY: By the invariant the device is valid, and the counters are atomic.
        unsafe {
            (
                ffi::optiblk_scsi_media_changes(device),
                ffi::optiblk_scsi_resets(device).wrapping_add(sleep_count()),
            )
        }
    }

    /// Decides whether the kernel closes the tray when a program opens the drive to read it. Returns
    /// whether the kernel did so until now.
    pub fn set_auto_close(&self, on: bool) -> Result<bool> {
        // SAFETY: The device is open, and `new` has checked that it belongs to `sr`, which has ioctls.
        let was_on = unsafe { ffi::optiblk_cdrom_auto_close(self.lower.bdev(), on) };

        to_result(was_on).map(|()| was_on != 0)
    }

    /// How many commands have ended with an error, whoever sent them. The count wraps around.
    pub fn errors(&self) -> u32 {
        // SAFETY: By the invariant the device is valid, and the counter is atomic.
        let errors = unsafe { ffi::optiblk_scsi_errors(self.device.as_ptr()) };

        u32::from_ne_bytes(errors.to_ne_bytes())
    }

    /// The most bytes in one command, even if no two of its pages are neighbours.
    pub fn max_bytes(&self) -> usize {
        let limits = self.lower.limits();
        let pages = usize::from(limits.max_segments).saturating_sub(1).max(1);
        (limits.max_hw_sectors.min(limits.max_sectors) as usize * 512)
            .min(pages * PAGE_SIZE)
            .min(MAX_BYTES)
    }

    /// Runs a command. An error means that it never reached the drive. `seconds` count for a device
    /// whose timeout in sysfs is the usual 30, and scale with that.
    pub fn execute(&mut self, cdb: &[u8], data: Phase<'_>, seconds: u32) -> Result<Completion> {
        // The kernel takes the length of a command from its opcode.
        let mut padded = [0; 16];
        padded
            .get_mut(..cdb.len())
            .ok_or(EINVAL)?
            .copy_from_slice(cdb);
        let (direction, buffer) = match data {
            Phase::In(buffer) => (bindings::req_op_REQ_OP_DRV_IN, buffer),
            Phase::Out(data) => {
                let copy = self.bounce.get_mut(..data.len()).ok_or(EINVAL)?;
                copy.copy_from_slice(data);
                (bindings::req_op_REQ_OP_DRV_OUT, copy)
            }
        };
        let (buffer, len) = (buffer.as_mut_ptr(), buffer.len());
        let (mut sense, mut residue) = ([0; SENSE_BYTES], 0);
        // SAFETY: By the invariant the device is valid. All buffers outlive the call, which waits
        // for the command, and the block layer bounces one that is on the stack.
        let result = unsafe {
            ffi::optiblk_scsi_execute(
                self.device.as_ptr(),
                padded.as_ptr(),
                direction,
                buffer.cast(),
                len.try_into()?,
                seconds,
                sense.as_mut_ptr(),
                &mut residue,
            )
        };
        to_result(result)?;
        let [status, _, host, _] = result.to_le_bytes();
        Ok(Completion {
            host,
            status,
            moved: len.saturating_sub(residue.unsigned_abs() as usize),
            sense,
        })
    }
}

impl Drop for ScsiPort {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the reference is ours.
        unsafe { ffi::scsi_device_put(self.device.as_ptr()) }
    }
}
