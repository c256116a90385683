// SPDX-License-Identifier: GPL-2.0

//! The disc table: the discs that a cache knows.

use crate::{
    base::{
        codec::{encode, Decoder},
        host::{Host, NoMemory},
        invariant::Bug,
        time::UnixNanos,
        units::{DiscSector, Id, Sectors, MAX_SECTORS},
    },
    ondisc::superblock::Label,
};

/// The number of rows in the table.
pub(super) const MAX_DISCS: u16 = 500;

/// Sectors in one copy of the table.
pub(super) const TABLE: Sectors = Sectors(32);

const ROWS_OFFSET: usize = 32;
const ROW_BYTES: usize = 128;

/// The disc holds a `log` volume, which only grows.
pub(super) const APPENDED: u32 = 1;
/// Another disc has had the same identity, so a disc with this identity always starts cold.
pub(super) const AMBIGUOUS: u32 = 2;
/// The disc holds an `mdt` volume, which changes in place. All copies and states of the volume share
/// one row.
pub(super) const REWRITTEN: u32 = 4;
/// The disc holds a `slip` volume, in which only blank sectors change. All copies and states of the
/// volume share one row.
pub(super) const FILLED: u32 = 8;

/// The number of a row in the disc table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct DiscRow(pub(super) u16);

impl DiscRow {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..MAX_DISCS).map(Self)
    }
}

/// A disc that the cache knows.
#[derive(Clone, Copy, Debug, Default)]
pub struct CachedDisc {
    /// A volume's identity, or the hash of a foreign disc's samples.
    pub id: Id,
    /// The name of the disc's volume, if it has one.
    pub label: Label,
    /// No cached block begins at or after this.
    pub end: DiscSector,
    /// When the disc was last put in a drive or taken out.
    pub used: UnixNanos,
    pub(super) flags: u32,
    /// The hash of the pair before `end`, on an appended volume.
    pub(super) history: u64,
    /// Identifies the disc in directory entries. The number changes when the disc's blocks are
    /// dropped.
    pub(super) serial: u32,
    /// Seeds the checksums of the disc's blocks, and changes together with `serial`.
    pub(super) seed: u64,
}

impl CachedDisc {
    /// The name of the disc's layout.
    pub fn layout(&self) -> &'static str {
        match self.flags & !AMBIGUOUS {
            APPENDED => "log",
            REWRITTEN => "mdt",
            FILLED => "slip",
            _ => "plain",
        }
    }
}

/// How urgently the table on the partition has to be brought up to date.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TableUpdate {
    None,
    /// A change has to be written, but a power cut may lose it.
    Write,
    /// A change must be durable before another block is stored.
    Sync,
    /// A change must be durable in both copies, so that damage to one copy cannot undo it.
    Both,
}

/// The disc table in memory.
pub(super) struct DiscTable<H: Host> {
    rows: H::Array<Option<CachedDisc>>,
    pub(super) update: TableUpdate,
}

impl<H: Host> DiscTable<H> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            rows: H::array(MAX_DISCS.into(), || None)?,
            update: TableUpdate::None,
        })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (DiscRow, &CachedDisc)> {
        DiscRow::all().filter_map(|row| Some((row, self.get(row)?)))
    }

    pub(super) fn get(&self, row: DiscRow) -> Option<&CachedDisc> {
        self.rows.get(usize::from(row.0))?.as_ref()
    }

    fn row_mut(&mut self, row: DiscRow, update: TableUpdate) -> &mut Option<CachedDisc> {
        self.update = self.update.max(update);
        &mut self.rows[usize::from(row.0)]
    }

    pub(super) fn change(
        &mut self,
        row: DiscRow,
        update: TableUpdate,
        change: impl FnOnce(&mut CachedDisc),
    ) {
        self.row_mut(row, update).as_mut().map(change);
    }

    pub(super) fn remove(&mut self, row: DiscRow) {
        *self.row_mut(row, TableUpdate::Both) = None;
    }

    /// Puts a disc with no blocks in `row`, and gives it a new serial number and seed.
    pub(super) fn add(&mut self, row: DiscRow, disc: CachedDisc) {
        let seed = H::random();
        let mut serial = Decoder(&H::random().to_le_bytes()).u32();
        while serial == 0 || self.iter().any(|(_, other)| other.serial == serial) {
            serial = serial.wrapping_add(1);
        }
        *self.row_mut(row, TableUpdate::Write) = Some(CachedDisc {
            serial,
            seed,
            ..disc
        });
        self.touch(row);
    }

    /// Gives a disc a new serial number and seed, which invalidates all its directory entries.
    pub(super) fn renew(&mut self, row: DiscRow) {
        if let Some(disc) = *self.row_mut(row, TableUpdate::Both) {
            self.add(
                row,
                CachedDisc {
                    flags: disc.flags & !AMBIGUOUS,
                    ..disc
                },
            );
        }
    }

    /// Makes a disc the most recently used, whatever has happened to the clock.
    pub(super) fn touch(&mut self, row: DiscRow) {
        let newest = self
            .iter()
            .map(|(_, disc)| disc.used)
            .max()
            .unwrap_or_default();
        self.change(row, TableUpdate::Write, |disc| {
            disc.used = H::now().max(newest.next())
        });
    }

    pub(super) fn encode(&self, record: &mut [u8]) -> Result<(), Bug> {
        record.fill(0);
        for (raw, disc) in record[ROWS_OFFSET..]
            .chunks_mut(ROW_BYTES)
            .zip(self.rows.iter())
        {
            if let Some(disc) = disc {
                encode(raw, |out| {
                    out.u32(disc.serial)
                        .u32(disc.flags)
                        .u64(disc.seed)
                        .bytes(&disc.id.0);
                    out.u32(disc.end.0)
                        .u32(0)
                        .u64(disc.history)
                        .u64(disc.used.0)
                        .u64(0);
                    out.bytes(&disc.label.0);
                })?;
            }
        }
        Ok(())
    }

    /// Loads the rows of `record`. A row with unknown flags or an impossible end counts as empty.
    pub(super) fn decode(&mut self, record: &[u8]) {
        for (raw, disc) in record[ROWS_OFFSET..]
            .chunks(ROW_BYTES)
            .zip(self.rows.iter_mut())
        {
            let mut raw = Decoder(raw);
            let (serial, flags, seed, id) = (raw.u32(), raw.u32(), raw.u64(), Id(raw.bytes()));
            let (end, _, history, used, _) =
                (raw.disc(), raw.u32(), raw.u64(), raw.u64(), raw.u64());
            let known = serial != 0
                && flags & !(APPENDED | AMBIGUOUS | REWRITTEN | FILLED) == 0
                && end.offset() <= MAX_SECTORS;
            *disc = known.then(|| CachedDisc {
                id,
                label: Label(raw.bytes()),
                end,
                used: UnixNanos(used),
                flags,
                history,
                serial,
                seed,
            });
        }
    }
}
