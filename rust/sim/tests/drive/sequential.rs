// SPDX-License-Identifier: GPL-2.0

//! Packets, links, reserved and damaged tracks, and the quirks of drives.

use crate::rig::*;
use optiblk_sim::{Error, Fault, Media, Quirk, Quirks};

const ILLEGAL_MODE: Code = (5, 0x64, 0);
const PACKETS: [u8; 2] = [0x40, 0xc5];
const TRACK_AT_ONCE: [u8; 2] = [0x01, 0xc4];

fn burner(media: Media, quirks: &str) -> Rig {
    let mut rig = Rig::new(media);
    rig.0.set_quirks(quirks.parse().unwrap());
    rig.parameters(PACKETS).unwrap();
    rig
}

#[test]
fn each_stop_costs_the_link_of_its_medium() {
    for (media, quirks, link) in [
        (Media::CdR, "", 7),
        (Media::DvdR, "", 16),
        (Media::DvdPlusRDl, "", 0),
        (Media::BdRXl, "", 0),
        (Media::BdR, "link-gaps", 32),
    ] {
        let mut rig = burner(media, quirks);
        rig.record(0..64);
        rig.flush().unwrap();
        assert_eq!(rig.next(), Some(64 + link), "{media}");
        assert_eq!(
            rig.read_fua(64..65),
            Err(if link == 0 { BLANK } else { UNREADABLE })
        );
        rig.reloaded().assert_recorded(0..64);
    }
}

#[test]
fn a_reset_ends_the_packet_and_forgets_the_mode() {
    for media in [Media::CdR, Media::DvdR] {
        let mut rig = burner(media, "");
        rig.record(0..64);
        rig.0.inject(Fault::Reset, 0);
        assert_eq!(rig.ready(), Err(RESET));
        let next = rig.next().unwrap();
        assert_eq!(rig.write(next..next + 16), Err(ILLEGAL_MODE));
        rig.parameters(PACKETS).unwrap();
        rig.record(next..next + 16);
    }
}

#[test]
fn a_flush_closes_a_track_that_is_written_at_once() {
    let mut rig = Rig::new(Media::CdR);
    rig.parameters(TRACK_AT_ONCE).unwrap();
    rig.record(0..64);
    assert_eq!(
        (be32(&rig.track_info(1).unwrap(), 24), rig.next()),
        (302, Some(452))
    );
    assert_eq!(
        (rig.read_fua(299..300).map(drop), rig.read_fua(300..301)),
        (Ok(()), Err(UNREADABLE))
    );
}

#[test]
fn the_parameters_decide_whether_a_session_is_the_last() {
    for (media, flags) in [
        (Media::CdR, 0xc5),
        (Media::CdR, 5),
        (Media::DvdR, 0xc5),
        (Media::DvdR, 5),
    ] {
        let mut rig = Rig::with(Rig::config(), Sparse::blank(media, None));
        rig.parameters([0, flags]).unwrap();
        rig.record(0..64);
        rig.close_session();
        assert_eq!(rig.next().is_some(), flags != 5);
    }
}

#[test]
fn an_underrun_costs_a_link_unless_the_drive_is_protected() {
    for (media, write_type, next) in [
        (Media::CdR, 0, 39),
        (Media::CdR, 0x40, 32),
        (Media::DvdR, 0, 48),
        (Media::DvdR, 0x40, 32),
    ] {
        let mut rig = Rig::new(media);
        rig.parameters([write_type, 0xc5]).unwrap();
        rig.write(0..32).unwrap();
        rig.0.inject(Fault::Underrun, 0);
        assert_eq!(
            (rig.ready().err(), rig.next()),
            ((next > 32).then_some((3, 0x0c, 9)), Some(next))
        );
    }
}

#[test]
fn a_reserved_track_ends_where_it_was_told_to() {
    let mut rig = burner(Media::DvdPlusR, "");
    rig.order(&[0x53, 0, 0, 0, 0, 0, 0, 0, 60, 0]).unwrap();
    assert_eq!(rig.write(0..80), Err(BLANK));
    rig.record(0..16);
    rig.close(1, 1).unwrap();
    assert_eq!(rig.next(), Some(64 + 16));
}

#[test]
fn each_failure_leaves_its_own_next_address() {
    for (fault, code, next) in [
        (Fault::WriteError, WRITE_ERROR, Some(16)),
        (Fault::ServoError, (4, 9, 1), Some(16)),
        (Fault::LaserError, (3, 0x73, 3), Some(0)),
        (Fault::ManagementFull, (3, 0x73, 5), Some(0)),
        (Fault::TrackDamage, WRITE_ERROR, None),
    ] {
        let mut rig = burner(Media::DvdPlusR, "");
        rig.0.inject(fault, 0);
        rig.write(0..32).unwrap();
        assert_eq!((rig.flush(), rig.next()), (Err(code), next), "{fault}");
    }
}

#[test]
fn a_damaged_track_is_repaired_or_closed_as_far_as_the_drive_can() {
    for (quirks, repaired, closed) in [
        ("", true, true),
        ("no-repair", false, true),
        ("no-repair,no-close", false, false),
    ] {
        let mut rig = burner(Media::DvdPlusR, quirks);
        rig.0.inject(Fault::TrackDamage, 0);
        rig.write(0..32).and_then(|()| rig.flush()).unwrap_err();
        let mut rig = rig.reloaded();
        rig.0.set_quirks(quirks.parse().unwrap());
        assert_eq!(
            (rig.track_info(1).unwrap()[5] & 0x20, rig.write(16..32)),
            (0x20, Err(BAD_ADDRESS))
        );
        assert_eq!(
            (
                rig.order(&cdb10(0x58, 0, 1, 0)).is_ok(),
                rig.next().is_some()
            ),
            (repaired, repaired)
        );
        assert_eq!(
            (rig.close(1, 1).is_ok(), rig.next().is_some()),
            (closed, closed)
        );
    }
}

#[test]
fn blank_sectors_answer_as_the_quirks_say() {
    for (quirks, answer) in [
        ("blank-end", Err((5, 0x63, 0))),
        ("blank-check", Err((8, 0, 0))),
        ("blank-zeros", Ok(vec![0; 2048])),
    ] {
        assert_eq!(burner(Media::DvdR, quirks).read(5..6), answer);
    }
}

#[test]
fn other_quirks_show() {
    assert_eq!(
        burner(Media::CdR, "negative-start").next(),
        Some(150u32.wrapping_neg())
    );
    assert_eq!(
        burner(Media::BdR, "small-transfers").write(0..32),
        Err((4, 8, 0))
    );

    let mut rig = burner(Media::DvdPlusR, "closing-flush,early-flush");
    rig.record(0..16);
    assert_eq!(
        [(); 4].map(|()| rig.track_info(2).is_ok()),
        [false, false, false, true]
    );

    let mut rig = burner(Media::DvdPlusR, "no-padding");
    rig.record(0..20);
    assert_eq!(rig.reloaded().next(), Some(16));

    let mut rig = burner(Media::DvdPlusR, "late-refusal");
    rig.0.inject(Fault::WriteError, 0);
    let refusal = (0..100).find_map(|block| rig.write(16 * block..16 * block + 16).err());
    assert_eq!(
        (refusal, rig.ready()),
        (Some(BAD_ADDRESS), Err(WRITE_ERROR))
    );

    let mut rig = burner(Media::DvdPlusR, "");
    rig.record(0..16);
    rig.0.set_quirks("reader".parse().unwrap());
    assert_eq!(
        (rig.read_fua(0..1), rig.track_info(1)),
        (Err(BLANK), Err((5, 0x20, 0)))
    );
}

#[test]
fn quirks_are_read_as_they_are_shown() {
    let all: Quirks = Quirk::ALL.iter().copied().collect();
    for quirks in [all, Quirks::default()] {
        assert_eq!(quirks.to_string().parse(), Ok(quirks));
    }
    assert_eq!(
        " Fragile, shaky,\n".parse::<Quirks>().unwrap().to_string(),
        "fragile,shaky"
    );
    assert_eq!("fragil".parse::<Quirks>(), Err(Error::UnknownQuirk));
}
