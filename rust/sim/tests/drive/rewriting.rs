// SPDX-License-Identifier: GPL-2.0

//! Rewritable media: formatting, blanking, overwriting, wear and scratches.

use crate::rig::*;
use optiblk_sim::{image, Config, Damage, Error, Fault, Media, Status, Transfer, SECTOR_BYTES};

const REWRITABLE: [Media; 5] = [
    Media::CdRw,
    Media::DvdRw,
    Media::DvdPlusRw,
    Media::DvdRam,
    Media::BdRe,
];

const FORMATTING: Code = (2, 4, 4);
const OUT_OF_SEQUENCE: Code = (5, 0x2c, 0);
const CANNOT_FORMAT: Code = (5, 0x30, 6);
const NOT_FORMATTED: Code = (5, 0x30, 0x10);
const WRONG_MODE: Code = (5, 0x64, 0);

fn ask_for_packets(rig: &mut Rig) {
    let mut list = [0; 60];
    list[8..14].copy_from_slice(&[5, 50, 0x40, 0x27, 0x0a, 0]);
    list[21] = 32;
    rig.run(&cdb10(0x55, 0x10, 0, list.len()), Transfer::Out(&list))
        .unwrap();
}

fn format_unit(rig: &mut Rig, kind: u8, parameter: u8, immediate: bool) -> Result<(), Code> {
    let list = [
        0,
        u8::from(immediate) << 1,
        0,
        8,
        0xff,
        0xff,
        0xff,
        0xff,
        kind << 2,
        0,
        0,
        parameter,
    ];
    rig.run(&[4, 0x11, 0, 0, 0, 0], Transfer::Out(&list))
        .map(drop)
}

/// Formats the whole disc.
fn format(rig: &mut Rig, media: Media, immediate: bool) -> Result<(), Code> {
    ask_for_packets(rig);
    match media {
        Media::CdRw => format_unit(rig, 0x10, 32, immediate),
        Media::DvdPlusRw => format_unit(rig, 0x26, 0, immediate),
        Media::BdRe => format_unit(rig, 0x31, 0, immediate),
        _ => format_unit(rig, 0, 0, immediate),
    }
}

/// A disc whose format is complete.
fn formatted(media: Media, store: Sparse) -> Rig {
    let mut rig = Rig::with(Rig::config(), store);
    format(&mut rig, media, false).unwrap();
    (0..64).for_each(|_| rig.ready().unwrap());
    rig
}

fn small(media: Media) -> Rig {
    formatted(media, Sparse::blank(media, Some(8192)))
}

fn put(rig: &mut Rig, start: u32, data: &[u8]) -> Result<(), Code> {
    rig.run(
        &cdb10(0x2a, 0, start, data.len() / SECTOR_BYTES),
        Transfer::Out(data),
    )
    .map(drop)
}

fn profile(rig: &mut Rig) -> u8 {
    rig.ask(&cdb10(0x46, 1, 0, 8)).unwrap()[7]
}

fn capacity(rig: &mut Rig) -> u32 {
    be32(&rig.ask(&cdb10(0x25, 0, 0, 0)).unwrap(), 0) + 1
}

#[test]
fn each_medium_is_sold_in_its_own_state() {
    let sold = [
        (0x0a, 0x10, Ok(())),
        (0x14, 0x10, Ok(())),
        (0x1a, 0x10, Err(NOT_FORMATTED)),
        (0x12, 0x1f, Ok(())),
        (0x43, 0x10, Err(NOT_FORMATTED)),
    ];
    for ((media, wanted), after) in REWRITABLE
        .into_iter()
        .zip(sold)
        .zip([0x0a, 0x13, 0x1a, 0x12, 0x43])
    {
        let mut rig = Rig::new(media);
        rig.parameters([0, 0xc5]).unwrap();
        assert_eq!(
            (profile(&mut rig), rig.disc_info()[2], rig.write(0..32)),
            wanted,
            "{media}"
        );
        let mut rig = formatted(media, Sparse::blank(media, None)).reloaded();
        assert_eq!(
            (profile(&mut rig), capacity(&mut rig), rig.next()),
            (after, media.sectors(), None)
        );
        assert!(
            rig.0.store_mut().unwrap().pages_used() < 4,
            "the image stays sparse"
        );
    }
    assert_eq!(
        format_unit(&mut Rig::new(Media::DvdPlusR), 0, 0, false),
        Err(CANNOT_FORMAT)
    );

    let mut rig = Rig::with(Rig::config(), Sparse::blank(Media::BdRe, None));
    format_unit(&mut rig, 0, 0, false).unwrap();
    assert_eq!(capacity(&mut rig), 11_826_176);
    assert_eq!(rig.write(11_826_176..11_826_208), Err(BLANK));
}

#[test]
fn random_overwrites_match_a_model() {
    for (media, seed) in REWRITABLE.into_iter().cycle().zip(0..20u64) {
        let (mut rig, mut model) = (small(media), vec![0; 512 * SECTOR_BYTES]);
        let alignment = if matches!(media, Media::CdRw | Media::DvdRw) {
            media.block_sectors()
        } else {
            1
        };
        let mut state = seed;
        let mut below = |limit: u32| {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            u32::try_from(state >> 33).unwrap() % limit
        };
        let mut end = 0;
        for version in 1..=600 {
            let (len, writes) = (1 + below(100), below(2) == 0);
            let len = if writes {
                len.next_multiple_of(alignment)
            } else {
                len
            };
            let start = match below(3) {
                0 if end + len <= 512 => end,
                _ => below(512 - len) & !if writes { alignment - 1 } else { 0 },
            };
            let range = start as usize * SECTOR_BYTES..(start + len) as usize * SECTOR_BYTES;
            if writes {
                model[range.clone()].copy_from_slice(&pattern(version * 100..version * 100 + len));
                put(&mut rig, start, &model[range]).unwrap();
                end = start + len;
            } else if below(4) == 0 {
                assert!(
                    rig.read_fua(start..start + len).unwrap() == model[range],
                    "{media} {seed}"
                );
            } else {
                assert!(
                    rig.read(start..start + len).unwrap() == model[range],
                    "{media} {seed}"
                );
            }
        }
        rig.flush().unwrap();
        assert_eq!(rig.0.stats().violations, 0);
        assert!(rig.reloaded().read(0..512).unwrap() == model);
    }
}

#[test]
fn packet_media_take_only_whole_packets() {
    for media in [Media::CdRw, Media::DvdRw] {
        let (mut rig, block) = (small(media), media.block_sectors());
        for sectors in [0..1, 1..block + 1, block..2 * block + 2] {
            assert_eq!(rig.write(sectors), Err(BAD_ADDRESS));
        }
        assert_eq!(rig.0.stats().violations, 3);
    }
    let mut rig = small(Media::CdRw);
    assert_eq!(be32(&rig.track_info(1).unwrap(), 20), 32);
    rig.0.inject(Fault::Reset, 0);
    assert_eq!(
        [rig.write(0..32), rig.write(0..32)],
        [Err(RESET), Err(WRONG_MODE)]
    );
    assert_eq!(format_unit(&mut rig, 0x10, 32, false), Err(WRONG_MODE));
}

#[test]
fn a_recorded_cd_has_to_be_blanked_and_a_dvd_does_not() {
    for (media, wanted) in [(Media::CdRw, Err(CANNOT_FORMAT)), (Media::DvdRw, Ok(()))] {
        let mut rig = Rig::new(media);
        rig.parameters([0, 0xc5]).unwrap();
        rig.record(0..64);
        rig.close_session();
        assert_eq!(format(&mut rig, media, false), wanted);
        rig.order(&[0xa1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]).unwrap();
        assert_eq!((rig.next(), rig.read(0..1)), (Some(0), Err(BLANK)));
        format(&mut rig, media, false).unwrap();
        assert!(rig.read_fua(0..64).unwrap() == vec![0; 64 * SECTOR_BYTES]);
    }
    let mut rig = small(Media::BdRe);
    rig.record(0..64);
    format(&mut rig, Media::BdRe, false).unwrap();
    rig.assert_recorded(0..64);
}

#[test]
fn a_format_in_the_foreground_shows_progress_and_can_be_cut_short() {
    let mut rig = Rig::with(Rig::config(), Sparse::blank(Media::DvdRw, None));
    format(&mut rig, Media::DvdRw, true).unwrap();
    let mut cut = rig.clone();
    let mut progress = vec![];
    while let Status::Sense(sense) = rig.0.execute(&[0; 6], Transfer::None).status {
        assert_eq!(sense.code(), FORMATTING);
        progress.push(sense.to_bytes()[16]);
    }
    assert_eq!(
        (progress, profile(&mut rig)),
        (vec![32, 64, 96, 128, 160, 192, 224], 0x13)
    );
    assert!(rig.0.stats().drive_time.0 > 200_000_000_000);

    assert_eq!(cut.order(&[0x1b, 0, 0, 0, 2, 0]), Err(FORMATTING));
    cut.0.inject(Fault::PowerCut, 0);
    assert_eq!(profile(&mut cut.reloaded()), 0x14);
}

#[test]
fn a_format_in_the_background_gives_way_stops_and_resumes() {
    let status = |rig: &mut Rig| rig.disc_info()[7] & 3;
    let mut rig = Rig::new(Media::DvdPlusRw);
    assert_eq!(
        (status(&mut rig), format_unit(&mut rig, 0x26, 1, false)),
        (0, Err(OUT_OF_SEQUENCE))
    );
    format(&mut rig, Media::DvdPlusRw, false).unwrap();
    rig.record(8000..8016);
    (0..32).for_each(|_| rig.ready().unwrap());
    assert_eq!(
        (status(&mut rig), rig.order(&[0x1b, 0, 0, 0, 2, 0])),
        (2, Err(FORMATTING))
    );
    rig.close(2, 0).unwrap();
    rig.order(&[0x1b, 0, 0, 0, 2, 0]).unwrap();

    let mut rig = rig.reloaded();
    assert_eq!(
        (
            status(&mut rig),
            rig.write(4080..4096),
            rig.write(4096..4112)
        ),
        (1, Ok(()), Err(OUT_OF_SEQUENCE))
    );
    format_unit(&mut rig, 0x26, 1, false).unwrap();
    (0..32).for_each(|_| rig.ready().unwrap());
    assert_eq!(status(&mut rig), 3);
    rig.assert_recorded(8000..8016);
}

#[test]
fn a_power_cut_tears_the_neighbours_of_a_sector_and_a_write_heals_them() {
    let mut torn = 0;
    for seed in 0..20 {
        let mut rig = small(Media::DvdPlusRw);
        rig.record(0..48);
        let mut rig = Rig::with(
            Config {
                seed,
                ..Rig::config()
            },
            rig.0.eject().unwrap(),
        );
        rig.write(20..21).unwrap();
        rig.0.inject(Fault::PowerCut, 0);
        let mut rig = rig.reloaded();
        rig.assert_recorded(0..16);
        rig.assert_recorded(32..48);
        if rig.read(16..17).is_err() {
            torn += 1;
            assert_eq!(rig.write(20..21), Err(UNREADABLE));
            rig.record(16..32);
        }
        rig.assert_recorded(16..32);
    }
    assert!((4..16).contains(&torn), "{torn}");
}

#[test]
fn a_failed_overwrite_loses_the_old_data_too() {
    let mut rig = small(Media::BdRe);
    rig.record(0..96);
    rig.0.damage(40..=40, Damage::Unwritable).unwrap();
    rig.read(0..64).unwrap();
    rig.write(32..64).unwrap();
    assert_eq!(
        (rig.flush(), rig.read(33..34)),
        (Err(WRITE_ERROR), Err(UNREADABLE))
    );
    rig.assert_recorded(64..96);
}

#[test]
fn blocks_wear_out_whole_and_each_in_its_own_time() {
    for media in REWRITABLE {
        let (mut store, block) = (Sparse::blank(media, Some(8192)), media.block_sectors());
        image::set_endurance(&mut store, 50).unwrap();
        let mut rig = formatted(media, store);
        let lives: Vec<_> = (0..8)
            .map(|index| {
                let sectors = index * block..(index + 1) * block;
                let life = (0..).take_while(|_| {
                    rig.record(sectors.clone());
                    rig.read_fua(sectors.clone()).is_ok()
                });
                let life = life.count();
                assert_eq!(rig.read_fua(sectors.end - 1..sectors.end), Err(UNREADABLE));
                life
            })
            .collect();
        assert!(
            lives.iter().all(|life| (40..=60).contains(life)),
            "{lives:?}"
        );
        assert!(lives.iter().any(|&life| life != lives[0]));
        assert_eq!(rig.reloaded().read(block - 1..block), Err(UNREADABLE));
    }
    let once = image::set_endurance(&mut Sparse::blank(Media::BdR, None), 50);
    assert_eq!(once, Err(Error::Endurance));
}

#[test]
fn a_scratch_crosses_each_turn_of_the_spiral() {
    let hits = |media, micrometres| image::scratch(&mut Sparse::blank(media, None), micrometres);
    // The patent reckons with 21,000 for 35 mm; the data area here has 34.
    assert!((20_000..21_000).contains(&hits(Media::CdRw, 35_000).unwrap()));
    assert!((1450..1520).contains(&hits(Media::DvdPlusRw, 1000).unwrap()));
    assert_eq!(
        [hits(Media::BdRe, 0), hits(Media::BdRe, 60_001)],
        [Err(Error::Scratch); 2]
    );

    let mut rig = small(Media::DvdPlusRw);
    assert!(rig.0.scratch(10).unwrap() >= 14);
    rig.record(0..1024);
    let weak: Vec<_> = (0..1024)
        .filter(|&at| rig.read_fua(at..at + 1).is_err())
        .collect();
    // The first turns hold a little over 29 sectors each.
    assert_eq!(weak[..4], [0, 29, 58, 87]);
    assert!(weak.last() < Some(&400));
}

#[test]
fn a_quick_stop_frees_the_tray_too() {
    let mut rig = Rig::new(Media::DvdPlusRw);
    format(&mut rig, Media::DvdPlusRw, false).unwrap();
    rig.close(0, 0).unwrap();
    assert_eq!(rig.disc_info()[7] & 3, 1);
    rig.order(&[0x1b, 0, 0, 0, 2, 0]).unwrap();
}

#[test]
fn a_marginal_sector_reads_only_when_it_is_tried_again_at_once() {
    let mut rig = Rig::new(Media::DvdRam);
    rig.record(0..32);
    rig.0.damage(5..=5, Damage::Marginal).unwrap();
    for _ in 0..2 {
        assert!(rig.read_fua(5..6).is_err());
        assert_eq!(rig.read_fua(0..16), Ok(pattern(0..16)));
    }
    assert!(
        rig.read_fua(5..6).is_err() && rig.read_fua(20..21).is_ok() && rig.read_fua(5..6).is_err()
    );
}

#[test]
fn zeros_take_no_room_in_the_image_until_they_overwrite_something() {
    let mut rig = Rig::new(Media::DvdRam);
    rig.record(0..16);
    let before = rig.0.store_mut().unwrap().pages_used();
    let zeros = vec![0; 64 * 2048];
    rig.run(&cdb10(0x2a, 0, 0, 64), Transfer::Out(&zeros))
        .unwrap();
    rig.flush().unwrap();
    assert_eq!(rig.0.store_mut().unwrap().pages_used(), before);
    assert!(rig.reloaded().read(0..64) == Ok(zeros));
}
