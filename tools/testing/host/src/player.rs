// SPDX-License-Identifier: GPL-2.0

//! A volume of any layout, read as the module reads it: from the cache alone if that is enough.

use crate::{logical, Device, Rig, TestCache, TestHost};
use optiblk_core::{
    cache::{self, Cached, Hits, Level, Patience, Settings},
    drive::Drive,
    error::{Error, Result},
    host::Lock,
    layout::{Contents, Front, Layout, Reads, MAX_REQUEST},
    plain::{self, Plain},
    units::bytes,
};
use std::{cell::RefCell, rc::Rc};

/// A rig behind a cache, if there is one.
pub type TestDrive = Cached<TestHost, Device, Rc<TestCache>>;
type TestHits = Hits<TestHost, Rc<TestCache>>;

/// An attached volume. Dropping it is a crash of the host.
pub struct Player<L: Layout = Plain<TestHost, TestDrive>> {
    /// The half that owns the drive.
    pub layout: L,
    /// The other half.
    pub state: RefCell<L::Front>,
    hits: Option<(Rc<TestCache>, L::Reader<TestHits>)>,
}

impl<L: Layout<Drive = TestDrive>> Player<L> {
    pub(crate) fn new(
        (mut layout, front): (L, L::Front),
        cache: Option<&Rc<TestCache>>,
    ) -> Result<Self> {
        let hits = match cache.zip(layout.drive().seat()) {
            Some((cache, seat)) => Some((
                cache.clone(),
                layout.reader(Hits::new(cache.clone(), seat, Patience::Wait)?)?,
            )),
            None => None,
        };
        Ok(Self {
            layout,
            state: RefCell::new(front),
            hits,
        })
    }

    /// Reads any amount, without the drive where that is possible.
    pub fn read(&mut self, start: u32, len: u32) -> Result<Vec<u8>> {
        let mut data = vec![0xee; bytes(len)];
        for (out, start) in data
            .chunks_mut(bytes(MAX_REQUEST))
            .zip((start..).step_by(MAX_REQUEST as usize))
        {
            let span = logical(start, optiblk_core::units::sectors_in(out));
            if self.state.borrow().read(span, &mut &mut *out) {
                continue;
            }
            if let Some((_, reader)) = &mut self.hits {
                if reader.read(&self.state, span, &mut &mut *out).is_ok() {
                    reader.drive().count(Level::Partition);
                    continue;
                }
            }
            self.layout.drive().begin();
            self.layout.read(&self.state, span, &mut &mut *out)?;
            self.layout.drive().count();
        }
        Ok(data)
    }

    /// Checks the disc, as the module does when it sees that the drive was reset.
    pub fn confirm(&mut self) -> Result {
        self.layout.drive().confirm()?;
        self.layout.confirm()
    }

    /// What the cache has done for it.
    pub fn cache_status(&mut self) -> cache::Status {
        let seat = self.layout.drive().seat().unwrap();
        self.hits
            .as_ref()
            .unwrap()
            .0
            .with(|cache| cache.status(seat))
    }
}

impl Player {
    /// Attaches a foreign disc.
    pub fn plain(rig: &Rig, cache: Option<&Rc<TestCache>>, settings: Settings) -> Result<Self> {
        let mut drive = Cached::new(rig.device(), cache.cloned(), settings)?;
        let medium = drive.medium()?;
        if let Contents::Ours(..) = Contents::probe::<TestHost>(&mut drive, &medium)? {
            return Err(Error::WrongLayout);
        }
        let halves: (_, plain::Status) = Plain::open(drive, medium)?;
        Self::new(halves, cache)
    }
}
