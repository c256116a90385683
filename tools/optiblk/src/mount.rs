// SPDX-License-Identifier: GPL-2.0

//! `mount.optiblk` and `umount.optiblk`, which mount(8) and umount(8) call.

mod options;
mod source;
mod unmount;

pub(crate) use unmount::Unmount;

use crate::{
    attach, desktop,
    device::Device,
    follower::{self, MAX_DIRTY},
    freeze::mount_point,
    output, size,
    status::Report,
    system::{limit_dirty_data, run, set_read_only},
};
use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use optiblk_core::error::Error;
use options::Options;
use source::Source;
use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

/// The exit status of mount(8) and umount(8) for a failure.
pub(crate) const FAILURE: u8 = 32;

const OPTIONS: &str = "\
Every option of 'optiblk attach' is a mount option, without its dashes: cache=PARTITION, no-cache, \
at=POINT, volatile, verify=off and so on. With ro or at=POINT, nothing is written, and a journal is replayed in memory. \
A LUKS volume is unlocked, with key-file=FILE if that is given. A volume with one partition mounts that partition. \
fstype=TYPE names the file system, which gets all other options, and noatime unless another is chosen.

On a write-once disc, ext4 and XFS show only as much free space as the disc can take. A disc that is \
full or cannot be written is mounted read-only.

A line for /etc/fstab: /dev/sr0 /mnt optiblk noauto 0 0";

/// Attach a disc and mount its file system; run as 'mount -t optiblk'
#[derive(Parser)]
#[command(name = "mount.optiblk", version, after_long_help = OPTIONS)]
pub(crate) struct Mount {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// Where to mount it
    folder: PathBuf,
    /// Options for the driver and for the file system
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    /// optiblk, or optiblk.TYPE to name the file system
    #[arg(short, value_name = "TYPE")]
    type_: Option<String>,
    /// Do nothing
    #[arg(short)]
    fake: bool,
    /// Tolerate options that the file system does not know
    #[arg(short)]
    sloppy: bool,
    /// Say what is mounted
    #[arg(short)]
    verbose: bool,
    /// Has no effect
    #[arg(short)]
    no_table: bool,
}

/// What is mounted uppermost on `folder`.
fn source_of(folder: &Path) -> Option<PathBuf> {
    let mut findmnt = Command::new("findmnt");
    findmnt.args([
        "--noheadings",
        "--nofsroot",
        "--list",
        "--output=SOURCE",
        "--mountpoint",
    ]);
    Some(run(findmnt.arg(folder)).ok()?.lines().next_back()?.into())
}

/// The device below the file system that is mounted on `folder`.
fn device_of(folder: &Path) -> Result<Option<Device>> {
    let source = source_of(folder).unwrap_or(folder.into());

    fs::metadata(source).map_or(Ok(None), |source| Device::below(source.rdev()))
}

/// A call of mount(8) or umount(8) that does not call us again.
fn internal(program: &str, flags: &[(bool, &str)], rest: &[&Path]) -> Command {
    let flags = flags.iter().filter(|(on, _)| *on).map(|(_, flag)| flag);
    let mut command = Command::new(program);

    command
        .arg("--internal-only")
        .args(flags)
        .arg("--")
        .args(rest);
    command
}

/// Runs a program that tells the user what goes wrong, and returns whether it has succeeded.
fn succeeds(command: &mut Command) -> Result<bool> {
    let status = command
        .status()
        .with_context(|| format!("cannot start {}", command.get_program().to_string_lossy()))?;

    Ok(status.success())
}

/// Why a volume that the user wants to write is to be mounted read-only, if it is.
fn reason_for_read_only(device: &Device, report: &Report) -> Option<String> {
    let is_full =
        device.is_writing().is_ok_and(|writing| writing) && follower::is_full(device, report);
    let reason = report.unasked_read_only().map(String::from);

    reason.or(is_full.then(|| Error::Full.to_string()))
}

impl Mount {
    pub(crate) fn run(self) -> Result<()> {
        let mut options = Options::parse(&self.options.join(","));
        let subtype = self.type_.as_deref().and_then(|name| name.split_once('.'));
        options.fs_type = options.fs_type.or(subtype.map(|(_, name)| name.into()));
        let idle = desktop::device_to_mount(&self.target)?;
        let attach = options.attach(&idle.as_ref().map_or(self.target.clone(), Device::target))?;

        ensure!(
            rustix::process::geteuid().is_root() || !options.allows_users(),
            "only root can mount a disc this way, even with the option 'user', since mount(8) gives this helper no \
             privileges; with 'desktop = on' in /etc/optiblk.conf, users mount discs through udisks"
        );
        if self.fake {
            return Ok(());
        } else if options.has("remount") {
            return self.remount(&options);
        } else if self.is_mounted_already()? {
            output::tell(format_args!(
                "{} is mounted on {} already",
                self.target.display(),
                self.folder.display()
            ));
            return Ok(());
        }
        if let Some(device) =
            Device::present_on(&self.target)?.filter(|_| !attach.is_for_a_point() && idle.is_none())
        {
            let (target, node) = (device.target(), device.node.display());

            if let Some(folder) = mount_point(&device.node) {
                bail!(
                    "{} is mounted on {} already",
                    target.display(),
                    folder.display()
                );
            }
            bail!(
                "{} is attached already; run 'optiblk detach {node}', and mount it again",
                target.display()
            );
        }

        ensure!(
            self.folder.exists(),
            "the mount point {} does not exist",
            self.folder.display()
        );
        // udisks expects to find the very device mounted that it has named.
        let (device, report) = match idle.filter(|_| !options.has_driver_options()) {
            Some(device) => Report::of_device(&device).map(|report| (device, report))?,
            None => attach.clone().attach()?,
        };
        match reason_for_read_only(&device, &report).filter(|_| !options.is_read_only()) {
            None if !attach.is_volatile() && (options.is_read_only() || device.past) => {
                self.mount_read_only(device, &report, attach, options)
            }
            None => self.mount_as_asked(device, options),
            Some(reason) => {
                self.mount_read_only(device, &report, attach, options)?;
                output::tell_all(&self.target, [format!("mounted read-only: {reason}")]);
                Ok(())
            }
        }
    }

    /// `mount -a` cannot tell, since the kernel names the device as the source.
    fn is_mounted_already(&self) -> Result<bool> {
        let Some(mounted) = device_of(&self.folder)? else {
            return Ok(false);
        };

        Ok(Device::on(&self.target)?
            .iter()
            .any(|device| device.node == mounted.node))
    }

    fn remount(&self, options: &Options) -> Result<()> {
        let name = self.folder.display();
        let source = source_of(&self.folder).with_context(|| format!("{name} is not mounted"))?;

        ensure!(
            succeeds(&mut self.command(&source, options))?,
            "cannot remount {name}{}",
            if options.is_read_only() {
                ""
            } else {
                "; a disc that was mounted read-only has to be unmounted first"
            }
        );
        Ok(())
    }

    fn mount_as_asked(&self, device: Device, mut options: Options) -> Result<()> {
        let uses_disc_up = device.room().is_some() && device.is_writing()?;
        let is_xfs = || {
            options
                .fs_type
                .clone()
                .or_else(|| Source::find(&device).kind)
                .as_deref()
                == Some("xfs")
        };

        // XFS would otherwise allocate far ahead of a growing file, where the follower has no say.
        if uses_disc_up && !options.has("allocsize") && is_xfs() {
            options.add("allocsize=64k");
        }
        limit_dirty_data(&device.node, MAX_DIRTY);

        let (device, _) = self.mount_or_detach(device, options)?;
        if uses_disc_up {
            self.watch_free_space(&device).with_context(|| {
                format!("{} is mounted, but unsafe to write", self.folder.display())
            })?;
        }
        Ok(())
    }

    /// Starts a follower, or warns if the file system has more free space than the disc and cannot be
    /// followed.
    fn watch_free_space(&self, device: &Device) -> Result<()> {
        let folder = File::open(&self.folder)?;

        if !device.has_layers() && follower::can_follow(&folder)? {
            drop(folder);
            return follower::start(device);
        }
        let figures = rustix::fs::fstatvfs(&folder)?;
        let left = device.room().map_or(0, |room| room.left);
        let warning = (figures.f_bavail * figures.f_frsize > left).then(|| {
            format!(
                "df may show more than the {} that the disc is sure to take; this file system loses \
                 what does not fit, and the unmount then fails",
                size::human(left)
            )
        });

        output::tell_all(&self.target, warning);
        Ok(())
    }

    /// Mounts without writing to the disc. A journal that has to be replayed is replayed in memory.
    fn mount_read_only(
        &self,
        device: Device,
        report: &Report,
        attach: attach::Command,
        mut options: Options,
    ) -> Result<()> {
        options.add("ro");

        if !report.is_ours() {
            return self.mount_or_detach(device, options).map(drop);
        }
        let source = Source::find(&device);

        // A second attempt would ask for the passphrase again.
        if !device.is_writing()? && !source.is_encrypted() {
            let mut options = options.clone();

            source.complete(&device, report, &mut options)?;
            if succeeds(self.command(&source.node, &options).stderr(Stdio::null()))? {
                return Ok(());
            }
        }
        device.detach()?;

        let (_, source) = self.mount_or_detach(attach.volatile().attach_quietly()?, options)?;
        // A remount for writing would accept files that are dropped at the unmount.
        set_read_only(&source.node)
    }

    fn mount_or_detach(&self, device: Device, mut options: Options) -> Result<(Device, Source)> {
        let mut mount = || {
            let (source, report) = (
                Source::open(&device, &options)?,
                Report::of_device(&device)?,
            );

            source.complete(&device, &report, &mut options)?;
            if !succeeds(&mut self.command(&source.node, &options))? {
                bail!(source.advice(&device, &report));
            }
            Ok(source)
        };

        match mount() {
            Ok(source) => Ok((device, source)),
            Err(error) => {
                source::close(&device)?;
                device.detach()?;
                Err(error.context(format!("{}: not mounted", self.target.display())))
            }
        }
    }

    fn command(&self, node: &Path, options: &Options) -> Command {
        // The last of them has umount(8) call us.
        let list = format!("--options={},helper=optiblk", options.for_mount());
        let types = format!("--types={}", options.fs_type.as_deref().unwrap_or("auto"));
        let flags = [
            (self.sloppy, "-s"),
            (self.verbose, "-v"),
            (true, &list),
            (true, &types),
        ];
        internal("mount", &flags, &[node, &self.folder])
    }
}
