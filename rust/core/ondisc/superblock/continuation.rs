// SPDX-License-Identifier: GPL-2.0

//! What the heads of a log's later sessions add to the superblock.
//!
//! Publishing closes the log's session and adds two more: one that other computers mount as UDF, and one
//! in which the log goes on. Each begins with a head that repeats the log's first superblock, with a flag
//! that makes earlier releases refuse the disc. Those would take the closed session for the whole log.

use super::{Superblock, HEAD_SECTORS};
use crate::{
    base::{
        codec::{Decoder, Encoder},
        time::UnixNanos,
        units::{DiscSector, PointNumber, Span},
    },
    error::{check, Error, Result},
};

/// A UDF file set on the disc that shows the files of one point. Only the tool reads or writes one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Publication {
    /// The point whose files it shows.
    pub point: PointNumber,
    /// The position of its file set descriptor.
    pub file_set: DiscSector,
    /// Its numbers of files and of folders.
    pub files: u32,
    /// See [`Self::files`].
    pub folders: u32,
    /// The lowest unique id that no file entry on the disc has.
    pub next_unique_id: u32,
    /// Recorded zeros, to which the holes of its files point.
    pub zeros: Span<DiscSector>,
    /// When it was made.
    pub time: UnixNanos,
}

/// What a later head is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It begins a session with UDF.
    Udf = 0,
    /// The log goes on after it.
    Log = 1,
    /// It ends an image that `copy` has made, and so shows that the image is complete.
    EndOfCopy = 2,
}

/// The place of a later head in its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Continuation {
    /// The position of this head.
    pub head: DiscSector,
    /// The end of the last summary before this head.
    pub log_end: DiscSector,
    /// See [`Role`].
    pub role: Role,
    /// The newest publication, unless the first has been interrupted.
    pub publication: Option<Publication>,
}

impl Continuation {
    pub(super) fn encode(&self, out: &mut Encoder<'_>) {
        let publication = self.publication.unwrap_or_default();

        out.u32(self.head.0)
            .u32(self.log_end.0)
            .u32(self.role as u32);
        out.u32(publication.point.0).u32(publication.file_set.0);
        out.u32(publication.files)
            .u32(publication.folders)
            .u32(publication.next_unique_id);
        out.u32(publication.zeros.start.0)
            .u32(publication.zeros.end.0)
            .u64(publication.time.0);
    }

    /// Decodes the fields of the superblock `at`, for a log whose room is `room`.
    #[inline(never)]
    pub(super) fn decode(
        body: &mut Decoder<'_>,
        room: Span<DiscSector>,
        at: DiscSector,
    ) -> Result<Self> {
        let (head, log_end, role) = (body.disc(), body.disc(), body.u32());
        let role = [Role::Udf, Role::Log, Role::EndOfCopy]
            .get(role as usize)
            .copied()
            .ok_or(Error::NewerFeature("role of a head", role))?;
        let (point, file_set) = (PointNumber(body.u32()), body.disc());
        let (files, folders, next_unique_id) = (body.u32(), body.u32(), body.u32());
        let (zeros, time) = (Span::new(body.disc(), body.disc()), UnixNanos(body.u64()));
        let publication = Publication {
            point,
            file_set,
            files,
            folders,
            next_unique_id,
            zeros,
            time,
        };

        check(
            room.start <= log_end && log_end <= head,
            at,
            "end of the earlier log",
            log_end.0,
        )?;
        check(
            file_set.max(zeros.end) <= head,
            at,
            "position of the file set",
            file_set.0,
        )?;
        Ok(Self {
            head,
            log_end,
            role,
            publication: (point != PointNumber::NONE).then_some(publication),
        })
    }
}

impl Superblock {
    /// The newest publication of the volume, if it has one.
    pub fn publication(&self) -> Option<Publication> {
        self.continuation?.publication
    }

    /// The end of the log, if this superblock lies after it.
    pub(crate) fn recorded_log_end(&self) -> Option<DiscSector> {
        self.continuation
            .filter(|later| later.role != Role::Log)
            .map(|later| later.log_end)
    }

    /// Whether this superblock is from the end of an image that `copy` has made.
    pub fn ends_copy(&self) -> bool {
        self.continuation
            .is_some_and(|later| later.role == Role::EndOfCopy)
    }

    /// The sectors between the log's last two sessions, which belong to no segment. For a log with one
    /// session, the span is empty.
    pub fn session_gap(&self) -> Span<DiscSector> {
        self.continuation.map_or(Span::default(), |later| {
            Span::new(
                later.log_end,
                later.head.saturating_add(HEAD_SECTORS).ceil(self.unit),
            )
        })
    }
}
