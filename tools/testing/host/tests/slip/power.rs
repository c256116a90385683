// SPDX-License-Identifier: GPL-2.0

//! A power cut at every command of a workload, and again during the next.

use super::*;
use crate::conformance::cuts::{self, recover, Campaign};
use optiblk_sim::Damage;
use optiblk_testing::{first_seed, workload, Op};

fn accepting() -> Options {
    Options {
        accept_loss: true,
        ..options()
    }
}

/// Writes of other data to the sectors of `ops` that are still unwritten.
fn missing(model: &Model, ops: &[Op]) -> Vec<Op> {
    let current = model.current();
    let is_missing = |op: &&Op| matches!(**op, Op::Write(start, len) if current[start as usize..][..len as usize].iter().all(|&version| version == Some(0)));
    ops.iter().filter(is_missing).copied().collect()
}

fn cut_everywhere(base: &Rig, ops: &[Op], again: impl Fn(&Model) -> Vec<Op>) {
    let campaign = Campaign {
        options: accepting(),
        first: ops,
        second: &again,
        stride: 40,
        last: &[],
    };

    campaign.run::<Slip>(base, &Model::new(1000));
}

fn flawed(kind: Kind, seed: u64, overwrite: Overwrite) -> Rig {
    let rig = with(
        Rig::blank(
            kind,
            64 * MIB,
            if kind == Kind::Disk { 0 } else { 10_000 },
            seed,
        ),
        &plan(overwrite),
    );
    let geometry = attach(&rig).unwrap().status().geometry;
    let block = geometry.rules.block.count();
    for (area, damage) in [
        (geometry.bands, Damage::Weak),
        (geometry.spares, Damage::Unwritable),
        (geometry.map, Damage::Unwritable),
    ] {
        rig.damage(area.start.0 + 5 * block, block, damage);
    }
    rig
}

fn relocating(kind: Kind, seed: u64, requests: usize) {
    let seed = seed + 4 * first_seed();
    let mut ops = vec![Op::Write(0, 200), Op::Flush];
    ops.extend(workload(seed, 1000, requests));
    let again = [
        Op::Write(7, 30),
        Op::Discard(100, 50),
        Op::Write(500, 100),
        Op::Flush,
        Op::Write(8, 1),
    ];
    cut_everywhere(&flawed(kind, seed, Overwrite::Relocate), &ops, |_| {
        again.into()
    });
}

fn refusing(kind: Kind, seed: u64, longest: u32) {
    let seed = seed + 4 * first_seed();
    let (mut random, mut end, mut ops) = (fastrand::Rng::with_seed(seed), 0, vec![Op::Flush; 4]);
    for _ in 0..14 {
        let len = random.u32(1..=longest);
        ops.push(Op::Write(end, len));
        end += len;
    }
    random.shuffle(&mut ops);
    cut_everywhere(&flawed(kind, seed, Overwrite::Refuse), &ops, |model| {
        missing(model, &ops)
    });
}

#[test]
fn a_worm_disc_that_relocates_overwrites_survives_any_power_cut() {
    relocating(WORM, 1, 20);
}

#[test]
fn a_worm_disc_that_refuses_overwrites_survives_any_power_cut() {
    refusing(WORM, CHECKING, 70);
}

#[test]
fn a_worm_disc_in_a_drive_without_a_blank_check_survives_any_power_cut() {
    refusing(WORM, BLIND, 12);
}

#[test]
fn a_bd_that_relocates_overwrites_survives_any_power_cut() {
    relocating(RRM, CHECKING, 20);
}

#[test]
fn a_bd_in_a_drive_without_a_blank_check_survives_any_power_cut() {
    refusing(RRM, BLIND, 70);
}

#[test]
fn a_disk_that_relocates_overwrites_survives_any_power_cut() {
    relocating(Kind::Disk, 3, 30);
}

#[test]
fn a_disk_that_refuses_overwrites_survives_any_power_cut() {
    refusing(Kind::Disk, 4, 70);
}

/// A commit of many pages, which also closes a group.
#[test]
fn a_long_commit_of_the_map_survives_any_power_cut() {
    for kind in [WORM, Kind::Disk] {
        let base = formatted(kind, CHECKING, Overwrite::Relocate);
        let (mut volume, mut flushed) = (attach(&base).unwrap(), Model::new(1000));
        let scattered = |len| {
            (0..len)
                .map(|sector| Op::Write(sector, 1))
                .chain([Op::Flush])
                .collect::<Vec<_>>()
        };
        (0..16).for_each(|_| flushed.run(&mut volume, &scattered(1000)).unwrap());
        for cut in 0.. {
            let (rig, mut model) = (base.copy(), flushed.clone());
            let finished =
                cuts::survives::<Slip>(&rig, &mut model, &scattered(700), &accepting(), cut);
            let mut volume = recover::<Slip>(&rig, &mut model, &[cut]);
            model.run(&mut volume, &scattered(100)).unwrap();
            reattach(&rig, volume, &model);
            if finished {
                break;
            }
        }
    }
}

#[test]
fn data_that_a_crash_has_left_is_used_if_it_is_written_again() {
    for kind in [WORM, RRM] {
        let rig = formatted(kind, CHECKING, Overwrite::Refuse);
        let mut volume = attach(&rig).unwrap();
        rig.cut_power(12);
        put(&mut volume, 0, 700).unwrap_err();
        rig.power_cycle();
        let mut volume = attach(&rig).unwrap();
        assert!(
            volume.status().live.0 == 0 && rig.peek(home(&volume, 0), 100) == pattern(0, 100, 1)
        );
        put(&mut volume, 0, 700).unwrap();
        assert_eq!(volume.status().spared.collided.0, 0);
        places(&rig, volume, 0..700);
    }
}

#[test]
fn spares_that_a_crash_has_left_written_are_not_counted_on() {
    let plan = Plan {
        spares: Some(Share::Sectors(Sectors(8 * MIB))),
        ..plan(Overwrite::Relocate)
    };
    let rig = with(Rig::blank(WORM, 64 * MIB, 0, CHECKING), &plan);
    let mut volume = attach(&rig).unwrap();
    put(&mut volume, 0, SECTORS).unwrap();
    volume.write(0, &pattern(0, 3072, 2)).unwrap();
    rig.power_cycle();
    assert_eq!(attach(&rig).unwrap().status().spares_left.0, 8 * MIB - 3072);
}
