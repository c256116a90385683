// SPDX-License-Identifier: GPL-2.0

//! Formatting, and what a computer without optiblk sees.

use super::{attach, filled, formatted, plan, reattach, record_writes, with, CD, DVD, SECTORS};
use optiblk_core::{
    base::{time::Duration, units::Sectors},
    device::{
        mmc::{Data, Transport},
        Drive,
    },
    error::Error,
    layout::common::{
        format::{Event, Plan},
        Share,
    },
    ondisc::{
        notice::{Extras, File, Guide},
        superblock::LayoutKind,
    },
    ops::format::{change_notice, format},
};
use optiblk_sim::{Damage, Media};
use optiblk_testing::{bytes, workload, Kind, Model, Op, Rig, TestHost, MIB};
use std::cell::RefCell;

fn contains(data: &[u8], text: &[u8]) -> bool {
    data.windows(text.len()).any(|window| window == text)
}

fn works(rig: &Rig) {
    let (mut volume, mut model) = (attach(rig).unwrap(), Model::new(SECTORS));
    model.run(&mut volume, &[Op::Write(0, 40)]).unwrap();
    reattach(rig, volume, &model);
}

#[test]
fn full_sized_discs_get_mdt_and_six_percent_of_spares_without_being_written() {
    for kind in Kind::MDT.into_iter().filter(|&kind| kind != Kind::Disk) {
        let rig = Rig::full_size(kind, 0);
        let writes = record_writes(&rig);
        let status = attach(&rig.format(None)).unwrap().status();
        let (superblock, geometry) = (status.condition.superblock, status.geometry);
        let permille = |sectors: Sectors| u64::from(sectors) * 1000 / u64::from(superblock.end.0);
        assert_eq!(
            (superblock.layout, status.certified.0),
            (LayoutKind::Mdt, 0)
        );
        assert!(
            (59..=60).contains(&permille(geometry.spares.len())),
            "{status}"
        );
        assert!(permille(superblock.sectors) > 920, "{status}");
        assert!(kind != CD || geometry.table_packets == 8);
        let written: usize = writes.take().iter().map(ExactSizeIterator::len).sum();
        assert!(
            written < superblock.end.0 as usize / 50,
            "{kind:?}: {written}"
        );
    }
}

#[test]
fn a_format_in_the_foreground_shows_its_progress() {
    for kind in [CD, Kind::Rewritable(Media::DvdRw)] {
        let events = RefCell::new(Vec::new());
        let watch = |event| events.borrow_mut().push(event);
        with(
            Rig::blank(kind, 16 * MIB, 0, 0),
            &Plan {
                watch: Some(&watch),
                ..plan(SECTORS, 1024)
            },
        );
        let done = events.take().into_iter().map(|event| match event {
            Event::Progress("formatting", done) => done,
            _ => panic!("{event:?}"),
        });
        let done: Vec<_> = done.collect();
        assert!(
            done.len() > 3 && done.is_sorted() && done.last() > Some(&0x8000),
            "{done:?}"
        );
    }
}

#[test]
fn a_recorded_disc_is_blanked_or_reformatted() {
    for kind in [CD, Kind::Rewritable(Media::DvdRw)] {
        let rig = Rig::blank(kind, 16 * MIB, 0, 0);
        let mut drive = rig.device();
        // Write parameters of zeros ask for packets.
        let mut list = [0; 60];
        list[8..10].copy_from_slice(&[0x05, 50]);
        let select = [0x55, 0x10, 0, 0, 0, 0, 0, 0, 60, 0];
        rig.device().medium().unwrap();
        rig.clone()
            .execute(&select, &mut Data::Out(&list), Duration::from_secs(1))
            .unwrap();
        drive
            .write(optiblk_core::base::units::DiscSector(0), &[7; bytes(64)])
            .and_then(|()| drive.flush())
            .unwrap();
        assert!(!drive.medium().unwrap().is_blank());
        works(&with(rig, &plan(SECTORS, 1024)));
    }
}

#[test]
fn formatting_again_leaves_nothing_of_the_old_volume() {
    for kind in Kind::MDT {
        let (rig, mut volume, mut model) = filled(kind);
        model.run(&mut volume, &workload(1, SECTORS, 100)).unwrap();
        volume.close().unwrap();
        works(&with(rig, &plan(SECTORS, 1024)));
    }
}

#[test]
fn a_cut_during_format_leaves_a_disc_that_can_be_formatted() {
    for kind in Kind::MDT {
        for commands in 0.. {
            let rig = Rig::blank(kind, 16 * MIB, 0, commands);
            rig.cut_power(commands);
            let finished = format::<TestHost>(&mut rig.device(), &plan(SECTORS, 1024)).is_ok();
            rig.power_cycle();
            if finished || attach(&rig).is_ok() {
                works(&rig);
            }
            works(&with(rig, &plan(SECTORS, 1024)));
            if finished {
                break;
            }
        }
    }
}

#[test]
fn no_sector_of_the_volume_lies_where_other_systems_look() {
    for kind in [CD, DVD, Kind::Disk] {
        let end = 16 * MIB;
        let rig = Rig::blank(kind, end, 0, 0);
        let rig = with(rig, &plan(SECTORS, 1024));
        [256, end - 257, end - 1]
            .into_iter()
            .for_each(|at| rig.poke(at, &[2; bytes(1)]));
        let rig = with(
            rig,
            &Plan {
                sectors: None,
                ..plan(0, 1024)
            },
        );
        let outside = || [rig.peek(0, 320), rig.peek(end - 320, 320)];
        let before = outside();
        let mut volume = attach(&rig).unwrap();
        let sectors = volume.status().geometry.data.len().0;
        Model::new(sectors)
            .run(&mut volume, &[Op::Write(0, sectors)])
            .unwrap();
        volume.close().unwrap();
        assert!(outside() == before);
        assert!(
            rig.peek(16, 1).starts_with(b"\x01CD001") && rig.peek(17, 1).starts_with(b"\xffCD001")
        );
        assert!([256, end - 257, end - 1]
            .into_iter()
            .all(|at| rig.peek(at, 1) == [0; bytes(1)]));
    }
}

#[test]
fn the_notice_can_be_changed_and_the_inner_one_follows_until_the_volume_is_used() {
    const FILES: [File<'static>; 1] = [File {
        name: "a.txt",
        data: b"first file",
    }];
    let extras = |boot, files| Plan {
        extras: Extras {
            boot: Some(boot),
            files,
            guide: Guide {
                readme: if <[_]>::is_empty(files) {
                    b"new readme"
                } else {
                    b"the readme"
                },
                format: b"the format",
                reader: b"the reader",
            },
        },
        notice: Some(Sectors(64)),
        ..plan(SECTORS, 1024)
    };
    let rig = with(
        Rig::blank(CD, 16 * MIB, 0, 0),
        &extras(b"first loader", &FILES),
    );
    let inner = || attach(&rig).unwrap().read(0, 64).unwrap();
    assert!(
        contains(&rig.peek(0, 400), b"first file") && contains(&rig.peek(0, 400), b"first loader")
    );
    assert!(contains(&inner(), b"needs a file system") && contains(&inner(), b"first loader"));

    change_notice::<TestHost>(&mut rig.device(), &extras(b"second loader", &[])).unwrap();
    assert!(
        !contains(&rig.peek(0, 384), b"first") && contains(&rig.peek(0, 384), b"second loader")
    );
    for kept in ["the readme", "optiblk-format.txt", "optiblk-reader.py"] {
        assert!(contains(&rig.peek(0, 32), kept.as_bytes()), "{kept}");
    }
    assert!(!contains(&inner(), b"first") && contains(&inner(), b"second loader"));

    let mut volume = attach(&rig).unwrap();
    volume
        .write(900, &[1; bytes(1)])
        .and_then(|()| volume.close())
        .unwrap();
    let before = inner();
    change_notice::<TestHost>(&mut rig.device(), &extras(b"third loader", &[])).unwrap();
    assert!(contains(&rig.peek(0, 384), b"third loader") && inner() == before);

    let large = vec![1; bytes(65)];
    let refused = change_notice::<TestHost>(&mut rig.device(), &extras(&large, &[]));
    assert_eq!(
        refused,
        Err(Error::NoticeFull {
            wanted: Sectors(65),
            found: Sectors(64)
        })
    );
    assert_eq!(rig.stats().violations, 0);
}

#[test]
fn a_cut_while_the_notice_changes_harms_no_data() {
    for kind in [CD, DVD] {
        let (base, volume, model) = filled(kind);
        volume.close().unwrap();
        let plan = Plan {
            extras: Extras {
                boot: Some(b"loader"),
                files: &[],
                ..Extras::default()
            },
            ..Plan::default()
        };
        for cut in 0.. {
            let rig = base.copy();
            rig.cut_power(cut);
            let finished = change_notice::<TestHost>(&mut rig.device(), &plan).is_ok();
            rig.power_cycle();
            model.check(&mut attach(&rig).unwrap());
            if finished {
                break;
            }
        }
    }
}

#[test]
fn defects_where_the_fixed_parts_belong_are_worked_around() {
    let status = attach(&formatted(DVD)).unwrap().status();
    let [main, secondary] = optiblk_core::layout::mdt::info_packets(&status.condition.superblock);
    for damage in [Damage::Weak, Damage::Unwritable] {
        for (at, warned) in [
            (16, true),
            (32, false),
            (main.0, false),
            (secondary.0, false),
            (16 * MIB - 16, false),
        ] {
            let rig = Rig::blank(DVD, 16 * MIB, 0, 0);
            rig.damage(at, 16, damage);
            let events = RefCell::new(Vec::new());
            let watch = |event| events.borrow_mut().push(event);
            works(&with(
                rig,
                &Plan {
                    watch: Some(&watch),
                    ..plan(SECTORS, 1024)
                },
            ));
            assert_eq!(
                events.take().contains(&Event::NoticeDamaged),
                warned,
                "{at}"
            );
        }
    }
}

#[test]
fn a_bad_plan_is_refused_before_anything_is_written() {
    let twins = [
        File {
            name: "a-b",
            data: b"",
        },
        File {
            name: "A_B",
            data: b"",
        },
    ];
    let plans = [
        (
            Plan {
                layout: Some(LayoutKind::Log),
                ..Plan::default()
            },
            "does not suit",
        ),
        (plan(SECTORS, 16), "at least 8 packets"),
        (
            Plan {
                spares: Some(Share::Permille(990)),
                ..plan(SECTORS, 0)
            },
            "no room",
        ),
        (plan(16 * MIB, 1024), "the size must be"),
        (
            Plan {
                extras: Extras {
                    boot: None,
                    files: &twins,
                    ..Extras::default()
                },
                ..Plan::default()
            },
            "same name",
        ),
        (
            Plan {
                extras: Extras {
                    boot: Some(&[]),
                    files: &[],
                    ..Extras::default()
                },
                ..Plan::default()
            },
            "is empty",
        ),
    ];
    for kind in [DVD, CD] {
        let (rig, volume, model) = filled(kind);
        volume.close().unwrap();
        let before = rig.stats().sectors_written;
        for (plan, words) in &plans {
            let error = format::<TestHost>(&mut rig.device(), plan)
                .unwrap_err()
                .to_string();
            assert!(error.contains(words), "{error}");
        }
        assert_eq!(rig.stats().sectors_written, before);
        model.check(&mut attach(&rig).unwrap());
    }
    let once = format::<TestHost>(
        &mut Rig::blank(Kind::Dvd, 16 * MIB, 0, 0).device(),
        &plan(SECTORS, 1024),
    );
    assert_eq!(once, Err(Error::WrongLayout));
    let small = format::<TestHost>(
        &mut Rig::blank(DVD, 2 * MIB, 0, 0).device(),
        &Plan::default(),
    );
    assert!(
        matches!(small, Err(Error::TooSmall { wanted, .. }) if wanted.size() > 2 << 20),
        "{small:?}"
    );
}
