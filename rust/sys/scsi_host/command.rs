// SPDX-License-Identifier: GPL-2.0

//! A command that the SCSI midlayer has handed to a host.

use super::{Answer, Status};
use crate::ffi;
use core::ptr::NonNull;

const DID_OK: u8 = 0x00;
const DID_NO_CONNECT: u8 = 0x01;
const DID_RESET: u8 = 0x08;
const SAM_STAT_GOOD: u8 = 0x00;
const SAM_STAT_CHECK_CONDITION: u8 = 0x02;

/// A `struct scsi_cmnd`. Dropping it gives it up to the error handler without completing it.
///
/// # Invariants
///
/// The pointer is a command that was queued to the host, and is neither completed nor aborted.
pub(super) struct Command(NonNull<ffi::scsi_cmnd>);

// SAFETY: A command may be worked on and completed by any task.
unsafe impl Send for Command {}

impl Command {
    /// # Safety
    ///
    /// `cmd` must just have been queued, and the value must be gone before an abort of `cmd` or
    /// a reset of its device returns.
    pub(super) unsafe fn new(cmd: *mut ffi::scsi_cmnd) -> Self {
        // INVARIANT: The caller sees to aborts, and completing consumes the value.
        // SAFETY: A queued command is not null.
        Self(unsafe { NonNull::new_unchecked(cmd) })
    }

    pub(super) fn is(&self, cmd: *mut ffi::scsi_cmnd) -> bool {
        self.0.as_ptr() == cmd
    }

    pub(super) fn cdb(&self) -> &[u8] {
        let mut len = 0;
        // SAFETY: By the invariant, the command is ours, and so are its `len` descriptor bytes.
        unsafe {
            let cdb = ffi::optiblk_command_cdb(self.0.as_ptr(), &mut len);
            core::slice::from_raw_parts(cdb, len)
        }
    }

    /// Whether the data flows to the device.
    pub(super) fn writes(&self) -> bool {
        // SAFETY: By the invariant, the command is ours.
        unsafe { ffi::optiblk_command_writes(self.0.as_ptr()) }
    }

    /// The size of the data, or of the room for it.
    pub(super) fn bytes(&self) -> usize {
        // SAFETY: By the invariant, the command is ours.
        unsafe { ffi::optiblk_command_bytes(self.0.as_ptr()) }
    }

    pub(super) fn copy_out(&self, buf: &mut [u8]) {
        // SAFETY: By the invariant, the command is ours. At most `buf.len()` bytes are written.
        unsafe { ffi::optiblk_command_copy_out(self.0.as_ptr(), buf.as_mut_ptr(), buf.len()) }
    }

    /// Completes the command. `buffer` holds the data that `answer` says was transferred.
    pub(super) fn complete(self, answer: &Answer, buffer: &[u8]) {
        let data = &buffer[..answer.transferred.min(self.bytes()).min(buffer.len())];
        let residue = self.bytes() - data.len();

        if !self.writes() && !data.is_empty() {
            // SAFETY: By the invariant, the command is ours. At most `data.len()` bytes are read.
            unsafe { ffi::optiblk_command_copy_in(self.0.as_ptr(), data.as_ptr(), data.len()) };
        }
        let status = match &answer.status {
            Status::Good => SAM_STAT_GOOD,
            Status::CheckCondition(sense) => {
                // SAFETY: By the invariant, the command is ours. At most `sense.len()` bytes are
                // read.
                unsafe {
                    ffi::optiblk_command_set_sense(self.0.as_ptr(), sense.as_ptr(), sense.len())
                };
                SAM_STAT_CHECK_CONDITION
            }
        };
        self.done(DID_OK, status, residue);
    }

    /// Fails the command because the device is gone.
    pub(super) fn disconnect(self) {
        self.fail(DID_NO_CONNECT);
    }

    /// Fails the command because the device was reset.
    pub(super) fn interrupt(self) {
        self.fail(DID_RESET);
    }

    fn fail(self, host_byte: u8) {
        let residue = self.bytes();
        self.done(host_byte, SAM_STAT_GOOD, residue);
    }

    fn done(self, host_byte: u8, status: u8, residue: usize) {
        // SAFETY: By the invariant, the command is ours to complete, and `self` ends here.
        unsafe { ffi::optiblk_command_done(self.0.as_ptr(), host_byte, status, residue) }
    }
}
