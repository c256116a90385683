// SPDX-License-Identifier: GPL-2.0

//! Damage to any one write unit of a disc that was detached.

use super::{attach, filled, kinds, Conforming, SECTORS};
use optiblk_sim::Damage;
use optiblk_testing::{bytes, workload, Kind, Model, Rig};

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

fn damage_each_unit<L: Conforming>(damage: Damage) {
    for kind in kinds::<L>() {
        let (base, model, units) = used::<L>(kind);
        let mut harmful = 0;

        for &at in &units {
            let rig = base.copy();

            rig.damage(at, kind.unit(), damage);
            let mut volume =
                attach::<L>(&rig).unwrap_or_else(|error| panic!("{kind:?}, unit {at}: {error}"));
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
