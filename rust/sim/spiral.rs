// SPDX-License-Identifier: GPL-2.0

//! The spiral: where an address lies on the disc, and which addresses a scratch crosses.

use crate::{
    media::{Family, CD_LINK, CD_PACKET},
    units::Lba,
};

/// The data area's radii in micrometres.
pub(crate) const INNER: u64 = 24_000;
pub(crate) const OUTER: u64 = 58_000;

/// The longest scratch, in micrometres: the radius of the disc.
const MAX_SCRATCH: u32 = 60_000;

/// The radius of `lba` in micrometres.
///
/// The area swept is proportional to the address, and every second layer runs back inward. A
/// small disc takes the inner part of a full one, as a short recording does.
pub(crate) fn radius(family: Family, lba: Lba) -> u64 {
    let layer = family.layer_sectors();
    let along = lba.0 % layer;
    let from_hub = if (lba.0 / layer) % 2 == 0 {
        along
    } else {
        layer - along
    };
    let swept = (OUTER * OUTER - INNER * INNER) * u64::from(from_hub) / u64::from(layer);

    (INNER * INNER + swept).isqrt()
}

/// The sectors, in order, that a radial scratch crosses on its way out from the first track of the
/// first layer, or `None` if it cannot be that long.
///
/// It is a tenth of a sector wide, so every tenth turn loses two. On a disc of `linked` packets,
/// some turns lose only a link.
pub(crate) fn scratch(
    family: Family,
    linked: bool,
    micrometres: u32,
) -> Option<impl Iterator<Item = Lba>> {
    // Lengths are in units of 10 nm here.
    const AREA: u64 = (OUTER * OUTER - INNER * INNER) * 100 * 100;
    let pitch: usize = match family {
        Family::Cd => 150,
        Family::Dvd => 74,
        Family::Bd => 32,
    };
    let (inner, outer) = (
        INNER * 100,
        (INNER + u64::from(micrometres)).min(OUTER) * 100,
    );
    let crossings = (inner..outer).step_by(pitch).flat_map(move |radius| {
        let swept = (radius * radius - inner * inner) / 1000;
        let tenths = swept * u64::from(family.layer_sectors()) / (AREA / 10_000);

        tenths / 10..=(tenths + 1) / 10
    });
    let addresses = crossings.filter_map(move |place| {
        let place = u32::try_from(place).ok()?;
        let (packet, within) = (place / (CD_PACKET + CD_LINK), place % (CD_PACKET + CD_LINK));

        match linked {
            true => (within < CD_PACKET).then_some(Lba(packet * CD_PACKET + within)),
            false => Some(Lba(place)),
        }
    });

    (1..=MAX_SCRATCH)
        .contains(&micrometres)
        .then_some(addresses)
}
