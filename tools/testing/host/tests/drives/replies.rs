// SPDX-License-Identifier: GPL-2.0

//! What the driver concludes from the replies of real drives, in the corpus's `drive-replies`.

use optiblk_core::{
    base::{
        time::Duration,
        units::{DiscSector, Sectors, Span},
    },
    device::{
        mmc::{Data, Mmc, Transport},
        sense::Sense,
        Access, Drive, DriveError, Medium, Result,
    },
    layout::common::format::Plan,
};
use optiblk_testing::TestHost;
use std::{collections::HashMap, env, fs, path::PathBuf};

fn corpus_file(name: &str) -> String {
    let corpus = PathBuf::from(env::var_os("OPTIBLK_CORPUS").expect("OPTIBLK_CORPUS is not set"));

    fs::read_to_string(corpus.join("drive-replies").join(name)).unwrap()
}

/// A drive that has one reply for each query, by its opcode and bytes 2 to 5, and refuses all else.
#[derive(Default)]
struct Canned(HashMap<(u8, u32), Vec<u8>>);

impl Transport for Canned {
    fn execute(&mut self, cdb: &[u8], data: &mut Data<'_>, _: Duration) -> Result<usize> {
        let key = (cdb[0], u32::from_be_bytes(*cdb[2..].first_chunk().unwrap()));

        match (self.0.get(&key), data) {
            _ if cdb[0] == 0 => Ok(0),
            (Some(reply), Data::In(buffer)) => {
                let len = reply.len().min(buffer.len());

                buffer[..len].copy_from_slice(&reply[..len]);
                Ok(len)
            }
            _ => Err(DriveError::Sense(Sense::new(5, 0x24, 0))),
        }
    }

    fn max_sectors(&self) -> Sectors {
        Sectors(32)
    }

    fn foreign_errors(&self) -> u32 {
        0
    }
}

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers
        .iter()
        .flat_map(|number| number.to_be_bytes())
        .collect()
}

/// One section of what `dvd+rw-mediainfo` prints: its heading, and its lines as names and values.
struct Section<'a> {
    heading: &'a str,
    fields: Vec<(&'a str, &'a str)>,
}

/// The number that `text` begins with.
fn leading_number(text: &str) -> u32 {
    let digits: String = text
        .trim()
        .chars()
        .take_while(char::is_ascii_digit)
        .collect();

    digits.parse().unwrap()
}

impl Section<'_> {
    fn text(&self, name: &str) -> Option<&str> {
        self.fields
            .iter()
            .find(|field| field.0 == name)
            .map(|field| field.1)
    }

    fn number(&self, name: &str) -> Option<u32> {
        self.text(name).map(leading_number)
    }

    /// The position of the field's value among these `values`.
    fn code(&self, name: &str, values: &[&str]) -> u32 {
        let position = values
            .iter()
            .position(|&value| Some(value) == self.text(name));

        position.unwrap_or(0).try_into().unwrap()
    }

    fn disc_information(&self) -> Vec<u8> {
        let disc = self.code("Disc status", &["blank", "appendable", "complete", "other"]);
        let session = self.code(
            "State of Last Session",
            &["empty", "incomplete", "reserved/damaged", "complete"],
        );
        let background = self.code(
            "BG Format Status",
            &["", "suspended", "in progress", "complete"],
        );
        let [sessions, first, last] = ["Number of Sessions", "\"Next\" Track", "Number of Tracks"]
            .map(|name| self.number(name).unwrap_or(1));

        words(&[
            (32 << 16) | (session << 10) | (disc << 8) | 1,
            (sessions << 24) | (first << 16) | (last << 8) | background,
            0,
            0,
        ])
    }

    fn track_information(&self, number: u32, session: u32) -> Vec<u8> {
        let state = self.text("Track State").unwrap();
        let flag = |word: &str, bit: u32| if state.contains(word) { bit } else { 0 };
        let [start, next, free, size, last] = [
            "Track Start Address",
            "Next Writable Address",
            "Free Blocks",
            "Track Size",
            "Last Recorded Address",
        ]
        .map(|name| self.number(name));
        let is_blank = next == start;
        let valid = u32::from(next.is_some()) | (u32::from(last.is_some()) << 1);
        let flags = flag("damaged", 0x20 << 16)
            | (u32::from(is_blank) << 14)
            | flag("incremental", 0x2000)
            | 0x100
            | valid;
        let [start, next, free, size, last] =
            [start, next, free, size, last].map(|field| field.unwrap_or(0));

        words(&[
            (34 << 16) | (number << 8) | session,
            flags,
            start,
            next,
            free,
            0,
            size,
            last,
            0,
        ])
    }

    fn format_capacities(&self) -> Vec<u8> {
        let descriptors = self.fields.iter().flat_map(|&(name, value)| {
            let kind = match name {
                "unformatted" => 1 << 24,
                "formatted" => 2 << 24,
                _ => u32::from_str_radix(&name[..2], 16).unwrap() << 26,
            };

            [leading_number(value), kind]
        });
        let mut all: Vec<_> = descriptors.collect();

        all.insert(0, 4 * u32::try_from(all.len()).unwrap());
        words(&all)
    }
}

/// The drive that would make `dvd+rw-mediainfo` print this `report`.
fn from_report(report: &str) -> Canned {
    let (mut sections, mut drive) = (Vec::<Section<'_>>::new(), Canned::default());
    let mut disc = (1, 1);

    for line in report.lines() {
        match line.strip_prefix(' ').and_then(|line| line.split_once(':')) {
            Some((name, value)) => sections
                .last_mut()
                .unwrap()
                .fields
                .push((name.trim(), value.trim())),
            None => sections.push(Section {
                heading: line,
                fields: vec![],
            }),
        }
    }
    for section in sections {
        let mut add = |opcode, address, reply| drop(drive.0.insert((opcode, address), reply));

        if let Some(medium) = section.text("Mounted Media") {
            let profile = u32::from_str_radix(&medium[..2], 16).unwrap();

            add(0x46, 0, words(&[4, profile]));
            add(
                0x46,
                0x38 << 16,
                words(&[
                    12,
                    profile,
                    (0x38 << 16) | (u32::from(medium.contains("POW")) << 8) | 4,
                    0,
                ]),
            );
        } else if let Some(sessions) = section.number("Number of Sessions") {
            disc = (sessions, section.number("\"Next\" Track").unwrap_or(1));
            add(0x51, 0, section.disc_information());
        } else if let Some(number) = section
            .heading
            .strip_prefix("READ TRACK INFORMATION[#")
            .map(leading_number)
        {
            // The report leaves the session out. Each earlier session in these samples has one track.
            let session = if number >= disc.1 { disc.0 } else { number };

            add(0x52, number, section.track_information(number, session));
        } else if section.heading.starts_with("READ FORMAT CAPACITIES") {
            add(0x23, 0, section.format_capacities());
        } else if let Some(capacity) = section.heading.strip_prefix("READ CAPACITY:") {
            add(
                0x25,
                0,
                words(&[leading_number(capacity).saturating_sub(1), 2048]),
            );
        } else if let Some((track, start)) = section
            .text("Multi-session Info")
            .and_then(|text| text[1..].split_once('@'))
        {
            add(
                0x43,
                1 << 24,
                words(&[
                    (10 << 16) | 0x101,
                    leading_number(track) << 8,
                    leading_number(start),
                ]),
            );
        }
    }
    drive
}

/// The descriptions of the discs in a file of reports.
fn described(name: &str) -> Vec<Medium> {
    let reports = corpus_file(name);

    reports
        .split("\n\n")
        .map(|report| {
            Mmc::<TestHost, _>::new(from_report(report))
                .medium()
                .unwrap()
        })
        .collect()
}

fn takes_a_volume(medium: &Medium) -> bool {
    Plan::default().measure::<TestHost>(medium).is_ok()
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn an_lg_bd_r_takes_a_volume_while_blank_and_none_once_growisofs_has_written_it() {
    let [blank, written] = described("bd-r_blank-then-pow_lg-wh16ns40.txt")[..] else {
        panic!()
    };

    assert_eq!(
        (blank.access, blank.capacity, blank.next),
        (
            Access::Sequential,
            DiscSector(12_219_392),
            Some(DiscSector(0))
        )
    );
    assert!(blank.is_blank() && !blank.pseudo_overwrite && takes_a_volume(&blank));
    assert_eq!(
        (written.recorded, written.capacity, written.last_session),
        (DiscSector(7_925_792), DiscSector(12_088_320), DiscSector(0))
    );
    assert!(written.pseudo_overwrite && !takes_a_volume(&written));
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn a_blank_bd_r_that_shows_pseudo_overwrite_and_a_last_recorded_address_is_blank() {
    let medium = described("bd-r_blank-lra-valid_liteon-ihbs112.txt")[0];

    assert!(medium.is_blank() && !medium.pseudo_overwrite && takes_a_volume(&medium));
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn the_first_session_of_a_dvd_r_costs_what_the_driver_expects() {
    let [blank, used] = described("dvd-r_blank-then-tiny-first-session_lg-gsa4040b.txt")[..] else {
        panic!()
    };

    assert_eq!(used.next, Some(DiscSector::at(blank.first_session)));
    assert_eq!(
        (used.recorded, used.open, used.capacity),
        (DiscSector(16), false, blank.capacity)
    );
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn a_camcorders_dvd_r_is_open_with_four_tracks_of_which_the_first_is_empty() {
    let mut drive = Mmc::<TestHost, _>::new(from_report(&corpus_file(
        "dvd-r_open-five-tracks_asus-drw2014l1t.txt",
    )));
    let medium = drive.medium().unwrap();

    assert_eq!((medium.tracks, medium.open, medium.links), (4, true, true));
    assert_eq!(
        (medium.recorded, medium.next),
        (DiscSector(677_728), Some(DiscSector(677_744)))
    );
    assert!(drive.track(1).unwrap().recorded.is_empty());
    assert_eq!(
        drive.track(2).unwrap().recorded,
        Span::at(DiscSector(12_288), Sectors(256))
    );
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn dvd_rws_after_failed_burns_count_as_used_and_can_be_formatted_to_their_full_size() {
    for name in [
        "dvd-rw_damaged-wild-capacity_asus-drw1608p2.txt",
        "dvd-rw_zero-tracks_lg-gh22ls40.txt",
    ] {
        let medium = described(name)[0];

        assert_eq!(
            (medium.access, medium.capacity),
            (Access::Unformatted, DiscSector(2_297_888)),
            "{name}"
        );
        assert!(
            !medium.is_blank() && medium.recorded <= DiscSector(132_800) && takes_a_volume(&medium),
            "{name}"
        );
    }
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn a_dvd_plus_rw_with_a_suspended_format_has_its_full_size() {
    let mut drive = Mmc::<TestHost, _>::new(from_report(&corpus_file(
        "dvd+rw_format-suspended_benq-dw1640.txt",
    )));
    let medium = drive.medium().unwrap();

    assert_eq!(
        (medium.access, medium.capacity),
        (Access::Overwrite, DiscSector(2_295_104))
    );
    assert_eq!(
        drive.require_recorder().unwrap().set_formatting(false),
        Ok(true)
    );
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn a_dvd_plus_r_with_three_closed_sessions_goes_on_after_the_gap() {
    let medium = described("dvd+r_three-closed-sessions_nec-nd1300a.txt")[0];

    assert_eq!(
        (medium.next, medium.last_session, medium.recorded),
        (
            Some(DiscSector(2_237_440)),
            DiscSector(1_339_392),
            DiscSector(2_235_392)
        )
    );
    assert_eq!((medium.tracks, medium.open), (3, false));
}

/// The replies to READ TRACK INFORMATION in a table of raw bytes.
fn raw_tracks(name: &str) -> Vec<Vec<u8>> {
    let table = corpus_file(name);
    let rows = table
        .lines()
        .map(|line| line.split('\t').collect::<Vec<_>>());
    let bytes = |hex: &str| {
        hex.split(' ')
            .map(|byte| u8::from_str_radix(byte, 16).unwrap())
            .collect()
    };

    rows.filter(|row| row[1].starts_with("52"))
        .map(|row| bytes(row[2]))
        .collect()
}

/// A drive with a closed CD of this `profile` and this many `sectors`, whose one track is `track`.
fn closed_cd(profile: u32, sectors: u32, track: Vec<u8>) -> Mmc<TestHost, Canned> {
    Mmc::new(Canned(HashMap::from([
        ((0x46, 0), words(&[4, profile])),
        ((0x51, 0), words(&[0x20_0e01, 0x0101_0100, 0, 0])),
        ((0x25, 0), words(&[sectors - 1, 2048])),
        ((0x52, 1), track),
    ])))
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn seven_drives_agree_on_a_cd_track_whatever_follows_the_declared_length() {
    let tracks = raw_tracks("cd_tao-51623-sectors_raw-seven-drives.tsv");

    assert_eq!(tracks.len(), 4);
    // One drive counts the two sectors of the run-out.
    for (mut reply, end) in tracks.into_iter().zip([51_625, 51_623, 51_623, 51_623]) {
        let declared = 2 + usize::from(reply[1]);

        reply
            .iter_mut()
            .skip(declared)
            .for_each(|stale| *stale ^= 0x55);
        let track = closed_cd(0x09, end, reply).track(1).unwrap();

        assert_eq!(
            (track.recorded, track.session),
            (Span::new(DiscSector(0), DiscSector(end)), 1)
        );
    }
}

#[test]
#[ignore = "OPTIBLK_CORPUS is not set"]
fn a_cd_rw_counts_as_formatted_only_with_fixed_packets() {
    let tracks = raw_tracks("cd-rw_formatted-and-not_raw.tsv");
    let described = tracks
        .into_iter()
        .zip([295_264, 34_177])
        .map(|(track, sectors)| {
            let medium = closed_cd(0x0a, sectors, track).medium().unwrap();

            (medium.access, medium.recorded.0)
        });

    assert_eq!(
        described.collect::<Vec<_>>(),
        [(Access::Overwrite, 295_264), (Access::Unformatted, 34_177)]
    );
}
