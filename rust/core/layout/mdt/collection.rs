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

/// Where a page's body lies among the bodies, and which of the searched packets had it.
#[derive(Clone, Copy, Default)]
pub(super) struct Kept {
    start: usize,
    len: usize,
    pub(super) source: u32,
}

pub(super) struct Collection<H: Host> {
    pages: List<H, Page<Kept>>,
    bodies: List<H, u8>,
}

/// The pages with one stamp, in order, with any duplicates.
#[derive(Clone, Copy)]
pub(super) struct Group<'a> {
    pub(super) stamp: Stamp,
    pub(super) pages: &'a [Page<Kept>],
    bodies: &'a [u8],
}

impl<H: Host> Collection<H> {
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
        let kept = Kept {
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
            body: kept,
        })?)
    }

    /// In the order of their numbers, and for each number the changes before the intents.
    pub(super) fn groups(&mut self) -> impl Iterator<Item = Group<'_>> {
        self.pages.sort_by_key(|page| (page.stamp, page.index));
        let bodies = &*self.bodies;
        let groups = self.pages.chunk_by(|a, b| a.stamp == b.stamp);
        groups.map(move |pages| Group {
            stamp: pages[0].stamp,
            pages,
            bodies,
        })
    }
}

impl<'a> Group<'a> {
    fn duplicates(self) -> impl Iterator<Item = &'a [Page<Kept>]> {
        self.pages.chunk_by(|a, b| a.index == b.index)
    }

    /// Whether each of its pages is there, and its duplicates are `enough`.
    pub(super) fn has_all(self, enough: impl Fn(&[Page<Kept>]) -> bool) -> bool {
        self.duplicates().filter(|same| enough(same)).count() == self.stamp.pages as usize
    }

    pub(super) fn is_complete(self) -> bool {
        self.has_all(|_| true)
    }

    /// The page from the last packet that was searched.
    pub(super) fn last(self) -> Page<Kept> {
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
