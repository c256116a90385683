// SPDX-License-Identifier: GPL-2.0

//! The `plain` layout: a disc that optiblk did not format, read-only and sector for sector.

mod samples;
#[cfg(feature = "ops")]
mod survey;

pub(crate) use samples::Samples;

use crate::{
    base::{
        host::{Host, Lock, Sink, Source},
        units::{DiscSector, LogicalSector, Span, MAX_SECTORS},
    },
    cache::{unmapped, CacheReader, DiscIdentity, Platform},
    device::{Drive, Medium, READ_TRIES},
    error::{oversized, Error, Result},
    layout::common::{
        io::Io, source::SectorSource, status::Room, Front, HitReader, Layout, MAX_REQUEST,
    },
};
use core::fmt;

/// The status of a plain volume, which is only the description of its medium.
#[derive(Clone, Copy, Debug)]
pub struct Status(pub Medium);

impl Front for Status {
    fn read(&self, _: Span<LogicalSector>, _: &mut impl Sink) -> bool {
        false
    }

    fn write(&mut self, _: Span<LogicalSector>, _: &mut impl Source) -> Result {
        Err(Error::ReadOnly)
    }

    fn is_hole(&self, _: LogicalSector) -> bool {
        false
    }

    fn zero(&mut self, _: Span<LogicalSector>) -> Result {
        Err(Error::ReadOnly)
    }

    fn room(&self) -> Option<Room> {
        None
    }

    fn is_dirty(&self) -> bool {
        false
    }

    fn wants_drain(&self) -> bool {
        false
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
        writeln!(
            f,
            "reason={}\nreason_code={}",
            Error::Foreign,
            Error::Foreign.code()
        )?;
        writeln!(
            f,
            "size_bytes={0}\nused_bytes={0}",
            recorded.offset().size()
        )?;
        writeln!(f, "last_session={last_session}")
    }
}

/// Reads a foreign disc from the drive or from the cache.
pub(crate) struct Reader<H: Host, S> {
    source: S,
    medium: Medium,
    buffer: H::Array<u8>,
}

impl<H: Host, S: SectorSource> Reader<H, S> {
    fn new(source: S, medium: Medium) -> Result<Self> {
        let buffer = H::zeros((MAX_REQUEST + medium.min_read).bytes())?;

        Ok(Self {
            source,
            medium,
            buffer,
        })
    }

    fn read_sectors(&mut self, span: Span<LogicalSector>, sink: &mut impl Sink) -> Result {
        let mut wanted = Span::at(DiscSector::at(span.start.offset()), span.len());
        let Medium {
            min_read, recorded, ..
        } = self.medium;
        if wanted.end > recorded || wanted.len() > MAX_REQUEST {
            return Err(Error::OutOfRange);
        }
        let mut put = |_, data: &[u8]| {
            sink.put(data);
            true
        };
        wanted.start = self.source.lend(wanted, true, &mut put)?;
        if wanted.is_empty() {
            return Ok(());
        }
        let aligned = wanted.round_out(min_read);
        let buffer = &mut self.buffer[..aligned.len().bytes()];
        for attempt in 1.. {
            match self.source.read(aligned.start, buffer, false) {
                Err(error) if error.is_local() && attempt < READ_TRIES => {}
                Err(error) => return Err(error.into()),
                Ok(()) => break,
            }
        }
        sink.put(&buffer[(wanted.start - aligned.start).byte_range(wanted.len())]);
        Ok(())
    }
}

/// Reads the volume from the cache alone.
pub(crate) type CachedReader<H> = Reader<H, CacheReader<H>>;

impl<H: Platform> HitReader<H> for CachedReader<H> {
    type State = Status;

    fn read(
        &mut self,
        _: &impl Lock<Status>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        self.read_sectors(span, sink)
    }

    fn cache(&mut self) -> &mut CacheReader<H> {
        &mut self.source
    }
}

/// A plain volume.
pub(crate) struct Plain<H: Platform, D>(Reader<H, Io<H, D, Samples>>);

impl<H: Platform, D: Drive> Plain<H, D> {
    /// Opens the medium as it is.
    pub(crate) fn open(mut io: Io<H, D, Samples>, medium: Medium) -> Result<(Self, Status)> {
        if medium.oversized {
            return Err(oversized(MAX_SECTORS));
        }
        let cache_id = io.announce(&DiscIdentity::Foreign(medium));

        io.update_evidence(|samples, drive, scratch| {
            samples.cache_id = cache_id;
            samples.take_first::<H>(drive, scratch)
        })?;
        Ok((Self(Reader::new(io, medium)?), Status(medium)))
    }
}

/// A plain volume accepts no write, so it never has anything to put on the disc.
impl<H: Platform, D: Drive> Layout<H, D> for Plain<H, D> {
    type State = Status;
    type Evidence = Samples;
    type HitReader = CachedReader<H>;

    fn io(&mut self) -> &mut Io<H, D, Samples> {
        &mut self.0.source
    }

    fn hit_reader(&self, cache: CacheReader<H>) -> Result<CachedReader<H>> {
        Reader::new(cache, self.0.medium)
    }

    fn read(
        &mut self,
        _: &impl Lock<Status>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        self.0.read_sectors(span, sink)
    }

    fn confirm_disc(&mut self) -> Result {
        self.io().confirm_data()
    }

    fn warm(&mut self, _: &impl Lock<Status>, span: Span<DiscSector>) -> Result {
        Ok(self.io().warm(&mut unmapped, span)?)
    }

    fn drain(&mut self, _: &impl Lock<Status>) -> Result {
        Ok(())
    }

    fn flush(&mut self, _: &impl Lock<Status>) -> Result {
        Ok(())
    }

    fn wants_flush(&self) -> bool {
        false
    }

    fn close(&mut self, _: &impl Lock<Status>) -> Result {
        Ok(())
    }
}
