// SPDX-License-Identifier: GPL-2.0

//! What attach and format refuse, and that attach then writes nothing.

use super::{bytes::reseal, fill_to, reattach};
use optiblk_core::{
    base::units::{DiscSector, Sectors},
    device::{Drive, DriveError},
    error::Error,
    layout::common::format::Plan,
    ops::format::format,
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, Kind, Model, Op, Rig, TestHost, MIB};

fn refusal(rig: &Rig) -> Error {
    let written = rig.stats().sectors_written;
    let error = rig.attach().err().expect("attach should fail");
    assert_eq!(rig.stats().sectors_written, written);
    error
}

#[test]
fn blank_and_foreign_media_are_told_apart() {
    for kind in Kind::ALL {
        let rig = Rig::blank(kind, 16 * MIB, 0, 0);
        assert_eq!(refusal(&rig), Error::Blank);
        let mut drive = rig.device();
        drive
            .write(DiscSector(0), &pattern(0, 32, 1))
            .and_then(|()| drive.flush())
            .unwrap();
        assert_eq!(refusal(&rig), Error::Foreign);
        if let Some(recorder) = drive.recorder() {
            recorder.close_session(false).unwrap();
        }
        assert_eq!(refusal(&rig), Error::Foreign);
    }
}

#[test]
fn a_truncated_copy_is_named() {
    let rig = Rig::formatted(Kind::Disk, 16 * MIB, 1000);
    for found in [15 * MIB, 40] {
        rig.resize(found);
        assert_eq!(
            refusal(&rig),
            Error::Truncated {
                wanted: Sectors(16 * MIB),
                found: Sectors(found)
            }
        );
    }
}

#[test]
fn newer_formats_are_refused_by_name() {
    let base = Rig::formatted(Kind::Disk, 16 * MIB, 1000);
    let superblocks = |offset: usize, value: u8| {
        let rig = base.copy();
        (32..=224)
            .step_by(32)
            .for_each(|at| reseal(&rig, at, 1, |record| record[offset] = value));
        refusal(&rig)
    };
    assert_eq!(superblocks(2016, 2), Error::NewerVersion(2));
    assert_eq!(superblocks(0, 9), Error::NewerFeature("layout", 9));
    assert_eq!(
        superblocks(4, 3),
        Error::NewerFeature("superblock flags", 3)
    );

    let summary = |change: fn(&mut [u8])| {
        let rig = base.copy();
        reseal(&rig, 333, 3, change);
        rig
    };
    assert_eq!(
        refusal(&summary(|record| record[6112] = 2)),
        Error::NewerVersion(2)
    );
    assert_eq!(
        refusal(&summary(|record| record[6017] = 1)),
        Error::NewerFeature("summary flags", 0x105)
    );
    let entry = summary(|record| (record[6022], record[4096]) = (1, 4));
    assert_eq!(refusal(&entry), Error::NewerFeature("entry kind", 4));

    let for_writers = summary(|record| record[6017] = 0x10)
        .attach()
        .unwrap()
        .status();
    assert_eq!(
        for_writers.condition.read_only,
        Some(Error::NeedsNewerWriter)
    );

    // What a later version marks as optional is passed over.
    assert!(
        summary(|record| (record[6018], record[6022], record[4096]) = (1, 1, 0x80))
            .attach()
            .is_ok()
    );
}

/// Records with a good checksum and a wrong field are refused or harmless, and never a panic.
#[test]
fn a_good_checksum_excuses_no_range_check() {
    let base = Rig::formatted(Kind::Disk, 16 * MIB, 1000);
    let (mut volume, mut model) = (base.attach().unwrap(), Model::new(1000));
    base.damage(400, 1, Damage::Weak);
    model
        .run(
            &mut volume,
            &[Op::Write(600, 9), Op::Flush, Op::Discard(602, 2)],
        )
        .unwrap();
    fill_to(&mut volume, &mut model, 10 * MIB);
    model
        .run(
            &mut volume,
            &[Op::Write(700, 3), Op::Discard(9, 9), Op::Flush],
        )
        .unwrap();
    let end = volume.status().end.0;
    let mapping = (0..end)
        .find(|&at| base.peek(at, 1)[2008..].starts_with(b"OPTIBLKM"))
        .unwrap();

    let records = [
        (32, 1, 0..32),
        (256, 1, 0..4),
        (mapping, 1, 0..64),
        (end - 3, 3, 4096..4160),
        (end - 3, 3, 5824..5860),
        (end - 3, 3, 5920..5956),
        (end - 3, 3, 6016..6104),
    ];
    let mut refused = 0;
    for (at, len, offsets) in records {
        for (offset, value) in
            offsets.flat_map(|offset| [0, 1, 0x10, 0x7f, 0xff].map(|value| (offset, value)))
        {
            let rig = base.copy();
            reseal(&rig, at, len, |record| record[offset] = value);
            match rig.attach() {
                Err(_) => refused += 1,
                Ok(mut volume) => {
                    (0..1000)
                        .step_by(10)
                        .for_each(|sector| drop(volume.read(sector, 10)));
                    let _ = volume
                        .write(0, &pattern(0, 40, 1))
                        .and_then(|()| volume.close());
                }
            }
        }
    }
    assert!(refused > 400, "{refused}");
}

#[test]
fn a_swapped_disc_is_never_written() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
    let mut volume = rig.attach().unwrap();
    volume.write(0, &pattern(0, 4, 1)).unwrap();
    let written = rig.stats().sectors_written;
    rig.power_cycle();
    assert!(matches!(
        volume.flush(),
        Err(Error::Drive(DriveError::Changed))
    ));
    rig.device().flush().unwrap();
    assert_eq!(rig.stats().sectors_written, written);
}

#[test]
fn format_checks_sizes_before_it_writes() {
    for kind in Kind::ALL {
        let attempt = |disc, sectors| {
            let rig = Rig::blank(kind, disc, 0, 0);
            let error = format::<TestHost>(
                &mut rig.device(),
                &Plan {
                    sectors,
                    ..Plan::default()
                },
            )
            .unwrap_err();
            assert_eq!(rig.stats().sectors_written, 0);
            error
        };
        assert!(matches!(
            attempt(2 * MIB, None),
            Error::TooSmall {
                found: Sectors(1024),
                ..
            }
        ));
        assert_eq!(
            attempt(8 * MIB, Some(Sectors(9 * MIB))),
            Error::BadSize {
                limit: Sectors(8 * MIB)
            }
        );
        assert_eq!(
            attempt(8 * MIB, Some(Sectors(1))),
            Error::BadSize {
                limit: Sectors(8 * MIB)
            }
        );
    }
}

#[test]
fn format_works_through_a_defect_anywhere_in_the_heads() {
    for damage in [Damage::Unwritable, Damage::Weak] {
        for at in (0..720).step_by(16) {
            let rig = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0);
            rig.damage(at, 1, damage);
            let rig = rig.format(Some(100));
            let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(100));
            let mut descriptor = pattern(0, 2, 0);
            rig.device()
                .read(
                    volume.status().condition.superblock.head + Sectors(16),
                    &mut descriptor,
                    true,
                )
                .unwrap();
            assert!(descriptor.starts_with(b"\x01CD001"));
            model.run(&mut volume, &[Op::Write(0, 100)]).unwrap();
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn a_new_volume_shows_nothing_of_the_old_one() {
    for kind in Kind::ALL {
        let rig = Rig::formatted(kind, 32 * MIB, 1000);
        fill_to(&mut rig.attach().unwrap(), &mut Model::new(1000), 10 * MIB);
        let rig = rig.format(Some(1000));
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
        model
            .run(&mut volume, &[Op::Write(900, 5), Op::Flush])
            .unwrap();
        rig.power_cycle();
        model.check(&mut rig.attach().unwrap());
    }
}

/// A copy has no track table to say where the log's session begins.
#[test]
fn a_copy_of_a_disc_opens_read_only() {
    let disc = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
    let (mut volume, mut model) = (disc.attach().unwrap(), Model::new(1000));
    model.run(&mut volume, &[Op::Write(5, 300)]).unwrap();
    volume.close().unwrap();

    let copy = Rig::blank(Kind::Disk, 16 * MIB, 0, 0);
    copy.poke(0, &disc.peek(0, 16 * MIB));
    let mut volume = copy.attach().unwrap();
    model.check(&mut volume);
    assert_eq!(
        volume.status().condition.read_only,
        Some(Error::NotWritable)
    );
    for found in [8 * MIB, 200] {
        copy.resize(found);
        assert_eq!(
            refusal(&copy),
            Error::Truncated {
                wanted: Sectors(16 * MIB),
                found: Sectors(found)
            }
        );
    }
}
