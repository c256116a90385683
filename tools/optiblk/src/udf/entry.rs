// SPDX-License-Identifier: GPL-2.0

//! File entries, and the chains of allocation extent descriptors that continue them.

use super::{block_number, position, tag, Block, Descriptor, Fields, BLOCK_BYTES};
use crate::tree::Attributes;
use optiblk_core::base::units::{DiscSector, Sectors, SECTOR_BYTES};

/// The bytes before the allocation descriptors, in a file entry and in an allocation extent descriptor.
const ENTRY_HEADER: usize = 176;
const EXTENT_HEADER: usize = 24;

/// The most data that can lie in an entry itself.
pub const MAX_EMBEDDED: usize = SECTOR_BYTES - ENTRY_HEADER;

/// The bytes of a short allocation descriptor, and the most sectors that it covers.
const ADDRESS_BYTES: usize = 8;
const MAX_EXTENT: u32 = (1 << 19) - 1;

/// The top bits of an allocation descriptor's length.
const UNALLOCATED: u32 = 2 << 30;
const CONTINUES: u32 = 3 << 30;

/// The bits of an ICB tag's flags.
const EMBEDDED: u16 = 3;
const MODE_FLAGS: [(u32, u16); 3] = [(0o4000, 0x40), (0o2000, 0x80), (0o1000, 0x100)];

/// The file types of ECMA-167.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A directory.
    Folder = 4,
    /// An ordinary file.
    File = 5,
    /// A symbolic link.
    Link = 12,
}

/// A stretch of a file on the disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Extent {
    /// The position, or `None` for a hole.
    pub start: Option<DiscSector>,
    /// The length, which counts a short last sector as whole.
    pub sectors: u32,
}

/// Adds a stretch to the end of a list of extents, in as few extents as an entry can have.
pub fn push_extent(extents: &mut Vec<Extent>, mut start: Option<DiscSector>, mut sectors: u64) {
    while sectors > 0 {
        let follows =
            |last: &Extent| last.start.map(|first| first + Sectors(last.sectors)) == start;

        if !extents
            .last()
            .is_some_and(|last| follows(last) && last.sectors < MAX_EXTENT)
        {
            extents.push(Extent { start, sectors: 0 });
        }
        if let Some(last) = extents.last_mut() {
            let added = u32::try_from(sectors)
                .unwrap_or(u32::MAX)
                .min(MAX_EXTENT - last.sectors);

            last.sectors += added;
            sectors -= u64::from(added);
            start = start.map(|start| start + Sectors(added));
        }
    }
}

/// Where the data of an entry lies.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Data {
    /// In the entry itself.
    Embedded(Vec<u8>),
    /// In these extents, which cover the entry's size.
    Extents(Vec<Extent>),
}

/// What a file entry says, apart from its unique id.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    /// See [`Kind`].
    pub kind: Kind,
    /// The times in these must be [representable](super::representable).
    pub attributes: Attributes,
    /// The number of file identifiers that point to the entry.
    pub links: u16,
    /// The size in bytes.
    pub size: u64,
    /// See [`Data`].
    pub data: Data,
}

/// UDF has five bits for each class of users. The owner may also change the attributes, and whoever may
/// write the file may delete it.
fn permissions(mode: u32) -> u32 {
    const CHANGE_ATTRIBUTES: u32 = 8 << 10;

    (0..3).fold(CHANGE_ATTRIBUTES, |all, class| {
        let bits = (mode >> (3 * class)) & 7;

        all | ((bits | ((bits & 2) << 3)) << (5 * class))
    })
}

impl Entry {
    fn extents(&self) -> &[Extent] {
        match &self.data {
            Data::Extents(extents) => extents,
            Data::Embedded(_) => &[],
        }
    }

    /// The indices of the extents that the block with this `index` of the chain lists. Each block but the
    /// last gives one place to the address of the next.
    fn share(&self, index: usize) -> std::ops::Range<usize> {
        let (first, later) = (
            MAX_EMBEDDED / ADDRESS_BYTES,
            (SECTOR_BYTES - EXTENT_HEADER) / ADDRESS_BYTES,
        );
        let (start, room) = match index.checked_sub(1) {
            None => (0, first),
            Some(earlier) => (first - 1 + earlier * (later - 1), later),
        };
        let count = self.extents().len();

        start..if count <= start + room {
            count
        } else {
            start + room - 1
        }
    }

    /// The blocks in the entry's chain: the file entry, and then its allocation extent descriptors.
    pub fn blocks(&self) -> usize {
        (1..)
            .find(|&blocks| self.share(blocks - 1).end == self.extents().len())
            .unwrap_or(1)
    }

    /// The allocation descriptors in the block with this `index` of the chain.
    fn addresses(&self, index: usize, next: Option<DiscSector>) -> Vec<u8> {
        let extents = self.extents();
        let unused = self.size.wrapping_neg().to_le_bytes();
        let unused = u32::from(u16::from_le_bytes([unused[0], unused[1]])) % BLOCK_BYTES;
        let listed = self.share(index).map(|index| {
            let Extent { start, sectors } = extents[index];
            let bytes = sectors * BLOCK_BYTES
                - if index + 1 == extents.len() {
                    unused
                } else {
                    0
                };

            start.map_or([bytes | UNALLOCATED, 0], |start| {
                [bytes, block_number(start)]
            })
        });
        let link = next.map(|next| [BLOCK_BYTES | CONTINUES, block_number(next)]);

        listed
            .chain(link)
            .flatten()
            .flat_map(u32::to_le_bytes)
            .collect()
    }

    /// Encodes the block with this `index` of the chain, which lies `at` a position. The following block
    /// of the chain, if there is one, lies at `next`.
    pub fn encode(
        &self,
        index: usize,
        at: DiscSector,
        next: Option<DiscSector>,
        unique_id: u32,
    ) -> Block {
        const STRATEGY: u16 = 4;

        let (tail, allocation) = match &self.data {
            Data::Embedded(data) => (data.clone(), EMBEDDED),
            Data::Extents(_) => (self.addresses(index, next), 0),
        };
        let tail_bytes = u32::try_from(tail.len()).unwrap_or(0);

        if index > 0 {
            let mut descriptor = Descriptor::new(EXTENT_HEADER + tail.len());

            return descriptor
                .u32(20, tail_bytes)
                .bytes(EXTENT_HEADER, &tail)
                .block(tag::ALLOCATION_EXTENT, block_number(at));
        }
        let Attributes {
            mode,
            user,
            group,
            accessed,
            modified,
            changed,
        } = self.attributes;
        let flags = MODE_FLAGS
            .iter()
            .filter(|(bit, _)| mode & bit != 0)
            .fold(allocation, |all, (_, flag)| all | flag);
        let recorded = self
            .extents()
            .iter()
            .filter(|extent| extent.start.is_some());
        let mut descriptor = Descriptor::new(ENTRY_HEADER + tail.len());

        descriptor
            .u16(20, STRATEGY)
            .u16(24, 1)
            .bytes(27, &[self.kind as u8])
            .u16(34, flags);
        descriptor
            .u32(36, user)
            .u32(40, group)
            .u32(44, permissions(mode))
            .u16(48, self.links);
        descriptor
            .u64(56, self.size)
            .u64(64, recorded.map(|extent| u64::from(extent.sectors)).sum());
        descriptor
            .time(72, accessed)
            .time(84, modified)
            .time(96, changed)
            .u32(108, 1);
        descriptor
            .implementation(128)
            .u64(160, unique_id.into())
            .u32(172, tail_bytes);
        descriptor
            .bytes(ENTRY_HEADER, &tail)
            .block(tag::FILE_ENTRY, block_number(at))
    }

    /// Reads the entry `at` and its chain, and returns it with its unique id. Returns `None` if a block
    /// is unreadable, or is not as [`Self::encode`] makes them.
    pub fn decode(
        at: DiscSector,
        read: &mut dyn FnMut(DiscSector) -> Option<Block>,
    ) -> Option<(Self, u32)> {
        let block = read(at)?;
        let fields = Fields::checked(&block, tag::FILE_ENTRY, at)?;
        let kind = [Kind::Folder, Kind::File, Kind::Link]
            .into_iter()
            .find(|&kind| kind as u8 == fields.u8(27))?;
        let (flags, tail) = (
            fields.u16(34),
            block[ENTRY_HEADER..].get(..fields.u32(172) as usize)?,
        );
        let mode = (0..3).fold(0, |mode, class| {
            mode | (((fields.u32(44) >> (5 * class)) & 7) << (3 * class))
        });
        let attributes = Attributes {
            mode: MODE_FLAGS
                .iter()
                .filter(|(_, flag)| flags & flag != 0)
                .fold(mode, |mode, (bit, _)| mode | bit),
            user: fields.u32(36),
            group: fields.u32(40),
            accessed: fields.time(72)?,
            modified: fields.time(84)?,
            changed: fields.time(96)?,
        };
        let data = match flags & 7 {
            EMBEDDED => Data::Embedded(tail.into()),
            _ => Data::Extents(decode_chain(at, tail.into(), read)?),
        };

        Some((
            Self {
                kind,
                attributes,
                links: fields.u16(48),
                size: fields.u64(56),
                data,
            },
            fields.u32(160),
        ))
    }
}

/// The extents in the allocation descriptors `addresses` of the block `at`, and in the blocks that continue them.
fn decode_chain(
    mut at: DiscSector,
    mut addresses: Vec<u8>,
    read: &mut dyn FnMut(DiscSector) -> Option<Block>,
) -> Option<Vec<Extent>> {
    let mut extents = Vec::new();

    loop {
        let mut next = None;

        for address in addresses.chunks(ADDRESS_BYTES).map(Fields) {
            let (kind, start) = (address.u32(0) & CONTINUES, position(address.u32(4)));
            let sectors = (address.u32(0) & !CONTINUES).div_ceil(BLOCK_BYTES);

            match kind {
                CONTINUES => next = Some(start),
                _ => extents.push(Extent {
                    start: (kind == 0).then_some(start),
                    sectors,
                }),
            }
        }
        // A chain is written from its end, so that each block can be verified before one points to it.
        at = match next {
            Some(next) if next < at => next,
            Some(_) => return None,
            None => return Some(extents),
        };
        let block = read(at)?;
        let len = Fields::checked(&block, tag::ALLOCATION_EXTENT, at)?.u32(20);

        addresses = block[EXTENT_HEADER..].get(..len as usize)?.into();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_with_any_number_of_extents_reads_back() {
        for count in [0, 1, 233, 234, 235, 485, 486, 487, 2000] {
            let extents = (0..count).map(|index| Extent {
                start: (index % 9 > 0).then_some(DiscSector(1000 + 2 * index)),
                sectors: 1,
            });
            let entry = Entry {
                kind: Kind::File,
                attributes: Attributes {
                    mode: 0o5731,
                    ..Attributes::default()
                },
                links: 2,
                size: (2048 * u64::from(count)).saturating_sub(5),
                data: Data::Extents(extents.collect()),
            };
            let place = |index: usize| DiscSector(9000 - u32::try_from(index).unwrap());
            let mut read = |at: DiscSector| {
                let index = (DiscSector(9000) - at).index();

                Some(entry.encode(
                    index,
                    at,
                    (index + 1 < entry.blocks()).then(|| place(index + 1)),
                    77,
                ))
            };

            assert_eq!(
                Entry::decode(place(0), &mut read),
                Some((entry.clone(), 77)),
                "{count}"
            );
        }
    }

    #[test]
    fn no_extent_reaches_one_gib() {
        let mut extents = Vec::new();

        push_extent(&mut extents, Some(DiscSector(400)), 100);
        push_extent(&mut extents, Some(DiscSector(500)), 1 << 19);
        assert_eq!(
            extents
                .iter()
                .map(|extent| (extent.start.unwrap().0, extent.sectors))
                .collect::<Vec<_>>(),
            [(400, 524_287), (524_687, 101)]
        );
    }
}
