// SPDX-License-Identifier: GPL-2.0

//! What only a rewritable disc can undergo: formatting and blanking.

use super::{Disc, ZEROS};
use crate::{
    image::{
        footer::{Footer, ENDURANCES},
        marks, Damage, Track,
    },
    media::RESTRICTED_OVERWRITE,
    units::Lba,
    Error, Media, Store,
};

impl<S: Store> Disc<S> {
    pub(crate) fn is_rewritable(&self) -> bool {
        self.footer.endurance > 0
    }

    /// Whether its one track can be overwritten anywhere.
    pub(crate) fn is_formatted(&self) -> bool {
        self.footer.formatted
    }

    /// Whether it is a DVD-RW after a quick format, which is as large as what has been written since.
    pub(crate) fn is_growing(&self) -> bool {
        self.footer.growing
    }

    pub(crate) fn start_growing(&mut self) -> Result<(), Error> {
        self.footer.growing = true;
        self.commit()
    }

    /// Makes what has been written since the quick format the disc's track, if anything has been.
    pub(crate) fn stop_growing(&mut self) -> Result<(), Error> {
        match self.next() {
            Lba(0) => Ok(()),
            end => self.format(end.0, end),
        }
    }

    /// The profile that a drive reports for it.
    pub(crate) fn profile(&self) -> u16 {
        match self.media() {
            Some(Media::DvdRw) if self.is_formatted() || self.is_growing() => RESTRICTED_OVERWRITE,
            _ => self.spec().profile,
        }
    }

    /// The end of what the format has reached. Only one in the background leaves any of the track.
    pub(crate) fn prepared(&self) -> Lba {
        self.footer.prepared
    }

    pub(crate) fn prepare_to(&mut self, end: Lba) -> Result<(), Error> {
        self.footer.prepared = end.clamp(self.prepared(), self.end());
        self.commit()
    }

    pub(crate) fn set_endurance(&mut self, writes: u32) -> Result<(), Error> {
        if !self.is_rewritable() || !ENDURANCES.contains(&writes) {
            return Err(Error::Endurance);
        }
        self.footer.endurance = writes;
        self.commit()
    }

    /// Leaves the disc without format and tracks. Its sectors stay as they are.
    pub(crate) fn unformat(&mut self) -> Result<(), Error> {
        let zero = Lba(0);

        self.footer = Footer {
            tracks: 0,
            sessions: 0,
            session_tracks: 0,
            open_start: zero,
            next: zero,
            finalized: false,
            formatted: false,
            prepared: zero,
            damaged: false,
            packets: false,
            link: 0,
            growing: false,
            ..self.footer
        };
        self.commit()
    }

    /// Gives the disc one track of `sectors` that can be overwritten, prepared up to `prepared`.
    pub(crate) fn format(&mut self, sectors: u32, prepared: Lba) -> Result<(), Error> {
        let end = self.end();

        Track {
            number: 1,
            session: 1,
            start: Lba(0),
            end: Lba(sectors),
        }
        .write(&mut self.store, &self.footer)?;
        self.footer = Footer {
            tracks: 1,
            sessions: 1,
            session_tracks: 1,
            open_start: end,
            next: end,
            finalized: true,
            formatted: true,
            prepared,
            damaged: false,
            packets: false,
            link: 0,
            growing: false,
            ..self.footer
        };
        self.commit()
    }

    /// Writes zeros over every sector that has ever been written or has rotted. The others are
    /// zeros already, and the image stays sparse there.
    pub(crate) fn erase(&mut self) -> Result<(), Error> {
        let used = |_, mark: marks::Mark| mark.wear() > 0 || mark.has(Damage::Unreadable);
        let mut rest = Lba(0)..self.end();

        while let Some(lba) = marks::find(&mut self.store, &self.footer, rest.clone(), used)? {
            self.store.write_at(lba.offset(), &ZEROS)?;
            marks::overwrite(&mut self.store, &self.footer, lba..lba + 1)?;
            rest.start = lba + 1;
        }
        Ok(())
    }
}
