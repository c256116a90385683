// SPDX-License-Identifier: GPL-2.0

//! Damaged tracks whose end the drive does not know.

use super::{flushes, reattach, soil, CD_R};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    device::DriveError,
    error::Error,
    layout::common::format::Plan,
    ops::format::format,
};
use optiblk_sim::{Fault, Quirk};
use optiblk_testing::{pattern, Kind, Model, Op, Rig, TestHost, Volume, MIB};

/// Damages the track, and leaves the driver no time to mend it.
fn crash(rig: &Rig, mut volume: Volume) {
    rig.inject(Fault::TrackDamage, 0);
    rig.set_quirk(|cdb, _, result| {
        if cdb[0] == 0x35 {
            Err(DriveError::NoAnswer)
        } else {
            result
        }
    });
    volume
        .write(9, &pattern(9, 1, 1))
        .and_then(|()| volume.flush())
        .unwrap_err();
    soil(rig, 0..0);
    rig.power_cycle();
}

fn recovers(rig: &Rig, model: &mut Model) {
    let mut volume = rig.attach().unwrap();
    model.check(&mut volume);
    assert!(volume.status().condition.recovery.guessed);
    flushes(&mut volume, model, 1);
    reattach(rig, volume, model);
}

#[test]
fn the_gaps_between_tracks_are_not_taken_for_the_end() {
    for count in 1..20 {
        let rig = Rig::blank(CD_R, 64 * MIB, 0, 0)
            .with_quirks(&[Quirk::ClosingFlush])
            .format(Some(100));
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
        flushes(&mut volume, &mut model, count);
        crash(&rig, volume);
        recovers(&rig, &mut model);
    }
}

#[test]
fn a_long_flaw_is_not_taken_for_the_end() {
    for len in [512, 1200, 3000, 5000, 8000] {
        let (rig, flaws) = (
            Rig::blank(Kind::BluRay, 64 * MIB, 0, 0),
            [Span::at(DiscSector(800), Sectors(len))],
        );
        format::<TestHost>(
            &mut rig.device(),
            &Plan {
                flaws: &flaws,
                sectors: Some(Sectors(100)),
                ..Plan::default()
            },
        )
        .unwrap();
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
        flushes(&mut volume, &mut model, 9);
        assert!(volume.status().end.0 > 800 + len);
        crash(&rig, volume);
        recovers(&rig, &mut model);
    }
}

#[test]
fn dirt_that_was_taken_for_the_end_costs_nothing_once_it_is_gone() {
    for write in [false, true] {
        let rig = Rig::formatted(Kind::BluRay, 64 * MIB, 100);
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
        let start = volume.status().end.0;
        flushes(&mut volume, &mut model, 100);
        let end = volume.status().end.0;
        crash(&rig, volume);
        soil(&rig, start..end);
        let mut volume = rig.attach().unwrap();
        if write {
            assert_eq!(
                model
                    .clone()
                    .run(&mut volume, &[Op::Write(5, 1), Op::Flush]),
                Err(Error::DamagedEnd)
            );
        }
        assert_eq!(volume.close().is_err(), write);
        soil(&rig, 0..0);
        model.check(&mut rig.attach().unwrap());
    }
}
