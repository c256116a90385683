// SPDX-License-Identifier: GPL-2.0

//! The tables outlast the loss of any one of their parts.

use super::{
    attach, attach_undeferred, filled, filled_by, home, options, plan, reattach, unit_of, with, CD,
    DVD, SECTORS,
};
use crate::conformance::reader::{image, python};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    error::Error,
    layout::{
        common::Options,
        mdt::{info_packets, Geometry, Status},
    },
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, workload, Kind, MdtVolume, Model, Op, Rig, MIB};

/// A volume that has crashed, with spared sectors and packets, and changes in its journal.
fn used(kind: Kind) -> (Rig, Model, Status) {
    let (rig, mut volume, mut model) = filled_by(kind, attach_undeferred);
    rig.damage(home(&volume, 100), 2, Damage::Weak);
    rig.damage(home(&volume, 512), kind.unit(), Damage::Weak);
    model
        .run(&mut volume, &[Op::Write(0, SECTORS), Op::Flush])
        .unwrap();
    model.run(&mut volume, &workload(1, SECTORS, 60)).unwrap();
    model
        .run(&mut volume, &[Op::Flush, Op::Write(100, 1), Op::Flush])
        .unwrap();
    let status = volume.status();
    assert!(status.table_updates > 4);
    (rig, model, status)
}

fn copy(geometry: &Geometry, copy: usize) -> Span<DiscSector> {
    Span::new(geometry.tables[copy], geometry.checksum_table(copy).end)
}

fn spoil(base: &Rig, spans: &[Span<DiscSector>], damage: Damage) -> Rig {
    let rig = base.copy();
    spans
        .iter()
        .for_each(|span| rig.damage(span.start.0, span.len().0, damage));
    rig
}

/// Checks the contents, and that the volume can be written.
fn check_and_write(rig: &Rig, model: &Model) -> Status {
    let (mut volume, mut model) = (attach(rig).unwrap(), model.clone());
    let status = volume.status();
    model.check(&mut volume);
    model.run(&mut volume, &workload(2, SECTORS, 60)).unwrap();
    assert!(reattach(rig, volume, &model)
        .status()
        .outline()
        .notice
        .is_none());
    status
}

#[test]
fn any_one_packet_of_the_tables_or_the_journal_can_be_lost() {
    for kind in [CD, DVD, Kind::Disk] {
        let (base, model, Status { geometry, .. }) = used(kind);
        let areas = [copy(&geometry, 0), copy(&geometry, 1), geometry.journal];
        let mut noticed = 0;
        for packet in areas
            .into_iter()
            .flat_map(|area| area.split(unit_of(kind.unit())))
        {
            for damage in [Damage::Weak, Damage::Corrupt] {
                let status = check_and_write(&spoil(&base, &[packet], damage), &model);
                noticed += u32::from(status.condition.recovery.mismatch);
            }
        }
        assert!(noticed >= 2 * 6, "{noticed}");
    }
}

#[test]
fn a_whole_copy_can_be_lost_and_is_repaired_when_the_drive_is_idle() {
    for (kind, lost) in [(CD, 0), (CD, 1), (DVD, 0), (DVD, 1)] {
        let (base, model, Status { geometry, .. }) = used(kind);
        let rig = spoil(&base, &[copy(&geometry, lost)], Damage::Unreadable);
        let mut volume = attach(&rig).unwrap();
        assert!(volume.status().condition.recovery.mismatch);
        model.check(&mut volume);
        volume.idle(9).unwrap();
        drop(volume);
        check_and_write(
            &spoil(&rig, &[copy(&geometry, 1 - lost)], Damage::Unreadable),
            &model,
        );
    }
}

#[test]
fn a_copy_that_stays_dead_leaves_the_data_readable() {
    for lost in 0..2 {
        let (base, mut model, Status { geometry, .. }) = used(DVD);
        let rig = spoil(&base, &[copy(&geometry, lost)], Damage::Weak);
        let mut volume = attach(&rig).unwrap();
        assert!(matches!(
            model.run(&mut volume, &[Op::Write(3, 9), Op::Flush]),
            Err(Error::WriteFailed { .. })
        ));
        rig.power_cycle();
        model.check_recovered(&mut attach(&rig).unwrap());
    }
}

#[test]
fn a_fingerprint_on_both_copies_takes_no_page() {
    for kind in [CD, DVD] {
        let (base, model, Status { geometry, .. }) = used(kind);
        let (unit, areas) = (
            kind.unit(),
            [copy(&geometry, 0), copy(&geometry, 1), geometry.journal],
        );
        // Three quarters of every packet, wherever they begin.
        for first in 0..=unit / 4 {
            let packets = areas.into_iter().flat_map(|area| area.split(unit_of(unit)));
            let smears: Vec<_> = packets
                .map(|packet| Span::at(packet.start + Sectors(first), Sectors(unit / 4 * 3)))
                .collect();
            model.check(&mut attach(&spoil(&base, &smears, Damage::Unreadable)).unwrap());
        }
    }
}

#[test]
fn the_update_counters_tell_the_newer_copy() {
    for old in 0..2 {
        let (rig, mut model, Status { geometry, .. }) = used(DVD);
        let span = copy(&geometry, old);
        let before = rig.peek(span.start.0, span.len().0);
        let mut volume = attach(&rig).unwrap();
        model.run(&mut volume, &workload(5, SECTORS, 200)).unwrap();
        volume.close().unwrap();
        rig.poke(span.start.0, &before);
        rig.power_cycle();
        assert!(check_and_write(&rig, &model).condition.recovery.mismatch);
    }
}

#[test]
fn without_either_copy_only_a_salvage_attaches() {
    let (base, model, Status { geometry, .. }) = used(DVD);
    for (spans, what) in [
        (
            [0, 1].map(|copy| geometry.defect_table(copy)),
            "the defect table",
        ),
        (
            [0, 1].map(|copy| geometry.checksum_table(copy)),
            "the table of checksums",
        ),
    ] {
        let rig = spoil(&base, &spans, Damage::Unreadable);
        assert_eq!(attach(&rig).err(), Some(Error::TableLost(what)));
        let mut volume = MdtVolume::open(
            &rig,
            &Options {
                salvage: true,
                ..options()
            },
        )
        .unwrap();
        assert!(volume.status().condition.recovery.salvaged);
        let pairs = model.survey(&mut volume).into_iter().zip(model.current());
        assert!(pairs.filter(|(found, wanted)| found == wanted).count() > 700);
    }
}

#[test]
fn a_lost_checksum_neither_vouches_for_an_unreadable_packet_nor_blames_an_empty_one() {
    let (rig, volume, _) = filled(DVD);
    let (geometry, packet) = (volume.status().geometry, home(&volume, 64));
    volume.close().unwrap();
    let checksum_tables = [0, 1].map(|copy| geometry.checksum_table(copy));
    let rig = spoil(&rig, &checksum_tables, Damage::Unreadable);
    rig.damage(packet, 16, Damage::Unreadable);
    rig.poke(packet + 16, &pattern(0, 16, 0));
    let salvage = Options {
        salvage: true,
        ..options()
    };
    let mut volume = MdtVolume::open(&rig, &salvage).unwrap();
    let fails = |&sector: &u32| volume.read(sector, 1).is_err();
    assert!((0..SECTORS).filter(fails).eq(64..80));
    assert!(volume.read(80, 16).unwrap() == pattern(0, 16, 0));
}

#[test]
fn an_info_packet_needs_one_sector_and_without_it_the_disc_is_read_only() {
    for (index, name) in ["the main info packet", "the secondary info packet"]
        .into_iter()
        .enumerate()
    {
        let (base, model, status) = used(CD);
        let at = info_packets(&status.condition.superblock)[index];
        assert!(base.peek(at.0, 32) == base.peek(at.0, 1).repeat(32));
        check_and_write(
            &spoil(&base, &[Span::at(at, Sectors(31))], Damage::Weak),
            &model,
        );

        let mut volume = attach(&spoil(&base, &[Span::at(at, Sectors(32))], Damage::Weak)).unwrap();
        assert_eq!(volume.write(0, &[1; 2048]), Err(Error::InfoLost(name)));
        model.check(&mut volume);
    }
}

#[test]
fn the_table_begins_with_one_packet_and_grows() {
    let rig = with(Rig::blank(CD, 100 * MIB, 0, 0), &plan(30_000, 16_000));
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(30_000));
    assert_eq!(
        (
            volume.status().table_packets,
            volume.status().geometry.table_packets
        ),
        (1, 8)
    );
    (0..30_000)
        .step_by(3)
        .for_each(|sector| rig.damage(home(&volume, sector), 1, Damage::Weak));
    model
        .run(&mut volume, &[Op::Write(0, 30_000), Op::Flush])
        .unwrap();
    let status = reattach(&rig, volume, &model).status();
    assert_eq!(
        (status.replaced_sectors.0, status.table_packets),
        (10_000, 3)
    );

    // No packet of a long table is needed in both copies.
    for packet in status.geometry.defect_table(0).split(unit_of(32)) {
        let volume = attach(&spoil(&rig, &[packet], Damage::Weak)).unwrap();
        assert_eq!(volume.status().replaced_sectors.0, 10_000);
    }
}

#[test]
fn a_repair_never_overwrites_the_only_copy_of_a_part() {
    for (table, damage) in [
        (0, Damage::Unreadable),
        (1, Damage::Unreadable),
        (0, Damage::Weak),
        (1, Damage::Weak),
    ] {
        let (base, model, Status { geometry, .. }) = used(DVD);
        let base = spoil(&base, &[geometry.defect_table(table)], damage);
        let base = spoil(
            &base,
            &[geometry.checksum_table(1 - table)],
            Damage::Unreadable,
        );
        for cut in 0..60 {
            let rig = base.copy();
            let mut volume = attach(&rig).unwrap();
            rig.cut_power(cut);
            volume.idle(9).ok();
            rig.power_cycle();
            model.check(&mut attach(&rig).unwrap_or_else(|error| panic!("cut {cut}: {error}")));
        }
    }
}

#[test]
fn the_checksums_of_a_checkpoint_that_was_cut_short_are_not_used() {
    // This lies in the second packet of the checksum table, which has never been written.
    const FAR: u32 = 16_000;
    let base = with(Rig::blank(DVD, 64 * MIB, 0, 0), &plan(17_000, 1024));
    let mut volume = attach(&base).unwrap();
    volume
        .write(FAR, &pattern(FAR, 16, 1))
        .and_then(|()| volume.flush())
        .unwrap();
    let geometry = volume.status().geometry;
    let (second, tables) = (
        geometry.checksum_table(1).start.0 + 16,
        [0, 1].map(|copy| geometry.defect_table(copy)),
    );
    // Only that packet's second copy reaches the disc.
    let other = base.copy();
    attach(&other).unwrap().idle(1).unwrap();
    base.poke(second, &other.peek(second, 16));
    let abandoned = attach(&other).unwrap().status().table_updates;
    assert!(tables
        .iter()
        .all(|table| base.peek(table.start.0, table.len().0)
            != other.peek(table.start.0, table.len().0)));

    let mut volume = attach(&base).unwrap();
    volume.idle(1).unwrap();
    assert_eq!(volume.status().table_updates, abandoned + 1);
}

/// A detached volume, and the two copies of its newest defect table. Only that table names the
/// second packet of the checksum table.
fn with_newest_defect_table() -> (Rig, [Span<DiscSector>; 2]) {
    let rig = with(Rig::blank(DVD, 64 * MIB, 0, 0), &plan(17_000, 1024));
    let mut volume = attach(&rig).unwrap();
    volume
        .write(16_000, &pattern(16_000, 16, 1))
        .and_then(|()| volume.flush())
        .unwrap();
    let Status {
        geometry,
        table_updates,
        ..
    } = volume.status();
    volume.close().unwrap();
    let newest = u32::try_from((table_updates + 1) % 9).unwrap();
    let spans = geometry
        .tables
        .map(|table| Span::at(table + Sectors(16 * newest), Sectors(16)));
    (rig, spans)
}

#[test]
fn an_older_defect_table_does_not_pass_for_the_newest() {
    let (rig, spans) = with_newest_defect_table();
    let error = attach(&spoil(&rig, &spans, Damage::Unreadable)).err();
    assert_eq!(error, Some(Error::TableLost("the newest defect table")));
}

#[test]
fn the_python_reader_reports_that_the_newest_defect_table_is_lost() {
    let (rig, spans) = with_newest_defect_table();

    for span in spans {
        rig.poke(span.start.0, &[0; 16 * 2048]);
    }
    let complaint = python(&image(&rig), &["volume"]).err();

    assert!(complaint
        .unwrap()
        .contains("the newest defect table is lost"));
}
