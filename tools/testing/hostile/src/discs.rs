// SPDX-License-Identifier: GPL-2.0

//! Discs of each layout with forged records.

use crate::{forge::Records, input::Input, session::Session, Tally};
use optiblk::archive::Archive;
use optiblk_core::{
    base::units::{PointNumber, Sectors},
    layout::common::{
        format::{Plan, SlipChoices},
        Options, Overwrite, Share,
    },
    ondisc::superblock::LayoutKind,
    ops::{format::format, revert::revert, seal::seal},
};
use optiblk_sim::{Damage, Media};
use optiblk_testing::{
    workload, Kind, Log, Mdt, Model, Player, Rig, Slip, TestHost, Writable, MIB,
};
use std::{cell::OnceCell, rc::Rc};

const SECTORS: u32 = 1000;
const DISC_SECTORS: u32 = 48 * MIB;

/// How many samples each layout has.
pub(crate) const SAMPLES: usize = 4;

/// A used disc.
pub struct Sample {
    /// It is shared, so only a copy may be changed.
    pub rig: Rig,
    /// Its records.
    pub records: Records,
}

/// Writes to the volume, and detaches it or else cuts the power in the middle of more.
fn wear<L: Writable>(rig: &Rig, requests: usize, clean: bool) {
    let mut volume = Player::<L>::open(
        rig,
        &Options {
            buffer_sectors: Sectors(512),
            ..Options::default()
        },
    )
    .unwrap();
    let (mut model, ops) = (Model::new(SECTORS), workload(1, SECTORS, requests));
    model.run(&mut volume, &ops).unwrap();
    if clean {
        volume.close().unwrap();
    } else {
        rig.cut_power(40);
        model.run(&mut volume, &ops).unwrap_err();
    }
    rig.power_cycle();
}

fn make(layout: LayoutKind, index: usize) -> Sample {
    let kinds = match layout {
        LayoutKind::Log => [
            Kind::Dvd,
            Kind::Sequential(Media::CdR),
            Kind::BluRay,
            Kind::Disk,
        ],
        LayoutKind::Mdt => [Kind::MDT[0], Kind::MDT[2], Kind::MDT[4], Kind::Disk],
        LayoutKind::Slip => [Kind::SLIP[0], Kind::SLIP[1], Kind::SLIP[1], Kind::Disk],
    };
    let (rig, clean) = (
        Rig::blank(kinds[index], DISC_SECTORS, 10_000, 0),
        index % 2 == 0,
    );
    let slip = SlipChoices {
        overwrite: Some(Overwrite::Relocate),
        band: Some(1016),
        realignment: Some(16),
        slips: Some(10),
        map: Some(Share::Sectors(Sectors(12 * MIB))),
        ..SlipChoices::default()
    };
    let plan = Plan {
        layout: Some(layout),
        sectors: Some(Sectors(SECTORS)),
        spares: (layout == LayoutKind::Slip).then_some(Share::Sectors(Sectors(16 * MIB))),
        slip: if layout == LayoutKind::Slip {
            slip
        } else {
            SlipChoices::default()
        },
        ..Plan::default()
    };
    format::<TestHost>(&mut rig.device(), &plan).unwrap();
    match layout {
        LayoutKind::Log => wear::<Log>(&rig, 240, clean),
        LayoutKind::Mdt => wear::<Mdt>(&rig, 60, clean),
        LayoutKind::Slip => wear::<Slip>(&rig, 100, clean),
    }
    match (layout, index) {
        (LayoutKind::Log, 0) => {
            revert::<TestHost>(&mut rig.device(), PointNumber(9), false).unwrap();
            let mut volume = rig.attach().unwrap();
            volume.mark("sample").and_then(|()| volume.close()).unwrap();
        }
        (LayoutKind::Log, 2) => assert!(seal::<TestHost>(&mut rig.device(), false).unwrap()),
        _ => {}
    }
    rig.forgive();
    let records = Records::find(0..DISC_SECTORS, |start, len| rig.peek(start, len));
    Sample { rig, records }
}

/// A disc of this layout. Those of an even `index` were detached, and the others lost power. The last
/// of four is a disk.
pub fn sample(layout: LayoutKind, index: usize) -> Rc<Sample> {
    thread_local!(static MADE: [[OnceCell<Rc<Sample>>; SAMPLES]; 3] = Default::default());
    let made = MADE.with(|all| {
        all[layout as usize - 1][index]
            .get_or_init(|| make(layout, index).into())
            .clone()
    });
    // Whether it has only just been made must not matter to what follows.
    TestHost::reset();
    made
}

pub(crate) fn run(layout: LayoutKind, input: &mut Input<'_>, tally: &mut Tally) {
    let (choice, mode) = (usize::from(input.byte()), input.byte());
    let sample = sample(layout, choice % SAMPLES);
    let rig = sample.rig.copy();
    let lose = |at| rig.damage(at, 1, Damage::Unreadable);
    sample
        .records
        .forge(input, |start, record| rig.poke(start, record), lose);
    match choice / SAMPLES {
        63 => drop(
            Archive::salvage(Box::new(rig.device()), None)
                .map(|mut archive| archive.check(&mut |_, _| ())),
        ),
        62 => drop(revert::<TestHost>(
            &mut rig.device(),
            PointNumber(mode.into()),
            true,
        )),
        61 => drop(seal::<TestHost>(&mut rig.device(), true)),
        _ => {}
    }
    Session::new(mode).run(&rig, tally);
}
