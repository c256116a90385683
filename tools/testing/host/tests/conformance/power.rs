// SPDX-License-Identifier: GPL-2.0

//! Power cuts while requests wait in the engine's queues, and while memory is short.

use super::{
    attach,
    cuts::{recover, survives},
    filled, kinds, options, reattach, Conforming, SECTORS,
};
use optiblk_core::{
    base::{host::Host, units::Sectors},
    layout::common::Options,
};
use optiblk_testing::{
    first_seed, pattern, workload, Model, Op, Player, TestEngine, TestHost, TestRequest,
};
use std::{cell::RefCell, ops::Range, rc::Rc};

for_each_layout!(
    a_cut_among_queued_requests_loses_nothing_acknowledged,
    a_cut_while_allocations_fail_loses_nothing_acknowledged,
    a_cut_during_an_attach_changes_nothing,
    postponed_upkeep_leaves_a_crashed_disc_as_it_is_until_the_first_write,
);

fn postponed_upkeep_leaves_a_crashed_disc_as_it_is_until_the_first_write<L: Conforming>() {
    let postponed = Options {
        postpone_upkeep: true,
        ..options()
    };

    for kind in kinds::<L>() {
        let (rig, mut model) = filled::<L>(kind);
        let mut volume = attach::<L>(&rig).unwrap();

        model
            .run(&mut volume, &[Op::Write(3, 5), Op::Flush])
            .unwrap();
        drop(volume);
        rig.power_cycle();
        let written = rig.stats().sectors_written;
        let mut volume = Player::<L>::open(&rig, &postponed).unwrap();

        model.check(&mut volume);
        volume.flush().unwrap();
        volume.idle(100).unwrap();
        volume.close().unwrap();
        assert_eq!(rig.stats().sectors_written, written, "{kind:?}");

        let mut volume = Player::<L>::open(&rig, &postponed).unwrap();

        model.run(&mut volume, &[Op::Write(90, 40)]).unwrap();
        reattach(&rig, volume, &model);
    }
}

/// The most requests that are in flight at once.
const DEPTH: usize = 8;

/// Tasks that submit writes, FUA writes and flushes without waiting for each other.
struct Tasks {
    random: fastrand::Rng,
    model: Model,
    /// The requests that are yet to be submitted.
    left: u32,
    /// The sectors of each request in flight. Like a file system, the tasks never overlap their writes.
    in_flight: Vec<Range<u32>>,
    /// The writes that have completed since the start, each with its version.
    completed: Vec<(Range<u32>, u32)>,
    has_failed: bool,
}

type SharedTasks = Rc<RefCell<Tasks>>;

/// Makes the next request, whose completion tells the model what has been promised.
fn next_request(shared: &SharedTasks) -> Option<TestRequest> {
    let tasks = &mut *shared.borrow_mut();
    let longest = tasks.random.choice([2, 40, 250]).unwrap();
    let (len, kind) = (tasks.random.u32(1..=longest), tasks.random.u8(..8));
    let start = tasks.random.u32(..=SECTORS - len);
    let sectors = if kind == 0 { 0..0 } else { start..start + len };
    let overlaps = |other: &Range<u32>| other.start < sectors.end && sectors.start < other.end;

    if tasks.left == 0
        || tasks.has_failed
        || tasks.in_flight.len() == DEPTH
        || tasks.in_flight.iter().any(overlaps)
    {
        return None;
    }
    tasks.left -= 1;
    tasks.in_flight.push(sectors.clone());
    let version = tasks.model.begin_write(sectors.clone());
    // A flush covers the writes that had completed when it was submitted, and no others.
    let (request, covered) = match kind {
        0 => (TestRequest::flush(), tasks.completed.clone()),
        1 => (
            TestRequest::write(start, pattern(start, len, version)).fua(),
            vec![(sectors.clone(), version)],
        ),
        _ => (
            TestRequest::write(start, pattern(start, len, version)),
            Vec::new(),
        ),
    };
    let shared = shared.clone();

    Some(request.on_completion(move |result| {
        let tasks = &mut *shared.borrow_mut();
        let index = tasks.in_flight.iter().position(|other| *other == sectors);

        tasks.in_flight.swap_remove(index.unwrap());
        tasks.has_failed |= result.is_err();
        if result.is_ok() {
            tasks.completed.push((sectors, version));
            for (sectors, version) in covered {
                tasks.model.durable(sectors, version);
            }
        }
    }))
}

fn submit_next(engine: &TestEngine, tasks: &SharedTasks) {
    if let Some(request) = next_request(tasks) {
        let _ = engine.submit(request);
    }
}

/// Runs the tasks until they are done or the power has failed. Returns the model, and whether they are done.
fn run_tasks<L: Conforming>(
    mut volume: Player<L>,
    model: Model,
    seed: u64,
    is_memory_short: bool,
) -> (Model, bool) {
    let tasks = Rc::new(RefCell::new(Tasks {
        random: fastrand::Rng::with_seed(seed),
        model,
        left: 40,
        in_flight: Vec::new(),
        completed: Vec::new(),
        has_failed: false,
    }));
    let is_busy =
        |tasks: &Tasks| !tasks.in_flight.is_empty() || (tasks.left > 0 && !tasks.has_failed);
    let mut random = fastrand::Rng::with_seed(seed);

    for round in 0.. {
        assert!(round < 1000, "requests wait for ever");
        if !is_busy(&tasks.borrow()) {
            break;
        }
        if is_memory_short {
            let first = random.u64(..3);

            TestHost::fail_allocations(first..first + random.u64(..3));
        }
        let (engine, others, mut dice) = (volume.engine.clone(), tasks.clone(), random.fork());
        let other_tasks = move || {
            if dice.u8(..12) == 0 {
                submit_next(&engine, &others);
            }
        };

        submit_next(&volume.engine, &tasks);
        let step = TestHost::beside(other_tasks, || volume.step());

        if !tasks.borrow().in_flight.is_empty() {
            step.next
                .into_iter()
                .filter(|next| next.as_secs() <= 1)
                .for_each(TestHost::sleep);
        }
    }
    TestHost::fail_allocations(0..0);
    let tasks = tasks.borrow();

    (tasks.model.clone(), !tasks.has_failed)
}

fn cut_tasks_everywhere<L: Conforming>(is_memory_short: bool) {
    let smallest = Options {
        buffer_sectors: Sectors(512),
        ..options()
    };

    for (kind, seed) in kinds::<L>()
        .into_iter()
        .zip(first_seed() + u64::from(is_memory_short) * 10..)
    {
        let (base, flushed) = filled::<L>(kind);

        for cut in 0.. {
            let rig = base.copy();
            let volume = Player::<L>::open(&rig, &smallest).unwrap();

            rig.cut_power(cut);
            let (mut model, finished) = run_tasks(volume, flushed.clone(), seed, is_memory_short);

            rig.power_cycle();
            assert_eq!(rig.stats().violations, 0);
            recover::<L>(&rig, &mut model, &[cut]);
            if finished {
                assert!(cut > 10, "{kind:?}: {cut} cuts");
                break;
            }
        }
    }
}

fn a_cut_among_queued_requests_loses_nothing_acknowledged<L: Conforming>() {
    cut_tasks_everywhere::<L>(false);
}

fn a_cut_while_allocations_fail_loses_nothing_acknowledged<L: Conforming>() {
    cut_tasks_everywhere::<L>(true);
}

fn a_cut_during_an_attach_changes_nothing<L: Conforming>() {
    for kind in kinds::<L>() {
        let (crashed, mut model) = filled::<L>(kind);

        assert!(!survives::<L>(
            &crashed,
            &mut model,
            &workload(1, SECTORS, 40),
            &options(),
            30
        ));
        for cut in 0.. {
            let rig = crashed.copy();

            rig.cut_power(cut);
            let has_attached = attach::<L>(&rig).is_ok();

            rig.power_cycle();
            assert_eq!(rig.stats().sectors_written, crashed.stats().sectors_written);
            recover::<L>(&rig, &mut model.clone(), &[cut]);
            if has_attached {
                break;
            }
        }
    }
}
