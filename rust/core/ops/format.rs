// SPDX-License-Identifier: GPL-2.0

//! Formatting: checking the user's plan against the medium, and handing it to a layout.

use super::scan;
use crate::{
    base::{host::Host, units::Sectors},
    cache::Platform,
    device::{Access, Drive, Medium},
    error::{Error, Result},
    layout::{
        common::format::{Plan, SlipChoices},
        log, mdt, slip,
    },
    ondisc::superblock::{LayoutKind, Superblock},
    volume::{AnyLayout, Volume},
};

impl Plan<'_> {
    /// The layout, if it suits the medium and the other choices.
    fn layout(&self, medium: &Medium) -> Result<LayoutKind> {
        let layout = self.layout.unwrap_or(LayoutKind::of(medium));
        match medium.access {
            Access::Closed | Access::Pressed => return Err(Error::NotWritable),
            Access::Random => {}
            _ if layout == LayoutKind::of(medium) => {}
            _ => return Err(Error::WrongLayout),
        }
        if medium.pseudo_overwrite && !(self.single_session && medium.is_blank()) {
            return Err(Error::BadPlan(if medium.is_blank() {
                "this BD-R is formatted for pseudo-overwrite, and can have only one session; use --single-session"
            } else {
                "this BD-R is formatted for pseudo-overwrite, as growisofs does by default, and takes no \
                 further session; copy its files to a blank disc"
            }));
        }
        self.check(layout).map(|()| layout)
    }

    /// The size of the volume that [`format`] would make, before flaws and gaps take their part and
    /// without a recording that is kept.
    pub fn measure<H: Host>(&self, medium: &Medium) -> Result<Sectors> {
        match self.layout(medium)? {
            LayoutKind::Log => log::measure(medium, self, medium.first_free(), Sectors::ZERO),
            LayoutKind::Mdt => mdt::measure::<H>(&medium.once_formatted(), self),
            LayoutKind::Slip => slip::lay_out::<H>(medium, self).map(|made| made.sectors),
        }
    }

    /// About how much can be written to the log that [`format`] would make.
    pub fn room_for_writes<H: Host>(&self, medium: &Medium) -> Result<Sectors> {
        self.measure::<H>(medium)?;
        log::room_after_format::<H>(medium, self)
    }

    /// Fails if it has an option of another layout.
    fn check(&self, layout: LayoutKind) -> Result {
        let why = if layout != LayoutKind::Mdt && (self.notice.is_some() || self.certify.is_some())
        {
            "--certify and --notice-size apply only to the mdt layout"
        } else if layout != LayoutKind::Slip && self.slip != SlipChoices::default() {
            "--overwrite, --map-size and the options for bands apply only to the slip layout"
        } else if layout == LayoutKind::Log && self.spares.is_some() {
            "--spares applies only to the mdt and slip layouts"
        } else if layout != LayoutKind::Log && (self.keep || self.single_session) {
            "--keep and --single-session apply only to the log layout, on a sequential write-once disc"
        } else if layout != LayoutKind::Log && self.parity_permille.is_some() {
            "--parity applies only to the log layout"
        } else if layout == LayoutKind::Mdt && self.scan {
            "--scan applies only to the log and slip layouts; mdt has --certify"
        } else {
            return Ok(());
        };
        Err(Error::BadPlan(why))
    }
}

/// Makes an empty volume. The caller has decided that what the medium holds may be given up: on a
/// sequential one, the volume takes the room that is left.
pub fn format<H: Platform>(mut drive: &mut dyn Drive, plan: &Plan<'_>) -> Result<Superblock> {
    let medium = drive.medium()?;
    let layout = plan.layout(&medium)?;
    if medium.next.is_some() && !drive.require_recorder()?.writes_packets()? {
        return Err(Error::BadPlan(
            "the drive cannot write this disc in packets; try a DVD+R or a BD-R, or another drive",
        ));
    }
    if plan.scan {
        scan::check_drive(drive, &medium)?;
    }
    let superblock = match layout {
        LayoutKind::Log => log::format::<H>(&mut drive, &medium, plan),
        LayoutKind::Mdt => mdt::format::<H>(&mut drive, &medium.once_formatted(), plan),
        LayoutKind::Slip => slip::format::<H>(&mut drive, &medium, plan),
    }?;
    if plan.scan {
        scan::scan::<H>(drive, &|event| plan.tell(event))?;
    }
    Ok(superblock)
}

/// Gives the notice volume of an `mdt` disc the plan's extras in the place of those that it has.
pub fn change_notice<H: Platform>(drive: &mut dyn Drive, plan: &Plan<'_>) -> Result {
    match Volume::<H, _>::open(drive, &mdt::options(), None)?.layout {
        AnyLayout::Mdt(mut volume, state) => mdt::change_notice(&mut volume, &state, plan),
        AnyLayout::Plain(..) => Err(Error::Foreign),
        _ => Err(Error::WrongLayout),
    }
}
