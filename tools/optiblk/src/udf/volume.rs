// SPDX-License-Identifier: GPL-2.0

//! The descriptors of the volume as a whole, and of its file set.

use super::{
    block_number, position, representable, tag, Block, Descriptor, Fields, BLOCK_BYTES,
    PARTITION_START, REVISION, SYSTEM,
};
use jiff::Timestamp;
use optiblk_core::{
    base::units::{DiscSector, Sectors, SECTOR_BYTES},
    ondisc::superblock::{Publication, Superblock, HEAD_SECTORS},
};

/// Where the descriptors lie in a head. They keep clear of the superblocks, and the two copies of the
/// volume descriptor sequence lie in different Blu-ray clusters.
const RECOGNITION: Sectors = Sectors(16);
const ANCHORS: [Sectors; 3] = [
    Sectors(256),
    Sectors(HEAD_SECTORS.0 - 257),
    Sectors(HEAD_SECTORS.0 - 1),
];
const SEQUENCES: [Sectors; 2] = [Sectors(272), Sectors(288)];
const SEQUENCE_SECTORS: u32 = 16;
const INTEGRITY: Sectors = Sectors(304);

/// The sectors of a head that every reader needs: the recognition sequence, the first anchor, the main
/// sequence and the integrity descriptor.
const NEEDED: [Sectors; 11] = [
    Sectors(16),
    Sectors(17),
    Sectors(18),
    Sectors(256),
    Sectors(272),
    Sectors(273),
    Sectors(274),
    Sectors(275),
    Sectors(276),
    Sectors(277),
    INTEGRITY,
];

/// The size of most volume descriptors.
const DESCRIPTOR_BYTES: usize = 512;

/// The name of a published volume.
fn label(superblock: &Superblock) -> &str {
    Some(superblock.label.as_str())
        .filter(|label| !label.is_empty())
        .unwrap_or("OPTIBLK")
}

fn time(publication: &Publication) -> Timestamp {
    representable(Timestamp::from_nanosecond(publication.time.0.into()).unwrap_or_default())
}

fn terminator(location: u32) -> Block {
    Descriptor::new(DESCRIPTOR_BYTES).block(tag::TERMINATOR, location)
}

/// The file set descriptor of a `publication` whose root folder has its entry at `root`, and its terminator.
pub fn file_set(
    superblock: &Superblock,
    publication: &Publication,
    root: DiscSector,
) -> [Block; 2] {
    let (mut descriptor, location) = (
        Descriptor::new(DESCRIPTOR_BYTES),
        block_number(publication.file_set),
    );

    descriptor
        .time(16, time(publication))
        .u16(28, 3)
        .u16(30, 3)
        .u32(32, 1)
        .u32(36, 1);
    descriptor
        .character_set(48)
        .string(112, 128, label(superblock));
    descriptor
        .character_set(240)
        .string(304, 32, label(superblock));
    descriptor.block_address(400, root, 0).domain(416);
    [
        descriptor.block(tag::FILE_SET, location),
        terminator(location + 1),
    ]
}

/// The position of the root folder's entry, from the file set descriptor in the `block` from `at`.
pub fn root_of(block: &Block, at: DiscSector) -> Option<DiscSector> {
    Some(position(
        Fields::checked(block, tag::FILE_SET, at)?.u32(404),
    ))
}

/// A volume that shows a publication.
pub struct Volume<'a> {
    /// The superblock of the optiblk volume, for its label and id.
    pub superblock: &'a Superblock,
    /// The file set.
    pub publication: &'a Publication,
    /// The end of the partition.
    pub partition_end: DiscSector,
}

impl Volume<'_> {
    fn primary(&self) -> Descriptor {
        // The first 16 characters have to be unique, and the first 8 of those a time.
        let id = self.superblock.id().0;
        let seconds = self.superblock.created.seconds().0 & 0xffff_ffff;
        let set = format!(
            "{seconds:08x}{:08x}",
            u32::from_be_bytes([id[0], id[1], id[2], id[3]])
        );
        let mut descriptor = Descriptor::new(DESCRIPTOR_BYTES);

        descriptor
            .string(24, 32, label(self.superblock))
            .u16(56, 1)
            .u16(58, 1)
            .u16(60, 2)
            .u16(62, 2);
        descriptor
            .u32(64, 1)
            .u32(68, 1)
            .string(72, 128, &set)
            .character_set(200)
            .character_set(264);
        descriptor
            .time(376, time(self.publication))
            .implementation(388)
            .u16(488, 1);
        descriptor
    }

    fn implementation_use(&self) -> Descriptor {
        let mut descriptor = Descriptor::new(DESCRIPTOR_BYTES);

        descriptor
            .entity(20, "*UDF LV Info", &[REVISION, SYSTEM].concat())
            .character_set(52);
        descriptor
            .string(116, 128, label(self.superblock))
            .implementation(352);
        descriptor
    }

    fn partition(&self) -> Descriptor {
        const ALLOCATED: u16 = 1;
        const READ_ONLY: u32 = 1;

        let mut descriptor = Descriptor::new(DESCRIPTOR_BYTES);

        descriptor
            .u16(20, ALLOCATED)
            .entity(24, "+NSR03", &[])
            .u32(184, READ_ONLY);
        descriptor
            .u32(188, PARTITION_START.0)
            .u32(192, block_number(self.partition_end))
            .implementation(196);
        descriptor
    }

    fn logical_volume(&self, head: DiscSector) -> Descriptor {
        const PARTITION_MAP: [u8; 6] = [1, 6, 1, 0, 0, 0];

        let mut descriptor = Descriptor::new(440 + PARTITION_MAP.len());

        descriptor
            .character_set(20)
            .string(84, 128, label(self.superblock))
            .u32(212, BLOCK_BYTES)
            .domain(216);
        descriptor
            .u32(248, 2 * BLOCK_BYTES)
            .u32(252, block_number(self.publication.file_set));
        descriptor.u32(264, 6).u32(268, 1).implementation(272);
        descriptor
            .u32(432, 2 * BLOCK_BYTES)
            .u32(436, (head + INTEGRITY).0)
            .bytes(440, &PARTITION_MAP);
        descriptor
    }

    fn integrity(&self, at: DiscSector) -> Block {
        const CLOSED: u32 = 1;

        let Publication {
            files,
            folders,
            next_unique_id,
            ..
        } = *self.publication;
        let mut descriptor = Descriptor::new(134);

        descriptor
            .time(16, time(self.publication))
            .u32(28, CLOSED)
            .u64(40, next_unique_id.into());
        descriptor
            .u32(72, 1)
            .u32(76, 46)
            .u32(84, block_number(self.partition_end))
            .implementation(88);
        descriptor
            .u32(120, files)
            .u32(124, folders)
            .bytes(128, &REVISION.repeat(3));
        descriptor.block(tag::INTEGRITY, at.0)
    }

    /// The anchor `at`, for the volume descriptors in the head at `head`.
    pub fn anchor(head: DiscSector, at: DiscSector) -> Block {
        Self::anchor_for(
            SEQUENCES.map(|sequence| (head + sequence, SEQUENCE_SECTORS)),
            at,
        )
    }

    /// The anchor `at`, for sequences with these positions and lengths.
    fn anchor_for(sequences: [(DiscSector, u32); 2], at: DiscSector) -> Block {
        let mut descriptor = Descriptor::new(DESCRIPTOR_BYTES);

        for (offset, (start, sectors)) in [16, 24].into_iter().zip(sequences) {
            descriptor
                .u32(offset, sectors * BLOCK_BYTES)
                .u32(offset + 4, start.0);
        }
        descriptor.block(tag::ANCHOR, at.0)
    }

    /// Does [`Self::describe`] for the `first` and the `last` head of an image. All their anchors name the main
    /// sequence of the first head and the reserve sequence of the last, which lies at `last_head`. 7-Zip wants an
    /// anchor right after the last extent that it knows of, so the reserve sequence reaches up to the last anchor.
    pub fn describe_image(&self, first: &mut [u8], last_head: DiscSector, last: &mut [u8]) {
        let (start, [main, reserve]) = (DiscSector(0), SEQUENCES);
        let sequences = [
            (start + main, SEQUENCE_SECTORS),
            (last_head + reserve, (ANCHORS[2] - reserve).0),
        ];

        for (head, image) in [(start, first), (last_head, last)] {
            self.describe(head, image);
            for offset in ANCHORS {
                image[offset.byte_range(Sectors::ONE)]
                    .copy_from_slice(&Self::anchor_for(sequences, head + offset));
            }
        }
    }

    /// Writes the volume's descriptors into the zeroed `image` of a head that lies at `head`. Returns the
    /// offsets of the sectors that every reader needs.
    pub fn describe(&self, head: DiscSector, image: &mut [u8]) -> &'static [Sectors] {
        let mut put = |offset: Sectors, block: &[u8]| {
            image[offset.bytes()..][..block.len().min(SECTOR_BYTES)].copy_from_slice(block)
        };

        for (index, name) in (0..).zip([b"\0BEA01\x01", b"\0NSR03\x01", b"\0TEA01\x01"]) {
            put(RECOGNITION + Sectors(index), name);
        }
        for offset in ANCHORS {
            put(offset, &Self::anchor(head, head + offset));
        }
        for start in SEQUENCES {
            let descriptors = [
                (tag::PRIMARY_VOLUME, self.primary()),
                (tag::IMPLEMENTATION_USE, self.implementation_use()),
                (tag::PARTITION, self.partition()),
                (tag::LOGICAL_VOLUME, self.logical_volume(head)),
                (tag::UNALLOCATED_SPACE, Descriptor::new(24)),
            ];
            let mut offset = start;

            for (number, (identifier, mut descriptor)) in (0..).zip(descriptors) {
                put(
                    offset,
                    &descriptor
                        .u32(16, number)
                        .block(identifier, (head + offset).0),
                );
                offset += Sectors::ONE;
            }
            put(offset, &terminator((head + offset).0));
        }
        put(INTEGRITY, &self.integrity(head + INTEGRITY));
        put(
            INTEGRITY + Sectors::ONE,
            &terminator((head + INTEGRITY).next().0),
        );
        &NEEDED
    }
}
