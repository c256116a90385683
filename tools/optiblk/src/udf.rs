// SPDX-License-Identifier: GPL-2.0

//! The descriptors of a read-only UDF 2.01 volume, after ECMA-167 and the OSTA's specification.
//!
//! The volume has one partition, which begins at [`PARTITION_START`] and ends before the session that
//! describes it. So its files can lie anywhere in the log.

pub mod entry;
pub mod folder;
pub mod name;
pub mod reader;
pub mod volume;

use jiff::{civil::DateTime, tz::TimeZone, Timestamp};
use optiblk_core::base::units::{DiscSector, Sectors, SECTOR_BYTES};

/// The partition leaves out the sectors in which a flat image needs its own volume descriptors.
pub const PARTITION_START: DiscSector = DiscSector(320);

/// One sector.
pub type Block = [u8; SECTOR_BYTES];

const TAG_BYTES: usize = 16;
const BLOCK_BYTES: u32 = 2048;
const REVISION: [u8; 2] = 0x0201u16.to_le_bytes();

/// The class and the identifier of the operating system: Unix and Linux.
const SYSTEM: [u8; 2] = [4, 5];

/// The identifiers of tags.
mod tag {
    pub(super) const PRIMARY_VOLUME: u16 = 1;
    pub(super) const ANCHOR: u16 = 2;
    pub(super) const IMPLEMENTATION_USE: u16 = 4;
    pub(super) const PARTITION: u16 = 5;
    pub(super) const LOGICAL_VOLUME: u16 = 6;
    pub(super) const UNALLOCATED_SPACE: u16 = 7;
    pub(super) const TERMINATOR: u16 = 8;
    pub(super) const INTEGRITY: u16 = 9;
    pub(super) const FILE_SET: u16 = 256;
    pub(super) const FILE_IDENTIFIER: u16 = 257;
    pub(super) const ALLOCATION_EXTENT: u16 = 258;
    pub(super) const FILE_ENTRY: u16 = 261;
}

/// The number of the partition's block that lies at this position.
fn block_number(at: DiscSector) -> u32 {
    (at - PARTITION_START).0
}

/// The position of the partition's block with this `number`.
fn position(number: u32) -> DiscSector {
    PARTITION_START.saturating_add(Sectors(number))
}

/// The CRC of ITU-T V.41, with an initial value of zero.
fn crc(data: &[u8]) -> u16 {
    data.iter().fold(0, |crc: u16, &byte| {
        let mixed = u16::from(crc.to_be_bytes()[0] ^ byte);
        let mixed = mixed ^ (mixed >> 4);

        (crc << 8) ^ (mixed << 12) ^ (mixed << 5) ^ mixed
    })
}

fn tag_checksum(tag: &[u8]) -> u8 {
    tag[..TAG_BYTES]
        .iter()
        .fold(0u8, |sum, &byte| sum.wrapping_add(byte))
        .wrapping_sub(tag[4])
}

/// A descriptor that is being filled in.
struct Descriptor(Vec<u8>);

impl Descriptor {
    fn new(len: usize) -> Self {
        Self(vec![0; len])
    }

    fn bytes(&mut self, offset: usize, bytes: &[u8]) -> &mut Self {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    fn u16(&mut self, offset: usize, value: u16) -> &mut Self {
        self.bytes(offset, &value.to_le_bytes())
    }

    fn u32(&mut self, offset: usize, value: u32) -> &mut Self {
        self.bytes(offset, &value.to_le_bytes())
    }

    fn u64(&mut self, offset: usize, value: u64) -> &mut Self {
        self.bytes(offset, &value.to_le_bytes())
    }

    /// An entity identifier.
    fn entity(&mut self, offset: usize, name: &str, suffix: &[u8]) -> &mut Self {
        self.bytes(offset + 1, name.as_bytes())
            .bytes(offset + 24, suffix)
    }

    fn implementation(&mut self, offset: usize) -> &mut Self {
        self.entity(offset, "*optiblk", &SYSTEM)
    }

    /// The identifier of UDF's domain, with both flags for write protection.
    fn domain(&mut self, offset: usize) -> &mut Self {
        self.entity(
            offset,
            "*OSTA UDF Compliant",
            &[REVISION[0], REVISION[1], 3],
        )
    }

    fn character_set(&mut self, offset: usize) -> &mut Self {
        self.bytes(offset + 1, b"OSTA Compressed Unicode")
    }

    /// As much of `text` as fits a field of `len` bytes, whose last byte is the length that is used.
    fn string(&mut self, offset: usize, len: u8, text: &str) -> &mut Self {
        let encoded = name::encode_start(text, usize::from(len - 1));
        let used = u8::try_from(encoded.len()).unwrap_or(0);

        self.bytes(offset, &encoded)
            .bytes(offset + usize::from(len - 1), &[used])
    }

    /// A time in UTC, which must be [`representable`].
    fn time(&mut self, offset: usize, time: Timestamp) -> &mut Self {
        const LOCAL_TIME_WITHOUT_OFFSET: u16 = 0x1000;

        let time = TimeZone::UTC.to_datetime(time);
        let micros = time.subsec_nanosecond() / 1000;
        let clock = [
            time.month(),
            time.day(),
            time.hour(),
            time.minute(),
            time.second(),
        ]
        .map(i8::unsigned_abs);
        let fraction =
            [micros / 10_000, micros / 100 % 100, micros % 100].map(|part| part.to_le_bytes()[0]);

        self.u16(offset, LOCAL_TIME_WITHOUT_OFFSET)
            .u16(offset + 2, time.year().unsigned_abs());
        self.bytes(offset + 4, &clock).bytes(offset + 9, &fraction)
    }

    /// A long allocation descriptor for the one block `at`, with the unique id of the entry there.
    fn block_address(&mut self, offset: usize, at: DiscSector, unique_id: u32) -> &mut Self {
        self.u32(offset, BLOCK_BYTES)
            .u32(offset + 4, block_number(at))
            .u32(offset + 12, unique_id)
    }

    /// Adds the tag, and returns the bytes.
    fn tagged(&mut self, identifier: u16, location: u32) -> Vec<u8> {
        const VERSION: u16 = 3;
        const SERIAL: u16 = 1;

        let body = &self.0[TAG_BYTES..];
        let (sum, len) = (crc(body), u16::try_from(body.len()).unwrap_or(0));

        self.u16(0, identifier)
            .u16(2, VERSION)
            .u16(6, SERIAL)
            .u16(8, sum)
            .u16(10, len)
            .u32(12, location);
        self.0[4] = tag_checksum(&self.0);
        std::mem::take(&mut self.0)
    }

    /// Adds the tag, and pads the descriptor to a block.
    fn block(&mut self, identifier: u16, location: u32) -> Block {
        padded(&self.tagged(identifier, location))
    }
}

/// At most a block of `data`, and then zeros.
pub fn padded(data: &[u8]) -> Block {
    std::array::from_fn(|index| data.get(index).copied().unwrap_or(0))
}

/// The nearest time that UDF can record: whole microseconds, in the years from 1 to 9999.
pub fn representable(time: Timestamp) -> Timestamp {
    const YEAR_1: Timestamp = Timestamp::constant(-62_135_596_800, 0);

    let micros = time.max(YEAR_1).as_nanosecond().div_euclid(1000);

    Timestamp::from_nanosecond(micros * 1000).unwrap_or(time)
}

/// The bytes of a descriptor that has been read. A field past its end counts as zero.
#[derive(Clone, Copy)]
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    /// Checks the tag of the descriptor that `data` begins with.
    fn checked(data: &'a [u8], identifier: u16, at: DiscSector) -> Option<Self> {
        let this = Self(data);
        let body = data.get(TAG_BYTES..TAG_BYTES + usize::from(this.u16(10)))?;
        let is_whole = data[4] == tag_checksum(data) && this.u16(8) == crc(body);

        (is_whole && this.u16(0) == identifier && this.u32(12) == block_number(at)).then_some(this)
    }

    fn array<const N: usize>(self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0.get(offset + index).copied().unwrap_or(0))
    }

    fn u8(self, offset: usize) -> u8 {
        u8::from_le_bytes(self.array(offset))
    }

    fn u16(self, offset: usize) -> u16 {
        u16::from_le_bytes(self.array(offset))
    }

    fn u32(self, offset: usize) -> u32 {
        u32::from_le_bytes(self.array(offset))
    }

    fn u64(self, offset: usize) -> u64 {
        u64::from_le_bytes(self.array(offset))
    }

    fn time(self, offset: usize) -> Option<Timestamp> {
        let [month, day, hour, minute, second] =
            self.array(offset + 4).map(|byte| i8::from_le_bytes([byte]));
        let micros = self
            .array::<3>(offset + 9)
            .into_iter()
            .fold(0, |sum, part| sum * 100 + i32::from(part));
        let year = i16::from_le_bytes(self.array(offset + 2));
        let time = DateTime::new(
            year,
            month,
            day,
            hour,
            minute,
            second,
            micros.checked_mul(1000)?,
        )
        .ok()?;

        TimeZone::UTC.to_timestamp(time).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example of ECMA-167, 3/7.2.6.
    #[test]
    fn the_crc_is_that_of_the_standard() {
        assert_eq!(crc(&[0x70, 0x6a, 0x77]), 0x3299);
    }

    #[test]
    fn a_time_keeps_its_microseconds_also_before_1970() {
        for (time, kept) in [
            (
                "2026-12-25T10:11:12.123456789Z",
                "2026-12-25T10:11:12.123456Z",
            ),
            (
                "1969-07-20T20:17:40.999999999Z",
                "1969-07-20T20:17:40.999999Z",
            ),
            ("-000100-01-01T00:00:00Z", "0001-01-01T00:00:00Z"),
        ] {
            let mut descriptor = Descriptor::new(12);

            descriptor.time(0, representable(time.parse().unwrap()));
            assert_eq!(Fields(&descriptor.0).time(0), Some(kept.parse().unwrap()));
        }
    }
}
