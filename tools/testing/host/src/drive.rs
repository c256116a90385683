// SPDX-License-Identifier: GPL-2.0

//! A [`Rig`] as the core's drive.

use crate::{Rig, TestHost};
use optiblk_core::{
    base::units::{DiscSector, Span},
    device::{mmc::Mmc, Drive, Interruptions, Medium, Recorder, Result, Track},
};

/// The core's view of a rig's hardware.
pub struct TestDrive {
    rig: Rig,
    mmc: Option<Mmc<TestHost, Rig>>,
}

impl TestDrive {
    pub(crate) fn new(rig: &Rig) -> Self {
        Self {
            rig: rig.clone(),
            mmc: rig.is_optical().then(|| Mmc::new(rig.clone())),
        }
    }

    /// Limits an optical drive to this many times the medium's 1x.
    pub fn with_speed(self, limit: Option<u32>) -> Self {
        Self {
            mmc: self.mmc.map(|mmc| mmc.with_speed(limit)),
            ..self
        }
    }

    fn with<R>(&mut self, f: impl FnOnce(&mut dyn Drive) -> R) -> R {
        match &mut self.mmc {
            Some(mmc) => f(mmc),
            None => self.rig.with_disk(|disk| f(disk)),
        }
    }
}

impl Drive for TestDrive {
    fn medium(&mut self) -> Result<Medium> {
        self.with(|drive| drive.medium())
    }

    fn track(&mut self, number: u16) -> Result<Track> {
        self.with(|drive| drive.track(number))
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        self.with(|drive| drive.read(at, buffer, fresh))
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        self.with(|drive| drive.read_ahead(at, buffer, meanwhile))
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        self.with(|drive| drive.distrust(span));
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.with(|drive| drive.write(at, data))
    }

    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        self.with(|drive| drive.write_during(at, data, meanwhile))
    }

    fn flush(&mut self) -> Result {
        self.with(|drive| drive.flush())
    }

    fn interruptions(&self) -> Interruptions {
        self.mmc
            .as_ref()
            .map(Drive::interruptions)
            .unwrap_or_default()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        self.mmc.as_mut()?.recorder()
    }
}
