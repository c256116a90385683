// SPDX-License-Identifier: GPL-2.0

//! SCSI commands from a process, through the `SG_IO` ioctl. Only the tool uses this crate.

use libc::{c_int, c_uint, c_void};
use std::{fs::File, io, os::fd::AsRawFd, ptr};

const SG_IO: libc::Ioctl = 0x2285;
const SG_DXFER_NONE: c_int = -1;
const SG_DXFER_TO_DEV: c_int = -2;
const SG_DXFER_FROM_DEV: c_int = -3;
const SENSE_BYTES: u8 = 96;

/// `struct sg_io_hdr`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    direction: c_int,
    cdb_len: u8,
    sense_capacity: u8,
    iovec_count: u16,
    data_len: c_uint,
    data: *mut c_void,
    cdb: *const u8,
    sense: *mut u8,
    timeout_milliseconds: c_uint,
    flags: c_uint,
    pack_id: c_int,
    user_pointer: *mut c_void,
    status: u8,
    masked_status: u8,
    message_status: u8,
    sense_len: u8,
    host_status: u16,
    driver_status: u16,
    residue: c_int,
    duration: c_uint,
    info: c_uint,
}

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
    pub sense: [u8; SENSE_BYTES as usize],
}

/// Runs a command on `drive`. An error means that it never reached the drive.
pub fn execute(drive: &File, cdb: &[u8], data: Phase<'_>, seconds: u32) -> io::Result<Completion> {
    let (direction, data, len) = match data {
        Phase::In([]) => (SG_DXFER_NONE, ptr::null_mut(), 0),
        Phase::In(buffer) => (SG_DXFER_FROM_DEV, buffer.as_mut_ptr(), buffer.len()),
        Phase::Out(data) => (SG_DXFER_TO_DEV, data.as_ptr().cast_mut(), data.len()),
    };
    let mut sense = [0; SENSE_BYTES as usize];
    let mut header = Header {
        interface_id: b'S'.into(),
        direction,
        cdb_len: cdb.len().try_into().map_err(io::Error::other)?,
        sense_capacity: SENSE_BYTES,
        data_len: len.try_into().map_err(io::Error::other)?,
        data: data.cast(),
        cdb: cdb.as_ptr(),
        sense: sense.as_mut_ptr(),
        timeout_milliseconds: seconds.saturating_mul(1000),
        // SAFETY: Zero is valid for integers and raw pointers.
        ..unsafe { std::mem::zeroed() }
    };
    // SAFETY: The header has the ioctl's layout, and its pointers and lengths describe memory that
    // is borrowed until the call returns. The kernel writes the data only when it is `Phase::In`.
    if unsafe { libc::ioctl(drive.as_raw_fd(), SG_IO, &raw mut header) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Completion {
        host: header.host_status.try_into().unwrap_or(u8::MAX),
        status: header.status,
        moved: len.saturating_sub(header.residue.unsigned_abs() as usize),
        sense,
    })
}
