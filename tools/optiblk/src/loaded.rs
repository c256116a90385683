// SPDX-License-Identifier: GPL-2.0

//! The disc in a drive, as the catalogue's commands see it, and asking the user for another.

use crate::{
    catalog::{journal, Catalog},
    confined::Confined,
    hashing,
    in_hand::move_tray,
    mounted::Mounted,
    output,
    status::Report,
    target::Target,
};
use anyhow::{Context, Result};
use optiblk::archive::Archive;
use optiblk_core::{
    base::units::{DiscSector, PointNumber, SECTOR_BYTES},
    device::{Access, Drive, DriveError, Medium},
    error::Error,
    layout::common::{history::NamedPoint, Options},
    volume::Status,
};
use sha2::{Digest, Sha256};
use std::{
    io::{self, IsTerminal},
    path::Path,
};

/// The exit status of a command that needs another disc.
pub(crate) const NEEDS_DISC: u8 = 3;

pub(crate) enum Loaded {
    Nothing,
    /// A disc that is blank, or on which optiblk's format was interrupted.
    Unused {
        medium: Medium,
        is_blank: bool,
    },
    Recorded(Recorded),
}

pub(crate) struct Recorded {
    pub(crate) id: String,
    pub(crate) report: Report,
    /// The disc takes no further session, or the drive only reads.
    pub(crate) is_closed: bool,
    marks: Vec<NamedPoint>,
}

/// The id under which the catalogue has the disc. A foreign disc gets a hash of its size and of the sectors
/// in which file systems name themselves.
pub(crate) fn id_of(archive: &mut Archive) -> String {
    if let Some(outline) = archive.status().outline() {
        return outline.superblock.id().to_string();
    }
    let mut hasher = Sha256::new_with_prefix(archive.sectors().0.to_le_bytes());

    for sector in [0, 16, 32, 256] {
        let mut data = [0; SECTOR_BYTES];

        if archive
            .drive()
            .read(DiscSector(sector), &mut data, true)
            .is_ok()
        {
            hasher.update(data);
        }
    }
    hashing::hex(hasher)[..32].into()
}

/// A new name for the mark that ends this `run` on a disc. A run that is repeated after a crash gets another.
pub(crate) fn new_mark_name(run: u32) -> Result<String> {
    Ok(format!(
        "run-{run}-{:08x}",
        getrandom::u32().map_err(anyhow::Error::msg)?
    ))
}

fn is_backup_mark(name: &str) -> bool {
    let parts = name
        .strip_prefix("run-")
        .and_then(|rest| rest.split_once('-'));

    parts.is_some_and(|(run, random)| {
        run.parse::<u32>().is_ok() && random.len() == 8 && u32::from_str_radix(random, 16).is_ok()
    })
}

impl Loaded {
    pub(crate) fn examine(drive: &Path) -> Result<Self> {
        output::spin(format!("reading {}", drive.display()), || {
            let mut opened = Target::new(drive)?.open_to_read()?;
            let medium = match opened.medium() {
                Err(DriveError::NoDisc) => return Ok(Self::Nothing),
                medium => medium?,
            };

            if medium.is_blank() {
                return Ok(Self::Unused {
                    medium,
                    is_blank: true,
                });
            }
            let mut archive = match Archive::open(opened, &Options::default()) {
                Err(Error::Unfinished) => {
                    return Ok(Self::Unused {
                        medium,
                        is_blank: false,
                    })
                }
                archive => archive?,
            };
            let status = archive.status();
            let mut marks = if matches!(status, Status::Log(_)) {
                archive.points()?
            } else {
                Vec::new()
            };

            marks.retain(|NamedPoint(_, name)| is_backup_mark(name.as_str()));
            Ok(Self::Recorded(Recorded {
                id: id_of(&mut archive),
                report: Report::of_status(drive, &status),
                is_closed: medium.access != Access::Sequential,
                marks,
            }))
        })
    }
}

impl Recorded {
    /// The name of the newest mark that a backup has made.
    pub(crate) fn newest_mark(&self) -> Option<&str> {
        self.marks.last().map(|NamedPoint(_, name)| name.as_str())
    }

    /// The point of a backup's mark. A copy of a disc has the marks of its original.
    pub(crate) fn point(&self, mark: &str) -> Option<PointNumber> {
        self.marks
            .iter()
            .find(|NamedPoint(_, name)| name.as_str() == mark)
            .map(|NamedPoint(point, _)| point.number)
    }

    /// Whether other computers see this `mark`, and the volume goes on.
    pub(crate) fn is_published(&self, mark: &str) -> bool {
        self.point(mark)
            .is_some_and(|point| self.report.number("published") == u64::from(point.0))
            && self.report.unasked_read_only().is_none()
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.report.text("reason_code") == Some(Error::Sealed.code())
    }

    /// Adds what the disc's own catalogue has and `catalog` lacks. See [`journal::read`].
    pub(crate) fn import(
        &self,
        drive: &Path,
        catalog: &Catalog,
        wanted: Option<&str>,
    ) -> Result<journal::Import> {
        let point = self
            .newest_mark()
            .and_then(|name| self.point(name))
            .context("no backup has been made on this disc")?;
        let mounted = Mounted::attach(drive, Some(point), false)?.mount()?;
        let root = Confined::below(mounted.root()?)?;

        output::spin("reading the disc's catalogue".into(), || {
            journal::read(catalog, &root, wanted)
        })
    }
}

/// Says which disc is `wanted`. On a terminal, this also ejects and waits for the user. Returns whether to go on.
pub(crate) fn ask_for_disc(drive: &Path, wanted: &str) -> Result<bool> {
    let name = drive.display();

    if !io::stdin().is_terminal() {
        output::tell(format_args!(
            "put {wanted} in {name}, and run the same command again"
        ));
        return Ok(false);
    }
    // Some trays move only by hand, and an image has none.
    let _ = move_tray(drive, true);

    output::tell(format_args!(
        "put {wanted} in {name} and press Enter, or press Ctrl-D to go on another time"
    ));
    if io::stdin().read_line(&mut String::new())? == 0 {
        return Ok(false);
    }
    let _ = move_tray(drive, false);

    Ok(true)
}
