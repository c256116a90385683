// SPDX-License-Identifier: GPL-2.0

//! `optiblk backup`. `Documentation/backup.md` has the method.

mod disc;
mod estimate;
mod plan;
mod room;
mod source;
mod tree;
mod writer;

use crate::{
    catalog::{Catalog, Disc, Mark, Set, State},
    loaded::{ask_for_disc, Loaded, NEEDS_DISC},
    output, size,
};
use anyhow::{ensure, Context, Result};
use clap::Args;
use disc::{Drive, Usable};
use plan::Plan;
use std::{path::PathBuf, process::ExitCode};

/// A set's name leaves room for a disc's number in the disc's label.
const MAX_NAME_BYTES: usize = 56;

const BLANK: &str = "a blank disc";

#[derive(Args)]
pub(crate) struct Command {
    /// The folder to save
    folder: PathBuf,
    /// An optical drive with a blank write-once disc, or with the set's open disc
    drive: PathBuf,
    /// The name of the set of discs
    #[arg(long, value_name = "NAME", value_parser = set_name)]
    set: String,
    /// Say how much is new and how many discs that takes, and write nothing
    #[arg(long)]
    dry_run: bool,
}

fn set_name(text: &str) -> Result<String, String> {
    let is_good = (1..=MAX_NAME_BYTES).contains(&text.len()) && output::plain(text.trim()) == text;

    is_good.then(|| text.into()).ok_or(format!(
        "a name has 1 to {MAX_NAME_BYTES} bytes, no control characters, and no space at its ends"
    ))
}

/// How the work with one disc has ended.
enum Round {
    /// The run is over, and has left out this many paths.
    Finished {
        problems: usize,
    },
    Needs(String),
}

impl Command {
    pub(crate) fn run(self) -> Result<ExitCode> {
        let folder = self
            .folder
            .canonicalize()
            .with_context(|| self.folder.display().to_string())?;

        ensure!(
            folder.is_dir(),
            "{} is no folder; the folder comes before the drive",
            self.folder.display()
        );
        let this = Self { folder, ..self };

        if this.dry_run {
            return this.estimate().map(|()| ExitCode::SUCCESS);
        }
        let catalog = Catalog::create()?;
        let _lock = catalog.lock_for_backup()?;
        let mut last_wanted: Option<String> = None;

        loop {
            let wanted = match this
                .round(&catalog)
                .with_context(|| this.drive.display().to_string())
            {
                Ok(Round::Finished { problems }) => {
                    ensure!(
                        problems == 0,
                        "{problems} path(s) are not saved; the next backup tries them again"
                    );
                    return Ok(ExitCode::SUCCESS);
                }
                Ok(Round::Needs(wanted)) => last_wanted.insert(wanted).clone(),
                Err(error) if last_wanted.is_some() && error.is::<disc::WrongDisc>() => {
                    output::tell(format_args!("{error:#}"));
                    // A blank disc would end the use of the open disc, which may only have been mistaken.
                    match last_wanted.as_deref().filter(|&disc| disc != BLANK) {
                        Some(disc) => format!(
                            "{}, or a blank disc if that cannot be used,",
                            disc.trim_end_matches(',')
                        ),
                        None => BLANK.into(),
                    }
                }
                Err(error) => return Err(error),
            };

            if !ask_for_disc(&this.drive, &wanted)? {
                return Ok(NEEDS_DISC.into());
            }
        }
    }

    fn estimate(&self) -> Result<()> {
        let catalog = Catalog::existing()?.map_or_else(Catalog::in_memory, Ok)?;
        let set = Set::find_or_new(&catalog, &self.set)?;
        let loaded =
            Loaded::examine(&self.drive).with_context(|| self.drive.display().to_string())?;

        output::print(estimate::describe(
            &set,
            &Plan::new(&set, &self.folder)?,
            &loaded,
        )?)
    }

    fn round(&self, catalog: &Catalog) -> Result<Round> {
        let drive = Drive::new(&self.drive, catalog, &self.set)?;
        let usable = drive.examine()?;
        let (set, plan) = (&drive.set, Plan::new(&drive.set, &self.folder)?);

        if plan.is_empty() {
            return self.without_changes(set, &plan);
        }
        let disc = match usable {
            Usable::Nothing => {
                let open = set
                    .discs()?
                    .pop()
                    .filter(|disc| disc.state != State::Sealed && !disc.is_lost);

                return Ok(Round::Needs(open.map_or(BLANK.into(), |disc| {
                    format!("the disc '{}'", disc.label)
                })));
            }
            Usable::Unformatted { is_blank } => drive.format(is_blank)?,
            Usable::Open(disc) => disc,
        };
        let written = writer::write(&drive, disc, &plan)?;

        if let Some(run) = written.run {
            output::print(format_args!(
                "{}: run {run} has saved {} file(s), with {} of new data",
                written.disc.label,
                written.files,
                size::human(written.bytes)
            ))?;
        }
        drive.finish(written.disc.clone())?;
        Ok(match written.disc.state {
            State::Full => Round::Needs(BLANK.into()),
            _ => Round::Finished {
                problems: plan.problems + written.problems,
            },
        })
    }

    fn without_changes(&self, set: &Set<'_>, plan: &Plan) -> Result<Round> {
        let is_unfinished =
            |disc: &Disc| matches!(disc.state, State::Unpublished | State::Full) && !disc.is_lost;

        if let Some(disc) = set.discs()?.pop().filter(is_unfinished) {
            return Ok(Round::Needs(format!(
                "the disc '{}', which has yet to be published,",
                disc.label
            )));
        }
        // What a run still had to save may have been deleted since.
        if let Some(mark) = set.marks()?.pop().filter(|mark| !mark.ends_run) {
            set.save_mark(&Mark {
                ends_run: true,
                ..mark
            })?;
        }
        output::print(format_args!("{}: there is nothing new to save", self.set))?;
        Ok(Round::Finished {
            problems: plan.problems,
        })
    }
}
