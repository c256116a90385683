// SPDX-License-Identifier: GPL-2.0

//! On `mdt` and `slip`, two unreadable sectors spoil the checksum of their neighbours.

use super::{
    archive, check, export,
    export::{position, written},
    numbers, SECTORS,
};
use optiblk_core::{
    base::units::{LogicalSector, Span},
    layout::common::Options,
    ondisc::superblock::LayoutKind,
};
use optiblk_sim::{Damage, Media};
use optiblk_testing::{bytes, Kind, Mdt, MdtVolume, Model, Op, Player, Rig, Slip, Writable};

const CD_RW: Kind = Kind::Rewritable(Media::CdRw);
const UNREADABLE: [u32; 2] = [300, 303];

fn with_two_unreadable(layout: LayoutKind, kind: Kind) -> (Rig, Model) {
    let (rig, model) = written(layout, kind, 0, &[Op::Write(0, SECTORS)]);

    for sector in UNREADABLE {
        rig.damage(position(&rig, sector, 1), 1, Damage::Unreadable);
    }
    (rig, model)
}

fn sectors(spans: &[Span<LogicalSector>]) -> Vec<u32> {
    numbers(spans, |sector| sector.0)
}

/// The sectors that fail reads. Asserts that all others are current.
fn failing<L: Writable>(rig: &Rig, model: &Model, salvage: bool) -> Vec<u32> {
    let options = Options {
        read_only: true,
        salvage,
        ..Options::default()
    };
    let found = model.survey(&mut Player::<L>::open(rig, &options).unwrap());

    assert!((found.iter().zip(model.current()))
        .all(|(&found, wanted)| found.is_none() || found == wanted));
    (0..SECTORS)
        .filter(|&sector| found[sector as usize].is_none())
        .collect()
}

/// Asserts that the neighbours of the unreadable sectors are offered only by a salvage and by an
/// export, which lists them. Returns them.
fn offered_only_as_unverified<L: Writable>(rig: &Rig, model: &Model) -> Vec<u32> {
    let mut unverified = failing::<L>(rig, model, false);

    assert_eq!(sectors(&check(rig).damaged), unverified);
    assert_eq!(failing::<L>(rig, model, true), UNREADABLE);
    unverified.retain(|sector| !UNREADABLE.contains(sector));

    let (image, found) = export(&mut archive(rig, None));
    let mut wanted = model.image();
    for sector in UNREADABLE {
        wanted[bytes(sector)..bytes(sector + 1)].fill(0);
    }
    assert_eq!(
        (sectors(&found.damaged), sectors(&found.guessed)),
        (UNREADABLE.into(), unverified.clone())
    );
    assert!(image == wanted);
    unverified
}

#[test]
fn the_neighbours_of_two_unreadable_sectors_are_offered_only_as_unverified() {
    for kind in [CD_RW, Kind::Rewritable(Media::DvdPlusRw)] {
        let (rig, model) = with_two_unreadable(LayoutKind::Mdt, kind);
        let unverified = offered_only_as_unverified::<Mdt>(&rig, &model);

        assert_eq!(unverified.len(), kind.unit() as usize - 2, "{kind:?}");
    }
    for kind in [Kind::Once(Media::Worm), Kind::Once(Media::BdRRrm)] {
        let (rig, model) = with_two_unreadable(LayoutKind::Slip, kind);
        let unverified = offered_only_as_unverified::<Slip>(&rig, &model);

        assert!(
            unverified.contains(&301) && unverified.len() <= 30,
            "{kind:?}"
        );
    }
}

#[test]
fn a_write_to_a_packet_neither_vouches_for_its_unverified_sectors_nor_destroys_them() {
    let (rig, mut model) = with_two_unreadable(LayoutKind::Mdt, CD_RW);

    for (sector, left) in [(290, 29), (291, 28)] {
        let mut volume = MdtVolume::open(&rig, &Options::default()).unwrap();

        assert!(volume.read(301, 1).is_err());
        model.run(&mut volume, &[Op::Write(sector, 1)]).unwrap();
        volume.close().unwrap();

        let unverified = offered_only_as_unverified::<Mdt>(&rig, &model);
        assert!(
            unverified.len() == left && !unverified.contains(&sector),
            "{unverified:?}"
        );
    }
}

#[test]
fn a_power_cut_in_a_write_to_a_packet_neither_vouches_for_its_unverified_sectors_nor_destroys_them()
{
    let (base, before) = with_two_unreadable(LayoutKind::Mdt, CD_RW);

    for commands in 0.. {
        let (rig, mut after) = (base.copy(), before.clone());
        let mut volume = MdtVolume::open(&rig, &Options::default()).unwrap();

        rig.cut_power(commands);
        let finished = after
            .run(&mut volume, &[Op::Write(290, 1), Op::Flush])
            .is_ok();
        rig.power_cycle();

        let mut volume = MdtVolume::open(&rig, &Options::default()).unwrap();
        let model = if volume.read(290, 1).is_ok() {
            &after
        } else {
            &before
        };
        volume.close().unwrap();
        assert!(offered_only_as_unverified::<Mdt>(&rig, model).len() >= 29);
        if finished {
            break;
        }
    }
}

/// The reads that fail for 4 KiB in a ring of 1 MiB, for their repeat, and for a check.
fn failed_reads_in_ring<L: Writable>(kind: Kind) -> [u64; 3] {
    let (rig, _) = written(L::KIND, kind, 0, &[Op::Write(0, SECTORS)]);
    let mut volume = Player::<L>::open(&rig, &Options::default()).unwrap();
    let count = |work: &mut dyn FnMut()| {
        let before = rig.stats().failed_reads;
        work();
        rig.stats().failed_reads - before
    };

    rig.damage(position(&rig, 256, 1), 512, Damage::Unreadable);
    [
        count(&mut || assert!(volume.read(500, 2).is_err())),
        count(&mut || assert!(volume.read(500, 2).is_err())),
        count(&mut || assert_eq!(sectors(&check(&rig).damaged).len(), 512)),
    ]
}

#[test]
fn failed_reads_are_rationed_on_mdt_and_slip() {
    let counts = [
        failed_reads_in_ring::<Mdt>(Kind::Rewritable(Media::DvdPlusRw)),
        failed_reads_in_ring::<Slip>(Kind::Once(Media::BdRRrm)),
    ];

    println!("{counts:?}");
    for [first, repeat, check] in counts {
        assert!(first <= 12 && repeat <= 3 && check <= 130, "{counts:?}");
    }
}
