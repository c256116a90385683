// SPDX-License-Identifier: GPL-2.0

//! Fixed-size little-endian records that end in a checksum.

const CRC_TABLE: [u32; 256] = {
    let mut table = [0; 256];
    let (mut index, mut byte) = (0, 0);

    while index < table.len() {
        let (mut crc, mut bit) = (byte, 0);

        while bit < 8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
            bit += 1;
        }
        table[index] = crc;
        index += 1;
        byte += 1;
    }
    table
};

/// The CRC-32 of zlib.
fn crc32(data: &[u8]) -> u32 {
    !data.iter().fold(!0, |crc: u32, byte| {
        CRC_TABLE[usize::from(crc.to_le_bytes()[0] ^ byte)] ^ (crc >> 8)
    })
}

/// `N` bytes, of which the last four are the CRC-32 of the rest.
pub(super) struct Record<const N: usize>(pub(super) [u8; N]);

impl<const N: usize> Record<N> {
    const CHECKSUM: usize = N - 4;

    pub(super) fn zeroed() -> Self {
        Record([0; N])
    }

    pub(super) fn u32(&self, at: usize) -> u32 {
        u32::from_le_bytes(core::array::from_fn(|i| self.0[at + i]))
    }

    pub(super) fn u64(&self, at: usize) -> u64 {
        u64::from_le_bytes(core::array::from_fn(|i| self.0[at + i]))
    }

    pub(super) fn set_u32(&mut self, at: usize, value: u32) {
        self.0[at..at + 4].copy_from_slice(&value.to_le_bytes());
    }

    pub(super) fn set_u64(&mut self, at: usize, value: u64) {
        self.0[at..at + 8].copy_from_slice(&value.to_le_bytes());
    }

    pub(super) fn seal(&mut self) -> &[u8] {
        self.set_u32(Self::CHECKSUM, crc32(&self.0[..Self::CHECKSUM]));
        &self.0
    }

    pub(super) fn is_sound(&self) -> bool {
        self.u32(Self::CHECKSUM) == crc32(&self.0[..Self::CHECKSUM])
    }
}
