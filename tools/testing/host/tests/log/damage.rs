// SPDX-License-Identifier: GPL-2.0

//! Damage after writing costs only the data that it hits, and never brings back older data.

use super::{fill_to, reattach};
use optiblk_core::{base::units::SECTOR_BYTES, error::Error, layout::common::Options};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, workload, Kind, Model, Op, Rig, Volume, MIB};

const SECTORS: u32 = 1500;

/// A volume with large, small and overwritten extents, discards, defects and mapping records.
fn used(kind: Kind, defects: u32) -> (Rig, Volume, Model) {
    let rig = Rig::blank(kind, 64 * MIB, defects, 7).format(Some(SECTORS));
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(SECTORS));
    model
        .run(&mut volume, &[Op::Write(0, SECTORS), Op::Flush])
        .unwrap();
    model.run(&mut volume, &workload(7, SECTORS, 280)).unwrap();
    model
        .run(&mut volume, &[Op::Flush, Op::Write(700, 100), Op::Flush])
        .unwrap();
    assert!(volume.status().end.0 > 12 * MIB);
    (rig, volume, model)
}

/// The sectors whose current version is stored in the unit at `start`.
fn held(rig: &Rig, model: &Model, start: u32, unit: u32) -> Vec<usize> {
    let current = model.current();
    let stored = rig.peek(start, unit);
    let sectors = stored.chunks(SECTOR_BYTES).filter_map(|data| {
        let sector = u32::from_le_bytes(data[4..8].try_into().unwrap());
        let version = (*current.get(sector as usize)?).filter(|&version| version > 0)?;
        (data == pattern(sector, 1, version)).then_some(sector as usize)
    });
    sectors.collect()
}

/// Loses each unit in turn. Only its own sectors may differ, and they must read as errors unless
/// attach has said that the newest part of the log was left out.
fn lose_each_unit(kind: Kind, defects: u32, damage: Damage, detached: bool) {
    let (base, volume, model) = used(kind, defects);
    let end = volume.status().end.0 + if detached { kind.unit() } else { 0 };
    if detached {
        volume.close().unwrap();
    }
    base.power_cycle();
    let mut errors = 0;
    for start in (0..end).step_by(kind.unit() as usize) {
        let rig = base.copy();
        rig.damage(start, kind.unit(), damage);
        let mut volume = rig
            .attach()
            .unwrap_or_else(|error| panic!("unit {start}: {error}"));
        let said_so = !detached && volume.status().condition.recovery.dropped.0 > 0;
        let held = held(&rig, &model, start, kind.unit());
        for (sector, (found, wanted)) in model
            .survey(&mut volume)
            .into_iter()
            .zip(model.current())
            .enumerate()
        {
            let excused = held.contains(&sector) && (found.is_none() || said_so);
            assert!(
                found == wanted || excused,
                "{kind:?}, unit {start}: sector {sector} is {found:?}, not {wanted:?}"
            );
            errors += usize::from(found.is_none());
        }
    }
    // Every live sector was hit once.
    let live = model
        .current()
        .into_iter()
        .filter(|&version| version != Some(0))
        .count();
    assert!(
        errors == live || (!detached && errors == live - 100),
        "{errors} errors for {live} sectors"
    );
}

#[test]
fn an_unreadable_unit_of_a_detached_disc_costs_only_its_own_data() {
    for kind in Kind::ALL {
        lose_each_unit(kind, 0, Damage::Unreadable, true);
    }
}

#[test]
fn an_unreadable_unit_of_a_disc_with_defects_costs_only_its_own_data() {
    lose_each_unit(Kind::Dvd, 80_000, Damage::Unreadable, true);
}

#[test]
fn an_unreadable_unit_after_a_power_cut_costs_only_its_own_data_or_is_reported() {
    for kind in Kind::ALL {
        lose_each_unit(kind, 0, Damage::Unreadable, false);
    }
}

#[test]
fn a_unit_with_wrong_bytes_costs_only_its_own_data() {
    lose_each_unit(Kind::Dvd, 0, Damage::Corrupt, true);
}

#[test]
fn the_right_data_in_the_wrong_place_is_an_error() {
    let rig = Rig::formatted(Kind::Disk, 16 * MIB, 100);
    let mut volume = rig.attach().unwrap();
    let start = volume.status().end.0;
    volume.write(0, &pattern(0, 4, 1)).unwrap();
    volume.close().unwrap();
    rig.poke(start, &rig.peek(start + 1, 1));
    assert_eq!(
        Model::new(4).survey(&mut rig.attach().unwrap()),
        [None, Some(1), Some(1), Some(1)]
    );
}

#[test]
fn a_read_is_retried() {
    let rig = Rig::formatted(Kind::Disk, 16 * MIB, 100);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
    model
        .run(&mut volume, &[Op::Write(0, 4), Op::Flush])
        .unwrap();
    rig.outage(0..2);
    assert!(volume.read(0, 4).unwrap() == pattern(0, 4, 1));
}

fn mapping_sectors(rig: &Rig, end: u32) -> Vec<u32> {
    (0..end)
        .filter(|&at| rig.peek(at, 1)[SECTOR_BYTES - 40..].starts_with(b"OPTIBLKM"))
        .collect()
}

#[test]
fn a_lost_mapping_record_is_rebuilt_and_recorded_again() {
    let base = Rig::formatted(Kind::Dvd, 200 * MIB, SECTORS);
    let (mut volume, mut model) = (base.attach().unwrap(), Model::new(SECTORS));
    model.run(&mut volume, &workload(1, SECTORS, 2400)).unwrap();
    model.run(&mut volume, &[Op::Flush]).unwrap();
    let records = mapping_sectors(&base, volume.status().end.0);
    // A detach would write a checkpoint, which needs none of these records.
    base.power_cycle();
    assert!(records.len() > 9, "{records:?}");

    // Each in turn, and then all at once.
    let mut rebuilt = 0;
    for lost in records.chunks(1).chain([&records[..]]) {
        let rig = base.copy();
        lost.iter()
            .for_each(|&at| rig.damage(at, 1, Damage::Corrupt));
        let mut volume = rig.attach().unwrap();
        model.check(&mut volume);
        rebuilt += volume.status().condition.recovery.rebuilt;
        assert_eq!(
            reattach(&rig, volume, &model).status().condition.recovery,
            Default::default()
        );
    }
    assert!(rebuilt as usize > records.len());
}

#[test]
fn a_stretch_without_any_record_needs_salvage() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 100);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
    let start = volume.status().end.0;
    for sector in 0..10 {
        model
            .run(&mut volume, &[Op::Write(sector, 1), Op::Flush])
            .unwrap();
    }
    // A detach would write a mapping record, which stands in for all the summaries.
    rig.power_cycle();
    rig.damage(start + 3 * 16, 3 * 16, Damage::Unreadable);
    assert!(matches!(rig.attach().err(), Some(Error::RecordsLost(_))));

    let mut volume = Volume::open(
        &rig,
        &Options {
            salvage: true,
            ..Options::default()
        },
    )
    .unwrap();
    let found = Model::new(10).survey(&mut volume);
    assert_eq!(
        found,
        [1, 2, 3, 0, 0, 99, 7, 8, 9, 10]
            .map(|version| Some(version).filter(|&version| version != 99))
    );
    assert_eq!(
        (
            volume.status().condition.recovery.lost.0,
            volume.status().condition.read_only
        ),
        (32, Some(Error::ReadOnly))
    );
}

#[test]
fn a_dirty_end_is_not_written_over() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    fill_to(&mut volume, &mut model, 4 * MIB);
    let end = volume.status().end.0;
    let written = rig.stats().sectors_written;
    for (units, read_only) in [(1, None), (40, Some(Error::DamagedEnd))] {
        rig.damage(end - 16 * units, 16 * units, Damage::Unreadable);
        let volume = rig.attach().unwrap();
        assert!(volume
            .status()
            .condition
            .recovery
            .to_string()
            .contains("torn or unreadable"));
        assert_eq!(volume.status().condition.read_only, read_only);
        volume.close().unwrap();
        assert_eq!(rig.stats().sectors_written, written);
    }
}

/// The dirt is gone by the third attach, and what the second one wrote must still win.
#[test]
fn zeros_over_a_dropped_end_are_recorded() {
    let rig = Rig::formatted(Kind::Disk, 16 * MIB, 100);
    let mut volume = rig.attach().unwrap();
    volume
        .write(0, &pattern(0, 4, 1))
        .and_then(|()| volume.flush())
        .unwrap();
    let last = volume.status().end.0 - 1;
    let clean = rig.peek(last, 1);
    rig.poke(last, &pattern(0, 1, 7));

    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
    model
        .run(&mut volume, &[Op::WriteZeros(0, 4), Op::Flush])
        .unwrap();
    rig.poke(last, &clean);
    reattach(&rig, volume, &model);
}
