// SPDX-License-Identifier: GPL-2.0

//! A cache with forged records. Whatever they say, reads must give the disc's bytes.

use crate::{forge::Records, input::Input, Tally};
use optiblk_core::{
    base::host::Lock,
    cache::{Partition, Settings, When},
};
use optiblk_testing::{bytes, pattern, size, Platter, Player, Rig, TestCache};
use std::rc::Rc;

/// The smallest cache, which the discs overfill.
const PARTITION_SECTORS: u32 = 2304;
const DISC_SECTORS: u32 = 1000;

struct Sample {
    platter: Platter,
    records: Records,
    discs: [Rig; 3],
}

/// Reads most of a disc through the cache, in requests that `settings` may round out.
pub(crate) fn play(disc: &Rig, cache: &Rc<TestCache>, settings: Settings) {
    let mut player = Player::plain(disc, Some(cache), settings).unwrap();
    for (start, len) in [
        (0, 256),
        (256, 100),
        (901, 99),
        (500, 1),
        (400, 250),
        (200, 256),
    ] {
        assert!(
            player.read(start, len).unwrap() == disc.peek(start, len),
            "wrong bytes from {start}"
        );
        cache.fill();
    }
    player.spot_check();
    assert!(player.cache_status().to_string().len() < 2048);
}

fn always() -> Settings {
    Settings {
        when: When::Never,
        ..Settings::default()
    }
}

fn make() -> Sample {
    let discs = [1, 2, 3].map(|number| Rig::pressed(&pattern(0, DISC_SECTORS, number), &[]));
    let cache = TestCache::new(PARTITION_SECTORS);
    for disc in &discs {
        play(disc, &cache, always());
        cache.finish();
    }
    let platter = cache.platter.clone();
    let records = Records::find(0..PARTITION_SECTORS, |start, len| {
        let mut data = vec![0; bytes(len)];
        platter.read(size(start), &mut data).unwrap();
        data
    });
    Sample {
        platter: platter.power_cycled(),
        records,
        discs,
    }
}

thread_local!(static SAMPLE: Sample = make());

/// A pressed disc, and a full cache that has some of it.
pub(crate) fn sample() -> (Rig, Rc<TestCache>) {
    SAMPLE.with(|sample| {
        (
            sample.discs[1].copy(),
            TestCache::open(sample.platter.clone()).unwrap(),
        )
    })
}

pub(crate) fn run(input: &mut Input<'_>, tally: &mut Tally) {
    SAMPLE.with(|sample| {
        let (platter, first) = (sample.platter.clone(), input.below(sample.discs.len()));
        let poke = |start, record: &[u8]| platter.write(size(start), record).unwrap();
        sample.records.forge(input, poke, |_| ());
        let Some(cache) = tally.note(TestCache::open(platter)) else {
            return;
        };
        for disc in &sample.discs[first..] {
            play(&disc.copy(), &cache, always());
        }
        let listed = cache.with(|cache| cache.discs().map(|(_, bytes)| bytes).sum::<u64>());
        assert!(listed <= size(PARTITION_SECTORS));
        play(
            &sample.discs[0].copy(),
            &cache.rebooted(),
            Settings::default(),
        );
    });
}
