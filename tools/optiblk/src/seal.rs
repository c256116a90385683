// SPDX-License-Identifier: GPL-2.0

//! `optiblk seal`.

use crate::{
    output, publishing,
    target::{Kind, Target},
};
use anyhow::{Context, Result};
use clap::Args;
use optiblk::{publish::seal_again, Process};
use optiblk_core::{
    device::{Access, Drive},
    ondisc::superblock::{LayoutKind, Superblock},
    ops::seal::seal,
};
use std::path::PathBuf;

const NEVER_PUBLISHED: &str =
    "this disc has never been published, and once it is sealed only optiblk \
    can read its files; 'optiblk seal --publish' makes them readable on any computer";

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// First publish the present state, so that any computer can read the files
    #[arg(long)]
    publish: bool,
    /// Give up a part at the log's end that is torn or unreadable
    #[arg(long)]
    force: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let outcome = self.seal().with_context(|| name.to_string())?;

        // Linux asks a drive for the size of a disc only when the disc is put in.
        if Target::new(&self.target).is_ok_and(|target| target.kind == Kind::Optical) {
            self.tell("eject and reload the disc before you mount or copy the drive itself");
        }
        output::print(format_args!("{name}: {outcome}"))
    }

    fn tell(&self, message: &str) {
        output::tell_all(&self.target, [message.into()]);
    }

    /// Returns the outcome in words.
    fn seal(&self) -> Result<String> {
        if self.publish {
            let report = publishing::publish_target(&self.target, None, true, self.force)?;

            return Ok(format!("sealed, and {}", publishing::describe(&report)));
        }
        let (mut drive, doing) = (
            Target::new(&self.target)?.open(true)?,
            format!("sealing {}", self.target.display()),
        );
        let medium = drive.medium()?;
        let (superblock, _) = Superblock::find::<Process>(&mut drive, &medium)?;
        let is_open_disc =
            medium.access == Access::Sequential && superblock.layout == LayoutKind::Log;

        if is_open_disc && superblock.publication().is_none() {
            self.tell(NEVER_PUBLISHED);
        }
        if is_open_disc && superblock.continuation.is_some() {
            if let Some(publication) =
                output::spin(doing, || seal_again::<Process>(&mut drive, self.force))?
            {
                self.tell(&format!(
                    "other computers see point {}, which was published last",
                    publication.point
                ));
            }
        } else if !output::spin(doing, || seal::<Process>(&mut drive, self.force))? {
            self.tell("the last record could not be added, so an image of this disc has to be extended to the disc's size");
        }
        Ok("sealed".into())
    }
}
