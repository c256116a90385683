// SPDX-License-Identifier: GPL-2.0

//! The Python reader knows the log only from `Documentation/format.md`, and so tests that page.

use super::*;
use crate::{
    conformance::reader::{image, python},
    log::bytes::reseal,
};
use optiblk_core::{device::Drive, layout::common::history::Point, ops::seal::seal};

/// Runs the reader on the first `sectors` of the story's disc.
fn run(name: &str, story: &Story, sectors: u32, arguments: &[&str]) -> Vec<u8> {
    python(&story.rig.peek(0, sectors), arguments)
        .unwrap_or_else(|error| panic!("{name} {arguments:?}: {error}"))
}

/// Compares the reader's list of points, the present and the points around the reverts with the model.
fn extract(name: &str, story: &Story, sectors: u32) {
    let run = |arguments: &[&str]| run(name, story, sectors, arguments);
    let all = points(&story.rig);
    let line = |NamedPoint(point, name): &NamedPoint| {
        let Point {
            number,
            end,
            time,
            written,
            origin,
            ..
        } = point;
        format!(
            "{number} {end} {time} {written} {origin} {}\n",
            name.as_str()
        )
    };
    let listed = all.iter().map(line).collect::<Vec<_>>().concat();
    assert_eq!(String::from_utf8(run(&["points"])).unwrap(), listed);
    assert!(run(&["volume"]) == story.model.image(), "{name}");
    let reverts = all
        .iter()
        .filter(|NamedPoint(point, _)| point.origin != PointNumber::NONE)
        .map(|NamedPoint(point, _)| point.number.0);
    assert!(reverts.clone().count() > 0);
    for number in reverts
        .flat_map(|number| [number, number + 2])
        .chain([1, story.newest() / 2])
    {
        if let Some((model, _)) = story.past.get(number as usize - 1) {
            assert!(
                run(&["volume", &number.to_string()]) == model.image(),
                "{name} at {number}"
            );
        }
    }
}

#[test]
fn the_python_reader_extracts_a_disk() {
    extract("disk", &Story::random(Kind::Disk, 1), 96 * MIB);
}

#[test]
fn the_python_reader_extracts_a_disk_without_its_mapping_records_and_a_summary() {
    let story = Story::random(Kind::Disk, 2);
    let summary = points(&story.rig)[9].0.end.0 - 1;
    records(&story.rig, b'M')
        .into_iter()
        .chain([summary])
        .for_each(|at| story.rig.poke(at, &[0; 2048]));
    extract("damaged", &story, 96 * MIB);
}

#[test]
fn the_python_reader_extracts_a_dvd_with_a_torn_end() {
    let mut story = Story::random(Kind::Dvd, 3);
    let mut volume = story.rig.attach().unwrap();
    story.run(&mut volume, &[Op::Write(0, 1)]);
    let (start, mut torn) = (volume.status().end.0, story.model.clone());
    torn.run(&mut volume, &[Op::Write(0, 1), Op::Flush])
        .unwrap();
    story.rig.poke(start, &[1; 2048]);
    story.note(&volume, "");
    extract("torn", &story, 96 * MIB);
}

#[test]
fn the_python_reader_extracts_a_sealed_cd() {
    let story = Story::random(Kind::Sequential(Media::CdR), 4);
    seal::<TestHost>(&mut story.rig.device(), true).unwrap();
    extract(
        "sealed",
        &story,
        story.rig.device().medium().unwrap().recorded.0,
    );
}

#[test]
fn the_python_reader_lets_mapping_records_stand_in_for_three_summaries() {
    let story = Story::random(Kind::Sequential(Media::DvdR), 6);
    records(&story.rig, b'S')[1..4]
        .iter()
        .for_each(|&at| story.rig.poke(at, &[0; 2048]));
    assert!(run("covered", &story, 96 * MIB, &["volume"]) == story.model.image());
}

#[test]
fn the_python_reader_refuses_the_flag_1000h_in_a_mapping_sector_or_a_point_but_not_in_a_summary() {
    let base = Story::random(Kind::Disk, 1).rig;
    let complaint = |rig: &Rig| python(&image(rig), &["points"]).err();
    let is_refused = |rig: &Rig| complaint(rig).is_some_and(|text| text.contains("newer format"));
    let last = *records(&base, b'S').last().unwrap();
    // The tag gives the number of sectors in the summary.
    let len = u32::from(base.peek(last, 1)[2018]);
    let with_flag_in_summary = |before_end: usize| {
        let rig = base.copy();

        reseal(&rig, last + 1 - len, len, |record| {
            record[bytes(len) - before_end + 1] |= 0x10
        });
        rig
    };
    let (footer, point) = (with_flag_in_summary(128), with_flag_in_summary(320 - 24));

    for at in records(&base, b'M') {
        reseal(&base, at, 1, |record| record[33] |= 0x10);
    }
    assert_eq!(complaint(&footer), None);
    assert_eq!([is_refused(&base), is_refused(&point)], [true; 2]);
}
