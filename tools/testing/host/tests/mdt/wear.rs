// SPDX-License-Identifier: GPL-2.0

//! Packets that wear out are spared, and the tables wear slowest.

use super::{attach, attach_undeferred, plan, reattach, record_writes, with, SECTORS};
use optiblk_core::{base::units::DiscSector, layout::mdt::info_packets};
use optiblk_sim::Media;
use optiblk_testing::{Model, Op, Rig, MIB};
use std::collections::HashMap;

/// Field case D12.
#[test]
fn a_superblock_is_rewritten_2000_times_on_media_that_last_1000() {
    for media in [Media::CdRw, Media::DvdRw, Media::DvdPlusRw, Media::BdRe] {
        let rig = with(
            Rig::short_lived(media, 32 * MIB, 1000),
            &plan(SECTORS, 1024),
        );
        let (mut volume, mut model) = (attach_undeferred(&rig).unwrap(), Model::new(SECTORS));
        model.run(&mut volume, &[Op::Write(0, SECTORS)]).unwrap();
        model
            .run(&mut volume, &[Op::Write(0, 1), Op::Flush].repeat(2000))
            .unwrap();
        let status = reattach(&rig, volume, &model).status();
        assert!((1..=2).contains(&status.replaced_packets), "{status}");
        assert_eq!(
            (status.outline().health().name(), status.lost_sectors.0),
            ("writable", 0)
        );
    }
}

#[test]
fn the_journal_and_the_tables_wear_far_slower_than_the_data() {
    let rig = with(Rig::full_size(super::CD, 0), &plan(SECTORS, 1024));
    let (mut volume, mut model) = (attach_undeferred(&rig).unwrap(), Model::new(SECTORS));
    let writes = record_writes(&rig);
    model
        .run(&mut volume, &[Op::Write(0, 1), Op::Flush].repeat(700))
        .unwrap();
    let mut counts = HashMap::<u32, u32>::new();
    writes
        .take()
        .into_iter()
        .flat_map(|write| write.step_by(32))
        .for_each(|at| *counts.entry(at).or_default() += 1);
    let status = volume.status();
    assert_eq!(counts.remove(&status.geometry.data.start.0), Some(700));
    assert!(
        counts.values().all(|&count| count <= 700 / 16),
        "{counts:?}"
    );
    let [first, last] = info_packets(&status.condition.superblock);
    assert!(counts
        .keys()
        .all(|&at| first < DiscSector(at) && DiscSector(at) < last));
}

#[test]
fn a_disc_that_is_used_until_it_wears_out_loses_nothing() {
    for media in [Media::CdRw, Media::DvdPlusRw] {
        let rig = with(Rig::short_lived(media, 32 * MIB, 40), &plan(SECTORS, 4096));
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
        let mut random = fastrand::Rng::with_seed(1);
        let mut flushes = 0;
        while model
            .run(&mut volume, &[Op::Write(random.u32(..200), 3), Op::Flush])
            .is_ok()
        {
            flushes += 1;
        }
        let status = volume.status();
        assert!(
            flushes > 600 && status.replaced_packets > 40,
            "{flushes}: {status}"
        );
        rig.power_cycle();
        model.check_recovered(&mut attach(&rig).unwrap());
    }
}
