// SPDX-License-Identifier: GPL-2.0

//! A page of the map: one block with a header and entries.

use super::{
    entry::{Entry, ENTRY_BYTES},
    Geometry,
};
use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        invariant::OrBug,
        time::UnixNanos,
        units::{count, DiscSector, NonZeroSectors, Sectors, Span},
    },
    error::{check, Result},
    ondisc::{
        record::{Kind, Owner, Tag, TAG_BYTES},
        superblock::check_flags,
    },
};
use core::num::NonZeroU32;

const HEADER_BYTES: usize = 64;

/// Where the header has the time of the commit.
const TIME_OFFSET: usize = 48;

/// A group is closed once it has this many entries.
pub(super) const FULL_GROUP: u32 = 16 * 1024;

/// The most entries in a group. One step of a commit adds fewer entries than the margin over
/// [`FULL_GROUP`].
pub(super) const MAX_GROUP: u32 = FULL_GROUP + 512;

/// The flag of the page that ends the second copy of its commit.
const COMMIT_COMPLETE: u32 = 1 << 16;

/// The entries that a page of one `block` has room for. Even a block of one sector takes dozens.
pub(super) fn entries_in_page(block: NonZeroSectors) -> NonZeroU32 {
    let entries = count((block.bytes() - HEADER_BYTES - TAG_BYTES) / ENTRY_BYTES);

    NonZeroU32::MIN.saturating_add(entries.saturating_sub(1))
}

/// A group of entries, and the pages that hold them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Group {
    pub(super) number: u32,
    pub(super) entries: u32,
    pub(super) pages: Span<DiscSector>,
}

/// The state of the volume that a page carries: that of the last commit that counts without any later
/// page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct MapState {
    /// The open group. Its pages end with the page that carries this state.
    pub(super) group: Group,
    /// The group before the open group. It has no meaning while the open group is group 0.
    pub(super) previous_group: Group,
    pub(super) next_spare: DiscSector,
    /// Sectors written to the volume in its life.
    pub(super) written: u64,
    /// The time of the commit.
    pub(super) time: UnixNanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) map_state: MapState,
    /// Whether this is the commit's last page, so that both copies of the commit are written.
    pub(super) is_complete: bool,
    /// The index of the page's first entry in its group.
    pub(super) first: u32,
    /// The number of entries in the page.
    pub(super) count: u32,
}

impl Header {
    /// Makes the `page` that will lie at `at`, with its share of the `group`'s entries.
    pub(super) fn encode<H: Host>(
        &self,
        owner: &Owner,
        group: &[Entry],
        page: &mut [u8],
        at: DiscSector,
    ) -> Result {
        let map_state = &self.map_state;
        page.fill(0);
        encode(&mut page[..HEADER_BYTES], |out| {
            out.u32(if self.is_complete { COMMIT_COMPLETE } else { 0 })
                .u32(self.first)
                .u32(self.count)
                .u32(map_state.group.number)
                .u32(map_state.group.entries)
                .u32(map_state.group.pages.start.0)
                .u32(map_state.previous_group.entries)
                .u32(map_state.previous_group.pages.start.0)
                .u32(map_state.previous_group.pages.end.0)
                .u32(map_state.next_spare.0)
                .u64(map_state.written)
                .u64(map_state.time.0);
        })?;
        let share = self.first as usize..self.first as usize + self.count as usize;
        let (entries, body) = (
            group.get(share).or_bug()?,
            HEADER_BYTES..page.len() - TAG_BYTES,
        );
        encode(&mut page[body], |out| {
            entries.iter().for_each(|entry| entry.encode(out))
        })?;
        owner.write_tag::<H>(page, Kind::Page, at)?;
        Ok(())
    }

    /// Decodes the block that was read from `at`. Returns `None` unless the block is an intact page of
    /// this volume.
    pub(super) fn decode<H: Host>(
        owner: &Owner,
        geometry: &Geometry,
        page: &[u8],
        at: DiscSector,
    ) -> Result<Option<Self>> {
        let (block, map) = (geometry.rules.block, geometry.map);
        let body = owner.open::<H>(page, Kind::Page, at + block)?;
        let Some(mut body) = body
            .filter(|body| body.len() + TAG_BYTES == page.len())
            .map(Decoder)
        else {
            return Ok(None);
        };
        let (flags, first, count, number) = (body.u32(), body.u32(), body.u32(), body.u32());
        check_flags(flags, 0, "page flags")?;
        let (entries, from) = (body.u32(), body.disc());
        let previous_group = Group {
            number: number.saturating_sub(1),
            entries: body.u32(),
            pages: Span::new(body.disc(), body.disc()),
        };
        let (next_spare, written, time) = (body.disc(), body.u64(), UnixNanos(body.u64()));
        let starts = |start: DiscSector| map.start <= start && start.is_multiple(block);
        let has_previous_group = starts(previous_group.pages.start)
            && !previous_group.pages.is_empty()
            && previous_group.pages.end <= from;
        let spare = geometry.spares.start <= next_spare && next_spare <= geometry.spares.end;
        let most = entries.max(previous_group.entries).max(first);
        check(
            count <= entries_in_page(block).get(),
            at,
            "number of entries",
            count,
        )?;
        check(most <= MAX_GROUP, at, "group size", most)?;
        // Each closed group takes room in the map, which bounds the list of groups.
        let closed = u64::from(number) * u64::from(FULL_GROUP) * ENTRY_BYTES as u64;
        check(
            closed <= (at - map.start).size(),
            at,
            "group number",
            number,
        )?;
        check(starts(from) && from <= at, at, "group start", from.0)?;
        check(
            number == 0 || has_previous_group,
            at,
            "group link",
            previous_group.pages.start.0,
        )?;
        check(
            spare && next_spare.is_multiple(block),
            at,
            "next spare",
            next_spare.0,
        )?;
        let group = Group {
            number,
            entries,
            pages: Span::new(from, at + block),
        };
        let map_state = MapState {
            group,
            previous_group,
            next_spare,
            written,
            time,
        };
        Ok(Some(Self {
            map_state,
            is_complete: flags & COMMIT_COMPLETE != 0,
            first,
            count,
        }))
    }

    /// Whether the block that was read from `at` has the tag of a page of this volume, whatever its checksum.
    pub(super) fn has_tag(owner: &Owner, page: &[u8], at: DiscSector) -> bool {
        let tag = Tag::find(page, Kind::Page, at + Sectors::in_buffer(page));

        tag.is_some_and(|tag| tag.id == owner.id)
    }

    /// The time of the commit that a `page` with a wrong checksum claims to complete, if it claims that.
    /// Nothing vouches for the answer, so it may only be used to raise a doubt.
    pub(super) fn unverified_completion_time(page: &[u8]) -> Option<UnixNanos> {
        let (flags, time) = (Decoder(page).u32(), Decoder(&page[TIME_OFFSET..]).u64());

        (flags == COMMIT_COMPLETE).then_some(UnixNanos(time))
    }

    /// The entries of a page that has been decoded.
    pub(super) fn body(page: &[u8]) -> Decoder<'_> {
        Decoder(&page[HEADER_BYTES..])
    }
}
