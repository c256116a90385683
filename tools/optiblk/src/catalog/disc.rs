// SPDX-License-Identifier: GPL-2.0

//! The discs of the catalogue.

use super::{now, Catalog};
use crate::output;
use anyhow::Result;
use rusqlite::{params, Row};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    /// The disc takes the next run.
    Open,
    /// The files of the last run are safe, and their publish or their parity is still to come.
    Unpublished,
    /// The files are safe, and the seal is still to come.
    Full,
    Sealed,
    /// The disc belongs to no set.
    Indexed,
}

impl State {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Unpublished => "unpublished",
            Self::Full => "full",
            Self::Sealed => "sealed",
            Self::Indexed => "indexed",
        }
    }
}

#[derive(Clone)]
pub(crate) struct Disc {
    pub(crate) id: String,
    pub(crate) set_id: Option<i64>,
    pub(crate) number: u32,
    pub(crate) label: String,
    pub(crate) state: State,
    pub(crate) is_lost: bool,
    pub(crate) room_bytes: u64,
    pub(crate) free_bytes: u64,
    pub(crate) added_time: u64,
    pub(crate) checked_time: Option<u64>,
    pub(crate) check_result: Option<String>,
}

impl Disc {
    /// A disc that is only indexed.
    pub(crate) fn new(id: &str, label: &str) -> Self {
        Self {
            id: id.into(),
            set_id: None,
            number: 0,
            label: label.into(),
            state: State::Indexed,
            is_lost: false,
            room_bytes: 0,
            free_bytes: 0,
            added_time: now(),
            checked_time: None,
            check_result: None,
        }
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (name, states): (String, _) = (
            row.get("state")?,
            [State::Open, State::Unpublished, State::Full, State::Sealed],
        );

        Ok(Self {
            id: row.get("id")?,
            set_id: row.get("set_id")?,
            number: row.get("number")?,
            label: output::plain(&row.get::<_, String>("label")?),
            state: states
                .into_iter()
                .find(|state| state.name() == name)
                .unwrap_or(State::Indexed),
            is_lost: row.get("is_lost")?,
            room_bytes: row.get("room_bytes")?,
            free_bytes: row.get("free_bytes")?,
            added_time: row.get("added_time")?,
            checked_time: row.get("checked_time")?,
            check_result: row.get("check_result")?,
        })
    }
}

impl Catalog {
    /// All discs: each set's in their order, and then the others.
    pub(crate) fn discs(&self) -> Result<Vec<Disc>> {
        let mut query = self.db.prepare_cached(
            "SELECT discs.* FROM discs LEFT JOIN sets ON sets.id = set_id ORDER BY name NULLS LAST, number, label",
        )?;
        let discs = query
            .query_map([], Disc::from_row)?
            .collect::<Result<_, _>>()?;

        Ok(discs)
    }

    /// Adds a disc, or changes all but the result of its check.
    pub(crate) fn save_disc(&self, disc: &Disc) -> Result<()> {
        self.db.execute(
            "INSERT INTO discs (id, set_id, number, label, state, is_lost, room_bytes, free_bytes, added_time)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
             ON CONFLICT DO UPDATE SET label = ?4, state = ?5, is_lost = ?6, room_bytes = ?7, free_bytes = ?8",
            params![disc.id, disc.set_id, disc.number, disc.label, disc.state.name(), disc.is_lost, disc.room_bytes, disc.free_bytes, disc.added_time],
        )?;
        Ok(())
    }

    /// Notes what 'optiblk check' has just found, if the catalogue has that disc.
    pub(crate) fn note_check(&self, id: &str, result: &str) -> Result<()> {
        self.db.execute(
            "UPDATE discs SET checked_time = ?2, check_result = ?3 WHERE id = ?1",
            params![id, now(), result],
        )?;
        Ok(())
    }
}
