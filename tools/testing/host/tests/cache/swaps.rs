// SPDX-License-Identifier: GPL-2.0

//! Noticing that the disc has changed, and only then.

use super::{disc, play, read, read_and_fill};
use optiblk_core::{
    base::{time::Duration, units::Sectors},
    cache::Settings,
    device::{
        mmc::{Data, Transport, Tray, TrayStatus},
        sense::Sense,
        Drive, DriveError, Result,
    },
    error::Error,
    layout::common::Options,
};
use optiblk_sim::Fault;
use optiblk_testing::{pattern, Kind, Player, Rig, TestCache, TestHost, Volume, MIB};

const CHANGED: Option<Error> = Some(Error::Drive(DriveError::Changed));

fn sense(key: u8, asc: u8, ascq: u8) -> Result<usize> {
    Err(DriveError::Sense(Sense::new(key, asc, ascq)))
}

/// A drive reports a reset after a suspend, during which its disc may have been swapped.
#[test]
fn a_foreign_disc_is_looked_at_again_after_a_reset() {
    let cache = TestCache::new(16 * MIB);
    for (cache, sectors) in [(Some(&cache), 3000), (Some(&cache), 3001), (None, 3001)] {
        let (rig, other) = (disc(1, 3000), disc(2, sectors));
        other.device().medium().unwrap();
        let mut player = Player::plain(&rig, cache, Settings::default()).unwrap();
        rig.inject(Fault::Reset, 0);
        read(&rig, &mut player, 100, 10);
        assert_eq!(player.confirm(), Ok(()));

        rig.swap_silently(&other);
        rig.inject(Fault::Reset, 0);
        for _ in 0..2 {
            assert_eq!(player.read(700, 10).err(), CHANGED);
        }
        drop(player);
        read(
            &other,
            &mut Player::plain(&other, cache, Settings::default()).unwrap(),
            720,
            1,
        );
    }
    let rig = disc(1, 3000);
    read_and_fill(&rig, &mut play(&rig, &cache), &cache, 0, 3000);
}

#[test]
fn a_copy_of_a_volume_is_not_read_in_its_place_after_a_reset() {
    let cache = TestCache::new(16 * MIB);
    for cache in [None, Some(&cache)] {
        let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 2000);
        let copy = rig.copy();
        let write = |volume: &mut Volume, version| {
            volume
                .write(0, &pattern(0, 2000, version))
                .and_then(|()| volume.flush())
                .unwrap()
        };
        write(&mut copy.attach().unwrap(), 2);
        let mut volume = Volume::behind(&rig, &Options::default(), cache).unwrap();
        write(&mut volume, 1);
        rig.inject(Fault::Reset, 0);
        assert!(volume.read(1900, 4).unwrap() == pattern(1900, 4, 1));

        rig.swap_silently(&copy);
        rig.inject(Fault::Reset, 0);
        assert_eq!(volume.read(0, 4).err(), CHANGED);
    }
}

/// A drive that gives these answers, and then good ones.
struct Script(std::vec::IntoIter<Result<usize>>);

impl Transport for Script {
    fn execute(&mut self, _: &[u8], _: &mut Data<'_>, _: Duration) -> Result<usize> {
        self.0.next().unwrap_or(Ok(0))
    }

    fn foreign_errors(&self) -> u32 {
        0
    }

    fn max_sectors(&self) -> Sectors {
        Sectors::ONE
    }
}

#[test]
fn a_disc_is_new_once_whenever_the_drive_tells_of_it() {
    use TrayStatus::{Empty, Loading, New, Reset, Same};
    let (empty, spinning, changed, reset) = (
        sense(2, 0x3a, 0),
        sense(2, 4, 1),
        sense(6, 0x28, 0),
        sense(6, 0x29, 0),
    );
    let cases = [
        (
            vec![empty, spinning, spinning, changed],
            [Empty, Loading, Loading, New, Same],
        ),
        (
            vec![empty, changed, spinning],
            [Empty, Loading, New, Same, Same],
        ),
        (vec![Ok(0), spinning, reset], [New, Same, Reset, Same, Same]),
        (
            vec![Ok(0), reset, spinning, changed],
            [New, Reset, New, Same, Same],
        ),
    ];
    for (answers, wanted) in cases {
        let mut tray = Tray::<TestHost, _>::new(Script(answers.into_iter()));
        assert_eq!(wanted.map(|_| tray.poll(false).unwrap()), wanted);
    }
    let mut tray = Tray::<TestHost, _>::new(Script(vec![spinning, spinning, changed].into_iter()));
    assert_eq!([tray.poll(true), tray.poll(true)], [Ok(New), Ok(Same)]);
}

#[test]
fn a_disc_that_ends_in_audio_is_read_uncached() {
    let (rig, cache) = (
        Rig::pressed(&pattern(0, 3000, 1), &[2000]),
        TestCache::new(16 * MIB),
    );
    rig.set_quirk(
        |cdb, _, result| match u32::from_be_bytes(cdb[2..6].try_into().unwrap()) {
            2000.. if cdb[0] == 0x28 => sense(5, 0x64, 0),
            _ => result,
        },
    );
    let mut player = play(&rig, &cache);
    read(&rig, &mut player, 0, 2000);
    assert_eq!(player.cache_status().disc, None);
}
