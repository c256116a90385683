// SPDX-License-Identifier: GPL-2.0

//! The `optiblk` command.

mod attach;
mod backup;
mod cache;
mod catalog;
mod check;
mod config;
mod configfs;
mod confined;
mod copying;
mod desktop;
mod device;
mod draft;
mod driver;
mod export;
mod find;
mod follower;
mod foreign;
mod format;
mod freeze;
mod hashing;
mod history;
mod in_hand;
mod loaded;
mod loop_device;
mod manual;
mod map;
mod mapfile;
mod mark;
mod mkfs;
mod mount;
mod mounted;
mod notice;
mod null;
mod output;
mod point;
mod probe;
mod protecting;
mod publishing;
mod qualify;
mod repairing;
mod restore;
mod revert;
mod scan;
mod seal;
mod serve;
mod server;
mod size;
mod status;
mod system;
mod target;

use clap::{FromArgMatches, Parser, Subcommand};
use std::{
    env,
    path::{Path, PathBuf},
    process::ExitCode,
};

/// Use an optical disc as an ordinary disk.
#[derive(Parser)]
#[command(version, after_long_help = config::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Say what is in a drive and what optiblk could do with it; nothing is written
    Probe(probe::Command),
    /// Make an empty volume on a disc, a block device or an image file
    Format(format::Command),
    /// Replace the boot image and the files that computers without optiblk see on an mdt disc
    Notice(notice::Command),
    /// Look for flaws in the blank part of a log or slip volume, and keep data away from them
    Scan {
        /// An optical drive, another block device or an image file
        target: PathBuf,
    },
    /// End a log volume for good and close its disc, so that any drive can read it
    Seal(seal::Command),
    /// Add a session that shows the files of a log volume to any computer; the volume goes on
    Publish(publishing::Command),
    /// Add parity to a log volume, with which rot can be repaired
    Protect(protecting::Command),
    /// Present a disc as /dev/optiblkN, and print that name
    Attach(attach::Command),
    /// Serve a volume over NBD on a Unix socket, without the module; a signal ends it
    Serve(serve::Command),
    /// Write out what is buffered, and remove the device; fails afterwards if any write was lost
    Detach {
        /// The device, what it was attached from, or its mount point, which is unmounted
        device: PathBuf,
    },
    /// Write out what is buffered, and open the tray; the device stays for the next disc
    Eject {
        /// The drive, its device, or its mount point, which is unmounted
        device: PathBuf,
    },
    /// Show the state of a volume, or of all that are attached
    Status(status::Command),
    /// List the points of a log volume, or the versions of a sector
    History(history::Command),
    /// Name the present state of a log volume, with its file system frozen
    Mark {
        /// The mount point, the device, or the drive or image, attached or not
        device: PathBuf,
        /// Up to 64 bytes, and not all digits
        name: String,
    },
    /// Make an earlier point the present of a detached log volume; no history is lost
    Revert {
        /// An optical drive, another block device or an image file
        target: PathBuf,
        /// A number, a name or a time from 'optiblk history'
        point: String,
        /// Accept a torn point, and give up a part at the log's end that is torn or unreadable
        #[arg(long)]
        force: bool,
    },
    /// Copy a volume into a plain disk image, without the driver
    Export(export::Command),
    /// Read and verify a whole disc; exits with 4 if it is damaged, and with 8 if that cannot be done
    Check(check::Command),
    /// Reconstruct from parity what has rotted, and write it to the disc again
    Repair(repairing::Command),
    /// Copy a volume with its history to a blank disc or an image, from one damaged source or several
    Copy(copying::Command),
    /// Save what is new in a folder to a set of write-once discs; exits with 3 when it needs another disc
    Backup(backup::Command),
    /// Bring back a folder or some paths from a set's discs, in any order; exits with 3 when it needs another disc
    Restore(restore::Command),
    /// List the matching files of all discs in the catalogue, with their versions; no disc is needed
    Find(find::Command),
    /// List the discs in the catalogue, add a disc, or declare one lost
    Catalog(catalog::Command),
    /// Draw a disc's surface: its data, its free room and its defects
    Map(map::Command),
    /// Partitions that remember what was read from discs
    #[command(subcommand)]
    Cache(cache::Command),
    /// Simulated drives and their discs
    #[command(subcommand)]
    Null(null::Command),
    /// Print a shell's completions for this command
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manuals { folder: PathBuf },
    /// Keep the free space of a mounted file system true; 'mount -t optiblk' starts this
    #[command(hide = true)]
    Follow(follower::Command),
    /// Measure a drive by writing to a blank disc; 'samples/qualify-drive' runs this
    #[command(hide = true)]
    Measure { drive: PathBuf },
    /// What udev runs for a drive
    #[command(hide = true, subcommand)]
    Desktop(desktop::Command),
    /// Print a device's properties for udev
    #[command(hide = true)]
    Udev { device: PathBuf },
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        let result = match self {
            Self::Check(command) => return Ok(command.run()),
            Self::Backup(command) => return command.run(),
            Self::Restore(command) => return command.run(),
            Self::Find(command) => return command.run(),
            Self::Catalog(command) => command.run(),
            Self::History(command) => command.run(),
            Self::Mark { device, name } => mark::run(&device, &name),
            Self::Revert {
                target,
                point,
                force,
            } => revert::run(&target, &point, force),
            Self::Export(command) => command.run(),
            Self::Map(command) => command.run(),
            Self::Format(command) => command.run(),
            Self::Notice(command) => command.run(),
            Self::Scan { target } => scan::run(&target),
            Self::Seal(command) => command.run(),
            Self::Publish(command) => command.run(),
            Self::Protect(command) => command.run(),
            Self::Repair(command) => command.run(),
            Self::Copy(command) => command.run(),
            Self::Probe(command) => command.run(),
            Self::Attach(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Detach { device } => in_hand::detach(&device),
            Self::Eject { device } => in_hand::eject(&device),
            Self::Cache(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Null(command) => command.run(),
            Self::Completions { shell } => manual::completions(shell),
            Self::Manuals { folder } => manual::pages(&folder),
            Self::Follow(command) => command.run(),
            Self::Measure { drive } => qualify::run(&drive),
            Self::Desktop(command) => command.run(),
            Self::Udev { device } => output::print(device::Device::udev_properties(&device)?),
        };
        result.map(|()| ExitCode::SUCCESS)
    }
}

fn tool() -> anyhow::Result<ExitCode> {
    match manual::syntax()
        .try_get_matches()
        .and_then(|matches| Cli::from_arg_matches(&matches))
    {
        Ok(cli) => cli.command.run(),
        // To those who know fsck, the usual 2 would ask for a reboot.
        Err(error)
            if error.use_stderr() && env::args_os().nth(1).is_some_and(|word| word == "check") =>
        {
            let _ = error.print();
            Ok(check::USAGE.into())
        }
        Err(error) => error.exit(),
    }
}

fn main() -> ExitCode {
    // A user's path lacks modprobe, blkid and mkfs, and so does root's after a plain su.
    let mut path = env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    path.push(":/usr/sbin:/sbin");
    env::set_var("PATH", path);

    let name = env::args_os().next().unwrap_or_default();
    let helper = |result: anyhow::Result<()>| (result.map(|()| ExitCode::SUCCESS), mount::FAILURE);
    let (result, failure) = match Path::new(&name).file_name().and_then(|name| name.to_str()) {
        Some("mount.optiblk") => helper(mount::Mount::parse().run()),
        Some("umount.optiblk") => helper(mount::Unmount::parse().run()),
        _ => (tool(), 1),
    };
    result.unwrap_or_else(|error| {
        output::tell(format_args!("{error:#}"));
        if error.is::<protecting::Unprotected>() {
            protecting::UNPROTECTED
        } else {
            failure
        }
        .into()
    })
}
