// SPDX-License-Identifier: GPL-2.0

//! The skip list on its own.

use optiblk_core::{
    base::units::{DiscSector, Span},
    layout::common::skip::{SkipList, PENDING},
};
use optiblk_testing::TestHost;

fn span(first: u32, last: u32) -> Span<DiscSector> {
    Span::new(DiscSector(first), DiscSector(last + 1))
}

#[test]
fn a_read_is_spliced_as_in_the_patent() {
    let mut skips = SkipList::<TestHost>::default();
    skips.insert(span(175, 175), PENDING).unwrap();
    skips.insert(span(150, 150), PENDING).unwrap();
    let pieces: Vec<_> = skips.splice(span(100, 200)).collect();
    assert_eq!(pieces, [span(100, 149), span(151, 174), span(176, 200)]);
    let counts: Vec<_> = skips.runs().iter().map(|run| run.before.0).collect();
    assert_eq!(counts, [0, 1]);
}

#[test]
fn a_run_that_grows_is_new_again() {
    let mut skips = SkipList::<TestHost>::default();
    skips.insert(span(16, 31), DiscSector(64)).unwrap();
    skips.insert(span(96, 111), DiscSector(128)).unwrap();
    skips.insert(span(112, 118), PENDING).unwrap();
    let runs: Vec<_> = skips
        .runs()
        .iter()
        .map(|run| (run.span, run.noted))
        .collect();
    assert_eq!(
        runs,
        [(span(16, 31), DiscSector(64)), (span(96, 118), PENDING)]
    );
}

#[test]
fn random_runs_agree_with_a_bitmap() {
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut skips = SkipList::<TestHost>::default();
        let mut skipped = [false; 300];
        for _ in 0..30 {
            let first = random.u32(..280);
            let last = first + random.u32(..12);
            skips.insert(span(first, last), PENDING).unwrap();
            skipped[first as usize..=last as usize].fill(true);

            let wanted = span(random.u32(..150), random.u32(150..299));
            let usable: Vec<_> = wanted.iter().filter(|at| !skipped[at.0 as usize]).collect();
            assert_eq!(
                skips
                    .splice(wanted)
                    .flat_map(Span::iter)
                    .collect::<Vec<_>>(),
                usable
            );
            assert_eq!(skips.usable(wanted).0 as usize, usable.len());
            assert!(skips
                .runs()
                .windows(2)
                .all(|pair| pair[0].span.end < pair[1].span.start));
        }
    }
}
