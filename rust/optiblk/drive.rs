// SPDX-License-Identifier: GPL-2.0

//! The two drives: `mmc` for an optical drive, and `block` for any other block device.

use crate::{
    attachment::Setup,
    error::ControlError,
    host::{Kernel, Show},
    target::Target,
};
use core::ops::{Deref, DerefMut};
use kernel::{prelude::*, sync::Arc};
use optiblk_core::{
    base::{
        host::Host,
        time::Duration,
        units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    },
    device,
    device::{
        mmc,
        mmc::{Data, Mmc, TraceLine, Transport},
        Drive, DriveError, Interruptions, Medium, Recorder, PAIR,
    },
};
use optiblk_sys::{
    block::{BioPort, NodeLock, Phase, ScsiPort},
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
    node_lock: Option<Arc<NodeLock>>,
    is_recording: bool,
    /// Another program has kept the node's lock for too long, so it is no longer waited for.
    is_lock_kept: bool,
    /// The device's number, if its commands go to the kernel log.
    logs_as: Option<u32>,
}

/// Fails if the drive has had a new disc or a reset since the counts that were last `seen`. The drive
/// tells of such an event once, perhaps to another program that has opened it.
fn check_attentions(port: &ScsiPort, seen: &mut (i32, i32)) -> device::Result {
    let (changes, resets) = port.attentions();

    if core::mem::replace(&mut seen.0, changes) != changes {
        return Err(DriveError::Changed);
    }
    if core::mem::replace(&mut seen.1, resets) != resets {
        return Err(DriveError::Reset);
    }
    Ok(())
}

/// udev holds a shared lock on a device's node while it probes the device. A recording waits for the
/// end of that in this many steps of this length.
const LOCK_TRIES: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

impl Scsi {
    /// See [`ScsiPort::set_auto_close`]. A drive that cannot close its tray never does.
    pub(crate) fn set_auto_close(&self, on: bool) -> bool {
        self.port.set_auto_close(on).unwrap_or(false)
    }

    fn run(&mut self, cdb: &[u8], data: &mut Data<'_>, timeout: Duration) -> device::Result<usize> {
        // Writeback may wait for the turn, so nothing under the turn may wait for writeback.
        let turn = self
            .shared_target
            .as_ref()
            .map(|target| target.turn.lock_killable());
        let turn = turn.transpose().map_err(|_| DriveError::Interrupted)?;
        let _scope = turn.as_ref().map(|_| IoPath::enter());

        check_attentions(&self.port, &mut self.seen)?;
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
        let moved = match result {
            Ok(done) => mmc::outcome(done.host, done.status, &done.sense).map(|()| done.moved),
            Err(error) if error == ENOMEM => Err(DriveError::Busy),
            Err(_) => Err(DriveError::NoAnswer),
        }?;

        // The command may have waited in the queue throughout a suspend.
        check_attentions(&self.port, &mut self.seen).map(|()| moved)
    }

    #[inline(never)]
    fn run_and_log(
        &mut self,
        number: u32,
        cdb: &[u8],
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> device::Result<usize> {
        let started = Kernel::uptime();
        let result = self.run(cdb, data, timeout);
        let line = TraceLine {
            cdb,
            data,
            result,
            time: Kernel::uptime().since(started),
        };

        pr_info!("optiblk{number}: command {}\n", Show(line));
        result
    }
}

impl Transport for Scsi {
    fn execute(
        &mut self,
        cdb: &[u8],
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> device::Result<usize> {
        match self.logs_as {
            Some(number) => self.run_and_log(number, cdb, data, timeout),
            None => self.run(cdb, data, timeout),
        }
    }

    fn set_recording(&mut self, is_recording: bool) {
        let has_changed = core::mem::replace(&mut self.is_recording, is_recording) != is_recording;
        let Some(lock) = self.node_lock.as_ref().filter(|_| has_changed) else {
            return;
        };

        if !is_recording {
            return lock.unlock();
        }
        // The lock is only a courtesy: the layouts survive a foreign read, at the cost of some disc.
        let mut tries = 0..if self.is_lock_kept { 0 } else { LOCK_TRIES };

        self.is_lock_kept = loop {
            if lock.try_lock() {
                break false;
            } else if tries.next().is_none() {
                break true;
            }
            Kernel::sleep(LOCK_PAUSE);
        };
    }

    fn max_sectors(&self) -> Sectors {
        u32::try_from(self.port.max_bytes() / SECTOR_BYTES).map_or(Sectors::MAX, Sectors)
    }

    fn foreign_errors(&self) -> u32 {
        self.port.errors().wrapping_sub(self.own_errors)
    }
}

impl Drop for Scsi {
    fn drop(&mut self) {
        self.set_recording(false);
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
pub(crate) fn transport(setup: &Setup) -> Result<Option<Scsi>, ControlError> {
    let claim = &setup.claim;
    let port = ScsiPort::new(claim.lower.clone()).map_err(ControlError::Open)?;
    Ok(port.map(|port| Scsi {
        seen: port.attentions(),
        own_errors: 0,
        port,
        shared_target: claim.past.then(|| claim.target.clone()),
        node_lock: claim.node_lock.clone(),
        is_recording: false,
        is_lock_kept: false,
        logs_as: setup.log_commands.then_some(setup.number),
    }))
}

/// Picks the kind of drive that suits the target. The drive serves the disc that is there now.
pub(crate) fn open(setup: &Setup) -> Result<AnyDrive, ControlError> {
    let (lower, speed) = (&setup.claim.lower, setup.speed);
    if let Some(scsi) = transport(setup)? {
        let mmc = Mmc::<Kernel, _>::new(scsi).with_speed((speed > 0).then_some(speed));

        return Ok(AnyDrive(KBox::new(mmc, GFP_KERNEL)?));
    }
    if u64::from(lower.block_bytes()) > PAIR.get().size() {
        return Err(ControlError::BlockSize(lower.block_bytes()));
    }
    let block = Block(BioPort::new(lower.clone())?);

    Ok(AnyDrive(KBox::new(block, GFP_KERNEL)?))
}
