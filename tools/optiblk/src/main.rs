// SPDX-License-Identifier: GPL-2.0

//! The `optiblk` command.

mod configfs;
mod null;
mod size;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

/// Use an optical disc as an ordinary disk.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Simulated drives and their discs
    #[command(subcommand)]
    Null(null::Command),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Null(command) => command.run(),
        }
    }
}

fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("optiblk: {error:#}");
            ExitCode::FAILURE
        }
    }
}
