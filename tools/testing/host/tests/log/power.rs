// SPDX-License-Identifier: GPL-2.0

//! A power cut at every command of a workload, and again at every command of the recovery.

use super::{fill_to, reattach, CD_R, DISCS, DVD_R};
use crate::conformance::cuts::{self, recover, Campaign};
use optiblk_core::{base::units::Sectors, layout::common::Options};
use optiblk_sim::{Media, Quirk};
use optiblk_testing::{first_seed, workload, Kind, Log, Model, Op, Rig, MIB};

const SECTORS: u32 = 600;

fn accepting(buffer_sectors: u32) -> Options {
    Options {
        buffer_sectors: Sectors(buffer_sectors),
        accept_loss: true,
        ..Options::default()
    }
}

fn survives(rig: &Rig, model: &mut Model, ops: &[Op], commands: u64) -> bool {
    cuts::survives::<Log>(rig, model, ops, &accepting(512), commands)
}

/// Starts with a log that is just short of `start`, so that the workload writes a mapping record.
fn cut_everywhere(kind: Kind, defects: u32, verify: bool, start: u32, seed: u64) {
    let seed = seed + first_seed();
    let base = Rig::blank(kind, start + 64 * MIB, defects, seed).format(Some(SECTORS));
    let (mut volume, mut flushed) = (base.attach().unwrap(), Model::new(SECTORS));
    fill_to(&mut volume, &mut flushed, start);
    volume.close().unwrap();
    let campaign = Campaign {
        options: Options {
            verify,
            ..accepting(512)
        },
        first: &workload(seed, SECTORS, 70),
        second: &|_| vec![Op::Write(7, 30), Op::Discard(100, 50), Op::Flush],
        stride: 1,
        last: &[Op::Write(300, 3)],
    };

    campaign.run::<Log>(&base, &flushed);
}

#[test]
fn a_dvd_with_defects_survives_power_cuts() {
    cut_everywhere(Kind::Dvd, 50_000, true, 9 * MIB, 1);
}

#[test]
fn a_dvd_without_verification_survives_power_cuts() {
    cut_everywhere(Kind::Dvd, 0, false, 9 * MIB, 2);
}

#[test]
fn a_blu_ray_with_defects_survives_power_cuts() {
    cut_everywhere(Kind::BluRay, 50_000, true, 9 * MIB, 4);
}

#[test]
fn a_cd_r_with_defects_survives_power_cuts() {
    cut_everywhere(CD_R, 2000, true, 9 * MIB, 8);
}

#[test]
fn a_dvd_r_with_defects_survives_power_cuts() {
    cut_everywhere(DVD_R, 30_000, true, 9 * MIB, 12);
}

/// The quirks of a drive that writes: each alone, where it has an effect so, and some together.
fn variations() -> Vec<Vec<Quirk>> {
    use Quirk::*;
    let of_formatting = [
        OnePacket,
        SlowClose,
        CloseAttention,
        NoTrackClose,
        PickyPage,
        NoBurnFree,
        StrictFields,
        OldFormat,
        OldModeSense,
        NoPackets,
        EagerOverwrite,
        WildCapacity,
        ZeroTracks,
    ];
    // These act only together with a fault, a foreign read or another quirk.
    let inert = [
        MildDamage,
        NoRepair,
        NoClose,
        CloseFf,
        WantsFlush,
        ObeysPage,
        UndeclaredFua,
    ];
    let alone = Quirk::ALL.iter().filter(|&quirk| {
        *quirk != Reader && !of_formatting.contains(quirk) && !inert.contains(quirk)
    });
    let together = [
        vec![],
        vec![Fragile, MildDamage],
        vec![Fragile, NoRepair],
        vec![Fragile, BlankZeros],
        vec![
            Fragile,
            NoRepair,
            BlankZeros,
            LinkGaps,
            LateRefusal,
            SmallTransfers,
        ],
    ];
    alone.map(|&quirk| vec![quirk]).chain(together).collect()
}

/// A cut at every command of a short workload, and a second one that moves through the recovery.
fn cut_in_every_drive(kind: Kind) {
    for (quirks, seed) in variations().into_iter().zip(first_seed()..) {
        let defects = if kind == CD_R { 1000 } else { 20_000 };
        let base = Rig::blank(kind, 64 * MIB, defects, seed)
            .with_quirks(&quirks)
            .format(Some(SECTORS));
        let probe = base.copy();
        probe.attach().unwrap();
        let attach_commands = probe.stats().commands - base.stats().commands;
        let mut ops = vec![Op::Write(0, 520), Op::Flush];
        ops.extend(workload(seed, SECTORS, 8));
        let repair = [Op::Write(7, 130), Op::Discard(100, 50), Op::Flush];
        for first in 0.. {
            let (rig, mut model) = (base.copy(), Model::new(SECTORS));
            let finished = survives(&rig, &mut model, &ops, first);

            recover::<Log>(&rig, &mut model, &[seed, first]);
            survives(&rig, &mut model, &repair, first % 41);
            let mut volume = recover::<Log>(&rig, &mut model, &[seed, first, first % 41]);
            let written = model.run(&mut volume, &[Op::Write(300, 3), Op::Flush]);
            assert_eq!(
                (written, rig.stats().violations),
                (Ok(()), 0),
                "{quirks:?}, cut {first}"
            );
            assert_eq!(
                reattach(&rig, volume, &model).status().condition.recovery,
                Default::default(),
                "{quirks:?}, cut {first}"
            );
            if finished {
                assert!(attach_commands + first > 40);
                break;
            }
        }
    }
}

#[test]
fn a_cd_r_survives_power_cuts_in_every_drive() {
    cut_in_every_drive(DISCS[0]);
}

#[test]
fn a_dvd_r_survives_power_cuts_in_every_drive() {
    cut_in_every_drive(DISCS[1]);
}

#[test]
fn a_dvd_plus_r_survives_power_cuts_in_every_drive() {
    cut_in_every_drive(DISCS[2]);
}

#[test]
fn a_dvd_plus_r_dl_survives_power_cuts_in_every_drive() {
    cut_in_every_drive(DISCS[3]);
}

#[test]
fn a_bd_r_survives_power_cuts_in_every_drive() {
    cut_in_every_drive(DISCS[4]);
}

#[test]
fn a_bd_r_dl_survives_power_cuts_in_every_drive() {
    cut_in_every_drive(Kind::Sequential(Media::BdRDl));
}

#[test]
fn a_bd_r_xl_survives_power_cuts_in_every_drive() {
    cut_in_every_drive(Kind::Sequential(Media::BdRXl));
}

#[test]
fn a_disk_that_reorders_writes_survives_power_cuts() {
    cut_everywhere(Kind::Disk, 0, false, 8 * MIB, 5);
}

#[test]
fn a_disk_with_defects_survives_power_cuts() {
    cut_everywhere(Kind::Disk, 30_000, true, 8 * MIB, 6);
}

/// One long life per seed, in which every attach ends in a cut and mapping records get merged.
#[test]
fn a_hundred_power_cuts_in_a_row_lose_nothing_flushed() {
    for (kind, seed) in Kind::ALL.into_iter().cycle().zip(first_seed()..).take(9) {
        let rig = Rig::blank(kind, 1000 * MIB, 40_000, seed).format(Some(SECTORS));
        let mut model = Model::new(SECTORS);
        let mut random = fastrand::Rng::with_seed(seed);
        for life in 0..100 {
            let mut volume = rig
                .attach()
                .unwrap_or_else(|error| panic!("{kind:?} {seed} {life}: {error}"));
            let cut = random.u64(..300);
            model.check_recovered(&mut volume);
            survives(
                &rig,
                &mut model,
                &workload(random.u64(..), SECTORS, 80),
                cut,
            );
        }
        assert!(rig.attach().unwrap().status().end.0 > 70 * MIB);
        assert_eq!(rig.stats().violations, 0);
    }
}

#[test]
fn a_cut_during_format_leaves_a_disc_that_can_be_formatted() {
    use optiblk_core::{layout::common::format::Plan, ops::format::format};
    for kind in DISCS.into_iter().chain([Kind::Disk]) {
        for commands in 0.. {
            let rig = Rig::blank(kind, 16 * MIB, 0, commands);
            rig.cut_power(commands);
            let finished =
                format::<optiblk_testing::TestHost>(&mut rig.device(), &Plan::default()).is_ok();
            rig.power_cycle();
            assert!(!finished || rig.attach().is_ok());
            let rig = rig.format(Some(SECTORS));
            let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(SECTORS));
            model.run(&mut volume, &[Op::Write(5, 40)]).unwrap();
            reattach(&rig, volume, &model);
            if finished {
                break;
            }
        }
    }
}
