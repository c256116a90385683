// SPDX-License-Identifier: GPL-2.0

//! Long writes and reads, during which the next is already under way.

use super::{CD_R, DISCS};
use optiblk_core::{error::Result, layout::common::Options};
use optiblk_sim::Damage;
use optiblk_testing::{
    bytes, pattern, Kind, Rig, TestEngine, TestHost, TestRequest, Ticket, Volume, MIB,
};
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

const SECTORS: u32 = 6 * MIB;

/// A task that writes at random, one request at a time.
struct Rival {
    engine: Rc<TestEngine>,
    random: RefCell<fastrand::Rng>,
    is_waiting: Cell<bool>,
    /// Every version that each sector has had. The last is the current one.
    versions: RefCell<Vec<Vec<u32>>>,
}

impl Rival {
    fn request(self: &Rc<Self>) {
        if self.is_waiting.replace(true) {
            return;
        }
        let random = &mut *self.random.borrow_mut();
        let (start, len) = (random.u32(..SECTORS - 64), random.u32(1..64));
        let version = if random.u8(..40) == 0 {
            0
        } else {
            random.u32(1..)
        };
        let rival = Rc::downgrade(self);
        let note = move |result: Result| {
            let rival = rival.upgrade().unwrap();

            rival.is_waiting.set(false);
            for versions in &mut rival.versions.borrow_mut()[start as usize..][..len as usize] {
                versions.extend(result.map(|()| version));
            }
        };
        let request = TestRequest::write(start, pattern(start, len, version));
        let _ = self.engine.submit(request.on_completion(note));
    }
}

/// Lets the worker do one round, with `other_task` at work whenever the worker lets go of its locks.
fn step_beside(volume: &mut Volume, other_task: impl FnMut() + 'static) -> Result {
    let step = TestHost::beside(other_task, || volume.step());

    step.failure.map_or(Ok(()), |(_, error)| Err(error))
}

/// Drains three times beside a rival, and flushes. Returns the versions, and how that has ended.
fn contend(rig: &Rig, seed: u64) -> (Vec<Vec<u32>>, Result) {
    let mut volume = rig.attach().unwrap();
    let rival = Rc::new(Rival {
        engine: volume.engine.clone(),
        random: fastrand::Rng::with_seed(seed).into(),
        is_waiting: false.into(),
        versions: vec![vec![0]; SECTORS as usize].into(),
    });
    let flush = |volume: &mut Volume| {
        while rival.is_waiting.get() {
            step_beside(volume, || {})?;
        }
        volume.flush()
    };
    let result = (0..3).try_for_each(|_| {
        flush(&mut volume)?;
        for versions in rival.versions.borrow_mut().iter_mut() {
            versions.drain(..versions.len() - 1);
        }
        while !volume.engine.wants_drain() {
            rival.request();
        }
        let rival = rival.clone();

        step_beside(&mut volume, move || rival.request())
    });
    let result = result.and_then(|()| flush(&mut volume));
    (rival.versions.take(), result)
}

fn check(rig: &Rig, versions: &[Vec<u32>], flushed: bool) {
    rig.power_cycle();
    let data = rig.attach().unwrap().read(0, SECTORS).unwrap();
    for ((sector, versions), at) in data.chunks(bytes(1)).zip(versions).zip(0..) {
        let allowed = &versions[if flushed { versions.len() - 1 } else { 0 }..];
        assert!(
            allowed
                .iter()
                .any(|&version| *sector == pattern(at, 1, version)),
            "sector {at}"
        );
    }
    assert_eq!(rig.stats().violations, 0);
}

#[test]
fn writes_that_come_during_a_commit_are_all_kept() {
    for (kind, seed) in DISCS.into_iter().chain([Kind::Disk]).cycle().zip(0..60) {
        // 3% of the write units. A CD's rate is by the sector.
        let defects = 30_000 / if kind == CD_R { 32 } else { 1 } * u32::from(seed >= 18);
        let rig = Rig::blank(kind, 40 * MIB, defects, seed).format(Some(SECTORS));
        let (versions, result) = contend(&rig, seed);
        result.unwrap();
        check(&rig, &versions, true);
    }
}

#[test]
fn a_power_cut_during_a_commit_with_concurrent_writes_loses_nothing_flushed() {
    for (kind, seed) in [(Kind::Dvd, 0), (Kind::BluRay, 2), (Kind::Disk, 0)] {
        let blank = Rig::blank(kind, 40 * MIB, 10_000, seed).format(Some(SECTORS));
        let probe = blank.copy();
        probe.attach().unwrap();
        for commands in probe.stats().commands - blank.stats().commands.. {
            let rig = blank.copy();
            rig.cut_power(commands);
            let (versions, result) = contend(&rig, seed);
            check(&rig, &versions, result.is_ok());
            if result.is_ok() {
                break;
            }
        }
    }
}

/// A task that goes on writing in order, for as long as its writes complete at once.
fn stream(engine: Rc<TestEngine>, mut next: u32) -> impl FnMut() {
    let mut last = None::<Ticket>;

    move || {
        if last.as_ref().is_none_or(|last| last.result().is_some()) {
            let request = TestRequest::write(next, pattern(next, 256, 1));

            (last, next) = (Some(request.ticket()), next + 256);
            let _ = engine.submit(request);
        }
    }
}

#[test]
fn a_stream_gets_the_whole_buffer_onto_the_disc_with_one_flush() {
    let rig = Rig::formatted(Kind::Dvd, 60 * MIB, 50 * MIB);
    let mut volume = Volume::open(&rig, &Options::default()).unwrap();
    let mut stream = stream(volume.engine.clone(), 0);

    while !volume.engine.wants_drain() {
        stream();
    }
    let flushes = rig.stats().flushes;
    step_beside(&mut volume, stream).unwrap();
    assert_eq!(
        (rig.stats().flushes - flushes, volume.status().live.0),
        (1, 32 * MIB)
    );
    for start in (33 * MIB..37 * MIB).step_by(256) {
        let _ = volume
            .engine
            .submit(TestRequest::write(start, pattern(start, 256, 1)));
    }
    step_beside(&mut volume, || {}).unwrap();
    assert_eq!(
        volume.status().buffered.0,
        0,
        "the next commit begins early"
    );
    volume.write(40 * MIB, &pattern(0, 8 * MIB, 1)).unwrap();
    assert_eq!(
        volume.status().buffered.0,
        8 * MIB,
        "the one after it does not"
    );
}

#[test]
fn a_stream_from_a_disk_takes_one_read_for_each_frame_and_meets_only_its_own_damage() {
    let (rig, data) = (
        Rig::formatted(Kind::Disk, 40 * MIB, 20 * MIB),
        pattern(0, 20 * MIB, 1),
    );
    let mut volume = Volume::open(&rig, &Options::default()).unwrap();
    volume.write(0, &data).unwrap();
    volume.close().unwrap();
    let mut volume = rig.attach().unwrap();
    let before = rig.stats().commands;
    assert!(volume.read(0, 20 * MIB).unwrap() == data);
    assert!(
        rig.stats().commands - before <= 24,
        "{}",
        rig.stats().commands - before
    );

    rig.damage(5 * MIB + 64, 16, Damage::Unreadable);
    rig.damage(9 * MIB + 64, 2, Damage::Corrupt);
    let mut volume = rig.attach().unwrap();
    let right = |start: u32| {
        volume
            .read(start, 128)
            .map(|data| assert!(data == pattern(start, 128, 1)))
    };
    let failures = (0..20 * MIB)
        .step_by(128)
        .map(right)
        .filter(Result::is_err)
        .count();
    assert!((2..=3).contains(&failures), "{failures}");
}

#[test]
fn a_frame_that_could_not_be_read_ahead_is_not_tried_again_for_each_request() {
    let rig = Rig::formatted(Kind::Disk, 40 * MIB, 20 * MIB);
    let mut volume = Volume::open(&rig, &Options::default()).unwrap();
    volume.write(0, &pattern(0, 8 * MIB, 1)).unwrap();
    let start = volume.status().condition.superblock.start.0;
    volume.close().unwrap();
    let commands = || {
        let mut volume = rig.attach().unwrap();
        let before = rig.stats().commands;
        for at in (0..4 * MIB - start - 128).step_by(64) {
            volume.read(at, 64).unwrap();
        }
        rig.stats().commands - before
    };
    let whole = commands();
    rig.damage(4 * MIB + 256, 16, Damage::Unreadable);
    assert_eq!(commands(), whole);
}

#[test]
fn the_map_gives_back_the_memory_of_extents_that_have_joined() {
    let mut volume = Rig::formatted(Kind::Dvd, 40 * MIB, 1360).attach().unwrap();
    let empty = volume.status().map_bytes;
    for start in (0..1360).step_by(2) {
        volume.write(start, &pattern(start, 1, 1)).unwrap();
    }
    volume.flush().unwrap();
    assert_eq!(volume.status().map_bytes - empty, 8192);
    volume.zero(0, 1360).and_then(|()| volume.flush()).unwrap();
    assert!(volume.status().map_bytes - empty <= 16);
}
