// SPDX-License-Identifier: GPL-2.0

//! A volume's figures, and their text form.

use super::Geometry;
use crate::{
    base::{
        fields::{write_counts, write_sizes},
        time::UnixSeconds,
        units::Sectors,
    },
    layout::common::status::{write_notice, Findings, Outline, Usage},
};
use core::fmt;

/// What attach has found wrong with the disc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// The disc was not detached.
    pub interrupted: bool,
    /// The number of packets that were being overwritten in place, and are now neither old nor new.
    pub torn: u32,
    /// The journal may have gone on in packets that cannot be read.
    pub doubtful_end: bool,
    /// One copy of the tables, or of a transaction, is damaged or out of date.
    pub mismatch: bool,
    /// Every copy of something is lost. Only a salvage goes on past that.
    pub salvaged: bool,
}

impl Findings for Recovery {
    fn may_be_out_of_date(&self) -> bool {
        self.doubtful_end || self.salvaged
    }

    fn has_damaged_records(&self) -> bool {
        self.mismatch && !self.interrupted
    }
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_notice(f, &[
            (self.interrupted, format_args!("the disc was not detached, and was recovered from its journal")),
            (self.torn > 0, format_args!(
                "{} packet(s) were torn while being overwritten, and fail reads until they are written again",
                self.torn
            )),
            (self.doubtful_end, format_args!(
                "the packets after the journal's end are unreadable: if the disc was damaged, its \
                 newest writes are lost, and those sectors read as zeros or fail"
            )),
            (self.mismatch, format_args!("one copy of the tables is damaged or out of date, and the other is used")),
            (self.salvaged, format_args!("part of the tables is lost, so some sectors may be out of date or wrong")),
        ])
    }
}

/// The part of a volume's figures that seldom changes.
pub type Condition = crate::layout::common::status::Condition<Recovery>;

/// A volume's figures.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// The figures that seldom change.
    pub condition: Condition,
    /// Where the parts lie.
    pub geometry: Geometry,
    /// The size of the packets that hold data.
    pub live: Sectors,
    /// Sectors in the write buffer.
    pub buffered: Sectors,
    /// Sectors written to the volume in its life.
    pub written: u64,
    /// When the user last gave up an unreadable end of the journal.
    pub accepted_loss: Option<UnixSeconds>,
    /// How much of the volume has been certified, or needs no certifying.
    pub certified: Sectors,
    /// The spares that can still be used.
    pub free: Sectors,
    /// Whether the spares, or the room in the table, are running out.
    pub low: bool,
    /// The spares that are defective.
    pub unusable: Sectors,
    /// Single sectors that lie in spares.
    pub replaced_sectors: Sectors,
    /// The number of whole packets that lie in spares.
    pub replaced_packets: u32,
    /// Sectors that are recorded as lost. Users see this figure as `marked_sectors`.
    pub lost_sectors: Sectors,
    /// The number of packets in the defect table.
    pub table_packets: u32,
    /// The defect table's update counter.
    pub table_updates: u64,
}

impl Status {
    /// The figures that every layout has.
    pub fn outline(&self) -> Outline<'_> {
        self.condition.outline(Usage {
            low: self.low,
            room: self.free,
            live: self.live,
            buffered: self.buffered,
            written: self.written,
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.outline().fmt(f)?;
        write_sizes(
            f,
            &[
                ("certified", self.certified),
                ("spare", self.geometry.spares.len()),
                ("spare_free", self.free),
                ("spare_unusable", self.unusable),
            ],
        )?;
        let counts = [
            ("data_start", self.geometry.data.start.0.into()),
            ("spare_start", self.geometry.spares.start.0.into()),
            ("replaced_sectors", self.replaced_sectors.into()),
            ("replaced_packets", self.replaced_packets.into()),
            ("marked_sectors", self.lost_sectors.into()),
            ("table_packets", self.table_packets.into()),
            ("table_updates", self.table_updates),
        ];
        write_counts(f, &counts)
    }
}
