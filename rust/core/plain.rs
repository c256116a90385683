// SPDX-License-Identifier: GPL-2.0

//! The `plain` layout: a disc that optiblk did not format, read-only and sector for sector.

use crate::{
    drive::{blank::readable_end, Drive, Known, Medium, RUN_OUT},
    error::{oversized, Error, Result},
    host::{Host, Lock, Sink},
    layout::{self, Front, Layout, Reads, MAX_REQUEST, READ_TRIES},
    survey::{Areas, Extents, Survey, Use},
    units::{bytes, size, DiscSector, LogicalSector, Span, MAX_SECTORS},
};
use core::fmt;

/// All that there is to say of a plain volume.
#[derive(Clone, Copy, Debug)]
pub struct Status(pub Medium);

impl Front for Status {
    fn describe(&self) -> layout::Status {
        layout::Status::Plain(*self)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Medium {
            name,
            recorded,
            last_session,
            ..
        } = self.0;
        writeln!(f, "layout=plain\nmedium={name}\nstate=read-only")?;
        writeln!(f, "reason={}", Error::Foreign)?;
        writeln!(f, "size_bytes={0}\nused_bytes={0}", size(recorded.0))?;
        writeln!(f, "last_session={last_session}")
    }
}

/// A plain volume.
pub struct Plain<H: Host, D> {
    drive: D,
    medium: Medium,
    buffer: H::Array<u8>,
}

impl<H: Host, D: Drive> Plain<H, D> {
    /// Opens the medium as it is.
    pub fn open(mut drive: D, medium: Medium) -> Result<(Self, Status)> {
        if medium.oversized {
            return Err(oversized(MAX_SECTORS));
        }
        drive.announce(&Known::Foreign(medium));
        Ok((Self::new(drive, medium)?, Status(medium)))
    }

    fn new(drive: D, medium: Medium) -> Result<Self> {
        let buffer = H::zeros(bytes(MAX_REQUEST + medium.grain))?;
        Ok(Self {
            drive,
            medium,
            buffer,
        })
    }
}

impl<H: Host, D: Drive> Reads for Plain<H, D> {
    type Front = Status;
    type Drive = D;

    fn read(
        &mut self,
        _: &impl Lock<Status>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        let mut wanted = Span::at(DiscSector(span.start.0), span.len());
        let Medium {
            grain, recorded, ..
        } = self.medium;
        if wanted.end > recorded || wanted.len() > MAX_REQUEST {
            return Err(Error::OutOfRange);
        }
        let mut put = |_, data: &[u8]| {
            sink.put(data);
            true
        };
        wanted.start = self.drive.lend(wanted, true, &mut put)?;
        if wanted.is_empty() {
            return Ok(());
        }
        let aligned = wanted.round_out(grain);
        let buffer = &mut self.buffer[..bytes(aligned.len())];
        for attempt in 1.. {
            match self.drive.read(aligned.start, buffer, false) {
                Err(error) if error.is_local() && attempt < READ_TRIES => {}
                Err(error) => return Err(error.into()),
                Ok(()) => break,
            }
        }
        sink.put(&buffer[bytes(wanted.start - aligned.start)..][..bytes(wanted.len())]);
        Ok(())
    }

    fn drive(&mut self) -> &mut D {
        &mut self.drive
    }
}

impl<H: Host, D: Drive> Layout for Plain<H, D> {
    type Reader<E: Drive> = Plain<H, E>;

    fn reader<E: Drive>(&self, drive: E) -> Result<Plain<H, E>> {
        Plain::new(drive, self.medium)
    }
}

impl<H: Host, D: Drive> Survey for Plain<H, D> {
    /// Its tracks, without the gaps between them or a CD's run-outs.
    fn extents(&mut self, _: &Status, f: &mut Extents<'_>) -> Result {
        let medium = self.medium;
        for number in 1..=medium.tracks {
            let mut track = Span::new(DiscSector(0), medium.recorded);
            if medium.tracks > 1 {
                track = track.intersect(self.drive.recorded_track(number)?.recorded);
            }
            let run_out = RUN_OUT * u32::from(medium.run_out);
            track.end = readable_end(
                &mut self.drive,
                track,
                run_out,
                &mut self.buffer[..bytes(1)],
            )?;
            f(
                Span::at(LogicalSector(track.start.0), track.len()),
                track.start,
            );
        }
        Ok(())
    }

    fn areas(&mut self, status: &Status, f: &mut Areas<'_>) -> Result {
        f(Span::new(DiscSector(0), self.medium.recorded), Use::Skipped);
        self.extents(status, &mut |span, at| {
            f(Span::at(at, span.len()), Use::Live)
        })
    }
}
