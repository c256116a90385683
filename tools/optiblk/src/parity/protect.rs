// SPDX-License-Identifier: GPL-2.0

//! Adding parity to a log: choosing the stretch and the code, computing the parity, and resuming after an
//! interruption.

use super::{
    burn::{footprint, Burn},
    code::Code,
    coverage::LogOutline,
    index::{checksum, hash, Index, ABSENT, MAX_STRETCH},
    scratch::Scratch,
    search::{Search, Stretch},
};
use crate::{
    archive::Progress,
    careful_reader::CarefulReader,
    spans::{add, tidy, total, within},
};
use anyhow::{ensure, Result};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    cache::Platform,
    device::Access,
    error::Error,
    layout::log::{Recovery, MIN_PARITY},
    ondisc::superblock::{Publication, HEAD_SECTORS},
    ops::{append::Appender, parity_page::Credentials},
};

/// How much parity is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    /// This many thousandths of the stretch.
    Permille(u32),
    /// All the room that is left, up to as much as the data. The stretch is the whole recording.
    All,
}

impl Amount {
    /// The share that users get unless they ask for another.
    pub const DEFAULT: Self = Self::Permille(100);
}

/// What [`protect`] is to do.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// See [`Amount`].
    pub amount: Amount,
    /// Cover the whole recording, and not only what is not yet covered.
    pub whole: bool,
    /// The log is about to be sealed, so no data may follow. This too covers the whole recording.
    pub sealing: bool,
    /// Take less parity if the disc has too little room, instead of failing.
    pub may_shrink: bool,
    /// A publication whose descriptors are on the disc, and whose session is not yet.
    pub pending: Option<Publication>,
}

impl Request {
    /// Exactly this `amount`, for what is not yet covered.
    pub fn new(amount: Amount) -> Self {
        Self {
            amount,
            whole: false,
            sealing: false,
            may_shrink: false,
            pending: None,
        }
    }

    fn is_whole(&self) -> bool {
        self.whole || self.sealing || self.amount == Amount::All
    }
}

/// The parity that has been added.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The sectors that it covers.
    pub covered: Sectors,
    /// Its size, without the index.
    pub parity: Sectors,
    /// Whether the disc had no room for all that was asked for.
    pub is_reduced: bool,
    /// Sectors of the log that could not be read, and so are not covered.
    pub unreadable: Vec<Span<DiscSector>>,
}

fn mib(sectors: Sectors) -> u64 {
    sectors.size().div_ceil(1 << 20)
}

struct Job<'a, 'd, H: Platform> {
    appender: &'a mut Appender<'d, H>,
    progress: &'a mut Progress<'a>,
}

impl<H: Platform> Job<'_, '_, H> {
    fn outline(&self) -> LogOutline {
        LogOutline::new(self.appender.status(), self.appender.skips_and_moves())
    }

    /// The position up to which parity may go. The rest is for closing the log, and for the session with which a
    /// seal shows a published tree. Only the parity of a seal knows that no `publication` will need that session.
    fn limit(&self, sealing: bool, publication: Option<Publication>) -> DiscSector {
        let (superblock, medium) = (
            self.appender.status().condition.superblock,
            self.appender.medium(),
        );
        let may_publish = !sealing || publication.or(superblock.publication()).is_some();
        let sessions = u32::from(medium.access == Access::Sequential && may_publish);

        superblock
            .end
            .back(24 * medium.unit + medium.cost_of_sessions(sessions, HEAD_SECTORS))
            .floor(medium.unit)
    }

    /// Computes the parity into temporary space, and sets the checksums and hashes of the `index`. Returns the
    /// sectors that cannot be read. When `resuming`, sectors that were absent before stay so.
    fn encode(
        &mut self,
        index: &mut Index,
        resuming: bool,
    ) -> Result<(Scratch, Vec<Span<DiscSector>>)> {
        let (code, mut unreadable, mut done) = (index.code, Vec::new(), 0);
        let (scratch, all) = (
            Scratch::new(code.parity())?,
            u64::from(code.sectors) + u64::from(code.parity()),
        );
        let mut reader =
            CarefulReader::new(*self.appender.medium(), self.appender.skips_and_moves().1);

        for band in code.bands(0..code.columns) {
            let rows = code.encode(band.clone(), code.rows, &mut |ranks, out| {
                for (run, rank) in index.runs(ranks.clone()).collect::<Vec<_>>() {
                    let (out, mut failed) = (
                        &mut out[Sectors(rank - ranks.start).byte_range(run.len())],
                        Vec::new(),
                    );

                    reader.read(self.appender.drive(), run.start, out, &mut |span, _| {
                        add(&mut failed, span)
                    })?;
                    for ((at, rank), sector) in
                        run.iter().zip(rank..).zip(out.chunks_mut(SECTOR_BYTES))
                    {
                        if within(&failed, Span::single(at)).next().is_some()
                            || (resuming && index.checksum(rank) == ABSENT)
                        {
                            sector.fill(0);
                            index.set_checksum(rank, ABSENT);
                        } else {
                            index.set_checksum(rank, checksum(sector));
                        }
                    }
                    unreadable.append(&mut failed);
                }
                done += ranks.len() as u64;
                (self.progress)(done, all);
                Ok(())
            })?;

            for (row, symbols) in (0..).zip(rows.chunks(band.len() * SECTOR_BYTES)) {
                scratch.write(row * code.columns + band.start, symbols)?;
                for (column, symbol) in band.clone().zip(symbols.chunks(SECTOR_BYTES)) {
                    index.set_hash(code.symbol(row, column), hash(symbol));
                }
            }
        }
        tidy(&mut unreadable);
        // A head may lie on defects.
        let segments = self.outline().segments(index.from);

        Ok((
            scratch,
            unreadable
                .iter()
                .flat_map(|&span| within(&segments, span))
                .collect(),
        ))
    }

    /// Burns what is missing of the parity of the newest area.
    fn resume(&mut self, stretch: Stretch, sealing: bool) -> Result<Report> {
        let Stretch {
            mut header,
            mut index,
        } = stretch;
        let (written, limit) = (
            Span::new(header.area.start, self.appender.next_position()?),
            self.limit(sealing, index.publication),
        );
        let missing: Vec<_> = Search::new(self.appender.drive(), None)?
            .symbols(&index, &[written], &mut || {})?
            .missing()
            .collect();
        let (scratch, unreadable) = self.encode(&mut index, true)?;

        ensure!(
            hash(index.bytes()) == header.digest,
            "the disc has been damaged since its parity was begun; clean it and try again. If 'optiblk repair' cannot mend it, 'optiblk copy' saves it to another disc or an image"
        );
        header.area.end = header
            .area
            .end
            .max(written.end.ceil(self.appender.medium().unit));
        Burn::new(self.appender, &index, &scratch, header, limit, sealing).run(
            &missing,
            false,
            self.progress,
        )?;
        Ok(Report {
            covered: Sectors(index.code.sectors),
            parity: index.code.parity(),
            is_reduced: false,
            unreadable,
        })
    }

    /// The code for the `runs`, and whether the disc has too little room for what the `request` asks for.
    fn choose_code(
        &mut self,
        runs: &[Span<DiscSector>],
        request: &Request,
    ) -> Result<(Code, bool)> {
        let (sectors, medium) = (total(runs), *self.appender.medium());
        let (log_end, room) = (
            self.appender.log_end(),
            self.limit(request.sealing, request.pending) - self.appender.next_position()?,
        );
        // A ring of damage does not spare the gaps and the earlier parity between the runs.
        let base = if request.is_whole() {
            log_end.offset()
        } else {
            sectors
        };
        let wanted = match request.amount {
            Amount::Permille(permille) => (u64::from(base) * u64::from(permille))
                .div_ceil(1000)
                .try_into()
                .map_or(sectors, Sectors),
            Amount::All => sectors,
        }
        .min(sectors)
        .max(MIN_PARITY);
        let cost = |parity| {
            let code = Code::with_parity(sectors, parity);

            footprint(code.parity(), Index::size(runs.len(), &code), &medium)
        };
        let least = if request.may_shrink || request.amount == Amount::All {
            MIN_PARITY
        } else {
            wanted
        };

        ensure!(
            cost(least) <= room,
            "the parity needs {} MiB, and the disc has {} MiB left{}",
            mib(cost(least)),
            room.size() >> 20,
            if cost(MIN_PARITY) <= room {
                "; '--parity all' takes what there is"
            } else {
                ""
            }
        );
        let (mut fits, mut too_much) = (least, wanted + Sectors::ONE);

        while too_much - fits > Sectors::ONE {
            let middle = fits + (too_much - fits) / 2;

            *(if cost(middle) <= room {
                &mut fits
            } else {
                &mut too_much
            }) = middle;
        }
        Ok((
            Code::with_parity(sectors, fits),
            fits < wanted && request.amount != Amount::All,
        ))
    }

    fn add_stretch(&mut self, request: &Request) -> Result<Report> {
        let status = self.appender.status();

        // What the attach has found amiss must be recorded before the area, whose summaries may be lost.
        if status.condition.recovery != Recovery::default() {
            self.appender.set_protection(status.protection)?;
        }
        self.appender.commit()?;
        let from = if request.is_whole() {
            DiscSector(0)
        } else {
            status.protection.covered_end
        };
        let runs = self
            .outline()
            .contents(self.appender.drive(), from, request.pending)?
            .runs;

        ensure!(
            total(&runs) <= MAX_STRETCH,
            "parity covers at most {} GiB at a time",
            MAX_STRETCH.size() >> 30
        );
        let (code, is_reduced) = self.choose_code(&runs, request)?;
        let mut index = Index::new(
            &runs,
            code,
            from,
            request
                .pending
                .or(status.condition.superblock.publication()),
        );
        let (scratch, unreadable) = self.encode(&mut index, false)?;
        let (header, limit) = (
            Burn::header(self.appender, &index)?,
            self.limit(request.sealing, request.pending),
        );
        let symbols: Vec<_> = (0..code.parity().0).collect();

        Burn::new(
            self.appender,
            &index,
            &scratch,
            header,
            limit,
            request.sealing,
        )
        .run(&symbols, true, self.progress)?;
        Ok(Report {
            covered: Sectors(code.sectors),
            parity: code.parity(),
            is_reduced,
            unreadable,
        })
    }
}

/// The stretch of the newest area, if no data follows that area and its index can be read.
fn newest_stretch<H: Platform>(appender: &mut Appender<'_, H>) -> Result<Option<Stretch>> {
    let status = appender.status();

    if status.log_end > status.protection.area.end {
        return Ok(None);
    }
    Ok(Search::new(
        appender.drive(),
        Some(Credentials::of(&status.condition.superblock)),
    )?
    .stretch_at(status.protection.area.start)?)
}

/// The publication that the parity of an interrupted seal is for.
pub fn publication_being_sealed<H: Platform>(
    appender: &mut Appender<'_, H>,
) -> Result<Option<Publication>> {
    let status = appender.status();

    if !status.protection.ends_log(&status.condition.superblock) {
        return Ok(None);
    }
    Ok(newest_stretch(appender)?.and_then(|stretch| stretch.index.publication))
}

/// Finishes any parity that was interrupted, and adds what the `request` then still asks for. Returns a report
/// for each stretch, and none if all is covered already.
pub fn protect<H: Platform>(
    appender: &mut Appender<'_, H>,
    request: &Request,
    progress: &mut Progress<'_>,
) -> Result<Vec<Report>> {
    let status = appender.status();
    let (protection, was_sealing) = (
        status.protection,
        status.protection.ends_log(&status.condition.superblock),
    );
    let (mut reports, mut is_whole) = (Vec::new(), false);

    if !appender.is_writable() {
        return Err(status
            .condition
            .read_only
            .unwrap_or(Error::NotWritable)
            .into());
    }
    let newest = (protection.is_unfinished() || was_sealing)
        .then(|| newest_stretch(appender))
        .transpose()?
        .flatten();
    let mut job = Job {
        appender,
        progress: &mut |done, all| progress(done, all),
    };

    if let Some(stretch) = newest.filter(|stretch| {
        request
            .pending
            .is_none_or(|pending| stretch.index.publication == Some(pending))
    }) {
        is_whole = stretch.index.from == DiscSector(0) && was_sealing >= request.sealing;
        if protection.is_unfinished() {
            reports.push(job.resume(stretch, was_sealing)?);
        }
    }
    // A power cut after the last summary of an area leaves complete parity, and an end that is yet to be recorded.
    if reports.is_empty() && status.condition.recovery.is_in_doubt() {
        job.appender.set_protection(protection)?;
        job.appender.commit()?;
    }
    let status = job.appender.status();
    let is_covered =
        !status.protection.is_unfinished() && status.log_end <= status.protection.area.end;

    if !(is_covered && (is_whole || !request.is_whole())) {
        reports.push(job.add_stretch(request)?);
    }
    Ok(reports)
}
