// SPDX-License-Identifier: GPL-2.0

//! `optiblk seal`.

use crate::{
    output, protecting, publishing, size,
    target::{Kind, Target},
};
use anyhow::{Context, Result};
use clap::Args;
use optiblk::{
    parity::{Amount, Report, Request},
    publish::{seal_again, Ending},
    Process,
};
use optiblk_core::{
    device::{Access, Drive},
    ondisc::superblock::{LayoutKind, Superblock},
    ops::{
        append::{Appender, TornEnd},
        seal::seal,
    },
};
use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    thread,
    time::Duration,
};

const NEVER_PUBLISHED: &str = "this disc has never been published, and cannot be once it is sealed; only optiblk will read its files";

/// The time in which a user at a terminal can stop that. A question would hang the scripts that run there.
const GRACE: Duration = Duration::from_secs(10);

/// The parity of a seal, which may be none.
#[derive(Clone, Copy)]
struct Parity(Option<Amount>);

fn parity(text: &str) -> Result<Parity, String> {
    match text.trim().eq_ignore_ascii_case("none") {
        true => Ok(Parity(None)),
        false => size::parity_amount(text)
            .map(Some)
            .map(Parity)
            .map_err(|error| format!("{error} or 'none'")),
    }
}

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// First publish the present state, so that any computer can read the files
    #[arg(long)]
    publish: bool,
    /// First add parity over the whole recording; 'all' takes the room that is left [default: as formatted]
    #[arg(long, value_name = "PERCENT|all|none", value_parser = parity)]
    parity: Option<Parity>,
    /// Give up a part at the log's end that is torn or unreadable
    #[arg(long)]
    force: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let (outcome, parity) = self.seal().with_context(|| name.to_string())?;

        // Linux asks a drive for the size of a disc only when the disc is put in.
        if Target::new(&self.target).is_ok_and(|target| target.kind == Kind::Optical) {
            self.tell("eject and reload the disc before you mount or copy the drive itself");
        }
        if !parity.is_empty() {
            output::print(format_args!("{name}: {}", protecting::describe(&parity)))?;
        }
        output::print(format_args!("{name}: {outcome}"))?;
        protecting::check_reports(&self.target, &parity).with_context(|| name.to_string())
    }

    fn tell(&self, message: &str) {
        output::tell_all(&self.target, [message.into()]);
    }

    /// The parity that the volume is to get before it is closed.
    fn request(&self, superblock: &Superblock) -> Option<Request> {
        let request = self
            .parity
            .map_or(protecting::automatic(superblock), |Parity(amount)| {
                amount.map(Request::new)
            });

        request.map(|request| Request {
            sealing: true,
            ..request
        })
    }

    fn protect(&self, drive: &mut dyn Drive, request: &Request) -> Result<Vec<Report>> {
        let torn_end = if self.force {
            TornEnd::AcceptLoss
        } else {
            TornEnd::Refuse
        };
        // The seal repeats any published tree, so it does no harm if a new session hides that meanwhile.
        let mut appender = output::spin(format!("reading {}", self.target.display()), || {
            Appender::open(drive, None, torn_end)
        })?;

        if !appender.is_writable() && self.parity.is_none() {
            return Ok(Vec::new());
        }
        protecting::run(&self.target, &mut appender, request).context(
            "it is not sealed, since its parity has failed; '--parity none' seals it without",
        )
    }

    /// Returns the outcome in words, and the parity that has been added.
    fn seal(&self) -> Result<(String, Vec<Report>)> {
        if self.publish {
            let ending = |superblock: &Superblock| Ending::Seal(self.request(superblock));
            let report = publishing::publish_target(&self.target, None, &ending, self.force)?;

            return Ok((
                format!("sealed, and {}", publishing::describe(&report)),
                report.parity,
            ));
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
            if io::stderr().is_terminal() {
                self.tell(&format!("sealing begins in {} seconds; press Ctrl-C to stop, and use 'optiblk seal --publish'", GRACE.as_secs()));
                thread::sleep(GRACE);
            }
        }
        let takes_parity = self.parity.is_some() || is_open_disc || superblock.has_anchors();
        let parity = self
            .request(&superblock)
            .filter(|_| takes_parity)
            .map(|request| self.protect(&mut drive, &request))
            .transpose()?;

        // Protecting a log that had no open session has given it one.
        let medium = drive.medium()?;
        let (superblock, _) = Superblock::find::<Process>(&mut drive, &medium)?;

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
        Ok(("sealed".into(), parity.unwrap_or_default()))
    }
}
