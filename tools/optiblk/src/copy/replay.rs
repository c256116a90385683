// SPDX-License-Identifier: GPL-2.0

//! Making a replay: a new log with the points of the source, which is published and protected as the source is.

use super::{
    relative::Relative,
    steps::{Step, Steps},
    CheckEmpty, History, Report, Sources, Stages,
};
use crate::{
    archive::Archive,
    careful_reader::CHUNK,
    guide::Texts,
    parity::{coverage::superblock_in_head, protect, Amount, Request},
    placement::Placement,
    publish::{publish, published_tree, Ending, State},
    spans::{add, tidy, without},
    tree::Tree,
};
use anyhow::{bail, ensure, Context, Result};
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, PointNumber, Sectors, Span, SECTOR_BYTES},
    cache::Platform,
    device::{Access, Drive, Medium},
    error::Error,
    layout::{
        common::{format::Plan, Options},
        log,
    },
    ondisc::{
        notice::Extras,
        superblock::{LayoutKind, Origin, Publication, Superblock, HEAD_SECTORS},
    },
    ops::{
        append::{Appender, TornEnd},
        format::format,
        replay::Replay,
    },
    volume::{Status, Volume},
};
use xxhash_rust::xxh64::xxh64;

/// Fails unless the medium can take a log.
pub(super) fn check_destination(drive: &mut dyn Drive) -> Result<()> {
    let medium = drive.medium()?;

    match medium.access {
        Access::Sequential | Access::Random => Ok(()),
        Access::Closed | Access::Pressed => bail!("this {} holds data, or cannot be written; use a blank disc", medium.name),
        _ => bail!("a {} cannot take a copy; use an image file, or for a log volume a blank CD-R, DVD-R, DVD+R or BD-R, or a block device", medium.name),
    }
}

/// A replay that has been planned.
pub(super) struct Replayer<'a> {
    source: Archive,
    status: log::Status,
    relatives: Vec<Relative>,
    history: History,
    steps: Steps,
    published: Option<(Publication, Tree)>,
    report: Report,
    stages: &'a Stages<'a>,
}

impl<'a> Replayer<'a> {
    pub(super) fn new(sources: &Sources, history: History, stages: &'a Stages<'a>) -> Result<Self> {
        let mut archives = sources
            .0
            .iter()
            .map(|clones| clones.open(stages).map(|archive| (archive, clones)))
            .collect::<Result<Vec<_>>>()?;
        let merit = |archive: &Archive| {
            (
                archive
                    .log_status()
                    .map(|status| (status.point.time, status.point.number)),
                !archive.is_in_doubt(),
                archive.points().map_or(0, |points| points.len()),
            )
        };

        archives.sort_by_cached_key(|(archive, _)| std::cmp::Reverse(merit(archive)));
        let (mut source, clones) = archives.remove(0);
        let (open_end, is_end_suspect) = clones.open_end(&source).unzip();
        let status = source.log_status().context("only a volume with the log layout can be copied to a disc, or without its history; copy this one to an image file, without --history")?;
        let points = source.points()?;
        let relatives = archives
            .into_iter()
            .map(|(archive, _)| Relative::new(archive, &points))
            .collect::<Result<_>>()?;
        let (publication, mut notices) = (source.publication(), source.notices());
        let steps = Steps::new(
            &mut source,
            history,
            publication.map(|publication| publication.point),
            &mut stages("reading the points"),
        )?;
        let tree = publication
            .map(|publication| published_tree(&mut source, &publication))
            .transpose()?
            .flatten();

        notices.extend(open_end);
        if publication.is_some() && tree.is_none() {
            notices.push("the published tree of the source is damaged, so the copy is not published; 'optiblk publish' can publish a copy that is on a write-once disc".into());
        }
        let report = Report {
            points: steps.steps.len(),
            in_doubt: steps.in_doubt || source.is_in_doubt() || is_end_suspect == Some(true),
            notices,
            ..Report::default()
        };

        source.check_healer()?;
        Ok(Self {
            source,
            status,
            relatives,
            history,
            steps,
            published: publication.zip(tree),
            report,
            stages,
        })
    }

    pub(super) fn source_end(&self) -> DiscSector {
        self.status.condition.superblock.end
    }

    pub(super) fn is_published(&self) -> bool {
        self.published.is_some()
    }

    pub(super) fn has_parity(&self) -> bool {
        self.status.condition.superblock.parity_permille().is_some()
            || !self.status.protection.area.is_empty()
    }

    fn descriptors(&self) -> Sectors {
        let entries = self
            .published
            .iter()
            .map(|(_, tree)| Sectors::of_count(tree.0.len() + tree.0.len() / 8 + 640));

        entries.sum()
    }

    /// About how much of a `medium` the points and the published tree take.
    pub(super) fn cost(&self, medium: &Medium) -> Sectors {
        const SUMMARY: Sectors = Sectors(3);

        let of_step = |step: &Step| {
            let (data, link) = (step.data(), u32::from(medium.links));

            (data + data / 128 + SUMMARY).ceil(medium.unit)
                + (link + u32::from(data > medium.unit)) * medium.unit
        };

        self.steps
            .steps
            .iter()
            .map(of_step)
            .fold(self.descriptors(), Sectors::saturating_add)
    }

    fn origin(&self) -> Origin {
        let numbers = self.steps.steps.iter().map(|step| step.point.0.number);

        Origin {
            id: self.status.condition.superblock.id(),
            last_point: numbers.clone().last().unwrap_or_default(),
            selection: xxh64(
                &numbers
                    .flat_map(|number| number.0.to_le_bytes())
                    .collect::<Vec<_>>(),
                0,
            ),
        }
    }

    /// Formats the destination, unless an earlier run of this same copy has.
    fn prepare<H: Platform>(
        &self,
        mut drive: &mut dyn Drive,
        check_empty: &mut CheckEmpty<'_>,
    ) -> Result<bool> {
        let (medium, source, origin) = (
            drive.medium()?,
            &self.status.condition.superblock,
            Some(self.origin()),
        );

        match Superblock::find::<H>(&mut drive, &medium) {
            Ok((found, _))
                if found.origin() == origin
                    && medium.next.is_some_and(|next| next < found.start) => {}
            Ok((found, _)) if found.origin() == origin => return Ok(false),
            Err(Error::Unfinished)
                if superblock_in_head(drive, DiscSector(0))?
                    .is_some_and(|first| first.origin() == origin) => {}
            Ok((found, _)) if medium.access == Access::Sequential && found.origin().is_some_and(|found| found.id == source.id()) => bail!(
                "this {} holds data: a copy of this volume with other points; if that copy was interrupted, repeat it with the same --history, and otherwise use a blank disc",
                medium.name
            ),
            _ if medium.access == Access::Sequential && !medium.is_blank() => {
                bail!("this {} holds data; use a blank disc", medium.name)
            }
            _ => check_empty(drive)?,
        }
        let texts = Texts::for_notice(LayoutKind::Log, source.label, H::now());
        let plan = Plan {
            layout: Some(LayoutKind::Log),
            sectors: Some(source.sectors),
            label: source.label,
            extras: Extras {
                guide: texts.guide(),
                ..Extras::default()
            },
            parity_permille: source.parity_permille(),
            origin,
            ..Plan::default()
        };
        let sessions = medium.cost_of_sessions(
            u32::from(self.is_published() && medium.access == Access::Sequential),
            HEAD_SECTORS,
        );
        let (needed, room) = (
            self.cost(&medium).saturating_add(sessions),
            plan.room_for_writes::<H>(&medium)?,
        );

        ensure!(
            needed <= room,
            "the copy needs {} MiB, and this {} has room for {} MiB; {}",
            needed.size().div_ceil(1 << 20),
            medium.name,
            room.size() >> 20,
            match self.history {
                History::All => "'--history marks' and '--history none' may need less",
                History::Marks => "'--history none' may need less",
                History::None => "use a larger disc",
            }
        );
        format::<H>(drive, &plan)?;
        Ok(true)
    }

    /// Writes one `piece` of the source, which has the sectors from `address` on since a `point`.
    fn copy_piece<H: Platform>(
        &mut self,
        replay: &mut Replay<'_, H>,
        point: PointNumber,
        address: LogicalSector,
        piece: Span<DiscSector>,
    ) -> Result<()> {
        let (mut data, mut lost) = (vec![0; piece.len().bytes()], Vec::new());

        for sector in self
            .source
            .read_version(address, piece, &mut data)?
            .into_iter()
            .flat_map(Span::iter)
        {
            let (at, out, mut is_found) = (
                piece.start + (sector - address),
                &mut data[(sector - address).bytes()..][..SECTOR_BYTES],
                false,
            );

            for relative in &mut self.relatives {
                is_found = is_found || relative.read(&self.source, point, (sector, at), out)?;
            }
            if !is_found {
                match self.steps.present.locate(Span::single(sector)) == [Span::single(at)] {
                    true => add(&mut self.report.lost.damaged, Span::single(sector)),
                    false => add(&mut self.report.lost.history, Span::single(at)),
                }
                add(&mut lost, Span::single(sector));
            }
        }
        // A sector must not be recorded as lost for want of temporary space.
        self.source.check_healer()?;
        for whole in without(&[Span::at(address, piece.len())], &lost) {
            replay.write(
                whole.start,
                &data[(whole.start - address).byte_range(whole.len())],
            )?;
        }
        Ok(lost
            .into_iter()
            .flat_map(Span::iter)
            .try_for_each(|sector| replay.lose(sector))?)
    }

    /// Verifies what an interrupted run has written to the `copy`, so that the point at which that run stopped gets only
    /// the sectors that it still lacks.
    fn resume<H: Platform>(&mut self, drive: &mut dyn Drive, copy: &log::Status) -> Result<()> {
        let mut volume = Volume::<H, _>::open(drive, &Options::default(), None)?;
        let (mut progress, mut cursor) = (
            (self.stages)("checking the interrupted copy"),
            DiscSector(0),
        );
        let (mut lacks_sectors, mut written) = (false, Vec::new());

        for chunk in Span::new(DiscSector(0), copy.log_end).split(CHUNK) {
            volume.audit(chunk, &mut cursor, &mut |_| lacks_sectors = true)?;
            progress(chunk.end.0.into(), copy.log_end.0.into());
        }
        volume.extents(&mut |span, at| written.extend((at >= copy.point.end).then_some(span)))?;
        tidy(&mut written);
        self.steps.leave_out(copy.point.number, &written);
        self.report.in_doubt |= lacks_sectors;
        self.report.notices.push(match lacks_sectors {
            true => "an interrupted copy has been finished, but sectors that the earlier run wrote are lost or damaged; 'optiblk check' on the copy lists them".into(),
            false => "an interrupted copy has been finished".into(),
        });
        Ok(())
    }

    /// Writes the points after the one that is `done`.
    fn write_points<H: Platform>(
        &mut self,
        drive: &mut dyn Drive,
        done: PointNumber,
    ) -> Result<()> {
        let mut steps = std::mem::take(&mut self.steps.steps);

        steps.retain(|step| step.point.0.number > done);
        let (mut progress, mut written) = ((self.stages)("copying"), 0);
        let all = steps.iter().map(|step| u64::from(step.data())).sum();
        let mut replay = Replay::<H>::open(drive)?;

        for step in steps {
            let mut extents: Vec<_> = step.written.extents().collect();

            extents.sort_by_key(|&(_, at)| at);
            step.zeroed.iter().try_for_each(|&span| replay.zero(span))?;
            for (span, at) in extents {
                for piece in Span::at(at, span.len()).split(CHUNK) {
                    self.copy_piece(
                        &mut replay,
                        step.point.0.number,
                        span.start + (piece.start - at),
                        piece,
                    )?;
                    written += u64::from(piece.len());
                    progress(written, all);
                }
            }
            replay.add_point(&step.point)?;
            if step.point.0.origin != PointNumber::NONE {
                drop(replay);
                replay = Replay::open(drive)?;
            }
        }
        Ok(replay.close()?)
    }

    fn parity_request(&self) -> Option<Request> {
        let amount = self
            .status
            .condition
            .superblock
            .parity_permille()
            .map_or(Amount::DEFAULT, Amount::Permille);

        self.has_parity().then(|| Request {
            may_shrink: true,
            ..Request::new(amount)
        })
    }

    /// Publishes the copy, and seals it if it has no room to go on afterwards. Returns whether it is sealed.
    fn publish<H: Platform>(&mut self, drive: &mut dyn Drive, copy: &log::Status) -> Result<bool> {
        let (Some((publication, tree)), medium) = (&self.published, drive.medium()?) else {
            return Ok(false);
        };

        if medium.access != Access::Sequential {
            self.report
                .notices
                .push("the copy is not published, since a block device has no sessions".into());
            return Ok(false);
        }
        let options = Options {
            at: Some(publication.point),
            ..Options::with_smallest_buffer()
        };
        let (superblock, mut placement) = (copy.condition.superblock, Placement::default());
        let goes_on = !copy.protection.ends_log(&superblock)
            && superblock.end - medium.first_free()
                > self.descriptors() + medium.cost_of_sessions(3, HEAD_SECTORS) + 32 * medium.unit;

        Volume::<H, _>::open(&mut *drive, &options, None)?
            .extents(&mut |span, at| placement.push(span, at))?;
        let state = State {
            volume: superblock.id(),
            point: publication.point,
            tree,
            placement: &placement,
        };
        let ending = if goes_on {
            Ending::GoOn
        } else {
            Ending::Seal(self.parity_request())
        };

        self.report.parity = publish::<H>(
            drive,
            &state,
            ending,
            false,
            &mut (self.stages)("publishing"),
        )?
        .parity;
        self.report.published = Some(publication.point);
        if !goes_on {
            self.report
                .notices
                .push("the copy is sealed, since it is too full to go on after a publish".into());
        }
        Ok(!goes_on)
    }

    pub(super) fn run<H: Platform>(
        mut self,
        drive: &mut dyn Drive,
        check_empty: &mut CheckEmpty<'_>,
    ) -> Result<Report> {
        let status_of = |drive: &mut dyn Drive| match Volume::<H, _>::open(
            drive,
            &Options::with_smallest_buffer(),
            None,
        )?
        .status()
        {
            Status::Log(status) => Ok(status),
            _ => Err(Error::NoPoints),
        };
        let (is_new, last_point) = (
            self.prepare::<H>(drive, check_empty)?,
            self.origin().last_point,
        );
        let copy = status_of(drive)?;
        let (superblock, newest) = (copy.condition.superblock, copy.point);
        let lacks_publication = self.is_published()
            && !superblock.has_anchors()
            && (superblock.publication().is_none()
                || copy.condition.read_only == Some(Error::NotWritable));
        let lacks_parity = self.has_parity()
            && !copy.is_sealed
            && !copy.protection.uncovered(copy.log_end).is_zero();
        let is_torn = newest.torn
            && self
                .steps
                .steps
                .iter()
                .any(|step| step.point.0.number == newest.number && !step.point.0.torn);
        let lacks_records = copy.condition.recovery.unclean;

        ensure!(
            is_new
                || newest.number < last_point
                || (newest.number == last_point
                    && (lacks_publication || lacks_parity || lacks_records)),
            "the destination holds data: a complete copy of this volume"
        );
        ensure!(
            !is_torn,
            "the interruption of this copy has torn point {}; use a blank disc",
            newest.number
        );
        if !is_new {
            self.resume::<H>(drive, &copy)?;
        }
        if newest.number < last_point || lacks_records {
            self.write_points::<H>(drive, newest.number)?;
        }
        self.report.published = superblock
            .publication()
            .map(|publication| publication.point);
        let is_sealed = (lacks_publication || is_new) && self.publish::<H>(drive, &copy)?;

        if let Some(request) = self.parity_request().filter(|_| !is_sealed) {
            let mut appender =
                Appender::<H>::open(drive, Some(superblock.id()), TornEnd::AcceptTear)?;

            self.report.parity = protect(&mut appender, &request, &mut (self.stages)("protecting"))
                .context("the copy is complete, but it could not be given parity")?;
        }
        tidy(&mut self.report.lost.damaged);
        tidy(&mut self.report.lost.history);
        Ok(Report {
            id: Some(superblock.id()),
            ..self.report
        })
    }
}
