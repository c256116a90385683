// SPDX-License-Identifier: GPL-2.0

//! `mount.optiblk` and `umount.optiblk`, which mount(8) and umount(8) call.

use crate::{
    attach,
    device::Device,
    output,
    status::Report,
    system::{run, same, signature},
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::{Args, FromArgMatches, Parser};
use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    process::Command,
};

/// The exit status of mount(8) and umount(8) for a failure.
pub(crate) const FAILURE: u8 = 32;

const OPTIONS: &str = "\
Every option of 'optiblk attach' is a mount option, without its dashes: cache=PARTITION, no-cache, \
at=POINT, volatile, verify=off and so on. ro attaches read-only, unless volatile is given. \
fstype=TYPE names the file system, which gets all other options, and noatime unless another is chosen.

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

/// Mount options, sorted by whom they are for.
#[derive(Debug, Default, PartialEq)]
struct Options {
    driver: Vec<String>,
    file_system: Vec<String>,
    fs_type: Option<String>,
}

fn attach_syntax() -> clap::Command {
    attach::Command::augment_args(clap::Command::new("optiblk attach"))
}

impl Options {
    fn parse(list: &str) -> Self {
        let (syntax, mut options, mut quoted) = (attach_syntax(), Self::default(), false);
        let items = list.split(|c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        });
        // With nofail, mount(8) would report success for an empty drive, which then stayed attached.
        for item in items.filter(|item| !matches!(*item, "" | "nofail")) {
            let (name, value) = item.split_once('=').unwrap_or((item, ""));
            if name == "fstype" {
                options.fs_type = Some(value.into());
            } else if syntax
                .get_arguments()
                .any(|arg| arg.get_long() == Some(name))
            {
                options.driver.push(format!("--{}", item.replace('"', "")));
            } else {
                options.file_system.push(item.into());
            }
        }
        options
    }

    fn is_read_only(&self) -> bool {
        let mut modes = self
            .file_system
            .iter()
            .filter(|item| matches!(item.as_str(), "ro" | "rw"));
        modes.next_back().is_some_and(|mode| mode == "ro")
    }

    fn attach(&self, target: &Path) -> Result<attach::Command> {
        // Even a read-only mount replays a journal, which would use up a write-once disc.
        let guard = self.is_read_only() && !self.driver.iter().any(|item| item == "--volatile");
        let words = self.driver.iter().map(String::as_str);
        let words = words.chain(guard.then_some("--read-only")).chain(["--"]);
        let matches = attach_syntax()
            .no_binary_name(true)
            .args_override_self(true)
            .try_get_matches_from(words.map(OsString::from).chain([target.into()]));
        let command = matches.and_then(|matches| attach::Command::from_arg_matches(&matches));
        command.map_err(|error| {
            let text = error.to_string();
            let cause = text.lines().next().unwrap_or_default();
            anyhow!(cause.replace("error: ", "").replace("'--", "'"))
        })
    }

    fn for_mount(&self) -> String {
        // Each time of access that is recorded costs a flush.
        let timed = self
            .file_system
            .iter()
            .any(|item| item.ends_with("atime") && !item.ends_with("diratime"));
        let items = self.file_system.iter().map(String::as_str);
        let items: Vec<_> = items.chain((!timed).then_some("noatime")).collect();
        items.join(",")
    }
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

/// Runs mount(8) or umount(8) itself, which tells the user what goes wrong.
fn delegate(program: &str, flags: &[(bool, &str)], rest: &[&Path]) -> Result<bool> {
    let flags = flags.iter().filter(|(on, _)| *on).map(|(_, flag)| flag);
    let status = Command::new(program)
        .arg("--internal-only")
        .args(flags)
        .arg("--")
        .args(rest)
        .status();
    Ok(status
        .with_context(|| format!("cannot start {program}"))?
        .success())
}

impl Mount {
    pub(crate) fn run(self) -> Result<()> {
        let mut options = Options::parse(&self.options.join(","));
        let subtype = self.type_.as_deref().and_then(|name| name.split_once('.'));
        options.fs_type = options.fs_type.or(subtype.map(|(_, name)| name.into()));
        let attach = options.attach(&self.target)?;
        if self.fake {
            return Ok(());
        }
        if options.file_system.iter().any(|item| item == "remount") {
            let source = source_of(&self.folder)
                .with_context(|| format!("{} is not mounted", self.folder.display()))?;
            ensure!(
                self.mount(&source, &options)?,
                "cannot remount {}; a disc that was mounted read-only has to be unmounted first",
                self.folder.display()
            );
            return Ok(());
        }
        // `mount -a` cannot tell, since the kernel names the device as the source.
        if let Some(source) = source_of(&self.folder) {
            if Device::on(&self.target)?
                .iter()
                .any(|device| same(&device.node, &source))
            {
                output::tell(format_args!(
                    "{} is mounted on {} already",
                    self.target.display(),
                    self.folder.display()
                ));
                return Ok(());
            }
        }

        if let Some(device) = Device::present_on(&self.target)?.filter(|_| !attach.is_for_a_point())
        {
            let (target, node) = (device.target(), device.node.display());
            bail!(
                "{} is attached already: mount {node} without '-t optiblk', or run 'optiblk detach {node}'",
                target.display()
            );
        }

        let device = attach.attach()?;
        let mounted = self.mount(&device.node, &options);
        if matches!(mounted, Ok(true)) {
            return Ok(());
        }
        let advice = match Report::of_device(&device)? {
            report if report.text("state") == Some("empty") => {
                report.text("reason").unwrap_or_default().into()
            }
            _ if signature(&device.node).is_none() => {
                "it has no file system; attach it, and make one".into()
            }
            _ if options.is_read_only() => {
                "if its journal has to be replayed, add the option volatile".into()
            }
            _ => String::from("it is detached again"),
        };
        device.detach()?;
        mounted?;
        Err(anyhow!("{}: not mounted: {advice}", self.target.display()))
    }

    fn mount(&self, node: &Path, options: &Options) -> Result<bool> {
        // The last of them has umount(8) call us.
        let list = format!("--options={},helper=optiblk", options.for_mount());
        let types = format!("--types={}", options.fs_type.as_deref().unwrap_or("auto"));
        let flags = [
            (self.sloppy, "-s"),
            (self.verbose, "-v"),
            (true, &list),
            (true, &types),
        ];
        delegate("mount", &flags, &[node, &self.folder])
    }
}

/// Unmount what mount.optiblk has mounted, and detach it; run as 'umount'
#[derive(Parser)]
#[command(name = "umount.optiblk", version)]
pub(crate) struct Unmount {
    /// Where it is mounted
    folder: PathBuf,
    /// Unmount by force
    #[arg(short)]
    force: bool,
    /// Unmount while it is in use; it then stays attached
    #[arg(short)]
    lazy: bool,
    /// If it is in use, make it read-only
    #[arg(short)]
    read_only: bool,
    /// Say what is unmounted
    #[arg(short)]
    verbose: bool,
    /// Has no effect
    #[arg(short)]
    no_table: bool,
    /// Has no effect
    #[arg(short, value_name = "TYPE")]
    type_: Option<String>,
}

impl Unmount {
    pub(crate) fn run(self) -> Result<()> {
        let source = source_of(&self.folder).unwrap_or(self.folder.clone());
        let flags = [
            (self.force, "-f"),
            (self.lazy, "-l"),
            (self.read_only, "-r"),
            (self.verbose, "-v"),
        ];
        let name = self.folder.display();
        ensure!(
            output::spin(format!("unmounting {name}"), || delegate(
                "umount",
                &flags,
                &[&self.folder]
            ))?,
            "{name} stays mounted"
        );
        let Some(device) = Device::find(&source)?.filter(|device| same(&device.node, &source))
        else {
            return Ok(());
        };
        // The unmount has succeeded, whoever else has the device.
        if let Err(error) = device.detach() {
            output::tell(format_args!(
                "{error:#}; run 'optiblk detach {}' later",
                source.display()
            ));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mount_options_go_to_the_driver_or_the_file_system() {
        let options =
            Options::parse(r#"rw,at="Nov 30, 5pm",context="a,b",,volatile,fstype=xfs,ro"#);
        assert_eq!(options.driver, ["--at=Nov 30, 5pm", "--volatile"]);
        assert_eq!(options.for_mount(), r#"rw,context="a,b",ro,noatime"#);
        assert_eq!(options.fs_type.as_deref(), Some("xfs"));
        assert!(options.is_read_only() && options.attach(Path::new("-x")).is_ok());
        assert_eq!(Options::parse("relatime").for_mount(), "relatime");
    }

    #[test]
    fn a_bad_mount_option_is_named_as_it_was_typed() {
        let error = Options::parse("fetch=3")
            .attach(Path::new("x"))
            .err()
            .unwrap();
        assert!(
            error
                .to_string()
                .starts_with("invalid value '3' for 'fetch <SIZE>': it must be 32K"),
            "{error}"
        );
    }
}
