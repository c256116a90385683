// SPDX-License-Identifier: GPL-2.0

//! Clones: images with every sector in its old place.

use super::{
    copies::{as_disk, blank, copy_to_image, sources},
    *,
};
use crate::conformance::{clean, reader::python, soil, Conforming};
use optiblk::{
    copy::{to_image, History},
    rescue::{Mapfile, Member, Pool},
};
use optiblk_testing::{pattern, Mdt, Player, Slip};
use std::{cell::RefCell, fs::File, os::unix::fs::FileExt, rc::Rc};

/// Runs a rescue that keeps its map in `stored`.
fn rescue(
    sources: &optiblk::copy::Sources,
    image: &File,
    stored: &mut Option<String>,
) -> anyhow::Result<optiblk::copy::Report> {
    let map = stored
        .as_deref()
        .map(Mapfile::parse)
        .transpose()?
        .unwrap_or_default();
    let mut checkpoint = |map: &Mapfile, is_last: bool| {
        if is_last {
            *stored = Some(map.to_string());
        }
        Ok(())
    };

    to_image::<TestHost>(
        sources,
        History::All,
        image,
        Some((map, &mut checkpoint)),
        &|_| Box::new(|_, _| {}),
    )
}

/// The sources that are this very drive, with its faults and quirks.
fn drive_of(rig: &Rig) -> optiblk::copy::Sources {
    optiblk::copy::Sources::new(vec![Member::new(Box::new(rig.device()), None)]).unwrap()
}

#[test]
fn an_image_of_an_open_disc_is_the_same_volume_with_its_parity_and_is_mended() {
    for kind in KINDS {
        let (disc, parity) = Disc::protected(kind, 3000, 2);

        for start in [0, 5000] {
            let (damaged, case) = (disc.copy(), format!("{kind:?} {start}"));

            damaged.lose(start, parity * 8 / 10);
            let (rig, report) = copy_to_image(&[&damaged.rig], History::All);
            let image = Disc {
                rig,
                ..disc.clone()
            };

            assert!(
                report.is_whole() && report.id == Some(disc.status().condition.superblock.id()),
                "{case} {report:?}"
            );
            image.assert_attaches(&case);
            assert!(!image.assert_recovered(&case).is_damaged(), "{case}");
            assert!(
                kind == Kind::Disk
                    || try_recover(Box::new(image.rig.device()))
                        .unwrap()
                        .open_end(false, false)
                        .is_none()
            );
        }
    }
}

#[test]
fn the_python_reader_reads_an_image_of_an_open_disc() {
    let disc = Disc::written(CD_R, 1000, 0, 0);
    let image = Disc {
        rig: copy_to_image(&[&disc.rig], History::All).0,
        ..disc.clone()
    };

    assert!(python(&image.image(), &["volume"]).unwrap() == disc.model.image());
}

#[test]
fn an_unreadable_end_stays_in_doubt_in_the_image() {
    let disc = Disc::written(Kind::Dvd, 1000, 0, 0);

    disc.lose(disc.end() - 200, 200);
    let (image, report) = copy_to_image(&[&disc.rig], History::All);

    assert!(report.in_doubt && try_recover(Box::new(image.device())).unwrap().is_in_doubt());
}

#[test]
fn zeros_in_the_place_of_the_last_backup_are_told_of_and_a_mapfile_makes_them_a_loss() {
    for kind in [Kind::Dvd, Kind::Disk] {
        let mut disc = Disc::written(kind, 1000, 0, 0);
        let start = disc.end();

        disc.change(&[Op::Write(0, 400)]);
        let (end, mut image) = (disc.end(), disc.image());

        image[bytes(start)..].fill(0);
        image.resize(bytes(128 * MIB), 0);
        let rig = Rig::disk(&image);
        let (sentence, is_suspect) = try_recover(Box::new(rig.device()))
            .unwrap()
            .open_end(false, false)
            .unwrap();
        let map = Mapfile::parse(&format!(
            "0 +\n0 {} +\n{0} {} -\n",
            bytes(start),
            bytes(end - start)
        ))
        .unwrap();

        assert!(
            sentence.contains("without a closing record") && is_suspect == (kind == Kind::Disk)
        );
        for history in [History::All, History::None] {
            let report = copy_to_image(&[&rig], history).1;

            assert!(
                report.notices.contains(&sentence) && report.in_doubt == is_suspect,
                "{report:?}"
            );
        }
        assert!(try_recover(Box::new(
            Pool::new(&[Member::new(Box::new(rig.device()), Some(map))]).unwrap()
        ))
        .unwrap()
        .is_in_doubt());
    }
}

#[test]
fn a_rescue_takes_the_good_areas_first_and_goes_on_in_another_drive() {
    let disc = Disc::written(Kind::Dvd, 6000, 0, 0);
    let (image, mut map, reads) = (
        tempfile::tempfile().unwrap(),
        None,
        Rc::new(RefCell::new(vec![])),
    );
    let (dirty, seen) = (disc.copy(), reads.clone());

    dirty.lose(2000, 1200);
    dirty.rig.set_quirk(move |cdb, _, result| {
        seen.borrow_mut().extend((cdb[0] == 0x28).then(|| {
            (
                u32::from_be_bytes(*cdb[2..].first_chunk().unwrap()),
                result.is_ok(),
            )
        }));
        result
    });
    assert!(!rescue(&drive_of(&dirty.rig), &image, &mut map)
        .unwrap()
        .is_whole());
    let reads = reads.take();
    let far_side = reads
        .iter()
        .rposition(|&read| read == (5120, true))
        .unwrap();

    assert!(reads[..far_side].iter().filter(|read| !read.1).count() < 16);
    assert!(
        map.as_ref()
            .unwrap()
            .contains(&format!("{:#010X}  {:#010X}  -", bytes(2000), bytes(1200))),
        "{map:?}"
    );

    soil(&disc.rig, 4000..5000);
    assert!(rescue(&drive_of(&disc.rig), &image, &mut map)
        .unwrap()
        .is_whole());
    clean(&disc.rig);
    Disc {
        rig: as_disk(&image),
        ..disc.clone()
    }
    .assert_attaches("two drives");

    let mut other = Disc::format(Rig::blank(Kind::Dvd, 128 * MIB, 0, 0), 6000, None);

    other.model.skip_versions(1);
    other.change(&[Op::Write(0, 6000)]);
    assert!(rescue(&drive_of(&other.rig), &image, &mut map)
        .unwrap_err()
        .to_string()
        .contains("another disc"));
}

#[test]
fn a_rescue_refuses_an_image_that_is_not_what_its_mapfile_says() {
    let mut disc = Disc::written(Kind::Dvd, 3000, 0, 0);
    let earlier = disc.copy();

    disc.change(&[Op::Write(0, 500)]);
    let rescued = || {
        let (image, mut map) = (tempfile::tempfile().unwrap(), None);

        rescue(&drive_of(&disc.rig), &image, &mut map).unwrap();
        (image, map.unwrap())
    };
    let refuses = |source: &Disc, image: &File, map: &str, complaint: &str| {
        let contents = |image| as_disk(image).peek(0, disc.end());
        let before = contents(image);
        let error = rescue(&drive_of(&source.rig), image, &mut Some(map.into())).unwrap_err();

        assert!(error.to_string().contains(complaint), "{error:#}");
        assert!(contents(image) == before);
    };
    let (image, map) = rescued();
    let size = image.metadata().unwrap().len();

    assert!(rescue(&drive_of(&disc.rig), &image, &mut Some(map.clone()))
        .unwrap()
        .is_whole());
    refuses(
        &earlier,
        &image,
        &map,
        "more of the disc than this drive shows",
    );
    let mut twin = Disc::format(blank(Kind::Dvd, 1), 3000, None);

    twin.change(&[Op::Write(0, 3000)]);
    refuses(&twin, &image, "0 ?\n0 2048 ?\n", "another disc");

    image.set_len(0).and_then(|()| image.set_len(size)).unwrap();
    refuses(&disc, &image, &map, "has been changed");
    image.write_all_at(b"a letter", 0).unwrap();
    refuses(&disc, &image, "0 ?\n0 2048 ?\n", "another disc");
}

#[test]
fn a_rescue_goes_on_after_a_power_cut_and_reads_little_twice() {
    let disc = Disc::written(Kind::Dvd, 6000, 0, 0);
    let (image, mut map, sources) = (tempfile::tempfile().unwrap(), None, drive_of(&disc.rig));

    disc.rig.cut_power(200);
    rescue(&sources, &image, &mut map).unwrap_err();
    disc.rig.power_cycle();
    let before = disc.rig.stats().sectors_read;

    assert!(rescue(&drive_of(&disc.rig), &image, &mut map)
        .unwrap()
        .is_whole());
    assert!(disc.rig.stats().sectors_read - before < 5000);
    Disc {
        rig: as_disk(&image),
        ..disc
    }
    .assert_attaches("resumed");
}

#[test]
fn clones_are_pooled_by_position_whether_they_are_unreadable_wrong_or_zeros() {
    let disc = Disc::written(Kind::Dvd, 6000, 0, 0);
    let (first, second, third) = (
        disc.copy(),
        disc.copy(),
        copy_to_image(&[&disc.rig], History::All).0,
    );

    first.lose(1000, 2500);
    first.rig.damage(5000, 600, Damage::Corrupt);
    second.lose(0, 2000);
    second.rig.damage(5300, 600, Damage::Corrupt);
    third.poke(1900, &vec![0; bytes(3000)]);
    first.lose(1900, 100);
    assert!(!copy_to_image(&[&first.rig, &second.rig], History::All)
        .1
        .is_whole());
    third.poke(1900, &disc.rig.peek(1900, 100));

    for history in [History::All, History::Marks] {
        let (rig, report) = copy_to_image(&[&first.rig, &second.rig, &third], history);

        assert!(report.is_whole(), "{report:?}");
        Disc {
            rig,
            ..disc.clone()
        }
        .assert_attaches("pooled");
    }
    assert!(sources(&[&first.rig, &Rig::pressed(&pattern(0, 7000, 7), &[])]).is_err());
}

fn a_volume_is_cloned<L: Conforming>() {
    for kind in L::DISCS {
        let (rig, mut model) = (L::formatted(kind, 1000, 3000, 0), Model::new(1000));
        let mut volume = Player::<L>::open(&rig, &Options::default()).unwrap();

        model.run(&mut volume, &[Op::Write(0, 600)]).unwrap();
        model.run(&mut volume, &workload(0, 1000, 40)).unwrap();
        volume.close().unwrap();
        let (image, report) = copy_to_image(&[&rig], History::All);

        assert!(report.is_whole(), "{kind:?} {report:?}");
        assert!(
            export(&mut try_recover(Box::new(image.device())).unwrap()) == (model.image(), vec![]),
            "{kind:?}"
        );
    }
}

#[test]
fn mdt_slip_and_foreign_discs_are_copied_to_images() {
    a_volume_is_cloned::<Mdt>();
    a_volume_is_cloned::<Slip>();

    let (data, foreign) = (pattern(0, 3000, 1), Rig::pressed(&pattern(0, 3000, 1), &[]));
    let (image, report) = copy_to_image(&[&foreign], History::All);

    assert!(report.is_whole() && report.id.is_none() && image.peek(0, 3000) == data);
    foreign.damage(100, 3, Damage::Unreadable);
    assert_eq!(
        copy_to_image(&[&foreign], History::All).1.lost.damaged,
        [optiblk_testing::logical(100, 3)]
    );
}
