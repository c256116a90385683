// SPDX-License-Identifier: GPL-2.0

//! The cache under a volume that is rewritten in place.

use super::{attach, filled, home, options, unit_of, CD, DVD, SECTORS};
use optiblk_core::base::units::{DiscSector, Sectors, Span};
use optiblk_sim::Damage;
use optiblk_testing::{workload, Kind, MdtVolume, Model, Op, Rig, TestCache, MIB};
use std::rc::Rc;

/// Checks the volume through the cache, and returns how many sectors the drive had to deliver.
fn visit(rig: &Rig, cache: &Rc<TestCache>, model: &Model) -> u64 {
    let mut volume = MdtVolume::behind(rig, &options(), Some(cache)).unwrap();
    let before = rig.stats().sectors_read;
    model.check(&mut volume);
    cache.fill();
    let fetched = rig.stats().sectors_read - before;
    volume.close().unwrap();
    cache.finish();
    fetched
}

fn elsewhere(rig: &Rig, model: &mut Model, ops: &[Op]) {
    let mut volume = attach(rig).unwrap();
    model.run(&mut volume, ops).unwrap();
    volume.close().unwrap();
    rig.power_cycle();
}

/// Field case C2.
#[test]
fn only_what_another_machine_has_rewritten_is_read_again() {
    for kind in [CD, DVD, Kind::Rewritable(optiblk_sim::Media::BdRe)] {
        let (rig, volume, mut model) = filled(kind);
        rig.damage(home(&volume, 100), 1, Damage::Weak);
        volume.close().unwrap();
        elsewhere(&rig, &mut model, &[Op::Write(100, 1)]);
        let cache = TestCache::new(16 * MIB);
        assert!(visit(&rig, &cache, &model) >= u64::from(SECTORS));
        let cache = cache.rebooted();
        assert_eq!(visit(&rig, &cache, &model), 0);

        elsewhere(
            &rig,
            &mut model,
            &[Op::Write(5, 1), Op::Write(700, 2), Op::Discard(800, 64)],
        );
        assert_eq!(visit(&rig, &cache, &model), u64::from(2 * kind.unit()));
        assert_eq!(visit(&rig, &cache, &model), 0);
    }
}

/// Field case C2.
#[test]
fn two_copies_that_diverge_share_no_stale_byte() {
    let (first, volume, model) = filled(DVD);
    volume.close().unwrap();
    let mut copies = [(first.copy(), model.clone()), (first, model)];
    copies[1].1.skip_versions(100);
    let cache = TestCache::new(16 * MIB);
    for seed in 0..20 {
        let (rig, model) = &mut copies[usize::from(seed % 2 == 0)];
        let mut volume = MdtVolume::behind(rig, &options(), Some(&cache)).unwrap();
        model.check(&mut volume);
        // The same requests on both, with other data.
        for ops in workload(seed / 2, SECTORS, 30).chunks(10) {
            model.run(&mut volume, ops).unwrap();
            cache.step();
            model.check(&mut volume);
        }
        volume.close().unwrap();
        cache.fill();
    }
}

#[test]
fn the_read_half_of_a_rewrite_comes_from_the_cache() {
    let (rig, volume, mut model) = filled(CD);
    volume.close().unwrap();
    let cache = TestCache::new(16 * MIB);
    visit(&rig, &cache, &model);
    let mut volume = MdtVolume::behind(&rig, &options(), Some(&cache)).unwrap();
    rig.damage(home(&volume, 64), 32, Damage::Unreadable);
    model.run(&mut volume, &[Op::Write(70, 1)]).unwrap();
    super::reattach(&rig, volume, &model);
}

#[test]
fn warming_fetches_only_what_holds_data() {
    let (rig, mut volume, mut model) = filled(DVD);
    model.run(&mut volume, &[Op::Discard(128, 512)]).unwrap();
    volume.close().unwrap();
    let cache = TestCache::new(16 * MIB);
    let mut volume = MdtVolume::behind(&rig, &options(), Some(&cache)).unwrap();
    let before = rig.stats().sectors_read;
    for step in Span::at(DiscSector(0), Sectors(16 * MIB)).split(unit_of(512)) {
        volume.warm(step).unwrap();
        cache.fill();
    }
    model.check(&mut volume);
    assert_eq!(rig.stats().sectors_read - before, 1008 - 512);
}
