// SPDX-License-Identifier: GPL-2.0

//! `optiblk restore`. It keeps no state of its own: what the folder has already counts as restored.

mod destination;

use crate::{
    catalog::{first_gap, name, Catalog, Copy, Entry, Kind, Mark, Set},
    confined::Confined,
    loaded::{ask_for_disc, Loaded, Recorded, NEEDS_DISC},
    mounted::Mounted,
    output, point, size,
    target::Target,
};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use destination::Destination;
use optiblk::archive::Archive;
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, PointNumber, Sectors, Span},
    layout::common::Options,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    ops::Range,
    path::{Component, Path, PathBuf},
    process::ExitCode,
};

#[derive(Args)]
pub(crate) struct Command {
    /// The drive for the set's discs, or an image of one
    drive: PathBuf,
    /// Where the files go; it is made if need be
    folder: PathBuf,
    /// The name of the set of discs
    #[arg(long, value_name = "NAME")]
    set: String,
    /// The number of a run, or a time, which means the last run that had ended by then [default: the newest]
    #[arg(long, value_name = "RUN|TIME")]
    at: Option<String>,
    /// Only this file or folder, as 'optiblk find' shows it; may be repeated
    #[arg(long, value_name = "PATH")]
    path: Vec<PathBuf>,
    /// Replace files that exist and differ
    #[arg(long)]
    overwrite: bool,
}

/// A path that the folder is to have.
struct Wanted {
    path: PathBuf,
    entry: Entry,
}

/// A file that is still to be restored, with the copies that could help.
struct Missing {
    wanted: Wanted,
    copies: Vec<Copy>,
    /// The bytes that its partial file has.
    restored: Vec<Range<u64>>,
}

impl Missing {
    /// The first bytes that the file lacks.
    fn gap(&self) -> Option<Range<u64>> {
        self.gap_after(&[])
    }

    /// The first bytes that the file would lack with these `further` ones.
    fn gap_after(&self, further: &[Range<u64>]) -> Option<Range<u64>> {
        let mut ranges = [&self.restored, further].concat();

        ranges.sort_by_key(|range| range.start);
        first_gap(ranges, self.wanted.entry.size)
    }

    fn needs(&self, copy: &Copy) -> bool {
        self.gap().is_some() && !self.restored.contains(&copy.bytes)
    }
}

/// The last mark of the run that `at` names.
fn choose_mark<'m>(marks: &'m [Mark], at: Option<&str>) -> Result<&'m Mark> {
    let newest = marks.last().context("the set has no run yet")?;
    let Some(text) = at.map(str::trim) else {
        return Ok(newest);
    };

    if let Ok(run) = text.parse::<u32>() {
        return marks.iter().rfind(|mark| mark.run == run).with_context(|| {
            format!(
                "there is no run {run}; the set has runs 1 to {}",
                newest.run
            )
        });
    }
    let limit = point::end_of_time(text)?.with_context(|| {
        format!("'{text}' is no number of a run, and no time such as 2026-01-31 17:00")
    })?;
    let had_ended =
        |mark: &&Mark| mark.ends_run && i64::try_from(mark.time).is_ok_and(|time| time <= limit);
    let mark = marks.iter().rfind(had_ended).with_context(|| {
        format!(
            "no run had ended by then; the set's first disc is from {}",
            output::time(marks[0].time)
        )
    })?;

    output::tell(format_args!(
        "'{text}' is run {}, from {}",
        mark.run,
        output::time(mark.time)
    ));
    Ok(mark)
}

/// Sorts the `files` by where their data begins on the disc.
fn sort_by_position<T>(archive: &mut Archive, files: &mut [(Option<u64>, T)]) -> Result<()> {
    let placement = archive.placement()?;
    let position = |offset: u64| {
        let sector = LogicalSector((offset / Sectors::ONE.size()).try_into().ok()?);

        placement
            .locate(Span::at(sector, Sectors::ONE))
            .first()
            .map(|span| span.start)
    };

    files.sort_by_cached_key(|(offset, _)| offset.and_then(position).unwrap_or(DiscSector(0)));
    Ok(())
}

/// Where a file's data begins in its volume, in bytes.
fn first_offset(file: &File) -> Option<u64> {
    optiblk_fsctl::extents(file, 0)
        .ok()?
        .first()
        .map(|extent| extent.physical)
}

struct Restore<'a> {
    drive: &'a Path,
    set: Set<'a>,
    marks: Vec<Mark>,
    destination: Destination,
    missing: Vec<Missing>,
    restored_files: usize,
    restored_bytes: u64,
    /// No disc has a readable copy of some file. A repeat would ask for that file's disc again.
    has_met_damage: bool,
}

impl Restore<'_> {
    fn mark(&self, number: u32) -> Option<&Mark> {
        self.marks
            .get(usize::try_from(number).ok()?.checked_sub(1)?)
    }

    /// Restores what one state of the disc has. A log is written in order, so its marks are in the disc's order too.
    fn read_mark(&mut self, point: PointNumber, jobs: Vec<(usize, Copy)>) -> Result<()> {
        let options = Options {
            read_only: true,
            at: Some(point),
            ..Options::with_smallest_buffer()
        };
        let mut archive = Archive::open(Target::new(self.drive)?.open_to_read()?, &options)?;
        let mounted = Mounted::attach(self.drive, Some(point), false)?.mount()?;
        let disc = Confined::below(mounted.root()?)?;
        let open = |copy: &Copy| disc.open_file(&name::decode(&copy.path));
        let bar = output::bar(
            format!("reading {}", self.drive.display()),
            jobs.iter()
                .map(|(_, copy)| copy.bytes.end - copy.bytes.start)
                .sum(),
        );
        let mut jobs: Vec<_> = jobs
            .into_iter()
            .map(|job| (open(&job.1).ok().as_ref().and_then(first_offset), job))
            .collect();

        sort_by_position(&mut archive, &mut jobs)?;
        drop(archive);
        for (_, (index, copy)) in jobs {
            let missing = &mut self.missing[index];

            if !missing.needs(&copy) {
                continue;
            }
            match self
                .destination
                .write(&missing.wanted, &copy, open(&copy), &bar)?
            {
                Ok(()) => missing.restored.push(copy.bytes),
                Err(error) => {
                    bar.suspend(|| {
                        output::tell(format_args!(
                            "{} is not restored from this disc: {error}",
                            name::encode(&missing.wanted.path)
                        ))
                    });
                    missing
                        .copies
                        .retain(|other| (other.mark, &other.path) != (copy.mark, &copy.path));
                }
            }
            if missing.gap().is_none()
                && self
                    .destination
                    .complete(&missing.wanted, missing.restored.len() > 1)
            {
                self.restored_files += 1;
                self.restored_bytes += missing.wanted.entry.size;
            }
        }
        Ok(())
    }

    fn read_disc(&mut self, recorded: &Recorded) -> Result<()> {
        let points: BTreeMap<_, _> = self
            .marks
            .iter()
            .filter_map(|mark| Some((mark.number, recorded.point(&mark.name)?)))
            .collect();

        // A copy of a disc has another id, so it is known by its marks.
        let has_found = |disc: &str| {
            self.marks
                .iter()
                .any(|mark| mark.disc == disc && points.contains_key(&mark.number))
        };
        let lacks_mark = self.marks.iter().any(|mark| {
            !points.contains_key(&mark.number)
                && (mark.disc == recorded.id || has_found(&mark.disc))
        });

        if lacks_mark {
            output::tell_all(self.drive, ["some backups on this disc cannot be read; clean it, or let parity mend it: run 'optiblk copy DRIVE IMAGE', and restore from IMAGE".into()]);
        } else if points.is_empty() {
            output::tell_all(
                self.drive,
                [format!(
                    "this disc does not belong to the set '{}'",
                    self.set.name
                )],
            );
        }
        for (number, point) in points {
            let needed = |(index, missing): (usize, &Missing)| {
                missing
                    .copies
                    .iter()
                    .filter(|copy| copy.mark == number && missing.needs(copy))
                    .map(|copy| (index, copy.clone()))
                    .collect::<Vec<_>>()
            };
            let jobs: Vec<_> = self.missing.iter().enumerate().flat_map(needed).collect();

            if !jobs.is_empty() {
                self.read_mark(point, jobs)?;
            }
        }
        self.missing.retain(|missing| missing.gap().is_some());
        self.destination.sync()
    }

    /// The labels of the discs that would complete the missing files. Files that no disc can complete are dropped.
    fn needed_discs(&mut self) -> Result<Vec<String>> {
        let (discs, mut needed) = (self.set.discs()?, BTreeSet::new());
        let disc_of = |copy: &Copy| {
            self.mark(copy.mark)
                .and_then(|mark| discs.iter().position(|disc| disc.id == mark.disc))
        };
        let mut hopeless = Vec::new();

        for (index, missing) in self.missing.iter().enumerate() {
            let mut further = Vec::new();

            while let Some(gap) = missing.gap_after(&further) {
                let useful = missing
                    .copies
                    .iter()
                    .filter(|copy| copy.bytes.contains(&gap.start));
                let best = useful
                    .filter_map(|copy| Some((disc_of(copy)?, copy)))
                    .max_by_key(|&(disc, _)| (!discs[disc].is_lost, needed.contains(&disc), disc));
                let Some((disc, copy)) = best else {
                    hopeless.push(index);
                    break;
                };

                needed.insert(disc);
                further.push(copy.bytes.clone());
            }
        }
        self.has_met_damage |= !hopeless.is_empty();
        for index in hopeless.into_iter().rev() {
            self.destination.fail(
                &self.missing.swap_remove(index).wanted.path,
                "no disc has a readable copy; clean the disc and try again, or let parity mend it: run 'optiblk copy DRIVE IMAGE', and restore from IMAGE",
            );
        }
        Ok(needed
            .into_iter()
            .map(|index| {
                format!(
                    "'{}'{}",
                    discs[index].label,
                    if discs[index].is_lost {
                        " (declared lost)"
                    } else {
                        ""
                    }
                )
            })
            .collect())
    }

    /// Reads discs for as long as the user provides them. Returns whether any is still needed.
    fn read_discs(&mut self) -> Result<bool> {
        while !self.missing.is_empty() {
            if let Loaded::Recorded(recorded) = Loaded::examine(self.drive)? {
                self.read_disc(&recorded)?;
            }
            let needed = self.needed_discs()?;
            let wanted = format!(
                "{} {}",
                if needed.len() > 1 {
                    "any of the discs"
                } else {
                    "the disc"
                },
                needed.join(", ")
            );

            if !needed.is_empty() && !ask_for_disc(self.drive, &wanted)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Command {
    /// The entries at this `mark` that the user has chosen, and the folders above them.
    fn select(&self, set: &Set<'_>, mark: &Mark) -> Result<Vec<Wanted>> {
        let tidy = |path: &Path| {
            path.components()
                .filter(|part| !matches!(part, Component::RootDir | Component::CurDir))
                .collect::<PathBuf>()
        };
        // A path may be typed as it is, or pasted in the escaped form.
        let mut choices: Vec<_> = self
            .path
            .iter()
            .map(|path| {
                (
                    [
                        name::encode(&tidy(path)),
                        tidy(path).to_string_lossy().into(),
                    ],
                    false,
                )
            })
            .collect();
        let mut wanted = Vec::new();

        set.for_each_entry(mark.number, |_, path, entry| {
            let mut is_wanted = choices.is_empty();

            for (spellings, is_found) in &mut choices {
                let is_chosen = spellings.iter().any(|chosen| name::is_within(path, chosen));

                *is_found |= is_chosen;
                is_wanted |= is_chosen
                    || (entry.kind == Kind::Folder
                        && spellings.iter().any(|chosen| name::is_within(chosen, path)));
            }
            wanted.extend(is_wanted.then(|| Wanted {
                path: name::decode(path),
                entry,
            }));
            Ok(())
        })?;
        if let Some(([path, _], _)) = choices.iter().find(|(_, is_found)| !is_found) {
            bail!("run {} has no {path}; 'optiblk find' lists the runs that have a file, and --at chooses one", mark.run);
        }
        Ok(wanted)
    }

    pub(crate) fn run(self) -> Result<ExitCode> {
        ensure!(
            !self.drive.is_dir(),
            "{} is a folder; the drive comes before the folder",
            self.drive.display()
        );
        let catalog = Catalog::open()?;
        let set = Set::find(&catalog, &self.set)?.with_context(|| {
            format!("the catalogue has no set '{}'; 'optiblk catalog' lists the sets. To add this one, put in its newest disc, and run 'optiblk catalog add {}'", self.set, self.drive.display())
        })?;
        let marks = set.marks()?;
        let mark = choose_mark(&marks, self.at.as_deref())?.clone();
        let (mut files, others): (Vec<_>, Vec<_>) = self
            .select(&set, &mark)?
            .into_iter()
            .partition(|wanted| wanted.entry.kind == Kind::File);
        let mut destination = Destination::open(&self.folder, self.overwrite)
            .with_context(|| self.folder.display().to_string())?;
        let (mut missing, mut empty_files) = (Vec::<Missing>::new(), 0);

        if !mark.ends_run && self.at.is_some() {
            output::tell(format_args!(
                "run {} is unfinished, so some files are missing or older",
                mark.run
            ));
        }
        // Thousands of equal files then share one look at their thousands of copies.
        files.sort_by(|first, second| first.entry.sha256.cmp(&second.entry.sha256));
        for wanted in files {
            if !destination.lacks(&wanted) {
                // The file is there already, or another is in its way.
            } else if wanted.entry.size == 0 {
                empty_files += usize::from(destination.complete(&wanted, false));
            } else {
                let copies = match missing
                    .last()
                    .filter(|last| last.wanted.entry.sha256 == wanted.entry.sha256)
                {
                    Some(last) => last.copies.clone(),
                    None => set.copies_of(wanted.entry.sha256.as_deref().unwrap_or_default())?,
                };

                missing.push(Missing {
                    restored: destination.restored_parts(&wanted, &copies),
                    wanted,
                    copies,
                });
            }
        }
        // A restore may have been interrupted just before it gave a file its name.
        for missing in missing.iter().filter(|missing| missing.gap().is_none()) {
            destination.complete(&missing.wanted, true);
        }
        missing.retain(|missing| missing.gap().is_some());

        let mut restore = Restore {
            drive: &self.drive,
            set,
            marks,
            destination,
            missing,
            restored_files: empty_files,
            restored_bytes: 0,
            has_met_damage: false,
        };
        let needs_disc = restore
            .read_discs()
            .with_context(|| self.drive.display().to_string())?;
        let problems = restore.destination.finish(&others)?;

        output::print(format_args!(
            "{}: restored {} file(s) of run {}, with {}{}",
            self.folder.display(),
            restore.restored_files,
            mark.run,
            size::human(restore.restored_bytes),
            if needs_disc {
                format!("; {} are still to come", restore.missing.len())
            } else {
                String::new()
            }
        ))?;
        ensure!(
            (needs_disc && !restore.has_met_damage) || problems == 0,
            "{problems} path(s) are not restored"
        );
        ensure!(
            needs_disc || mark.ends_run || self.at.is_some(),
            "run {0} is unfinished, so files are missing or older; if the set has a later disc, run 'optiblk catalog add' on that, and otherwise accept this with '--at {0}'",
            mark.run
        );
        Ok(if needs_disc {
            NEEDS_DISC.into()
        } else {
            ExitCode::SUCCESS
        })
    }
}
