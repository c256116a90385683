// SPDX-License-Identifier: GPL-2.0

//! Sparing of sectors and packets, and what becomes of those that are lost.

use super::{
    attach, clean, filled, formatted, home, lost, options, plan, reattach, soil, unit_of, with, CD,
    DVD, SECTORS,
};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    error::Error,
    layout::common::{format::Plan, Options},
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, Kind, MdtVolume, Model, Op, Rig, MIB};

const ALL: [Op; 2] = [Op::Write(0, SECTORS), Op::Flush];

fn replaced(volume: &MdtVolume) -> (u32, u32) {
    (
        volume.status().replaced_sectors.0,
        volume.status().replaced_packets,
    )
}

#[test]
fn a_bad_spot_takes_a_spare_sector_and_a_bad_packet_a_spare_packet() {
    for kind in Kind::MDT.into_iter().filter(|&kind| kind != Kind::Disk) {
        let rig = formatted(kind);
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
        let free = volume.status().free.0;
        rig.damage(home(&volume, 100), 1, Damage::Weak);
        rig.damage(home(&volume, 300), 2, Damage::Corrupt);
        rig.damage(home(&volume, 512), kind.unit(), Damage::Weak);
        rig.damage(home(&volume, 700), 1, Damage::Unwritable);
        // Writing them again takes no further spares.
        for _ in 0..3 {
            model.run(&mut volume, &ALL).unwrap();
            volume = reattach(&rig, volume, &model);
            assert_eq!(replaced(&volume), (3, 2), "{kind:?}");
            assert_eq!(volume.status().free.0, free - 3 * kind.unit());
        }
    }
}

#[test]
fn spares_that_fail_are_replaced_in_turn() {
    let (rig, mut volume, mut model) = filled(CD);
    rig.damage(home(&volume, 100), 1, Damage::Weak);
    rig.damage(home(&volume, 512), 32, Damage::Weak);
    model.run(&mut volume, &ALL).unwrap();
    let spares = volume.status().geometry.spares;
    rig.damage(spare_holding(&rig, &volume, &model, 512), 32, Damage::Weak);
    // The first sector of every spare packet, and all of a third of them.
    for (packet, index) in spares.split(unit_of(32)).zip(0..) {
        rig.damage(
            packet.start.0,
            if index % 3 == 0 { 32 } else { 1 },
            Damage::Weak,
        );
    }
    for _ in 0..8 {
        model.run(&mut volume, &ALL).unwrap();
    }
    let volume = reattach(&rig, volume, &model);
    assert_eq!(
        (replaced(&volume), volume.status().lost_sectors.0),
        ((2, 1), 0)
    );
    assert!(volume.status().unusable.0 > 64, "{}", volume.status());
}

/// The spare that has the current version of a sector.
fn spare_holding(rig: &Rig, volume: &MdtVolume, model: &Model, sector: u32) -> u32 {
    let wanted = pattern(sector, 1, model.current()[sector as usize].unwrap());
    let mut spares = volume.status().geometry.spares.iter();
    spares.find(|at| rig.peek(at.0, 1) == wanted).unwrap().0
}

#[test]
fn spares_that_cannot_be_read_stay_when_their_neighbours_move() {
    let rig = formatted(CD);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
    rig.damage(home(&volume, 100), 2, Damage::Weak);
    rig.damage(home(&volume, 500), 1, Damage::Weak);
    model.run(&mut volume, &ALL).unwrap();
    let (spare, free) = (
        spare_holding(&rig, &volume, &model, 100),
        volume.status().free.0,
    );
    soil(&rig, spare..spare + 2);
    model
        .run(&mut volume, &[Op::Write(501, 1), Op::Flush].repeat(3))
        .unwrap();
    assert_eq!(lost(&model, &mut volume), Vec::from_iter(96..128));
    volume.idle(9).unwrap();
    clean(&rig);
    model.check(&mut volume);
    let status = reattach(&rig, volume, &model).status();
    assert_eq!((status.lost_sectors.0, status.free.0), (0, free));
}

#[test]
fn rescues_do_not_use_up_the_spares() {
    let rig = with(Rig::blank(DVD, 16 * MIB, 0, 0), &plan(3200, 1024));
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(3200));
    (0..3200)
        .step_by(5)
        .for_each(|at| rig.damage(home(&volume, at), 1, Damage::Weak));
    model
        .run(&mut volume, &[Op::Write(0, 3200), Op::Flush])
        .unwrap();
    assert_eq!(volume.status().free.0, 24 * 16);
    for packet in volume.status().geometry.spares.split(unit_of(16)) {
        rig.damage(packet.start.0 + 3, 1, Damage::Marginal);
    }
    model.check(&mut volume);
    volume.idle(9).unwrap();
    assert!(reattach(&rig, volume, &model).status().free.0 >= 20 * 16);
}

#[test]
fn a_sector_that_needs_retries_is_moved_while_it_can_be_read() {
    for kind in [CD, DVD] {
        let (rig, mut volume, model) = filled(kind);
        let at = home(&volume, 77);
        rig.damage(at, 1, Damage::Marginal);
        model.check(&mut volume);
        volume.idle(9).unwrap();
        assert_eq!(replaced(&volume), (1, 0));
        rig.damage(at, 1, Damage::Unreadable);
        reattach(&rig, volume, &model);
    }
}

#[test]
fn many_sectors_that_need_retries_are_moved_without_waiting_for_an_idle_drive() {
    let (rig, mut volume, model) = filled(CD);
    (0..40).for_each(|index| rig.damage(home(&volume, 3 + 20 * index), 1, Damage::Marginal));
    model.check(&mut volume);
    assert_ne!(replaced(&volume), (0, 0));
    volume.idle(9).unwrap();
    assert_eq!(replaced(&volume), (40, 0));
    reattach(&rig, volume, &model);
}

#[test]
fn a_lost_sector_is_recorded_fails_alone_and_heals_on_the_next_write() {
    for (kind, damage) in [
        (CD, Damage::Unreadable),
        (CD, Damage::Weak),
        (DVD, Damage::Corrupt),
        (Kind::Disk, Damage::Corrupt),
    ] {
        let (rig, mut volume, mut model) = filled(kind);
        rig.damage(home(&volume, 77), 1, damage);
        assert_eq!(lost(&model, &mut volume), [77]);
        volume.close().unwrap();
        let mut volume = attach(&rig).unwrap();
        assert_eq!(volume.status().lost_sectors.0, 1);

        // Rewriting its packet neither heals it nor turns it into zeros.
        model
            .run(&mut volume, &[Op::Write(78, 1), Op::Flush])
            .unwrap();
        volume.close().unwrap();
        let mut volume = attach(&rig).unwrap();
        assert_eq!(lost(&model, &mut volume), [77], "{kind:?} {damage:?}");

        model
            .run(&mut volume, &[Op::Write(77, 1), Op::Flush])
            .unwrap();
        assert_eq!(reattach(&rig, volume, &model).status().lost_sectors.0, 0);
    }
}

#[test]
fn a_rewrite_that_meets_a_lost_sector_keeps_the_rest() {
    let (rig, mut volume, mut model) = filled(CD);
    rig.damage(home(&volume, 70), 1, Damage::Unreadable);
    model
        .run(&mut volume, &[Op::Write(72, 2), Op::Flush])
        .unwrap();
    volume.close().unwrap();
    assert_eq!(lost(&model, &mut attach(&rig).unwrap()), [70]);
}

#[test]
fn wrong_bytes_in_two_sectors_fail_their_packet() {
    let (rig, mut volume, model) = filled(DVD);
    rig.damage(home(&volume, 70), 2, Damage::Corrupt);
    assert_eq!(lost(&model, &mut volume), Vec::from_iter(64..80));
}

#[test]
fn lost_sectors_are_found_again_once_the_disc_is_clean() {
    // The checksum proves a single sector of zeros, such as 81.
    for (dirt, failing) in [(77..78, 77..78), (81..82, 0..0), (64..96, 64..96)] {
        let (rig, mut volume, mut model) = filled(CD);
        model
            .run(
                &mut volume,
                &[
                    Op::Discard(80, 10),
                    Op::Write(70, 1),
                    Op::Flush,
                    Op::Idle(1),
                ],
            )
            .unwrap();
        soil(&rig, home(&volume, dirt.start)..home(&volume, dirt.end));
        let failing = Vec::from_iter(failing);
        assert_eq!(lost(&model, &mut volume), failing);
        volume.idle(9).unwrap();
        assert_eq!(volume.status().lost_sectors.0 as usize, failing.len());
        clean(&rig);
        model.check(&mut volume);
        assert_eq!(reattach(&rig, volume, &model).status().lost_sectors.0, 0);
    }
}

#[test]
fn the_volume_warns_and_then_turns_read_only_with_all_it_had() {
    for (kind, len) in [(DVD, 16), (CD, 12), (Kind::Disk, 16)] {
        let rig = with(
            Rig::blank(kind, 16 * MIB, 0, 0),
            &plan(3000, 16 * kind.unit()),
        );
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(3000));
        model
            .run(&mut volume, &[Op::Write(0, 3000), Op::Flush])
            .unwrap();
        let mut states = vec!["writable"];
        for first in (0..3000).step_by(32) {
            rig.damage(home(&volume, first), len, Damage::Weak);
            model
                .run(&mut volume, &[Op::Write(first, kind.unit()), Op::Flush])
                .unwrap();
            states.push(volume.status().outline().health().name());
            if volume.status().condition.read_only.is_some() {
                break;
            }
        }
        states.dedup();
        assert_eq!(states, ["writable", "low", "read-only"]);
        assert_eq!(volume.write(0, &[1; 2048]), Err(Error::NoSpares));
        let volume = reattach(&rig, volume, &model);
        assert_eq!(volume.status().condition.read_only, Some(Error::NoSpares));
    }
}

#[test]
fn a_write_that_outruns_the_spares_fails_and_harms_nothing_else() {
    for overwrites in [false, true] {
        let rig = with(Rig::blank(DVD, 16 * MIB, 0, 0), &plan(SECTORS, 128));
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
        model
            .run(
                &mut volume,
                &[
                    Op::Write(0, if overwrites { SECTORS } else { 300 }),
                    Op::Flush,
                ],
            )
            .unwrap();
        rig.damage(home(&volume, 320), 192, Damage::Unwritable);
        assert_eq!(
            model.run(&mut volume, &[Op::Write(315, 200), Op::Flush]),
            Err(Error::NoSpares)
        );
        model.check(&mut volume);
        assert_eq!(volume.close(), Err(Error::NoSpares));
        rig.power_cycle();
        let mut volume = attach(&rig).unwrap();
        model.check_recovered(&mut volume);
        volume.idle(9).ok();
        assert_eq!(volume.status().condition.read_only, Some(Error::NoSpares));
        model.check(&mut volume);
    }
}

#[test]
fn certification_finds_defects_ahead_and_resumes_where_it_stopped() {
    for kind in [CD, DVD] {
        let rig = with(
            Rig::blank(kind, 32 * MIB, 0, 0),
            &Plan {
                certify: None,
                ..plan(9000, 1024)
            },
        );
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(9000));
        rig.damage(home(&volume, 1500), 1, Damage::Weak);
        rig.damage(home(&volume, 8000), kind.unit(), Damage::Weak);
        model
            .run(
                &mut volume,
                &[
                    Op::Write(0, 50),
                    Op::Write(2000, 50),
                    Op::Flush,
                    Op::Idle(4),
                ],
            )
            .unwrap();
        let certified = volume.status().certified.0;
        assert!((2050..8000).contains(&certified), "{certified}");
        assert_eq!(replaced(&volume), (1, 0));

        let mut volume = reattach(&rig, volume, &model);
        assert_eq!(volume.status().certified.0, certified);
        let before = rig.stats().sectors_written;
        volume.idle(99).unwrap();
        assert!(rig.stats().sectors_written - before < 9000 - 1000);
        assert_eq!(
            (volume.status().certified.0, replaced(&volume)),
            (9000, (1, 1))
        );
        assert_eq!(volume.background_delay(), None);
        volume.close().unwrap();

        // What has been certified needs no verification.
        let mut volume = MdtVolume::open(
            &rig,
            &Options {
                verify: false,
                ..options()
            },
        )
        .unwrap();
        model.run(&mut volume, &[Op::Write(0, 9000)]).unwrap();
        reattach(&rig, volume, &model);
    }
}

#[test]
fn known_flaws_never_receive_data() {
    let geometry = attach(&formatted(DVD)).unwrap().status().geometry;
    let flaws = [
        geometry.data.start + Sectors(40),
        geometry.journal.start + Sectors(50),
        geometry.spares.start,
    ]
    .map(|at| Span::at(at, Sectors(20)));
    let rig = with(
        Rig::blank(DVD, 16 * MIB, 0, 0),
        &Plan {
            flaws: &flaws,
            ..plan(SECTORS, 1024)
        },
    );
    let writes = super::record_writes(&rig);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
    model.run(&mut volume, &ALL).unwrap();
    model
        .run(&mut volume, &[Op::Write(45, 1), Op::Flush].repeat(20))
        .unwrap();
    reattach(&rig, volume, &model);
    for write in writes.take() {
        let write = Span::new(DiscSector(write.start), DiscSector(write.end));
        assert!(
            flaws.iter().all(|flaw| flaw.intersect(write).is_empty()),
            "{write:?}"
        );
    }
}

#[test]
fn a_write_error_that_another_program_receives_loses_nothing() {
    let options = optiblk_core::layout::common::Options {
        verify: false,
        ..super::options()
    };

    for first in (0..SECTORS - 16).step_by(112) {
        let rig = super::formatted(DVD);
        let (mut volume, mut model) = (
            MdtVolume::open(&rig, &options).unwrap(),
            Model::new(SECTORS),
        );

        rig.damage(home(&volume, first), 16, Damage::Unwritable);
        rig.add_reader();
        model
            .run(&mut volume, &[Op::Write(0, SECTORS), Op::Flush])
            .unwrap();
        reattach(&rig, volume, &model);
    }
}

#[test]
fn a_dead_zone_is_moved_to_the_spares() {
    const ZONE: u32 = 35 * MIB;

    for damage in [Damage::Unwritable, Damage::Weak] {
        let rig = with(
            Rig::blank(Kind::Rewritable(optiblk_sim::Media::BdRe), 128 * MIB, 0, 0),
            &plan(40 * MIB, 48 * MIB),
        );
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(40 * MIB));

        rig.damage(home(&volume, MIB), ZONE, damage);
        model
            .run(&mut volume, &[Op::Write(0, 40 * MIB), Op::Flush])
            .unwrap();
        assert_eq!(
            reattach(&rig, volume, &model).status().replaced_packets,
            ZONE / 32
        );
    }
}
