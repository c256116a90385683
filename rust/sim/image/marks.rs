// SPDX-License-Identifier: GPL-2.0

//! What is wrong with each sector: marks stored in the image, and defects drawn from its seed.

use super::footer::{ensure, Footer};
use crate::{named::named, random, units::Lba, Error, Media, Store};
use core::{ops::Range, str::FromStr};

pub(super) const MILLION: u32 = 1_000_000;
pub(super) const ENTRY_BYTES: u64 = 4;

/// The number of marks that are read or written at once.
const BATCH: u32 = 64;

/// The bit of a sector that the drive has moved to a spare, and so away from its seeded defect.
const SPARED: u8 = 0x20;

named! {
    /// A kind of damage to a sector.
    Damage {
        /// The write of its block fails, and the whole block is lost.
        Unwritable = "unwritable",
        /// The write succeeds and leaves it unreadable.
        Weak = "weak",
        /// It has rotted since it was recorded.
        Unreadable = "unreadable",
        /// It reads with good status and wrong bytes.
        Corrupt = "corrupt",
        /// It reads only when it is tried again at once.
        Marginal = "marginal",
    }
}

impl Damage {
    fn bit(self) -> u8 {
        match self {
            Damage::Unwritable => 0x01,
            Damage::Weak => 0x02,
            Damage::Unreadable => 0x04,
            Damage::Corrupt => 0x08,
            Damage::Marginal => 0x10,
        }
    }
}

impl FromStr for Damage {
    type Err = Error;

    fn from_str(name: &str) -> Result<Damage, Error> {
        let found = Damage::ALL.into_iter().find(|kind| kind.name() == name);

        found.ok_or(Error::UnknownDamage)
    }
}

/// All the damage of one sector, and its wear.
#[derive(Clone, Copy)]
pub(super) struct Mark(u8, u16);

impl Mark {
    fn decode(entry: &[u8]) -> Mark {
        Mark(entry[0], u16::from_le_bytes([entry[1], entry[2]]))
    }

    /// How often the sector has been written, if the medium takes writes anywhere.
    pub(super) fn wear(self) -> u16 {
        self.1
    }

    pub(super) fn has(self, damage: Damage) -> bool {
        self.0 & damage.bit() != 0
    }
}

/// Room for the stored marks of a batch of sectors.
struct Batch([u8; 256]);

impl Batch {
    /// Reads and checks the entries from `first`, up to `end` or as many as fit.
    fn read<S: Store>(
        &mut self,
        store: &mut S,
        footer: &Footer,
        first: Lba,
        end: Lba,
    ) -> Result<&mut [u8], Error> {
        let count = usize::try_from(end.since(first).min(BATCH)).unwrap_or(0);
        let entries = &mut self.0[..count * 4];

        store.read_at(footer.mark_offset(first), entries)?;
        let sound = entries.chunks_exact(4).all(|e| e[0] ^ e[1] ^ e[2] == e[3]);

        ensure(sound, "a sector's mark fails its check")?;
        Ok(entries)
    }
}

/// The defect that the seed gives to the block around `lba`.
fn seeded(footer: &Footer, lba: Lba) -> u8 {
    let sectors = match footer.media() {
        Some(Media::Worm) => 1,
        _ => footer.spec.family.block_sectors(),
    };
    let block = lba.0 / sectors;
    let draw = random::draw(footer.seed, u64::from(block));

    if (draw >> 1) % u64::from(MILLION) >= u64::from(footer.defects_per_million) {
        0
    } else if draw & 1 == 0 {
        Damage::Unwritable.bit()
    } else {
        Damage::Weak.bit()
    }
}

/// What `wear` has done to the block around `lba`. Blocks last from 80% to 120% of the endurance.
fn worn(footer: &Footer, lba: Lba, wear: u16) -> u8 {
    let Some(media) = footer.media().filter(|_| wear > 0 && footer.endurance > 0) else {
        return 0;
    };
    let percent = 80
        + random::draw(
            !footer.seed,
            u64::from(lba.0 / media.block_sectors().max(1)),
        ) % 41;
    let limit = (u64::from(footer.endurance) * percent / 100).max(1);

    if u64::from(wear) > limit {
        Damage::Weak.bit()
    } else {
        0
    }
}

/// Shows `stop` each of `sectors` in turn, and returns the first at which it says true.
pub(super) fn find<S: Store>(
    store: &mut S,
    footer: &Footer,
    sectors: Range<Lba>,
    mut stop: impl FnMut(Lba, Mark) -> bool,
) -> Result<Option<Lba>, Error> {
    let mut batch = Batch([0; 256]);
    let mut lba = sectors.start;

    while lba < sectors.end {
        for entry in batch.read(store, footer, lba, sectors.end)?.chunks_exact(4) {
            let Mark(damage, wear) = Mark::decode(entry);
            let defect = if damage & SPARED == 0 {
                seeded(footer, lba)
            } else {
                0
            };

            if stop(lba, Mark(damage | defect | worn(footer, lba, wear), wear)) {
                return Ok(Some(lba));
            }
            lba = lba + 1;
        }
    }
    Ok(None)
}

/// Adds `damage` to the marks of `sectors`.
pub(super) fn add<S: Store>(
    store: &mut S,
    footer: &Footer,
    sectors: Range<Lba>,
    damage: Damage,
) -> Result<(), Error> {
    change(store, footer, sectors, |Mark(bits, wear)| {
        Mark(bits | damage.bit(), wear)
    })
}

/// Takes note that `sectors` of a rewritable disc have been written. What had rotted is new again.
pub(super) fn overwrite<S: Store>(
    store: &mut S,
    footer: &Footer,
    sectors: Range<Lba>,
) -> Result<(), Error> {
    change(store, footer, sectors, |Mark(bits, wear)| {
        Mark(bits & !Damage::Unreadable.bit(), wear.saturating_add(1))
    })
}

/// Takes note that `sectors` of a disc that takes writes anywhere, once, have been written.
pub(super) fn record<S: Store>(
    store: &mut S,
    footer: &Footer,
    sectors: Range<Lba>,
) -> Result<(), Error> {
    change(store, footer, sectors, |Mark(bits, _)| Mark(bits, 1))
}

/// Takes note that `sectors` have moved to sound spares.
pub(super) fn spare<S: Store>(
    store: &mut S,
    footer: &Footer,
    sectors: Range<Lba>,
) -> Result<(), Error> {
    change(store, footer, sectors, |Mark(_, wear)| Mark(SPARED, wear))
}

fn change<S: Store>(
    store: &mut S,
    footer: &Footer,
    sectors: Range<Lba>,
    change: impl Fn(Mark) -> Mark,
) -> Result<(), Error> {
    let mut batch = Batch([0; 256]);
    let mut lba = sectors.start;

    while lba < sectors.end {
        let entries = batch.read(store, footer, lba, sectors.end)?;

        for entry in entries.chunks_exact_mut(4) {
            let Mark(bits, wear) = change(Mark::decode(entry));
            let [low, high] = wear.to_le_bytes();

            entry.copy_from_slice(&[bits, low, high, bits ^ low ^ high]);
        }
        store.write_at(footer.mark_offset(lba), entries)?;
        lba = lba + BATCH;
    }
    Ok(())
}
