// SPDX-License-Identifier: GPL-2.0

//! The reports of `samples/qualify-drive` in `tools/testing/records`, replayed against the driver.

use super::*;
use optiblk::measure::{measure, Finding};
use optiblk_core::device::mmc::{Mmc, TraceLine, Transport};
use optiblk_testing::Replay;
use std::{fs, path::Path};

/// The part of a `report` about the first step with this `name`.
fn step<'a>(report: &'a str, name: &str) -> Option<&'a str> {
    report
        .split("\n== ")
        .find(|part| part.lines().next() == Some(name))
}

/// Measures the drive, and returns whether that has succeeded and the findings other than times.
fn findings(drive: impl Transport) -> (bool, Vec<Finding>) {
    let mut all = Vec::new();
    let result = measure(&mut Mmc::<TestHost, _>::new(drive), &mut |finding| {
        all.push(finding)
    });

    all.retain(|(name, _)| !name.ends_with("_ms"));
    (result.is_ok(), all)
}

/// Asserts that the driver still measures and formats as the `report` says.
fn replay(report: &str, name: &str) {
    let (drive, measured) = (Replay::default(), step(report, "measure").unwrap());

    drive.load(measured);
    let (succeeded, findings) = findings(drive.clone());

    assert_eq!(
        (succeeded, drive.is_finished()),
        (measured.contains("\nmeasure: ok"), true),
        "{name}"
    );
    for (finding, value) in findings {
        assert!(
            measured.contains(&format!("\n{finding}: {value}\n")),
            "{name}: {finding} is now {value}"
        );
    }
    if let Some(formatted) = step(report, "format") {
        drive.load(formatted);
        let result = format::<TestHost>(
            &mut Mmc::<TestHost, _>::new(drive.clone()),
            &Plan::default(),
        );

        assert_eq!(
            (result.is_ok(), drive.is_finished()),
            (formatted.contains("\nformat: ok"), true),
            "{name}: {result:?}"
        );
    }
}

#[test]
fn every_report_that_has_been_sent_in_replays() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../records");
    let reports: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();

    assert!(!reports.is_empty());
    for path in reports {
        replay(
            &fs::read_to_string(&path).unwrap(),
            &path.display().to_string(),
        );
    }
}

fn finding(rig: &Rig, name: &str) -> String {
    let (succeeded, all) = findings(rig.clone());

    assert!(succeeded);
    all.into_iter().find(|finding| finding.0 == name).unwrap().1
}

#[test]
fn measuring_tells_the_null_drives_quirks() {
    let cases: [(Kind, &[Quirk], &str, &str); 9] = [
        (
            Kind::Dvd,
            &[Quirk::UndeclaredFua],
            "fua_reads_the_disc",
            "yes",
        ),
        (Kind::Dvd, &[Quirk::IgnoreFua], "fua_reads_the_disc", "no"),
        (DVD_PLUS_RW, &[Quirk::RefuseFua], "fua_accepted", "no"),
        (Kind::Dvd, &[], "flush_extra_sectors", "0"),
        (CD_R, &[], "flush_extra_sectors", "7"),
        (DVD_R, &[], "flush_extra_sectors", "16"),
        (Kind::BluRay, &[Quirk::BlankZeros], "blank_sector", "zeros"),
        (
            Kind::BluRay,
            &[Quirk::BlankEnd],
            "blank_sector",
            "the end of the track (sense 5/63/00)",
        ),
        (
            Kind::Dvd,
            &[Quirk::SlowClose],
            "close_session_sectors",
            "32",
        ),
    ];

    for (kind, quirks, name, value) in cases {
        assert_eq!(
            finding(&blank(kind, quirks), name),
            value,
            "{kind:?} {quirks:?} {name}"
        );
    }
}

#[test]
fn measuring_tells_how_much_of_the_management_area_the_flushes_have_used() {
    for (kind, offset) in [(DVD_R, 4), (Kind::BluRay, 8)] {
        let (rig, mut used) = (blank(kind, &[]), 0u32);

        rig.set_quirk(move |cdb, data, result| match (cdb[0], data) {
            (0xad, Data::In(reply)) => {
                reply[offset..][..4].copy_from_slice(&used.to_be_bytes());
                Ok(reply.len())
            }
            (opcode, _) => {
                used += 16 * u32::from(opcode == 0x35);
                result
            }
        });
        assert_eq!(finding(&rig, "management_used_by_32_flushes"), "512");
    }
}

#[test]
fn a_record_has_the_contents_of_no_sector() {
    let line = |cdb: &[u8], data: &Data<'_>| {
        TraceLine {
            cdb,
            data,
            result: Ok(4),
            time: Default::default(),
        }
        .to_string()
    };

    assert_eq!(line(&[READ, 0], &Data::In(&mut [7; 4])), "2800 0 ok:4");
    assert_eq!(
        line(&[READ, 0], &Data::In(&mut [0; 4])),
        "2800 0 ok:4 zeros"
    );
    assert_eq!(line(&[WRITE, 0], &Data::Out(&[7; 4])), "2a00 0 ok:4");
    assert_eq!(
        line(&[0x51, 0], &Data::In(&mut [7; 6])),
        "5100 0 ok:4 07070707"
    );
}
