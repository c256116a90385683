// SPDX-License-Identifier: GPL-2.0

//! Links, layers, and the failures of real drives.

use super::{reattach, CD_R, DISCS, DVD_R};
use optiblk_core::{
    base::{
        time::Duration,
        units::{DiscSector, Sectors},
    },
    device::{
        mmc::{Data, Mmc, Transport},
        sense::Sense,
        Drive, DriveError,
    },
    error::Error,
    layout::common::format::Plan,
    ops::format::format,
};
use optiblk_sim::{Fault, Media, Quirk};
use optiblk_testing::{bytes, workload, Kind, Model, Op, Rig, TestHost, Volume, MIB};

const SECTORS: u32 = 1000;

fn in_use(kind: Kind, quirks: &[Quirk]) -> (Rig, Volume, Model) {
    let rig = Rig::blank(kind, 64 * MIB, 0, 0)
        .with_quirks(quirks)
        .format(Some(SECTORS));
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(SECTORS));
    model
        .run(&mut volume, &[Op::Write(5, 300), Op::Flush])
        .unwrap();
    (rig, volume, model)
}

#[test]
fn a_flush_costs_one_unit_and_its_link() {
    for kind in [CD_R, DVD_R] {
        let (rig, mut volume, mut model) = in_use(kind, &[]);
        let before = volume.status();
        (0..10).for_each(|sector| {
            model
                .run(&mut volume, &[Op::Write(sector, 1), Op::Flush])
                .unwrap()
        });
        let after = volume.status();
        assert_eq!(
            (after.end - before.end, after.skip_runs - before.skip_runs),
            (Sectors(10 * 32), 10)
        );
        assert_eq!(
            reattach(&rig, volume, &model).status().condition.recovery,
            Default::default()
        );
    }
}

#[test]
fn large_discs_are_named_and_written_to_their_end() {
    for (media, name) in [
        (Media::DvdPlusRDl, "DVD+R DL"),
        (Media::BdRDl, "BD-R DL"),
        (Media::BdRXl, "BD-R XL"),
    ] {
        let rig = Rig::full_size(Kind::Sequential(media), 0);
        // A track that is reserved and closed takes all but the last 32 MiB.
        let [a, b, c, d] = (media.sectors() - 32 * MIB).to_be_bytes();
        let mut drive = rig.device();
        assert_eq!(drive.medium().unwrap().name, name);
        rig.clone()
            .execute(
                &[0x53, 0, 0, 0, 0, a, b, c, d, 0],
                &mut Data::None,
                Duration::from_secs(1),
            )
            .unwrap();
        drive.write(DiscSector(0), &[1; bytes(32)]).unwrap();
        drive
            .require_recorder()
            .unwrap()
            .close_session(false)
            .unwrap();
        let rig = rig.format(Some(SECTORS));
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(SECTORS));
        model
            .run(&mut volume, &[Op::Write(0, 500), Op::Flush])
            .unwrap();
        rig.power_cycle();
        let status = reattach(&rig, rig.attach().unwrap(), &model).status();
        assert!(status.condition.medium == name && status.end.0 > media.sectors() - 32 * MIB);
    }
}

/// Field cases D3 and D4.
#[test]
fn a_fault_at_any_command_loses_nothing() {
    use Fault::*;
    let drives: [&[Quirk]; 4] = [
        &[],
        &[Quirk::LateRefusal, Quirk::NoRepair],
        &[Quirk::LinkGaps, Quirk::BlankZeros],
        &[Quirk::NoBurnFree],
    ];
    for (kind, quirks) in DISCS
        .into_iter()
        .flat_map(|kind| drives.map(|quirks| (kind, quirks)))
    {
        let (base, volume, flushed) = in_use(kind, quirks);
        volume.close().unwrap();
        for (fault, command) in [
            Reset,
            Underrun,
            WriteError,
            ServoError,
            LaserError,
            TrackDamage,
            ShortTransfer,
        ]
        .into_iter()
        .flat_map(|fault| (0..32).map(move |command| (fault, command)))
        {
            let (rig, mut model) = (base.copy(), flushed.clone());
            let mut volume = rig.attach().unwrap();
            rig.inject(fault, command);
            let written = model.run(
                &mut volume,
                &[Op::Write(100, 400), Op::Flush, Op::Write(0, 9), Op::Flush],
            );
            assert_eq!(
                (written, rig.stats().violations),
                (Ok(()), 0),
                "{kind:?} {quirks:?} {fault} {command}"
            );
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn an_underrun_costs_only_its_link() {
    let cost = |underrun: bool| {
        let (rig, mut volume, mut model) = in_use(CD_R, &[Quirk::NoBurnFree]);
        let before = volume.status().skipped.0;
        if underrun {
            rig.inject(Fault::Underrun, 3);
        }
        model
            .run(&mut volume, &[Op::Write(100, 600), Op::Flush])
            .unwrap();
        volume.status().skipped.0 - before
    };
    assert_eq!(cost(true) - cost(false), 16);
}

/// Field case D3.
#[test]
fn a_track_that_cannot_be_mended_or_a_full_management_area_leaves_flushed_data_whole() {
    for (fault, words) in [
        (Fault::TrackDamage, "neither repair nor close"),
        (
            Fault::ManagementFull,
            "management area is full (sense 3/73/05)",
        ),
    ] {
        for kind in DISCS {
            let (rig, mut volume, mut model) = in_use(kind, &[Quirk::NoRepair, Quirk::NoClose]);
            rig.inject(fault, 0);
            let error = model
                .run(&mut volume, &[Op::Write(0, 500), Op::Flush])
                .unwrap_err();
            assert!(error.to_string().contains(words), "{error}");
            assert_eq!(volume.status().condition.read_only, Some(error));
            rig.power_cycle();
            model.check_recovered(&mut rig.attach().unwrap());
        }
    }
}

#[test]
fn attaching_a_damaged_track_writes_nothing() {
    let (rig, mut volume, mut model) = in_use(Kind::BluRay, &[Quirk::Fragile]);
    rig.cut_power(6);
    model
        .run(&mut volume, &[Op::Write(0, 900), Op::Flush])
        .unwrap_err();
    rig.power_cycle();
    rig.set_quirk(|cdb, _, result| {
        assert!(![0x2a, 0x58, 0x5b].contains(&cdb[0]));
        result
    });
    model.check_recovered(&mut rig.attach().unwrap());
    assert_eq!(rig.device().medium().unwrap().next, None);
}

#[test]
fn a_drive_that_keeps_losing_its_way_is_slowed_down() {
    for kind in DISCS {
        let (rig, mut volume, mut model) = in_use(kind, &[Quirk::Shaky]);
        (0..4).for_each(|seed| {
            model
                .run(&mut volume, &workload(seed, SECTORS, 100))
                .unwrap()
        });
        let (speed, written) = (volume.volume().speed_limit(), rig.stats().sectors_written);
        (4..6).for_each(|seed| {
            model
                .run(&mut volume, &workload(seed, SECTORS, 100))
                .unwrap()
        });
        assert!(speed.is_some() && rig.stats().sectors_written > written + 1024);
        assert_eq!(volume.volume().speed_limit(), speed, "{kind:?}");
        reattach(&rig, volume, &model);
    }
}

#[test]
fn a_speed_limit_outlasts_a_reset() {
    let seconds = |speed| {
        let rig = Rig::pressed(&[1; bytes(2048)], &[]);
        let mut drive = Mmc::<TestHost, _>::new(rig.clone()).with_speed(speed);
        drive.medium().unwrap();
        rig.inject(Fault::Reset, 3);
        (0..32).for_each(|step| {
            drive
                .read(DiscSector(64 * step), &mut [0; bytes(64)], true)
                .unwrap()
        });
        rig.stats().drive_time.0 as f64 / 1e9
    };
    assert!(seconds(None) < 2.0 && (5.0..7.0).contains(&seconds(Some(4))));
}

#[test]
fn a_reset_never_has_a_session_closed_with_the_default_parameters() {
    for (kind, command) in [CD_R, DVD_R]
        .into_iter()
        .flat_map(|kind| (0..70).map(move |command| (kind, command)))
    {
        let rig = Rig::blank(kind, 16 * MIB, 0, 0);
        rig.inject(Fault::Reset, command);
        format::<TestHost>(&mut rig.device(), &Plan::default())
            .unwrap_or_else(|error| panic!("{kind:?} {command}: {error}"));
        assert_eq!(
            (
                rig.attach().unwrap().status().condition.read_only,
                rig.stats().violations
            ),
            (None, 0)
        );
    }
}

#[test]
fn a_drive_that_cannot_read_an_open_track_is_refused_before_the_disc_is_closed() {
    let rig = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0);
    rig.set_quirk(|cdb, _, result| match cdb[0] {
        0x28 => Err(DriveError::Sense(Sense::new(5, 0x21, 0))),
        0x5b => panic!("it was closed"),
        _ => result,
    });
    assert_eq!(
        format::<TestHost>(&mut rig.device(), &Plan::default()),
        Err(Error::NoReadBack)
    );
}
