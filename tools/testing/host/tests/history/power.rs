// SPDX-License-Identifier: GPL-2.0

//! Marks and reverts through power cuts, defects and a lack of memory.

use super::*;
use crate::conformance::Conforming;
use optiblk_core::error::Error;
use optiblk_sim::Damage;
use optiblk_testing::{first_seed, Log};

/// Three points, with a weak unit this many units after the log's end.
fn short(kind: Kind, defect: u32) -> Story {
    let mut story = Story::new(kind, 0, first_seed() + u64::from(defect));
    let mut volume = story.rig.attach().unwrap();
    story.run(
        &mut volume,
        &[
            Op::Write(0, 40),
            Op::Flush,
            Op::Discard(5, 9),
            Op::Flush,
            Op::Write(30, 40),
        ],
    );
    volume.close().unwrap();
    let status = story.rig.attach().unwrap().status();
    story.rig.damage(
        status.end.0 + defect * status.condition.superblock.unit.count() + 8,
        1,
        Damage::Weak,
    );
    story
}

/// Checks that the volume takes more writes, whatever state the power cut has left it in.
fn go_on(mut story: Story) {
    story.verify();
    let mut volume = story.rig.attach().unwrap();
    if Log::has_excusable_doubt(&story.rig, &volume) {
        return;
    }
    story.run(&mut volume, &[Op::Write(10, 5), Op::Discard(35, 2)]);
    volume.close().unwrap();
    story.verify();
}

#[test]
fn a_revert_happens_whole_or_not_at_all() {
    for (kind, defect) in KINDS
        .into_iter()
        .flat_map(|kind| [0, 1, 2, 50].map(|defect| (kind, defect)))
    {
        let (base, mut outcomes) = (short(kind, defect), [0, 0]);
        let commands = |story: &Story| story.rig.stats().commands;
        let probe = base.copy();
        attach_at(&probe.rig, 1).unwrap();
        for cut in commands(&probe) - commands(&base).. {
            let mut story = base.copy();
            story.rig.cut_power(cut);
            let finished =
                revert::<TestHost>(&mut story.rig.device(), PointNumber(1), false).is_ok();
            story.rig.power_cycle();
            let happened = points(&story.rig).len() > 3;
            assert!(happened || !finished);
            outcomes[usize::from(happened)] += 1;
            if happened {
                story.reverted(1);
            }
            go_on(story);
            if finished {
                break;
            }
        }
        assert!(outcomes[0] > 0 && outcomes[1] > 1, "{outcomes:?}");
    }
}

#[test]
fn a_mark_that_survives_a_power_cut_has_all_its_data() {
    for (kind, defect) in KINDS
        .into_iter()
        .flat_map(|kind| [0, 1, 3, 50].map(|defect| (kind, defect)))
    {
        let base = short(kind, defect);
        for cut in 0.. {
            let Story { rig, mut model, .. } = base.copy();
            let mut volume = rig.attach().unwrap();
            model.run(&mut volume, &[Op::Write(100, 40)]).unwrap();
            rig.cut_power(cut);
            let finished = volume.mark("m").is_ok();
            rig.power_cycle();
            let mark = points(&rig)
                .into_iter()
                .find(|NamedPoint(_, name)| name.as_str() == "m");
            assert!(mark.is_some() || !finished);
            mark.inspect(|NamedPoint(point, _)| {
                model.check(&mut attach_at(&rig, point.number.0).unwrap())
            });
            if finished {
                break;
            }
        }
    }
}

#[test]
fn no_failed_allocation_costs_a_point() {
    let base = short(Kind::Dvd, 50);
    for first in 0.. {
        let mut story = base.copy();
        let mut volume = story.rig.attach().unwrap();
        TestHost::fail_allocations(first..first + 2);
        for name in ["a", "b", "c"] {
            story.model.run(&mut volume, &[Op::Write(7, 1)]).unwrap();
            while volume.flush() == Err(Error::NoMemory) {}
            story.note(&volume, "");
            while volume.mark(name) == Err(Error::NoMemory) {}
            story.note(&volume, name);
        }
        let reached = TestHost::allocations() > first;
        TestHost::fail_allocations(0..0);
        assert_eq!(volume.mark("c"), Err(Error::NameTaken(PointNumber(9))));
        volume.close().unwrap();
        story.revert(9);
        story.verify();
        if !reached {
            break;
        }
    }
}
