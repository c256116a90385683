// SPDX-License-Identifier: GPL-2.0

//! The two drives: `mmc` for an optical drive, and `block` for any other block device.

use crate::{
    host::Kernel,
    refusal::Refusal,
    target::{Hold, Target},
};
use kernel::{prelude::*, sync::Arc};
use optiblk_core::{
    drive::{
        self,
        mmc::{self, Data, Mmc, Transport},
        Drive, DriveError, Medium, PAIR,
    },
    units::{size, DiscSector, SECTOR_BYTES},
};
use optiblk_sys::{
    block::{BioPort, Phase, ScsiPort},
    process::IoPath,
};

pub(crate) struct Scsi {
    port: ScsiPort,
    /// The port's counts of new discs and resets, as far as they have been reported.
    seen: (i32, i32),
    /// How many of the port's errors this transport has received itself.
    own_errors: u32,
    /// The target whose turn each command has to wait for.
    guest_of: Option<Arc<Target>>,
}

impl Transport for Scsi {
    fn execute(&mut self, cdb: &[u8], data: &mut Data<'_>, seconds: u32) -> drive::Result<usize> {
        // Writeback may wait for the turn, so nothing under it may wait for writeback.
        let _turn = self
            .guest_of
            .as_ref()
            .map(|target| (target.turn.lock(), IoPath::enter()));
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
        let result = self.port.execute(cdb, phase, seconds);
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

    fn max_sectors(&self) -> u32 {
        u32::try_from(self.port.max_bytes() / SECTOR_BYTES).unwrap_or(u32::MAX)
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
    fn medium(&mut self) -> drive::Result<Medium> {
        let lower = self.0.lower();
        Ok(Medium::block(lower.bytes(), lower.block_bytes()))
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], _fresh: bool) -> drive::Result {
        let stored = drive::pad_last_sector(self.0.lower().bytes(), at, buffer);
        self.0
            .read(size(at.0), stored, &mut || {})
            .map_err(io_error)
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> drive::Result {
        self.write_during(at, data, &mut || {})
    }

    fn write_during(
        &mut self,
        at: DiscSector,
        data: &[u8],
        meanwhile: &mut dyn FnMut(),
    ) -> drive::Result {
        self.0.write(size(at.0), data, meanwhile).map_err(io_error)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        self.0.read(size(at.0), buffer, meanwhile).is_ok()
    }

    fn flush(&mut self) -> drive::Result {
        self.0.flush().map_err(io_error)
    }
}

/// The way to an optical drive, if the target is one.
pub(crate) fn transport(hold: &Hold) -> Result<Option<Scsi>, Refusal> {
    let port = ScsiPort::new(hold.lower.clone()).map_err(Refusal::Open)?;
    Ok(port.map(|port| Scsi {
        seen: port.attentions(),
        own_errors: 0,
        port,
        guest_of: hold.past.then(|| hold.target.clone()),
    }))
}

/// Picks the drive for the target. It serves the disc that is there now.
pub(crate) fn open(hold: &Hold, speed: u32) -> Result<KBox<dyn Drive + Send>, Refusal> {
    let lower = &hold.lower;
    if let Some(scsi) = transport(hold)? {
        return Ok(KBox::new(
            Mmc::<Kernel, _>::new(scsi).with_speed((speed > 0).then_some(speed)),
            GFP_KERNEL,
        )?);
    }
    if u64::from(lower.block_bytes()) > size(PAIR) {
        return Err(Refusal::BlockSize(lower.block_bytes()));
    }
    Ok(KBox::new(Block(BioPort::new(lower.clone())?), GFP_KERNEL)?)
}
