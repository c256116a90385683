// SPDX-License-Identifier: GPL-2.0

//! The cache's state for each client: which disc the client's drive has, and its counters.

use super::{
    disc_table::{CachedDisc, DiscRow, TableUpdate, AMBIGUOUS, APPENDED},
    shadow::Scores,
    Cache, Status,
};
use crate::base::{
    host::{Host, NoMemory},
    units::{DiscSector, Span},
};

/// Identifies one client of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(usize);

/// What the cache keeps for one client.
#[derive(Clone, Copy, Default)]
pub(super) struct ClientState {
    pub(super) row: Option<DiscRow>,
    /// The sectors in which the disc in the drive is known to equal the disc in the row.
    pub(super) span: Span<DiscSector>,
    /// The hash of the pair that ends the span, on an appended volume.
    pub(super) history: u64,
    /// The block of the latest hit.
    pub(super) last_hit: Option<DiscSector>,
    /// The sectors that hits have delivered.
    pub(super) delivered: u64,
    pub(super) scores: Scores,
    pub(super) status: Status,
}

impl<H: Host> Cache<H> {
    pub(super) fn add_client(&mut self) -> Result<ClientId, NoMemory> {
        let index = self
            .clients
            .iter()
            .position(Option::is_none)
            .unwrap_or(self.clients.len());
        if index == self.clients.len() {
            self.clients.reserve(1)?;
            self.clients.push(None)?;
        }
        self.clients[index] = Some(ClientState::default());
        Ok(ClientId(index))
    }

    pub(super) fn remove_client(&mut self, client: ClientId) {
        if let Some(row) = self.clients[client.0].take().and_then(|state| state.row) {
            self.discs.touch(row);
        }
    }

    /// Changes a client's state. Returns the default value if the client has been removed.
    pub(super) fn update_client<R: Default>(
        &mut self,
        client: ClientId,
        change: impl FnOnce(&mut ClientState) -> R,
    ) -> R {
        self.clients[client.0]
            .as_mut()
            .map(change)
            .unwrap_or_default()
    }

    /// The client's row, and the sectors that it may read from and store in that row. Returns `None`
    /// if the disc is not being cached or the cache has failed.
    pub(super) fn client_row(&self, client: ClientId) -> Option<(DiscRow, Span<DiscSector>)> {
        let state = self.clients[client.0]
            .as_ref()
            .filter(|_| self.failed.is_none())?;
        Some((state.row?, state.span))
    }

    /// Tells the shadow caches of a read, whether it is a hit or a miss.
    pub(super) fn observe(&mut self, client: ClientId, span: Span<DiscSector>) {
        if let Some(ClientState {
            row: Some(row),
            scores,
            ..
        }) = &mut self.clients[client.0]
        {
            self.shadow_caches.read(*row, span, scores);
        }
    }

    pub(super) fn is_in_use(&self, row: DiscRow) -> bool {
        self.clients
            .iter()
            .flatten()
            .any(|state| state.row == Some(row))
    }

    /// What the cache has done for a client.
    pub fn status(&self, client: ClientId) -> Status {
        let ClientState { row, status, .. } = self.clients[client.0].unwrap_or_default();
        Status {
            disc: row.and_then(|row| self.discs.get(row)).map(|disc| disc.id),
            failure: self.failed,
            cached: row.map_or(0, |row| self.index.bytes_of(row)),
            ..status
        }
    }

    /// Assigns the client the row that describes `disc` in exactly this state. Returns whether there
    /// is such a row.
    pub(super) fn join(&mut self, client: ClientId, disc: &CachedDisc, start: DiscSector) -> bool {
        let identity = |disc: &CachedDisc| (disc.id, disc.flags, disc.end, disc.history);
        let same = self
            .discs
            .iter()
            .filter(|(_, known)| identity(known) == identity(disc));
        let Some((row, _)) = same.max_by_key(|(_, known)| known.used) else {
            return false;
        };
        self.discs.touch(row);
        self.assign_row(client, Some(row), disc, start);
        true
    }

    /// Ends the client's use of its row, so that its disc is read uncached. The row's blocks stay.
    pub(super) fn leave_row(&mut self, client: ClientId) {
        self.update_client(client, |state| state.row = None);
    }

    /// Lets the client use the sectors of `row` from `start` to the end of `disc`.
    pub(super) fn assign_row(
        &mut self,
        client: ClientId,
        row: Option<DiscRow>,
        disc: &CachedDisc,
        start: DiscSector,
    ) {
        self.update_client(client, |state| {
            (state.row, state.history) = (row, disc.history);
            state.span = Span::new(start, disc.end);
        });
    }

    /// Assigns the client an empty row of its own. If the table is full, the least recently used disc
    /// is dropped.
    pub(super) fn start_cold(&mut self, client: ClientId, mut disc: CachedDisc, start: DiscSector) {
        self.assign_row(client, None, &disc, start);
        // What is known of a foreign disc with this identity is out of date.
        let foreign = disc.flags & APPENDED == 0;
        for row in DiscRow::all().filter(|_| foreign) {
            if let Some(known) = self.discs.get(row).filter(|known| known.id == disc.id) {
                disc.flags |= known.flags & AMBIGUOUS;
                if !self.is_in_use(row) {
                    self.clear(row);
                }
            }
        }
        let idle = DiscRow::all().filter(|&row| !self.is_in_use(row));
        let row = idle.min_by_key(|&row| self.discs.get(row).map(|known| known.used));
        if let Some(row) = row {
            if self.discs.get(row).is_some() {
                self.clear(row);
            }
            self.discs.add(row, disc);
        }
        self.assign_row(client, row, &disc, start);
    }

    /// Records that the client's volume has grown to the state `disc`. If another copy of the volume
    /// has advanced the row meanwhile, the client moves to another row.
    pub(super) fn grow(&mut self, client: ClientId, disc: &CachedDisc) {
        let ClientState {
            row, span, history, ..
        } = self.clients[client.0].unwrap_or_default();
        let unmoved = |known: &CachedDisc| (known.end, known.history) == (span.end, history);
        match row.filter(|&row| self.discs.get(row).is_some_and(unmoved)) {
            Some(row) => {
                self.discs.change(row, TableUpdate::Sync, |known| {
                    (known.end, known.history) = (disc.end, disc.history)
                });
                self.assign_row(client, Some(row), disc, span.start);
            }
            None if self.join(client, disc, span.start) => {}
            None => self.start_cold(client, *disc, span.start),
        }
    }

    /// Drops a disc whose cached blocks differ from the disc in the drive. An `ambiguous` disc is one
    /// of two that have the same identity, and starts cold from now on.
    pub(super) fn drop_mismatched_disc(&mut self, client: ClientId, ambiguous: bool) {
        let Some((row, span)) = self.client_row(client) else {
            return;
        };
        self.clear(row);
        self.discs.change(row, TableUpdate::Both, |known| {
            known.flags |= if ambiguous { AMBIGUOUS } else { 0 }
        });
        if let Some(&disc) = self.discs.get(row) {
            self.start_cold(client, disc, span.start);
        }
    }
}
