// SPDX-License-Identifier: GPL-2.0

//! Finding the file system on a device: in its only partition, inside LUKS, or in its last session.

use super::{options::Options, succeeds};
use crate::{
    device::Device,
    foreign,
    freeze::stack_on,
    status::Report,
    system::{run, signature},
};
use anyhow::{ensure, Result};
use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

const LUKS: &str = "crypto_LUKS";

/// The block device that has the file system.
pub(super) struct Source {
    pub(super) node: PathBuf,
    /// What blkid finds there.
    pub(super) kind: Option<String>,
}

/// The name under which the LUKS volume on a device is unlocked.
fn mapping(device: &Device) -> String {
    format!(
        "optiblk-{}",
        device
            .node
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
    )
}

fn is_partition_table(kind: &str) -> bool {
    kind.ends_with("partition table")
}

/// Locks the LUKS volume that [`Source::open`] has unlocked, if there is one.
pub(super) fn close(device: &Device) -> Result<()> {
    if Path::new("/dev/mapper").join(mapping(device)).exists() {
        run(Command::new("cryptsetup").arg("close").arg(mapping(device)))?;
    }
    Ok(())
}

impl Source {
    fn at(node: PathBuf) -> Self {
        Self {
            kind: signature(&node),
            node,
        }
    }

    /// The device itself, or its only partition.
    pub(super) fn find(device: &Device) -> Self {
        let whole = Self::at(device.node.clone());

        match &*stack_on(&device.node) {
            [partition, _] if whole.kind.as_deref().is_some_and(is_partition_table) => {
                Self::at(partition.clone())
            }
            _ => whole,
        }
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.kind.as_deref() == Some(LUKS)
    }

    /// Does [`Self::find`], and has cryptsetup unlock what is encrypted.
    pub(super) fn open(device: &Device, options: &Options) -> Result<Self> {
        let found = Self::find(device);

        if !found.is_encrypted() {
            return Ok(found);
        }
        let mut cryptsetup = Command::new("cryptsetup");

        cryptsetup.arg("open").args(
            options
                .key_file
                .iter()
                .map(|file| format!("--key-file={file}")),
        );
        ensure!(
            succeeds(cryptsetup.arg(&found.node).arg(mapping(device)))?,
            "its LUKS volume stays locked"
        );
        Ok(Self::at(Path::new("/dev/mapper").join(mapping(device))))
    }

    /// Adds the options without which this file system would not mount, or would show an old session.
    pub(super) fn complete(
        &self,
        device: &Device,
        report: &Report,
        options: &mut Options,
    ) -> Result<()> {
        let kind = options
            .fs_type
            .clone()
            .or(self.kind.clone())
            .unwrap_or_default();
        let has_session = options.has("session")
            || options.has("sbsector")
            || report.text("layout") != Some("plain");

        if kind == "xfs" && device.past {
            // The present, which has the same UUID, may be mounted too.
            options.add("nouuid");
        } else if matches!(&*kind, "iso9660" | "udf") && !has_session {
            let start = match report.number("last_session") {
                0 if device.target().is_file() && kind == "udf" => {
                    foreign::last_udf_session_in(&File::open(&self.node)?)
                }
                0 if device.target().is_file() => {
                    foreign::last_iso_session_in(&File::open(&self.node)?)
                }
                // The module tells the file system itself.
                start if device.driver.is_server() => start,
                _ => 0,
            };

            if start > 0 {
                options.add(&format!(
                    "{}={start}",
                    if kind == "udf" { "session" } else { "sbsector" }
                ));
            }
        }
        Ok(())
    }

    /// What the user can do about a mount that has failed.
    pub(super) fn advice(&self, device: &Device, report: &Report) -> String {
        /// File systems name themselves within this many bytes.
        const START_BYTES: u64 = 1 << 20;

        let mut start =
            vec![0; usize::try_from(START_BYTES.min(report.number("size_bytes"))).unwrap_or(0)];
        let is_readable = File::open(&device.node)
            .and_then(|file| file.read_exact_at(&mut start, 0))
            .is_ok();
        let target = device.target();

        match self.kind.as_deref() {
            _ if report.text("state") == Some("empty") => report.text("reason").unwrap_or_default().into(),
            _ if !is_readable => format!("its start cannot be read; clean the disc, and run 'optiblk check {}'. An audio CD has no data to mount", target.display()),
            None if report.text("layout") == Some("plain") => "it holds no file system that Linux knows".into(),
            None if device.past => "it had no file system at that point; 'optiblk history' lists the other points".into(),
            None if report.number("live_bytes") > 0 || report.text("notice").is_some() => format!(
                "it has no file system that Linux recognises, but may hold data, which making one would overwrite; 'optiblk check {}' looks for damage",
                target.display()
            ),
            None if report.text("overwrite") == Some("refuse") => "it has no file system, and cannot take one, since it refuses overwrites; format a blank disc with --mkfs".into(),
            None => "it has no file system; attach it, and make one".into(),
            Some(kind) if is_partition_table(kind) && stack_on(&device.node).len() > 2 => "it has several partitions; attach it, and mount one of them".into(),
            Some(kind) if is_partition_table(kind) => format!(
                "it has {kind}, probably for sectors of 512 bytes, and optiblk has sectors of 2,048; attach it, and run 'losetup --find --show --partscan --sector-size 512 DEVICE'"
            ),
            Some(kind) => format!("mount(8) has failed on its {kind} file system; see its message above, and dmesg. If the options are right, 'optiblk check {}' looks for damage", target.display()),
        }
    }
}
