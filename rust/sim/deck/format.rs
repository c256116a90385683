// SPDX-License-Identifier: GPL-2.0

//! FORMAT UNIT and BLANK.
//!
//! The simulation has no clock of its own, so work that goes on after its command has returned
//! advances with each command that asks how the drive is.

use super::Deck;
use crate::{
    media::Family,
    scsi::{Cdb, Data, Outcome},
    units::{Lba, Nanos, SECTOR_BYTES_U32},
    Media, Quirk, Sense, Store,
};

/// The commands that a format or blanking in the foreground lasts, and one in the background.
const JOB_STEPS: u16 = 8;
const BACKGROUND_STEPS: u32 = 64;

/// What it takes to write only the lead-in and the tables.
const QUICK: Nanos = Nanos::from_millis(40_000);

/// The types of format.
const FULL: u8 = 0x00;
const PACKETS: u8 = 0x10;
const QUICK_FORMAT: u8 = 0x15;
const BACKGROUND: u8 = 0x26;
const WITH_SPARES: u8 = 0x30;
const WITHOUT_SPARES: u8 = 0x31;
const RECORDABLE: u8 = 0x32;

/// What a BD with spares keeps of its 12,219,392 sectors.
const BD_SPARED: u64 = 11_826_176;

#[derive(Clone, Copy)]
pub(super) struct Job {
    /// The sectors of the track that it ends with: zero for a quick format, and none for a blanking.
    track: Option<u32>,
    /// Whether it passes over every sector.
    erases: bool,
    done: u16,
}

impl<S: Store> Deck<'_, S> {
    /// The types of format that the disc can be given, with the sectors that each leaves.
    fn formats(&self) -> impl Iterator<Item = (u8, u32)> {
        let (all, block) = (self.disc.end().0, self.disc.block_sectors());
        let spared = (u64::from(all) * BD_SPARED).checked_div(Media::BdRe.sectors().into());
        let spared = spared
            .and_then(|sectors| u32::try_from(sectors).ok())
            .unwrap_or(all);
        let spared = (spared - spared % block.max(1)).max(block);
        let (media, is_bd) = (self.disc.media(), self.family() == Family::Bd);
        let types: &[u8] = match media {
            Some(Media::CdRw) if !self.has(Quirk::OldFormat) => &[PACKETS],
            Some(Media::DvdRw) => &[FULL, PACKETS, QUICK_FORMAT],
            Some(Media::DvdPlusRw) => &[BACKGROUND],
            Some(Media::DvdRam) => &[FULL],
            Some(Media::BdRe) => &[FULL, WITH_SPARES, WITHOUT_SPARES],
            Some(Media::BdR) if self.next_writable() == Lba(0) && self.disc.spares().0 == 0 => {
                &[FULL, RECORDABLE]
            }
            _ => &[],
        };

        types.iter().map(move |&kind| {
            (
                kind,
                if is_bd && kind != WITHOUT_SPARES {
                    spared
                } else {
                    all
                },
            )
        })
    }

    /// READ FORMAT CAPACITIES.
    pub(crate) fn read_format_capacities(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const UNFORMATTED: u32 = 1 << 24;
        const FORMATTED: u32 = 2 << 24;

        let (sectors, state) = match (self.disc.is_formatted(), self.formats().next().is_some()) {
            (true, _) => (self.complete_end()?, FORMATTED),
            (false, true) => (self.disc.end(), UNFORMATTED),
            (false, false) => (self.disc.end(), FORMATTED),
        };

        data.respond(cdb.u16(7), |out| {
            out.u32(0).u32(sectors.0).u32(state | SECTOR_BYTES_U32);
            for (kind, sectors) in self.formats() {
                let parameter = match kind {
                    PACKETS | QUICK_FORMAT => self.disc.block_sectors(),
                    BACKGROUND => 0,
                    _ => SECTOR_BYTES_U32,
                };

                out.u32(sectors).u32((u32::from(kind) << 26) | parameter);
            }
            out.finish(4)
        })
    }

    /// FORMAT UNIT.
    pub(crate) fn format_unit(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const IMMEDIATE: u8 = 0x02;
        const RESTART: u32 = 1;
        const OPTIONS_VALID: u8 = 0x80;
        const WITH_OVERWRITE: u8 = 0;
        const WITHOUT_OVERWRITE: u8 = 1;
        const WITH_OLD_LIST: u8 = 0x17;

        if cdb.0[1] == WITH_OLD_LIST && self.has(Quirk::OldFormat) {
            return self.format_with_code_7(data);
        }
        let media = self
            .disc
            .media()
            .filter(|_| self.formats().next().is_some());
        let media = media.ok_or(Sense::CANNOT_FORMAT)?;

        if cdb.0[1] & 0x1f != 0x11 {
            return Err(Sense::INVALID_FIELD);
        }
        let list = data.parameters(12)?.first_chunk::<12>();
        let &[_, flags, _, length, a, b, c, d, kind, x, y, z] =
            list.ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        let (asked, subtype, kind, parameter) = (
            u32::from_be_bytes([a, b, c, d]),
            kind & 3,
            kind >> 2,
            u32::from_be_bytes([0, x, y, z]),
        );
        let offered = self
            .formats()
            .find(|&(offered, _)| offered == kind && length == 8);
        let (_, sectors) = offered.ok_or(Sense::INVALID_PARAMETER)?;

        if ![0, sectors, u32::MAX].contains(&asked)
            || (kind == PACKETS && parameter != self.disc.block_sectors())
        {
            return Err(Sense::INVALID_PARAMETER);
        }
        let is_sloppy =
            (kind == BACKGROUND && asked == 0) || flags & (IMMEDIATE | OPTIONS_VALID) == IMMEDIATE;

        if is_sloppy && self.has(Quirk::StrictFields) {
            return Err(Sense::INVALID_PARAMETER);
        }
        if media == Media::BdR {
            if ![WITH_OVERWRITE, WITHOUT_OVERWRITE].contains(&subtype) {
                return Err(Sense::INVALID_PARAMETER);
            }
            return Ok(self.disc.keep_spares(sectors, subtype == WITH_OVERWRITE)?);
        }
        self.check_formattable()?;
        if kind == BACKGROUND && parameter & RESTART != 0 {
            if !self.disc.is_formatted() {
                return Err(Sense::SEQUENCE_ERROR);
            }
            self.state.background = self.disc.prepared() < self.disc.end();
            return Ok(());
        }
        if kind == QUICK_FORMAT {
            return self.start_job(Some(0), false, flags & IMMEDIATE != 0);
        }
        self.start_job(Some(sectors), media.is_sequential(), flags & IMMEDIATE != 0)
    }

    /// Fails if the disc has to be blanked first, or the write parameters do not suit a format.
    fn check_formattable(&self) -> Outcome {
        let is_cd = self.family() == Family::Cd;

        if is_cd && !self.parameters.has_fixed_packets() && !self.has(Quirk::PickyPage) {
            Err(Sense::ILLEGAL_MODE)
        } else if self.is_failed_burn()
            || (is_cd && !self.disc.is_formatted() && self.next_writable() > Lba(0))
        {
            Err(Sense::CANNOT_FORMAT)
        } else {
            Ok(())
        }
    }

    /// FORMAT UNIT as CD-RW drives had it before the list of capacities.
    fn format_with_code_7(&mut self, data: &mut Data<'_>) -> Outcome {
        const IMMEDIATE: u8 = 0x02;

        let list = data.parameters(16)?.first_chunk::<16>();
        let &[_, flags, .., a, b, c, d] = list.ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        let end = Lba(u32::from_be_bytes([a, b, c, d]));

        if self.disc.media() != Some(Media::CdRw) {
            return Err(Sense::CANNOT_FORMAT);
        } else if end == Lba(0)
            || end > self.disc.end()
            || !end.is_aligned(self.disc.block_sectors())
        {
            return Err(Sense::INVALID_PARAMETER);
        }
        self.check_formattable()?;
        self.start_job(Some(end.0), true, flags & IMMEDIATE != 0)
    }

    /// BLANK, of the whole disc or of its lead-in.
    pub(crate) fn blank(&mut self, cdb: &Cdb) -> Outcome {
        const IMMEDIATE: u8 = 0x10;

        if !matches!(self.disc.media(), Some(Media::CdRw | Media::DvdRw)) {
            return Err(Sense::CANNOT_WRITE_FORMAT);
        }
        match cdb.0[1] & 7 {
            kind @ (0 | 1) => self.start_job(None, kind == 0, cdb.flag(1, IMMEDIATE)),
            _ => Err(Sense::INVALID_FIELD),
        }
    }

    /// What was on the disc is lost from here on, and an interruption leaves it unformatted.
    fn start_job(&mut self, track: Option<u32>, erases: bool, immediate: bool) -> Outcome {
        let job = Some(Job {
            track,
            erases,
            done: 0,
        });

        self.disc.unformat()?;
        *self.state = super::Volatile {
            job,
            limits: self.state.limits,
            ..Default::default()
        };
        while !immediate && self.state.job.is_some() {
            self.step_job()?;
        }
        Ok(())
    }

    /// Returns what a command gets while the job lasts.
    fn step_job(&mut self) -> Result<Option<Sense>, Sense> {
        let Some(mut job) = self.state.job.take() else {
            return Ok(None);
        };
        let pass = self
            .write_rate()
            .pass(self.family(), Lba(0), self.disc.end().0);

        self.stats.drive_time +=
            Nanos(if job.erases { pass + QUICK } else { QUICK }.0 / u64::from(JOB_STEPS));
        job.done += 1;
        if job.done < JOB_STEPS {
            let busy = job
                .track
                .map_or(Sense::OPERATION_IN_PROGRESS, |_| Sense::FORMAT_IN_PROGRESS);

            self.state.job = Some(job);
            return Ok(Some(Sense {
                progress: Some(job.done * (u16::MAX / JOB_STEPS + 1)),
                ..busy
            }));
        }
        if job.erases {
            self.disc.erase()?;
        }
        if job.track == Some(0) {
            self.disc.start_growing()?;
        } else if let Some(sectors) = job.track {
            self.state.background = self.disc.media() == Some(Media::DvdPlusRw);
            self.disc.format(
                sectors,
                Lba(if self.state.background { 0 } else { sectors }),
            )?;
        }
        Ok(None)
    }

    /// Fails while a job keeps the drive busy.
    pub(crate) fn check_free(&mut self) -> Outcome {
        if let Some(left) = self.state.unready_commands.checked_sub(1) {
            self.state.unready_commands = left;
            return Err(Sense::NOT_READY);
        }
        self.check_closed()?;
        self.step_job()?.map_or(Ok(()), Err)
    }

    /// Fails while the disc is being formatted or blanked, in the background too.
    pub(crate) fn check_removable(&mut self) -> Outcome {
        self.check_free()?;
        (!self.state.background)
            .then_some(())
            .ok_or(Sense::FORMAT_IN_PROGRESS)
    }

    /// TEST UNIT READY. A host that only asks leaves the drive time for a format in the background.
    pub(crate) fn idle(&mut self) -> Outcome {
        if self.state.background {
            let end = self.disc.end();

            self.disc
                .prepare_to(self.disc.prepared() + end.0.div_ceil(BACKGROUND_STEPS))?;
            self.state.background = self.disc.prepared() < end;
        }
        Ok(())
    }

    /// As READ DISC INFORMATION tells it: none, stopped, running or complete.
    pub(super) fn background_status(&self) -> u8 {
        match self.disc.media() {
            Some(Media::DvdPlusRw) if self.state.background => 2,
            Some(Media::DvdPlusRw) if self.disc.prepared() == self.disc.end() => 3,
            Some(Media::DvdPlusRw) => self.disc.is_formatted().into(),
            _ => 0,
        }
    }
}
