// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields and variable-length numbers.

use super::{
    invariant::{ensure, Bug},
    units::{DiscSector, LogicalSector, Sectors},
};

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

    pub(crate) fn sectors(&mut self) -> Sectors {
        Sectors(self.u32())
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

    /// Reads an unsigned LEB128 number of at most 64 bits.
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

/// Lets `fields` write into `buffer` from its start, and returns the number of bytes that were written.
/// Callers size the buffer for their fields, so a field that does not fit is a bug.
#[inline]
#[track_caller]
pub(crate) fn encode(
    buffer: &mut [u8],
    fields: impl FnOnce(&mut Encoder<'_>),
) -> Result<usize, Bug> {
    let len = buffer.len();
    let mut encoder = Encoder {
        rest: buffer,
        has_overflowed: false,
    };

    fields(&mut encoder);
    ensure(!encoder.has_overflowed)?;
    Ok(len - encoder.rest.len())
}

/// Writes fields in order. See [`encode`].
pub(crate) struct Encoder<'a> {
    rest: &'a mut [u8],
    has_overflowed: bool,
}

impl Encoder<'_> {
    #[inline]
    pub(crate) fn bytes(&mut self, field: &[u8]) -> &mut Self {
        self.has_overflowed |= field.len() > self.rest.len();
        super::host::Sink::put(&mut self.rest, field);
        self
    }

    /// Steps over `len` bytes, which stay as they are.
    pub(crate) fn skip(&mut self, len: usize) -> &mut Self {
        let rest = core::mem::take(&mut self.rest).get_mut(len..);

        self.has_overflowed |= rest.is_none();
        self.rest = rest.unwrap_or_default();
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
