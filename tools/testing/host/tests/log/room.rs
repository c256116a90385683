// SPDX-License-Identifier: GPL-2.0

//! The disc's room: what is wasted, and what happens when it runs out.

use super::reattach;
use optiblk_core::{base::units::Sectors, error::Error, layout::common::Options};
use optiblk_testing::{pattern, workload, Kind, Model, Op, Rig, Volume, MIB};

#[test]
fn the_volume_is_a_twentieth_smaller_than_the_disc_and_can_be_filled() {
    for kind in Kind::ALL {
        let rig = Rig::blank(kind, 200 * MIB, 3_000, 1).format(None);
        let mut volume = Volume::open(&rig, &Options::default()).unwrap();
        assert_eq!(volume.status().condition.superblock.sectors.0, 190 * MIB);
        let filler = vec![1; 1 << 20];
        (0..190)
            .try_for_each(|mib| volume.write(mib * MIB, &filler))
            .unwrap();
        volume.close().unwrap();
    }
}

#[test]
fn a_full_disc_warns_refuses_and_keeps_all_that_it_accepted() {
    for (kind, seed) in Kind::ALL.into_iter().cycle().zip(0..12) {
        let rig =
            Rig::blank(kind, 24 * MIB, if seed < 6 { 0 } else { 3_000 }, seed).format(Some(2000));
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(2000));
        let mut states = vec![];
        for op in workload(seed, 2000, 3000) {
            let accepted = model.clone();
            let result = model.run(&mut volume, &[op]);
            states.push(volume.status().outline().health().name());
            if let Err(error) = result {
                assert_eq!(error, Error::Full);
                model = accepted;
                break;
            }
        }
        states.dedup();
        assert_eq!(states, ["writable", "low", "full"], "{kind:?}, seed {seed}");
        assert_eq!(volume.write(0, &pattern(0, 1, 1)), Err(Error::Full));
        let status = reattach(&rig, volume, &model).status();
        assert_eq!(
            (
                status.outline().health().name(),
                status.condition.recovery.unclean
            ),
            ("full", false)
        );
    }
}

#[test]
fn a_volatile_volume_is_bounded_and_leaves_the_disc_alone() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 2000);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(2000));
    while volume.status().condition.read_only.is_none() {
        model
            .run(&mut volume, &[Op::Write(100, 200), Op::Flush])
            .unwrap();
    }
    volume.close().unwrap();
    let written = rig.stats().sectors_written;

    let options = Options {
        volatile: true,
        buffer_sectors: Sectors(512),
        ..Options::default()
    };
    let (mut volume, mut changed) = (Volume::open(&rig, &options).unwrap(), model.clone());
    for _ in 0..20 {
        changed
            .run(
                &mut volume,
                &[Op::Write(0, 150), Op::Discard(250, 20), Op::Flush],
            )
            .unwrap();
    }
    changed.run(&mut volume, &[Op::Write(1000, 256)]).unwrap();
    assert_eq!(
        volume.write(1500, &pattern(1500, 200, 1)),
        Err(Error::VolatileFull)
    );
    changed.check(&mut volume);
    reattach(&rig, volume, &model);
    assert_eq!(rig.stats().sectors_written, written);
}

#[test]
fn each_of_200_attachments_wastes_at_most_two_units() {
    for kind in Kind::ALL {
        let rig = Rig::formatted(kind, 64 * MIB, 1000);
        let mut model = Model::new(1000);
        let mut volume = rig.attach().unwrap();
        for len in (1..=100).cycle().take(200) {
            let start = volume.status().end;
            model
                .run(&mut volume, &[Op::Write(5 * len, len), Op::Flush])
                .unwrap();
            volume = reattach(&rig, volume, &model);
            let units = (volume.status().end - start).0 / kind.unit();
            assert!(
                units <= len.div_ceil(kind.unit()) + 2,
                "{kind:?}: {units} units for {len} sectors"
            );
        }
        let written = rig.stats().sectors_written;
        volume.close().unwrap();
        assert_eq!(
            rig.stats().sectors_written,
            written,
            "an attachment without writes costs nothing"
        );
    }
}
