// SPDX-License-Identifier: GPL-2.0

//! Asking a file system where the data of a file lies.

use crate::check;
use libc::c_int;
use std::{fs::File, io, os::fd::AsRawFd};

const FIBMAP: libc::Ioctl = libc::_IO(0, 1);
const FIGETBSZ: libc::Ioctl = libc::_IO(0, 2);
const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<[u64; 4]>(b'f' as u32, 11);

/// The extents that one call can return.
const BATCH: u32 = 64;

/// `struct fiemap_extent`. The offsets and the length are in bytes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    /// The offset in the file.
    pub logical: u64,
    /// The offset on the device.
    pub physical: u64,
    /// The length.
    pub length: u64,
    reserved: [u64; 2],
    /// The kernel's `FIEMAP_EXTENT_*` flags.
    pub flags: u32,
    padding: [u32; 3],
}

/// `struct fiemap`, with room for [`BATCH`] extents.
#[repr(C)]
struct Request {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
    extents: [Extent; BATCH as usize],
}

/// The first few extents of `file` from this `offset` on. The list is empty at the end of the file.
pub fn extents(file: &File, offset: u64) -> io::Result<Vec<Extent>> {
    let mut request = Request {
        start: offset,
        length: u64::MAX - offset,
        flags: 0,
        mapped: 0,
        room: BATCH,
        reserved: 0,
        extents: [Extent::default(); BATCH as usize],
    };

    // SAFETY: The ioctl writes the header and at most `room` extents, for which `request` has the space.
    check(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut request) })?;
    Ok(request
        .extents
        .into_iter()
        .take(request.mapped as usize)
        .collect())
}

/// The size of the blocks that [`block_of`] counts in.
pub fn block_bytes(file: &File) -> io::Result<u64> {
    let mut bytes: c_int = 0;

    // SAFETY: The ioctl writes one `int`.
    check(unsafe { libc::ioctl(file.as_raw_fd(), FIGETBSZ, &raw mut bytes) })?;
    bytes.try_into().map_err(io::Error::other)
}

/// The block of the device that holds this `block` of `file`, or zero for a hole. This needs root.
pub fn block_of(file: &File, block: u64) -> io::Result<u64> {
    let mut number = c_int::try_from(block).map_err(io::Error::other)?;

    // SAFETY: The ioctl reads and writes one `int`.
    check(unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &raw mut number) })?;
    number.try_into().map_err(io::Error::other)
}
