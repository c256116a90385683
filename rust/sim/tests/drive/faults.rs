// SPDX-License-Identifier: GPL-2.0

//! Power cuts, resets, underruns, hangs and a failing image file.

use crate::rig::*;
use optiblk_sim::{Config, Damage, Fault, Media, Status, Transfer};
use std::collections::BTreeSet;

const NO_POWER: Code = (4, 0x08, 0);
const POLL: [u8; 10] = [0x4a, 1, 0, 0, 0x10, 0, 0, 0, 8, 0];

/// Cuts the power with 16..56 in the buffer. Returns the end of the recording, and if it is torn.
fn cut(seed: u64) -> (u32, bool) {
    let config = Config {
        seed,
        ..Rig::config()
    };
    let mut rig = Rig::with(config, Sparse::blank(Media::DvdPlusR, Some(256)));

    rig.record(0..16);
    rig.write(16..56).unwrap();
    rig.0.inject(Fault::PowerCut, 0);

    let mut rig = rig.reloaded();
    let next = rig.next().unwrap();
    let torn = rig.read(next - 1..next) == Err(UNREADABLE);
    rig.assert_recorded(0..if torn { next - 16 } else { next });
    (next, torn)
}

#[test]
fn a_power_cut_leaves_any_prefix_and_may_tear_the_next_block() {
    let outcomes: BTreeSet<_> = (0..100).map(cut).collect();
    let whole = [16, 32, 48].map(|next| (next, false));
    let torn = [32, 48, 64].map(|next| (next, true));

    assert_eq!(outcomes, whole.into_iter().chain(torn).collect());
    assert!((0..10).all(|seed| cut(seed) == cut(seed)));
}

#[test]
fn without_power_everything_fails_until_a_load() {
    let mut rig = Rig::new(Media::BdR);

    rig.0.inject(Fault::PowerCut, 2);
    rig.ready().unwrap();
    rig.ask(&POLL).unwrap();
    rig.ready().unwrap();
    assert!(!rig.0.is_powered());
    assert_eq!(rig.ask(&[0x12, 0, 0, 0, 36, 0]), Err(NO_POWER));
    assert_eq!(rig.write(100..101), Err(NO_POWER));

    let store = rig.0.eject().unwrap();
    assert_eq!(rig.ready(), Err(NO_POWER));
    rig.0.load(store).unwrap();
    let answers = [(); 3].map(|()| rig.ready());
    assert_eq!(answers, [Err(RESET), Err(CHANGED), Ok(())]);
    assert_eq!(rig.0.stats().violations, 0);
}

#[test]
fn a_reset_drops_the_buffer() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.record(0..16);
    rig.0.inject(Fault::Reset, 1);
    rig.write(16..48).unwrap();
    assert_eq!(rig.write(48..64), Err(RESET));
    assert_eq!(rig.next(), Some(16));
    assert_eq!(rig.0.stats().violations, 0);
    rig.assert_recorded(0..16);
}

#[test]
fn an_eject_waits_for_nobody() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.order(&[0x1e, 0, 0, 0, 1, 0]).unwrap();
    rig.write(0..32).unwrap();
    assert_eq!(rig.reloaded().next(), Some(0));
}

#[test]
fn an_underrun_costs_a_seek_and_no_sector() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.write(0..40).unwrap();
    rig.0.inject(Fault::Underrun, 0);
    assert_eq!(
        (rig.0.stats().sectors_written, rig.0.stats().seeks),
        (32, 1)
    );
    rig.record(40..64);
    rig.assert_recorded(0..64);
}

#[test]
fn an_error_during_an_underrun_waits_for_the_next_command() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.0.damage(0..=0, Damage::Unwritable).unwrap();
    rig.write(0..32).unwrap();
    rig.0.inject(Fault::Underrun, 0);
    assert_eq!(rig.write(32..48), Err(WRITE_ERROR));
    assert_eq!((rig.next(), rig.0.stats().violations), (Some(16), 0));
}

#[test]
fn one_command_hangs_and_has_no_effect() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.0.inject(Fault::Hang, 1);
    rig.ready().unwrap();
    rig.ask(&POLL).unwrap();
    let data = pattern(0..16);
    let reply = rig.0.execute(&cdb10(0x2a, 0, 0, 16), Transfer::Out(&data));
    assert_eq!((reply.status, rig.next()), (Status::Hung, Some(0)));
}

#[test]
fn a_cleared_fault_never_happens() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.0.inject(Fault::PowerCut, 1);
    rig.0.clear_faults();
    assert_eq!([rig.ready(), rig.ready()], [Ok(()); 2]);
}

#[test]
fn a_failing_file_is_no_medium_error() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.record(0..16);
    rig.write(16..32).unwrap();
    rig.0.store_mut().unwrap().broken = true;
    assert_eq!(rig.flush(), Err((4, 0x44, 0)));
    assert_eq!(rig.read_fua(0..1), Err((4, 0x44, 0)));
    rig.0.store_mut().unwrap().broken = false;
    assert_eq!(rig.next(), Some(16));
}
