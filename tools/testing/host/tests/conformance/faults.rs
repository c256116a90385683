// SPDX-License-Identifier: GPL-2.0

//! Drives and disks that fail for a while, and requests that make no sense.

use super::{attach, cuts::recover, filled, reattach, Conforming, SECTORS};
use optiblk_core::error::Error;
use optiblk_sim::Fault;
use optiblk_testing::{pattern, workload, Kind};

for_each_layout!(
    a_reset_at_any_command_loses_nothing,
    a_disk_that_fails_for_a_while_loses_nothing,
    requests_outside_the_volume_are_refused,
);

fn a_reset_at_any_command_loses_nothing<L: Conforming>() {
    let ops = workload(3, SECTORS, 25);

    for kind in L::DISCS {
        let (base, flushed) = filled::<L>(kind);

        for after in 0.. {
            let (rig, mut model) = (base.copy(), flushed.clone());
            let mut volume = attach::<L>(&rig).unwrap();
            let before = rig.stats().commands;

            rig.inject(Fault::Reset, after);
            let result = model.run(&mut volume, &ops).and_then(|()| volume.flush());

            result.unwrap_or_else(|error| panic!("{kind:?}, reset at {after}: {error}"));
            if rig.stats().commands - before <= after {
                assert!(after > 20, "{kind:?}: {after} resets");
                break;
            }
            reattach(&rig, volume, &model);
        }
    }
}

fn a_disk_that_fails_for_a_while_loses_nothing<L: Conforming>() {
    let (base, flushed) = filled::<L>(Kind::Disk);
    let (ops, mut survived) = (workload(3, SECTORS, 25), 0);

    for (first, len) in (0..150).zip([1, 2, 7, 20].into_iter().cycle()) {
        let (rig, mut model) = (base.copy(), flushed.clone());
        let mut volume = attach::<L>(&rig).unwrap();

        rig.outage(first..first + len);
        survived += u32::from(
            model
                .run(&mut volume, &ops)
                .and_then(|()| volume.close())
                .is_ok(),
        );
        rig.outage(0..0);
        rig.power_cycle();
        recover::<L>(&rig, &mut model, &[first, len]);
    }
    assert!(survived > 100, "{survived}");
}

fn requests_outside_the_volume_are_refused<L: Conforming>() {
    let (rig, model) = filled::<L>(L::DISCS[0]);
    let mut volume = attach::<L>(&rig).unwrap();

    assert_eq!(
        volume.write(SECTORS - 1, &pattern(0, 2, 1)),
        Err(Error::OutOfRange)
    );
    assert_eq!(volume.zero(SECTORS, 1), Err(Error::OutOfRange));
    assert_eq!(volume.zero(u32::MAX - 1, 5), Err(Error::OutOfRange));
    assert_eq!(volume.read(SECTORS - 1, 2), Err(Error::OutOfRange));
    assert_eq!(volume.read(SECTORS, 1), Err(Error::OutOfRange));
    reattach(&rig, volume, &model);
}
