// SPDX-License-Identifier: GPL-2.0

//! Discs that claim more than a real one can have.

use optiblk_core::{
    base::units::{DiscSector, Span},
    error::Error,
    layout::common::{
        format::{Plan, SlipChoices},
        Options,
    },
    ondisc::superblock::LayoutKind,
    ops::format::format,
};
use optiblk_hostile::{sample, Records};
use optiblk_testing::{bytes, pattern, Kind, MdtVolume, Rig, SlipVolume, TestHost, Volume};

/// 128 GiB.
const LARGEST: u32 = 1 << 26;

fn set(record: &mut [u8], offset: usize, values: &[u32]) {
    let encoded: Vec<_> = values
        .iter()
        .flat_map(|value| value.to_le_bytes())
        .collect();
    record[offset..][..encoded.len()].copy_from_slice(&encoded);
}

fn records(rig: &Rig, span: Span<DiscSector>) -> Records {
    Records::find((0..320).chain(span.start.0..span.end.0), |start, len| {
        rig.peek(start, len)
    })
}

/// A CD-R whose superblocks give it this many sectors.
fn inflated_log(sectors: u32) -> Rig {
    let sample = sample(LayoutKind::Log, 1);
    let rig = sample.rig.copy();
    let inflate = |_, record: &mut [u8]| set(record, 24, &[sectors, sectors]);
    sample
        .records
        .forge_all(b'V', inflate, |at, record| rig.poke(at, record));
    rig
}

#[test]
fn a_disc_that_claims_more_than_128_gib_is_refused_before_its_map_is_made() {
    assert!(inflated_log(LARGEST).attach().is_ok());
    let rig = inflated_log(LARGEST + 32);
    let (bytes, commands) = (TestHost::allocated(), rig.stats().commands);
    let error = rig.attach().err().unwrap().to_string();
    assert!(error.ends_with("limit of 128 GiB"), "{error}");
    assert!(TestHost::allocated() - bytes < 1 << 20 && rig.stats().commands - commands < 40);
}

fn within(memory: u64) -> Options {
    Options {
        memory,
        ..Options::default()
    }
}

#[test]
fn tables_that_outgrow_their_memory_are_refused() {
    let log = inflated_log(LARGEST);
    assert!(Volume::open(&log, &within(4 << 20)).is_ok());
    assert_eq!(
        Volume::open(&log, &within(1 << 20)).err(),
        Some(Error::TooLarge(1))
    );
    let slip = sample(LayoutKind::Slip, 0).rig.copy();
    assert!(SlipVolume::open(&slip, &within(1 << 20)).is_ok());
    assert_eq!(
        SlipVolume::open(&slip, &within(2048)).err(),
        Some(Error::TooLarge(0))
    );
}

/// The largest log, read by summaries that are full of what `entry` makes of their sector and an index.
fn log_of(entry: impl Fn(u32, u32) -> [u32; 4]) -> Rig {
    let (rig, records) = (inflated_log(LARGEST), &sample(LayoutKind::Log, 1).records);
    let poke = |at, record: &[u8]| rig.poke(at, record);
    records.forge_all(b'M', |_, record| set(record, 0, &[u32::MAX]), poke);
    let fill = |at, record: &mut [u8]| {
        let entries = u32::try_from((record.len() - bytes(2) - 320) / 16).unwrap();
        let fields: Vec<_> = (0..entries).flat_map(|index| entry(at, index)).collect();
        set(record, bytes(2), &fields);
        set(record, record.len() - 124, &[entries]);
    };
    records.forge_all(b'S', fill, poke);
    rig
}

#[test]
fn a_skip_list_counts_with_the_room_that_it_needs_to_grow() {
    let rig = log_of(|at, index| [3, 1, 0, (1 << 20) + 256 * at + 2 * index]);
    let runs = u64::from(rig.attach().unwrap().status().skip_runs);
    assert!(runs > 4000, "{runs}");
    // The map takes 2 MiB, and a run 16 bytes.
    let open = |bytes_for_each: u64| Volume::open(&rig, &within((2 << 20) + bytes_for_each * runs));
    assert!(open(7 * 16).is_ok());
    assert_eq!(open(3 * 16 - 1).err(), Some(Error::TooLarge(2)));
}

#[test]
fn a_log_whose_every_entry_zeroes_the_whole_volume_is_given_up() {
    let rig = log_of(|at, _| [2, LARGEST, 0, at]);
    assert_eq!(rig.attach().err(), Some(Error::TooLaborious));
}

fn large_disk(layout: LayoutKind, slip: SlipChoices) -> Rig {
    let (rig, layout) = (Rig::blank(Kind::Disk, LARGEST, 0, 0), Some(layout));
    format::<TestHost>(
        &mut rig.device(),
        &Plan {
            layout,
            slip,
            ..Plan::default()
        },
    )
    .unwrap();
    rig
}

#[test]
fn a_defect_table_whose_every_entry_zeroes_the_whole_volume_is_given_up() {
    let rig = large_disk(LayoutKind::Mdt, SlipChoices::default());
    let geometry = MdtVolume::open(&rig, &Options::default())
        .unwrap()
        .status()
        .geometry;
    // A varint of five bytes, however small its value is.
    let long = |value: u64| {
        (0..5).map(move |index| {
            ((value >> (7 * index)).to_le_bytes()[0] & 0x7f) | (u8::from(index < 4) << 7)
        })
    };
    let zeroed = |step: u32| (u64::from(step) << 5) | 6;
    let length: Vec<_> = long(geometry.data.len().into())
        .take(4)
        .zip([0xff, 0xff, 0xff, 0x7f])
        .map(|(byte, mask)| byte & mask)
        .collect();
    let mut body: Vec<_> = long(zeroed(geometry.data.start.0))
        .chain(length.clone())
        .collect();
    body.extend([&[6], &length[..]].concat().repeat(390));
    let fill = |_, page: &mut [u8]| {
        page[26..28].copy_from_slice(&u16::try_from(body.len()).unwrap().to_le_bytes());
        page[28..][..body.len()].copy_from_slice(&body);
    };
    for copy in 0..2 {
        records(&rig, geometry.defect_table(copy))
            .forge_all(b'F', fill, |at, page| rig.poke(at, page));
    }
    assert_eq!(
        MdtVolume::open(&rig, &Options::default()).err(),
        Some(Error::TooLaborious)
    );
}

#[test]
fn a_slip_map_whose_every_entry_zeroes_the_whole_volume_is_given_up() {
    let rig = large_disk(LayoutKind::Slip, SlipChoices::default());
    let mut volume = SlipVolume::open(&rig, &Options::default()).unwrap();
    for sector in (0..8000).map(|index| 4 * index) {
        volume.write(sector, &pattern(0, 2, 1)).unwrap();
    }
    volume.flush().unwrap();
    let status = volume.status();
    let (map, spare, sectors) = (
        status.geometry.map,
        status.geometry.spares.start.0,
        status.condition.superblock.sectors,
    );
    let fill = |_, page: &mut [u8]| {
        for index in 0..u32::from_le_bytes(*page[8..].first_chunk().unwrap()) as usize {
            set(page, 64 + 28 * index, &[2, sectors.0, 0, spare]);
        }
    };
    records(&rig, Span::new(map.start, map.end.back(status.map_left))).forge_all(
        b'P',
        fill,
        |at, page| rig.poke(at, page),
    );
    assert_eq!(
        SlipVolume::open(&rig, &Options::default()).err(),
        Some(Error::TooLaborious)
    );
}
