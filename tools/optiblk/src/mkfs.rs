// SPDX-License-Identifier: GPL-2.0

//! The file system that `optiblk format --mkfs` makes on a new volume.

use crate::{
    attach, device::Device, driver::Driver, mounted::mount_for_writing, output, size, system::run,
};
use anyhow::{ensure, Context, Result};
use clap::ValueEnum;
use rustix::fs::{chownat, AtFlags, Gid, Uid};
use std::{env, path::Path, process::Command};

const XFS_LEAST: u64 = 300 << 20;

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum FileSystem {
    Ext4,
    Xfs,
    Udf,
    Vfat,
}

#[derive(Clone, Copy)]
pub(crate) struct Owner(Uid, Gid);

impl Owner {
    /// A user, with that user's own group.
    pub(crate) fn named(user: &str) -> Result<Self, String> {
        let id = |option| {
            run(Command::new("id").args([option, "--", user]))
                .ok()?
                .parse()
                .ok()
        };
        let (uid, gid) = id("-u").zip(id("-g")).ok_or("there is no such user")?;

        Ok(Self(Uid::from_raw(uid), Gid::from_raw(gid)))
    }

    fn give_top_folder(self, device: &Device, kind: &str) -> Result<()> {
        let mount = mount_for_writing(device, kind)?;

        Ok(chownat(
            mount,
            ".",
            Some(self.0),
            Some(self.1),
            AtFlags::empty(),
        )?)
    }
}

struct Recipe {
    package: &'static str,
    program: &'static str,
    /// The last of them takes the label.
    options: &'static [&'static str],
    label_bytes: usize,
}

impl FileSystem {
    fn recipe(self) -> Recipe {
        let (package, program, options, label_bytes): (_, _, &[_], _) = match self {
            // Zeros are free now. Left to the kernel, each group of them would cost a commit.
            // No system runs from a disc, so no blocks are kept for root.
            Self::Ext4 => (
                "e2fsprogs",
                "mkfs.ext4",
                &["-F", "-m", "0", "-E", "lazy_itable_init=0", "-L"],
                16,
            ),
            Self::Xfs => ("xfsprogs", "mkfs.xfs", &["-f", "-L"], 12),
            Self::Udf => (
                "udftools",
                "mkudffs",
                &["--utf8", "--media-type=hd", "--label"],
                15,
            ),
            Self::Vfat => ("dosfstools", "mkfs.vfat", &["-I", "-n"], 11),
        };
        Recipe {
            package,
            program,
            options,
            label_bytes,
        }
    }

    /// Fails if [`Self::make`] would for lack of anything, while the disc is still blank.
    pub(crate) fn check(self) -> Result<()> {
        Driver::check()?;
        let Recipe {
            package, program, ..
        } = self.recipe();
        let folders = env::var_os("PATH").unwrap_or_default();
        ensure!(
            env::split_paths(&folders).any(|folder| folder.join(program).is_file()),
            "there is no {program}: install {package}"
        );
        Ok(())
    }

    /// Fails if its program would refuse a volume of so many bytes.
    pub(crate) fn check_size(self, bytes: u64) -> Result<()> {
        ensure!(
            !matches!(self, Self::Xfs) || bytes >= XFS_LEAST,
            "XFS needs {}, and the volume would have {}; choose another file system",
            size::human(XFS_LEAST),
            size::human(bytes)
        );
        Ok(())
    }

    /// Makes it, with as much of `label` as it has room for. Returns its name.
    pub(crate) fn make(
        self,
        target: &Path,
        label: &str,
        speed: Option<u32>,
        owner: Option<Owner>,
    ) -> Result<String> {
        const UNFINISHED: &str =
            "the volume is made, so do not format again, but attach it and make a file system";

        let recipe = self.recipe();
        let is_plain = |c: char| c.is_ascii_alphanumeric() || " -_".contains(c);
        let label = match self {
            Self::Vfat => label.trim().replace(|c| !is_plain(c), "_"),
            _ => label.into(),
        };
        let fits = |&end: &usize| label.is_char_boundary(end);
        let label = &label[..(0..=recipe.label_bytes).rev().find(fits).unwrap_or(0)];
        let options = &recipe.options[..recipe.options.len() - usize::from(label.is_empty())];
        let mut command = Command::new(recipe.program);
        command
            .args(options)
            .args((!label.is_empty()).then_some(label));

        let kind: String = self
            .to_possible_value()
            .map_or(String::new(), |value| value.get_name().into());
        let (device, _) = attach::Command::uncached(target, speed)
            .attach()
            .context(UNFINISHED)?;
        let made = output::spin(format!("running {}", recipe.program), || run(command.arg(&device.node)))
            .with_context(|| format!("{UNFINISHED}; {} has failed", recipe.program))
            .and_then(|_| {
                owner.map_or(Ok(()), |owner| owner.give_top_folder(&device, &kind))
                    .context("the volume and its file system are made, but --owner has failed; mount the disc, and run chown")
            });

        made.and(device.detach().context(UNFINISHED))?;
        Ok(kind)
    }
}
