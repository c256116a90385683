// SPDX-License-Identifier: GPL-2.0

//! The life of a set's disc around the writing of its files: recognising, formatting, publishing and sealing it.

use crate::{
    catalog::{Catalog, Disc, Mark, Set, State},
    device::Device,
    format,
    loaded::{Loaded, Recorded},
    mkfs::FileSystem,
    output, protecting, publishing,
    status::Report,
};
use anyhow::{bail, Context, Result};
use optiblk::publish::{Ending, OnlySealFits};
use optiblk_core::{device::Access, ondisc::superblock::LayoutKind};
use std::{fmt, path::Path};

pub(super) const PARITY_PERMILLE: u32 = 100;

/// A refusal of the disc in the drive, to which nothing has been written.
#[derive(Debug)]
pub(super) struct WrongDisc(String);

impl fmt::Display for WrongDisc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for WrongDisc {}

/// What a backup can write to.
pub(super) enum Usable {
    /// The drive is empty, or has a sealed disc of the set.
    Nothing,
    Unformatted {
        is_blank: bool,
    },
    Open(Disc),
}

pub(super) struct Drive<'a> {
    pub(super) path: &'a Path,
    pub(super) set: Set<'a>,
    loaded: Loaded,
}

/// Whether `label` is that of a disc of the set with this `name`.
fn is_label_of(label: Option<&str>, name: &str) -> bool {
    label
        .and_then(|label| label.rsplit_once(' '))
        .is_some_and(|(set, number)| set == name && number.parse::<u32>().is_ok())
}

impl<'a> Drive<'a> {
    /// Looks at the drive. If its disc is ahead of the catalogue, as after a crash, the catalogue catches up.
    pub(super) fn new(path: &'a Path, catalog: &'a Catalog, name: &'a str) -> Result<Self> {
        for device in Device::on(path)? {
            // A backup that was killed has left this. A device that is in use stays, and fails the backup.
            if is_label_of(Report::of_device(&device)?.text("label"), name) {
                // What that backup has not finished is saved again, so a loss is reported and is no failure.
                output::tell_all(
                    path,
                    device.try_detach()?.map(|loss| {
                        format!("an interrupted backup has left the disc attached, and {loss}")
                    }),
                );
            }
        }
        let loaded = Loaded::examine(path)?;

        if let Loaded::Recorded(recorded) = &loaded {
            let marks = Set::find_or_new(catalog, name)?.marks()?;
            let is_ahead = recorded
                .newest_mark()
                .is_some_and(|newest| marks.iter().all(|mark| mark.name != newest));

            if is_ahead && is_label_of(recorded.report.text("label"), name) {
                recorded
                    .import(path, catalog, Some(name))
                    .context(WrongDisc("the backup cannot go on with this disc".into()))?;
                output::tell_all(path, recorded.is_sealed().then(|| {
                    "the catalogue has been rebuilt from this full disc; if the set has a newer disc, put that one in next, since a blank disc would split the set's history".into()
                }));
            }
        }
        Ok(Self {
            path,
            set: Set::find_or_new(catalog, name)?,
            loaded,
        })
    }

    fn last_mark(&self, disc: &Disc) -> Result<Option<Mark>> {
        Ok(self
            .set
            .marks()?
            .into_iter()
            .rfind(|mark| mark.disc == disc.id))
    }

    /// Says what the disc is good for, after it has been brought to the state that an interrupted backup was heading for.
    pub(super) fn examine(&self) -> Result<Usable> {
        let recorded = match &self.loaded {
            Loaded::Nothing => return Ok(Usable::Nothing),
            Loaded::Unused { medium, is_blank }
                if medium.access == Access::Sequential
                    && LayoutKind::of(medium) == LayoutKind::Log =>
            {
                return Ok(Usable::Unformatted {
                    is_blank: *is_blank,
                })
            }
            Loaded::Unused { medium, .. } => bail!(WrongDisc(format!(
                "this is a {}, and a backup needs a CD-R, a DVD±R or a BD-R",
                medium.name
            ))),
            Loaded::Recorded(recorded) => recorded,
        };
        let (discs, report) = (self.set.discs()?, &recorded.report);
        let mut disc = match discs.iter().find(|disc| disc.id == recorded.id) {
            Some(disc) if disc.is_lost => bail!(WrongDisc(format!("the disc '{0}' has been declared lost; \"optiblk catalog found '{0}'\" takes that back", disc.label))),
            Some(disc) => disc.clone(),
            // A backup was interrupted just after it had formatted this disc.
            None if report.number("written_bytes") == 0 && report.number("parity_permille") > 0 && report.text("label") == Some(&self.next_disc("")?.label) => self.adopt(&recorded.id)?,
            None => bail!(self.refusal(recorded)),
        };

        if self
            .last_mark(&disc)?
            .is_some_and(|mark| recorded.point(&mark.name).is_none())
        {
            bail!(WrongDisc(format!("the newest backup on '{0}' cannot be read; clean the disc, try another drive, and run 'optiblk repair'. If none of that helps, \"optiblk catalog lost '{0}'\" has its files saved again", disc.label)));
        }
        if discs.last().is_some_and(|last| last.number > disc.number)
            || matches!(report.text("reason_code"), Some("full" | "sealed"))
        {
            disc.state = if disc.state == State::Sealed {
                State::Sealed
            } else {
                State::Full
            };
        }
        let disc = self.finish(disc)?;

        match disc.state {
            State::Open => self.check_writable(disc),
            _ => Ok(Usable::Nothing),
        }
    }

    fn check_writable(&self, disc: Disc) -> Result<Usable> {
        let recorded = self.recorded()?;

        if let Some(reason) = recorded.report.unasked_read_only() {
            bail!(WrongDisc(format!("the disc '{}' takes no more writes: {reason}. If that cannot be mended, a backup can go on with a blank disc", disc.label)));
        }
        Ok(Usable::Open(disc))
    }

    fn recorded(&self) -> Result<Recorded> {
        match Loaded::examine(self.path)? {
            Loaded::Recorded(recorded) => Ok(recorded),
            _ => bail!("the disc has been taken out"),
        }
    }

    fn refusal(&self, recorded: &Recorded) -> WrongDisc {
        let label = recorded
            .report
            .text("label")
            .map(|label| format!(" ('{}')", output::plain(label)))
            .unwrap_or_default();

        WrongDisc(format!("this disc{label} holds data and does not belong to the set '{}'; nothing has been written to it", self.set.name))
    }

    /// The row for the set's next disc. A disc that never got a mark passes its number on.
    fn next_disc(&self, id: &str) -> Result<Disc> {
        let marks = self.set.marks()?;
        let last = self
            .set
            .discs()?
            .into_iter()
            .rfind(|disc| marks.iter().any(|mark| mark.disc == disc.id));
        let number = last.map_or(0, |disc| disc.number) + 1;

        Ok(Disc {
            set_id: Some(self.set.id),
            number,
            state: State::Open,
            ..Disc::new(id, &format!("{} {number}", self.set.name))
        })
    }

    fn adopt(&self, id: &str) -> Result<Disc> {
        let (disc, transaction) = (self.next_disc(id)?, self.set.catalog.begin()?);

        if self.set.marks()?.is_empty() {
            output::tell(format_args!("starting the new set '{}'", self.set.name));
        }
        self.set.save()?;
        self.set.forget_unused_discs()?;
        if let Some(last) = self
            .set
            .discs()?
            .pop()
            .filter(|last| last.state != State::Sealed && !last.is_lost)
        {
            output::tell(format_args!("the disc '{}' is not sealed, and takes no further run; a backup seals it when it finds it in the drive", last.label));
        }
        self.set.catalog.save_disc(&disc)?;
        transaction.commit()?;
        Ok(disc)
    }

    /// Makes the volume of the set's next disc. Its file system is made when it is first written.
    pub(super) fn format(&self, is_blank: bool) -> Result<Disc> {
        FileSystem::Ext4.check()?;
        format::Command::with_parity(
            self.path,
            &self.next_disc("")?.label,
            PARITY_PERMILLE,
            !is_blank,
        )?;
        self.adopt(&self.recorded()?.id)
    }

    /// Publishes and protects a disc that has been written, or seals one that is full. Any step can be repeated.
    pub(super) fn finish(&self, mut disc: Disc) -> Result<Disc> {
        if !matches!(disc.state, State::Unpublished | State::Full) {
            return Ok(disc);
        }
        let Some(mark) = self.last_mark(&disc)? else {
            output::tell(format_args!(
                "interrupted backups have used up the disc '{}', which holds nothing of the set",
                disc.label
            ));
            return self.set.forget_unused_discs().map(|()| disc);
        };
        let recorded = self.recorded()?;
        let point = recorded
            .point(&mark.name)
            .context("the disc has been swapped")?
            .0;
        let publish = |ending: &dyn Fn(&_) -> Ending| {
            publishing::publish_target(self.path, Some(&point.to_string()), ending, false)
                .with_context(|| format!("the files are saved, but the disc '{0}' is not published; remove the cause that follows, and run the backup again. Only if the disc itself has failed, \"optiblk catalog lost '{0}'\" has its files saved again on a blank disc", disc.label))
        };
        let is_published = recorded.is_published(&mark.name);

        if disc.state == State::Unpublished {
            match (!is_published)
                .then(|| publish(&|_| Ending::GoOn))
                .transpose()
            {
                Err(error) if error.is::<OnlySealFits>() => {}
                published => {
                    published?;
                    protecting::after_writing(self.path)?;
                    disc.state = State::Open;
                    return self.set.catalog.save_disc(&disc).map(|()| disc);
                }
            }
        }
        if !(recorded.is_sealed() && recorded.is_closed) {
            protecting::check_reports(
                self.path,
                &publish(&|superblock| Ending::Seal(protecting::automatic(superblock)))?.parity,
            )?;
        }
        (disc.state, disc.free_bytes) = (State::Sealed, 0);
        self.set.catalog.save_disc(&disc)?;
        output::print(self.sleeve(&disc)?).map(|()| disc)
    }

    fn sleeve(&self, disc: &Disc) -> Result<String> {
        let marks: Vec<_> = self
            .set
            .marks()?
            .into_iter()
            .filter(|mark| mark.disc == disc.id)
            .collect();
        let (first, last) = marks
            .first()
            .zip(marks.last())
            .context("the disc has no mark")?;
        let (files, from, to): (u64, Option<String>, Option<String>) = self.set.catalog.db.query_row(
            "SELECT count(DISTINCT path), min(path), max(path) FROM copies WHERE set_id = ? AND mark BETWEEN ? AND ?",
            (self.set.id, first.number, last.number),
            |row| row.try_into(),
        )?;
        let range = from
            .zip(to)
            .map(|(from, to)| output::plain(&format!(", from {from} to {to}")))
            .unwrap_or_default();

        Ok(format!(
            "{0} is full and sealed. Write on its sleeve:\n  {0}\n  {1} to {2}\n  {files} file(s){range}",
            disc.label,
            output::date(first.time),
            output::date(last.time)
        ))
    }
}
