// SPDX-License-Identifier: GPL-2.0

//! The options of `mount -t optiblk`.

use crate::attach;
use anyhow::{anyhow, Result};
use clap::{Args, FromArgMatches};
use std::{ffi::OsString, path::Path};

/// Mount options, sorted by whom they are for.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Options {
    driver: Vec<String>,
    file_system: Vec<String>,
    pub(super) fs_type: Option<String>,
    pub(super) key_file: Option<String>,
}

fn attach_syntax() -> clap::Command {
    attach::Command::augment_args(clap::Command::new("optiblk attach"))
}

impl Options {
    pub(super) fn parse(list: &str) -> Self {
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
            } else if name == "key-file" {
                options.key_file = Some(value.replace('"', ""));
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

    pub(super) fn is_read_only(&self) -> bool {
        let mut modes = self
            .file_system
            .iter()
            .filter(|item| matches!(item.as_str(), "ro" | "rw"));
        modes.next_back().is_some_and(|mode| mode == "ro")
    }

    /// Whether the file system gets this option, with any value.
    pub(super) fn has(&self, name: &str) -> bool {
        let mut items = self.file_system.iter();

        items.any(|item| item.split('=').next() == Some(name))
    }

    pub(super) fn has_driver_options(&self) -> bool {
        !self.driver.is_empty()
    }

    /// Whether fstab lets ordinary users mount.
    pub(super) fn allows_users(&self) -> bool {
        ["user", "users", "owner", "group"]
            .iter()
            .any(|name| self.has(name))
    }

    /// Adds an option for the file system, which overrides the earlier ones.
    pub(super) fn add(&mut self, item: &str) {
        self.file_system.push(item.into());
    }

    pub(super) fn attach(&self, target: &Path) -> Result<attach::Command> {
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

    pub(super) fn for_mount(&self) -> String {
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
