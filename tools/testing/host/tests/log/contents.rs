// SPDX-License-Identifier: GPL-2.0

//! A volume holds what was written to it.

use super::reattach;
use optiblk_core::{
    base::{
        host::Source,
        units::{DiscSector, Sectors, Span},
    },
    layout::common::{format::Plan, Options},
    ops::format::format,
};
use optiblk_testing::{
    logical, pattern, workload, Kind, Model, Op, Rig, TestEngine, TestHost, TestRequest, Ticket,
    Volume, MIB,
};
use std::{cell::RefCell, rc::Rc};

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
            sectors: Some(Sectors(1000)),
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
                volume.status().condition.recovery,
                Default::default(),
                "{kind:?}, seed {seed}"
            );
            let live = model
                .current()
                .iter()
                .filter(|&&version| version != Some(0))
                .count();
            assert_eq!(volume.status().live.0 as usize, live);
        }
    }
}

#[test]
fn more_discards_than_a_summary_or_the_buffer_holds_are_all_kept() {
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
    assert_eq!(
        ((volume.status().end - end).0, volume.status().live.0),
        (16, 0)
    );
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
            point.number.0 == number && point.time > last.time,
            "{point:?}"
        );
        last = point;
    }
    let status = reattach(&rig, volume, &model).status();
    assert_eq!((status.point, status.written), (last, 1578));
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
    let source = Restless(fastrand::Rng::with_seed(1));
    volume.run(TestRequest::write_from(0, 200, source)).unwrap();
    let accepted = volume.read(0, 200).unwrap();
    volume.close().unwrap();
    let mut volume = rig.attach().unwrap();
    assert!(volume.read(0, 200).unwrap() == accepted);
    assert_eq!(volume.status().skip_runs, 0);
}

/// Stands for other tasks: before the worker gets a lock, they write, discard and read.
fn contend(engine: Rc<TestEngine>, versions: Rc<RefCell<Vec<u32>>>) -> impl FnMut() {
    let (mut random, mut last) = (fastrand::Rng::with_seed(5), None::<Ticket>);

    move || {
        let (start, len) = (random.u32(..280), random.u32(1..20));
        let version = if random.bool() { 0 } else { random.u32(1..) };
        let request = match random.u32(..2) {
            0 if version == 0 => TestRequest::zero(start, len),
            _ => TestRequest::write(start, pattern(start, len, version)),
        };
        let current = versions.clone();

        if last.as_ref().is_none_or(|last| last.result().is_some()) {
            last = Some(request.ticket());
            let _ = engine.submit(request.on_completion(move |result| {
                result.unwrap();
                current.borrow_mut()[start as usize..][..len as usize].fill(version);
            }));
        }
        // A write that has waited is in the buffer a moment before it completes.
        if last.as_ref().is_some_and(|last| last.result().is_none()) {
            return;
        }
        for (sector, &version) in (0..).zip(versions.borrow().iter()) {
            let mut data = pattern(0, 1, 9);

            if engine.read_buffered(logical(sector, 1), &mut &mut data[..]) {
                assert!(data == pattern(sector, 1, version), "sector {sector}");
            }
        }
    }
}

#[test]
fn requests_during_a_commit_override_its_data() {
    let rig = Rig::blank(Kind::Dvd, 64 * MIB, 30_000, 2).format(Some(300));
    let mut volume = Volume::open(
        &rig,
        &Options {
            buffer_sectors: Sectors(512),
            ..Options::default()
        },
    )
    .unwrap();
    let versions = Rc::new(RefCell::new(vec![0; 300]));

    TestHost::beside(contend(volume.engine.clone(), versions.clone()), || {
        (0..60).for_each(|_| volume.flush().unwrap());
    });
    volume.flush().unwrap();
    let wanted: Vec<_> = versions.take().into_iter().map(Some).collect();
    assert_eq!(Model::new(300).survey(&mut volume), wanted);
    volume.close().unwrap();
    assert_eq!(Model::new(300).survey(&mut rig.attach().unwrap()), wanted);
}
