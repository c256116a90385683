// SPDX-License-Identifier: GPL-2.0

//! What the drive says about itself and its disc.

use crate::rig::*;
use optiblk_sim::{Config, Fault, Media, Transfer};

fn configuration(rig: &mut Rig, kind: u8, first: u8) -> Vec<u8> {
    let cdb = [0x46, kind, 0, first, 0, 0, 0, 0x10, 0, 0];
    rig.ask(&cdb).unwrap()
}

fn event(rig: &mut Rig) -> (u8, u8) {
    let data = rig.ask(&[0x4a, 1, 0, 0, 0x10, 0, 0, 0, 8, 0]).unwrap();
    assert_eq!(data[..4], [0, 6, 4, 0x10]);
    (data[4], data[5])
}

fn mode_page(rig: &mut Rig, page: u8) -> Vec<u8> {
    rig.ask(&[0x5a, 0, page, 0, 0, 0, 0, 1, 0, 0]).unwrap()
}

#[test]
fn an_empty_drive_is_a_burner() {
    let mut rig = Rig::empty(Config::default());
    let inquiry = rig.ask(&[0x12, 0, 0, 0, 96, 0]).unwrap();

    assert_eq!((inquiry.len(), inquiry[0], inquiry[1]), (36, 5, 0x80));
    assert_eq!(rig.ask(&[0x12, 0, 0, 0, 5, 0]).unwrap(), inquiry[..5]);
    assert_eq!(rig.ready(), Err((2, 0x3a, 1)));
    assert_eq!(rig.ask(&[3, 0, 0, 0, 18, 0]).unwrap()[12], 0x3a);
    assert_eq!(configuration(&mut rig, 0, 0)[6..8], [0, 0]);

    let page = mode_page(&mut rig, 0x2a);
    assert_eq!(page[8..12], [0x2a, 34, 0x3b, 0x33]);
    assert_eq!(
        rig.ask(&[0x1a, 0, 0x2a, 0, 255, 0]).unwrap()[4..],
        page[8..]
    );
    assert_eq!(rig.order(&[0x0b, 0, 0, 0, 0, 0]), Err((5, 0x20, 0)));
}

#[test]
fn the_profile_and_the_current_features_follow_the_medium() {
    let dvd = [0, 1, 2, 3, 0x10, 0x1f, 0x2b, 0x107].as_slice();
    let bd = [0, 1, 2, 3, 0x10, 0x21, 0x40, 0x41, 0x107].as_slice();

    for (media, profile, features) in [(Media::DvdPlusR, 0x1b, dvd), (Media::BdR, 0x41, bd)] {
        let mut rig = Rig::new(media);
        let data = configuration(&mut rig, 1, 0);
        let (mut at, mut found) = (8, Vec::new());

        while at < data.len() {
            found.push(be32(&data, at) >> 16);
            at += 4 + usize::from(data[at + 3]);
        }
        assert_eq!((data[7], found.as_slice()), (profile, features));
        assert_eq!(be32(&data, 0) as usize + 4, at);

        let readable = configuration(&mut rig, 2, 0x10);
        assert_eq!(readable.len(), 20);
        assert_eq!(be32(&readable, 16) >> 16, media.block_sectors());
    }
}

#[test]
fn a_blank_disc_has_one_blank_track_and_no_contents() {
    let mut rig = Rig::new(Media::DvdPlusR);
    let track = rig.track_info(0xff).unwrap();

    assert_eq!(rig.disc_info()[..7], [0, 32, 0, 1, 1, 1, 1]);
    assert_eq!(track[..8], [0, 46, 1, 1, 0, 7, 0x41, 1]);
    let fields = [8, 12, 16, 20, 24].map(|at| be32(&track, at));
    assert_eq!(fields, [0, 0, 8192, 16, 8192]);
    assert_eq!(rig.ask(&cdb10(0x43, 0, 0, 100)), Err(BAD_FIELD));
    assert_eq!(rig.track_info(2), Err(BAD_FIELD));

    rig.record(0..32);
    assert_eq!(rig.disc_info()[2], 0x05);
    assert_eq!(be32(&rig.track_info(1).unwrap(), 28), 31);
    let capacity = rig.ask(&cdb10(0x25, 0, 0, 0)).unwrap();
    assert_eq!(capacity, [0, 0, 0, 0, 0, 0, 8, 0]);
}

#[test]
fn closed_sessions_are_listed() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.record(0..32);
    rig.close_session();
    rig.record(2080..2096);
    rig.close(1, 2).unwrap();
    rig.record(2112..2128);
    assert_eq!(rig.ask(&cdb10(0x52, 0, 2120, 4)).unwrap()[2..], [3, 2]);
    rig.close_session();

    // The two fragments of the second session have become one track.
    let toc = rig.ask(&cdb10(0x43, 0, 0, 100)).unwrap();
    let entries = toc[4..].chunks(8).map(|e| (e[2], be32(e, 4)));
    assert_eq!(toc[..4], [0, 26, 1, 2]);
    assert!(entries.eq([(1, 0), (2, 2080), (0xaa, 2128)]));

    let last_session = [0, 10, 1, 2, 0, 0x14, 2, 0, 0, 0, 0x08, 0x20];
    for cdb in [
        [0x43, 0, 1, 0, 0, 0, 0, 0, 12, 0],
        [0x43, 0, 0, 0, 0, 0, 0, 0, 12, 0x40],
    ] {
        assert_eq!(rig.ask(&cdb).unwrap(), last_session);
    }
    assert_eq!(rig.ask(&cdb10(0x43, 2, 0, 12)).unwrap()[8..], [0, 0, 2, 0]);
    assert_eq!(be32(&rig.ask(&cdb10(0x25, 0, 0, 0)).unwrap(), 0), 2127);
    assert_eq!(rig.disc_info()[2..7], [0x01, 1, 3, 3, 3]);
    assert_eq!(rig.ask(&cdb10(0x52, 0, 2120, 4)).unwrap()[2..], [2, 2]);
    assert_eq!(rig.ask(&cdb10(0x52, 2, 2, 4)).unwrap()[2..], [2, 2]);
}

#[test]
fn the_tray_locks_moves_and_reports_events() {
    let mut rig = Rig::new(Media::DvdPlusR);
    let (eject, load) = ([0x1b, 0, 0, 0, 2, 0], [0x1b, 0, 0, 0, 3, 0]);

    assert_eq!([event(&mut rig), event(&mut rig)], [(2, 2), (0, 2)]);
    rig.write(0..16).unwrap();
    rig.order(&[0x1e, 0, 0, 0, 1, 0]).unwrap();
    assert_eq!(rig.order(&eject), Err((5, 0x53, 2)));
    rig.order(&[0x1e, 0, 0, 0, 0, 0]).unwrap();
    rig.order(&eject).unwrap();
    assert_eq!((event(&mut rig), rig.ready()), ((3, 1), Err((2, 0x3a, 2))));
    rig.order(&load).unwrap();
    assert_eq!((event(&mut rig), rig.ready()), ((2, 2), Err(CHANGED)));
    rig.assert_recorded(0..16);

    rig.0.load(Sparse::blank(Media::BdR, Some(32))).unwrap();
    assert_eq!([event(&mut rig), event(&mut rig)], [(3, 2), (2, 2)]);
}

#[test]
fn the_button_opens_an_unlocked_tray_and_is_an_event_for_a_locked_one() {
    let mut rig = Rig::new(Media::DvdPlusR);

    event(&mut rig);
    rig.order(&[0x1e, 0, 0, 0, 1, 0]).unwrap();
    rig.0.press_button();
    assert_eq!([event(&mut rig), event(&mut rig)], [(1, 2), (0, 2)]);
    rig.order(&[0x1e, 0, 0, 0, 0, 0]).unwrap();
    rig.0.press_button();
    assert_eq!(event(&mut rig), (3, 1));
}

#[test]
fn a_disc_can_take_a_while_to_become_ready() {
    let config = Config {
        spin_up_commands: 2,
        ..Rig::config()
    };
    let mut rig = Rig::with(config, Sparse::blank(Media::BdR, Some(32)));

    assert_eq!(configuration(&mut rig, 0, 0)[7], 0);
    assert_eq!([rig.ready(), rig.write(0..1)], [Err((2, 4, 1)); 2]);
    assert_eq!(rig.next(), Some(0));
}

#[test]
fn write_parameters_last_until_a_reset() {
    let mut rig = Rig::new(Media::DvdPlusR);
    let original = mode_page(&mut rig, 5);
    let mut changed = original.clone();
    let select = cdb10(0x55, 0x10, 0, changed.len());

    changed[11] |= 0xc0;
    rig.run(&select, Transfer::Out(&changed)).unwrap();
    assert_eq!(mode_page(&mut rig, 5), changed);
    changed[10] |= 0x10;
    assert_eq!(rig.run(&select, Transfer::Out(&changed)), Err((5, 0x26, 0)));

    rig.0.inject(Fault::Reset, 0);
    assert_eq!(rig.ready(), Err(RESET));
    assert_eq!(mode_page(&mut rig, 5), original);
}

#[test]
fn buffer_speeds_and_structure_are_reported() {
    let mut rig = Rig::with(Rig::config(), Sparse::blank(Media::DvdPlusR, None));

    rig.write(0..10).unwrap();
    let buffer = rig.ask(&cdb10(0x5c, 0, 0, 12)).unwrap();
    assert_eq!([be32(&buffer, 4), be32(&buffer, 8)], [64 * 2048, 54 * 2048]);

    let speeds = rig.ask(&[0xac, 0, 0, 0, 0, 0, 0, 0, 0, 9, 3, 0]).unwrap();
    assert_eq!([be32(&speeds, 0), be32(&speeds, 20)], [20, 16 * 1385]);

    let format = rig.ask(&[0xad, 0, 0, 0, 0, 0, 0, 0, 0, 20, 0, 0]).unwrap();
    assert_eq!((format[4], be32(&format, 12)), (0xa1, 0x26_053f));
    let as_bd = rig.ask(&[0xad, 1, 0, 0, 0, 0, 0, 0, 0, 20, 0, 0]);
    assert_eq!(as_bd, Err((5, 0x30, 2)));
}
