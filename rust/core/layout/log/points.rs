// SPDX-License-Identifier: GPL-2.0

//! The table of a log's points. Summaries and mapping records hold it, as they do the skip list.

use crate::{
    base::{
        host::{Host, NoMemory},
        list::List,
        time::UnixSeconds,
        units::{count, DiscSector, PointNumber},
    },
    error::{check, Result},
    layout::common::history::{NamedPoint, Point},
    ondisc::superblock::{Label, Superblock},
};

/// A point in 20 bytes. Its end is zero while no record of it has been met.
#[derive(Clone, Copy, Default)]
struct Row {
    end: DiscSector,
    written: u32,
    time: [u8; 8],
    /// The index of the point's annotation, counting from 1, or zero.
    annotation: u32,
}

/// The fields that only a few points have.
#[derive(Clone, Copy, Default)]
struct Annotation {
    origin: PointNumber,
    torn: bool,
    accepts_loss: bool,
    name: Label,
}

pub(super) struct Points<H: Host> {
    /// Indexed by the point's number, less one.
    rows: List<H, Row>,
    annotations: List<H, Annotation>,
}

impl<H: Host> Default for Points<H> {
    fn default() -> Self {
        Self {
            rows: List::new(),
            annotations: List::new(),
        }
    }
}

/// Checks a point of the record at `at`, which knows the log up to `end`.
pub(super) fn check_point(
    point: &Point,
    end: DiscSector,
    at: DiscSector,
    superblock: &Superblock,
) -> Result {
    let Point { number, origin, .. } = *point;
    if number == PointNumber::NONE {
        return Ok(());
    }
    let placed = point.end <= end && point.end.is_multiple(superblock.unit);
    check(placed, at, "end of a point", point.end.0)?;
    // Each point takes a unit, which bounds the table by the disc. A copy also has its source's numbers.
    let copied = superblock.origin().map_or(0, |origin| origin.last_point.0);
    let most = ((point.end - superblock.start) / superblock.unit).saturating_add(copied);
    check(number.0 <= most, at, "point number", number.0)?;
    check(origin < number, at, "origin of a revert", origin.0)
}

impl<H: Host> Points<H> {
    /// The number of the newest point.
    pub(super) fn newest(&self) -> PointNumber {
        PointNumber(count(self.rows.len()))
    }

    /// The memory that room for the points up to `newest` takes.
    pub(super) fn bytes_for(newest: PointNumber) -> usize {
        List::<H, Row>::bytes_for(newest.0 as usize)
    }

    /// Makes room for the points up to `newest`.
    pub(super) fn reserve(&mut self, newest: PointNumber) -> Result {
        Ok(self
            .rows
            .reserve((newest.0 as usize).saturating_sub(self.rows.len()))?)
    }

    /// The memory that the table takes while its list of annotations grows.
    pub(super) fn peak_bytes(&self) -> usize {
        self.rows.bytes() + self.annotations.peak_bytes()
    }

    /// Adds a point. A commit that met defects may have sent its point more than once, and the last of
    /// those counts.
    pub(super) fn insert(&mut self, named: &NamedPoint) -> core::result::Result<(), NoMemory> {
        let NamedPoint(point, name) = *named;
        let Some(index) = (point.number.0 as usize).checked_sub(1) else {
            return Ok(());
        };
        let known = self
            .get(point.number)
            .map(|known| (known.0.end, known.0.torn));
        if known.is_some_and(|known| known >= (point.end, point.torn)) {
            return Ok(());
        }
        let is_annotated =
            point.origin != PointNumber::NONE || point.flags() != 0 || name != Label::default();
        self.rows
            .reserve((index + 1).saturating_sub(self.rows.len()))?;
        self.annotations.reserve(is_annotated.into())?;
        while self.rows.len() <= index {
            self.rows.push(Row::default())?;
        }
        if is_annotated {
            self.annotations.push(Annotation {
                origin: point.origin,
                torn: point.torn,
                accepts_loss: point.accepts_loss,
                name,
            })?;
        }
        self.rows[index] = Row {
            end: point.end,
            written: point.written,
            time: point.time.0.to_le_bytes(),
            annotation: if is_annotated {
                count(self.annotations.len())
            } else {
                0
            },
        };
        Ok(())
    }

    fn annotation(&self, row: &Row) -> Option<&Annotation> {
        self.annotations
            .get((row.annotation as usize).checked_sub(1)?)
    }

    pub(super) fn get(&self, number: PointNumber) -> Option<NamedPoint> {
        let row = self.rows.get((number.0 as usize).checked_sub(1)?)?;
        let Annotation {
            origin,
            torn,
            accepts_loss,
            name,
        } = self.annotation(row).copied().unwrap_or_default();
        let point = Point {
            number,
            end: row.end,
            time: UnixSeconds(u64::from_le_bytes(row.time)),
            written: row.written,
            origin,
            torn,
            accepts_loss,
        };
        (row.end.0 > 0).then_some(NamedPoint(point, name))
    }

    /// The newest point up to `number` whose annotation is `wanted`.
    fn newest_annotated(
        &self,
        number: PointNumber,
        wanted: impl Fn(&Annotation) -> bool,
    ) -> Option<Point> {
        let rows = self.rows.get(..number.0 as usize).unwrap_or(&self.rows);
        let index = rows
            .iter()
            .rposition(|row| self.annotation(row).is_some_and(&wanted))?;
        self.get(PointNumber(count(index) + 1)).map(|named| named.0)
    }

    pub(super) fn marked(&self, name: &Label) -> Option<Point> {
        self.newest_annotated(self.newest(), |annotation| annotation.name == *name)
    }

    /// The name of the newest mark that is not torn and ends by `position`.
    pub(super) fn newest_mark_before(&self, position: DiscSector) -> Option<Label> {
        let rows = self.rows.iter().rev().filter(|row| row.end <= position);

        rows.filter_map(|row| self.annotation(row))
            .find(|annotation| !annotation.torn && annotation.name != Label::default())
            .map(|annotation| annotation.name)
    }

    /// The newest revert up to the point `number`.
    pub(super) fn revert_up_to(&self, number: PointNumber) -> Option<Point> {
        self.newest_annotated(number, |annotation| annotation.origin != PointNumber::NONE)
    }

    /// The number of the first point that may end after `position`.
    pub(super) fn first_after(&self, position: DiscSector) -> PointNumber {
        let older = |row: &Row| row.end.0 > 0 && row.end <= position;
        self.rows
            .iter()
            .rposition(older)
            .map_or(PointNumber::FIRST, |index| PointNumber(count(index) + 2))
    }
}
