// SPDX-License-Identifier: GPL-2.0

//! An image file that behaves as a blank sequential disc, so that a log in it can be published.

use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    device::{Access, Drive, DriveError, Interruptions, Medium, Recorder, Result, Track},
};

/// Each session has one track, and follows the one before without a gap.
pub(super) struct FlatDisc {
    file: Box<dyn Drive>,
    blank: Medium,
    closed_sessions: Vec<Span<DiscSector>>,
    open_session: Span<DiscSector>,
    is_closed: bool,
}

impl FlatDisc {
    pub(super) fn new(mut file: Box<dyn Drive>) -> Result<Self> {
        let blank = Medium {
            name: "image",
            access: Access::Sequential,
            rewritable: false,
            max_tracks: u16::MAX,
            ..file.medium()?
        };

        Ok(Self {
            file,
            blank,
            closed_sessions: Vec::new(),
            open_session: Span::default(),
            is_closed: false,
        })
    }

    fn tracks(&self) -> impl Iterator<Item = Span<DiscSector>> + '_ {
        self.closed_sessions
            .iter()
            .copied()
            .chain(Some(self.open_session).filter(|session| !session.is_empty()))
    }
}

impl Drive for FlatDisc {
    fn medium(&mut self) -> Result<Medium> {
        Ok(Medium {
            access: if self.is_closed {
                Access::Closed
            } else {
                Access::Sequential
            },
            tracks: self.tracks().count().max(1).try_into().unwrap_or(u16::MAX),
            last_track: self.tracks().last().unwrap_or_default().start,
            last_session: self
                .closed_sessions
                .last()
                .copied()
                .unwrap_or_default()
                .start,
            recorded: self.open_session.end,
            open: !self.open_session.is_empty(),
            next: (!self.is_closed).then_some(self.open_session.end),
            ..self.blank
        })
    }

    fn track(&mut self, number: u16) -> Result<Track> {
        let recorded = self.tracks().nth(usize::from(number).wrapping_sub(1));

        Ok(Track {
            recorded: recorded.ok_or(DriveError::BadReply("READ TRACK INFORMATION"))?,
            session: number,
        })
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        self.file.read(at, buffer, fresh)
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        self.file.distrust(span);
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        if at != self.open_session.end || self.is_closed {
            return Err(DriveError::SessionClosed);
        }
        self.file.write(at, data)?;
        self.open_session.end = at + Sectors::in_buffer(data);
        Ok(())
    }

    fn flush(&mut self) -> Result {
        self.file.flush()
    }

    fn interruptions(&self) -> Interruptions {
        self.file.interruptions()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        Some(self)
    }
}

impl Recorder for FlatDisc {
    fn next_writable(&mut self) -> Result<DiscSector> {
        Ok(self.open_session.end)
    }

    fn pass_over(&mut self, _: Sectors) -> Result<bool> {
        Ok(false)
    }

    fn close_session(&mut self, last: bool) -> Result {
        self.closed_sessions
            .extend(Some(self.open_session).filter(|session| !session.is_empty()));
        (self.open_session.start, self.is_closed) = (self.open_session.end, last);
        Ok(())
    }

    fn write_verified(&mut self, _: DiscSector, _: &[u8]) -> Result {
        Err(DriveError::NotOptical)
    }

    fn check_blank(&mut self, _: Span<DiscSector>) -> Result {
        Err(DriveError::NoBlankCheck)
    }

    fn format_medium(&mut self, _: &mut dyn FnMut(&'static str, u16)) -> Result {
        Err(DriveError::NoFormat)
    }

    fn set_formatting(&mut self, _: bool) -> Result<bool> {
        Err(DriveError::NoFormat)
    }

    fn speed_limit(&self) -> Option<u32> {
        None
    }

    fn writes_packets(&mut self) -> Result<bool> {
        Ok(true)
    }

    fn is_management_area_low(&self) -> bool {
        false
    }
}
