// SPDX-License-Identifier: GPL-2.0

//! A power cut at every command of a workload, and again at every command of the recovery.

use crate::{fill_to, reattach, CD_R, DISCS, DVD_R};
use optiblk_core::{
    error::{Error, Result},
    layout::Options,
};
use optiblk_sim::{Media, Quirk};
use optiblk_testing::{first_seed, workload, Kind, Model, Op, Rig, Volume, MIB};

const SECTORS: u32 = 600;

/// Attaches after a power cut. A tear that lies next to a defect or to an earlier tear looks like rot,
/// and only such an end may need the user's word.
fn attach_after_cut(rig: &Rig) -> Result<Volume> {
    let volume = rig.attach()?;
    let status = volume.status();

    if status.read_only != Some(Error::DamagedEnd) {
        return Ok(volume);
    }
    let (damage, unit) = (status.recovery.unreadable, status.superblock.unit);
    let unreadable = rig.unreadable_units(damage.start.0..damage.end.0, unit);

    assert!(
        unreadable.windows(2).any(|pair| pair[0] + unit == pair[1]),
        "{damage:?}"
    );
    Volume::open(rig, &accepting(1024))
}

fn accepting(buffer_sectors: u32) -> Options {
    Options {
        buffer_sectors,
        accept_loss: true,
        ..Options::default()
    }
}

/// Attaches, works and detaches until the power fails. Returns whether it got to the end.
fn survives(rig: &Rig, model: &mut Model, ops: &[Op], verify: bool, commands: u64) -> bool {
    rig.cut_power(commands);
    let options = Options {
        verify,
        ..accepting(512)
    };
    let finished = Volume::open(rig, &options).and_then(|mut volume| {
        model.run(&mut volume, ops)?;
        volume.close()
    });
    if finished.is_ok() {
        model.flushed();
    }
    rig.power_cycle();
    finished.is_ok()
}

/// Starts with a log that is just short of `start`, so that the workload writes a mapping record.
fn cut_everywhere(kind: Kind, defects: u32, verify: bool, start: u32, seed: u64) {
    let seed = seed + first_seed();
    let base = Rig::blank(kind, start + 64 * MIB, defects, seed).format(Some(SECTORS));
    let (mut volume, mut flushed) = (base.attach().unwrap(), Model::new(SECTORS));
    fill_to(&mut volume, &mut flushed, start);
    volume.close().unwrap();
    let ops = workload(seed, SECTORS, 70);
    let repair = [Op::Write(7, 30), Op::Discard(100, 50), Op::Flush];

    let mut cases = 0;
    for first in 0.. {
        let (rig, mut model) = (base.copy(), flushed.clone());
        let finished = survives(&rig, &mut model, &ops, verify, first);
        let before = rig.stats().commands;
        rig.attach()
            .unwrap_or_else(|error| panic!("cut {first}: {error}"));
        let attach_commands = rig.stats().commands - before;
        let mut volume = attach_after_cut(&rig).unwrap();
        model.check_recovered(&mut volume);
        // Attaching only reads, so a sample of its commands stands for the rest.
        let cuts = (0..attach_commands).step_by(8).chain(attach_commands..);
        for second in
            cuts.take_while(|_| rig.stats().sectors_written > base.stats().sectors_written)
        {
            let (rig, mut model) = (rig.copy(), model.clone());
            let repaired = survives(&rig, &mut model, &repair, verify, second);
            let mut volume = attach_after_cut(&rig)
                .unwrap_or_else(|error| panic!("cuts {first}, {second}: {error}"));
            model.check_recovered(&mut volume);
            cases += 1;
            if repaired {
                model.run(&mut volume, &[Op::Write(300, 3)]).unwrap();
                reattach(&rig, volume, &model);
                break;
            }
        }
        if finished {
            assert!(
                first > 60 && cases > 4 * first,
                "{first} cuts, {cases} cases"
            );
            println!("{kind:?}: {first} cuts, and {cases} more during recovery");
            return;
        }
    }
}

#[test]
fn dvd_with_defects() {
    cut_everywhere(Kind::Dvd, 50_000, true, 9 * MIB, 1);
}

#[test]
fn dvd_without_verification() {
    cut_everywhere(Kind::Dvd, 0, false, 9 * MIB, 2);
}

#[test]
fn blu_ray_with_defects() {
    cut_everywhere(Kind::BluRay, 50_000, true, 9 * MIB, 4);
}

#[test]
fn cd_r_with_defects() {
    cut_everywhere(CD_R, 2000, true, 9 * MIB, 8);
}

#[test]
fn dvd_r_with_defects() {
    cut_everywhere(DVD_R, 30_000, true, 9 * MIB, 12);
}

/// The quirks of a drive that writes: each alone, where it has an effect so, and some together.
fn variations() -> Vec<Vec<Quirk>> {
    use Quirk::*;
    let alone = Quirk::ALL
        .iter()
        .filter(|quirk| ![Reader, MildDamage, NoRepair, NoClose].contains(quirk));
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
        let mut ops = vec![Op::Write(0, 520), Op::Flush];
        ops.extend(workload(seed, SECTORS, 8));
        let repair = [Op::Write(7, 130), Op::Discard(100, 50), Op::Flush];
        for first in 0.. {
            let (rig, mut model) = (base.copy(), Model::new(SECTORS));
            let attach = |model: &mut Model| {
                let before = rig.stats().commands;
                rig.attach()
                    .unwrap_or_else(|error| panic!("{quirks:?}, cut {first}: {error}"));
                let commands = rig.stats().commands - before;
                let mut volume = attach_after_cut(&rig).unwrap();
                model.check_recovered(&mut volume);
                assert_eq!(volume.status().read_only, None, "{quirks:?}, cut {first}");
                (volume, commands)
            };
            let finished = survives(&rig, &mut model, &ops, true, first);
            let commands = attach(&mut model).1;
            survives(&rig, &mut model, &repair, true, commands + first % 41);
            let mut volume = attach(&mut model).0;
            let written = model.run(&mut volume, &[Op::Write(300, 3), Op::Flush]);
            assert_eq!(
                (written, rig.stats().violations),
                (Ok(()), 0),
                "{quirks:?}, cut {first}"
            );
            assert_eq!(
                reattach(&rig, volume, &model).status().recovery,
                Default::default(),
                "{quirks:?}, cut {first}"
            );
            if finished {
                assert!(first > 40);
                break;
            }
        }
    }
}

#[test]
fn cd_r_in_every_drive() {
    cut_in_every_drive(DISCS[0]);
}

#[test]
fn dvd_r_in_every_drive() {
    cut_in_every_drive(DISCS[1]);
}

#[test]
fn dvd_plus_r_in_every_drive() {
    cut_in_every_drive(DISCS[2]);
}

#[test]
fn dvd_plus_r_dl_in_every_drive() {
    cut_in_every_drive(DISCS[3]);
}

#[test]
fn bd_r_in_every_drive() {
    cut_in_every_drive(DISCS[4]);
}

#[test]
fn bd_r_dl_in_every_drive() {
    cut_in_every_drive(Kind::Sequential(Media::BdRDl));
}

#[test]
fn bd_r_xl_in_every_drive() {
    cut_in_every_drive(Kind::Sequential(Media::BdRXl));
}

#[test]
fn disk_that_reorders_writes() {
    cut_everywhere(Kind::Disk, 0, false, 8 * MIB, 5);
}

#[test]
fn disk_with_defects() {
    cut_everywhere(Kind::Disk, 30_000, true, 8 * MIB, 6);
}

/// One long life per seed, in which every attach ends in a cut and mapping records get merged.
#[test]
fn cut_after_cut() {
    for (kind, seed) in Kind::ALL.into_iter().cycle().zip(first_seed()..).take(9) {
        let rig = Rig::blank(kind, 1000 * MIB, 40_000, seed).format(Some(SECTORS));
        let mut model = Model::new(SECTORS);
        let mut random = fastrand::Rng::with_seed(seed);
        for life in 0..100 {
            let before = rig.stats().commands;
            let mut volume = rig
                .attach()
                .unwrap_or_else(|error| panic!("{kind:?} {seed} {life}: {error}"));
            let cut = rig.stats().commands - before + random.u64(..300);
            model.check_recovered(&mut volume);
            survives(
                &rig,
                &mut model,
                &workload(random.u64(..), SECTORS, 80),
                true,
                cut,
            );
        }
        assert!(rig.attach().unwrap().status().end.0 > 70 * MIB);
        assert_eq!(rig.stats().violations, 0);
    }
}

#[test]
fn a_cut_during_format_leaves_a_disc_that_can_be_formatted() {
    use optiblk_core::format::{format, Plan};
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
