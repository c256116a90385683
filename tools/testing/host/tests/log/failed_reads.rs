// SPDX-License-Identifier: GPL-2.0

//! A failed read takes a drive seconds, so few are made, and none that fails costs a good sector.

use super::{salvage, soil, DISCS};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    error::Error,
    layout::common::Options,
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, Kind, Model, Op, Rig, Volume, MIB};

const SECTORS: u32 = 12 * MIB;
const RING: u32 = 2 * MIB;

/// A detached disc whose volume was filled in order.
fn filled(kind: Kind, sectors: u32) -> (Rig, Model) {
    let rig = Rig::formatted(kind, 64 * MIB, sectors);
    let mut volume = Volume::open(&rig, &Options::default()).unwrap();
    let mut model = Model::new(sectors);

    model.run(&mut volume, &[Op::Write(0, sectors)]).unwrap();
    volume.close().unwrap();
    (rig, model)
}

/// The disc sector that holds the first version of `sector`.
fn position(rig: &Rig, sector: u32) -> u32 {
    let wanted = pattern(sector, 1, 1);
    (sector..).find(|&at| rig.peek(at, 1) == wanted).unwrap()
}

/// The number of reads that fail during `work`.
fn failed_reads<T>(rig: &Rig, work: impl FnOnce() -> T) -> u64 {
    let before = rig.stats().failed_reads;
    work();
    rig.stats().failed_reads - before
}

#[test]
fn a_small_read_in_or_near_a_ring_fails_at_most_12_commands_and_its_repeat_3() {
    let (base, _) = filled(Kind::Dvd, SECTORS);
    let (mut worst, mut worst_repeat) = (0, 0);

    for ring in [2048, 2064, 2300, 2544] {
        let rig = base.copy();
        rig.damage(ring, RING, Damage::Unreadable);

        for sector in (600..3200).step_by(46) {
            let mut volume = rig.attach().unwrap();
            worst = worst.max(failed_reads(&rig, || volume.read(sector, 2)));
            worst_repeat = worst_repeat.max(failed_reads(&rig, || volume.read(sector, 2)));
        }
    }
    println!("at most {worst} failed reads, and {worst_repeat} for the repeat");
    assert!((1..=12).contains(&worst) && worst_repeat <= 3);
}

#[test]
fn large_reads_through_a_whole_ring_fail_at_most_60_commands() {
    let (rig, _) = filled(Kind::Dvd, SECTORS);
    rig.damage(2300, RING, Damage::Unreadable);
    let mut volume = rig.attach().unwrap();
    let requests = (0..SECTORS).step_by(256);

    let failed = failed_reads(&rig, || {
        requests.for_each(|start| drop(volume.read(start, 256)))
    });
    println!("{failed} failed reads");
    assert!((1..=60).contains(&failed));
}

#[test]
fn check_and_export_of_a_disc_with_a_ring_fail_at_most_260_commands() {
    let (base, _) = filled(Kind::Dvd, SECTORS);
    let end = base.attach().unwrap().status().end.0;

    for ring in [2048, 2304, end - RING - 16, end - RING] {
        let rig = base.copy();
        rig.damage(ring, RING, Damage::Unreadable);

        let check = failed_reads(&rig, || {
            let found = salvage(&rig).check(&mut |_, _| ()).unwrap();
            assert_eq!(
                found.unreadable,
                [Span::at(DiscSector(ring), Sectors(RING))]
            );
        });
        let export = failed_reads(&rig, || {
            salvage(&rig).export(|_, _| Ok(()), &mut |_, _| ()).unwrap()
        });
        println!("ring at {ring}: {check} failed reads in check, {export} in export");
        assert!(check <= 260 && export <= 260);
    }
}

#[test]
fn a_sector_that_has_failed_is_read_again_once_the_dirt_is_gone() {
    let (rig, model) = filled(Kind::Dvd, SECTORS);
    let mut volume = rig.attach().unwrap();

    soil(&rig, 2300..2300 + RING);
    assert!(model.survey(&mut volume).contains(&None));
    soil(&rig, 0..0);
    model.check(&mut volume);
}

#[test]
fn an_unreadable_sector_costs_no_neighbour() {
    for kind in DISCS {
        for lost in [100, 101] {
            let (rig, model) = filled(kind, 600);
            rig.damage(position(&rig, lost), 1, Damage::Unreadable);

            let mut wanted = model.current();
            wanted[lost as usize] = None;
            assert!(
                model.survey(&mut rig.attach().unwrap()) == wanted,
                "{kind:?}"
            );

            let found = salvage(&rig).export(|_, _| Ok(()), &mut |_, _| ()).unwrap();
            assert_eq!(found.damaged, [optiblk_testing::logical(lost, 1)]);
        }
    }
}

#[test]
fn an_unreadable_sector_does_not_cost_the_summary_in_its_unit() {
    for kind in DISCS {
        let rig = Rig::formatted(kind, 64 * MIB, 100);
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
        for sector in (0..20).step_by(2) {
            model
                .run(&mut volume, &[Op::Write(sector, 2), Op::Flush])
                .unwrap();
        }
        let end = volume.status().end.0;
        let holds = |at: u32, sector: u32| rig.peek(at, 1) == pattern(sector, 1, sector / 2 + 1);
        for at in (0..end).filter(|&at| [6, 8, 10].iter().any(|&sector| holds(at, sector))) {
            rig.damage(at, 1, Damage::Unreadable);
        }
        rig.power_cycle();

        let mut volume = rig.attach().unwrap();
        assert_eq!(model.check_damaged(&mut volume), 3, "{kind:?}");
        assert!(matches!(volume.read(6, 1), Err(Error::Damaged(_))));
    }
}

#[test]
fn a_ring_of_marginal_sectors_is_read_whole() {
    for kind in DISCS {
        let (rig, model) = filled(kind, 4 * MIB);
        rig.damage(position(&rig, 300), RING, Damage::Marginal);

        model.check(&mut rig.attach().unwrap());
        let found = salvage(&rig).export(|_, _| Ok(()), &mut |_, _| ()).unwrap();
        assert_eq!((found.damaged, found.guessed), (vec![], vec![]), "{kind:?}");
    }
}
