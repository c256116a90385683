// SPDX-License-Identifier: GPL-2.0

//! The cache under a `log` volume, of which there may be several copies.

use optiblk_core::{
    base::{
        host::Lock,
        units::{DiscSector, Sectors, Span},
    },
    device::mmc::Data,
    error::Error,
    layout::common::Options,
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, workload, Kind, Model, Op, Rig, TestCache, Volume, MIB};
use std::rc::Rc;

const SECTORS: u32 = 1500;

fn attach(rig: &Rig, cache: &Rc<TestCache>) -> Volume {
    Volume::behind(
        rig,
        &Options {
            buffer_sectors: Sectors(1024),
            ..Options::default()
        },
        Some(cache),
    )
    .unwrap()
}

/// A full volume, and a cache that has all of it.
fn warm(kind: Kind, defects: u32) -> (Rig, Model, Rc<TestCache>) {
    let rig = Rig::blank(kind, 200 * MIB, defects, 3).format(Some(SECTORS));
    let (cache, mut model) = (TestCache::new(64 * MIB), Model::new(SECTORS));
    let mut volume = attach(&rig, &cache);
    model
        .run(&mut volume, &[Op::Write(0, SECTORS), Op::Flush])
        .unwrap();
    model.check(&mut volume);
    volume.close().unwrap();
    (rig, model, cache.rebooted())
}

/// Checks the volume, and returns its misses.
fn misses(rig: &Rig, model: &Model, cache: &Rc<TestCache>) -> u64 {
    let mut volume = attach(rig, cache);
    model.check(&mut volume);
    cache.fill();
    volume.cache_status().misses
}

#[test]
fn a_volume_is_warm_after_a_reboot_and_after_growing_elsewhere() {
    for kind in Kind::ALL {
        let (rig, mut model, cache) = warm(kind, 30_000);
        let before = rig.stats();
        assert_eq!(misses(&rig, &model, &cache), 0);
        assert!(rig.stats().seeks - before.seeks <= 8, "{:?}", rig.stats());

        let mut elsewhere = rig.attach().unwrap();
        model.run(&mut elsewhere, &[Op::Write(710, 20)]).unwrap();
        elsewhere.close().unwrap();
        assert!((1..=2).contains(&misses(&rig, &model, &cache)));
        assert_eq!(misses(&rig, &model, &cache.rebooted()), 0);
        assert_eq!(cache.with(|cache| cache.discs().count()), 1);
    }
}

#[test]
fn c7_an_overwrite_wins_over_a_slow_fill() {
    let (rig, mut model, cache) = warm(Kind::Dvd, 0);
    cache.with(|cache| cache.forget(None));
    let mut volume = attach(&rig, &cache);
    model.check(&mut volume);
    model
        .run(
            &mut volume,
            &[Op::Write(100, 50), Op::Discard(300, 9), Op::Flush],
        )
        .unwrap();
    cache.fill();
    model.check(&mut volume);
    drop(volume);
    assert_eq!(misses(&rig, &model, &cache.rebooted()), 0);
}

/// Copies take the same writes with other data, so that their logs have the same shape. They are
/// attached in turn and together, and the cache loses power at any time.
#[test]
fn c2_copies_that_diverge_share_no_byte_that_differs() {
    for (kind, seed) in Kind::ALL.into_iter().cycle().zip(0..24) {
        let mut random = fastrand::Rng::with_seed(seed);
        let (rig, model, mut cache) = warm(kind, 0);
        let mut copies = vec![(rig, model)];
        for round in 0..14 {
            let (rig, model) = random.choice(&copies).unwrap();
            let mut copy = (rig.copy(), model.clone());
            copy.1.skip_versions(round + 1);
            copies.insert(random.usize(..=copies.len()), copy);
            copies.truncate(3);

            let mut volumes: Vec<_> = copies
                .iter()
                .map(|(rig, _)| random.bool().then(|| attach(rig, &cache)))
                .collect();
            cache.platter.cut_power(random.u64(..60));
            let ops = [
                workload(seed + u64::from(round), SECTORS, 5),
                vec![Op::Flush],
            ]
            .concat();
            for ((rig, model), volume) in copies.iter_mut().zip(&mut volumes) {
                let volume = volume.get_or_insert_with(|| {
                    if random.bool() {
                        attach(rig, &cache)
                    } else {
                        rig.attach().unwrap()
                    }
                });
                if random.u32(..4) > 0 {
                    model.run(volume, &ops).unwrap();
                }
                model.check(volume);
                cache.fill();
            }
            for ((_, model), volume) in copies.iter().zip(volumes.iter_mut().flatten()) {
                model.check(volume);
            }
            drop(volumes);
            cache = TestCache::open(cache.platter.power_cycled()).unwrap();
        }
    }
}

#[test]
fn an_older_copy_does_not_cool_the_newer() {
    let (rig, mut model, cache) = warm(Kind::Dvd, 0);
    let (old, old_model) = (rig.copy(), model.clone());
    let mut volume = attach(&rig, &cache);
    model
        .run(&mut volume, &[Op::Write(0, 300), Op::Flush])
        .unwrap();
    model.check(&mut volume);
    drop(volume);
    assert!(misses(&old, &old_model, &cache) > 0);
    assert_eq!(
        [
            misses(&rig, &model, &cache),
            misses(&old, &old_model, &cache)
        ],
        [0, 0]
    );
}

#[test]
fn d9_wrong_bytes_with_good_status_do_not_stay_in_the_cache() {
    let (rig, model, cache) = warm(Kind::Dvd, 0);
    cache.with(|cache| cache.forget(None));
    let mut volume = attach(&rig, &cache);
    // Sectors that were only read ahead are wrong too, and nothing checks those at once.
    let mut left = 3;
    rig.set_quirk(move |cdb, data, result| {
        if let (0x28, Data::In(buffer), 1..) = (cdb[0], data, left) {
            left -= 1;
            buffer.iter_mut().step_by(2048).for_each(|byte| *byte ^= 1);
        }
        result
    });
    assert!(volume.read(0, 4).unwrap() == pattern(0, 4, 1));
    cache.fill();
    model.check(&mut volume);
    drop(volume);
    let cache = cache.rebooted();
    misses(&rig, &model, &cache);
    assert_eq!(misses(&rig, &model, &cache.rebooted()), 0);
}

#[test]
fn a_sector_that_is_wrong_on_the_disc_stays_an_error() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, SECTORS);
    let cache = TestCache::new(16 * MIB);
    let mut volume = attach(&rig, &cache);
    let start = volume.status().end.0;
    volume
        .write(0, &pattern(0, 100, 1))
        .and_then(|()| volume.flush())
        .unwrap();
    rig.damage(start + 5, 1, Damage::Corrupt);
    for _ in 0..3 {
        assert!(matches!(volume.read(5, 1), Err(Error::Damaged(_))));
        assert!(volume.read(6, 90).unwrap() == pattern(6, 90, 1));
        cache.fill();
    }
}

#[test]
fn warming_keeps_away_from_skip_runs() {
    let (rig, model, cache) = warm(Kind::Dvd, 50_000);
    cache.with(|cache| cache.forget(None));
    let mut volume = attach(&rig, &cache);
    assert!(volume.status().skip_runs > 0);
    rig.set_quirk(|_, _, result| Ok(result.unwrap()));
    volume
        .warm(Span::at(DiscSector(0), Sectors(200 * MIB)))
        .unwrap();
    model.check(&mut volume);
    assert_eq!(volume.cache_status().misses, 0);
}
