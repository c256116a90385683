// SPDX-License-Identifier: GPL-2.0

//! When the engine completes a request, and what it has the drive do unasked.

use super::{attach, filled, options, Conforming};
use optiblk_core::{
    base::{host::Host, time::Duration, units::Sectors},
    layout::common::Options,
    volume::{EngineConfig, Loss, Wake},
};
use optiblk_testing::{pattern, Player, Rig, TestHost, TestRequest, Ticket};

for_each_layout!(
    a_write_completes_without_the_drive_and_a_fua_write_only_after_a_commit,
    one_commit_completes_every_flush_that_waits,
    a_write_that_finds_the_buffer_full_is_not_overtaken,
    buffered_writes_are_flushed_once_the_writers_are_idle,
    nothing_is_written_unasked_during_a_hibernation,
    a_flush_of_the_host_ends_when_the_data_is_safe,
    a_failed_commit_fails_its_flushes_and_counts_as_a_loss,
);

fn submit<L>(volume: &Player<L>, request: TestRequest) -> (Wake, Ticket) {
    let ticket = request.ticket();

    (volume.engine.submit(request), ticket)
}

/// A write of a version that no model uses.
fn write(start: u32, len: u32) -> TestRequest {
    TestRequest::write(start, pattern(start, len, 77))
}

/// Whether such a write would survive a power cut now.
fn is_durable<L: Conforming>(rig: &Rig, start: u32, len: u32) -> bool {
    let rig = rig.copy();

    rig.power_cycle();
    attach::<L>(&rig).unwrap().read(start, len).unwrap() == pattern(start, len, 77)
}

/// A volume whose engine has the module's settings.
fn as_in_the_module<L: Conforming>() -> (Rig, Player<L>) {
    let (rig, _) = filled::<L>(L::DISCS[0]);
    let volume = Player::start(rig.device(), &options(), None, EngineConfig::with_depth(8));

    (rig, volume.unwrap())
}

fn a_write_completes_without_the_drive_and_a_fua_write_only_after_a_commit<L: Conforming>() {
    let (rig, mut volume) = as_in_the_module::<L>();
    let commands = rig.stats().commands;
    let (_, plain) = submit(&volume, write(0, 4));
    let (wake, fua) = submit(&volume, write(8, 4).fua());

    assert_eq!(
        (plain.result(), fua.result(), wake),
        (Some(Ok(())), None, Wake::Worker)
    );
    assert_eq!(rig.stats().commands, commands);
    assert_eq!(volume.step().failure, None);
    assert!(fua.result() == Some(Ok(())) && is_durable::<L>(&rig, 8, 4));
}

fn one_commit_completes_every_flush_that_waits<L: Conforming>() {
    let (rig, mut volume) = as_in_the_module::<L>();
    let _ = submit(&volume, write(0, 4));
    let flushes = [(); 3].map(|()| submit(&volume, TestRequest::flush()).1);

    assert!(flushes.iter().all(|flush| flush.result().is_none()));
    assert_eq!(volume.step().failure, None);
    assert!(flushes.iter().all(|flush| flush.result() == Some(Ok(()))));
    assert!(is_durable::<L>(&rig, 0, 4));
}

fn a_write_that_finds_the_buffer_full_is_not_overtaken<L: Conforming>() {
    let (rig, _) = filled::<L>(L::DISCS[0]);
    let smallest = Options {
        buffer_sectors: Sectors(512),
        ..options()
    };
    let mut volume = Player::<L>::open(&rig, &smallest).unwrap();
    let tickets = [(0, 250), (250, 250), (500, 250), (900, 1)]
        .map(|(start, len)| submit(&volume, write(start, len)).1);
    let completed = || {
        tickets
            .iter()
            .filter(|ticket| ticket.result() == Some(Ok(())))
            .count()
    };

    assert_eq!(completed(), 2);
    assert_eq!(volume.step().next, Some(Duration::ZERO));
    assert_eq!(volume.step().failure, None);
    assert_eq!(completed(), 4);
}

fn buffered_writes_are_flushed_once_the_writers_are_idle<L: Conforming>() {
    let (rig, mut volume) = as_in_the_module::<L>();

    assert_eq!(submit(&volume, write(0, 4)).0, Wake::Worker);
    TestHost::pause(4000);
    assert_eq!(
        submit(&volume, write(4, 4)).0,
        Wake::Nobody,
        "the timer is running"
    );
    TestHost::pause(4000);
    let next = volume.step().next.unwrap();

    assert!(Duration::ZERO < next && next <= Duration::from_secs(1));
    assert!(!is_durable::<L>(&rig, 0, 8));
    TestHost::sleep(next);
    assert_eq!(volume.step().failure, None);
    assert!(is_durable::<L>(&rig, 0, 8));
}

fn nothing_is_written_unasked_during_a_hibernation<L: Conforming>() {
    let (rig, mut volume) = as_in_the_module::<L>();
    let written = rig.stats().sectors_written;
    let _ = submit(&volume, write(0, 4));

    TestHost::set_hibernating(true);
    for _ in 0..10 {
        TestHost::sleep(volume.step().next.unwrap());
    }
    assert_eq!(rig.stats().sectors_written, written);
    TestHost::set_hibernating(false);
    assert_eq!(volume.step().failure, None);
    assert!(is_durable::<L>(&rig, 0, 4));
}

fn a_flush_of_the_host_ends_when_the_data_is_safe<L: Conforming>() {
    let (rig, mut volume) = as_in_the_module::<L>();
    let _ = submit(&volume, write(0, 4));
    let flush = volume.engine.start_flush();

    assert!(!volume.engine.has_flushed(flush));
    assert_eq!(volume.step().failure, None);
    assert!(volume.engine.has_flushed(flush) && is_durable::<L>(&rig, 0, 4));
}

fn a_failed_commit_fails_its_flushes_and_counts_as_a_loss<L: Conforming>() {
    let (rig, mut volume) = as_in_the_module::<L>();
    let _ = submit(&volume, write(0, 4));

    rig.cut_power(0);
    let error = volume.flush().unwrap_err();

    assert!(
        volume.read(0, 4).unwrap() == pattern(0, 4, 77),
        "the buffer still has the data"
    );

    // The program that makes a direct write hears of its failure, so that is no loss.
    assert_eq!(submit(&volume, write(8, 1)).1.result(), Some(Err(error)));
    assert_eq!(volume.engine.loss(), None);
    assert_eq!(
        submit(&volume, write(8, 1).write_back()).1.result(),
        Some(Err(error))
    );
    assert_eq!(volume.engine.loss(), Some(Loss::WriteBack(error)));
}
