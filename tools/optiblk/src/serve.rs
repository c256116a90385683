// SPDX-License-Identifier: GPL-2.0

//! `optiblk serve`: a process as a host of the core's request engine, and NBD as its block layer.
//!
//! | Module | Job | Threads |
//! |---|---|---|
//! | `drive` | Owns the drive: opens each disc, and runs the engine's worker | The main thread |
//! | `volume` | The part of the engine that all threads share | One for hits on the cache's partition |
//! | `connection`, `job` | Turn NBD requests into the engine's, and completions into replies | Two for each client |
//! | `socket` | Serves clients on a Unix socket | One |
//! | `kernel`, `netlink`, `control` | Serve the kernel's nbd driver, and answer the tool as the module's attributes do | One for each question |

mod connection;
mod control;
mod drive;
mod job;
pub(crate) mod kernel;
pub(crate) mod netlink;
mod socket;
mod volume;

use crate::{attach, output};
use anyhow::{Context, Result};
use clap::Args;
use rustix::{
    mm::{mlockall, MlockAllFlags},
    process::configure_io_flusher_behavior,
};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};
use std::{panic, path::PathBuf, process, thread};

#[derive(Args)]
pub(crate) struct Command {
    /// Where to make the Unix socket, which only its owner can use
    #[arg(long, value_name = "PATH", required_unless_present = "kernel")]
    socket: Option<PathBuf>,
    /// Serve a device of the kernel's nbd driver; 'attach --userspace' starts this
    #[arg(long, hide = true, conflicts_with = "socket")]
    kernel: bool,
    #[command(flatten)]
    choices: attach::Choices,
}

/// Keeps the process from waiting for the write-back that it serves itself: its allocations start no I/O,
/// and its pages are never evicted. Both need privileges, as does a client in the kernel.
fn avoid_reclaim() -> Result<()> {
    configure_io_flusher_behavior(true).context("cannot set PR_SET_IO_FLUSHER")?;
    // The code is read in now. Later mappings, such as stacks, are locked only as far as they are used.
    mlockall(MlockAllFlags::CURRENT)
        .and_then(|()| {
            mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT)
        })
        .context("cannot lock the server's memory")
}

/// Calls `f`, in a thread of its own, on each signal that asks the process to end.
fn on_termination(mut f: impl FnMut() + Send + 'static) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;

    thread::spawn(move || signals.forever().for_each(|_| f()));
    Ok(())
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        // Without one of its threads, the server would leave requests waiting for ever.
        let report = panic::take_hook();

        panic::set_hook(Box::new(move |panic| {
            report(panic);
            process::abort();
        }));
        let Some(path) = &self.socket else {
            return kernel::run(&self.choices)
                .inspect_err(|error| _ = output::print(format_args!("{error:#}")));
        };

        // An ordinary user cannot connect the kernel's driver either.
        let _ = avoid_reclaim();
        socket::run(&self.choices, path).with_context(|| self.choices.target.display().to_string())
    }
}
