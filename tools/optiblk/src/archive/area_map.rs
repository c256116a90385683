// SPDX-License-Identifier: GPL-2.0

//! What each sector of a disc is for.

use optiblk_core::{
    base::units::{DiscSector, Span},
    layout::common::survey::Use,
};
use std::collections::BTreeMap;

/// The start of each area, which reaches to the next.
#[derive(Clone, Default)]
pub struct AreaMap<T = Use>(BTreeMap<DiscSector, T>);

impl<T: Copy + Default + PartialEq> AreaMap<T> {
    fn get(&self, at: DiscSector) -> T {
        self.0
            .range(..=at)
            .next_back()
            .map_or(T::default(), |(_, &purpose)| purpose)
    }

    /// Gives `span` a new use.
    pub fn paint(&mut self, span: Span<DiscSector>, purpose: T) {
        if span.is_empty() {
            return;
        }
        let after = self.get(span.end);
        while let Some((&start, _)) = self.0.range(span.start..=span.end).next() {
            self.0.remove(&start);
        }
        if self.get(span.start) != purpose {
            self.0.insert(span.start, purpose);
        }
        if after != purpose {
            self.0.insert(span.end, after);
        }
    }

    /// The end of the last area that does not have the default.
    pub fn end(&self) -> DiscSector {
        self.0.keys().next_back().copied().unwrap_or_default()
    }

    /// The areas, as far as they lie in `span`.
    pub fn within(
        &self,
        mut span: Span<DiscSector>,
    ) -> impl Iterator<Item = (Span<DiscSector>, T)> + '_ {
        std::iter::from_fn(move || {
            let next = self.0.range(span.start.next()..).next();
            let area = Span::new(
                span.start,
                next.map_or(span.end, |(&next, _)| next.min(span.end)),
            );
            span.start = area.end;
            (!area.is_empty()).then(|| (area, self.get(area.start)))
        })
    }
}
