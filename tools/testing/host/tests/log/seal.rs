// SPDX-License-Identifier: GPL-2.0

//! Sealed discs, in any drive and as images.

use super::{fill_to, flushes, soil, CD_R, DISCS};
use optiblk_core::{
    base::units::{DiscSector, Sectors},
    device::{Access, Drive},
    error::Error,
    layout::common::format::Plan,
    ops::{format::format, seal::seal},
};
use optiblk_sim::Quirk;
use optiblk_testing::{bytes, pattern, workload, Kind, Model, Op, Rig, TestHost, MIB};

fn used(kind: Kind) -> (Rig, Model) {
    let rig = Rig::blank(kind, 64 * MIB, 1000, 0).format(Some(1000));
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    fill_to(&mut volume, &mut model, 20 * MIB);
    model.run(&mut volume, &workload(1, 1000, 40)).unwrap();
    volume.close().unwrap();
    (rig, model)
}

fn check_sealed(rig: &Rig, model: &Model) {
    let mut volume = rig.attach().unwrap();
    model.check(&mut volume);
    assert_eq!(
        (
            volume.status().condition.read_only,
            volume.status().condition.recovery
        ),
        (Some(Error::Sealed), Default::default())
    );
    assert_eq!(volume.write(0, &pattern(0, 1, 1)), Err(Error::Sealed));
}

/// What ddrescue makes of a disc in a drive that only reads.
pub(crate) fn rescue(rig: &Rig) -> Vec<u8> {
    let mut drive = rig.copy().with_quirks(&[Quirk::Reader]).device();
    let mut image = vec![0; bytes(drive.medium().unwrap().recorded.0)];
    for (sector, at) in image.chunks_mut(bytes(1)).zip(0..) {
        drive
            .read(DiscSector(at), sector, true)
            .unwrap_or_else(|_| sector.fill(0));
    }
    image
}

#[test]
fn a_sealed_disc_opens_in_any_drive_and_as_an_image() {
    for kind in DISCS {
        let (rig, model) = used(kind);
        let reader = |rig: &Rig| rig.copy().with_quirks(&[Quirk::Reader]);
        assert_eq!(reader(&rig).attach().err(), Some(Error::NotSealed));
        seal::<TestHost>(&mut rig.device(), false).unwrap();
        assert_eq!(
            (
                rig.device().medium().unwrap().access,
                rig.stats().violations
            ),
            (Access::Closed, 0)
        );
        let image = rescue(&rig);
        // Linux's sr gives up the last 75 sectors of a disc once it has failed on one of them.
        let tail = 150;
        for copy in [
            Rig::disk(&image[..image.len() - bytes(tail)]),
            reader(&rig),
            Rig::pressed(&image, &[]),
            Rig::disk(&image),
            rig,
        ] {
            check_sealed(&copy, &model);
        }
        let short = Rig::disk(&image[..image.len() - bytes(tail + 60)]);
        assert!(matches!(short.attach(), Err(Error::Truncated { .. })));
    }
}

#[test]
fn a_sealed_log_ends_with_a_checkpoint() {
    let (rig, model) = used(Kind::Dvd);
    let end = rig.attach().unwrap().status().end.0;
    seal::<TestHost>(&mut rig.device(), false).unwrap();
    let start = rig.attach().unwrap().status().condition.superblock.start.0;
    rig.set_quirk(move |cdb, _, result| {
        let at = u32::from_be_bytes(*cdb[2..].first_chunk().unwrap());
        assert!(cdb[0] != 0x28 || !(start..end - 512).contains(&at), "{at}");
        result
    });
    rig.attach().unwrap();
    check_sealed(&rig.copy(), &model);
}

#[test]
fn sealing_can_be_repeated_after_a_power_cut() {
    for kind in DISCS.into_iter().chain([Kind::Disk]) {
        let (base, model) = used(kind);
        for cut in 0.. {
            let rig = base.copy();
            rig.cut_power(cut);
            let finished = seal::<TestHost>(&mut rig.device(), false).is_ok();
            rig.power_cycle();
            model.check(&mut rig.attach().unwrap());
            seal::<TestHost>(&mut rig.device(), true).unwrap();
            check_sealed(&rig, &model);
            assert!(kind == Kind::Disk || rig.device().medium().unwrap().access == Access::Closed);
            if finished {
                break;
            }
        }
    }
}

#[test]
fn a_full_disc_can_be_sealed() {
    for kind in DISCS {
        let rig = Rig::blank(kind, 16 * MIB, 0, 0).format(Some(1000));
        let mut volume = rig.attach().unwrap();
        let refused = (1..).find(|&version| {
            volume
                .write(0, &pattern(0, 100, version))
                .and_then(|()| volume.flush())
                .is_err()
        });
        volume.close().unwrap();
        seal::<TestHost>(&mut rig.device(), false).unwrap();
        let mut volume = Rig::disk(&rescue(&rig)).attach().unwrap();
        assert!(volume.read(0, 100).unwrap() == pattern(0, 100, refused.unwrap() - 1));
    }
}

#[test]
fn a_single_session_saves_the_gap_and_is_sealed_alike() {
    for kind in DISCS {
        let rig = Rig::blank(kind, 16 * MIB, 0, 0);
        let plan = Plan {
            single_session: true,
            sectors: Some(Sectors(1000)),
            ..Plan::default()
        };
        assert_eq!(
            format::<TestHost>(&mut rig.device(), &plan).unwrap().start,
            DiscSector(320)
        );
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
        model.run(&mut volume, &workload(1, 1000, 20)).unwrap();
        volume.close().unwrap();
        seal::<TestHost>(&mut rig.device(), false).unwrap();
        check_sealed(&Rig::disk(&rescue(&rig)), &model);
    }
}

#[test]
fn dirt_on_the_end_is_not_sealed_in_unasked() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    let start = volume.status().end.0;
    flushes(&mut volume, &mut model, 9);
    soil(&rig, start..volume.status().end.0);
    assert!(matches!(
        seal::<TestHost>(&mut rig.device(), false),
        Err(Error::BadPlan(_))
    ));
    soil(&rig, 0..0);
    model.check(&mut rig.attach().unwrap());
}

#[test]
fn the_image_of_a_disc_that_was_formatted_twice_has_the_second_volume() {
    let rig = used(Kind::Dvd).0.format(Some(1000));
    let mut model = Model::new(1000);
    flushes(&mut rig.attach().unwrap(), &mut model, 1);
    seal::<TestHost>(&mut rig.device(), false).unwrap();
    check_sealed(&Rig::disk(&rescue(&rig)), &model);
}

#[test]
fn a_disc_without_a_track_left_is_closed_without_the_record() {
    let rig = Rig::blank(CD_R, 128 * MIB, 0, 0)
        .with_quirks(&[Quirk::ClosingFlush])
        .format(Some(1000));
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    while model
        .run(&mut volume, &[Op::Write(0, 1), Op::Flush])
        .is_ok()
    {}
    assert_eq!(seal::<TestHost>(&mut rig.device(), false), Ok(false));
    model.check_recovered(&mut rig.with_quirks(&[Quirk::Reader]).attach().unwrap());
}

#[test]
fn a_track_that_a_cut_has_damaged_is_repaired_first() {
    let base = used(Kind::Dvd)
        .0
        .with_quirks(&[Quirk::Fragile, Quirk::NoClose]);
    for cut in 0..80 {
        let rig = base.copy();
        rig.cut_power(cut);
        let _ = seal::<TestHost>(&mut rig.device(), false);
        rig.power_cycle();
        assert_eq!(seal::<TestHost>(&mut rig.device(), true), Ok(true));
    }
}
