// SPDX-License-Identifier: GPL-2.0

//! Reads that arrive during a long commit.

use super::{cuts::recover, with, Conforming};
use optiblk_core::{
    base::units::Sectors,
    layout::common::{format::Plan, Options},
};
use optiblk_sim::{Fault, Media, Quirk};
use optiblk_testing::{pattern, BusyCopy, Kind, Model, Op, Player, Rig, TestHost, MIB};

for_each_layout!(
    a_read_waits_two_seconds_at_most_for_a_long_commit,
    a_stream_of_reads_does_not_stop_a_commit,
    a_late_write_error_reaches_the_writer_and_no_read,
);

mod power {
    use super::a_cut_during_a_paused_commit_loses_nothing_flushed;

    for_each_layout!(a_cut_during_a_paused_commit_loses_nothing_flushed);
}

/// The sectors that hold data before the copy.
const OLD: u32 = 4 * MIB;

/// A disc of 96 MiB whose volume has old data, and room for a copy of this many `sectors`.
fn prepared<L: Conforming>(kind: Kind, sectors: u32, defects_per_million: u32) -> (Rig, Model) {
    let plan = Plan {
        sectors: Some(Sectors(OLD + sectors)),
        ..Plan::default()
    };
    let rig = with(Rig::blank(kind, 96 * MIB, defects_per_million, 0), &plan);
    let (mut volume, mut model) = (attach::<L>(&rig), Model::new(OLD + sectors));

    model
        .run(&mut volume, &[Op::Write(0, OLD), Op::Flush])
        .unwrap();
    volume.close().unwrap();
    (rig, model)
}

fn attach<L: Conforming>(rig: &Rig) -> Player<L> {
    Player::open(rig, &Options::default()).unwrap()
}

/// A copy of this many `sectors`, with a read each time that this many `milliseconds` have passed.
fn copy(sectors: u32, milliseconds: u64) -> BusyCopy {
    BusyCopy {
        sectors: OLD..OLD + sectors,
        data: |sectors| {
            let version = |sector| if sector < OLD { 1 } else { 2 };

            pattern(
                sectors.start,
                sectors.end - sectors.start,
                version(sectors.start),
            )
        },
        readable: OLD,
        interval: Some(1000 * milliseconds),
    }
}

/// Checks that a copy of this many `sectors` has reached the disc.
fn check_copy<L: Conforming>(rig: &Rig, mut model: Model, sectors: u32) {
    model.assume(OLD, sectors);
    rig.power_cycle();
    assert_eq!(rig.stats().violations, 0);
    model.check(&mut attach::<L>(rig));
}

fn a_read_waits_two_seconds_at_most_for_a_long_commit<L: Conforming>() {
    for kind in L::DISCS {
        let (rig, model) = prepared::<L>(kind, 48 * MIB, 0);
        let mut volume = attach::<L>(&rig);
        let latencies = copy(48 * MIB, 3000).run(&mut volume).unwrap();

        assert!(
            latencies.len() >= 3 && latencies.iter().all(|&time| time <= 2_000_000),
            "{kind:?}: {latencies:?}"
        );
        check_copy::<L>(&rig, model, 48 * MIB);
    }
}

fn a_stream_of_reads_does_not_stop_a_commit<L: Conforming>() {
    for kind in L::DISCS {
        let (rig, model) = prepared::<L>(kind, 24 * MIB, 0);
        let seconds = |interval| {
            let (rig, copy) = (
                rig.copy(),
                BusyCopy {
                    interval,
                    ..copy(24 * MIB, 0)
                },
            );
            let (mut volume, start) = (attach::<L>(&rig), TestHost::microseconds());
            let reads = copy.run(&mut volume).unwrap().len();
            let time = TestHost::microseconds() - start;

            check_copy::<L>(&rig, model.clone(), 24 * MIB);
            (time, reads)
        };
        let ((alone, _), (shared, reads)) = (seconds(None), seconds(Some(0)));

        // The reads get half of the time, and each turn costs the commit a flush and a seek.
        assert!(
            shared < 4 * alone && reads > 20,
            "{kind:?}: {shared} against {alone}, {reads} reads"
        );
    }
}

fn a_late_write_error_reaches_the_writer_and_no_read<L: Conforming>() {
    let unverified = Options {
        verify: false,
        ..Options::default()
    };
    let (base, model) = prepared::<L>(L::DISCS[0], 24 * MIB, 0);

    for commands in (5..200).step_by(13) {
        // Such a drive refuses the next write if a read has come before the flush.
        let rig = base.copy().with_quirks(&[Quirk::WantsFlush]);
        let mut volume = Player::<L>::open(&rig, &unverified).unwrap();

        rig.inject(Fault::ServoError, commands);
        assert!(!copy(24 * MIB, 0).run(&mut volume).unwrap().is_empty());
        check_copy::<L>(&rig, model.clone(), 24 * MIB);
    }
}

#[test]
fn the_links_of_pauses_take_under_a_twentieth_of_a_cd_r_or_dvd_r() {
    for media in [Media::CdR, Media::DvdR] {
        let (rig, model) = prepared::<optiblk_testing::Log>(Kind::Sequential(media), 48 * MIB, 0);
        let mut volume = attach::<optiblk_testing::Log>(&rig);
        let start = volume.status().end;
        let reads = copy(48 * MIB, 0).run(&mut volume).unwrap().len();
        let used = (volume.status().end - start).0;

        assert!(
            reads > 20 && used < 48 * MIB / 20 * 21,
            "{media:?}: {used} sectors, {reads} reads"
        );
        check_copy::<optiblk_testing::Log>(&rig, model, 48 * MIB);
    }
}

fn a_cut_during_a_paused_commit_loses_nothing_flushed<L: Conforming>() {
    let (base, flushed) = prepared::<L>(L::DISCS[1], 12 * MIB, 3000);

    for cut in (0..).step_by(11) {
        let (rig, mut model) = (base.copy(), flushed.clone());
        let mut volume = attach::<L>(&rig);

        model.begin_write(OLD..OLD + 12 * MIB);
        rig.cut_power(cut);
        let reads = copy(12 * MIB, 300).run(&mut volume);

        if reads.is_ok() {
            model.flushed();
        }
        rig.power_cycle();
        assert_eq!(rig.stats().violations, 0);
        recover::<L>(&rig, &mut model, &[cut]);
        if let Ok(reads) = reads {
            return assert!(reads.len() >= 2, "{reads:?}");
        }
    }
}
