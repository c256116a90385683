// SPDX-License-Identifier: GPL-2.0

//! What the drive says that it is and can do.

use super::Drive;
use crate::{
    media::{Family, PROFILES, RESTRICTED_OVERWRITE},
    scsi::{low, Cdb, Data, Outcome, Response},
    Media, Quirk, Sense, Store,
};

/// INQUIRY. There are no pages of vital product data, as on most optical drives.
pub(super) fn inquiry(cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
    const MMC_DEVICE: u8 = 0x05;
    const REMOVABLE: u8 = 0x80;
    const SPC_3: u8 = 0x05;

    if cdb.flag(1, 0x03) || cdb.0[2] != 0 {
        return Err(Sense::INVALID_FIELD);
    }
    data.respond(cdb.u16(3), |out| {
        out.bytes(&[MMC_DEVICE, REMOVABLE, SPC_3, 0x02, 31, 0, 0, 0]);
        out.bytes(b"optiblk ").bytes(b"Null drive      ");
        out.bytes(b"0001");
        Ok(())
    })
}

/// Writes the feature descriptors that a GET CONFIGURATION asks for.
struct Features<'r, 'b> {
    out: &'r mut Response<'b>,
    first: u16,
    only_current: bool,
    only_first: bool,
}

impl Features<'_, '_> {
    const PERSISTENT: u8 = 0x02;
    const CURRENT: u8 = 0x01;

    fn add(&mut self, code: u16, flags: u8, body: &[u8]) {
        let skipped = code < self.first
            || (self.only_first && code != self.first)
            || (self.only_current && flags & Self::CURRENT == 0);

        if !skipped {
            let len = u8::try_from(body.len()).unwrap_or(u8::MAX);

            self.out.u16(code).bytes(&[flags, len]).bytes(body);
        }
    }

    fn always(&mut self, code: u16, body: &[u8]) {
        self.add(code, Self::PERSISTENT | Self::CURRENT, body);
    }

    fn when(&mut self, current: bool, code: u16, body: &[u8]) {
        self.add(code, u8::from(current), body);
    }
}

mod feature {
    pub(super) const PROFILE_LIST: u16 = 0x0000;
    pub(super) const CORE: u16 = 0x0001;
    pub(super) const MORPHING: u16 = 0x0002;
    pub(super) const REMOVABLE_MEDIUM: u16 = 0x0003;
    pub(super) const RANDOM_READABLE: u16 = 0x0010;
    pub(super) const CD_READ: u16 = 0x001e;
    pub(super) const DVD_READ: u16 = 0x001f;
    pub(super) const RANDOM_WRITABLE: u16 = 0x0020;
    pub(super) const INCREMENTAL_WRITABLE: u16 = 0x0021;
    pub(super) const FORMATTABLE: u16 = 0x0023;
    pub(super) const RESTRICTED_OVERWRITE: u16 = 0x0026;
    pub(super) const DVD_PLUS_RW: u16 = 0x002a;
    pub(super) const DVD_PLUS_R: u16 = 0x002b;
    pub(super) const RIGID_RESTRICTED_OVERWRITE: u16 = 0x002c;
    pub(super) const CD_TRACK_AT_ONCE: u16 = 0x002d;
    pub(super) const DVD_R_WRITE: u16 = 0x002f;
    pub(super) const PSEUDO_OVERWRITE: u16 = 0x0038;
    pub(super) const DVD_PLUS_R_DL: u16 = 0x003b;
    pub(super) const BD_READ: u16 = 0x0040;
    pub(super) const BD_WRITE: u16 = 0x0041;
    pub(super) const REAL_TIME_STREAMING: u16 = 0x0107;
}

impl<S: Store, M: AsMut<[u8]>> Drive<S, M> {
    /// GET CONFIGURATION.
    pub(super) fn get_configuration(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const SCSI_INTERFACE: u8 = 1;
        const TRAY_EJECT_LOCK: u8 = 0x29;
        // The versions of class 0 that the drive handles: 2 of BD-RE, and 1 of BD-R and BD-ROM.
        const BD_READS: [u8; 28] =
            *b"\0\0\0\0\0\x04\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\x02\0\0\0\0\0\0";
        const BD_WRITES: [u8; 20] = *b"\0\0\0\0\0\x04\0\0\0\0\0\0\0\x02\0\0\0\0\0\0";

        let kind = cdb.0[1] & 3;

        if kind == 3 {
            return Err(Sense::INVALID_FIELD);
        }
        let spinning = !self.tray.open && self.tray.spin_up == 0;
        let (disc, reader) = (
            self.disc.as_ref().filter(|_| spinning),
            self.config.quirks.has(Quirk::Reader),
        );
        let profile = disc.map_or(0, |disc| {
            if reader {
                disc.spec().family.pressed()
            } else {
                disc.profile()
            }
        });
        let family = disc.map(|disc| disc.spec().family);
        let media = disc.and_then(|disc| disc.media()).filter(|_| !reader);
        let appendable = disc.is_some_and(|disc| disc.open_track().is_some());
        let formatted = |wanted: &[Media]| {
            disc.is_some_and(|disc| disc.is_formatted())
                && media.is_some_and(|media| wanted.contains(&media))
        };
        let growing = disc.is_some_and(|disc| disc.is_growing());
        let has = |quirk| self.config.quirks.has(quirk);
        let pseudo_overwrite = disc
            .filter(|_| media == Some(Media::BdR))
            .is_some_and(|disc| {
                let is_unformatted = disc.next().0 == 0 && disc.spares().0 == 0;

                disc.has_pseudo_overwrite() || (is_unformatted && has(Quirk::EagerOverwrite))
            });
        let incremental = appendable
            && !growing
            && matches!(
                media,
                Some(Media::BdR | Media::CdR | Media::CdRw | Media::DvdR | Media::DvdRw)
            );
        let writes_bd = (appendable && media == Some(Media::BdR))
            || matches!(media, Some(Media::BdRe | Media::BdRRrm));
        let blocking = low(if media == Some(Media::Worm) {
            1
        } else {
            family.map_or(0, Family::block_sectors)
        });
        let [a, b, c, d] = disc
            .map_or(0, |disc| disc.prepared().back(1).0)
            .to_be_bytes();
        let link = match family {
            Some(Family::Cd) => 7,
            Some(Family::Dvd) => 16,
            _ => 0,
        };
        let mut profiles = [0; 4 * (PROFILES.len() + 1)];
        // In descending order, as MMC lists them.
        let known = |number: &u16| {
            *number == RESTRICTED_OVERWRITE || PROFILES.iter().any(|spec| spec.profile == *number)
        };
        let numbers = (0..=0xff).rev().filter(known);

        for (entry, number) in profiles.chunks_exact_mut(4).zip(numbers) {
            entry[..2].copy_from_slice(&number.to_be_bytes());
            entry[2] = u8::from(number == profile);
        }

        data.respond(cdb.u16(7), |out| {
            out.u32(0).u16(0).u16(profile);

            let mut list = Features {
                out,
                first: cdb.u16(2),
                only_current: kind == 1,
                only_first: kind == 2,
            };
            let (loaded, readable) = (disc.is_some(), [0, 0, 8, 0, 0, blocking, 1, 0]);

            list.always(feature::PROFILE_LIST, &profiles);
            list.always(feature::CORE, &[0, 0, 0, SCSI_INTERFACE]);
            list.always(feature::MORPHING, &[0; 4]);
            list.always(feature::REMOVABLE_MEDIUM, &[TRAY_EJECT_LOCK, 0, 0, 0]);
            list.when(loaded, feature::RANDOM_READABLE, &readable);
            list.when(family == Some(Family::Cd), feature::CD_READ, &[0; 4]);
            list.when(family == Some(Family::Dvd), feature::DVD_READ, &[0; 4]);
            list.when(
                formatted(&[
                    Media::DvdPlusRw,
                    Media::DvdRam,
                    Media::BdRe,
                    Media::Worm,
                    Media::BdRRrm,
                ]),
                feature::RANDOM_WRITABLE,
                &[a, b, c, d, 0, 0, 8, 0, 0, blocking, 1, 0],
            );
            list.when(
                incremental && (family == Some(Family::Bd) || !has(Quirk::NoPackets)),
                feature::INCREMENTAL_WRITABLE,
                &[1, 0, 1, 1, link, 0, 0, 0],
            );
            list.when(
                disc.is_some_and(|disc| disc.is_rewritable()),
                feature::FORMATTABLE,
                &[0x08, 0, 0, 0, 0, 0, 0, 0],
            );
            list.when(
                formatted(&[Media::CdRw]),
                feature::RESTRICTED_OVERWRITE,
                &[],
            );
            list.when(
                media == Some(Media::DvdPlusRw),
                feature::DVD_PLUS_RW,
                &[1, 0, 0, 0],
            );
            list.when(
                media == Some(Media::DvdPlusR),
                feature::DVD_PLUS_R,
                &[1, 0, 0, 0],
            );
            list.when(
                formatted(&[Media::DvdRw]) || growing,
                feature::RIGID_RESTRICTED_OVERWRITE,
                &[0x01, 0, 0, 0],
            );
            list.when(
                incremental && family == Some(Family::Cd),
                feature::CD_TRACK_AT_ONCE,
                &[0x42, 0, 1, 0],
            );
            list.when(
                incremental && family == Some(Family::Dvd),
                feature::DVD_R_WRITE,
                &[0x42, 0, 0, 0],
            );
            list.when(pseudo_overwrite, feature::PSEUDO_OVERWRITE, &[0; 4]);
            list.when(
                media == Some(Media::DvdPlusRDl),
                feature::DVD_PLUS_R_DL,
                &[1, 0, 0, 0],
            );
            list.when(family == Some(Family::Bd), feature::BD_READ, &BD_READS);
            list.when(writes_bd, feature::BD_WRITE, &BD_WRITES);
            list.when(loaded, feature::REAL_TIME_STREAMING, &[0x1e, 0, 0, 0]);
            list.out.finish(4)
        })
    }
}
