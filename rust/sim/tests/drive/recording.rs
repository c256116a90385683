// SPDX-License-Identifier: GPL-2.0

//! Write-once rules, the write buffer, the read cache and sessions.

use crate::rig::*;
use optiblk_sim::{Config, Damage, Media, Status, Transfer};

#[test]
fn any_run_of_writes_reads_back_and_is_padded() {
    for media in [Media::DvdPlusR, Media::BdR] {
        for write_buffer_sectors in [0, 32, 48, 512] {
            let config = Config {
                write_buffer_sectors,
                ..Rig::config()
            };
            let mut rig = Rig::with(config, Sparse::blank(media, Some(256)));

            for run in [0..1, 1..20, 20..150, 150..161] {
                rig.write(run.clone()).unwrap();
                assert_eq!(rig.next(), Some(run.end));
                assert!(rig.read(0..run.end).unwrap() == pattern(0..run.end));
            }
            rig.flush().unwrap();

            let end = 161u32.next_multiple_of(media.block_sectors());
            assert_eq!(rig.0.stats().sectors_written, u64::from(end));
            let mut rig = rig.reloaded();
            rig.assert_recorded(0..161);
            assert!(rig.read(161..end).unwrap().iter().all(|&b| b == 0));
            assert_eq!(rig.next(), Some(end));
        }
    }
}

#[test]
fn twelve_byte_commands_and_a_fua_write() {
    let mut rig = Rig::new(Media::DvdPlusR);
    let write = [0xaa, 0x08, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0];

    assert_eq!(rig.run(&write, Transfer::Out(&pattern(0..3))), Ok(6144));
    let read = [0xa8, 0, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0];
    assert!(rig.reloaded().ask(&read).unwrap() == pattern(1..3));
}

#[test]
fn blank_sectors_do_not_read() {
    let mut rig = Rig::new(Media::DvdPlusR);

    assert_eq!(rig.read(0..1), Err(BLANK));
    rig.record(0..16);
    assert_eq!(rig.read(15..17), Err(BLANK));
    assert_eq!(rig.read(8192..8193), Err(BLANK));
    assert_eq!(rig.0.stats().violations, 0);
}

#[test]
fn forbidden_writes_are_refused_and_counted() {
    let mut rig = Rig::with(Rig::config(), Sparse::blank(Media::DvdPlusR, Some(64)));

    rig.record(0..16);
    rig.write(16..20).unwrap();
    assert_eq!(rig.write(0..16), Err(BAD_ADDRESS));
    assert_eq!(rig.write(16..20), Err(BAD_ADDRESS));
    assert_eq!(rig.write(32..48), Err(BAD_ADDRESS));
    assert_eq!(rig.write(20..65), Err((5, 0x21, 0)));
    assert_eq!(rig.0.stats().violations, 4);
    rig.record(20..64);
    rig.assert_recorded(0..64);
    assert_eq!(rig.next(), None);
}

#[test]
fn a_write_error_comes_late_and_drops_the_buffer() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.0.damage(20..=20, Damage::Unwritable).unwrap();
    rig.write(0..64).unwrap();
    rig.write(64..80).unwrap();
    assert_eq!(rig.write(80..96), Err(WRITE_ERROR));
    assert_eq!(rig.next(), Some(32));
    assert_eq!(rig.0.stats().violations, 0);
    assert_eq!(rig.read(31..32), Err(UNREADABLE));

    let mut rig = rig.reloaded();
    rig.assert_recorded(0..16);
    assert_eq!(rig.read(16..17), Err(UNREADABLE));
    assert_eq!(rig.read(32..33), Err(BLANK));
    rig.record(32..48);
    rig.assert_recorded(32..48);
}

#[test]
fn a_flush_or_a_read_can_carry_the_late_error() {
    let mut rig = Rig::new(Media::BdR);

    rig.0.damage(32..=32, Damage::Unwritable).unwrap();
    rig.write(0..40).unwrap();
    assert_eq!(rig.clone().flush(), Err(WRITE_ERROR));
    rig.write(40..64).unwrap();
    assert_eq!(rig.read(100..101), Err(WRITE_ERROR));
    assert_eq!(rig.flush(), Ok(()));
    assert_eq!(rig.next(), Some(64));
}

#[test]
fn the_cache_hides_a_weak_sector_until_it_is_pushed_out() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.0.damage(100..=100, Damage::Weak).unwrap();
    rig.record(0..112);
    assert!(rig.read(96..112).unwrap() == pattern(96..112));
    assert_eq!(rig.read_fua(96..112), Err(UNREADABLE));
    rig.record(112..176);
    assert_eq!(rig.read(100..101), Err(UNREADABLE));
}

#[test]
fn a_fua_read_records_what_it_covers_first() {
    let mut rig = Rig::new(Media::DvdPlusR);

    rig.write(0..3).unwrap();
    rig.assert_recorded(0..3);
    assert_eq!(rig.reloaded().next(), Some(16));
}

#[test]
fn a_failed_read_delivers_only_the_sectors_before_it() {
    let mut rig = Rig::new(Media::DvdPlusR);
    let mut data = vec![0; 10 * 2048];

    rig.record(0..16);
    rig.0.damage(5..=5, Damage::Unreadable).unwrap();
    let reply = rig
        .0
        .execute(&cdb10(0x28, 0, 2, 10), Transfer::In(&mut data));
    let Status::Sense(sense) = reply.status else {
        panic!("{reply:?}");
    };

    assert_eq!(
        sense.to_bytes(),
        [0xf0, 0, 3, 0, 0, 0, 5, 10, 0, 0, 0, 0, 0x11, 0, 0, 0, 0, 0]
    );
    let (good, rest) = data.split_at(reply.transferred);
    assert!(good == pattern(2..5) && rest.iter().all(|&b| b == 0));
    rig.assert_recorded(6..16);
}

#[test]
fn a_corrupt_sector_is_wrong_with_good_status() {
    let mut rig = Rig::new(Media::BdR);

    rig.record(0..32);
    rig.0.damage(7..=7, Damage::Corrupt).unwrap();
    let wrong = rig.read(7..8).unwrap();
    assert!(wrong != pattern(7..8));
    assert!(rig.read(7..8).unwrap() == wrong);
    rig.assert_recorded(0..7);
    rig.assert_recorded(8..32);
}

#[test]
fn flow_control_asks_for_the_same_write_again() {
    let config = Config {
        quirks: "flow-control".parse().unwrap(),
        ..Rig::config()
    };
    let mut rig = Rig::with(config, Sparse::blank(Media::DvdPlusR, Some(512)));

    rig.write(0..64).unwrap();
    for run in [64..80, 80..300] {
        assert_eq!(rig.write(run.clone()), Err((2, 0x04, 0x08)));
        rig.write(run).unwrap();
    }
    rig.assert_recorded(0..300);
    assert_eq!(rig.0.stats().violations, 0);
}

#[test]
fn sessions_leave_the_gap_of_their_medium() {
    for (media, second) in [(Media::DvdPlusR, 64 + 2048), (Media::BdR, 64)] {
        let mut rig = Rig::new(media);

        rig.write(0..50).unwrap();
        assert_eq!(rig.close(2, 0), Err((5, 0x72, 0x03)));
        assert_eq!(rig.close(1, 2), Err(BAD_FIELD));
        rig.close_session();

        let mut rig = rig.reloaded();
        assert_eq!(rig.next(), Some(second));
        rig.record(second..second + 32);
        rig.assert_recorded(0..50);
        rig.assert_recorded(second..second + 32);
        assert_eq!(rig.read_fua(64..65).is_ok(), second == 64);
    }
}

#[test]
fn the_session_gap_can_be_made_small() {
    let config = Config {
        session_gap: Some(20),
        ..Rig::config()
    };
    let mut rig = Rig::with(config, Sparse::blank(Media::DvdPlusR, Some(256)));

    rig.record(0..16);
    rig.close_session();
    assert_eq!(rig.next(), Some(48));
}

#[test]
fn a_finalized_disc_takes_no_more() {
    for (media, function) in [(Media::DvdPlusR, 5), (Media::BdR, 6)] {
        let mut rig = Rig::new(media);

        assert_eq!(rig.close(function, 0), Err((5, 0x2c, 0)));
        rig.record(0..32);
        rig.close(1, 1).unwrap();
        rig.close(function, 0).unwrap();

        let mut rig = rig.reloaded();
        assert_eq!((rig.disc_info()[2], rig.next()), (0x0e, None));
        assert_eq!(rig.write(32..64), Err(BAD_ADDRESS));
        assert_eq!(rig.0.stats().violations, 1);
        rig.assert_recorded(0..32);
    }
}

#[test]
fn dvd_plus_r_ends_after_153_sessions() {
    let mut rig = Rig::with(Rig::config(), Sparse::blank(Media::DvdPlusR, None));
    let mut starts = Vec::new();

    while let Some(next) = rig.next() {
        rig.record(next..next + 16);
        rig.close_session();
        starts.push(next);
    }
    assert_eq!(starts.len(), 153);

    let mut rig = rig.reloaded();
    for start in starts {
        rig.assert_recorded(start..start + 16);
        assert_eq!(rig.read(start + 16..start + 17), Err(BLANK));
    }
}

#[test]
fn a_session_with_no_room_after_it_finalizes() {
    let mut rig = Rig::with(Rig::config(), Sparse::blank(Media::DvdPlusR, Some(1024)));

    rig.record(0..16);
    rig.close_session();
    assert_eq!(rig.disc_info()[2], 0x0e);
}
