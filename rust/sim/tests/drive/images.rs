// SPDX-License-Identifier: GPL-2.0

//! The image format, pressed discs and seeded defects.

use crate::rig::*;
use optiblk_sim::{image, Config, Damage, Drive, Error, Media, Store};

/// Where the trailer's parts lie in the image that [`sample`] makes.
const MARKS: u64 = 4096 * 2048;
const TRACKS: u64 = MARKS + 4096 * 4;
const FOOTER: u64 = TRACKS + 3 * 2048 - 256;

/// A DVD+R with a closed session of 32 sectors, an open one of 16 and a damaged sector.
fn sample() -> Sparse {
    let mut store = Sparse::default();

    image::blank(&mut store, Media::DvdPlusR, Some(4100), 5, 0x0102).unwrap();
    image::damage(&mut store, 3..=3, Damage::Weak).unwrap();
    image::damage(&mut store, 3..=4, Damage::Corrupt).unwrap();
    let mut rig = Rig::with(Rig::config(), store);
    rig.record(0..32);
    rig.close_session();
    rig.record(2080..2096);
    rig.0.eject().unwrap()
}

/// Stored images must open in every later release: these bytes never change.
#[test]
fn version_1_byte_by_byte() {
    let mut store = sample();
    let mut footer = [
        b"optinull".as_slice(),
        &[1, 0, 0, 0, 0x1b, 0, 0, 0],
        &[0x00, 0x57, 0x80, 0, 0, 0, 0, 0],
        &[0x00, 0x10, 0, 0, 5, 0, 0, 0],
        &[0x02, 0x01, 0, 0, 0, 0, 0, 0],
        &[169, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0],
        &[0x20, 0x08, 0, 0, 0x30, 0x08, 0, 0],
    ]
    .concat();
    let mut track = vec![1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 32];

    footer.resize(252, 0);
    footer.extend([0x9c, 0x43, 0x44, 0x7a]);
    track.resize(28, 0);
    track.extend([0xae, 0x94, 0xdf, 0x17]);

    assert_eq!(store.size(), FOOTER + 256);
    assert_eq!(store.bytes(FOOTER, 256), footer);
    assert_eq!(store.bytes(TRACKS, 32), track);
    assert_eq!(store.bytes(MARKS + 12, 8), [10, 0, 0, 10, 8, 0, 0, 8]);
    assert!(store.bytes(2080 * 2048, 2048) == pattern(2080..2081));
}

/// The numbers of the unwritable and of the weak blocks among the first `blocks` of a DVD+R.
fn defects(per_million: u32, seed: u64, blocks: u32) -> [Vec<u32>; 2] {
    let mut store = Sparse::default();
    image::blank(&mut store, Media::DvdPlusR, None, per_million, seed).unwrap();
    let mut rig = Rig::with(Rig::config(), store);
    let [mut unwritable, mut weak] = [Vec::new(), Vec::new()];

    for block in 0..blocks {
        let start = block * 16;
        rig.write(start..start + 16).unwrap();
        if rig.flush().is_err() {
            unwritable.push(block);
        } else if rig.read_fua(start + 15..start + 16).is_err() {
            weak.push(block);
        }
    }
    [unwritable, weak]
}

/// An image stores only the seed, so the defects that follow from it are part of the format.
#[test]
fn a_seed_always_gives_the_same_defects() {
    assert_eq!(
        defects(250_000, 7, 40),
        [vec![11, 14, 19, 30], vec![0, 10, 20, 23, 37]]
    );
}

#[test]
fn defects_come_at_their_rate() {
    // 300 of each kind are expected, with a standard deviation of 16.
    for found in defects(300_000, 1, 2000) {
        assert!((240..360).contains(&found.len()), "{}", found.len());
    }
    assert_eq!(defects(1_000_000, 1, 50).concat().len(), 50);
    assert_eq!(defects(0, 1, 500).concat(), []);
}

#[test]
fn a_blank_disc_takes_one_page() {
    let mut store = Sparse::blank(Media::BdR, None);

    assert_eq!(store.pages_used(), 1);
    assert_eq!(image::inspect(&mut store).unwrap().sectors, 12_219_392);
}

#[test]
fn bad_requests_are_named() {
    let blank = |sectors, rate| {
        let result = image::blank(&mut Sparse::default(), Media::BdR, Some(sectors), rate, 0);
        result.unwrap_err().to_string()
    };
    let damage = |first, last| {
        let result = image::damage(&mut sample(), first..=last, Damage::Weak);
        result.unwrap_err().to_string()
    };

    assert!(blank(31, 0).contains("from 32 to 12219392 sectors"));
    assert!(blank(12_219_393, 0).contains("not 12219393"));
    assert!(blank(32, 1_000_001).contains("defect rate"));
    assert!(damage(1, 4096).contains("last sector is 4095"));
    assert!(damage(2, 1).contains("backwards"));
    let again = image::blank(&mut sample(), Media::BdR, None, 0, 0);
    assert_eq!(again, Err(Error::NotEmpty));

    assert_eq!("DVD+r".parse(), Ok(Media::DvdPlusR));
    assert_eq!("CD-R".parse::<Media>(), Ok(Media::CdR));
    assert_eq!("tape".parse::<Media>(), Err(Error::UnknownMedia));
    let mut starved = Drive::new(Config::default(), [0; 16]);
    assert_eq!(starved.load(sample()), Err(Error::Memory));
}

#[test]
fn a_newer_version_is_refused_by_name_and_the_old_disc_stays() {
    let mut rig = Rig::new(Media::BdR);
    let mut store = sample();

    store.write_at(FOOTER + 8, &[2]).unwrap();
    assert_eq!(image::is_image(&mut store), Ok(true));
    assert_eq!(rig.0.load(store), Err(Error::NewerVersion(2)));
    assert_eq!(rig.next(), Some(0));
}

#[test]
fn a_changed_byte_in_a_record_is_noticed() {
    let sample = sample();

    for offset in (TRACKS..TRACKS + 32).chain(FOOTER + 12..FOOTER + 256) {
        let mut store = sample.clone();
        let byte = store.bytes(offset, 1)[0];

        store.write_at(offset, &[byte ^ 0x10]).unwrap();
        let result = image::inspect(&mut store);
        assert!(matches!(result, Err(Error::Trailer(_))), "{offset}");
    }
}

#[test]
fn any_other_file_is_a_pressed_disc() {
    let mut contents = pattern(0..3);
    let mut store = Sparse::holding(&contents[..5000]);

    assert_eq!(image::is_image(&mut store), Ok(false));
    let mut rig = Rig::with(Rig::config(), store.clone());
    contents[5000..].fill(0);
    assert!(rig.read(0..3).unwrap() == contents);
    assert_eq!(rig.read(3..4), Err(BLANK));
    assert_eq!(be32(&rig.ask(&cdb10(0x25, 0, 0, 0)).unwrap(), 0), 2);
    assert_eq!(rig.ask(&cdb10(0x46, 0, 0, 8)).unwrap()[7], 0x08);
    assert_eq!(rig.disc_info()[2], 0x0e);
    assert_eq!(rig.write(3..4), Err((5, 0x30, 5)));
    assert_eq!((rig.flush(), rig.0.stats().violations), (Ok(()), 1));
    assert!(rig.0.eject() == Some(store));
}

#[test]
fn a_pressed_disc_can_be_damaged() {
    let mut store = Sparse::holding(&pattern(0..40));

    image::damage(&mut store, 20..=21, Damage::Unreadable).unwrap();
    let mut rig = Rig::with(Rig::config(), store);
    rig.assert_recorded(0..20);
    rig.assert_recorded(22..40);
    assert_eq!(rig.read(21..22), Err(UNREADABLE));
    assert_eq!(rig.read(40..41), Err(BLANK));
}

#[test]
fn files_that_are_no_disc_are_named() {
    let mut raw = vec![0; 2352 * 4];
    let mut huge = Sparse::default();

    raw[1..11].fill(0xff);
    huge.write_at(1 << 40, &[0]).unwrap();
    for (mut store, error) in [
        (Sparse::holding(&raw), Error::RawSectors),
        (Sparse::default(), Error::Empty),
        (huge, Error::TooLarge),
    ] {
        assert_eq!(image::inspect(&mut store), Err(error));
    }
}
