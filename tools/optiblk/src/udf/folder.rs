// SPDX-License-Identifier: GPL-2.0

//! The data of a folder: a file identifier descriptor for its parent, and one for each of its entries.

use super::{block_number, position, tag, Descriptor, Fields, TAG_BYTES};
use optiblk_core::base::units::{DiscSector, SECTOR_BYTES};
use std::ops::Range;

/// The bytes before the name, and the least that can be put between those and the name.
const HEADER: usize = 38;
const PADDING: usize = 32;

/// The bits of the file characteristics.
const FOLDER: u8 = 2;
const PARENT: u8 = 8;

/// One name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identifier {
    /// The encoded name, which is empty for the parent.
    pub name: Vec<u8>,
    /// Whether the name is that of a folder.
    pub is_folder: bool,
    /// The position of the file entry.
    pub entry: DiscSector,
    /// The unique id that the file entry has.
    pub unique_id: u32,
}

fn unpadded_len(name_bytes: usize) -> usize {
    (HEADER + name_bytes).next_multiple_of(4)
}

/// The bytes of a folder's data that the identifiers with names of these lengths take. An identifier is
/// padded where the tag of the next would otherwise lie in two blocks.
pub fn lay_out(name_bytes: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    let mut end = 0;

    name_bytes
        .map(|bytes| {
            let start = end;

            end += unpadded_len(bytes);
            if (1..TAG_BYTES).contains(&(end.wrapping_neg() % SECTOR_BYTES)) {
                end += PADDING;
            }
            start..end
        })
        .collect()
}

impl Identifier {
    /// Encodes the identifier in `len` bytes, which begin in the block `at`.
    pub fn encode(&self, len: usize, at: DiscSector) -> Vec<u8> {
        let padding = len - unpadded_len(self.name.len());
        let characteristics = match self.is_folder {
            true if self.name.is_empty() => FOLDER | PARENT,
            true => FOLDER,
            false => 0,
        };
        let mut descriptor = Descriptor::new(len);

        descriptor
            .u16(16, 1)
            .bytes(18, &[characteristics, self.name.len().to_le_bytes()[0]]);
        descriptor
            .block_address(20, self.entry, self.unique_id)
            .bytes(36, &padding.to_le_bytes()[..2]);
        if padding > 0 {
            descriptor.implementation(HEADER);
        }
        descriptor
            .bytes(HEADER + padding, &self.name)
            .tagged(tag::FILE_IDENTIFIER, block_number(at))
    }
}

/// Decodes the `data` of a folder, whose blocks lie at these `positions`.
pub fn decode(data: &[u8], positions: &[DiscSector]) -> Option<Vec<Identifier>> {
    let (mut identifiers, mut offset) = (Vec::new(), 0);

    while offset < data.len() {
        let fields = Fields::checked(
            &data[offset..],
            tag::FILE_IDENTIFIER,
            *positions.get(offset / SECTOR_BYTES)?,
        )?;
        let (padding, name_bytes) = (usize::from(fields.u16(36)), usize::from(fields.u8(19)));

        identifiers.push(Identifier {
            name: data
                .get(offset + HEADER + padding..)?
                .get(..name_bytes)?
                .into(),
            is_folder: fields.u8(18) & FOLDER != 0,
            entry: position(fields.u32(24)),
            unique_id: fields.u32(32),
        });
        offset += unpadded_len(padding + name_bytes);
    }
    Some(identifiers)
}
