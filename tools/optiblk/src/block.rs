// SPDX-License-Identifier: GPL-2.0

//! A block device or an image file as the core's drive.

use optiblk_core::{
    base::units::{DiscSector, Span},
    device::{self, Drive, DriveError, Interruptions, Medium, Recorder},
};
use std::{
    fs::File,
    io::{self, Seek, SeekFrom},
    os::unix::fs::FileExt,
};

/// The core's error for one of the system's.
pub fn io_error(error: io::Error) -> DriveError {
    DriveError::Io(
        error
            .raw_os_error()
            .unwrap_or(rustix::io::Errno::IO.raw_os_error()),
    )
}

struct Block {
    file: File,
    bytes: u64,
    block_bytes: u32,
    bounce: Vec<u8>,
}

/// `len` bytes of `bounce` that are aligned for direct I/O.
fn aligned(bounce: &mut Vec<u8>, len: usize) -> &mut [u8] {
    const ALIGNMENT: usize = 4096;
    bounce.resize(bounce.len().max(len + ALIGNMENT), 0);
    let start = bounce.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    &mut bounce[start..][..len]
}

impl Drive for Block {
    fn medium(&mut self) -> device::Result<Medium> {
        Ok(Medium::block(self.bytes, self.block_bytes))
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], _fresh: bool) -> device::Result {
        let bounce = aligned(&mut self.bounce, buffer.len());
        let stored = device::pad_last_sector(self.bytes, at, bounce);
        self.file
            .read_exact_at(stored, at.offset().size())
            .map_err(io_error)?;
        buffer.copy_from_slice(bounce);
        Ok(())
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> device::Result {
        let bounce = aligned(&mut self.bounce, data.len());
        bounce.copy_from_slice(data);
        self.file
            .write_all_at(bounce, at.offset().size())
            .map_err(io_error)
    }

    fn flush(&mut self) -> device::Result {
        self.file.sync_data().map_err(io_error)
    }

    /// The host keeps no data of a block device.
    fn distrust(&mut self, _span: Span<DiscSector>) {}

    fn interruptions(&self) -> Interruptions {
        Interruptions::default()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        None
    }
}

/// The drive for a `file` with the size that it has now, and with blocks of this many bytes.
pub fn open(mut file: File, block_bytes: u32) -> io::Result<Box<dyn Drive>> {
    let bytes = file.seek(SeekFrom::End(0))?;
    Ok(Box::new(Block {
        file,
        bytes,
        block_bytes,
        bounce: Vec::new(),
    }))
}
