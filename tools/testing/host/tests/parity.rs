// SPDX-License-Identifier: GPL-2.0

//! Parity, repairs, rescues and copies.

mod bytes;
mod copies;
mod patterns;
mod power;
mod protecting;
mod repairs;
mod rescues;

use optiblk::{
    archive::{Archive, Findings},
    parity::{protect, Amount, Health, Report, Request},
    repair::{self, repair},
};
use optiblk_core::{
    base::units::{LogicalSector, PointNumber, Sectors},
    device::Drive,
    layout::{
        common::{format::Plan, Options},
        log,
    },
    ops::{
        append::{Appender, TornEnd},
        format::format,
    },
};
use optiblk_sim::{Damage, Media};
use optiblk_testing::{bytes, workload, Kind, Model, Op, Rig, TestHost, Volume, MIB};

const CD_R: Kind = Kind::Sequential(Media::CdR);
const KINDS: [Kind; 5] = [
    CD_R,
    Kind::Sequential(Media::DvdR),
    Kind::Dvd,
    Kind::BluRay,
    Kind::Disk,
];

/// A log, with what it should hold now and at each of its marks.
#[derive(Clone)]
struct Disc {
    rig: Rig,
    model: Model,
    marks: Vec<(PointNumber, Model)>,
}

impl Disc {
    fn format(rig: Rig, sectors: u32, parity_permille: Option<u32>) -> Self {
        let plan = Plan {
            sectors: Some(Sectors(sectors)),
            parity_permille,
            ..Plan::default()
        };

        format::<TestHost>(&mut rig.device(), &plan).unwrap();
        Self {
            rig,
            model: Model::new(sectors),
            marks: Vec::new(),
        }
    }

    /// A volume of this many `sectors` that has been written all over, and then in places.
    fn written(kind: Kind, sectors: u32, defects_per_million: u32, seed: u64) -> Self {
        let mut disc = Self::format(
            Rig::blank(kind, 128 * MIB, defects_per_million, seed),
            sectors,
            None,
        );

        disc.change(&[Op::Write(0, sectors)]);
        disc.change(&workload(seed, sectors, 30));
        disc
    }

    /// A disc with about 20 MiB of data and the default parity, and the sectors of that parity.
    fn protected(kind: Kind, defects_per_million: u32, seed: u64) -> (Self, u32) {
        // Once a disk has lost its anchors, a defect anywhere after the log may be a torn write, and is reported.
        let defects_per_million = if kind == Kind::Disk {
            0
        } else {
            defects_per_million
        };
        let disc = Self::written(kind, 9000, defects_per_million, seed);
        let parity = disc.protect().parity.0;

        (disc, parity)
    }

    fn copy(&self) -> Self {
        Self {
            rig: self.rig.copy(),
            ..self.clone()
        }
    }

    /// Attaches, does the `ops`, makes a mark and detaches.
    fn change(&mut self, ops: &[Op]) {
        let mut volume = self.rig.attach().unwrap();

        self.model.run(&mut volume, ops).unwrap();
        self.model.run(&mut volume, &[Op::Flush]).unwrap();
        volume.mark(&format!("mark {}", self.marks.len())).unwrap();
        self.marks
            .push((volume.status().point.number, self.model.clone()));
        volume.close().unwrap();
    }

    fn status(&self) -> log::Status {
        Archive::open(Box::new(self.rig.copy().device()), &Options::default())
            .unwrap()
            .log_status()
            .unwrap()
    }

    /// The end of what is recorded.
    fn end(&self) -> u32 {
        self.status().log_end.0
    }

    fn try_protect(&self, request: &Request) -> anyhow::Result<Vec<Report>> {
        protect(
            &mut Appender::<TestHost>::open_unless_hiding(
                &mut self.rig.device(),
                TornEnd::AcceptTear,
            )?,
            request,
            &mut |_, _| {},
        )
    }

    /// Adds the default parity, which must take one stretch.
    fn protect(&self) -> Report {
        let [report] = self
            .try_protect(&Request::new(Amount::DEFAULT))
            .unwrap()
            .try_into()
            .unwrap();

        report
    }

    fn try_repair(&self) -> anyhow::Result<repair::Report> {
        self.try_repair_with(false)
    }

    fn try_repair_with(&self, force: bool) -> anyhow::Result<repair::Report> {
        repair::<TestHost>(
            try_recover(Box::new(self.rig.device()))?,
            force,
            &mut |_, _| {},
            &mut |_, _| {},
        )
    }

    /// Where a sector of the volume lies.
    fn locate(&self, sector: u32) -> u32 {
        locate(&self.rig, sector)
    }

    fn lose(&self, start: u32, len: u32) {
        self.rig.damage(start, len, Damage::Unreadable);
    }

    /// Asserts that the tool reads the present and all history from this `drive`, and returns the disc's health.
    #[track_caller]
    fn assert_recovered_from(&self, drive: Box<dyn Drive>, case: &str) -> Option<Health> {
        let mut archive = try_recover(drive).unwrap_or_else(|error| panic!("{case}: {error:#}"));

        assert!(!archive.is_in_doubt(), "{case}: {:?}", archive.notices());
        assert!(
            export(&mut archive) == (self.model.image(), vec![]),
            "{case}"
        );
        for (point, model) in &self.marks {
            assert!(
                export(&mut archive.at(*point).unwrap()) == (model.image(), vec![]),
                "{case} at {point}"
            );
        }
        let (found, health) = archive.examine(&mut |_, _| {}).unwrap();

        assert_eq!((found.damaged, found.history), (vec![], vec![]), "{case}");
        assert!(
            health.as_ref().is_none_or(|health| health.lost.is_empty()),
            "{case}: {health:?}"
        );
        health
    }

    #[track_caller]
    fn assert_recovered(&self, case: &str) -> Health {
        self.assert_recovered_from(Box::new(self.rig.copy().device()), case)
            .unwrap_or_else(|| panic!("{case}: no parity"))
    }

    /// Asserts that the driver, which knows no parity, reads the present and every mark.
    #[track_caller]
    fn assert_attaches(&self, case: &str) {
        let rig = self.rig.copy();
        let attach = |at| {
            Volume::open(
                &rig,
                &Options {
                    at,
                    ..Options::with_smallest_buffer()
                },
            )
            .unwrap_or_else(|error| panic!("{case}: {error}"))
        };

        self.model.check(&mut attach(None));
        for (point, model) in &self.marks {
            model.check(&mut attach(Some(*point)));
        }
        assert_eq!(self.rig.stats().violations, 0, "{case}");
    }

    /// The disc as ddrescue would copy it, with zeros for what cannot be read.
    fn image(&self) -> Vec<u8> {
        let mut drive = self.rig.copy().device();
        let mut image = vec![0; bytes(drive.medium().unwrap().recorded.0)];

        for (pair, at) in image.chunks_mut(bytes(2)).zip((0..).step_by(2)) {
            if drive
                .read(optiblk_core::base::units::DiscSector(at), pair, false)
                .is_err()
            {
                pair.fill(0);
            }
        }
        image
    }
}

fn locate(rig: &Rig, sector: u32) -> u32 {
    let placement = Archive::salvage(Box::new(rig.copy().device()), None)
        .unwrap()
        .placement()
        .unwrap();

    placement.locate(optiblk_testing::logical(sector, 1))[0]
        .start
        .0
}

fn try_recover(drive: Box<dyn Drive>) -> anyhow::Result<Archive> {
    Archive::recover(drive, None, Box::new(|_, _| {}))
}

/// The volume with zeros for what is lost, and the sectors that are lost or unverified.
fn export(archive: &mut Archive) -> (Vec<u8>, Vec<u32>) {
    let mut image = vec![0; archive.sectors().bytes()];
    let put = |sector: LogicalSector, data: &[u8]| {
        image[bytes(sector.0)..][..data.len()].copy_from_slice(data);
        Ok(())
    };
    let Findings {
        damaged, guessed, ..
    } = archive.export(put, &mut |_, _| ()).unwrap();

    (
        image,
        [damaged, guessed]
            .concat()
            .iter()
            .flat_map(|span| span.start.0..span.end.0)
            .collect(),
    )
}
