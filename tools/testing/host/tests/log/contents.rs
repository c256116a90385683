// SPDX-License-Identifier: GPL-2.0

//! A volume holds what was written to it.

use crate::reattach;
use optiblk_core::{
    error::Error,
    format::{format, Plan},
    host::{Lock, Source},
    layout::{Front, Layout, Options},
    log::State,
    units::{DiscSector, Span},
};
use optiblk_testing::{logical, pattern, workload, Kind, Model, Op, Rig, TestHost, Volume, MIB};
use std::cell::RefCell;

/// Tables I and II of the patent, with a write unit where it has a sector. Its segment 100 is the
/// first unit after the one that `format` writes, and 103 and 104 are in the flaw map.
#[test]
fn the_patents_writes_give_its_pointer_map() {
    let rig = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0);
    let first = rig.copy().format(None).attach().unwrap().status().end.0;
    let segment = |number: u32| first + (number - 100) * 16;
    let flaws = [Span::new(
        DiscSector(segment(103)),
        DiscSector(segment(105)),
    )];
    format::<TestHost>(
        &mut rig.device(),
        &Plan {
            sectors: Some(1000),
            flaws: &flaws,
            ..Plan::default()
        },
    )
    .unwrap();

    let mut volume = rig.attach().unwrap();
    for (address, data) in [0, 5, 6, 500, 501, 6, 0].into_iter().zip(1..) {
        volume.write(address, &pattern(address, 1, data)).unwrap();
        volume.flush().unwrap();
    }
    volume.close().unwrap();

    let table_one = [
        (100, 0, 1),
        (101, 5, 2),
        (102, 6, 3),
        (103, 0, 0),
        (104, 0, 0),
        (105, 500, 4),
        (106, 501, 5),
        (107, 6, 6),
        (108, 0, 7),
    ];
    for (number, address, data) in table_one {
        assert!(
            rig.peek(segment(number), 1) == pattern(address, 1, data),
            "segment {number}"
        );
    }
    let mut table_two = vec![Some(0); 1000];
    for (address, data) in [(0, 7), (5, 2), (6, 6), (500, 4), (501, 5)] {
        table_two[address] = Some(data);
    }
    assert_eq!(
        Model::new(1000).survey(&mut rig.attach().unwrap()),
        table_two
    );
    assert_eq!(rig.stats().violations, 0);
}

#[test]
fn random_workloads_match_the_model() {
    for (kind, seed) in Kind::ALL.into_iter().cycle().zip(0..18) {
        let defects = [0, 3_000, 60_000][(seed / 3 % 3) as usize];
        let rig = Rig::blank(kind, 400 * MIB, defects, seed).format(Some(5000));
        let mut model = Model::new(5000);
        let mut volume = rig.attach().unwrap();
        for ops in workload(seed, 5000, 1200).chunks(150) {
            model.run(&mut volume, ops).unwrap();
            model.check(&mut volume);
            volume = reattach(&rig, volume, &model);
            assert_eq!(
                volume.status().recovery,
                Default::default(),
                "{kind:?}, seed {seed}"
            );
            let live = model
                .current()
                .iter()
                .filter(|&&version| version != Some(0))
                .count();
            assert_eq!(volume.status().live as usize, live);
        }
    }
}

#[test]
fn more_discards_than_a_summary_or_the_buffer_holds() {
    let rig = Rig::formatted(Kind::Dvd, 64 * MIB, 12_000);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(12_000));
    model
        .run(&mut volume, &[Op::Write(0, 12_000), Op::Flush])
        .unwrap();
    let ops: Vec<_> = (0..6000).map(|index| Op::Discard(2 * index, 1)).collect();
    model.run(&mut volume, &ops).unwrap();
    reattach(&rig, volume, &model);
}

#[test]
fn zeros_take_no_room_and_no_command() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 4096);
    let mut volume = rig.attach().unwrap();
    let before = rig.stats().commands;
    volume.zero(0, 4096).unwrap();
    volume.write(100, &pattern(0, 2000, 0)).unwrap();
    volume.flush().unwrap();
    assert!(volume.read(0, 4096).unwrap() == pattern(0, 4096, 0));
    assert_eq!(rig.stats().commands, before);

    volume.write(0, &pattern(0, 2000, 1)).unwrap();
    volume.flush().unwrap();
    let end = volume.status().end;
    volume.write(0, &pattern(0, 2000, 0)).unwrap();
    volume.flush().unwrap();
    assert_eq!((volume.status().end - end, volume.status().live), (16, 0));
}

#[test]
fn flushes_are_numbered_and_timed() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 4096);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(4096));
    let mut last = volume.status().point;
    for (len, number) in [2, 1536, 40].into_iter().zip(1..) {
        // The second flush has nothing new, and is no point of its own.
        model
            .run(&mut volume, &[Op::Write(0, len), Op::Flush, Op::Flush])
            .unwrap();
        let point = volume.status().point;
        assert!(
            point.number == number && point.time > last.time,
            "{point:?}"
        );
        last = point;
    }
    let status = reattach(&rig, volume, &model).status();
    assert_eq!((status.point, status.written), (last, 1578));
}

#[test]
fn requests_outside_the_volume_are_refused() {
    let mut volume = Rig::formatted(Kind::Dvd, 16 * MIB, 1000).attach().unwrap();
    assert_eq!(volume.write(999, &pattern(0, 2, 1)), Err(Error::OutOfRange));
    assert_eq!(volume.zero(u32::MAX - 1, 5), Err(Error::OutOfRange));
    assert_eq!(volume.read(1000, 1), Err(Error::OutOfRange));
}

#[test]
fn a_source_that_keeps_changing_causes_no_false_defect() {
    struct Restless(fastrand::Rng);
    impl Source for Restless {
        fn take(&mut self, buffer: &mut [u8]) {
            self.0.fill(buffer);
        }
    }
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
    let mut volume = rig.attach().unwrap();
    let mut source = Restless(fastrand::Rng::with_seed(1));
    volume
        .state
        .get_mut()
        .write(logical(0, 200), &mut source)
        .unwrap();
    let accepted = volume.read(0, 200).unwrap();
    volume.close().unwrap();
    let mut volume = rig.attach().unwrap();
    assert!(volume.read(0, 200).unwrap() == accepted);
    assert_eq!(volume.status().skip_runs, 0);
}

/// Stands for other tasks: before the worker gets the lock, they write, discard and read.
struct Contended<'a> {
    state: &'a RefCell<State<TestHost>>,
    others: RefCell<(fastrand::Rng, Vec<u32>)>,
}

impl Lock<State<TestHost>> for Contended<'_> {
    fn with<R>(&self, f: impl FnOnce(&mut State<TestHost>) -> R) -> R {
        let (state, (random, versions)) = (
            &mut *self.state.borrow_mut(),
            &mut *self.others.borrow_mut(),
        );
        let (start, len) = (random.u32(..280), random.u32(1..20));
        let version = if random.bool() { 0 } else { random.u32(1..) };
        let result = match random.u32(..2) {
            0 if version == 0 => state.zero(logical(start, len)),
            _ => state.write(logical(start, len), &mut &pattern(start, len, version)[..]),
        };
        if result != Err(Error::Busy) {
            result.unwrap();
            versions[start as usize..][..len as usize].fill(version);
        }
        for sector in 0..300 {
            let mut data = pattern(0, 1, 9);
            if state.read(logical(sector, 1), &mut &mut data[..]) {
                assert!(
                    data == pattern(sector, 1, versions[sector as usize]),
                    "sector {sector}"
                );
            }
        }
        f(state)
    }
}

#[test]
fn requests_during_a_commit_win_over_it() {
    let rig = Rig::blank(Kind::Dvd, 64 * MIB, 30_000, 2).format(Some(300));
    let mut volume = Volume::open(
        &rig,
        &Options {
            buffer_sectors: 512,
            ..Options::default()
        },
    )
    .unwrap();
    let lock = Contended {
        state: &volume.state,
        others: RefCell::new((fastrand::Rng::with_seed(5), vec![0; 300])),
    };
    for _ in 0..60 {
        volume.layout.flush(&lock).unwrap();
    }
    let wanted: Vec<_> = lock.others.into_inner().1.into_iter().map(Some).collect();
    assert_eq!(Model::new(300).survey(&mut volume), wanted);
    volume.close().unwrap();
    assert_eq!(Model::new(300).survey(&mut rig.attach().unwrap()), wanted);
}
