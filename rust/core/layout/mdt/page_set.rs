// SPDX-License-Identifier: GPL-2.0

//! The pages that attach has found, and the tables and transactions that they make up.

use super::{
    entry::Entry,
    page::{Page, Stamp},
};
use crate::{
    base::{host::Host, list::List, units::DiscSector},
    error::Result,
};

/// Where a page's body is stored in a [`PageSet`].
#[derive(Clone, Copy, Default)]
pub(super) struct StoredBody {
    start: usize,
    len: usize,
    /// The copy of the defect table, or the position in the journal, in which the page was found.
    pub(super) source: u32,
}

/// Pages of one kind, in any order and with duplicates.
pub(super) struct PageSet<H: Host> {
    pages: List<H, Page<StoredBody>>,
    bodies: List<H, u8>,
}

/// The pages with one stamp, in order, with any duplicates.
#[derive(Clone, Copy)]
pub(super) struct PageGroup<'a> {
    pub(super) stamp: Stamp,
    pub(super) pages: &'a [Page<StoredBody>],
    bodies: &'a [u8],
}

impl<H: Host> PageSet<H> {
    pub(super) fn new() -> Self {
        Self {
            pages: List::new(),
            bodies: List::new(),
        }
    }

    pub(super) fn add(&mut self, page: Page<&[u8]>, source: u32) -> Result {
        let Page {
            stamp,
            index,
            at,
            sound,
            body,
        } = page;
        self.pages.reserve(1)?;
        self.bodies.reserve(body.len())?;
        let stored = StoredBody {
            start: self.bodies.len(),
            len: body.len(),
            source,
        };
        self.bodies.extend(body)?;
        Ok(self.pages.push(Page {
            stamp,
            index,
            at,
            sound,
            body: stored,
        })?)
    }

    /// Groups the pages by their stamps. The groups come in the order of their numbers, and for each
    /// number the changes come before the intents.
    pub(super) fn groups(&mut self) -> impl Iterator<Item = PageGroup<'_>> {
        self.pages.sort_by_key(|page| (page.stamp, page.index));
        let bodies = &*self.bodies;
        let groups = self.pages.chunk_by(|a, b| a.stamp == b.stamp);
        groups.map(move |pages| PageGroup {
            stamp: pages[0].stamp,
            pages,
            bodies,
        })
    }
}

impl<'a> PageGroup<'a> {
    fn duplicates(self) -> impl Iterator<Item = &'a [Page<StoredBody>]> {
        self.pages.chunk_by(|a, b| a.index == b.index)
    }

    /// Whether every page of the stamp was found, and the duplicates of each page are `enough`.
    pub(super) fn has_all(self, enough: impl Fn(&[Page<StoredBody>]) -> bool) -> bool {
        self.duplicates().filter(|same| enough(same)).count() == self.stamp.pages as usize
    }

    pub(super) fn is_complete(self) -> bool {
        self.has_all(|_| true)
    }

    /// The page with the highest source.
    pub(super) fn last(self) -> Page<StoredBody> {
        self.pages
            .iter()
            .copied()
            .max_by_key(|page| page.body.source)
            .unwrap_or_default()
    }

    /// Calls `f` on each entry, with the place of its page.
    pub(super) fn entries(self, mut f: impl FnMut(Entry, DiscSector) -> Result) -> Result {
        self.duplicates().try_for_each(|same| {
            let Page { at, body, .. } = same[0];
            Entry::each(&self.bodies[body.start..][..body.len], at, |entry| {
                f(entry, at)
            })
        })
    }
}
