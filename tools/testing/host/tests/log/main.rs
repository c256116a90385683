// SPDX-License-Identifier: GPL-2.0

//! The `log` layout and the skip list, on simulated drives and disks.

mod attach;
mod bytes;
mod contents;
mod damage;
mod defects;
mod drives;
mod memory;
mod power;
mod room;
mod skip;

use optiblk_testing::{Model, Op, Rig, Volume};

/// Writes to sector 0 and its neighbours until the log has grown to `end`, in large commits.
fn fill_to(volume: &mut Volume, model: &mut Model, end: u32) {
    while volume.status().end.0 < end {
        let len = (end - volume.status().end.0).min(500);
        model.run(volume, &[Op::Write(0, len), Op::Flush]).unwrap();
    }
}

/// Detaches, attaches again, and checks the contents and that the drive saw no forbidden write.
fn reattach(rig: &Rig, volume: Volume, model: &Model) -> Volume {
    volume.close().unwrap();
    rig.power_cycle();
    let mut volume = rig.attach().unwrap();
    model.check(&mut volume);
    assert_eq!(rig.stats().violations, 0);
    volume
}
