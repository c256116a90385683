// SPDX-License-Identifier: GPL-2.0

//! The core's drives, in a process.

use crate::{null::FileStore, output, system::block_folder};
use anyhow::{Context, Result};
use optiblk::{block::io_error, Process};
use optiblk_core::{
    base::{host::Host, time::Duration, units::Sectors},
    device,
    device::{
        mmc,
        mmc::{Data, Mmc, TraceLine, Transport},
        Drive,
    },
};
use optiblk_sg::Phase;
use optiblk_sim::Config;
use std::{
    env,
    fs::File,
    io::Write,
    os::unix::fs::{FileExt, MetadataExt},
};

/// The sectors in a command that every adapter takes: 64 KiB.
const MAX_SECTORS: Sectors = Sectors(32);

/// The variable that names a file to which each command to an optical drive is appended.
const RECORD_VARIABLE: &str = "OPTIBLK_RECORD";

/// Reaches an optical drive through SG_IO.
pub(crate) struct Ioctl {
    file: File,
    max_sectors: Sectors,
    record: Option<File>,
    /// The attribute in which the kernel counts all commands that the drive has failed.
    error_counter: Option<File>,
    own_errors: u32,
}

fn read_counter(attribute: &File) -> Option<u32> {
    let mut text = [0; 16];
    let len = attribute.read_at(&mut text, 0).ok()?;
    let digits = std::str::from_utf8(&text[..len])
        .ok()?
        .trim()
        .strip_prefix("0x")?;

    u32::from_str_radix(digits, 16).ok()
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
                self.own_errors = self
                    .own_errors
                    .wrapping_add((done.host | done.status != 0).into());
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

    fn foreign_errors(&self) -> u32 {
        let all = self.error_counter.as_ref().and_then(read_counter);

        all.map_or(0, |all| all.wrapping_sub(self.own_errors))
    }
}

impl Ioctl {
    pub(super) fn new(file: File, max_sectors: Sectors) -> Result<Self> {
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

        let error_counter = block_folder(file.metadata()?.rdev()).join("device/ioerr_cnt");

        Ok(Self {
            error_counter: File::open(error_counter).ok(),
            own_errors: 0,
            file,
            max_sectors,
            record: record.transpose()?,
        })
    }
}

pub(super) fn optical(file: File, max_sectors: Sectors) -> Result<Mmc<Process, Ioctl>> {
    Ioctl::new(file, max_sectors).map(Mmc::new)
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
