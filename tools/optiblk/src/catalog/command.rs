// SPDX-License-Identifier: GPL-2.0

//! `optiblk catalog`.

use super::{name, now, Catalog, Disc, Entry, Kind, Set, State};
use crate::{
    confined::Confined,
    loaded::{Loaded, Recorded},
    mounted::Mounted,
    output,
};
use anyhow::{bail, ensure, Context, Result};
use clap::{Args, Subcommand};
use rusqlite::params;
use serde_json::{json, Value};
use std::path::{Path, PathBuf};
use walkdir::WalkDir;

/// A disc is due for a check after three years.
const CHECK_INTERVAL: u64 = 1096 * 24 * 60 * 60;

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Command {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Take over the catalogue that a backup's disc carries, or list the files of any other disc for 'optiblk find'
    Add {
        /// An optical drive, another block device or an image file
        drive: PathBuf,
        /// What is written on the sleeve of a disc that is no backup's [default: its label]
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
    },
    /// Declare a disc lost, so that the next backup saves again what the source still has of it
    Lost {
        /// The disc's label or id, from 'optiblk catalog'
        disc: String,
    },
    /// Take back 'lost'
    Found {
        /// The disc's label or id, from 'optiblk catalog'
        disc: String,
    },
}

fn is_due(disc: &Disc) -> bool {
    !disc.is_lost
        && now().saturating_sub(disc.checked_time.unwrap_or(disc.added_time)) > CHECK_INTERVAL
}

fn list(catalog: &Catalog, as_json: bool) -> Result<()> {
    let (discs, sets) = (catalog.discs()?, Set::all(catalog)?);
    let object = |disc: &Disc| {
        json!({
            "label": disc.label,
            "id": disc.id,
            "set": sets.iter().find(|set| Some(set.id) == disc.set_id).map(|set| &set.name),
            "state": disc.state.name(),
            "lost": disc.is_lost,
            "room_bytes": disc.room_bytes,
            "free_bytes": disc.free_bytes,
            "added_time": disc.added_time,
            "checked_time": disc.checked_time,
            "check_result": disc.check_result,
            "check_due": is_due(disc),
        })
    };
    let row = |disc: &Disc| {
        let check = disc.checked_time.zip(disc.check_result.as_deref());
        let check = check.map_or("never".into(), |(time, result)| {
            format!("{}: {}", output::date(time), output::plain(result))
        });
        let advice = if is_due(disc) {
            "; unchecked for three years, so run 'optiblk check'"
        } else {
            ""
        };

        [
            disc.label.clone(),
            if disc.is_lost {
                "lost"
            } else {
                disc.state.name()
            }
            .into(),
            output::date(disc.added_time),
            check + advice,
        ]
    };

    output::print(match as_json {
        true => format!("{:#}", discs.iter().map(object).collect::<Value>()),
        false => output::table(
            ["DISC", "STATE", "ADDED", "LAST CHECK"],
            discs.iter().map(row),
        ),
    })
}

fn declare(text: &str, is_lost: bool) -> Result<()> {
    let catalog = Catalog::open()?;
    let mut discs = catalog.discs()?;

    discs.retain(|disc| disc.label == text || disc.id == text);
    let disc = match &*discs {
        [disc] => Disc {
            is_lost,
            ..disc.clone()
        },
        [] => bail!("the catalogue has no disc '{text}'; 'optiblk catalog' lists the discs"),
        _ => bail!(
            "several discs have the label '{text}'; give the id from 'optiblk catalog --json'"
        ),
    };

    catalog.save_disc(&disc)?;
    output::print(match (is_lost, disc.set_id) {
        (true, Some(_)) => format!(
            "{} is lost; the next backup saves again what the source still has of it",
            disc.label
        ),
        (true, None) => format!("{} is lost", disc.label),
        (false, _) => format!("{} counts again", disc.label),
    })
}

fn import(catalog: &Catalog, drive: &Path, recorded: &Recorded) -> Result<String> {
    let import = recorded.import(drive, catalog, None)?;
    let set = Set::find(catalog, &import.set)?.context("the disc's catalogue is empty")?;
    let (name, discs, marks) = (output::plain(&set.name), set.discs()?, set.marks()?);

    let is_finished = recorded
        .newest_mark()
        .is_some_and(|mark| recorded.is_published(mark))
        && recorded.report.number("uncovered_bytes") == 0;

    // A disc's own catalogue is older than its publish and its seal.
    if let Some(disc) = discs.iter().find(|disc| disc.id == recorded.id) {
        let state = match disc.state {
            _ if recorded.is_sealed() => State::Sealed,
            State::Unpublished if is_finished => State::Open,
            state => state,
        };

        catalog.save_disc(&Disc {
            state,
            ..disc.clone()
        })?;
    }
    if import.new_marks == 0 {
        return Ok(format!(
            "the catalogue has this disc of the set '{name}' already"
        ));
    }
    let doubt = if recorded.is_sealed() {
        "; this disc is full, so add any later disc too"
    } else {
        ""
    };

    Ok(format!(
        "the set '{name}' has {} run(s) on {} disc(s){doubt}",
        marks.last().map_or(0, |mark| mark.run),
        discs.len()
    ))
}

fn index(
    catalog: &Catalog,
    drive: &Path,
    recorded: &Recorded,
    label: Option<String>,
) -> Result<String> {
    let known = catalog
        .discs()?
        .into_iter()
        .find(|disc| disc.id == recorded.id);

    ensure!(
        known.as_ref().is_none_or(|disc| disc.set_id.is_none()),
        "a backup has begun this disc, and has saved nothing on it yet"
    );
    let mounted = Mounted::attach(drive, None, false)?.mount()?;
    let label = (label.or(known.as_ref().map(|disc| disc.label.clone())))
        .or(recorded.report.text("label").map(String::from))
        .or(mounted.label())
        .unwrap_or(recorded.id.chars().take(8).collect());
    let disc = Disc {
        label: output::plain(&label),
        ..known.unwrap_or(Disc::new(&recorded.id, ""))
    };
    let (root, transaction) = (Confined::below(mounted.root()?)?, catalog.begin()?);
    let (mut insert, mut files, mut unreadable) = (
        catalog
            .db
            .prepare("INSERT INTO indexed_files VALUES (?, ?, ?, ?)")?,
        0,
        0,
    );

    catalog.save_disc(&disc)?;
    catalog
        .db
        .execute("DELETE FROM indexed_files WHERE disc = ?", [&disc.id])?;
    output::spin("listing the files".into(), || {
        for found in WalkDir::new(root.path()) {
            match found.and_then(|found| Ok((Entry::of(&found.metadata()?), found))) {
                Ok((Some(entry), found)) if entry.kind == Kind::File => {
                    let path = name::encode(found.path().strip_prefix(root.path())?);

                    files += insert.execute(params![disc.id, path, entry.size, entry.modified])?;
                }
                Ok(_) => {}
                Err(_) => unreadable += 1,
            }
        }
        anyhow::Ok(())
    })?;
    transaction.commit()?;
    let outcome = format!("indexed {files} file(s) as '{}'", disc.label);

    ensure!(
        unreadable == 0,
        "{outcome}, but {unreadable} file(s) or folder(s) cannot be read; run 'optiblk check'"
    );
    Ok(outcome)
}

fn add(drive: &Path, label: Option<String>) -> Result<String> {
    let recorded = match Loaded::examine(drive)? {
        Loaded::Nothing => bail!("there is no disc in the drive"),
        Loaded::Unused { .. } => bail!("the disc holds no files"),
        Loaded::Recorded(recorded) => recorded,
    };
    let catalog = Catalog::create()?;

    match recorded.newest_mark() {
        Some(_) if label.is_some() => bail!("this disc belongs to a backup, and keeps its label"),
        Some(_) => import(&catalog, drive, &recorded),
        None => index(&catalog, drive, &recorded, label),
    }
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self.action {
            None => list(&Catalog::open()?, self.json),
            Some(Action::Lost { disc }) => declare(&disc, true),
            Some(Action::Found { disc }) => declare(&disc, false),
            Some(Action::Add { drive, label }) => {
                let outcome = add(&drive, label).with_context(|| drive.display().to_string())?;

                output::print(format_args!("{}: {outcome}", drive.display()))
            }
        }
    }
}
