// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields and variable-length numbers.

use super::units::{DiscSector, LogicalSector};

/// Reads fields in order. Past the end they read as zero, which range checks then catch.
pub(crate) struct Decoder<'a>(pub(crate) &'a [u8]);

impl Decoder<'_> {
    pub(crate) fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().unwrap_or((&[0; N], &[]));
        self.0 = rest;
        *field
    }

    pub(crate) fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.bytes())
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.bytes())
    }

    pub(crate) fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.bytes())
    }

    pub(crate) fn disc(&mut self) -> DiscSector {
        DiscSector(self.u32())
    }

    pub(crate) fn logical(&mut self) -> LogicalSector {
        LogicalSector(self.u32())
    }

    /// Reads an unsigned LEB128 number of at most 32 bits.
    pub(crate) fn varint(&mut self) -> Option<u32> {
        self.long_varint()?.try_into().ok()
    }

    /// Likewise, of at most 64.
    pub(crate) fn long_varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let (&byte, rest) = self.0.split_first()?;
            self.0 = rest;
            value |= u64::from(byte & 0x7f).checked_mul(1 << shift)?;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }
}

/// Writes fields in order. Callers size the buffer for what they write.
pub(crate) struct Encoder<'a>(pub(crate) &'a mut [u8]);

impl Encoder<'_> {
    pub(crate) fn bytes(&mut self, field: &[u8]) -> &mut Self {
        crate::base::host::Sink::put(&mut self.0, field);
        self
    }

    pub(crate) fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    pub(crate) fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    pub(crate) fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    pub(crate) fn varint(&mut self, value: impl Into<u64>) -> &mut Self {
        let mut value = value.into();
        while value >= 0x80 {
            self.bytes(&[value.to_le_bytes()[0] | 0x80]);
            value >>= 7;
        }
        self.bytes(&value.to_le_bytes()[..1])
    }
}
