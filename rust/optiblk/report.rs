// SPDX-License-Identifier: GPL-2.0

//! What the kernel log hears of a volume: each change once, and failures now and then.

use crate::host::Show;
use core::mem::replace;
use kernel::{
    prelude::*,
    time::{Instant, Monotonic},
};
use optiblk_core::{
    base::units::Sectors,
    error::Error as CoreError,
    layout::common::status::{Health, MANAGEMENT_LOW},
    ondisc::superblock::LayoutKind,
    volume::Status,
};

/// The least time between two messages about failed requests.
const COMPLAINT_MILLISECONDS: i64 = 5000;

/// Remembers what was last said.
pub(crate) struct Reporter {
    number: u32,
    health: Health,
    speed: Option<u32>,
    management_low: bool,
    has_parity: bool,
    complained: Option<Instant<Monotonic>>,
    /// The sectors of dead zones that have been reported.
    dead_zones: Sectors,
}

impl Reporter {
    pub(crate) fn new(number: u32, speed: Option<u32>) -> Self {
        Self {
            number,
            health: Health::Writable,
            speed,
            management_low: false,
            has_parity: false,
            complained: None,
            dead_zones: Sectors::ZERO,
        }
    }

    pub(crate) fn complain(&mut self, what: &str, error: CoreError) {
        if self
            .complained
            .is_none_or(|when| when.elapsed().as_millis() >= COMPLAINT_MILLISECONDS)
        {
            let advice = match error {
                CoreError::Damaged(_) if self.has_parity => {
                    "; unmount the disc, and run 'optiblk repair'"
                }
                _ => "",
            };

            pr_err!(
                "optiblk{}: {what} failed: {}{advice}\n",
                self.number,
                Show(error)
            );
            self.complained = Some(Instant::now());
        }
    }

    /// Takes the limit on the drive's speed.
    pub(crate) fn note_speed(&mut self, speed: Option<u32>) {
        let number = self.number;

        match speed {
            _ if replace(&mut self.speed, speed) == speed => {}
            Some(times) => pr_warn!(
                "optiblk{number}: the drive keeps failing, so its speed is lowered to {times}x\n"
            ),
            None => pr_warn!("optiblk{number}: the drive refuses to limit its speed\n"),
        }
    }

    fn note_dead_zones(&mut self, sectors: Sectors) {
        let new = sectors.saturating_sub(replace(&mut self.dead_zones, sectors));

        if !new.is_zero() {
            pr_warn!(
                "optiblk{}: {} MiB of the disc could not be written and were skipped\n",
                self.number,
                new.size() >> 20
            );
        }
    }

    pub(crate) fn note_status(&mut self, status: &Status) {
        self.has_parity = matches!(status, Status::Log(log) if !log.protection.area.is_empty());
        if let Status::Log(log) = status {
            self.note_dead_zones(log.condition.recovery.dead_zones);
        }
        let Some(status) = status.outline() else {
            return;
        };
        if status.management_low && !replace(&mut self.management_low, true) {
            pr_warn!("optiblk{}: {MANAGEMENT_LOW}\n", self.number);
            // The disc itself is not running out.
            if status.health() == Health::Low {
                self.health = Health::Low;
            }
        }
        if replace(&mut self.health, status.health()) == status.health() {
            return;
        }
        match status.read_only {
            Some(CoreError::ReadOnly) => {}
            Some(reason) => pr_warn!("optiblk{}: no more writes: {}\n", self.number, Show(reason)),
            None if status.health() == Health::Low => {
                let (words, shift, unit) = match status.superblock.layout {
                    LayoutKind::Log => ("the disc is nearly full", 20, "MiB"),
                    LayoutKind::Slip => ("the spares or the map are running out", 10, "KiB"),
                    LayoutKind::Mdt => ("the spares are running out", 10, "KiB"),
                };
                pr_warn!(
                    "optiblk{}: {words}: {} {unit} left\n",
                    self.number,
                    status.room.size() >> shift
                );
            }
            None => {}
        }
    }
}
