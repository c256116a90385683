// SPDX-License-Identifier: GPL-2.0

//! The `optiblk` command.

mod attach;
mod configfs;
mod device;
mod format;
mod loop_device;
mod null;
mod output;
mod size;
mod status;
mod system;
mod target;

use clap::{Parser, Subcommand};
use std::{path::PathBuf, process::ExitCode};

/// Use an optical disc as an ordinary disk.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make an empty volume on a disc, a block device or an image file
    Format(format::Command),
    /// Present a volume as /dev/optiblkN, and print that name
    Attach(attach::Command),
    /// Write out what is buffered, and remove the device
    Detach {
        /// The device, /dev/optiblkN, or what it was attached from
        device: PathBuf,
    },
    /// Show the state of a volume, or of all that are attached
    Status(status::Command),
    /// Simulated drives and their discs
    #[command(subcommand)]
    Null(null::Command),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Format(command) => command.run(),
            Self::Attach(command) => command.run(),
            Self::Detach { device } => device::Device::at(&device)?.detach(),
            Self::Status(command) => command.run(),
            Self::Null(command) => command.run(),
        }
    }
}

fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::tell(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
