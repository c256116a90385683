// SPDX-License-Identifier: GPL-2.0

//! Damage to any one write unit of a disc that was detached.
//!
//! `slip` promises to survive the loss of one block of its map. On a disk, eight of its blocks make a write
//! unit, so there the map is damaged block by block, and any larger loss has to be reported.

use super::{attach, filled, kinds, Conforming, SECTORS};
use optiblk_core::{error::Error, layout::slip::Geometry, ondisc::superblock::LayoutKind};
use optiblk_sim::Damage;
use optiblk_testing::{bytes, workload, Kind, Model, Rig, Slip};
use std::ops::Range;

for_each_layout!(
    an_unreadable_unit_costs_little_and_yields_no_wrong_byte,
    a_unit_with_wrong_bytes_costs_little_and_yields_no_wrong_byte,
);

/// A volume that has seen some use, and the starts of the units that hold anything.
fn used<L: Conforming>(kind: Kind) -> (Rig, Model, Vec<u32>) {
    let (rig, mut model) = filled::<L>(kind);
    let mut volume = attach::<L>(&rig).unwrap();

    model.run(&mut volume, &workload(7, SECTORS, 30)).unwrap();
    let end = volume.engine.status().outline().unwrap().superblock.end.0;

    volume.close().unwrap();
    model.flushed();
    rig.power_cycle();
    let zeros = vec![0; bytes(kind.unit())];
    let units = (0..end - kind.unit() + 1).step_by(kind.unit() as usize);
    let written = units
        .filter(|&at| rig.peek(at, kind.unit()) != zeros)
        .collect();

    (rig, model, written)
}

fn slip_geometry(rig: &Rig) -> Geometry {
    attach::<Slip>(rig).unwrap().status().geometry
}

/// The sectors whose loss the layout has to survive: each of the `units`, or in a `slip` map each block.
fn survivable_losses<L: Conforming>(rig: &Rig, kind: Kind, units: &[u32]) -> Vec<Range<u32>> {
    let slip = (L::KIND == LayoutKind::Slip).then(|| slip_geometry(rig));
    let split = |&unit: &u32| {
        let len = match slip {
            Some(geometry) if unit >= geometry.map.start.0 => geometry.rules.block.count(),
            _ => kind.unit(),
        };

        (unit..unit + kind.unit())
            .step_by(len as usize)
            .map(move |at| at..at + len)
    };

    units.iter().flat_map(split).collect()
}

fn damage_each_unit<L: Conforming>(damage: Damage) {
    for kind in kinds::<L>() {
        let (base, model, units) = used::<L>(kind);
        let mut harmful = 0;

        for Range { start: at, end } in survivable_losses::<L>(&base, kind, &units) {
            let rig = base.copy();

            rig.damage(at, end - at, damage);
            let mut volume =
                attach::<L>(&rig).unwrap_or_else(|error| panic!("{kind:?}, unit {at}: {error}"));
            let status = volume.engine.status();

            // Only a log cannot tell the loss of its last unit from a power cut.
            assert!(
                L::KIND == LayoutKind::Log || !status.outline().unwrap().in_doubt,
                "{kind:?}, unit {at}: {status}"
            );
            let lost = model.clone().check_damaged(&mut volume);

            // A checksum may cover two units of data.
            assert!(
                lost <= 2 * 32,
                "{kind:?}, unit {at}: {lost} sectors are lost"
            );
            harmful += usize::from(lost > 0);
        }
        assert!(
            harmful > 10 && harmful < units.len(),
            "{kind:?}: {harmful} of {}",
            units.len()
        );
    }
}

fn an_unreadable_unit_costs_little_and_yields_no_wrong_byte<L: Conforming>() {
    damage_each_unit::<L>(Damage::Unreadable);
}

fn a_unit_with_wrong_bytes_costs_little_and_yields_no_wrong_byte<L: Conforming>() {
    damage_each_unit::<L>(Damage::Corrupt);
}

/// Attach may refuse, or say that the volume is in doubt. If it does neither, all data has to be current.
#[test]
fn slip_never_silently_loses_several_blocks_of_its_map() {
    for kind in kinds::<Slip>() {
        let (base, model, units) = used::<Slip>(kind);
        let geometry = slip_geometry(&base);
        let (block, end) = (
            geometry.rules.block.count(),
            units.last().unwrap() + kind.unit(),
        );

        for damage in [Damage::Unreadable, Damage::Corrupt] {
            let mut doubted = 0;

            for at in (geometry.map.start.0..end).step_by(block as usize) {
                for blocks in [2, 8, 40] {
                    let (rig, case) = (
                        base.copy(),
                        format!("{kind:?}, {blocks} {damage} blocks at {at}"),
                    );

                    rig.damage(at, blocks * block, damage);
                    match attach::<Slip>(&rig) {
                        Err(error) => {
                            assert!(matches!(error, Error::TableLost(_)), "{case}: {error}")
                        }
                        Ok(volume) if volume.status().outline().in_doubt => {
                            assert_eq!(
                                volume.status().condition.read_only,
                                Some(Error::DamagedMap),
                                "{case}"
                            );
                            doubted += 1;
                        }
                        Ok(mut volume) => {
                            assert!(model.survey(&mut volume) == model.current(), "{case}")
                        }
                    }
                }
            }
            assert!(doubted > 0, "{kind:?}, {damage}");
        }
    }
}
