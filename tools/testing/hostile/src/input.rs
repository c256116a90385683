// SPDX-License-Identifier: GPL-2.0

//! The fuzzer's bytes, as choices.

/// Gives zeros once it is used up.
pub(crate) struct Input<'a>(pub(crate) &'a [u8]);

impl<'a> Input<'a> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// At most `len` bytes.
    pub(crate) fn slice(&mut self, len: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        taken
    }

    pub(crate) fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let taken = self.slice(N);
        std::array::from_fn(|index| taken.get(index).copied().unwrap_or(0))
    }

    pub(crate) fn byte(&mut self) -> u8 {
        self.bytes::<1>()[0]
    }

    /// Takes two bytes whatever the limit is, so that what follows keeps its meaning.
    pub(crate) fn below(&mut self, limit: usize) -> usize {
        usize::from(u16::from_le_bytes(self.bytes())) % limit
    }

    pub(crate) fn pick<'b, T>(&mut self, choices: &'b [T]) -> &'b T {
        &choices[self.below(choices.len())]
    }

    /// Another value for a field that has this `old` one.
    pub(crate) fn change(&mut self, old: u32) -> u32 {
        let (how, any) = (self.byte(), u32::from_le_bytes(self.bytes()));
        let (small, power) = (
            i32::from(i8::from_le_bytes([any.to_le_bytes()[0]])),
            1 << (any % 32),
        );
        match how % 8 {
            0 => any,
            1 => any & 0xff,
            2 => old.wrapping_add_signed(small % 4),
            3 => old.wrapping_add_signed(small * 16),
            4 => old ^ power,
            5 => power,
            6 => ((power - 1) << 1) | 1,
            _ => old ^ ((any & 0xff) << ((any >> 8) % 4 * 8)),
        }
    }
}
