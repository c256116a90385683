// SPDX-License-Identifier: GPL-2.0

//! Long writes and reads, during which the next is already under way.

use crate::{CD_R, DISCS};
use optiblk_core::{
    error::Result,
    host::Lock,
    layout::{Front, Layout, Options},
    log::State,
    units::bytes,
};
use optiblk_sim::Damage;
use optiblk_testing::{logical, pattern, Kind, Rig, TestHost, Volume, MIB};
use std::cell::RefCell;

const SECTORS: u32 = 6 * MIB;

/// A task that makes a request whenever the worker lets go of the lock.
struct Rival<'a> {
    state: &'a RefCell<State<TestHost>>,
    random: RefCell<fastrand::Rng>,
    /// Every version that each sector has had. The last is the current one.
    versions: RefCell<Vec<Vec<u32>>>,
}

impl Rival<'_> {
    fn request(&self) {
        let (random, mut state) = (&mut *self.random.borrow_mut(), self.state.borrow_mut());
        let (start, len) = (random.u32(..SECTORS - 64), random.u32(1..64));
        let version = if random.u8(..40) == 0 {
            0
        } else {
            random.u32(1..)
        };
        if state
            .write(logical(start, len), &mut &pattern(start, len, version)[..])
            .is_ok()
        {
            let sectors = &mut self.versions.borrow_mut()[start as usize..][..len as usize];
            sectors
                .iter_mut()
                .for_each(|versions| versions.push(version));
        }
    }
}

impl Lock<State<TestHost>> for Rival<'_> {
    fn with<R>(&self, f: impl FnOnce(&mut State<TestHost>) -> R) -> R {
        self.request();
        self.state.with(f)
    }
}

/// Drains three times beside a rival, and flushes. Returns the versions, and how that has ended.
fn contend(rig: &Rig, seed: u64) -> (Vec<Vec<u32>>, Result) {
    let mut volume = rig.attach().unwrap();
    let rival = Rival {
        state: &volume.state,
        random: fastrand::Rng::with_seed(seed).into(),
        versions: vec![vec![0]; SECTORS as usize].into(),
    };
    let result = (0..3).try_for_each(|_| {
        volume.layout.flush(&volume.state)?;
        for versions in rival.versions.borrow_mut().iter_mut() {
            versions.drain(..versions.len() - 1);
        }
        (0..12).for_each(|_| rival.request());
        volume.layout.drain(&rival)
    });
    let result = result.and_then(|()| volume.layout.flush(&volume.state));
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
fn a_power_cut_during_such_a_commit_loses_nothing_flushed() {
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

/// A task that goes on writing in order, for as long as the buffer has room.
struct Stream<'a>(&'a RefCell<State<TestHost>>, RefCell<u32>);

impl Lock<State<TestHost>> for Stream<'_> {
    fn with<R>(&self, f: impl FnOnce(&mut State<TestHost>) -> R) -> R {
        let (mut state, next) = (self.0.borrow_mut(), &mut *self.1.borrow_mut());
        if state
            .write(logical(*next, 256), &mut &pattern(*next, 256, 1)[..])
            .is_ok()
        {
            *next += 256;
        }
        f(&mut state)
    }
}

#[test]
fn a_stream_gets_the_whole_buffer_onto_the_disc_with_one_flush() {
    let rig = Rig::formatted(Kind::Dvd, 60 * MIB, 50 * MIB);
    let mut volume = Volume::open(&rig, &Options::default()).unwrap();
    volume.write(0, &pattern(0, 4 * MIB, 1)).unwrap();
    let flushes = rig.stats().flushes;
    volume
        .layout
        .drain(&Stream(&volume.state, (4 * MIB).into()))
        .unwrap();
    assert_eq!(
        (rig.stats().flushes - flushes, volume.status().live),
        (1, 32 * MIB)
    );
    assert!(
        volume.state.borrow().wants_drain(),
        "the next commit begins early"
    );
    volume.layout.drain(&volume.state).unwrap();
    volume.write(40 * MIB, &pattern(0, 8 * MIB, 1)).unwrap();
    assert_eq!(
        volume.status().buffered,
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
    let start = volume.status().superblock.start.0;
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
