// SPDX-License-Identifier: GPL-2.0

//! The core's drives, in a process.

use crate::{null::FileStore, output};
use anyhow::{Context, Result};
use optiblk::Process;
use optiblk_core::{
    base::{
        host::Host,
        time::Duration,
        units::{DiscSector, Sectors, Span},
    },
    device,
    device::{
        mmc,
        mmc::{Data, Mmc, TraceLine, Transport},
        Drive, DriveError, Interruptions, Medium, Recorder,
    },
};
use optiblk_sg::Phase;
use optiblk_sim::Config;
use std::{
    env,
    fs::File,
    io::{self, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
};

/// The sectors in a command that every adapter takes: 64 KiB.
const MAX_SECTORS: Sectors = Sectors(32);

fn io_error(error: io::Error) -> DriveError {
    DriveError::Io(
        error
            .raw_os_error()
            .unwrap_or(rustix::io::Errno::IO.raw_os_error()),
    )
}

/// The variable that names a file to which each command to an optical drive is appended.
const RECORD_VARIABLE: &str = "OPTIBLK_RECORD";

/// Reaches an optical drive through SG_IO.
pub(crate) struct Ioctl {
    file: File,
    max_sectors: Sectors,
    record: Option<File>,
}

impl Transport for Ioctl {
    fn execute(
        &mut self,
        cdb: &[u8],
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> device::Result<usize> {
        let phase = match data {
            Data::None => Phase::In(&mut []),
            Data::In(buffer) => Phase::In(buffer),
            Data::Out(data) => Phase::Out(data),
        };
        let started = Process::uptime();
        let result = optiblk_sg::execute(&self.file, cdb, phase, timeout.as_secs())
            .map_err(io_error)
            .and_then(|done| {
                mmc::outcome(done.host, done.status, &done.sense).map(|()| done.moved)
            });

        if let Some(record) = &mut self.record {
            let line = TraceLine {
                cdb,
                data,
                result,
                time: Process::uptime().since(started),
            };

            // A record that cannot be written must not break off a recording on the disc.
            if let Err(error) = record.write_all(format!("{line}\n").as_bytes()) {
                output::tell(format_args!("the record of commands ends here: {error}"));
                self.record = None;
            }
        }
        result
    }

    fn max_sectors(&self) -> Sectors {
        self.max_sectors.min(MAX_SECTORS)
    }

    /// A process cannot count the errors of other programs.
    fn foreign_errors(&self) -> u32 {
        0
    }
}

pub(super) fn optical(file: File, max_sectors: Sectors) -> Result<Mmc<Process, Ioctl>> {
    let record = env::var_os(RECORD_VARIABLE)
        .filter(|path| !path.is_empty())
        .map(|path| {
            File::options()
                .append(true)
                .create(true)
                .open(&path)
                .with_context(|| {
                    format!(
                        "cannot open {}, which {RECORD_VARIABLE} names",
                        path.to_string_lossy()
                    )
                })
        });

    Ok(Mmc::new(Ioctl {
        file,
        max_sectors,
        record: record.transpose()?,
    }))
}

struct Simulator(optiblk_sim::Drive<FileStore, Vec<u8>>);

impl Transport for Simulator {
    fn execute(
        &mut self,
        cdb: &[u8],
        data: &mut Data<'_>,
        _timeout: Duration,
    ) -> device::Result<usize> {
        optiblk::simulate(&mut self.0, cdb, data)
    }

    fn max_sectors(&self) -> Sectors {
        MAX_SECTORS
    }

    /// Nobody else has this drive.
    fn foreign_errors(&self) -> u32 {
        0
    }
}

/// A null image in a drive of its own, so that its medium's rules hold.
pub(super) fn simulated(file: File) -> Result<Box<dyn Drive>> {
    let config = Config::default();
    let mut drive = optiblk_sim::Drive::new(config, vec![0; config.memory_bytes()]);
    drive.load(FileStore::new(file)?)?;
    Ok(Box::new(Mmc::<Process, _>::new(Simulator(drive))))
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

pub(super) fn block(mut file: File, block_bytes: u32) -> io::Result<Box<dyn Drive>> {
    let bytes = file.seek(SeekFrom::End(0))?;
    Ok(Box::new(Block {
        file,
        bytes,
        block_bytes,
        bounce: Vec::new(),
    }))
}
