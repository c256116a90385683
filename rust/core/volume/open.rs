// SPDX-License-Identifier: GPL-2.0

//! Finding out what is on a medium, and opening it with the right layout.
//!
//! Each layout opens in two steps, which are not inlined. A volume's large values are then on the
//! kernel's stack only while they are being built, and never under a command to the drive.

use super::{front::AnyState, AnyLayout, Volume};
use crate::{
    base::{
        host::{Host, LockClass},
        units::DiscSector,
    },
    cache::{identity, CacheClient, Platform, Settings},
    device::{Access, Drive, Medium},
    error::{Error, Result},
    layout::{
        common::{guard::ChecksumsInMemory, io::Io, Options},
        log, mdt,
        plain::{Plain, Samples},
        slip,
    },
    ondisc::superblock::{LayoutKind, Superblock},
};

/// What is on a medium.
#[derive(Clone, Copy)]
#[expect(
    clippy::large_enum_variant,
    reason = "only one exists at a time, while a medium is opened"
)]
pub enum Contents {
    /// A volume of ours, and the end of what is recorded in its track.
    Ours(Superblock, DiscSector),
    /// Something that optiblk did not format.
    Plain,
}

impl Contents {
    /// Looks at the medium. Fails if it is blank, or has a volume of ours that cannot be used.
    pub fn probe<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result<Self> {
        Self::find::<H>(drive, medium, false)
    }

    /// A `salvage` also searches a copy that begins with zeros. A rescue leaves zeros for a hub that
    /// it cannot read, and the rest of the disc must not pass as foreign.
    #[inline(never)]
    fn find<H: Host>(drive: &mut impl Drive, medium: &Medium, salvage: bool) -> Result<Self> {
        let error = match Superblock::find::<H>(drive, medium) {
            Ok((superblock, recorded)) => return Ok(Self::Ours(superblock, recorded)),
            Err(Error::Foreign) => return Ok(Self::Plain),
            Err(error) => error,
        };

        if salvage
            && medium.access == Access::Random
            && matches!(error, Error::Blank | Error::SuperblockLost)
        {
            if let Some(superblock) = Superblock::find_in_later_session::<H>(drive, medium)? {
                return Ok(Self::Ours(superblock, medium.recorded));
            }
        }
        if error != Error::Blank || !medium.access.is_anywhere() || medium.is_blank() {
            return Err(error);
        }
        // Only the places of the superblocks are known to be blank so far.
        match identity::sample::<H>(&mut |at, buffer| drive.read(at, buffer, false), medium) {
            Err(Error::Drive(error)) if error.is_blank_check() => Err(Error::Blank),
            Ok(samples) if samples.zeros => Err(Error::Blank),
            _ => Ok(Self::Plain),
        }
    }

    /// Fails if `options` ask for a point or for a volume that the medium does not have.
    fn check(&self, options: &Options) -> Result {
        match self {
            Self::Ours(superblock, _)
                if superblock.layout == LayoutKind::Log || options.at.is_none() =>
            {
                match options.only {
                    Some(id) if id != superblock.id() => Err(Error::OtherVolume),
                    _ => Ok(()),
                }
            }
            _ if options.at.is_some() => Err(Error::NoPoints),
            _ if options.only.is_some() => Err(Error::OtherVolume),
            _ => Ok(()),
        }
    }
}

/// What every layout is opened from.
struct Opener<'a, H: Platform, D> {
    drive: D,
    cache: Option<H::Boxed<CacheClient<H>>>,
    medium: &'a Medium,
    options: &'a Options,
}

impl<H: Platform, D: Drive> Opener<'_, H, D> {
    #[inline(never)]
    fn log(self, superblock: &Superblock, recorded: DiscSector) -> Result<AnyLayout<H, D>> {
        let Self {
            drive,
            cache,
            medium,
            options,
        } = self;
        let disc = log::Opening::<H, D>::prepare(drive, medium, superblock, cache, options)?;
        let opening = log::Opening::new(disc, medium, (superblock, recorded), options, false)?;

        Self::finish_log(opening, options)
    }

    #[inline(never)]
    fn finish_log(opening: log::Opening<H, D>, options: &Options) -> Result<AnyLayout<H, D>> {
        let (log, state) = opening.finish(options)?;

        Ok(AnyLayout::Log(
            H::boxed(log)?,
            H::shared(state, LockClass::State)?,
        ))
    }

    #[inline(never)]
    fn mdt(self, superblock: &Superblock) -> Result<AnyLayout<H, D>> {
        let options = self.options;
        let mut opening = self.begin_mdt(superblock)?;

        opening.load(options)?;
        Self::finish_mdt(opening, options)
    }

    #[inline(never)]
    fn begin_mdt(self, superblock: &Superblock) -> Result<mdt::Opening<H, D>> {
        let io = Io::new(self.drive, ChecksumsInMemory, self.cache, self.options)?;

        mdt::Opening::new(io, self.medium, superblock, self.options)
    }

    #[inline(never)]
    fn finish_mdt(opening: mdt::Opening<H, D>, options: &Options) -> Result<AnyLayout<H, D>> {
        let (mdt, state) = opening.finish(options)?;

        Ok(AnyLayout::Mdt(mdt, H::shared(state, LockClass::State)?))
    }

    #[inline(never)]
    fn slip(self, superblock: &Superblock) -> Result<AnyLayout<H, D>> {
        let io = Io::new(self.drive, ChecksumsInMemory, self.cache, self.options)?;
        let mut opening = slip::Opening::new(io, self.medium, superblock, self.options)?;

        opening.load(self.options)?;
        Self::finish_slip(opening, self.options)
    }

    #[inline(never)]
    fn finish_slip(opening: slip::Opening<H, D>, options: &Options) -> Result<AnyLayout<H, D>> {
        let (slip, state) = opening.finish(options)?;

        Ok(AnyLayout::Slip(
            H::boxed(slip)?,
            H::shared(state, LockClass::State)?,
        ))
    }

    #[inline(never)]
    fn plain(self) -> Result<AnyLayout<H, D>> {
        let samples = Samples::new(&self.drive, *self.medium);
        let io = Io::new(self.drive, samples, self.cache, self.options)?;
        let (plain, state) = Plain::open(io, *self.medium)?;

        Ok(AnyLayout::Plain(
            H::boxed(plain)?,
            H::shared(state, LockClass::State)?,
        ))
    }
}

impl<H: Platform, D: Drive> Volume<H, D> {
    /// Finds out what is in `drive`, and opens it, behind a `cache` if there is one. Writes nothing.
    #[inline(never)]
    pub fn open(
        mut drive: D,
        options: &Options,
        cache: Option<(H::Cache, Settings)>,
    ) -> Result<Self> {
        let medium = drive.medium()?;
        let contents = Contents::find::<H>(&mut drive, &medium, options.salvage)?;

        contents.check(options)?;
        let cache = cache
            .map(|(store, settings)| CacheClient::<H>::new(store, settings))
            .transpose()?;
        let opener = Opener {
            drive,
            cache,
            medium: &medium,
            options,
        };
        let layout = match &contents {
            Contents::Ours(superblock, recorded) => match superblock.layout {
                LayoutKind::Log => opener.log(superblock, *recorded),
                LayoutKind::Mdt => opener.mdt(superblock),
                LayoutKind::Slip => opener.slip(superblock),
            },
            Contents::Plain => opener.plain(),
        }?;

        Ok(Self {
            state: AnyState::of(&layout),
            layout,
            postpones_upkeep: options.postpone_upkeep,
        })
    }
}
