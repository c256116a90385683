// SPDX-License-Identifier: GPL-2.0

//! Repairing a log in place: appending what parity has reconstructed, and a table of where that now lies.
//!
//! Each step looks at the disc for whether it is needed, so a repair that was interrupted can be repeated.

use crate::{
    archive::{holds_data, Archive, Findings, Progress},
    parity::{coverage::superblock_in_head, protect, Amount, Health, Request},
    publish::{publish, published_tree, Ending, State},
    spans::{tidy, total, within, without},
    udf::volume::Volume,
};
use anyhow::{bail, ensure, Context, Result};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    cache::Platform,
    device::{Access, Drive, PAIR},
    error::Error,
    layout::log::{self, resolve, Move},
    ondisc::superblock::{Publication, Role, Superblock, HEAD_SECTORS},
    ops::{
        append::{Appender, TornEnd},
        publish::End,
    },
};
use std::collections::VecDeque;

const BEYOND_PARITY: &str = "records of the log are unreadable beyond what parity can give back, and a repair would make that loss final; clean the disc and try again";
const COPY: &str =
    "'optiblk copy' saves it to another disc or an image, with all that parity can give back";

/// The pairs of sectors that are written and read back at once: 8 MiB.
const BATCH: usize = 2048;

/// The batches in a row of which nothing may read back, before the disc counts as too bad.
const MAX_FUTILE_BATCHES: u32 = 16;

/// How a repair has gone.
#[derive(Debug)]
pub struct Report {
    /// The damage that parity could not undo.
    pub remaining: Findings,
    /// The state of the disc before the repair.
    pub health: Health,
    /// The sectors that have been written again, and those of parity.
    pub repaired: Sectors,
    /// See [`Self::repaired`].
    pub parity: Sectors,
    /// What other computers see, if the disc has been published anew.
    pub published: Option<Publication>,
    /// The disc was published, and its tree is beyond repair.
    pub lost_publication: bool,
}

/// Fills a pair of sectors with what belongs at a position.
type ReadPair<'a, 'd, H> =
    dyn FnMut(&mut Appender<'d, H>, DiscSector, &mut [u8]) -> Result<()> + 'a;

/// Appends the pairs of sectors in `spans`, until each reads back. Returns the moves in order.
fn append_pairs<'d, H: Platform>(
    appender: &mut Appender<'d, H>,
    spans: &[Span<DiscSector>],
    read: &mut ReadPair<'_, 'd, H>,
    progress: &mut Progress<'_>,
) -> Result<Vec<Move>> {
    let mut queue: VecDeque<_> = spans.iter().flat_map(|span| span.split(PAIR)).collect();
    let (mut moves, mut futile_batches, all) = (Vec::new(), 0, u64::from(total(spans)));

    while !queue.is_empty() {
        let (pairs, start): (Vec<_>, _) = (
            queue.drain(..queue.len().min(BATCH)).collect(),
            appender.next_position()?,
        );
        // On a CD, a write may begin at an odd position.
        let (first, mut failed) = (start.ceil(PAIR), Vec::new());
        let mut data = vec![0; (first - start).bytes() + pairs.len() * PAIR.bytes()];

        for (pair, out) in pairs
            .iter()
            .zip(data[(first - start).bytes()..].chunks_mut(PAIR.bytes()))
        {
            read(appender, pair.start, out)?;
        }
        appender.append(&data, &mut |at| failed.push(at.floor(PAIR)))?;
        appender.add_summary()?;
        futile_batches += 1;
        for (from, to) in pairs
            .into_iter()
            .zip((first.0..).step_by(PAIR.get().index()).map(DiscSector))
        {
            if failed.binary_search(&to).is_ok() {
                queue.push_back(from);
            } else {
                moves.push(Move { from, to });
                futile_batches = 0;
            }
        }
        if futile_batches > MAX_FUTILE_BATCHES {
            return Err(Error::WriteFailed {
                at: start,
                cause: None,
            }
            .into());
        }
        progress(2 * moves.len() as u64, all);
    }
    Ok(joined(moves))
}

/// Sorts `moves`, and joins those that continue each other.
fn joined(mut moves: Vec<Move>) -> Vec<Move> {
    moves.sort_by_key(|entry| entry.from.start);
    moves.dedup_by(|next, last| {
        let continues = last.from.end == next.from.start && last.destination().end == next.to;

        if continues {
            last.from.end = next.from.end;
        }
        continues
    });
    moves
}

/// One table for the `old` moves and the `new`, which may have moved some of the same sectors on.
fn merged(old: &[Move], new: &[Move]) -> Vec<Move> {
    let moved_on = |entry: Move| {
        resolve(new, entry.destination()).map(move |piece| Move {
            from: Span::at(
                entry.from.start + (piece.from.start - entry.to),
                piece.from.len(),
            ),
            to: piece.to,
        })
    };

    joined(
        old.iter()
            .copied()
            .flat_map(moved_on)
            .chain(new.iter().copied())
            .collect(),
    )
}

/// The pairs of sectors that can be written again. A sector whose reconstruction the log's own checksum has
/// refused stays where it is, and so does the neighbour of a lost sector.
fn repairable(
    archive: &mut Archive,
    remaining: &Findings,
    health: &Health,
) -> Result<Vec<Span<DiscSector>>> {
    let in_pairs = |spans: Vec<Span<DiscSector>>| {
        let mut pairs = spans.into_iter().map(|span| span.round_out(PAIR)).collect();

        tidy(&mut pairs);
        pairs
    };
    let mut refused = archive.damaged_places(remaining)?;

    refused = without(&refused, &remaining.unreadable);
    refused.extend(&health.lost);
    let (pairs, plan) = (in_pairs(health.reconstructed.clone()), archive.plan()?);
    let neighbours = without(&pairs, &health.reconstructed);

    // Data that had rotted before it was protected must not be moved as zeros, since it may have no checksum.
    for at in neighbours
        .into_iter()
        .flat_map(|span| within(&remaining.unreadable, span))
        .flat_map(Span::iter)
    {
        let is_data = plan
            .within(Span::single(at))
            .any(|(_, purpose)| holds_data(purpose));

        match archive.drive().read(at, &mut [0; SECTOR_BYTES], false) {
            Err(error) if !error.is_local() => return Err(error.into()),
            Err(_) if is_data => refused.push(Span::single(at)),
            _ => {}
        }
    }
    Ok(without(&pairs, &in_pairs(refused)))
}

/// Reads a pair through the healer. A sector that no parity covers and that cannot be read holds nothing.
fn read_pair<H: Platform>(
    appender: &mut Appender<'_, H>,
    at: DiscSector,
    pair: &mut [u8],
    reconstructed: &[Span<DiscSector>],
) -> Result<()> {
    for (at, sector) in Span::at(at, PAIR).iter().zip(pair.chunks_mut(SECTOR_BYTES)) {
        match appender.read(at, sector) {
            Err(Error::Drive(error))
                if error.is_local() && within(reconstructed, Span::single(at)).next().is_none() =>
            {
                sector.fill(0)
            }
            result => result?,
        }
    }
    Ok(())
}

fn open<'d, H: Platform>(
    drive: &'d mut dyn Drive,
    superblock: &Superblock,
) -> Result<Appender<'d, H>> {
    Appender::open(drive, Some(superblock.id()), TornEnd::AcceptTear).map_err(|error| match error {
        Error::RecordsLost(_) | Error::DamagedEnd => anyhow::anyhow!("{BEYOND_PARITY}; {COPY}"),
        Error::Full => anyhow::anyhow!("{error}; {COPY}"),
        error => error.into(),
    })
}

/// Whether the driver, which knows no parity, would find the log's own superblock.
fn has_head<H: Platform>(mut drive: &mut dyn Drive, superblock: &Superblock) -> Result<bool> {
    let medium = drive.medium()?;

    match Superblock::find::<H>(&mut drive, &medium) {
        Err(Error::Drive(error)) if !error.is_local() => Err(error.into()),
        found => {
            Ok(found.is_ok_and(|(found, _)| found.id() == superblock.id() && !found.is_stand_in()))
        }
    }
}

/// Whether other computers find the `publication`, and the log goes on after it. An interrupted publish can leave
/// a last session that lacks its anchor, or a torn head that the next session will put in front of the UDF.
fn is_shown(drive: &mut dyn Drive, log: &log::Status, publication: &Publication) -> Result<bool> {
    let (head, mut anchor) = (drive.medium()?.last_session, [0; SECTOR_BYTES]);
    let role = |superblock: &Superblock| {
        superblock
            .continuation
            .map(|continuation| continuation.role)
    };
    let superblock = &log.condition.superblock;
    let goes_on =
        role(superblock) == Some(Role::Log) && log.log_end >= superblock.session_gap().end;
    let is_ours = superblock_in_head(drive, head)?.is_some_and(|found| {
        role(&found) == Some(Role::Udf) && found.publication() == Some(*publication)
    });
    let at = head + Sectors(256);

    match drive.read(at, &mut anchor, false) {
        Err(error) if !error.is_local() => Err(error.into()),
        result => Ok(result.is_ok() && anchor == Volume::anchor(head, at) && is_ours && goes_on),
    }
}

/// Writes the head of a log on a block device into its old place again. On a disc, the log needs a new session,
/// and this returns what the head of that session has to say.
fn restore_head<H: Platform>(
    mut appender: Appender<'_, H>,
    superblock: &Superblock,
) -> Result<Option<End>> {
    if appender.medium().access == Access::Sequential {
        return Ok(Some(appender.finish(superblock.publication(), false)?));
    }
    let mut pair = [0; 2 * SECTOR_BYTES];
    let moved: Vec<_> = appender
        .skips_and_moves()
        .1
        .iter()
        .map(|entry| {
            entry
                .from
                .intersect(Span::at(superblock.head, HEAD_SECTORS))
        })
        .collect();

    for span in moved.into_iter().flat_map(|span| span.split(PAIR)) {
        let to = resolve(appender.skips_and_moves().1, span)
            .next()
            .map_or(span.start, |piece| piece.to);

        appender.read(to, &mut pair)?;
        // Some of the places may be bad for good.
        let _ = appender.drive().write(span.start, &pair);
    }
    appender.drive().flush()?;
    Ok(None)
}

/// Refuses a disc that cannot be repaired in place, before it is read.
fn check_writable(archive: &Archive) -> Result<log::Status> {
    let status = archive.log_status().context("only a volume with the log layout can have parity; 'optiblk copy' saves what is left to an image")?;
    let superblock = status.condition.superblock;
    let is_sealed = status.is_sealed || status.protection.ends_log(&superblock);

    ensure!(archive.healer().is_some(), "the disc has no parity to repair it with; 'optiblk copy' and 'optiblk export' save what is left");
    ensure!(
        !is_sealed,
        "the disc is sealed, so nothing can be added to it; {COPY}"
    );
    ensure!(
        archive.medium.access
            == if superblock.has_anchors() {
                Access::Random
            } else {
                Access::Sequential
            },
        "this disc or image takes no more writes, or not in this drive; {COPY}"
    );
    Ok(status)
}

/// Repairs the log in an `archive` that [`Archive::recover`] has opened on a drive that may be written.
/// `force` gives up an end of the log that one power cut explains.
pub fn repair<H: Platform>(
    mut archive: Archive,
    force: bool,
    reading: &mut Progress<'_>,
    writing: &mut Progress<'_>,
) -> Result<Report> {
    let status = check_writable(&archive)?;
    let superblock = status.condition.superblock;

    ensure!(
        !status.condition.recovery.damaged_end,
        "{BEYOND_PARITY}; {COPY}"
    );
    status.condition.recovery.check_end(force)?;
    let (remaining, health) = archive.examine(reading)?;
    let (health, shared) = health
        .zip(archive.healer().cloned())
        .context("the disc has no parity")?;
    let (mut spans, publication) = (
        repairable(&mut archive, &remaining, &health)?,
        archive.publication(),
    );
    let (repaired, has_head) = (
        total(&spans),
        has_head::<H>(shared.get().disc(), &superblock)?,
    );
    let stale = match publication {
        Some(publication)
            if repaired.is_zero()
                && has_head
                && status.protection.moves.end <= publication.file_set =>
        {
            (!is_shown(shared.get().disc(), &status, &publication)?).then_some(publication)
        }
        publication => publication,
    };
    let tree = stale
        .map(|publication| published_tree(&mut archive, &publication))
        .transpose()?
        .flatten();
    let (old_moves, has_lost_table) = archive
        .log_outline()
        .map(|log| (log.moves, log.status.condition.recovery.moves_lost))
        .unwrap_or_default();

    // A new table would give up the old one, which may be all that leads to the sectors that stay lost.
    ensure!(
        !has_lost_table || (health.lost.is_empty() && remaining.damaged.is_empty() && remaining.history.is_empty()),
        "the record of an earlier repair cannot be read, and parity cannot make up for it; clean the disc and try again, or else {COPY}"
    );
    let placement = stale
        .map(|publication| archive.at(publication.point)?.recorded_placement())
        .transpose()?;

    drop(archive);
    let mut healer = shared.get();
    let (parity, recomputed) = healer.recompute_lost_symbols()?;
    let symbols = Span::at(
        old_moves
            .last()
            .map_or(Move::NOWHERE, |last| last.from.end.max(Move::NOWHERE)),
        parity.ceil(PAIR),
    );
    let (mut appender, mut moves) = (open::<H>(&mut *healer, &superblock)?, old_moves.clone());

    spans.extend(Some(symbols).filter(|symbols| !symbols.is_empty()));
    if !spans.is_empty() || has_lost_table {
        let sessions = 1 + u32::from(!has_head) + 2 * u32::from(tree.is_some());
        let needed = total(&spans)
            + total(&spans) / 16
            + appender.cost_of_moves(old_moves.len() + spans.len())
            + appender.medium().cost_of_sessions(sessions, HEAD_SECTORS);
        let mut read = |appender: &mut Appender<'_, H>, at: DiscSector, pair: &mut [u8]| match at
            >= Move::NOWHERE
        {
            true => recomputed.read(
                (at - symbols.start).0,
                &mut pair[..(parity - (at - symbols.start)).min(PAIR.get()).bytes()],
            ),
            false => read_pair(appender, at, pair, &health.reconstructed),
        };

        if needed > superblock.end - appender.next_position()? {
            bail!(
                "the disc is too full for a repair of {} MiB{}; {COPY}",
                needed.size().div_ceil(1 << 20),
                if superblock.has_anchors() {
                    ", or has lost the anchors that say where its free space begins"
                } else {
                    ""
                }
            );
        }
        moves = merged(
            &old_moves,
            &append_pairs(&mut appender, &spans, &mut read, writing)?,
        );
        appender.record_moves(&moves)?;
    }
    // This also writes a mapping record in the place of any that is lost.
    appender.commit()?;
    drop(appender);
    if !has_head {
        let end = restore_head(open::<H>(&mut *healer, &superblock)?, &superblock)?;

        end.iter()
            .try_for_each(|end| end.continue_log::<H>(&mut *healer, false))?;
        ensure!(
            self::has_head::<H>(healer.disc(), &superblock)?,
            "the head cannot be written again; {COPY}"
        );
    }
    let mut published = None;

    if let (Some(tree), Some(publication), Some(placement)) = (&tree, stale, placement) {
        let state = State {
            volume: superblock.id(),
            point: publication.point,
            tree,
            placement: &placement.moved(&moves),
        };

        published = Some(
            publish::<H>(healer.disc(), &state, Ending::GoOn, false, &mut |_, _| {})
                .context("the volume is repaired, but it could not be published anew")?
                .publication,
        );
    }
    if health.is_unfinished || health.lost_index {
        let amount = superblock
            .parity_permille()
            .map_or(Amount::DEFAULT, Amount::Permille);
        let request = Request {
            whole: health.lost_index,
            may_shrink: true,
            ..Request::new(amount)
        };

        protect(
            &mut open::<H>(healer.disc(), &superblock)?,
            &request,
            writing,
        )
        .context("the volume is repaired, but its lost parity could not be replaced")?;
    }
    Ok(Report {
        remaining,
        health,
        repaired,
        parity,
        published,
        lost_publication: stale.is_some() && tree.is_none(),
    })
}
