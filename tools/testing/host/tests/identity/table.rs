// SPDX-License-Identifier: GPL-2.0

//! Every layout, with every kind of disc that can be in the drive after every kind of interruption.

use super::{blank, formatted, medium_for, pause, put, watch_writes, CHANGED};
use optiblk_core::{
    base::units::Sectors,
    cache::Settings,
    device::{sense::Sense, Drive, DriveError},
    error::{Error, Result},
    layout::common::Options,
    ondisc::superblock::LayoutKind,
};
use optiblk_sim::{Damage, Fault};
use optiblk_testing::{pattern, Layout, Log, Mdt, Player, Rig, Slip, TestCache, Writable, MIB};
use std::panic::{catch_unwind, AssertUnwindSafe};

/// The sectors that the test reads, which fill several frames of a log.
const DATA: u32 = 1200;
/// Sectors after the data: one that the last flush has written, and one for the test to write.
const LAST: u32 = DATA + 100;
const NEW: u32 = DATA + 200;
const SECTORS: u32 = DATA + 300;

/// The version of the data that the attached disc has.
const OURS: u32 = 2;

/// The first copy of the superblock.
const SUPERBLOCK: u32 = 32;

/// What is in the drive after the interruption.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Disc {
    Same,
    /// The attached disc, with its newest record and its first superblock damaged.
    Rotten(Damage),
    /// A copy from before the last writes.
    Older,
    /// A copy that has been attached and written elsewhere.
    Newer,
    /// The disc of a writer that went on after the attached copy was taken.
    Continued,
    /// A copy of the older disc that has had other writes of the same sizes.
    Twin,
    /// A twin whose writer is the writer of the history that both discs share.
    Original,
    /// A twin that is unreadable where the attached disc has its newest record.
    RottenTwin,
    /// Another volume, written in the same way.
    Foreign,
    Blank,
}

const DISCS: [Disc; 12] = [
    Disc::Same,
    Disc::Rotten(Damage::Marginal),
    Disc::Rotten(Damage::Unreadable),
    Disc::Rotten(Damage::Corrupt),
    Disc::Older,
    Disc::Newer,
    Disc::Continued,
    Disc::Twin,
    Disc::Original,
    Disc::RottenTwin,
    Disc::Foreign,
    Disc::Blank,
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Interruption {
    Pause,
    Reset,
    /// A pause and a reset, which the driver notices before the next request.
    Resume,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    /// Writable, and the first request after the interruption is a flush of buffered writes.
    FlushFirst,
    /// Writable, and the first request is a read.
    ReadFirst,
    ReadOnly,
    /// Read-only, behind a cache.
    Cached,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    /// `None` for the `plain` layout.
    layout: Option<LayoutKind>,
    mode: Mode,
    disc: Disc,
    interruption: Interruption,
}

impl Case {
    fn is_same_disc(self) -> bool {
        match self.disc {
            // Without checksums, a disc that returns other bytes is another disc.
            Disc::Rotten(Damage::Corrupt) => self.layout.is_some(),
            disc => matches!(disc, Disc::Same | Disc::Rotten(_)),
        }
    }

    /// Puts `other` into the drive, if there is another disc, and interrupts the volume.
    fn interrupt<L>(self, rig: &Rig, other: Option<&Rig>, volume: &mut Player<L>)
    where
        L: Layout,
    {
        if let Some(other) = other {
            other.power_cycle();
            // This takes the drive's report of the new disc.
            other.device().medium().unwrap();
            rig.swap_silently(other);
        }
        if self.interruption != Interruption::Reset {
            pause();
        }
        if self.interruption != Interruption::Pause {
            rig.inject(Fault::Reset, 0);
        }
        if self.interruption == Interruption::Resume {
            let confirmed = volume.confirm();
            // The history that a reader has attached is all there on a log that has grown.
            let grown = self.layout == Some(LayoutKind::Log)
                && matches!(self.disc, Disc::Newer | Disc::Continued);
            let wanted = (!self.is_same_disc() && !grown).then_some(CHANGED);
            assert_eq!(confirmed.err(), wanted);
        }
    }

    /// No read may return other bytes than the attached disc's, or blame that disc for a swap.
    fn read_all(self, volume: &mut Player<impl Layout>) {
        for start in (0..DATA).step_by(100) {
            match volume.read(start, 100) {
                Ok(data) => assert!(data == pattern(start, 100, OURS), "wrong bytes at {start}"),
                Err(error) => assert!(!self.is_same_disc() && error == CHANGED, "{error}"),
            }
        }
    }
}

fn attach<L: Writable>(rig: &Rig) -> Player<L> {
    let options = Options {
        buffer_sectors: Sectors(512),
        ..Options::default()
    };
    Player::open(rig, &options).unwrap()
}

fn write_version<L: Writable>(volume: &mut Player<L>, version: u32) {
    put(volume, 0, DATA, version);
    put(volume, LAST, 1, version);
}

/// The discs that do not depend on the case.
struct OtherDiscs {
    older: Rig,
    twin: Rig,
    original: Rig,
    foreign: Rig,
    blank: Rig,
}

impl OtherDiscs {
    fn new<L: Writable>() -> Self {
        // Making a blank disc restarts the random numbers, from which volumes draw their identities.
        let [original, foreign, blank] = [(); 3].map(|()| blank(L::KIND));
        let [original, foreign] = [original, foreign].map(|rig| formatted(rig, L::KIND, SECTORS));
        write_version(&mut attach::<L>(&foreign), 1);
        write_version(&mut attach::<L>(&foreign), 5);
        let mut volume = attach::<L>(&original);
        write_version(&mut volume, 1);
        let (older, twin) = (original.copy(), original.copy());
        write_version(&mut volume, 3);
        write_version(&mut attach::<L>(&twin), 4);
        Self {
            older,
            twin,
            original,
            foreign,
            blank,
        }
    }
}

fn run_ours<L: Writable>(case: Case, others: &OtherDiscs) {
    let mut rig = others.older.copy();
    let written = watch_writes(&rig);
    let mut volume = attach::<L>(&rig);
    write_version(&mut volume, OURS);
    let unit = medium_for(L::KIND).unit();
    let newest_record = written.get() - unit;

    let writable = matches!(case.mode, Mode::FlushFirst | Mode::ReadFirst);
    let other = match case.disc {
        Disc::Same | Disc::Rotten(_) => None,
        Disc::Older => Some(others.older.copy()),
        Disc::Twin | Disc::RottenTwin => Some(others.twin.copy()),
        Disc::Original => Some(others.original.copy()),
        Disc::Foreign => Some(others.foreign.copy()),
        Disc::Blank => Some(others.blank.copy()),
        Disc::Newer => {
            let newer = rig.copy();
            put(&mut attach::<L>(&newer), 0, 100, 6);
            Some(newer)
        }
        Disc::Continued => {
            let copy = rig.copy();
            put(&mut volume, 0, 100, 6);
            volume = attach(&copy);
            Some(std::mem::replace(&mut rig, copy))
        }
    };
    let cache = (case.mode == Mode::Cached).then(|| TestCache::new(8 * MIB));
    let read_only = Options {
        read_only: true,
        ..Options::default()
    };
    if writable {
        volume.write(NEW, &pattern(NEW, 4, OURS)).unwrap();
    } else {
        volume = Player::behind(&rig, &read_only, cache.as_ref()).unwrap();
    }
    match (case.disc, &other) {
        (Disc::Rotten(damage), _) => {
            rig.damage(newest_record, unit, damage);
            rig.damage(SUPERBLOCK, 2, damage);
        }
        (Disc::RottenTwin, Some(twin)) => twin.damage(newest_record, unit, Damage::Unreadable),
        _ => {}
    }

    case.interrupt(&rig, other.as_ref(), &mut volume);
    let before = rig.stats();
    if case.mode != Mode::FlushFirst {
        case.read_all(&mut volume);
    }
    if writable {
        let wanted = (!case.is_same_disc()).then_some(CHANGED);
        assert_eq!(volume.flush().err(), wanted);
        case.read_all(&mut volume);
    }
    let closed = volume.close();
    rig.power_cycle();
    assert_eq!(rig.stats().violations, 0);
    match &other {
        None if writable => {
            assert_eq!(closed, Ok(()));
            assert!(attach::<L>(&rig).read(NEW, 4).unwrap() == pattern(NEW, 4, OURS));
        }
        None => {}
        Some(ours) => {
            assert_eq!(rig.stats().sectors_written, before.sectors_written);
            // The cache has kept nothing of the other disc as if it were the attached disc's.
            cache.iter().for_each(|cache| cache.fill());
            let mut volume = Player::<L>::behind(ours, &read_only, cache.as_ref()).unwrap();
            assert!(volume.read(0, DATA).unwrap() == pattern(0, DATA, OURS));
        }
    }
}

fn run_plain(case: Case) {
    let image = |version, sectors| pattern(0, sectors, version);
    let rig = Rig::pressed(&image(OURS, 3000), &[2000]);
    let cache = (case.mode == Mode::Cached).then(|| TestCache::new(8 * MIB));
    let mut volume = Player::plain(&rig, cache.as_ref(), Settings::default()).unwrap();
    volume.read(2500, 100).unwrap();
    let last_read = (2500, 500);
    let other = match case.disc {
        Disc::Same => None,
        Disc::Rotten(damage) => {
            rig.damage(last_read.0, last_read.1, damage);
            None
        }
        Disc::Older => Some(Rig::pressed(&image(OURS, 2000), &[])),
        Disc::Newer | Disc::Continued => Some(Rig::pressed(&image(OURS, 4000), &[2000, 3000])),
        Disc::Twin | Disc::Original | Disc::RottenTwin => {
            Some(Rig::pressed(&image(3, 3000), &[2000]))
        }
        Disc::Foreign => Some(Rig::pressed(&image(3, 2900), &[])),
        Disc::Blank => Some(blank(LayoutKind::Log)),
    };
    if let (Disc::RottenTwin, Some(twin)) = (case.disc, &other) {
        twin.damage(last_read.0, last_read.1, Damage::Unreadable);
    }
    case.interrupt(&rig, other.as_ref(), &mut volume);
    case.read_all(&mut volume);
}

/// Runs the cases of one layout, and returns those that fail.
fn failures(layout: Option<LayoutKind>, modes: &[Mode], run: impl Fn(Case)) -> Vec<Case> {
    let mut failed = Vec::new();
    for (&mode, disc) in modes.iter().flat_map(|mode| DISCS.map(|disc| (mode, disc))) {
        for interruption in [
            Interruption::Pause,
            Interruption::Reset,
            Interruption::Resume,
        ] {
            let case = Case {
                layout,
                mode,
                disc,
                interruption,
            };
            if catch_unwind(AssertUnwindSafe(|| run(case))).is_err() {
                eprintln!("failed: {case:?}");
                failed.push(case);
            }
        }
    }
    failed
}

fn failures_of<L: Writable>() -> Vec<Case> {
    let modes = [
        Mode::FlushFirst,
        Mode::ReadFirst,
        Mode::ReadOnly,
        Mode::Cached,
    ];
    let others = OtherDiscs::new::<L>();
    failures(Some(L::KIND), &modes, |case| run_ours::<L>(case, &others))
}

#[test]
fn a_disc_is_not_mistaken_for_another_nor_another_for_it() {
    let failed = [
        failures_of::<Log>(),
        failures_of::<Mdt>(),
        failures_of::<Slip>(),
        failures(None, &[Mode::ReadOnly, Mode::Cached], run_plain),
    ]
    .concat();
    assert!(failed.is_empty(), "{} cases failed", failed.len());
}

/// Makes every read fail as on a dirty disc, or ends that.
fn set_dirty(rig: &Rig, dirty: bool) {
    const READ: u8 = 0x28;
    let unreadable = DriveError::Sense(Sense::new(3, 0x11, 0));
    rig.set_quirk(move |cdb, _, result| match cdb[0] {
        READ if dirty && result.is_ok() => Err(unreadable),
        _ => result,
    });
}

fn unreadable_disc_is_kept<L: Writable>() -> Result {
    let rig = formatted(blank(L::KIND), L::KIND, SECTORS);
    let mut volume = attach::<L>(&rig);
    write_version(&mut volume, OURS);
    volume.write(NEW, &pattern(NEW, 4, OURS))?;

    // A disc that is readable again in time loses nothing.
    set_dirty(&rig, true);
    pause();
    rig.inject(Fault::Reset, 0);
    volume.confirm()?;
    assert!(volume.read(0, 4).is_err_and(|error| error != CHANGED));
    set_dirty(&rig, false);
    volume.flush()?;

    // A disc that stays unreadable is not written, and not given up either.
    volume.write(NEW, &pattern(NEW, 4, 3))?;
    set_dirty(&rig, true);
    pause();
    let before = rig.stats().sectors_written;
    assert_eq!(volume.flush(), Err(Error::Drive(DriveError::Unidentified)));
    assert_eq!(rig.stats().sectors_written, before);
    set_dirty(&rig, false);
    assert!(volume.read(0, DATA)? == pattern(0, DATA, OURS));
    assert!(volume.read(NEW, 4)? == pattern(NEW, 4, 3));
    Ok(())
}

#[test]
fn a_disc_on_which_nothing_can_be_read_is_neither_written_nor_given_up() {
    unreadable_disc_is_kept::<Log>().unwrap();
    unreadable_disc_is_kept::<Mdt>().unwrap();
    unreadable_disc_is_kept::<Slip>().unwrap();
}
