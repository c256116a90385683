// SPDX-License-Identifier: GPL-2.0

//! A drive's place at the cache: which disc it has, and what the cache has done for it.

use super::{
    disc_table::{CachedDisc, DiscRow, TableUpdate, AMBIGUOUS, APPENDED},
    shadow::Scores,
    Cache, Status,
};
use crate::base::{
    host::{Host, NoMemory},
    units::{DiscSector, Span},
};

/// Names a drive to the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(usize);

#[derive(Clone, Copy, Default)]
pub(super) struct ClientState {
    pub(super) row: Option<DiscRow>,
    /// Where the disc in the drive is known to equal the one on the shelf.
    pub(super) span: Span<DiscSector>,
    /// The hash of the pair that ends the span, on an appended volume.
    pub(super) history: u64,
    /// The block of the latest hit, and the sectors that hits have delivered.
    pub(super) last_hit: Option<DiscSector>,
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

    /// Changes what is kept for a seat. One that has been left keeps nothing.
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

    /// A seat's shelf, and the sectors that it may share with it.
    pub(super) fn client_row(&self, client: ClientId) -> Option<(DiscRow, Span<DiscSector>)> {
        let state = self.clients[client.0]
            .as_ref()
            .filter(|_| self.failed.is_none())?;
        Some((state.row?, state.span))
    }

    /// Tells the trials of a read, whether it is a hit or a miss.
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

    /// What the cache has done for a seat.
    pub fn status(&self, client: ClientId) -> Status {
        let ClientState { row, status, .. } = self.clients[client.0].unwrap_or_default();
        Status {
            disc: row.and_then(|row| self.discs.get(row)).map(|disc| disc.id),
            failure: self.failed,
            cached: row.map_or(0, |row| self.index.bytes_of(row)),
            ..status
        }
    }

    /// Gives a seat the shelf that has `disc` as it is, if there is one.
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

    fn assign_row(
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

    /// Gives a seat an empty shelf of its own. The least recently used disc makes way.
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

    /// Takes note that a seat's volume has grown to be `disc`. If another copy of it has moved the
    /// shelf on meanwhile, the two part here.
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

    /// Drops a disc whose blocks are not those of the disc in the drive.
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
