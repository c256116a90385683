// SPDX-License-Identifier: GPL-2.0

//! Recognising a foreign disc by its size, its tracks and samples of its contents.

use crate::{
    base::{
        codec::encode,
        host::Host,
        units::{DiscSector, Id, Sectors, Span, SECTOR_BYTES},
    },
    device::{DriveError, Fetch, Medium, PAIR, RUN_OUT},
    error::{local, Result},
    ondisc::{notice, superblock::Label},
};

/// Sectors in a sample: 64 KiB.
const SAMPLE: Sectors = Sectors(32);

/// The number of samples between the descriptors and the end of the track. Together with the
/// descriptors, the end, and the search for a superblock in the first and the last track, they cost
/// eight seeks.
const MIDDLE_SAMPLES: u32 = 4;

/// The most sectors in all samples: three at the descriptors, those in the middle, and one at the end.
const SAMPLED: Sectors = Sectors((3 + MIDDLE_SAMPLES + 1) * SAMPLE.0);

/// What the samples of a foreign disc have shown.
pub(crate) struct Identity {
    pub(crate) id: Id,
    /// The name of the disc's ISO 9660 volume.
    pub(crate) label: Label,
    /// Whether every sample was all zeros.
    pub(crate) zeros: bool,
}

/// Where the samples lie, in disc order. All lie in the last track, because the gaps between tracks
/// cannot be read, and because the last track's descriptors cover all sessions.
fn sample_spans(medium: &Medium) -> impl Iterator<Item = Span<DiscSector>> {
    let (track, min_read) = (
        Span::new(medium.last_track, medium.recorded),
        medium.min_read,
    );
    // The boot area, the volume descriptors, UDF's descriptors and its anchor.
    let descriptors = [0, 32, 256].map(|offset| track.start + Sectors(offset));
    let between = (1..=MIDDLE_SAMPLES).map(move |index| {
        (track.start + track.len() / (MIDDLE_SAMPLES + 1) * index).floor(min_read)
    });
    let starts = descriptors
        .into_iter()
        .chain(between)
        .chain([track.end.back(SAMPLE)]);
    let mut done = track.start;
    starts.filter_map(move |start| {
        let span = Span::at(start, SAMPLE).intersect(Span::new(done, track.end));
        done = done.max(span.end.min(track.end));
        (!span.is_empty()).then_some(span)
    })
}

fn volume_name(descriptor: &[u8]) -> Option<Label> {
    let name = descriptor
        .get(40..72)
        .filter(|_| descriptor.starts_with(b"\x01CD001"))?;
    Label::new(
        core::str::from_utf8(name)
            .ok()?
            .trim_end_matches([' ', '\0']),
    )
}

/// Samples the medium. Fails if a sample cannot be read.
pub(crate) fn sample<H: Host>(read: &mut Fetch<'_>, medium: &Medium) -> Result<Identity> {
    let mut buffer = H::zeros(SAMPLE.bytes())?;
    let mut hashes = [0, 1];
    let mut mix = |data: &[u8]| hashes = hashes.map(|seed| H::xxh64(data, seed));
    encode(&mut buffer, |out| {
        out.u32(medium.recorded.0)
            .u32(medium.last_track.0)
            .u32(medium.last_session.0)
            .u16(medium.tracks);
    })?;
    mix(&buffer[..16]);

    let (mut label, mut zeros) = (None, true);
    for span in sample_spans(medium) {
        let mut data = &mut buffer[..span.len().bytes()];
        match read(span.start, data) {
            Err(error)
                if error.is_local()
                    && span.end == medium.recorded
                    && medium.run_out
                    && span.len() > RUN_OUT =>
            {
                data = &mut data[..(span.len() - RUN_OUT).bytes()];
                read(span.start, data)?;
            }
            result => result?,
        }
        mix(data);
        zeros &= data.iter().all(|&byte| byte == 0);
        if span.start == medium.last_track {
            label = data.get(notice::DESCRIPTOR.bytes()..).and_then(volume_name);
        }
    }
    let id = Id(((u128::from(hashes[0]) << 64) | u128::from(hashes[1])).to_be_bytes());
    Ok(Identity {
        id,
        label: label.unwrap_or_default(),
        zeros,
    })
}

/// The sample sectors of a damaged disc, as far as they can be read.
pub(super) struct ReadableSamples<H: Host> {
    medium: Medium,
    /// The sectors of all samples in disc order, with zeros in the place of the unreadable ones.
    data: H::Array<u8>,
    is_readable: H::Array<bool>,
    /// The error of the last read that failed.
    read_error: DriveError,
}

impl<H: Host> ReadableSamples<H> {
    /// Reads the samples. Returns `None` if what can be read is too little to tell discs apart: less than
    /// half of the sectors, or only zeros.
    pub(super) fn read(drive: &mut Fetch<'_>, medium: &Medium) -> Result<Option<Self>> {
        let mut this = Self {
            medium: *medium,
            data: H::zeros(SAMPLED.bytes())?,
            is_readable: H::array(SAMPLED.index(), || false)?,
            read_error: DriveError::NotCached,
        };
        let (mut done, mut readable) = (Sectors(0), Sectors(0));

        for pair in sample_spans(medium).flat_map(|span| span.split(PAIR)) {
            let data = &mut this.data[done.byte_range(pair.len())];

            if let Some(error) = local(drive(pair.start, data))? {
                this.read_error = error;
                data.fill(0);
            } else {
                this.is_readable[done.index()..][..pair.len().index()].fill(true);
                readable += pair.len();
            }
            done += pair.len();
        }
        let is_enough = readable >= done - readable && this.data.iter().any(|&byte| byte != 0);

        Ok(is_enough.then_some(this))
    }

    /// The identity that the disc has if its unreadable sample sectors hold what `substitute` reads.
    pub(super) fn identity_with(&self, substitute: &mut Fetch<'_>) -> Result<Id> {
        let read = &mut |start: DiscSector, buffer: &mut [u8]| {
            let earlier = sample_spans(&self.medium).take_while(|span| span.start < start);
            let first: usize = earlier.map(|span| span.len().index()).sum();
            let stored = self.data.chunks(SECTOR_BYTES).zip(self.is_readable.iter());
            let sectors = Span::at(start, Sectors::in_buffer(buffer)).iter();

            for ((out, at), (data, &is_readable)) in buffer
                .chunks_mut(SECTOR_BYTES)
                .zip(sectors)
                .zip(stored.skip(first))
            {
                if is_readable {
                    out.copy_from_slice(data);
                } else {
                    // An error of the medium makes `sample` try again without a run-out, as the disc's own did.
                    substitute(at, out).map_err(|_| self.read_error)?;
                }
            }
            Ok(())
        };

        sample::<H>(read, &self.medium).map(|found| found.id)
    }
}
