// SPDX-License-Identifier: GPL-2.0

//! A simulated drive or disk that a test can reach while a volume is using it.

use crate::{
    bytes, disk::Disk, physical, sectors_in, size, store::Memory, TestDrive, TestHost, Volume,
};
use optiblk_core::{
    base::{
        time::Duration,
        units::{DiscSector, Sectors},
    },
    device::{
        mmc::{Data, Transport},
        sense::Sense,
        Drive, DriveError, Result,
    },
    error,
    layout::common::{format::Plan, Options},
    ops::format::format,
};
use optiblk_sim::{image, Config, Damage, Fault, Media, Quirk, Stats, Store};
use std::{
    cell::{Cell, RefCell},
    ops::Range,
    rc::Rc,
};

/// What a volume can live on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A DVD+R in the simulator.
    Dvd,
    /// A BD-R in the simulator.
    BluRay,
    /// Another sequential disc in the simulator.
    Sequential(Media),
    /// A hard disk.
    Disk,
    /// A rewritable disc in the simulator.
    Rewritable(Media),
    /// A disc in the simulator that takes writes anywhere, once.
    Once(Media),
}

impl Kind {
    /// Every kind that takes the `log` layout.
    pub const ALL: [Self; 3] = [Self::Dvd, Self::BluRay, Self::Disk];

    /// Every kind that takes the `mdt` layout.
    pub const MDT: [Self; 6] = [
        Self::Rewritable(Media::CdRw),
        Self::Rewritable(Media::DvdRw),
        Self::Rewritable(Media::DvdPlusRw),
        Self::Rewritable(Media::DvdRam),
        Self::Rewritable(Media::BdRe),
        Self::Disk,
    ];

    /// Every kind that takes the `slip` layout.
    pub const SLIP: [Self; 3] = [
        Self::Once(Media::Worm),
        Self::Once(Media::BdRRrm),
        Self::Disk,
    ];

    fn media(self) -> Media {
        match self {
            Self::BluRay => Media::BdR,
            Self::Rewritable(media) | Self::Once(media) | Self::Sequential(media) => media,
            Self::Dvd | Self::Disk => Media::DvdPlusR,
        }
    }

    /// Sectors in a write unit.
    pub fn unit(self) -> u32 {
        self.media().block_sectors()
    }
}

type Burner = optiblk_sim::Drive<Memory, Vec<u8>>;

#[derive(Clone)]
enum Hardware {
    Optical(Box<Burner>),
    Disk(Box<Disk>),
}

/// The hardware. [`Rig::copy`] makes another one; a clone is the same one.
#[derive(Clone)]
pub struct Rig {
    hardware: Rc<RefCell<Hardware>>,
    quirk: Rc<RefCell<Option<Box<Filter>>>>,
    /// The errors that another program has received, if one is reading the disc.
    foreign_errors: Rc<Cell<Option<u32>>>,
    /// Commands take time only for their data, as in a null drive whose timing is off.
    is_untimed: Rc<Cell<bool>>,
}

/// Changes the end of a command, given its bytes, its data and how it ended.
type Filter = dyn FnMut(&[u8], &mut Data<'_>, Result<usize>) -> Result<usize>;

impl Rig {
    fn new(hardware: Hardware) -> Self {
        Self {
            hardware: Rc::new(RefCell::new(hardware)),
            quirk: Rc::default(),
            foreign_errors: Rc::default(),
            is_untimed: Rc::default(),
        }
    }

    /// A blank medium of real size in a drive of the default build.
    pub fn full_size(kind: Kind, defects_per_million: u32) -> Self {
        Self::optical(kind, None, defects_per_million, Config::default())
    }

    /// A small blank medium, in a drive with a small buffer. `seed` places the defects, and picks
    /// between the drive's variations.
    pub fn blank(kind: Kind, sectors: u32, defects_per_million: u32, seed: u64) -> Self {
        if kind != Kind::Disk {
            let config = Config {
                write_buffer_sectors: 96,
                quirks: [
                    (Quirk::FlowControl, seed % 2 == 1),
                    (Quirk::NoBlankCheck, seed % 4 >= 2),
                ]
                .into_iter()
                .filter_map(|(quirk, has)| has.then_some(quirk))
                .collect(),
                spin_up_commands: u32::from(seed % 3 == 1),
                session_gap: Some(32),
                seed,
                ..Config::default()
            };
            return Self::optical(kind, Some(sectors), defects_per_million, config);
        }
        TestHost::reset();
        let mut disk = Disk::new(sectors);
        let mut random = fastrand::Rng::with_seed(seed);
        // A disk whose head or last sectors cannot be written is refused, so the defects spare those.
        for unit in (352..sectors - 640).step_by(16) {
            if random.u32(..1_000_000) < defects_per_million {
                let damage = if random.bool() {
                    Damage::Weak
                } else {
                    Damage::Unwritable
                };
                disk.damage.push((physical(unit, 16), damage));
            }
        }
        Self::new(Hardware::Disk(disk.into()))
    }

    fn optical(kind: Kind, sectors: Option<u32>, defects_per_million: u32, config: Config) -> Self {
        TestHost::reset();
        let mut store = Memory::default();
        image::blank(
            &mut store,
            kind.media(),
            sectors,
            defects_per_million,
            config.seed,
        )
        .unwrap();
        Self::loaded(store, config)
    }

    /// A small blank disc whose packets wear out after about this many `writes`.
    pub fn short_lived(media: Media, sectors: u32, writes: u32) -> Self {
        TestHost::reset();
        let mut store = Memory::default();
        image::blank(&mut store, media, Some(sectors), 0, 0).unwrap();
        image::set_endurance(&mut store, writes).unwrap();
        Self::loaded(store, Config::default())
    }

    /// A pressed disc with `data`, whose later sessions begin at `sessions`. Making it leaves the
    /// host's clock and random numbers as they are.
    pub fn pressed(data: &[u8], sessions: &[u32]) -> Self {
        let mut store = Memory::default();
        store.write_at(0, data).unwrap();
        image::divide(&mut store, sessions).unwrap();
        Self::loaded(store, Config::default())
    }

    /// A pressed disc of `sectors` equal sectors, which take next to no memory.
    pub fn filler(sectors: u32) -> Self {
        let mut store = Memory::default();
        (0..sectors).for_each(|at| store.write_at(size(at), &[1; bytes(1)]).unwrap());
        Self::loaded(store, Config::default())
    }

    /// A disk with `data`. Making it leaves the host's clock and random numbers as they are.
    pub fn disk(data: &[u8]) -> Self {
        let rig = Self::new(Hardware::Disk(Disk::new(sectors_in(data)).into()));
        rig.poke(0, data);
        rig
    }

    fn loaded(store: Memory, config: Config) -> Self {
        let mut burner = Burner::new(config, vec![0; config.memory_bytes()]);
        burner.load(store).unwrap();
        Self::new(Hardware::Optical(burner.into()))
    }

    /// A blank medium without defects, formatted with a volume of `volume` sectors.
    pub fn formatted(kind: Kind, sectors: u32, volume: u32) -> Self {
        Self::blank(kind, sectors, 0, 0).format(Some(volume))
    }

    /// Formats the medium.
    pub fn format(self, sectors: Option<u32>) -> Self {
        format::<TestHost>(
            &mut self.device(),
            &Plan {
                sectors: sectors.map(Sectors),
                ..Plan::default()
            },
        )
        .unwrap();
        self
    }

    /// Separate hardware in the same state.
    pub fn copy(&self) -> Self {
        Self::new(self.hardware.borrow().clone())
    }

    /// Trades discs with `other`, and neither drive reports it.
    pub fn swap_silently(&self, other: &Self) {
        self.hardware.swap(&other.hardware);
    }

    /// Gives an optical drive these quirks of the simulator's, and no others.
    pub fn with_quirks(self, quirks: &[Quirk]) -> Self {
        let set = |burner: &mut Burner| burner.set_quirks(quirks.iter().copied().collect());
        self.either(set, |_| panic!("a disk has no quirks"));
        self
    }

    /// Lets the host's clock see no seek from now on. The drive's counters still have the modelled time.
    pub fn turn_timing_off(&self) {
        self.is_untimed.set(true);
    }

    /// Has another program read the disc before each command from now on.
    pub fn add_reader(&self) {
        self.foreign_errors.set(Some(0));
    }

    /// Passes the end of every command of an optical drive through `quirk`.
    pub fn set_quirk(
        &self,
        quirk: impl FnMut(&[u8], &mut Data<'_>, Result<usize>) -> Result<usize> + 'static,
    ) {
        *self.quirk.borrow_mut() = Some(Box::new(quirk));
    }

    fn either<R>(
        &self,
        optical: impl FnOnce(&mut Burner) -> R,
        disk: impl FnOnce(&mut Disk) -> R,
    ) -> R {
        match &mut *self.hardware.borrow_mut() {
            Hardware::Optical(burner) => optical(burner),
            Hardware::Disk(hardware) => disk(hardware),
        }
    }

    /// The core's view of the hardware.
    pub fn device(&self) -> TestDrive {
        TestDrive::new(self)
    }

    pub(crate) fn is_optical(&self) -> bool {
        self.either(|_| true, |_| false)
    }

    /// Calls `f` on the hardware, which is a disk.
    pub(crate) fn with_disk<R>(&self, f: impl FnOnce(&mut Disk) -> R) -> R {
        self.either(|_| unreachable!(), f)
    }

    /// Attaches with a buffer of 2 MiB.
    pub fn attach(&self) -> error::Result<Volume> {
        Volume::open(
            self,
            &Options {
                buffer_sectors: Sectors(1024),
                ..Options::default()
            },
        )
    }

    /// The starts of the units of `unit` sectors in `span` that are recorded and cannot be read.
    pub fn unreadable_units(&self, span: Range<u32>, unit: u32) -> Vec<u32> {
        let (mut device, mut data) = (self.copy().device(), vec![0; bytes(unit)]);
        let starts = (span.start - span.start % unit..span.end).step_by(unit as usize);
        let is_blank = |error| matches!(error, DriveError::Sense(Sense { key: 8, .. }));

        device.medium().unwrap();
        starts
            .filter(|&start| {
                device
                    .read(DiscSector(start), &mut data, true)
                    .is_err_and(|error| !is_blank(error))
            })
            .collect()
    }

    /// The drive's counters. A disk counts only commands and sectors written.
    pub fn stats(&self) -> Stats {
        let of_disk = |disk: &mut Disk| Stats {
            commands: disk.commands,
            sectors_written: disk.written,
            ..Stats::default()
        };
        self.either(|burner| burner.stats(), of_disk)
    }

    /// Cuts the power after `commands` more commands.
    pub fn cut_power(&self, commands: u64) {
        self.either(
            |burner| burner.inject(Fault::PowerCut, commands),
            |disk| disk.cut_at = disk.commands + commands,
        );
    }

    /// Cuts the power if it is still on, and turns it on again.
    pub fn power_cycle(&self) {
        let reload = |burner: &mut Burner| {
            burner.inject(Fault::PowerCut, 0);
            let store = burner.eject().unwrap();
            burner.load(store).unwrap();
        };
        self.either(reload, Disk::power_cycle);
    }

    /// Arms a fault of an optical drive.
    pub fn inject(&self, fault: Fault, commands: u64) {
        self.either(
            |burner| burner.inject(fault, commands),
            |_| panic!("a disk has no {fault:?}"),
        );
    }

    /// Makes these commands of a disk fail, counted from now.
    pub fn outage(&self, commands: Range<u64>) {
        let arm = |disk: &mut Disk| {
            disk.outage = disk.commands + commands.start..disk.commands + commands.end
        };
        self.either(|_| panic!("an optical drive has no outage"), arm);
    }

    /// Damages `len` sectors.
    pub fn damage(&self, start: u32, len: u32, damage: Damage) {
        let span = physical(start, len);
        self.either(
            |burner| burner.damage(start..=start + len - 1, damage).unwrap(),
            |disk| disk.damage.push((span, damage)),
        );
    }

    /// Scratches a disc from its first track outward, and returns how many sectors that takes.
    pub fn scratch(&self, micrometres: u32) -> u32 {
        self.either(
            |burner| burner.scratch(micrometres).unwrap(),
            |_| panic!("a disk has no surface to scratch"),
        )
    }

    /// Has a disk fail what is misaligned or past its end, as a real one does. Forged records ask for that.
    pub fn forgive(&self) {
        self.either(|_| (), |disk| disk.forgiving = true);
    }

    /// Changes the size of a disk.
    pub fn resize(&self, sectors: u32) {
        self.either(
            |_| panic!("a disc keeps its size"),
            |disk| disk.sectors = sectors,
        );
    }

    /// What is stored in `len` sectors, without a command.
    pub fn peek(&self, start: u32, len: u32) -> Vec<u8> {
        let read = |store: &mut Memory| {
            let mut data = vec![0; bytes(len)];
            store.read_at(size(start), &mut data).unwrap();
            data
        };
        self.either(
            |burner| read(burner.store_mut().unwrap()),
            |disk| read(&mut disk.visible),
        )
    }

    /// Changes what is stored, without a command.
    pub fn poke(&self, start: u32, data: &[u8]) {
        let write = |store: &mut Memory| store.write_at(size(start), data).unwrap();
        self.either(
            |burner| write(burner.store_mut().unwrap()),
            |disk| write(&mut disk.visible),
        );
    }
}

impl Transport for Rig {
    fn execute(&mut self, cdb: &[u8], data: &mut Data<'_>, _timeout: Duration) -> Result<usize> {
        let result = self.either(
            |burner| {
                if let Some(errors) = self.foreign_errors.get() {
                    const READ_SECTOR_32: [u8; 10] = [0x28, 0, 0, 0, 0, 32, 0, 0, 1, 0];
                    let mut sector = [0; bytes(1)];
                    let data = &mut Data::In(&mut sector);
                    let failed = optiblk::simulate(burner, &READ_SECTOR_32, data).is_err();

                    self.foreign_errors.set(Some(errors + u32::from(failed)));
                }
                let before = burner.stats();
                let result = optiblk::simulate(burner, cdb, data);
                let after = burner.stats();

                TestHost::spend(if self.is_untimed.get() {
                    10 * (after.sectors_read - before.sectors_read)
                } else {
                    after.drive_time.since(before.drive_time).0 / 1000
                });
                result
            },
            |_| unreachable!(),
        );
        match &mut *self.quirk.borrow_mut() {
            Some(quirk) => quirk(cdb, data, result),
            None => result,
        }
    }

    fn foreign_errors(&self) -> u32 {
        self.foreign_errors.get().unwrap_or(0)
    }

    fn max_sectors(&self) -> Sectors {
        let small = self.either(
            |burner| burner.quirks().has(Quirk::SmallTransfers),
            |_| false,
        );
        Sectors(if small { 16 } else { 64 })
    }
}
