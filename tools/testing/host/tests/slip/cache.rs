// SPDX-License-Identifier: GPL-2.0

//! The cache over sectors that are blank until they are written.

use super::*;

use optiblk_testing::{workload, Op, TestCache};

/// Checks the volume through the cache, and returns how many sectors the drive had to deliver.
fn visit(rig: &Rig, cache: &Rc<TestCache>, model: &Model) -> u64 {
    let mut volume = SlipVolume::behind(rig, &options(), Some(cache)).unwrap();
    let before = rig.stats().sectors_read;
    model.check(&mut volume);
    cache.fill();
    let fetched = rig.stats().sectors_read - before;
    volume.close().unwrap();
    cache.finish();
    fetched
}

#[test]
fn a_disc_with_holes_and_flaws_is_read_once_and_stays_right_when_filled_elsewhere() {
    for kind in [WORM, RRM] {
        let rig = with(
            Rig::blank(kind, 64 * MIB, 20_000, 1),
            &plan(Overwrite::Relocate),
        );
        let (mut model, cache) = (Model::new(SECTORS), TestCache::new(16 * MIB));
        for seed in 0..3 {
            let mut volume = attach(&rig).unwrap();
            model
                .run(&mut volume, &workload(seed, SECTORS, 60))
                .unwrap();
            reopen(&rig, volume);
            assert!(visit(&rig, &cache, &model) > 0);
            visit(&rig, &cache, &model);
            assert_eq!(visit(&rig, &cache, &model), 0);
        }
    }
}

#[test]
fn two_copies_that_diverge_share_no_stale_byte() {
    let first = formatted(WORM, CHECKING, Overwrite::Relocate);
    let mut copies = [(first.copy(), Model::new(1000)), (first, Model::new(1000))];
    copies[1].1.skip_versions(100);
    let cache = TestCache::new(16 * MIB);
    for seed in 0..12 {
        let (rig, model) = &mut copies[usize::from(seed % 2 == 0)];
        let mut volume = SlipVolume::behind(rig, &options(), Some(&cache)).unwrap();
        for ops in workload(seed / 2, 1000, 30).chunks(10) {
            model.run(&mut volume, ops).unwrap();
            cache.step();
            model.check(&mut volume);
        }
        volume.close().unwrap();
        cache.fill();
    }
}

#[test]
fn warming_fetches_what_has_been_written() {
    let rig = with(
        Rig::blank(WORM, 64 * MIB, 20_000, 1),
        &plan(Overwrite::Refuse),
    );
    let (mut model, cache) = (Model::new(SECTORS), TestCache::new(16 * MIB));
    model
        .run(
            &mut attach(&rig).unwrap(),
            &[Op::Write(5, 700), Op::Write(2001, 3), Op::Flush],
        )
        .unwrap();
    let mut volume = SlipVolume::behind(&rig, &options(), Some(&cache)).unwrap();
    for step in Span::at(DiscSector(0), Sectors(64 * MIB)).split(NonZeroSectors::of::<512>()) {
        volume.warm(step).unwrap();
        cache.fill();
    }
    let before = rig.stats().sectors_read;
    model.check(&mut volume);
    assert_eq!(rig.stats().sectors_read, before);
}
