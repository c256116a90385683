// SPDX-License-Identifier: GPL-2.0

//! Formatting: the defaults, the options, and discs that are not blank.

use super::*;
use optiblk_core::{device::Drive, error::Error, layout::slip::Rules, volume::Contents};

fn geometry(rig: Rig, plan: &Plan<'_>) -> optiblk_core::layout::slip::Geometry {
    attach(&with(rig, plan)).unwrap().status().geometry
}

#[test]
fn a_full_size_worm_disc_gets_the_geometry_of_the_patent() {
    let found = geometry(Rig::full_size(WORM, 0), &Plan::default());
    let rules = Rules {
        block: NonZeroSectors::ONE,
        band: 16_448,
        realignment: 64,
        slips: 49,
        row: 7,
        strict: false,
        overwrite: Overwrite::Refuse,
    };
    assert_eq!(
        (found.rules, found.band_count(), found.sectors.0),
        (rules, 128, 128 * 16_384)
    );
}

#[test]
fn the_defaults_scale_to_the_medium() {
    for (rig, wanted) in [
        (Rig::full_size(RRM, 0), (32, 16_448, 64, 49, 22)),
        (Rig::blank(RRM, 64 * MIB, 0, 0), (32, 111, 8, 7, 8)),
        (Rig::blank(WORM, 64 * MIB, 0, 0), (1, 3724, 14, 10, 8)),
        (Rig::blank(Kind::Disk, 8 * MIB, 0, 0), (2, 140, 8, 7, 8)),
    ] {
        let found = geometry(
            rig,
            &Plan {
                layout: Some(LayoutKind::Slip),
                ..Plan::default()
            },
        );
        let Rules {
            block,
            band,
            realignment,
            slips,
            ..
        } = found.rules;
        assert_eq!(
            (block.count(), band, realignment, slips, found.band_count()),
            wanted
        );
    }
}

#[test]
fn an_impossible_plan_is_refused_before_anything_is_written() {
    let rig = Rig::blank(WORM, 64 * MIB, 0, 0);
    let choices = |band, realignment, slips, row| Plan {
        slip: SlipChoices {
            band,
            realignment,
            slips,
            row,
            ..SlipChoices::default()
        },
        ..Plan::default()
    };
    for (plan, words) in [
        (choices(Some(0), None, None, None), "half of a band"),
        (choices(Some(u32::MAX), None, None, None), "at most 128 GiB"),
        (
            choices(Some(100), Some(u32::MAX), None, None),
            "half of a band",
        ),
        (choices(None, Some(8), Some(9), None), "must fit"),
        (choices(None, None, None, Some(65)), "in a row"),
        (
            Plan {
                spares: Some(Share::Sectors(Sectors(5))),
                ..Plan::default()
            },
            "at least 2M",
        ),
        (
            Plan {
                spares: Some(Share::Sectors(Sectors(u32::MAX))),
                ..Plan::default()
            },
            "too small",
        ),
        (
            Plan {
                sectors: Some(Sectors(64 * MIB)),
                ..Plan::default()
            },
            "the size must be",
        ),
        (
            Plan {
                certify: Some(true),
                ..Plan::default()
            },
            "only to the mdt layout",
        ),
        (
            Plan {
                layout: Some(LayoutKind::Log),
                ..Plan::default()
            },
            "does not suit",
        ),
        (
            Plan {
                layout: Some(LayoutKind::Mdt),
                ..Plan::default()
            },
            "does not suit",
        ),
    ] {
        let error = format::<TestHost>(&mut rig.device(), &plan)
            .unwrap_err()
            .to_string();
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(rig.stats().sectors_written, 0);
    for kind in [Kind::Dvd, Kind::Rewritable(Media::DvdRam)] {
        let mut drive = Rig::blank(kind, 64 * MIB, 0, 0).device();
        assert_eq!(
            format::<TestHost>(&mut drive, &plan(Overwrite::Refuse)),
            Err(Error::WrongLayout)
        );
    }
}

#[test]
fn a_blank_disc_is_called_blank_and_a_formatted_one_stays_as_it_is() {
    for kind in [WORM, RRM] {
        let rig = Rig::blank(kind, 64 * MIB, 0, 0);
        let mut drive = rig.device();
        let medium = drive.medium().unwrap();
        assert_eq!(
            Contents::probe::<TestHost>(&mut drive, &medium).err(),
            Some(Error::Blank)
        );
        let rig = with(rig, &Plan::default());
        let written = rig.stats().sectors_written;
        assert!(matches!(
            format::<TestHost>(&mut drive, &Plan::default()),
            Err(Error::BadPlan(_))
        ));
        assert_eq!(rig.stats().sectors_written, written);
    }
}

#[test]
fn after_a_power_cut_there_is_a_volume_or_room_for_one() {
    for kind in [WORM, RRM] {
        for cut in 0.. {
            let rig = Rig::blank(kind, 64 * MIB, 0, CHECKING);
            rig.cut_power(cut);
            let finished = format::<TestHost>(&mut rig.device(), &Plan::default()).is_ok();
            rig.power_cycle();
            let mut volume = attach(&rig)
                .or_else(|_| attach(&with(rig.clone(), &Plan::default())))
                .unwrap();
            put(&mut volume, 0, 10).unwrap();
            places(&rig, volume, 0..10);
            if finished {
                break;
            }
        }
    }
}

#[test]
fn a_disk_forgets_its_earlier_volume() {
    let rig = formatted(Kind::Disk, 0, Overwrite::Refuse);
    let mut volume = attach(&rig).unwrap();
    (0..20).for_each(|sector| put(&mut volume, sector, 1).unwrap());
    let mut volume = attach(&with(rig, &plan(Overwrite::Refuse))).unwrap();
    assert!(volume.read(0, 20).unwrap() == pattern(0, 20, 0));
}
