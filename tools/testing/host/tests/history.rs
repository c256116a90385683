// SPDX-License-Identifier: GPL-2.0

//! Points, reverts and versions, and reading a volume of any layout without the driver.

mod check;
mod export;
mod points;
mod power;
mod reader;
mod unverified;
mod versions;

use optiblk::archive::{Archive, Findings};
use optiblk_core::{
    base::units::{PointNumber, Sectors, Span},
    error::Result,
    layout::common::{history::NamedPoint, Options},
    ops::revert::revert,
};
use optiblk_sim::Media;
use optiblk_testing::{bytes, workload, Kind, Model, Op, Rig, TestHost, Volume, MIB};

const SECTORS: u32 = 1000;

const KINDS: [Kind; 5] = [
    Kind::Dvd,
    Kind::BluRay,
    Kind::Disk,
    Kind::Sequential(Media::CdR),
    Kind::Sequential(Media::DvdR),
];

fn archive(rig: &Rig, at: Option<u32>) -> Archive {
    Archive::salvage(Box::new(rig.device()), at.map(PointNumber)).unwrap()
}

fn points(rig: &Rig) -> Vec<NamedPoint> {
    archive(rig, None).points().unwrap()
}

fn attach_at(rig: &Rig, number: u32) -> Result<Volume> {
    let at = Some(PointNumber(number));
    Volume::open(
        rig,
        &Options {
            at,
            ..Options::default()
        },
    )
}

fn export(archive: &mut Archive) -> (Vec<u8>, Findings) {
    let mut image = vec![0; archive.sectors().bytes()];
    let put = |sector: optiblk_core::base::units::LogicalSector, data: &[u8]| {
        image[bytes(sector.0)..][..data.len()].copy_from_slice(data);
        Ok(())
    };
    let found = archive.export(put, &mut |_, _| ()).unwrap();
    (image, found)
}

fn check(rig: &Rig) -> Findings {
    archive(rig, None).check(&mut |_, _| ()).unwrap()
}

fn numbers<A>(spans: &[Span<A>], number: impl Fn(&A) -> u32) -> Vec<u32> {
    spans
        .iter()
        .flat_map(|span| number(&span.start)..number(&span.end))
        .collect()
}

/// The positions of the sectors that end with a tag of this kind.
fn records(rig: &Rig, kind: u8) -> Vec<u32> {
    let end = rig.attach().unwrap().status().end.0;
    let tag = [b"OPTIBLK".as_slice(), &[kind]].concat();
    (0..end)
        .filter(|&at| rig.peek(at, 1)[2008..].starts_with(&tag))
        .collect()
}

/// A log, with what it should hold now and at each point.
#[derive(Clone)]
struct Story {
    rig: Rig,
    model: Model,
    past: Vec<(Model, String)>,
}

impl Story {
    fn new(kind: Kind, defects_per_million: u32, seed: u64) -> Self {
        Self {
            rig: Rig::blank(kind, 96 * MIB, defects_per_million, seed).format(Some(SECTORS)),
            model: Model::new(SECTORS),
            past: Vec::new(),
        }
    }

    fn copy(&self) -> Self {
        Self {
            rig: self.rig.copy(),
            ..self.clone()
        }
    }

    fn newest(&self) -> u32 {
        self.past.len().try_into().unwrap()
    }

    /// Keeps the model if the volume has made a point.
    fn note(&mut self, volume: &Volume, name: &str) {
        if volume.status().point.number.0 != self.newest() {
            self.past.push((self.model.clone(), name.into()));
        }
        assert_eq!(volume.status().point.number.0, self.newest());
    }

    /// Makes requests, and ends with a flush.
    fn run(&mut self, volume: &mut Volume, ops: &[Op]) {
        for op in ops.iter().chain(&[Op::Flush]) {
            self.model.run(volume, &[*op]).unwrap();
            self.note(volume, "");
        }
    }

    fn mark(&mut self, volume: &mut Volume, name: &str) {
        volume.mark(name).unwrap();
        self.note(volume, name);
    }

    fn revert(&mut self, origin: u32) {
        assert_eq!(
            revert::<TestHost>(&mut self.rig.device(), PointNumber(origin), true),
            Ok(PointNumber(self.newest() + 1))
        );
        self.reverted(origin);
    }

    fn reverted(&mut self, origin: u32) {
        self.model.revert(&self.past[origin as usize - 1].0);
        self.past.push((self.model.clone(), String::new()));
    }

    /// Six attachments with marks, each ended by a detach or a power cut, and some by a revert.
    fn random(kind: Kind, seed: u64) -> Self {
        // A CD's defects are counted by the sector.
        let defects = if kind.unit() == 1 { 300 } else { 5000 };
        let (mut story, mut random) = (
            Self::new(kind, defects, seed),
            fastrand::Rng::with_seed(seed),
        );
        for round in 0..6 {
            let mut volume = story.rig.attach().unwrap();
            story.model.check(&mut volume);
            story.run(&mut volume, &workload(seed * 6 + round, SECTORS, 50));
            story.mark(&mut volume, &format!("round {round} <\u{e9}>"));
            story.run(&mut volume, &[Op::Write(random.u32(..500), 500); 3]);
            if random.bool() {
                volume.close().unwrap();
            }
            story.rig.power_cycle();
            for _ in 0..[0, 0, 1, 1, 2][random.usize(..5)] {
                story.revert(random.u32(1..=story.newest()));
            }
        }
        story
    }

    /// Asserts that the present and every point are right, attached and exported.
    fn verify(&self) {
        let written = self.rig.stats().sectors_written;
        self.model.check(&mut self.rig.attach().unwrap());
        let listed = points(&self.rig);
        assert_eq!(listed.len(), self.past.len());
        for ((model, name), NamedPoint(point, label)) in self.past.iter().zip(listed) {
            assert_eq!(label.as_str(), name);
            model.check(&mut attach_at(&self.rig, point.number.0).unwrap());
            let (image, found) = export(&mut archive(&self.rig, Some(point.number.0)));
            assert!(
                image == model.image() && found.damaged.is_empty(),
                "{point:?}"
            );
        }
        assert_eq!(
            (
                self.rig.stats().sectors_written,
                self.rig.stats().violations
            ),
            (written, 0)
        );
    }
}
