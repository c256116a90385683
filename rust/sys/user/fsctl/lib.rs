// SPDX-License-Identifier: GPL-2.0

//! The calls on files and file systems that have no safe wrapper. Only the tool uses this crate.

mod extents;

pub use extents::{block_bytes, block_of, extents, Extent};

use libc::{c_int, c_uint};
use std::{
    fs::File,
    io,
    os::fd::{AsRawFd, FromRawFd},
};

const XFS_GROUP: u32 = b'X' as u32;
const XFS_IOC_SET_RESBLKS: libc::Ioctl = libc::_IOWR::<XfsReserve>(XFS_GROUP, 114);
const XFS_IOC_GET_RESBLKS: libc::Ioctl = libc::_IOR::<XfsReserve>(XFS_GROUP, 115);
const FS_IOC_SHUTDOWN: libc::Ioctl = libc::_IOR::<u32>(XFS_GROUP, 125);

/// XFS's pool of reserved blocks: `struct xfs_fsop_resblks`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct XfsReserve {
    /// The size that the pool is meant to have.
    pub wanted: u64,
    /// The blocks that are in the pool.
    pub held: u64,
}

fn check(result: c_int) -> io::Result<c_int> {
    match result {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}

/// Reads the pool of the XFS file system that holds `folder`.
pub fn xfs_reserve(folder: &File) -> io::Result<XfsReserve> {
    let mut pool = XfsReserve::default();

    // SAFETY: The ioctl writes one `struct xfs_fsop_resblks`, whose layout `pool` has.
    check(unsafe { libc::ioctl(folder.as_raw_fd(), XFS_IOC_GET_RESBLKS, &raw mut pool) })?;
    Ok(pool)
}

/// Sets the size, in blocks, of the reserved pool of the XFS file system that holds `folder`.
pub fn set_xfs_reserve(folder: &File, wanted: u64) -> io::Result<()> {
    let mut pool = XfsReserve { wanted, held: 0 };

    // SAFETY: The ioctl reads and writes one `struct xfs_fsop_resblks`, whose layout `pool` has.
    check(unsafe { libc::ioctl(folder.as_raw_fd(), XFS_IOC_SET_RESBLKS, &raw mut pool) }).map(drop)
}

/// Writes out all of the ext4 or XFS file system that holds `folder`, and has it fail every later
/// operation until it is unmounted.
pub fn shut_down(folder: &File) -> io::Result<()> {
    const FREEZE_FIRST: u32 = 0;
    let flags = FREEZE_FIRST;

    // SAFETY: The ioctl reads one `u32`.
    check(unsafe { libc::ioctl(folder.as_raw_fd(), FS_IOC_SHUTDOWN, &raw const flags) }).map(drop)
}

/// What happens on a file system.
#[derive(Clone, Copy)]
pub enum Activity {
    /// A name is removed or moved, or a file's attributes change.
    Metadata,
    /// A file is written or truncated.
    Modification,
}

/// Returns a non-blocking fanotify group that is readable after this `activity` anywhere on the file
/// system that holds `folder`. The group opens no files, and does not keep the mount busy.
pub fn watch(folder: &File, activity: Activity) -> io::Result<File> {
    let events = match activity {
        Activity::Metadata => {
            libc::FAN_ATTRIB | libc::FAN_DELETE | libc::FAN_MOVED_TO | libc::FAN_ONDIR
        }
        Activity::Modification => libc::FAN_MODIFY,
    };
    let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_REPORT_FID;

    // SAFETY: The call takes no pointers.
    let descriptor = check(unsafe { libc::fanotify_init(flags, 0) })?;
    // SAFETY: The descriptor is new, so nothing else owns it.
    let group = unsafe { File::from_raw_fd(descriptor) };
    let how = libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM;

    // SAFETY: A null path makes the call use `folder` itself.
    check(unsafe {
        libc::fanotify_mark(
            descriptor,
            how,
            events,
            folder.as_raw_fd(),
            std::ptr::null(),
        )
    })?;
    Ok(group)
}

/// Keeps the programs that this process starts from inheriting any descriptor but the standard three.
/// An inherited descriptor could keep a file system busy.
pub fn keep_descriptors_private() -> io::Result<()> {
    let (first, last, flags): (c_uint, c_uint, c_uint) =
        (3, c_uint::MAX, libc::CLOSE_RANGE_CLOEXEC);

    // SAFETY: With this flag the call closes nothing, so every descriptor stays valid for its owner.
    match unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// An open file description lock for writing, on the whole file.
fn whole_file_lock(file: &File, command: c_int) -> io::Result<libc::flock> {
    // SAFETY: Zero is valid for all fields, and means from the start of the file to its end.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };

    lock.l_type = libc::F_WRLCK.try_into().map_err(io::Error::other)?;
    // SAFETY: Both commands that are used here read and write one `struct flock`.
    check(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) }).map(|_| lock)
}

/// Makes [`has_writer`] true for as long as `file` or a duplicate of it is open. Unlike `flock`, which
/// udev and the tool use, this kind of lock has no other meaning for a target.
pub fn announce_writer(file: &File) -> io::Result<()> {
    whole_file_lock(file, libc::F_OFD_SETLK).map(drop)
}

/// Whether some process has called [`announce_writer`] on the same file.
pub fn has_writer(file: &File) -> bool {
    whole_file_lock(file, libc::F_OFD_GETLK)
        .is_ok_and(|lock| c_int::from(lock.l_type) == libc::F_WRLCK)
}
