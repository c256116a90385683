// SPDX-License-Identifier: GPL-2.0

//! Measuring what the specifications leave open about a drive. This writes to the disc.

use optiblk_core::{
    base::{
        host::Host,
        time::Duration,
        units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    },
    device::{
        mmc::{Mmc, Transport},
        Access, Drive, DriveError, Medium, Recorder, Result,
    },
};

/// The first write: 2 MiB.
const FIRST_WRITE: Sectors = Sectors(1024);

/// The flushes of one write unit each that are timed.
const FLUSHES: u32 = 32;

/// How far after the recording a blank sector is read.
const BLANK_DISTANCE: Sectors = Sectors(1024);

/// A name, and what was found. The names of times end in `_ms`.
pub type Finding = (&'static str, String);

fn milliseconds(time: Duration) -> String {
    format!("{}.{:03}", time.as_micros() / 1000, time.as_micros() % 1000)
}

fn yes_or_no(answer: bool) -> String {
    if answer { "yes" } else { "no" }.into()
}

/// Data for `span` in which each sector names its address.
fn pattern(span: Span<DiscSector>) -> Vec<u8> {
    span.iter()
        .flat_map(|sector| (!sector.0).to_le_bytes().repeat(SECTOR_BYTES / 4))
        .collect()
}

/// A drive under test, and where its findings go.
struct Bench<'a, H: Host, T: Transport> {
    drive: &'a mut Mmc<H, T>,
    report: &'a mut dyn FnMut(Finding),
}

impl<H: Host, T: Transport> Bench<'_, H, T> {
    fn note(&mut self, name: &'static str, value: impl ToString) {
        (self.report)((name, value.to_string()));
    }

    /// Does `work`, and notes under this `name` how long it has taken.
    fn time<R>(&mut self, name: &'static str, work: impl FnOnce(&mut Mmc<H, T>) -> R) -> R {
        let started = H::uptime();
        let result = work(self.drive);

        self.note(name, milliseconds(H::uptime().since(started)));
        result
    }

    /// Where the write goes that follows one which has reached `end`.
    fn next(&mut self, medium: &Medium, end: DiscSector) -> Result<DiscSector> {
        match medium.access {
            Access::Sequential => Recorder::next_writable(self.drive),
            _ => Ok(end),
        }
    }

    /// Writes and reads back the first sectors, and returns them.
    fn first_write(&mut self, medium: &Medium) -> Result<Span<DiscSector>> {
        let span = Span::at(self.next(medium, DiscSector(0))?, FIRST_WRITE);
        let (data, mut back) = (pattern(span), vec![0; span.len().bytes()]);

        self.time("write_2_mib_ms", |drive| {
            drive.write(span.start, &data).and_then(|()| drive.flush())
        })?;
        self.time("read_back_2_mib_ms", |drive| {
            drive.read(span.start, &mut back, true)
        })?;
        self.note("reads_back", yes_or_no(back == data));
        Ok(span)
    }

    /// Finds out whether FUA is honoured, and whether a restart empties the buffer, on the sector `at`.
    fn buffer(&mut self, at: DiscSector) -> Result {
        let mut sector = [0; SECTOR_BYTES];
        let (size, declared) = (self.drive.buffer_sectors()?, self.drive.declares_fua()?);
        let timing = self.drive.time_cache(at, &mut sector)?;

        self.note("buffer_kib", size.size() >> 10);
        self.note("fua_declared", yes_or_no(declared));
        self.note("fua_accepted", yes_or_no(timing.forced.is_some()));
        self.note("fua_reads_the_disc", yes_or_no(timing.shows_fua()));
        self.note("reread_ms", milliseconds(timing.cached));
        self.note(
            "reread_with_fua_ms",
            timing.forced.map_or("none".into(), milliseconds),
        );
        self.time("restart_ms", Mmc::restart)?;
        self.time("reread_after_restart_ms", |drive| {
            drive.read(at, &mut sector, false)
        })
    }

    /// Flushes one unit after the other, from `start` on, and returns where the next would go.
    fn flushes(&mut self, medium: &Medium, start: DiscSector) -> Result<DiscSector> {
        let (mut next, mut times) = (start, Vec::new());
        let management = self.drive.management_counter()?;

        for _ in 0..FLUSHES {
            let (span, started) = (Span::at(next, medium.unit), H::uptime());

            self.drive.write(next, &pattern(span))?;
            self.drive.flush()?;
            times.push(H::uptime().since(started));
            next = self.next(medium, span.end)?;
        }
        times.sort();
        self.note("flush_median_ms", milliseconds(times[times.len() / 2]));
        self.note("flush_longest_ms", milliseconds(times[times.len() - 1]));
        self.note(
            "flush_extra_sectors",
            (next - start).saturating_sub(medium.unit.get() * FLUSHES).0 / FLUSHES,
        );
        let used = management
            .zip(self.drive.management_counter()?)
            .map(|(before, after)| after.wrapping_sub(before));

        self.note(
            "management_used_by_32_flushes",
            used.map_or("not reported".into(), |used| used.to_string()),
        );
        self.note(
            "management_warning",
            yes_or_no(self.drive.is_management_area_low()),
        );
        Ok(next)
    }

    fn blank_sector(&mut self, at: DiscSector) -> Result {
        let mut sector = [0xff; SECTOR_BYTES];
        let answer = match self.time("blank_sector_ms", |drive| {
            drive.read(at, &mut sector, false)
        }) {
            Ok(()) if sector == [0; SECTOR_BYTES] => "zeros".into(),
            Ok(()) => "other data".into(),
            Err(DriveError::Sense(sense)) => sense.to_string(),
            Err(error) => return Err(error),
        };

        self.note("blank_sector", answer);
        Ok(())
    }

    /// Closes the session, whose recording ends at `end`.
    fn close(&mut self, end: DiscSector) -> Result {
        self.time("close_session_ms", |drive| drive.close_session(false))?;
        let next = self.drive.medium()?.next;

        self.note(
            "close_session_sectors",
            next.map_or("the whole disc".into(), |next| (next - end).to_string()),
        );
        Ok(())
    }
}

/// Measures a drive with a blank sequential or rewritable disc, and `report`s each finding at once.
/// A sequential disc gets a closed session of a few MiB, and a rewritable disc is formatted.
pub fn measure<H: Host, T: Transport>(
    drive: &mut Mmc<H, T>,
    report: &mut dyn FnMut(Finding),
) -> Result {
    let mut bench = Bench { drive, report };
    let mut medium = bench.drive.medium()?;

    bench.note("medium", medium.name);
    if medium.access == Access::Unformatted {
        bench.time("format_ms", |drive| drive.format_medium(&mut |_, _| {}))?;
        medium = bench.drive.medium()?;
    }
    bench.note("sectors", medium.capacity);
    let first = bench.first_write(&medium)?;

    bench.buffer(first.end.back(Sectors::ONE))?;
    let start = bench.next(&medium, first.end)?;
    let end = bench.flushes(&medium, start)?;

    bench.blank_sector(end + BLANK_DISTANCE)?;
    match medium.access {
        Access::Sequential => bench.close(end),
        _ => bench.drive.set_formatting(false).map(drop),
    }
}
