// SPDX-License-Identifier: GPL-2.0

//! The room that a volume with relocation promises, and long stretches of bad disc.

use super::*;

use optiblk_sim::Damage;
use optiblk_testing::Op;

fn left(volume: &SlipVolume) -> u32 {
    volume.engine.room().unwrap().left.0
}

#[test]
fn only_overwrites_use_the_room_up_and_all_of_it_can_be_written() {
    for kind in Kind::SLIP {
        let rig = formatted(kind, 0, Overwrite::Relocate);
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
        let room = left(&volume);

        model.run(&mut volume, &[Op::Write(0, 3200)]).unwrap();
        assert_eq!(left(&volume), room, "{kind:?}");
        model
            .run(&mut volume, &[Op::Flush, Op::Write(0, 64)])
            .unwrap();
        assert_eq!(left(&volume), room - 64, "{kind:?}");

        model
            .run(&mut volume, &[Op::Discard(0, 3200), Op::Flush])
            .unwrap();
        assert_eq!(volume.engine.room().unwrap().occupied.0, 3200, "{kind:?}");

        while left(&volume) > 0 {
            let len = left(&volume).min(3200);
            model.run(&mut volume, &[Op::Write(0, len)]).unwrap();
        }
        assert!(reattach(&rig, volume, &model).status().spares_left.0 < 2 * MIB);
    }
}

#[test]
fn data_for_a_long_bad_area_goes_to_the_spares() {
    for damage in [Damage::Unwritable, Damage::Weak] {
        let plan = Plan {
            layout: Some(LayoutKind::Slip),
            sectors: Some(Sectors(40 * MIB)),
            spares: Some(Share::Sectors(Sectors(48 * MIB))),
            ..Plan::default()
        };
        let rig = with(Rig::blank(RRM, 128 * MIB, 0, 0), &plan);
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(40 * MIB));

        rig.damage(home(&volume, MIB), 35 * MIB, damage);
        model
            .run(&mut volume, &[Op::Write(0, 40 * MIB), Op::Flush])
            .unwrap();
        assert_eq!(
            reattach(&rig, volume, &model).status().condition.read_only,
            None
        );
    }
}
