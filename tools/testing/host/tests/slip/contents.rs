// SPDX-License-Identifier: GPL-2.0

//! Random workloads against the model, damage to data, and running out of room or memory.

use super::*;
use optiblk_core::error::Error;
use optiblk_sim::Damage;
use optiblk_testing::{first_seed, workload, Op};

#[test]
fn random_requests_on_media_with_defects_match_the_model() {
    for (kind, seed) in Kind::SLIP
        .into_iter()
        .flat_map(|kind| (0..4).map(move |seed| (kind, seed + first_seed())))
    {
        let defects = if kind == Kind::Disk { 0 } else { 20_000 };
        let rig = with(
            Rig::blank(kind, 64 * MIB, defects, seed),
            &plan(Overwrite::Relocate),
        );
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
        if kind == Kind::Disk {
            let kinds = [Damage::Weak, Damage::Unwritable, Damage::Corrupt]
                .into_iter()
                .cycle();
            (400..30_000)
                .step_by(190)
                .zip(kinds)
                .for_each(|(at, damage)| rig.damage(at, 2, damage));
        }
        for ops in workload(seed, SECTORS, 300).chunks(100) {
            model.run(&mut volume, ops).unwrap();
            model.check(&mut volume);
            volume = reattach(&rig, volume, &model);
        }
        let status = volume.status();
        assert!(
            status.skipped.0 > 0 && status.spared.relocated.0 > 0,
            "{kind:?}"
        );
    }
}

#[test]
fn a_volume_filled_in_any_order_keeps_its_data_near_home() {
    for (kind, seed) in [
        (WORM, CHECKING),
        (WORM, BLIND),
        (RRM, CHECKING),
        (RRM, BLIND),
    ] {
        let rig = with(Rig::blank(kind, 64 * MIB, 5000, seed), &Plan::default());
        let mut volume = attach(&rig).unwrap();
        let sectors = volume.status().geometry.sectors.0 / 32 * 32;
        let mut starts: Vec<_> = (0..sectors).step_by(32).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut starts);
        starts
            .into_iter()
            .for_each(|start| volume.write(start, &pattern(start, 32, 1)).unwrap());
        volume.flush().unwrap();
        let status = volume.status();
        let block = status.geometry.rules.block.count();
        let places = places(&rig, volume, 0..sectors);
        let near = |&(at, sector): &(&u32, u32)| {
            at - status.geometry.home(LogicalSector(sector)).0 <= 8 * block
        };
        let near = places.iter().zip(0..).filter(near).count();
        assert!(
            status.slips > 0 && near > places.len() * 9 / 10,
            "{near} of {sectors}"
        );
    }
}

#[test]
fn the_rest_of_a_cluster_goes_to_the_spares_alone() {
    let rig = formatted(RRM, CHECKING, Overwrite::Refuse);
    let mut volume = attach(&rig).unwrap();
    let (home, spare) = (home(&volume, 0), first_spare(&volume));
    put(&mut volume, 0, 30).unwrap();
    put(&mut volume, 30, 4).unwrap();
    assert_eq!(
        places(&rig, volume, 29..33),
        [home + 29, spare, spare + 1, home + 32]
    );
}

#[test]
fn zeros_take_no_room_where_overwrites_are_relocated() {
    let rig = formatted(WORM, CHECKING, Overwrite::Relocate);
    let mut volume = attach(&rig).unwrap();
    let written = rig.stats().sectors_written;
    volume.write(0, &pattern(0, SECTORS, 0)).unwrap();
    volume.zero(0, SECTORS).unwrap();
    volume.flush().unwrap();
    assert_eq!(rig.stats().sectors_written, written);
    put(&mut volume, 5, 1).unwrap();
    assert_eq!(volume.locate(5), home(&volume, 5));
}

#[test]
fn damage_costs_one_sector_or_else_the_run_that_shares_its_checksum() {
    for (damage, len, failing) in [
        (Damage::Unreadable, 1, 70..71),
        (Damage::Unreadable, 3, 64..96),
        (Damage::Corrupt, 1, 70..71),
        (Damage::Marginal, 1, 0..0),
    ] {
        let (rig, mut volume) = worm(CHECKING);
        let mut model = Model::new(SECTORS);
        model
            .run(&mut volume, &[Op::Write(0, 200), Op::Flush])
            .unwrap();
        rig.damage(home(&volume, 70), len, damage);
        let mut wanted = model.current();
        wanted[failing].fill(None);
        assert_eq!(model.survey(&mut reopen(&rig, volume)), wanted, "{damage}");
    }
}

#[test]
fn wrong_bytes_in_two_sectors_fail_their_run() {
    let (rig, mut volume) = worm(CHECKING);
    put(&mut volume, 0, 64).unwrap();
    rig.damage(home(&volume, 3), 2, Damage::Corrupt);
    let mut volume = reopen(&rig, volume);
    assert_eq!(volume.read(3, 2), Err(Error::Damaged(LogicalSector(3))));
    assert!(volume.read(32, 32).unwrap() == pattern(32, 32, 1));
}

#[test]
fn nothing_is_accepted_that_the_spares_or_the_map_cannot_take() {
    for (kind, len, spares, map) in [
        (WORM, 100, 2, 16),
        (WORM, 1, 16, 1),
        (RRM, 100, 2, 16),
        (RRM, 1, 16, 4),
        (Kind::Disk, 7, 2, 1),
    ] {
        let mut plan = plan(Overwrite::Relocate);
        (plan.spares, plan.slip.map) = (
            Some(Share::Sectors(Sectors(spares * MIB))),
            Some(Share::Sectors(Sectors(map * MIB))),
        );
        let rig = with(Rig::blank(kind, 64 * MIB, 0, 0), &plan);
        let (mut volume, mut states) = (attach(&rig).unwrap(), vec!["writable"]);
        let refused = (1..).find(|&version| {
            let result = volume.write(0, &pattern(0, len, version));
            assert_eq!(volume.flush(), Ok(()));
            states.push(volume.status().outline().health().name());
            result
                .map_err(|error| assert_eq!(error, Error::Full))
                .is_err()
        });
        states.dedup();
        assert_eq!(states, ["writable", "low", "full"], "{kind:?} {len}");
        let mut volume = reopen(&rig, volume);
        assert!(volume.read(0, len).unwrap() == pattern(0, len, refused.unwrap() - 1));
        assert_eq!(volume.status().outline().health().name(), "full");
    }
}

#[test]
fn a_commit_goes_on_after_any_allocation_has_failed() {
    let base = with(
        Rig::blank(WORM, 64 * MIB, 20_000, 0),
        &plan(Overwrite::Relocate),
    );
    let ops = [
        Op::Write(0, 200),
        Op::Flush,
        Op::Write(100, 200),
        Op::Discard(20, 5),
        Op::Write(3000, 100),
    ];
    for failing in 0.. {
        let rig = base.copy();
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
        model.run(&mut volume, &ops).unwrap();
        TestHost::fail_allocations(failing..failing + 1);
        let result = volume.flush();
        TestHost::fail_allocations(0..0);
        model.run(&mut volume, &[Op::Write(150, 300)]).unwrap();
        model.check(&mut volume);
        reattach(&rig, volume, &model);
        if result.is_ok() {
            assert!(failing > 3);
            break;
        }
        assert_eq!(result, Err(Error::NoMemory));
    }
}
