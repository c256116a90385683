// SPDX-License-Identifier: GPL-2.0

//! The timing model against the figures that it is built from.

use crate::rig::*;
use optiblk_sim::{Config, Damage, Media, Store, Transfer};

const DVD: u32 = 2_295_104;

fn pressed(sectors: u32) -> Rig {
    let mut store = Sparse::default();

    store.write_at(u64::from(sectors) * 2048 - 1, &[0]).unwrap();
    Rig::with(Config::default(), store)
}

/// The microseconds and the seeks that `work` takes.
fn cost<T>(rig: &mut Rig, work: impl FnOnce(&mut Rig) -> Result<T, Code>) -> (u64, u64) {
    let before = rig.0.stats();
    work(rig).unwrap();
    let after = rig.0.stats();
    let time = after.drive_time.since(before.drive_time);

    (time.0 / 1000, after.seeks - before.seeks)
}

#[track_caller]
fn assert_cost((micros, seeks): (u64, u64), wanted: (u64, u64)) {
    assert!(micros.abs_diff(wanted.0) <= wanted.0 / 100, "{micros} us");
    assert_eq!(seeks, wanted.1);
}

#[test]
fn a_dvd_reads_at_its_rates_with_a_full_stroke_between() {
    let mut rig = pressed(DVD);
    let last = DVD - 512;

    // 1 MiB at 3.5 MiB/s; 228 ms and half a turn; 1 MiB at 8.4 MiB/s.
    assert_cost(cost(&mut rig, |r| r.read(0..512)), (285_714, 0));
    assert_cost(cost(&mut rig, |r| r.read(last - 1..last)), (236_400, 1));
    assert_cost(cost(&mut rig, |r| r.read(last..DVD)), (119_048, 0));
}

#[test]
fn a_second_layer_runs_back_inward() {
    let mut rig = pressed(4_173_824);

    rig.read(1_000_000..1_000_001).unwrap();
    let above = 2 * DVD - 1_000_000;
    assert_cost(cost(&mut rig, |r| r.read(above..above + 1)), (43_500, 1));
}

#[test]
fn a_short_gap_is_passed_over_and_a_step_back_is_not() {
    let mut rig = pressed(DVD);

    assert_cost(cost(&mut rig, |r| r.read(34..35)), (35 * 558, 0));
    assert_cost(cost(&mut rig, |r| r.read(20..21)), (43_700, 1));
    assert_cost(cost(&mut rig, |r| r.read(1000..1001)), (44_900, 1));
}

#[test]
fn the_cache_costs_nothing_unless_it_is_bypassed() {
    let mut rig = pressed(DVD);

    rig.read(0..64).unwrap();
    assert_eq!(cost(&mut rig, |r| r.read(8..16)), (0, 0));
    assert_eq!(cost(&mut rig, |r| r.read_fua(8..16)).1, 1);
    assert_eq!(rig.0.stats().sectors_read, 80);
}

#[test]
fn a_flush_costs_the_buffer_and_a_fifth_of_a_second() {
    // 1 MiB at 6.7 x 1,385 kB/s, and at 6 x 4,495 kB/s.
    for (media, drain) in [(Media::DvdPlusR, 113_000), (Media::BdR, 38_879)] {
        let mut rig = Rig::with(Config::default(), Sparse::blank(media, None));

        assert_eq!(cost(&mut rig, |r| r.write(0..512)), (0, 0));
        assert_cost(cost(&mut rig, Rig::flush), (drain + 200_000, 0));
        assert_eq!(cost(&mut rig, Rig::flush), (0, 0));
        assert_eq!(rig.0.stats().flushes, 2);
    }
}

#[test]
fn the_host_can_lower_the_speed_but_not_below_1x() {
    let mut rig = pressed(DVD);
    let mut descriptor = [0; 28];

    rig.order(&[0xbb, 0, 0, 1, 0xff, 0xff, 0, 0, 0, 0, 0, 0])
        .unwrap();
    assert_cost(cost(&mut rig, |r| r.read(0..512)), (757_094, 0));

    descriptor[12..16].copy_from_slice(&2770u32.to_be_bytes());
    descriptor[16..20].copy_from_slice(&1000u32.to_be_bytes());
    let cdb = [0xb6, 0, 0, 0, 0, 0, 0, 0, 0, 0, 28, 0];
    rig.run(&cdb, Transfer::Out(&descriptor)).unwrap();
    assert_cost(cost(&mut rig, |r| r.read(512..1024)), (378_547, 0));
}

#[test]
fn a_reply_carries_its_own_time() {
    let mut rig = pressed(DVD);

    rig.read(0..1).unwrap();
    let before = rig.0.stats().drive_time;
    let reply = rig
        .0
        .execute(&cdb10(0x28, 0, 9999, 1), Transfer::In(&mut [0; 2048]));
    assert!(reply.time.0 > 0);
    assert_eq!(before + reply.time, rig.0.stats().drive_time);
}

#[test]
fn a_failed_read_is_counted_and_costs_six_seconds_unless_the_sector_is_blank() {
    let mut rig = Rig::with(Config::default(), Sparse::blank(Media::DvdPlusR, None));

    rig.write(0..64).unwrap();
    rig.flush().unwrap();
    rig.0.damage(20..=20, Damage::Unreadable).unwrap();

    let failure = |sectors| move |rig: &mut Rig| Ok(rig.read(sectors).unwrap_err());
    assert_cost(cost(&mut rig, failure(16..32)), (6_046_000, 1));
    assert_eq!(cost(&mut rig, failure(100..101)), (0, 0));
    assert_eq!(rig.0.stats().failed_reads, 1);
}
