// SPDX-License-Identifier: GPL-2.0

//! All that the driver does with a disc, whatever the disc turns out to be.

use crate::Tally;
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, NonZeroSectors, PointNumber, Sectors, Span},
    cache::Settings,
    device::Drive,
    layout::common::{history::Versions, Options},
    ondisc::superblock::{Label, LayoutKind},
    volume::Contents,
};
use optiblk_testing::{
    pattern, physical, Layout, Log, Mdt, Player, Rig, Slip, TestCache, TestHost, Writable,
};
use std::rc::Rc;

/// No disc here is larger than 48 MiB, and none may need more than this.
const MAX_COMMANDS: u64 = 1_000_000;
const MAX_ATTACH_BYTES: usize = 96 << 20;

/// What an attribute can show.
const PAGE_BYTES: usize = 4096;

/// The user's choices.
#[derive(Clone, Default)]
pub(crate) struct Session {
    pub(crate) options: Options,
    pub(crate) cache: Option<Rc<TestCache>>,
    /// The sector whose versions are looked for, and from where on.
    pub(crate) step: (LogicalSector, u64),
    pub(crate) warm: Span<DiscSector>,
    pub(crate) mark: Option<Label>,
}

impl Session {
    /// Chooses by the bits of a byte. Half of them make a plain attach.
    pub(crate) fn new(choice: u8) -> Self {
        let is = |mode| choice % 8 == mode;
        let options = Options {
            salvage: is(4),
            volatile: is(5),
            at: is(6).then_some(PointNumber(u32::from(choice / 8))),
            verify: choice & 8 == 0,
            buffer_sectors: Sectors(512),
            ..Options::default()
        };
        Self {
            options,
            cache: is(7).then(|| TestCache::new(2304)),
            step: (LogicalSector(5), 0),
            warm: physical(0, 1024),
            mark: Label::new("forged"),
        }
    }

    /// Attaches twice, so that what the first has written is read too. Counts the first.
    pub(crate) fn run(&self, rig: &Rig, tally: &mut Tally) {
        let before = rig.stats().commands;
        rig.cut_power(MAX_COMMANDS);
        if self.attach(rig, tally).is_some() {
            self.attach(rig, &mut Tally::default());
        }
        assert!(
            rig.stats().commands - before < MAX_COMMANDS,
            "the commands do not end"
        );
    }

    fn attach(&self, rig: &Rig, tally: &mut Tally) -> Option<()> {
        let drive = &mut rig.device();
        let medium = drive.medium().map_err(Into::into);
        match medium.and_then(|medium| Contents::probe::<TestHost>(drive, &medium)) {
            Ok(Contents::Ours(superblock, _)) => match superblock.layout {
                LayoutKind::Log => self.volume::<Log>(rig, tally),
                LayoutKind::Mdt => self.volume::<Mdt>(rig, tally),
                LayoutKind::Slip => self.volume::<Slip>(rig, tally),
            },
            Ok(Contents::Plain) => {
                let player = Player::plain(rig, self.cache.as_ref(), Settings::default());
                let mut player = tally.note(player)?;
                let sectors = player.status().0.recorded.0;
                self.read(&mut player, sectors);
                None
            }
            Err(error) => tally.note(Err(error)),
        }
    }

    fn read(&self, volume: &mut Player<impl Layout>, sectors: u32) {
        assert!(volume.engine.status().to_string().len() < PAGE_BYTES);
        for start in (0..1000).step_by(250).chain([sectors.saturating_sub(3)]) {
            let len = sectors.saturating_sub(start).min(250);
            let _ = volume
                .read(start, len)
                .or_else(|_| volume.read(start + len / 2, 1));
        }
        let _ = self
            .warm
            .split(NonZeroSectors::of::<512>())
            .take(4)
            .try_for_each(|step| volume.warm(step));
        self.cache.iter().for_each(|cache| cache.fill());
    }

    fn volume<L: Writable>(&self, rig: &Rig, tally: &mut Tally) -> Option<()> {
        let before = TestHost::allocated();
        let volume = Player::<L>::behind(rig, &self.options, self.cache.as_ref());
        let allocated = TestHost::allocated() - before;
        assert!(
            allocated < MAX_ATTACH_BYTES,
            "attach has taken {allocated} bytes"
        );
        let mut volume = tally.note(volume)?;
        let sectors = volume.engine.status().outline()?.superblock.sectors.0;
        self.read(&mut volume, sectors);

        let mut search = Versions::default();
        search.cursor = self.step.1;
        for _ in 0..4 {
            let found = volume.versions(self.step.0, &mut search);
            assert!(search.to_string().len() < PAGE_BYTES);
            if found.is_err() || search.cursor == 0 {
                break;
            }
        }
        for number in [0, 2, u32::MAX] {
            let _ = volume
                .engine
                .point_from(PointNumber(number))
                .map(|point| point.map(|point| point.to_string()));
        }
        for (start, len) in [(3, 2), (60, 100), (sectors - 1, 1)] {
            let _ = volume.write(start, &pattern(start, len, 99));
            let _ = volume.zero(start + 200, len);
            let _ = volume.flush();
        }
        let _ = self.mark.map(|name| volume.mark(name.as_str()));
        let _ = volume.idle(4);
        self.read(&mut volume, sectors);
        let _ = volume.close();
        Some(())
    }
}
