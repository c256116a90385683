// SPDX-License-Identifier: GPL-2.0

//! Lists and sets of sectors. A *tidy* list is in order, and none of its spans touch.

use optiblk_core::base::units::{Address, DiscSector, Sectors, Span};

/// Adds `span` to a list that will be made tidy later.
pub fn add<A: Address>(list: &mut Vec<Span<A>>, span: Span<A>) {
    match list.last_mut() {
        _ if span.is_empty() => {}
        Some(last) if last.end == span.start => last.end = span.end,
        _ => list.push(span),
    }
}

/// Sorts a list, and joins the spans that touch.
pub fn tidy<A: Address>(list: &mut Vec<Span<A>>) {
    list.retain(|span| !span.is_empty());
    list.sort_by_key(|span| span.start);
    list.dedup_by(|next, last| {
        let joins = next.start <= last.end;
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
}

/// The sectors in a list.
pub fn total<A: Address>(list: &[Span<A>]) -> Sectors {
    list.iter().map(|span| span.len()).sum()
}

/// The parts of a tidy list that lie in `span`.
pub fn within<A: Address>(list: &[Span<A>], span: Span<A>) -> impl Iterator<Item = Span<A>> + '_ {
    let first = list.partition_point(|listed| listed.end <= span.start);

    list[first..]
        .iter()
        .map(move |listed| listed.intersect(span))
        .take_while(|part| !part.is_empty())
}

/// The sectors of a tidy list that are not in the tidy list of `holes`.
pub fn without<A: Address>(list: &[Span<A>], holes: &[Span<A>]) -> Vec<Span<A>> {
    let mut rest = Vec::new();

    for &span in list {
        let mut start = span.start;

        for hole in within(holes, span) {
            add(&mut rest, Span::new(start, hole.start));
            start = hole.end;
        }
        add(&mut rest, Span::new(start, span.end));
    }
    rest
}

/// Cuts `span` wherever the `kind` of its sectors changes.
pub fn runs_by<K: PartialEq>(
    span: Span<DiscSector>,
    mut kind: impl FnMut(DiscSector) -> K,
) -> Vec<(Span<DiscSector>, K)> {
    let mut runs: Vec<(Span<DiscSector>, K)> = Vec::new();

    for at in span.iter() {
        match (kind(at), runs.last_mut()) {
            (kind, Some((run, last))) if *last == kind => run.end = at.next(),
            (kind, _) => runs.push((Span::single(at), kind)),
        }
    }
    runs
}

/// A set of sectors, with a bit for each.
#[derive(Default)]
pub struct SectorSet(Vec<u64>);

impl SectorSet {
    /// Whether the sector is in the set.
    pub fn contains(&self, at: DiscSector) -> bool {
        self.0
            .get(at.offset().index() / 64)
            .is_some_and(|word| (word >> (at.0 % 64)) & 1 != 0)
    }

    /// Adds a sector.
    pub fn insert(&mut self, at: DiscSector) {
        let index = at.offset().index() / 64;

        self.0.resize(self.0.len().max(index + 1), 0);
        self.0[index] |= 1 << (at.0 % 64);
    }

    /// The sectors, as a tidy list.
    pub fn spans(&self) -> Vec<Span<DiscSector>> {
        let mut list = Vec::new();

        for (_, first) in self
            .0
            .iter()
            .zip((0..).step_by(64))
            .filter(|(&word, _)| word != 0)
        {
            let members = Span::at(DiscSector(first), Sectors(64))
                .iter()
                .filter(|&at| self.contains(at));

            members.for_each(|at| add(&mut list, Span::single(at)));
        }
        list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(ends: &[(u32, u32)]) -> Vec<Span<DiscSector>> {
        ends.iter()
            .map(|&(start, end)| Span::new(DiscSector(start), DiscSector(end)))
            .collect()
    }

    #[test]
    fn holes_may_cut_trim_or_swallow_spans() {
        assert_eq!(
            without(
                &list(&[(0, 10), (20, 30), (40, 50)]),
                &list(&[(3, 5), (8, 22), (35, 60)])
            ),
            list(&[(0, 3), (5, 8), (22, 30)])
        );
    }
}
