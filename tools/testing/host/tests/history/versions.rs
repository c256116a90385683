// SPDX-License-Identifier: GPL-2.0

//! The versions of a sector.

use super::*;
use optiblk_core::{
    base::units::LogicalSector,
    error::Error,
    layout::common::{
        format::{Plan, SlipChoices},
        history::{Version, Versions},
        Overwrite,
    },
    ondisc::superblock::LayoutKind,
    ops::format::format,
};
use optiblk_testing::{pattern, Player, SlipVolume, Writable};

fn versions(rig: &Rig, sector: u32) -> Result<Vec<Version>> {
    let (mut archive, mut search, mut all) = (archive(rig, None), Versions::default(), Vec::new());
    loop {
        archive.versions(LogicalSector(sector), &mut search)?;
        all.extend(Versions::parse(&search.to_string()).unwrap().found());
        if search.cursor == 0 {
            return Ok(all);
        }
    }
}

/// Writes 200 versions of sector 77 among other data, and discards every tenth.
fn rewrite(volume: &mut Player<impl Writable>, others: u32) {
    for version in 1..=200 {
        volume.write(76, &pattern(76, 3, version)).unwrap();
        for sector in (0..others).map(|index| 100 + 2 * index) {
            volume.write(sector, &pattern(sector, 1, version)).unwrap();
        }
        volume.flush().unwrap();
        if version % 10 == 0 {
            volume.zero(70, 8).and_then(|()| volume.flush()).unwrap();
        }
    }
}

fn assert_rewritten(rig: &Rig, found: &[Version]) {
    let mut found = found.iter();
    for version in 1..=200 {
        let Version { at, data } = found.next().unwrap();
        assert!(
            *data && rig.peek(at.0, 1) == pattern(77, 1, version),
            "{version}"
        );
        assert!(version % 10 > 0 || !found.next().unwrap().data);
    }
    assert_eq!(found.next(), None);
}

#[test]
fn a_log_lists_every_version_even_without_one_summary() {
    for kind in KINDS {
        let rig = Rig::blank(kind, 96 * MIB, 0, 0).format(Some(SECTORS));
        rewrite(&mut rig.attach().unwrap(), 40);
        rig.poke(records(&rig, b'S')[101], &[0; 2048]);
        let mut found = versions(&rig, 77).unwrap();
        found.sort();
        found.dedup();
        assert_rewritten(&rig, &found);
        assert_eq!(
            (versions(&rig, 0), versions(&rig, SECTORS)),
            (Ok(vec![]), Err(Error::OutOfRange))
        );
    }
}

#[test]
fn a_slip_volume_lists_every_version_across_its_groups() {
    let rig = Rig::blank(Kind::Once(Media::Worm), 200 * MIB, 1000, 0);
    let plan = Plan {
        layout: Some(LayoutKind::Slip),
        sectors: Some(Sectors(SECTORS)),
        spares: Some(optiblk_core::layout::common::Share::Sectors(Sectors(
            80 * MIB,
        ))),
        slip: SlipChoices {
            overwrite: Some(Overwrite::Relocate),
            ..SlipChoices::default()
        },
        ..Plan::default()
    };
    format::<TestHost>(&mut rig.device(), &plan).unwrap();
    rewrite(
        &mut SlipVolume::open(&rig, &Options::default()).unwrap(),
        100,
    );
    let mut found = versions(&rig, 77).unwrap();
    found.reverse();
    assert_rewritten(&rig, &found);
}

#[test]
fn mdt_and_plain_say_that_they_have_no_versions_or_points() {
    let mdt = Rig::blank(Kind::Rewritable(Media::DvdRam), 32 * MIB, 0, 0).format(None);
    for rig in [mdt, Rig::pressed(&pattern(0, 100, 1), &[])] {
        assert_eq!(versions(&rig, 0), Err(Error::NoVersions));
        assert_eq!(archive(&rig, None).points(), Err(Error::NoPoints));
        assert_eq!(
            Archive::salvage(Box::new(rig.device()), Some(PointNumber(1))).err(),
            Some(Error::NoPoints)
        );
    }
}

#[test]
fn the_search_for_versions_goes_on_past_summaries_that_are_lost() {
    let ops = [Op::Write(0, 1), Op::Flush].repeat(9);
    let (rig, _) = super::export::written(LayoutKind::Log, Kind::Disk, 0, &ops);
    records(&rig, b'S')[3..6]
        .iter()
        .for_each(|&at| rig.poke(at, &[0; 2048]));
    let mut search = Versions::default();
    archive(&rig, None)
        .versions(LogicalSector(0), &mut search)
        .unwrap();
    assert_eq!(
        (
            search.found().len(),
            Versions::parse(&search.to_string()).unwrap().gap
        ),
        (7, true)
    );
}
