// SPDX-License-Identifier: GPL-2.0

//! The two drives: `mmc` for an optical drive, and `block` for any other block device.

use crate::{
    error::ControlError,
    host::Kernel,
    target::{Target, TargetClaim},
};
use core::ops::{Deref, DerefMut};
use kernel::{prelude::*, sync::Arc};
use optiblk_core::{
    base::{
        time::Duration,
        units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    },
    device,
    device::{
        mmc,
        mmc::{Data, Mmc, Transport},
        Drive, DriveError, Interruptions, Medium, Recorder, PAIR,
    },
};
use optiblk_sys::{
    block::{BioPort, Phase, ScsiPort},
    process::IoPath,
    wait::LongHeld,
};

/// A drive of either kind. A type alias would make the layouts' symbols longer than the kernel allows.
pub(crate) struct AnyDrive(KBox<dyn Drive + Send>);

impl Deref for AnyDrive {
    type Target = dyn Drive + Send;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl DerefMut for AnyDrive {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.0
    }
}

pub(crate) struct Scsi {
    port: ScsiPort,
    /// The port's counts of new discs and resets, as far as they have been reported.
    seen: (i32, i32),
    /// How many of the port's errors this transport has received itself.
    own_errors: u32,
    /// The target whose turn each command has to wait for.
    shared_target: Option<Arc<Target>>,
}

impl Transport for Scsi {
    fn execute(
        &mut self,
        cdb: &[u8],
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> device::Result<usize> {
        // Writeback may wait for the turn, so nothing under the turn may wait for writeback.
        let turn = self
            .shared_target
            .as_ref()
            .map(|target| target.turn.lock_killable());
        let turn = turn.transpose().map_err(|_| DriveError::Interrupted)?;
        let _scope = turn.as_ref().map(|_| IoPath::enter());

        // A drive tells of an event once, perhaps to another program that has opened it.
        let (changes, resets) = self.port.attentions();
        if core::mem::replace(&mut self.seen.0, changes) != changes {
            return Err(DriveError::Changed);
        }
        if core::mem::replace(&mut self.seen.1, resets) != resets {
            return Err(DriveError::Reset);
        }
        let phase = match data {
            Data::None => Phase::In(&mut []),
            Data::In(buffer) => Phase::In(buffer),
            Data::Out(data) => Phase::Out(data),
        };
        let errors = self.port.errors();
        let result = self.port.execute(cdb, phase, timeout.as_secs());
        let has_failed = result
            .as_ref()
            .is_ok_and(|done| (done.host, done.status) != (0, 0));

        // The kernel does not count a command that has timed out.
        if has_failed && self.port.errors() != errors {
            self.own_errors = self.own_errors.wrapping_add(1);
        }
        match result {
            Ok(done) => mmc::outcome(done.host, done.status, &done.sense).map(|()| done.moved),
            Err(error) if error == ENOMEM => Err(DriveError::Busy),
            Err(_) => Err(DriveError::NoAnswer),
        }
    }

    fn max_sectors(&self) -> Sectors {
        u32::try_from(self.port.max_bytes() / SECTOR_BYTES).map_or(Sectors::MAX, Sectors)
    }

    fn foreign_errors(&self) -> u32 {
        self.port.errors().wrapping_sub(self.own_errors)
    }
}

pub(crate) struct Block(BioPort);

pub(crate) fn io_error(error: Error) -> DriveError {
    DriveError::Io(-error.to_errno())
}

impl Drive for Block {
    fn medium(&mut self) -> device::Result<Medium> {
        let lower = self.0.lower();
        Ok(Medium::block(lower.bytes(), lower.block_bytes()))
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], _fresh: bool) -> device::Result {
        let stored = device::pad_last_sector(self.0.lower().bytes(), at, buffer);
        self.0
            .read(at.offset().size(), stored, &mut || {})
            .map_err(io_error)
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> device::Result {
        self.write_during(at, data, &mut || {})
    }

    fn write_during(
        &mut self,
        at: DiscSector,
        data: &[u8],
        meanwhile: &mut dyn FnMut(),
    ) -> device::Result {
        self.0
            .write(at.offset().size(), data, meanwhile)
            .map_err(io_error)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        self.0.read(at.offset().size(), buffer, meanwhile).is_ok()
    }

    fn flush(&mut self) -> device::Result {
        self.0.flush().map_err(io_error)
    }

    /// The host keeps no data of a block device.
    fn distrust(&mut self, _span: Span<DiscSector>) {}

    fn interruptions(&self) -> Interruptions {
        Interruptions::default()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        None
    }
}

/// The way to an optical drive, if the target is one.
pub(crate) fn transport(claim: &TargetClaim) -> Result<Option<Scsi>, ControlError> {
    let port = ScsiPort::new(claim.lower.clone()).map_err(ControlError::Open)?;
    Ok(port.map(|port| Scsi {
        seen: port.attentions(),
        own_errors: 0,
        port,
        shared_target: claim.past.then(|| claim.target.clone()),
    }))
}

/// Picks the kind of drive that suits the target. The drive serves the disc that is there now.
pub(crate) fn open(claim: &TargetClaim, speed: u32) -> Result<AnyDrive, ControlError> {
    let lower = &claim.lower;
    if let Some(scsi) = transport(claim)? {
        let mmc = Mmc::<Kernel, _>::new(scsi).with_speed((speed > 0).then_some(speed));

        return Ok(AnyDrive(KBox::new(mmc, GFP_KERNEL)?));
    }
    if u64::from(lower.block_bytes()) > PAIR.get().size() {
        return Err(ControlError::BlockSize(lower.block_bytes()));
    }
    let block = Block(BioPort::new(lower.clone())?);

    Ok(AnyDrive(KBox::new(block, GFP_KERNEL)?))
}
