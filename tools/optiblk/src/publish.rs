// SPDX-License-Identifier: GPL-2.0

//! Publishing: giving a log a UDF file system that points at the files of one of its points.
//!
//! Each descriptor names its own position and those of the descriptors below it, and any sector may turn
//! out to be a defect. So the tree is written from its leaves to its root, and each part is read back
//! before another points to it. The entries of files that have not changed are those of the last publish.

mod files;
mod folders;
mod image;
mod plan;
mod published_tree;
mod verify;

pub use image::write_image;
pub use plan::Omission;
pub use published_tree::published_tree;

use crate::{
    parity::{self, publication_being_sealed, Request},
    placement::Placement,
    tree::Tree,
    udf::{self, volume::Volume, Block},
};
use anyhow::{bail, ensure, Result};
use optiblk_core::{
    base::units::{DiscSector, Id, PointNumber, Sectors},
    cache::Platform,
    device::{Access, Drive, Medium},
    error::Error,
    ondisc::superblock::{Publication, HEAD_SECTORS},
    ops::{
        append::{Appender, TornEnd},
        publish::End,
    },
};
use plan::Plan;
use std::collections::HashSet;

/// The rounds in a row in which defects may spoil what is written, before the disc counts as too bad.
const MAX_ROUNDS: u32 = 32;

/// The lowest unique id of anything but the root folder.
const FIRST_UNIQUE_ID: u32 = 16;

/// What is to be published.
pub struct State<'a> {
    /// The id of the volume.
    pub volume: Id,
    /// The point.
    pub point: PointNumber,
    /// The files of that point.
    pub tree: &'a Tree,
    /// Where the volume's sectors lie at that point.
    pub placement: &'a Placement,
}

/// What follows a publish.
#[derive(Clone, Copy, Debug)]
pub enum Ending {
    /// The log goes on in a further session.
    GoOn,
    /// The log and the disc are closed for good, after this parity over the whole recording.
    Seal(Option<Request>),
}

/// How a publish has gone.
#[derive(Debug)]
pub struct Report {
    /// What the disc now shows.
    pub publication: Publication,
    /// What UDF could not express.
    pub omissions: Vec<Omission>,
    /// The disc that the descriptors of files and folders have taken, with any defects among them.
    pub descriptors: Sectors,
    /// The parity that a seal has added.
    pub parity: Vec<parity::Report>,
}

/// Takes the entries that are done, and all that there are.
pub type Progress<'a> = dyn FnMut(u64, u64) + 'a;

/// The log's disc, as the place for descriptors.
struct Output<'d, H: Platform> {
    appender: Appender<'d, H>,
    /// The lowest unique id that no entry has yet.
    next_unique_id: u32,
}

impl<H: Platform> Output<'_, H> {
    /// Writes the `blocks` at the appender's next position, and returns those that do not read back.
    fn write(&mut self, blocks: &[Block]) -> Result<HashSet<DiscSector>> {
        let mut bad = HashSet::new();

        self.appender
            .append(blocks.as_flattened(), &mut |at| _ = bad.insert(at))?;
        Ok(bad)
    }

    /// Writes the blocks that `make` returns for a position, until all of them read back there.
    fn write_together(&mut self, make: impl Fn(DiscSector) -> Vec<Block>) -> Result<DiscSector> {
        for _ in 0..MAX_ROUNDS {
            let at = self.appender.next_position()?;

            if self.write(&make(at))?.is_empty() {
                return Ok(at);
            }
        }
        Err(self.too_many_defects())
    }

    fn too_many_defects(&mut self) -> anyhow::Error {
        match self.appender.next_position() {
            Ok(at) => Error::WriteFailed { at, cause: None }.into(),
            Err(error) => error.into(),
        }
    }

    /// See [`Appender::finish`].
    fn finish(self, publication: Publication, seal: bool) -> Result<End> {
        Ok(self.appender.finish(Some(publication), seal)?)
    }

    fn new_unique_id(&mut self) -> u32 {
        let id = self.next_unique_id;

        self.next_unique_id = id.checked_add(1).unwrap_or(FIRST_UNIQUE_ID);
        id
    }

    /// Fails unless the disc has room for this many `descriptors` and `sessions`.
    fn check_room(&mut self, descriptors: Sectors, sessions: u32) -> Result<()> {
        let left =
            self.appender.status().condition.superblock.end - self.appender.next_position()?;
        let cost = |sessions| {
            descriptors
                + self
                    .appender
                    .medium()
                    .cost_of_sessions(sessions, HEAD_SECTORS)
        };
        let mib = |sectors: Sectors| sectors.size().div_ceil(1 << 20);

        let Medium {
            tracks, max_tracks, ..
        } = *self.appender.medium();

        ensure!(
            tracks < max_tracks,
            "the disc has as many sessions as it can have; 'optiblk copy' it to a blank disc, and publish that"
        );
        ensure!(
            u32::from(tracks) + sessions <= max_tracks.into(),
            OnlySealFits("the disc has almost as many sessions as it can have")
        );
        if cost(sessions) > left && cost(1) <= left {
            bail!(OnlySealFits(
                "the disc is too full to go on after a publish"
            ));
        }
        ensure!(
            cost(sessions) <= left,
            "publishing needs {} MiB, and the disc has {} MiB left; copy it to a blank disc with 'optiblk copy --history none', and publish that",
            mib(cost(1)),
            left.size() >> 20
        );
        Ok(())
    }
}

/// The refusal of a publish after which the volume could not go on, with the reason.
#[derive(Debug)]
pub struct OnlySealFits(&'static str);

impl std::fmt::Display for OnlySealFits {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}; 'optiblk seal --publish' still fits", self.0)
    }
}

/// Adds the session that shows the `publication`, and then either closes the disc or has the log go on.
fn add_sessions<H: Platform>(
    drive: &mut dyn Drive,
    end: &End,
    publication: &Publication,
    seal: bool,
) -> Result<()> {
    let describe = |head, image: &mut [u8]| {
        Volume {
            superblock: end.superblock(),
            publication,
            partition_end: head,
        }
        .describe(head, image)
    };

    end.add_udf_session::<H>(drive, &describe, seal)?;
    if !seal {
        end.continue_log::<H>(drive, false)?;
    }
    Ok(())
}

/// Writes the descriptors of a `plan` and reads them back. Returns the publication, and the disc that it has taken.
fn write_tree<H: Platform>(
    output: &mut Output<'_, H>,
    plan: &mut Plan<'_>,
    point: PointNumber,
    progress: &mut Progress<'_>,
) -> Result<(Publication, Sectors)> {
    let (start, superblock) = (
        output.appender.next_position()?,
        output.appender.status().condition.superblock,
    );

    files::write(output, plan, progress)?;
    let root = folders::write(output, plan)?;
    let (files, folders) = plan.counts();
    let mut publication = Publication {
        point,
        file_set: root,
        files,
        folders,
        next_unique_id: output.next_unique_id,
        zeros: plan.zeros,
        time: H::now(),
    };

    publication.file_set = output.write_together(|file_set| {
        udf::volume::file_set(
            &superblock,
            &Publication {
                file_set,
                ..publication
            },
            root,
        )
        .into()
    })?;
    let descriptors = output.appender.next_position()? - start;

    // The log records the descriptors before they are read again, which takes long for a large tree.
    output.appender.commit()?;
    verify::compare(
        &mut |at, data| output.appender.read(at, data),
        plan,
        publication.file_set,
    )?;
    Ok((publication, descriptors))
}

/// Publishes a `state` of the log in `drive`. An end of the log that is unreadable for longer than a power cut
/// explains is given up only by `force`.
pub fn publish<H: Platform>(
    drive: &mut dyn Drive,
    state: &State<'_>,
    ending: Ending,
    force: bool,
    progress: &mut Progress<'_>,
) -> Result<Report> {
    let (medium, seal) = (drive.medium()?, matches!(ending, Ending::Seal(_)));

    ensure!(
        medium.access == Access::Sequential,
        "only a write-once disc that is not closed can be published, in a drive that writes it"
    );
    ensure!(
        !medium.pseudo_overwrite,
        "this BD-R is formatted for pseudo-overwrite, and takes no further session; copy the files to a blank disc"
    );
    let torn_end = if force {
        TornEnd::AcceptLoss
    } else {
        TornEnd::AcceptTear
    };
    let appender = Appender::<H>::open(drive, Some(state.volume), torn_end)?;
    let condition = appender.status().condition;
    let earlier = condition.superblock.publication();

    ensure!(
        seal || condition.read_only != Some(Error::Sealed),
        "sealing this disc was interrupted; 'optiblk seal --publish' finishes it"
    );
    let mut output = Output {
        appender,
        next_unique_id: earlier.map_or(FIRST_UNIQUE_ID, |earlier| earlier.next_unique_id),
    };
    let mut plan = Plan::new(state.tree, state.placement);

    let interrupted = publication_being_sealed(&mut output.appender)?
        .filter(|publication| seal && publication.point == state.point);

    if interrupted.is_none() {
        files::reuse(&mut output, &mut plan, earlier)?;
    }
    // A publish leaves the room for the session with which a seal repeats it.
    let room = output.check_room(plan.cost(), if seal { 1 } else { 3 });
    let repeatable =
        earlier.filter(|earlier| seal && earlier.point == state.point && room.is_err());
    let (publication, descriptors) = match interrupted.or(repeatable) {
        Some(publication) => output
            .check_room(Sectors::ZERO, 1)
            .map(|()| (publication, Sectors::ZERO))?,
        None => room.and_then(|()| write_tree(&mut output, &mut plan, state.point, progress))?,
    };
    let parity = match ending {
        Ending::Seal(Some(request)) if output.appender.is_writable() => parity::protect(
            &mut output.appender,
            &Request {
                sealing: true,
                pending: Some(publication),
                ..request
            },
            progress,
        )?,
        _ => Vec::new(),
    };
    let end = output.finish(publication, seal)?;

    add_sessions::<H>(drive, &end, &publication, seal)?;
    verify::check_session::<H>(drive, &publication)?;
    Ok(Report {
        publication,
        omissions: plan.omissions,
        descriptors,
        parity,
    })
}

/// Seals a log that has more than one session. Its last session repeats the newest publication, which is
/// returned. If the first publish was interrupted before there was one, the disc is just sealed.
pub fn seal_again<H: Platform>(drive: &mut dyn Drive, force: bool) -> Result<Option<Publication>> {
    let mut appender = Appender::<H>::open(
        drive,
        None,
        if force {
            TornEnd::AcceptLoss
        } else {
            TornEnd::Refuse
        },
    )?;
    let condition = appender.status().condition;

    let Some(publication) = condition.superblock.publication() else {
        appender.seal()?;
        drop(appender);
        return Ok(drive
            .require_recorder()?
            .close_session(true)
            .map(|()| None)?);
    };
    let mut output = Output {
        appender,
        next_unique_id: publication.next_unique_id,
    };

    output.check_room(Sectors::ZERO, 1)?;
    let end = output.finish(publication, true)?;

    add_sessions::<H>(drive, &end, &publication, true)?;
    verify::check_session::<H>(drive, &publication).map(|()| Some(publication))
}
