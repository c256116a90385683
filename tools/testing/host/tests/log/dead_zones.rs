// SPDX-License-Identifier: GPL-2.0

//! Long stretches of bad disc, as at a layer change, are written through.

use super::{reattach, DISCS};
use optiblk_core::{base::units::Sectors, error::Error, layout::common::Options};
use optiblk_sim::{Damage, Fault, Quirk};
use optiblk_testing::{Kind, Model, Op, Rig, Volume, MIB};
use std::{cell::Cell, rc::Rc};

const SECTORS: u32 = 8 * MIB;
const COPY: [Op; 2] = [Op::Write(0, SECTORS), Op::Flush];

/// A volume whose disc has a dead zone of `zone` sectors, 1 MiB after the end of the log.
fn before_zone(rig: Rig, zone: u32, damage: Damage) -> (Rig, Volume, Model) {
    let rig = rig.format(Some(SECTORS));
    let volume = Volume::open(&rig, &Options::default()).unwrap();

    rig.damage(volume.status().end.0 + MIB, zone, damage);
    (rig, volume, Model::new(SECTORS))
}

/// Counts the commands of an optical drive that fail from now on.
fn count_failures(rig: &Rig) -> Rc<Cell<u32>> {
    let failures = Rc::new(Cell::new(0));
    let counter = failures.clone();

    rig.set_quirk(move |_, _, result| {
        counter.set(counter.get() + u32::from(result.is_err()));
        result
    });
    failures
}

#[test]
fn a_blu_ray_is_written_through_up_to_1_gib_with_few_failed_commands() {
    for damage in [Damage::Unwritable, Damage::Weak] {
        for mib in [3, 35, 100, 258, 1024] {
            let disc = Rig::full_size(Kind::BluRay, 0);
            let (rig, mut volume, mut model) = before_zone(disc, mib * MIB, damage);
            let failures = count_failures(&rig);

            model.run(&mut volume, &COPY).unwrap();
            let (status, failures) = (volume.status(), failures.get());
            let skipped = status.skipped.0 / MIB;
            println!("{mib} MiB {damage:?}: {failures} failed commands, {skipped} MiB skipped");

            assert!(failures <= 80, "{mib} MiB {damage:?}: {failures}");
            assert!((mib..=mib + mib.clamp(8, 65)).contains(&skipped));
            let notice = status.outline().notice.unwrap().to_string();
            assert!(notice.contains("could not be written"), "{notice}");
            assert_eq!(
                reattach(&rig, volume, &model).status().condition.read_only,
                None
            );
        }
    }
}

#[test]
fn every_medium_is_written_through_by_large_and_small_commits() {
    let small = [Op::Write(0, 2), Op::Flush].repeat(40);

    for kind in DISCS.into_iter().chain([Kind::Disk]) {
        for damage in [Damage::Unwritable, Damage::Weak, Damage::Corrupt] {
            for ops in [&COPY[..], &small] {
                let disc = Rig::blank(kind, 256 * MIB, 0, 1);
                let (rig, mut volume, mut model) = before_zone(disc, 35 * MIB, damage);

                let written = model.run(&mut volume, ops);
                assert_eq!(written, Ok(()), "{kind:?} {damage:?}");
                assert!(volume.status().skipped.0 >= 35 * MIB);
                reattach(&rig, volume, &model);
            }
        }
    }
}

#[test]
fn every_drive_gets_through_a_dead_zone() {
    for quirk in Quirk::ALL
        .into_iter()
        .filter(|&quirk| quirk != Quirk::Reader)
    {
        for damage in [Damage::Unwritable, Damage::Weak] {
            let disc = Rig::blank(Kind::BluRay, 256 * MIB, 0, 0).with_quirks(&[quirk]);
            let (rig, mut volume, mut model) = before_zone(disc, 10 * MIB, damage);

            assert_eq!(model.run(&mut volume, &COPY), Ok(()), "{quirk:?}");
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn a_reset_or_a_power_cut_in_a_dead_zone_loses_nothing_flushed() {
    let options = Options {
        accept_loss: true,
        buffer_sectors: Sectors(512),
        ..Options::default()
    };
    let ops = [Op::Write(50, 100), Op::Flush];

    for damage in [Damage::Unwritable, Damage::Weak] {
        let base = Rig::formatted(Kind::BluRay, 64 * MIB, 200);
        let (mut volume, mut flushed) = (base.attach().unwrap(), Model::new(200));
        flushed
            .run(&mut volume, &[Op::Write(0, 100), Op::Flush])
            .unwrap();
        base.damage(volume.status().end.0 + 64, 3 * MIB, damage);
        volume.close().unwrap();

        for commands in 0.. {
            let (rig, mut model) = (base.copy(), flushed.clone());
            let mut volume = Volume::open(&rig, &options).unwrap();
            rig.inject(Fault::Reset, commands);
            model.run(&mut volume, &ops).unwrap();
            reattach(&rig, volume, &model);

            let (rig, mut model) = (base.copy(), flushed.clone());
            let mut volume = Volume::open(&rig, &options).unwrap();
            rig.cut_power(commands);
            let finished = model.run(&mut volume, &ops).is_ok();
            rig.power_cycle();

            let mut volume = Volume::open(&rig, &options).unwrap();
            model.check_recovered(&mut volume);
            model.run(&mut volume, &ops).unwrap();
            reattach(&rig, volume, &model);
            if finished {
                assert!(commands > 40);
                break;
            }
        }
    }
}

#[test]
fn the_search_for_a_damaged_end_does_not_stop_at_a_dead_zone() {
    for (damage, is_cut) in [
        (Damage::Weak, true),
        (Damage::Weak, false),
        (Damage::Unwritable, false),
    ] {
        let disc = Rig::blank(Kind::BluRay, 1024 * MIB, 0, 0).with_quirks(&[Quirk::Fragile]);
        let (rig, mut volume, mut model) = before_zone(disc, 258 * MIB, damage);

        model.run(&mut volume, &COPY).unwrap();
        model
            .run(&mut volume, &[Op::Write(0, 1), Op::Flush])
            .unwrap();
        let end = volume.status().end.0;
        if is_cut {
            rig.cut_power(8);
        }
        let _ = model
            .clone()
            .run(&mut volume, &[Op::Write(0, 4 * MIB), Op::Flush]);
        if !is_cut {
            rig.damage(end, volume.status().end.0 - end, Damage::Unreadable);
        }
        rig.power_cycle();

        let status = rig.attach().unwrap().status();
        assert_eq!(
            (status.point.number.0, status.condition.recovery.guessed),
            (2, is_cut),
            "{damage:?}"
        );
    }
}

#[test]
fn a_drive_that_burns_nothing_is_given_up_on_long_before_the_disc_is_used_up() {
    for damage in [Damage::Unwritable, Damage::Weak] {
        for (disc_mib, most_mib) in [(256, 104), (5000, 1048)] {
            let disc = Rig::blank(Kind::BluRay, disc_mib * MIB, 0, 0);
            let (rig, mut volume, mut model) = before_zone(disc, (disc_mib - 8) * MIB, damage);
            let failures = count_failures(&rig);

            let failed = model.run(&mut volume, &COPY);
            assert!(matches!(failed, Err(Error::WriteFailed { .. })));
            let used = volume.status().end.0 / MIB;
            assert!(used <= most_mib, "{used} of {disc_mib} MiB");
            assert!(failures.get() <= 80, "{}", failures.get());
        }
    }
}
