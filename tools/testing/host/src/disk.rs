// SPDX-License-Identifier: GPL-2.0

//! A hard disk with a volatile cache: a power cut keeps an arbitrary part of what was not flushed.

use crate::{size, store::Memory};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    device::{Drive, DriveError, Interruptions, Medium, Recorder, Result, PAIR},
};
use optiblk_sim::{Damage, Store};

const EIO: DriveError = DriveError::Io(5);

#[derive(Clone)]
pub(crate) struct Disk {
    pub(crate) visible: Memory,
    durable: Memory,
    cache: Vec<(u64, Vec<u8>)>,
    pub(crate) sectors: u32,
    pub(crate) damage: Vec<(Span<DiscSector>, Damage)>,
    pub(crate) commands: u64,
    pub(crate) written: u64,
    /// The commands that fail and change nothing, as under dm-flakey.
    pub(crate) outage: std::ops::Range<u64>,
    /// The first command that finds the power off.
    pub(crate) cut_at: u64,
    /// A transfer that no disk could do fails, and does not end the test.
    pub(crate) forgiving: bool,
}

impl Disk {
    pub(crate) fn new(sectors: u32) -> Self {
        Self {
            visible: Memory::default(),
            durable: Memory::default(),
            cache: Vec::new(),
            sectors,
            damage: Vec::new(),
            commands: 0,
            written: 0,
            outage: 0..0,
            cut_at: u64::MAX,
            forgiving: false,
        }
    }

    /// Loses the cache, except for some pieces of it, whose size varies from cut to cut.
    pub(crate) fn power_cycle(&mut self) {
        let mut random = fastrand::Rng::with_seed(self.commands.min(self.cut_at));
        let piece = random.choice([512, 4096, 32768, 1 << 20]).unwrap();
        let percent = random.choice([0, 50, 90, 99]).unwrap();
        for (offset, data) in self.cache.drain(..) {
            for (data, offset) in data.chunks(piece).zip((offset..).step_by(piece)) {
                if random.u32(..100) < percent {
                    self.durable.write_at(offset, data).unwrap();
                }
            }
        }
        self.visible = self.durable.clone();
        self.cut_at = u64::MAX;
    }

    fn command(&mut self) -> Result {
        self.commands += 1;
        if self.commands > self.cut_at {
            return Err(DriveError::NoAnswer);
        }
        (!self.outage.contains(&(self.commands - 1)))
            .then_some(())
            .ok_or(EIO)
    }

    fn transfer(
        &mut self,
        at: DiscSector,
        data: &[u8],
        fatal: &[Damage],
    ) -> Result<Span<DiscSector>> {
        let span = Span::at(at, Sectors::in_buffer(data));
        let possible =
            at.is_multiple(PAIR) && span.end.is_multiple(PAIR) && span.end.0 <= self.sectors;
        assert!(
            possible || self.forgiving,
            "{span:?} is not aligned, or lies past the end"
        );
        self.command()?;
        possible.then_some(()).ok_or(EIO)?;
        let hit = |(damaged, kind): &(Span<_>, _)| {
            fatal.contains(kind) && !damaged.intersect(span).is_empty()
        };
        (!self.damage.iter().any(hit)).then_some(span).ok_or(EIO)
    }
}

impl Drive for Disk {
    fn medium(&mut self) -> Result<Medium> {
        Ok(Medium::block(size(self.sectors), 4096))
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], _fresh: bool) -> Result {
        let span = self.transfer(at, buffer, &[Damage::Weak, Damage::Unreadable])?;
        self.visible.read_at(size(at.0), buffer).unwrap();
        for (damaged, _) in self
            .damage
            .iter()
            .filter(|(_, kind)| *kind == Damage::Corrupt)
        {
            for sector in damaged.intersect(span).iter() {
                buffer[(sector - at).bytes() + 2000] ^= 1;
            }
        }
        Ok(())
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.written += u64::from(self.transfer(at, data, &[Damage::Unwritable])?.len());
        self.visible.write_at(size(at.0), data).unwrap();
        self.cache.push((size(at.0), data.to_vec()));
        Ok(())
    }

    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        meanwhile();
        self.write(at, data)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        meanwhile();
        self.read(at, buffer, false).is_ok()
    }

    fn flush(&mut self) -> Result {
        self.command()?;
        for (offset, data) in self.cache.drain(..) {
            self.durable.write_at(offset, &data).unwrap();
        }
        Ok(())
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
