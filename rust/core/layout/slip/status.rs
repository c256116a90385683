// SPDX-License-Identifier: GPL-2.0

//! A volume's figures, and their text form.

use super::{Geometry, Spared};
use crate::{
    base::{
        fields::{write_counts, write_sizes},
        time::UnixSeconds,
        units::Sectors,
    },
    layout::common::{
        status::{write_notice, Findings, Outline, Usage},
        Overwrite,
    },
};
use core::fmt;

/// What attaching found amiss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// The map's last commit was cut short, or has lost its last page.
    pub interrupted: bool,
    /// The blocks after the map's last page are unreadable or corrupt, and may hold a flush.
    pub doubtful_end: bool,
    /// Every copy of some entries is lost. Only a salvage goes on past that.
    pub salvaged: bool,
}

impl Findings for Recovery {
    fn may_be_out_of_date(&self) -> bool {
        self.doubtful_end || self.salvaged
    }

    fn has_damaged_records(&self) -> bool {
        false
    }
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_notice(f, &[
            (self.interrupted, format_args!("the map's last update was interrupted, or has lost a copy")),
            (self.doubtful_end, format_args!(
                "the blocks after the map's end are unreadable: if the disc was damaged, its newest writes are lost"
            )),
            (self.salvaged, format_args!("part of the map is lost, so some sectors may read as zeros or be out of date")),
        ])
    }
}

/// The part of a volume's status that does not change with each request.
pub type Condition = crate::layout::common::status::Condition<Recovery>;

/// A volume's figures. Sizes are in sectors.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// The state that seldom changes, such as why the volume is read-only.
    pub condition: Condition,
    /// Where the parts lie.
    pub geometry: Geometry,
    /// Sectors that hold data.
    pub live: Sectors,
    /// Sectors in the write buffer.
    pub buffered: Sectors,
    /// Sectors written to the volume in its life.
    pub written: u64,
    /// When the user last gave up an unreadable end.
    pub accepted_loss: Option<UnixSeconds>,
    /// The number of flawed blocks in the bands.
    pub slips: u32,
    /// The most flawed blocks in one band.
    pub most_slips: u32,
    /// Flawed sectors anywhere.
    pub skipped: Sectors,
    /// The spares that can still be used.
    pub spares_left: Sectors,
    /// The part of the map area that can still be used.
    pub map_left: Sectors,
    /// What is left of the spares or of the map, if one of the two is running out.
    pub low: Option<Sectors>,
    /// What has gone to the spares.
    pub spared: Spared,
}

impl Status {
    /// The figures that every layout has.
    pub fn outline(&self) -> Outline<'_> {
        self.condition.outline(Usage {
            low: self.low.is_some(),
            room: self.low.unwrap_or(self.spares_left),
            live: self.live,
            buffered: self.buffered,
            written: self.written,
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (geometry, rules) = (&self.geometry, &self.geometry.rules);
        self.outline().fmt(f)?;
        let overwrite = match rules.overwrite {
            Overwrite::Refuse => "refuse",
            Overwrite::Relocate => "relocate",
        };
        let at_row_limit = if rules.strict { "fail" } else { "spare" };
        writeln!(f, "overwrite={overwrite}\nat_row_limit={at_row_limit}")?;
        write_sizes(
            f,
            &[
                ("block", rules.block.get()),
                ("skipped", self.skipped),
                ("spare", geometry.spares.len()),
                ("spare_free", self.spares_left),
                ("map", geometry.map.len()),
                ("map_free", self.map_left),
            ],
        )?;
        let counts = [
            ("data_start", geometry.bands.start.0),
            ("spare_start", geometry.spares.start.0),
            ("map_start", geometry.map.start.0),
            ("bands", geometry.band_count()),
            ("band_blocks", rules.band),
            ("realignment_blocks", rules.realignment),
            ("band_limit", rules.slips),
            ("row_limit", rules.row),
            ("slips", self.slips),
            ("most_slips", self.most_slips),
            ("collided_sectors", self.spared.collided.0),
            ("band_limit_sectors", self.spared.band_limit.0),
            ("row_limit_sectors", self.spared.row_limit.0),
            ("relocated_sectors", self.spared.relocated.0),
        ];
        write_counts(f, &counts)
    }
}
