// SPDX-License-Identifier: GPL-2.0

//! The file system of one state of a volume, mounted for this process alone.

use crate::{
    attach,
    device::Device,
    output,
    status::Report,
    system::{probe, signature},
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use optiblk::tree::{scan, Problem, Tree};
use optiblk_core::base::units::{LogicalSector, PointNumber, Sectors, Span};
use rustix::{
    fd::{AsFd, BorrowedFd, OwnedFd},
    io::Errno,
    mount::{
        fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, FsMountFlags,
        FsOpenFlags, MountAttrFlags,
    },
};
use std::{fs::File, os::unix::fs::FileExt, path::Path};

/// A read-only device, and its mount once there is one. The mount has no mount point, and so ends with
/// this process at the latest.
pub(crate) struct Mounted {
    root: Option<OwnedFd>,
    device: Option<Device>,
    command: attach::Command,
    kind: String,
}

/// The file system's name, if optiblk can find the data of its files.
fn kind_of(device: &Device) -> Result<String> {
    match signature(&device.node) {
        Some(kind) if matches!(&*kind, "ext2" | "ext3" | "ext4" | "xfs" | "udf" | "vfat" | "iso9660") => Ok(kind),
        Some(kind) if kind == "crypto_LUKS" => bail!("the volume is encrypted with LUKS, so the disc holds only ciphertext"),
        Some(kind) => bail!("the volume holds {kind}, and optiblk finds files only in ext4, XFS, UDF, FAT and ISO 9660"),
        None => bail!("the volume has no file system, or the start of its file system is damaged"),
    }
}

/// Mounts a file system of this `kind` without a mount point, so that the mount ends with the descriptor. No follower guards its free space.
pub(crate) fn mount_for_writing(device: &Device, kind: &str) -> rustix::io::Result<OwnedFd> {
    let context = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;

    fsconfig_set_string(&context, "source", &device.node)?;
    // Each commit of the journal costs a flush of the drive.
    if kind == "ext4" {
        fsconfig_set_string(&context, "commit", "60")?;
    }
    fsconfig_create(&context)?;
    fsmount(
        &context,
        FsMountFlags::FSMOUNT_CLOEXEC,
        MountAttrFlags::MOUNT_ATTR_NOATIME,
    )
}

fn mount(device: &Device, kind: &str) -> rustix::io::Result<OwnedFd> {
    let context = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    let flags: &[_] = match kind {
        // Another state of the same file system may be mounted.
        "xfs" => &["ro", "nouuid"],
        "vfat" | "iso9660" => &["ro", "utf8"],
        _ => &["ro"],
    };

    fsconfig_set_string(&context, "source", &device.node)?;
    flags
        .iter()
        .try_for_each(|&flag| fsconfig_set_flag(&context, flag))?;
    if kind == "vfat" {
        // FAT has no permissions, and Linux would derive them from this process's umask.
        fsconfig_set_string(&context, "fmask", "133")?;
        fsconfig_set_string(&context, "dmask", "022")?;
    }
    fsconfig_create(&context)?;
    fsmount(
        &context,
        FsMountFlags::FSMOUNT_CLOEXEC,
        MountAttrFlags::MOUNT_ATTR_RDONLY,
    )
}

impl Mounted {
    /// Attaches the volume on `target` as it is `at` a point, or at present. With `salvage`, lost records
    /// are no obstacle.
    pub(crate) fn attach(target: &Path, at: Option<PointNumber>, salvage: bool) -> Result<Self> {
        let command = attach::Command::for_reading(target, at, salvage);

        Ok(Self {
            root: None,
            device: Some(command.clone().attach_quietly()?),
            command,
            kind: String::new(),
        })
    }

    fn device(&self) -> Result<&Device> {
        self.device.as_ref().context("nothing is attached")
    }

    /// Mounts the file system. The disc is not written: a journal is replayed in memory.
    pub(crate) fn mount(mut self) -> Result<Self> {
        self.kind = kind_of(self.device()?)?;
        let mut root = mount(self.device()?, &self.kind);

        if root.is_err() && Report::of_device(self.device()?)?.text("layout") != Some("plain") {
            self.device.take().map(Device::detach).transpose()?;
            self.device = Some(self.command.clone().volatile().attach_quietly()?);
            root = mount(self.device()?, &self.kind);
        }
        let kind = &self.kind;

        self.root = Some(root.map_err(|error| match error {
            Errno::NODEV => anyhow!("this kernel has no {kind} file system; load its module"),
            Errno::PERM => anyhow!("mounting the {kind} file system is not permitted here"),
            _ => anyhow!("the {kind} file system cannot be mounted, so its own structures are probably damaged: {error}"),
        })?);
        Ok(self)
    }

    pub(crate) fn root(&self) -> Result<BorrowedFd<'_>> {
        self.root
            .as_ref()
            .map(AsFd::as_fd)
            .context("nothing is mounted")
    }

    /// The label of the file system.
    pub(crate) fn label(&self) -> Option<String> {
        probe(&self.device.as_ref()?.node, "LABEL")
    }

    /// The files, and the paths that could not be described.
    pub(crate) fn scan(&self) -> Result<(Tree, Vec<Problem>)> {
        let root = self.root()?;

        output::spin("listing the files".into(), || scan(root)).context(
            "the root folder cannot be read, since the file system's own structures are damaged",
        )
    }

    /// Fails if the replay of a journal has changed the data of a file in the `tree`, so that the disc has
    /// other data than the file. Only ext4 can journal data, and then all files have to be read to find out.
    pub(crate) fn check_data_is_on_disc(
        &self,
        target: &Path,
        point: PointNumber,
        tree: &Tree,
    ) -> Result<()> {
        const STEP: Sectors = Sectors(512);

        let replayed = self.device()?;

        if !self.kind.starts_with("ext")
            || Report::of_device(replayed)?.number("buffered_bytes") == 0
        {
            return Ok(());
        }
        let recorded = Self::attach(target, Some(point), false)?;
        let files = [replayed]
            .into_iter()
            .chain(&recorded.device)
            .map(|device| File::open(&device.node))
            .collect::<Result<Vec<_>, _>>()?;
        let mut spans: Vec<_> = tree.0.iter().flat_map(|node| node.spans()).collect();
        let bar = output::bar(
            "comparing the files with the journal".into(),
            spans.iter().map(|span| span.len().size()).sum(),
        );

        spans.sort_by_key(|span| span.start);
        let pieces = |span: Span<LogicalSector>| {
            span.iter()
                .step_by(STEP.index())
                .map(move |start| Span::at(start, STEP.min(span.end - start)))
        };

        for piece in spans.into_iter().flat_map(pieces) {
            let read = |file: &File| {
                let mut data = vec![0; piece.len().bytes()];

                file.read_exact_at(&mut data, piece.start.offset().size())
                    .map(|()| data)
            };

            ensure!(
                read(&files[0])? == read(&files[1])?,
                "at point {point} the data of some files is only in ext4's journal; publish a mark, or mount and unmount the disc first"
            );
            bar.inc(piece.len().size());
        }
        Ok(())
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.root = None;
        if let Some(Err(error)) = self.device.take().map(Device::detach) {
            output::tell(format_args!("{error:#}"));
        }
    }
}
