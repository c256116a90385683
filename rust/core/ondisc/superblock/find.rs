// SPDX-License-Identifier: GPL-2.0

//! Finding the current volume's head: on a disc by its sessions, and in a copy of a disc by
//! searching.

use super::{LayoutKind, Role, Superblock, COPIES, HEAD_SECTORS};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    device::{Access, Drive, DriveError, Medium, MAX_UNIT, PAIR},
    error::{check_interrupt, local, Error, Result, FORMAT_VERSION},
    ondisc::{
        log_footer, notice,
        record::{Kind, Tag},
    },
};

/// Without files in the notice volume, every head lies before this sector, with room for the gaps
/// between four sessions.
const HEADS_END: DiscSector = DiscSector(64 * 1024);

/// A search reads `WINDOW` sectors in every `STRIDE`, and so meets two or three superblocks of each
/// head.
pub(super) const WINDOW: NonZeroSectors = NonZeroSectors::of::<32>();
const STRIDE: Sectors = Sectors(96);

/// The sectors at the end of a copy in which a sealed log ends. Padding follows, on a CD up to 300.
const TAIL: Sectors = Sectors(512);

/// The sectors of a session, from its start to the end of the track with this `number`. Sets `number`
/// to the last track before the session, or to zero.
pub(crate) fn session(drive: &mut impl Drive, number: &mut u16) -> Result<Span<DiscSector>> {
    let mut found = drive.track(*number)?;
    loop {
        *number -= 1;
        let before = (*number > 0).then(|| drive.track(*number)).transpose()?;
        match before.filter(|before| before.session == found.session) {
            Some(before) => found.recorded.start = before.recorded.start,
            None => return Ok(Span::new(found.recorded.start, found.recorded.end)),
        }
    }
}

/// Whether a head may be there, and has no superblock that can be read.
fn is_lost(found: &Result<Superblock>) -> bool {
    matches!(found, Err(Error::HeadUnreadable(_) | Error::SuperblockLost))
}

/// Reads the pair of sectors that may hold a copy of the superblock, and returns the error if the
/// fault lies in those sectors. If the medium fails the `pair`, the first sector is tried alone.
fn read_superblock_copy(
    drive: &mut impl Drive,
    at: DiscSector,
    pair: &mut [u8],
) -> Result<Option<DriveError>> {
    match local(drive.read(at, &mut pair[..PAIR.bytes()], true))? {
        Some(error) if error.blames_medium() && !error.is_unrecorded() => {
            pair[SECTOR_BYTES..PAIR.bytes()].fill(0);
            local(drive.read(at, &mut pair[..SECTOR_BYTES], true))
        }
        outcome => Ok(outcome),
    }
}

/// Whether the medium has no table of sessions, and may have been cut short.
fn is_copy(medium: &Medium) -> bool {
    medium.access.is_anywhere() || (medium.access == Access::Pressed && medium.last_session.0 == 0)
}

/// Calls `f` on each sector of the `windows` that can be read, and returns the last thing that it finds.
pub(super) fn search<H: Host, T>(
    drive: &mut impl Drive,
    windows: impl Iterator<Item = Span<DiscSector>>,
    f: impl Fn(&[u8], DiscSector) -> Option<T>,
) -> Result<Option<T>> {
    let (mut buffer, mut last) = (H::zeros(WINDOW.bytes())?, None);
    for window in windows.take_while(|window| !window.is_empty()) {
        check_interrupt::<H>()?;
        let buffer = &mut buffer[..window.len().bytes()];
        if local(drive.read(window.start, buffer, true))?.is_none() {
            for (sector, at) in buffer.chunks(SECTOR_BYTES).zip(window.iter()) {
                last = f(sector, at).or(last);
            }
        }
    }
    Ok(last)
}

impl Superblock {
    /// Finds the volume on a medium, and the end of what is recorded in its session, or says what is
    /// there instead. Writes nothing.
    #[inline(never)]
    pub fn find<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result<(Self, DiscSector)> {
        if medium.is_blank() {
            return Err(Error::Blank);
        }
        let (mut span, mut number) = (Span::new(medium.last_track, medium.recorded), 0);
        if medium.tracks > 1 {
            number = medium.tracks;
            span.start = session(drive, &mut number)?.start;
        }
        let mut found = Self::read_head::<H>(drive, span);
        if is_lost(&found) && span.start.0 > 0 && Self::ends_in_audio::<H>(drive, span)? {
            return Err(Error::Foreign);
        }
        let missing = |found: &Result<Self>| matches!(found, Err(Error::Blank | Error::Foreign));
        // Another program may have added sessions to an optiblk disc.
        if missing(&found) && number > 0 {
            let first = Self::read_head::<H>(drive, Span::new(DiscSector(0), span.end));
            let first_lost = is_lost(&first);

            while (first.is_ok() || first_lost) && missing(&found) && number > 0 {
                // A drive may return zeros for a head that has rotted, and the session then seems foreign.
                if let Some(stand_in) = Self::stand_in_for::<H>(drive, span, number)? {
                    found = Ok(stand_in);
                    break;
                }
                span = session(drive, &mut number)?;
                found = Self::read_head::<H>(drive, span);
            }
            // An unreadable first session does not keep a foreign disc from being read.
            if span.start.0 == 0 && matches!(found, Err(Error::HeadUnreadable(_))) {
                return Err(Error::Foreign);
            }
        }
        if is_lost(&found) {
            found = Self::stand_in_for::<H>(drive, span, number)?.map_or(found, Ok);
        }
        // A session that is too short for a log hides nothing. It is one of UDF, or its head was torn.
        while is_lost(&found) && number > 0 && span.len() < HEAD_SECTORS + 2 * medium.unit {
            let earlier = session(drive, &mut number)?;
            // A whole head in the open session is that of a new volume, unless it follows UDF.
            let may_be_new_volume = |head: &Self| {
                medium.open
                    && span.len() >= HEAD_SECTORS
                    && head
                        .continuation
                        .is_none_or(|later| later.role == Role::Log)
            };

            match Self::read_head::<H>(drive, earlier) {
                Ok(head) if may_be_new_volume(&head) => break,
                Ok(head) if head.layout == LayoutKind::Log && head.start.0 > 0 => {
                    (found, span) = (Ok(head), earlier)
                }
                Err(Error::HeadUnreadable(_) | Error::SuperblockLost)
                    if earlier.len() < HEAD_SECTORS + 2 * medium.unit => {}
                _ => break,
            }
        }
        // A copy of a disc may begin with a kept recording or an abandoned volume, so the end of the
        // copy is searched for a sealed log.
        let sealed = match found {
            Err(Error::Foreign) => medium.access == Access::Random,
            Ok(first) => first.layout == LayoutKind::Log && !first.anchored && is_copy(medium),
            Err(_) => false,
        };
        if sealed {
            let first = found.as_ref().ok().map(|first| first.owner.id);

            found = Self::find_sealed::<H>(drive, medium, first)?.map_or(found, Ok);
        }
        match found {
            Err(Error::Blank) if !medium.access.is_anywhere() => Err(Error::Foreign),
            Ok(first) if first.start.0 == 0 => first.find_last::<H>(drive, medium),
            // Only its end can tell whether a copy of a sequential disc is whole.
            Ok(found) if found.layout == LayoutKind::Log && !found.anchored => Ok(found),
            found => found.and_then(|found| found.check_size(medium).map(|()| found)),
        }
        .map(|found| (found, found.recorded_log_end().unwrap_or(span.end)))
    }

    /// Decodes the `sector` from `at`, if that is a whole superblock of this version.
    pub fn parse<H: Host>(sector: &[u8], at: DiscSector) -> Option<Self> {
        let tag = Tag::find(sector, Kind::Superblock, at.next())
            .filter(|tag| tag.version <= FORMAT_VERSION)?;

        Self::decode(tag.verify::<H>(sector, 0)?, tag.id, at).ok()
    }

    /// Whether the `last` session of a disc is audio. Some drives have the same error for a bad sector,
    /// so that counts only on a disc whose first session is foreign.
    fn ends_in_audio<H: Host>(drive: &mut impl Drive, last: Span<DiscSector>) -> Result<bool> {
        let error = local(drive.read(last.start, &mut H::zeros(PAIR.bytes())?, true))?;
        let earlier = Span::new(DiscSector(0), last.start);

        Ok(
            matches!(error, Some(DriveError::Sense(sense)) if sense.is_audio())
                && matches!(Self::read_head::<H>(drive, earlier), Err(Error::Foreign)),
        )
    }

    /// Fails if the medium is a copy that lacks the disc's end. A disc reports only what is recorded.
    pub(crate) fn check_size(&self, medium: &Medium) -> Result {
        let (wanted, found) = (self.end.offset(), medium.capacity.offset());
        if is_copy(medium) && found < wanted {
            return Err(Error::Truncated { wanted, found });
        }
        Ok(())
    }

    fn has_copy<H: Host>(
        &self,
        drive: &mut impl Drive,
        at: DiscSector,
        pair: &mut [u8],
    ) -> Result<bool> {
        let read = read_superblock_copy(drive, at, pair)?.is_none();
        Ok(read
            && self
                .owner
                .keyless()
                .open::<H>(&pair[..SECTOR_BYTES], Kind::Superblock, at.next())?
                .is_some())
    }

    /// The last superblock in `span` of a log with this `id` that is `wanted`.
    fn search<H: Host>(
        drive: &mut impl Drive,
        span: Span<DiscSector>,
        id: [u8; 16],
        wanted: impl Fn(&Self) -> bool,
    ) -> Result<Option<Self>> {
        let starts = (span.start.floor(WINDOW).0..span.end.0)
            .step_by(STRIDE.index())
            .map(DiscSector);
        let windows =
            starts.map(|start| Span::new(start, span.end.floor(PAIR).min(start + WINDOW)));
        search::<H, _>(drive, windows, |sector, at| {
            let found = Self::parse::<H>(sector, at).filter(|found| found.owner.id == id);
            found.filter(|found| {
                // A copy has no sessions, so its log is read from the first head on as if it were one.
                found.layout == LayoutKind::Log
                    && found.start.0 > 0
                    && found.continuation.is_none()
                    && wanted(found)
            })
        })
    }

    /// Finds the head of the log that this first session announces, on a medium with no track table.
    #[inline(never)]
    fn find_last<H: Host>(&self, drive: &mut impl Drive, medium: &Medium) -> Result<Self> {
        if !medium.access.is_anywhere() && medium.access != Access::Pressed {
            return Err(Error::Unfinished);
        }
        let end = medium.recorded.min(HEADS_END + 4 * self.notice);
        let span = Span::new(DiscSector::at(HEAD_SECTORS + self.notice), end);
        // A file in the volume can look like a superblock, but cannot know the key.
        let own = Self::search::<H>(drive, span, self.owner.id, |found| {
            found.owner == self.owner
        })?;
        let found = match own {
            None => self.stand_in_on_copy::<H>(drive, span)?,
            own => own,
        };

        match found {
            Some(found) => Ok(found),
            None if medium.access == Access::Pressed && medium.capacity < self.end => {
                Err(Error::NotSealed)
            }
            None => self.check_size(medium).and(Err(Error::Unfinished)),
        }
    }

    /// Finds the head of the sealed log that a copy ends with. Fails if that head is lost, unless the
    /// copy begins with the `first` session of the same volume.
    #[inline(never)]
    fn find_sealed<H: Host>(
        drive: &mut impl Drive,
        medium: &Medium,
        first: Option<[u8; 16]>,
    ) -> Result<Option<Self>> {
        let tail = Span::new(medium.capacity.back(TAIL), medium.capacity);
        // The seal of a published disc is followed by a later head, and so is the log in an image that `copy` has made.
        let later_head = |sector: &[u8], at: DiscSector| {
            Self::parse::<H>(sector, at).filter(|later| later.recorded_log_end().is_some())
        };

        if let Some(later) = search::<H, _>(drive, tail.split(WINDOW), later_head)? {
            return Ok(Some(later));
        }
        let Some((id, head)) = search::<H, _>(drive, tail.split(WINDOW), log_footer::sealed_head)?
        else {
            return Ok(None);
        };
        let span = Span::new(head, medium.recorded.min(head.saturating_add(HEAD_SECTORS)));
        match Self::search::<H>(drive, span, id, |found| found.head == head)? {
            None if first != Some(id) => Err(Error::SuperblockLost),
            found => Ok(found),
        }
    }

    /// Searches a copy that begins with zeros for the head of a later session. Fails if the copy has
    /// optiblk records but no superblock.
    pub fn find_in_later_session<H: Host>(
        drive: &mut impl Drive,
        medium: &Medium,
    ) -> Result<Option<Self>> {
        let span = Span::new(DiscSector(0), medium.capacity.min(HEADS_END));
        let kinds = [
            Kind::Superblock,
            Kind::Anchor,
            Kind::Summary,
            Kind::Info,
            Kind::Page,
        ];
        let id = search::<H, _>(drive, span.split(WINDOW), |sector, at| {
            kinds
                .into_iter()
                .find_map(|kind| Tag::find(sector, kind, at.next()))
                .map(|tag| tag.id)
        })?;
        id.map(|id| Self::search::<H>(drive, span, id, |_| true)?.ok_or(Error::SuperblockLost))
            .transpose()
    }

    /// Counts the copies of this superblock in the log's first head that are whole, of seven.
    pub fn whole_copies<H: Host>(&self, drive: &mut impl Drive) -> Result<u32> {
        let (mut pair, mut whole) = (H::zeros(PAIR.bytes())?, 0);
        for at in COPIES.map(|offset| self.head + offset) {
            whole += u32::from(self.has_copy::<H>(drive, at, &mut pair)?);
        }
        Ok(whole)
    }

    /// Reads the head that `track` begins with.
    pub(crate) fn read_head<H: Host>(
        drive: &mut impl Drive,
        track: Span<DiscSector>,
    ) -> Result<Self> {
        let mut pair = H::zeros(PAIR.bytes())?;
        let (mut newer, mut is_optiblk, mut unreadable) = (None, false, None);
        let (mut used, mut readable) = (false, false);
        // Whether the drive has given a clear answer for a sector that would have shown an optiblk
        // head.
        let mut conclusive = track.len() < COPIES[0] + PAIR;
        let is_stub = conclusive && track.start.0 > 0;
        // The sectors before the copies, where other formats begin, tell blank from foreign.
        let candidates = [Sectors::ZERO, PAIR.get(), notice::DESCRIPTOR]
            .into_iter()
            .chain(COPIES)
            .map(|offset| track.start + offset);
        for at in candidates.filter(|&at| at + PAIR <= track.end) {
            let outcome = read_superblock_copy(drive, at, &mut pair)?;

            conclusive |= at >= track.start + notice::DESCRIPTOR
                && outcome.is_none_or(DriveError::is_unrecorded);
            match outcome {
                None => used |= pair.iter().any(|&byte| byte != 0),
                Some(error) if error.is_blank_check() => {
                    readable = true;
                    continue;
                }
                Some(error) => {
                    unreadable = Some(error);
                    continue;
                }
            }
            let sector = &pair[..SECTOR_BYTES];
            readable = true;
            is_optiblk |= notice::OUTER.is_in(sector);
            let Some(tag) = Tag::find(sector, Kind::Superblock, at.next()) else {
                continue;
            };
            if tag.version > FORMAT_VERSION {
                newer = Some(Error::NewerVersion(tag.version));
            } else if let Some(body) = tag.verify::<H>(sector, 0) {
                return Self::decode(body, tag.id, at);
            }
            is_optiblk = true;
        }
        let last_copy = track.start + COPIES[COPIES.len() - 1];
        let head = Span::new(track.start + notice::DESCRIPTOR, last_copy + MAX_UNIT);

        Err(match (newer, unreadable) {
            (Some(newer), _) => newer,
            // For a later session, see `ends_in_audio`.
            (_, Some(DriveError::Sense(sense)))
                if !readable && sense.is_audio() && track.start.0 == 0 =>
            {
                Error::Foreign
            }
            (_, Some(error)) if !conclusive && (readable || error.blames_medium()) => {
                Error::HeadUnreadable(head.intersect(track))
            }
            // A power cut has torn the first unit of a later session.
            (_, Some(error)) if !readable && error.blames_medium() && is_stub => Error::Foreign,
            (_, Some(error)) if !readable => error.into(),
            _ if is_optiblk => Error::SuperblockLost,
            _ if used => Error::Foreign,
            _ => Error::Blank,
        })
    }
}
