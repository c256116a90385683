// SPDX-License-Identifier: GPL-2.0

//! A power cut at every command of a workload, and again during the recovery.

use super::{attach, filled, home, lost, options, plan, reattach, unit_of, with, CD, DVD, SECTORS};
use crate::conformance::cuts::{self, recover, Campaign};
use optiblk_core::{
    base::units::Sectors,
    error::Error,
    layout::{
        common::{format::Plan, Options},
        mdt::Status,
    },
};
use optiblk_sim::{Damage, Media};
use optiblk_testing::{first_seed, workload, Kind, Mdt, MdtVolume, Model, Op, Rig, MIB};

/// No commit out of this buffer is large enough to go past the journal.
fn journalled(verify: bool) -> Options {
    Options {
        buffer_sectors: Sectors(512),
        verify,
        ..Options::default()
    }
}

fn survives(rig: &Rig, model: &mut Model, ops: &[Op], verify: bool, commands: u64) -> bool {
    cuts::survives::<Mdt>(rig, model, ops, &journalled(verify), commands)
}

/// Returns the figures from before and after the whole workload.
fn cut_everywhere(base: &Rig, flushed: &Model, ops: &[Op], verify: bool) -> [Status; 2] {
    let campaign = Campaign {
        options: journalled(verify),
        first: ops,
        second: &|_| vec![Op::Write(7, 30), Op::Discard(100, 50), Op::Flush],
        stride: 24,
        last: &[Op::Write(300, 3)],
    };

    [
        attach(base).unwrap().status(),
        campaign.run::<Mdt>(base, flushed),
    ]
}

/// The workload laps the journal, and with `defects` it has sectors or packets spared.
fn cut_a_workload(kind: Kind, defects: u32, verify: bool, seed: u64) {
    let seed = seed + first_seed();
    let plan = Plan {
        certify: Some(true),
        ..plan(SECTORS, 2048)
    };
    let base = with(Rig::blank(kind, 16 * MIB, defects, seed), &plan);
    let (mut volume, mut model) = (attach(&base).unwrap(), Model::new(SECTORS));
    model
        .run(&mut volume, &[Op::Write(0, 500), Op::Flush])
        .unwrap();
    if defects > 0 {
        base.damage(home(&volume, 64), kind.unit(), Damage::Unwritable);
        base.damage(home(&volume, 610), 2, Damage::Weak);
    }
    volume.close().unwrap();
    let mut ops = vec![
        Op::Write(64, 32),
        Op::Write(600, 20),
        Op::Flush,
        Op::Idle(9),
    ];
    ops.extend(workload(seed, SECTORS, 36));
    let [before, after] = cut_everywhere(&base, &model, &ops, verify);
    assert!(after.table_updates > before.table_updates);
    assert!(
        defects == 0
            || (after.replaced_packets > before.replaced_packets && after.free.0 < before.free.0)
    );
}

#[test]
fn a_cd_rw_with_defects_survives_a_cut_at_any_command() {
    cut_a_workload(CD, 10_000, true, 1);
}

#[test]
fn a_dvd_rw_without_verification_survives_a_cut_at_any_command() {
    cut_a_workload(Kind::Rewritable(Media::DvdRw), 0, false, 2);
}

#[test]
fn a_dvd_plus_rw_with_defects_survives_a_cut_at_any_command() {
    cut_a_workload(DVD, 30_000, true, 3);
}

#[test]
fn a_dvd_ram_survives_a_cut_at_any_command() {
    cut_a_workload(Kind::Rewritable(Media::DvdRam), 0, true, 4);
}

#[test]
fn a_bd_re_with_defects_survives_a_cut_at_any_command() {
    cut_a_workload(Kind::Rewritable(Media::BdRe), 30_000, true, 5);
}

#[test]
fn a_disk_that_reorders_writes_survives_a_cut_at_any_command() {
    cut_a_workload(Kind::Disk, 0, false, 6);
}

#[test]
fn a_disk_with_defects_survives_a_cut_at_any_command() {
    cut_a_workload(Kind::Disk, 30_000, true, 7);
}

#[test]
fn a_cut_while_the_defect_table_grows_loses_nothing() {
    const SECTORS: u32 = 6000;
    let base = with(
        Rig::blank(DVD, 32 * MIB, 0, first_seed()),
        &plan(SECTORS, 4096),
    );
    let (mut volume, mut model) = (attach(&base).unwrap(), Model::new(SECTORS));
    (0..SECTORS)
        .step_by(16)
        .for_each(|first| base.damage(home(&volume, first), 7, Damage::Weak));
    model
        .run(&mut volume, &[Op::Write(0, 5600), Op::Flush])
        .unwrap();
    // The journal is nearly full, and the table nearly so.
    let updates = volume.status().table_updates;
    let rewrite = [Op::Write(9, 1), Op::Flush];
    while volume.status().table_updates == updates {
        model.run(&mut volume, &rewrite).unwrap();
    }
    model.run(&mut volume, &rewrite.repeat(6)).unwrap();
    volume.close().unwrap();
    let ops = [&[Op::Write(5600, 240), Op::Flush][..], &rewrite, &rewrite].concat();
    let [before, after] = cut_everywhere(&base, &model, &ops, true);
    assert_eq!((before.table_packets, after.table_packets), (1, 2));
}

/// One long life per seed, in which every attach ends in a cut.
#[test]
fn a_volume_survives_a_hundred_cuts_in_a_row() {
    for (kind, seed) in Kind::MDT.into_iter().cycle().zip(first_seed()..).take(12) {
        let rig = with(
            Rig::blank(kind, 32 * MIB, 20_000, seed),
            &plan(SECTORS, 4096),
        );
        let (mut model, mut random) = (Model::new(SECTORS), fastrand::Rng::with_seed(seed));
        survives(
            &rig,
            &mut model,
            &[Op::Write(0, SECTORS)],
            true,
            u64::MAX / 2,
        );
        for life in 0..100 {
            let ops = workload(random.u64(..), SECTORS, 40);
            survives(&rig, &mut model, &ops, true, random.u64(..300));
            recover::<Mdt>(&rig, &mut model, &[seed, life]);
        }
        assert!(attach(&rig).unwrap().status().table_updates > 20);
        assert_eq!(rig.stats().violations, 0);
    }
}

#[test]
fn a_long_overwrite_can_tear_only_a_packet_of_its_own() {
    for kind in [CD, DVD] {
        let (base, volume, flushed) = filled(kind);
        volume.close().unwrap();
        let mut torn = 0;
        for cut in 0.. {
            let (rig, mut model) = (base.copy(), flushed.clone());
            let mut volume = MdtVolume::open(
                &rig,
                &Options {
                    buffer_sectors: Sectors(4096),
                    ..options()
                },
            )
            .unwrap();
            rig.cut_power(cut);
            let finished = model
                .run(&mut volume, &[Op::Write(90, 800), Op::Flush])
                .is_ok();
            rig.power_cycle();
            let mut volume = attach(&rig).unwrap();
            let versions = model
                .survey(&mut volume)
                .into_iter()
                .zip(model.current())
                .zip(flushed.current());
            let mut failing = Vec::new();
            for (((found, new), old), sector) in versions.zip(0..) {
                assert!(
                    [None, new, old].contains(&found),
                    "cut {cut}, sector {sector}"
                );
                failing.extend(found.is_none().then_some(sector));
            }
            assert!(
                failing.iter().all(|sector| (96..890).contains(sector)),
                "cut {cut}: {failing:?}"
            );
            let packets = volume.status().condition.recovery.torn;
            assert!(
                packets <= 1 && failing.len() == (packets * kind.unit()) as usize,
                "cut {cut}: {failing:?}"
            );
            torn += packets;

            model
                .run(&mut volume, &[Op::Write(90, 800), Op::Flush])
                .unwrap();
            assert_eq!(lost(&model, &mut volume), []);
            assert_eq!(reattach(&rig, volume, &model).status().lost_sectors.0, 0);
            if finished {
                break;
            }
        }
        assert!(torn > 0);
    }
}

/// Reads, idle steps and cuts, while new damage keeps coming. Some of it loses sectors.
#[test]
fn cuts_among_new_damage_never_yield_a_wrong_byte() {
    for (kind, seed) in Kind::MDT.into_iter().cycle().zip(first_seed()..).take(24) {
        let mut random = fastrand::Rng::with_seed(seed);
        let rig = with(
            Rig::blank(kind, 16 * MIB, 5_000, seed),
            &Plan {
                certify: Some(true),
                ..plan(SECTORS, 2048)
            },
        );
        let mut model = Model::new(SECTORS);
        survives(&rig, &mut model, &[Op::Write(0, 500)], true, u64::MAX / 2);
        for _ in 0..40 {
            let mut volume = MdtVolume::open(
                &rig,
                &Options {
                    buffer_sectors: Sectors(512),
                    verify: random.bool(),
                    ..options()
                },
            )
            .unwrap();
            let geometry = volume.status().geometry;
            for area in [
                geometry.data,
                geometry.data,
                geometry.spares,
                geometry.journal,
            ] {
                let damage = random
                    .choice([Damage::Marginal, Damage::Weak, Damage::Unreadable])
                    .unwrap();
                rig.damage(
                    area.start.0 + random.u32(..area.len().0 - 2),
                    random.u32(1..3),
                    damage,
                );
            }
            let mut ops = workload(random.u64(..), SECTORS, 30);
            ops.insert(random.usize(..30), Op::Idle(2));
            let salvage = Options {
                salvage: true,
                ..options()
            };
            // Two bad sectors fail their whole packet, but a salvage still has the rest.
            let saved = model.survey(&mut MdtVolume::open(&rig.copy(), &salvage).unwrap());
            let unsaved = saved.iter().filter(|found| found.is_none()).count();
            assert!(unsaved < 100, "{kind:?} {seed}");
            model.check_damaged(&mut volume);
            volume.flush().unwrap();
            rig.cut_power(random.u64(..600));
            let outcome = model.run(&mut volume, &ops);
            assert!(
                matches!(outcome, Ok(()) | Err(Error::Drive(_) | Error::NoSpares)),
                "{kind:?} {seed}: {outcome:?}"
            );
            rig.power_cycle();
        }
    }
}

/// Failed writes next to the torn slot look like a lost flush. That must be rare, and never final.
#[test]
fn a_cut_among_failing_slots_seldom_needs_accept_loss_and_never_a_salvage() {
    const DISCS: usize = 550;
    let accepting = Options {
        accept_loss: true,
        ..options()
    };
    let mut in_doubt = 0;

    for seed in (first_seed()..).take(DISCS) {
        let mut random = fastrand::Rng::with_seed(seed);
        let rig = with(Rig::blank(DVD, 16 * MIB, 0, seed), &plan(SECTORS, 2048));
        let (journal, mut model) = (
            attach(&rig).unwrap().status().geometry.journal,
            Model::new(SECTORS),
        );

        survives(&rig, &mut model, &[Op::Write(0, 500)], true, u64::MAX / 2);
        for slot in journal.split(unit_of(16)).filter(|_| random.u32(..10) == 0) {
            rig.damage(slot.start.0, 16, Damage::Weak);
        }
        survives(
            &rig,
            &mut model,
            &workload(seed, SECTORS, 30),
            true,
            40 + seed % 200,
        );
        in_doubt += usize::from(attach(&rig).unwrap().status().condition.read_only.is_some());

        let mut volume = MdtVolume::open(&rig, &accepting).unwrap();
        model.check_recovered(&mut volume);
        model.run(&mut volume, &[Op::Write(0, 40)]).unwrap();
        assert_eq!(
            reattach(&rig, volume, &model).status().condition.read_only,
            None
        );
    }
    println!("{in_doubt} of {DISCS} discs were in doubt");
    assert!(in_doubt <= DISCS / 100);
}
