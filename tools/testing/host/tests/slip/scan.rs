// SPDX-License-Identifier: GPL-2.0

//! Flaws that are known before anything is written, under `slip` and `log`.

use super::*;
use optiblk_core::{error::Error, layout::common::format::Event, ops::scan::scan};
use optiblk_sim::Damage;
use optiblk_testing::{Op, Volume};
use std::cell::Cell;

/// The newly flawed sectors.
fn found(rig: &Rig) -> Result<u32> {
    let found = Cell::new(None);
    scan::<TestHost>(&mut rig.device(), &|event| {
        if let Event::Scanned(sectors) = event {
            found.set(Some(sectors.0));
        }
    })?;
    Ok(found.get().unwrap())
}

#[test]
fn a_slip_volume_writes_no_sector_that_a_scan_has_found() {
    for kind in Kind::SLIP {
        let rig = Rig::blank(kind, 64 * MIB, 0, CHECKING);
        rig.damage(640, 32, Damage::Weak);
        let rig = with(
            rig,
            &Plan {
                scan: true,
                ..plan(Overwrite::Relocate)
            },
        );
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
        assert_eq!(volume.status().skipped.0, 32);
        model
            .run(&mut volume, &[Op::Write(0, 1000), Op::Flush])
            .unwrap();

        // What has been written is left alone.
        let geometry = volume.status().geometry;
        let flaws = [
            640,
            3200,
            geometry.spares.start.0 + 1024,
            geometry.map.end.0 - 32,
        ];
        flaws
            .into_iter()
            .for_each(|at| rig.damage(at, 32, Damage::Weak));
        assert_eq!((found(&rig), found(&rig)), (Ok(96), Ok(0)));
        let mut volume = attach(&rig).unwrap();
        model
            .run(&mut volume, &[Op::Write(0, SECTORS), Op::Write(0, 500)])
            .unwrap();
        assert_eq!(reattach(&rig, volume, &model).status().skipped.0, 128);
        assert!(flaws
            .into_iter()
            .all(|at| rig.peek(at, 32) == pattern(0, 32, 0)));
    }
}

#[test]
fn a_log_gives_no_data_to_what_a_scan_has_found() {
    for kind in Kind::ALL {
        let rig = Rig::blank(kind, 16 * MIB, 0, CHECKING);
        rig.damage(1600, 32, Damage::Weak);
        let rig = with(
            rig,
            &Plan {
                scan: true,
                ..Plan::default()
            },
        );
        rig.damage(2400, 32, Damage::Weak);
        assert_eq!((found(&rig), found(&rig)), (Ok(32), Ok(0)), "{kind:?}");
        // Without verification, only the scan keeps the data away.
        let mut volume = Volume::open(
            &rig,
            &Options {
                verify: false,
                ..options()
            },
        )
        .unwrap();
        let mut model = Model::new(SECTORS);
        model.run(&mut volume, &[Op::Write(0, SECTORS)]).unwrap();
        volume.close().unwrap();
        rig.power_cycle();
        model.check(&mut rig.attach().unwrap());
    }
}

#[test]
fn a_drive_that_cannot_scan_says_so_before_the_disc_is_touched() {
    for kind in [WORM, RRM, Kind::Dvd] {
        let (rig, unable) = (
            Rig::blank(kind, 64 * MIB, 0, BLIND),
            Error::Drive(DriveError::NoBlankCheck),
        );
        assert_eq!(
            format::<TestHost>(
                &mut rig.device(),
                &Plan {
                    scan: true,
                    ..Plan::default()
                }
            ),
            Err(unable)
        );
        assert_eq!(rig.stats().sectors_written, 0);
        assert_eq!(found(&rig.format(None)), Err(unable));
    }
}

#[test]
fn flaws_that_the_user_names_are_avoided() {
    let flaws = [
        Span::at(DiscSector(330), Sectors(2)),
        Span::at(DiscSector(0), Sectors(5)),
    ];
    let rig = with(
        Rig::blank(WORM, 64 * MIB, 0, BLIND),
        &Plan {
            flaws: &flaws,
            ..Plan::default()
        },
    );
    let mut volume = attach(&rig).unwrap();
    put(&mut volume, 0, 20).unwrap();
    assert_eq!(places(&rig, volume, 9..11), [329, 332]);
}
