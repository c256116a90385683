// SPDX-License-Identifier: GPL-2.0

//! Failed allocations do no damage.

use super::{fill_to, reattach};
use optiblk_core::error::Error;
use optiblk_testing::{workload, Kind, Model, Op, Rig, TestHost, MIB};

const SECTORS: u32 = 4500;

#[test]
fn a_failure_of_any_allocation_loses_nothing() {
    for kind in [Kind::Dvd, Kind::Disk] {
        let base = Rig::blank(kind, 64 * MIB, 20_000, 3).format(Some(SECTORS));
        let (mut volume, mut flushed) = (base.attach().unwrap(), Model::new(SECTORS));
        fill_to(&mut volume, &mut flushed, 16 * MIB);
        volume.close().unwrap();

        let mut failures = 0;
        for failing in 0.. {
            let (rig, mut model) = (base.copy(), flushed.clone());
            TestHost::fail_allocations(failing..failing + 1);
            let mut retried = |error| {
                assert_eq!(error, Error::NoMemory);
                failures += 1;
            };
            let mut volume = rig
                .attach()
                .or_else(|error| {
                    retried(error);
                    rig.attach()
                })
                .unwrap();
            for op in workload(3, SECTORS, 150).into_iter().chain([Op::Flush]) {
                model
                    .run(&mut volume, &[op])
                    .or_else(|error| {
                        retried(error);
                        model.run(&mut volume, &[op])
                    })
                    .unwrap();
            }
            let reached = TestHost::allocations() > failing;
            TestHost::fail_allocations(0..0);
            model.check(&mut volume);
            reattach(&rig, volume, &model);
            if !reached {
                break;
            }
        }
        assert!(failures > 30, "{failures}");
    }
}

#[test]
fn data_reaches_the_disc_and_stays_readable_with_no_memory_at_all() {
    let rig = Rig::blank(Kind::Dvd, 64 * MIB, 50_000, 3).format(Some(SECTORS));
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(SECTORS));
    TestHost::fail_allocations(0..u64::MAX);
    let flushed = model.run(
        &mut volume,
        &[Op::Write(2000, 600), Op::Write(9, 3), Op::Flush],
    );
    assert_eq!(flushed, Ok(()));
    model.check(&mut volume);
    TestHost::fail_allocations(0..0);

    let other = rig.copy();
    other.power_cycle();
    model.check(&mut other.attach().unwrap());
    reattach(&rig, volume, &model);
}
