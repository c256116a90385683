// SPDX-License-Identifier: GPL-2.0

//! The commands that describe the medium itself: its make and its speeds.

use super::{Deck, SpeedLimits};
use crate::{
    media::Family,
    scsi::{low, Cdb, Data, Outcome, Response},
    units::{Lba, SECTOR_BYTES_U32},
    Media, Quirk, Sense, Store,
};

/// MMC counts speeds in units of 1000 bytes per second.
const KILO: u32 = 1000;

/// The physical sector number of a DVD's first data sector.
const DVD_DATA_START: u32 = 0x3_0000;

impl<S: Store> Deck<'_, S> {
    /// READ DISC STRUCTURE.
    pub(crate) fn read_disc_structure(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const PHYSICAL: u8 = 0x00;
        const COPYRIGHT: u8 = 0x01;
        const SPARE_AREA: u8 = 0x0a;
        const PRE_RECORDED: u8 = 0x0e;
        const LEAD_IN: u8 = 0x10;
        const ADIP: u8 = 0x11;
        const LAYER_BOUNDARY: u8 = 0x20;

        let family = match cdb.0[1] & 0x0f {
            0 => Family::Dvd,
            1 => Family::Bd,
            _ => return Err(Sense::INVALID_FIELD),
        };
        let recordable = self.disc.media().is_some();
        let minus = matches!(self.disc.media(), Some(Media::DvdR | Media::DvdRw));

        if family != self.family() {
            return Err(Sense::CANNOT_READ_FORMAT);
        }
        data.respond(cdb.u16(8), |out| {
            out.u32(0);
            match (family, cdb.0[7]) {
                (Family::Dvd, PHYSICAL) => self.dvd_format(out).pad_to(4 + 2048),
                (Family::Dvd, LEAD_IN) if minus => self.dvd_format(out).pad_to(4 + 2048),
                (Family::Dvd, PRE_RECORDED) if minus => out
                    .bytes(&[1])
                    .pad_to(4 + 8)
                    .bytes(&[2])
                    .pad_to(4 + 16)
                    .bytes(b"\x03OPTINU\0\x04LLSIM")
                    .pad_to(4 + 64),
                (Family::Dvd, LAYER_BOUNDARY) if self.disc.media() == Some(Media::DvdPlusRDl) => {
                    out.u32(0).u32(self.disc.end().0 / 2)
                }
                (Family::Dvd, ADIP) if recordable && !minus => self.dvd_format(out).pad_to(4 + 256),
                (Family::Dvd, COPYRIGHT) => out.u32(0),
                (Family::Bd, SPARE_AREA) if self.disc.spares().0 > 0 => {
                    let (all, free) = self.disc.spares();

                    out.u32(0).u32(free).u32(all)
                }
                (Family::Bd, PHYSICAL) => {
                    let layers = self
                        .disc
                        .end()
                        .0
                        .div_ceil(Family::Bd.layer_sectors())
                        .min(3);

                    out.bytes(b"DI\x01").pad_to(4 + 8);
                    out.bytes(match self.disc.media() {
                        Some(Media::BdRe) => b"BDW",
                        Some(_) => b"BDR",
                        None => b"BDO",
                    });
                    out.bytes(&[
                        0,
                        (low(layers) << 4) | if self.disc.is_rewritable() { 4 } else { 2 },
                    ]);
                    out.pad_to(4 + 100).bytes(b"OPTNULSIM").pad_to(4 + 4096)
                }
                _ => return Err(Sense::INVALID_FIELD),
            };
            out.finish(2)
        })
    }

    fn dvd_format<'r, 'b>(&self, out: &'r mut Response<'b>) -> &'r mut Response<'b> {
        let last = self.disc.end().back(1) + DVD_DATA_START;

        if let Some(media) = self.disc.media() {
            let (book, layer) = match media {
                Media::DvdRam => (0x16, 0x04),
                Media::DvdRw => (0x32, 0x04),
                Media::DvdPlusRw => (0x92, 0x04),
                Media::DvdR => (0x25, 0x02),
                Media::DvdPlusRDl => (0xe1, 0x32),
                _ => (0xa1, 0x02),
            };

            out.bytes(&[book, 0x0f, layer, 0]);
            out.u32(DVD_DATA_START).u32(last.0);
            out.pad_to(4 + 19).bytes(b"OPTINULLSIM")
        } else {
            out.bytes(&[0x01, 0x02, 0x01, 0]);
            out.u32(DVD_DATA_START).u32(last.0)
        }
    }

    /// GET PERFORMANCE.
    pub(crate) fn get_performance(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const PERFORMANCE: u8 = 0;
        const WRITE_SPEED: u8 = 3;

        let (family, last) = (self.family(), self.disc.end().back(1));
        let (write, exceptions) = (cdb.flag(1, 0x04), cdb.flag(1, 0x03));
        let wanted = cdb.u16(8) > 0;

        data.respond(u16::MAX, |out| {
            out.u32(0);
            match cdb.0[10] {
                PERFORMANCE => {
                    let rate = if write {
                        self.write_rate()
                    } else {
                        self.read_rate()
                    };

                    out.bytes(&[(u8::from(write) << 1) | u8::from(exceptions), 0, 0, 0]);
                    if wanted && !exceptions {
                        out.u32(0).u32(rate.at(family, Lba(0)) / KILO);
                        out.u32(last.0).u32(rate.at(family, last) / KILO);
                    }
                }
                WRITE_SPEED => {
                    let top = self.mechanics();

                    out.u32(0);
                    if wanted && self.disc.media().is_some() {
                        out.u32(0).u32(last.0);
                        out.u32(top.read.outer / KILO).u32(top.write.outer / KILO);
                    }
                }
                _ => return Err(Sense::INVALID_FIELD),
            }
            out.finish(4)
        })
    }

    /// SET CD SPEED.
    pub(crate) fn set_cd_speed(&mut self, cdb: &Cdb) -> Outcome {
        self.state.limits = SpeedLimits {
            read: u32::from(cdb.u16(2)) * KILO,
            write: u32::from(cdb.u16(4)) * KILO,
        };
        Ok(())
    }

    /// SET STREAMING.
    pub(crate) fn set_streaming(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const RESTORE_DEFAULTS: u8 = 0x04;

        if cdb.0[8] != 0 {
            return Err(Sense::INVALID_FIELD);
        }
        let list = data.parameters(cdb.u16(9))?.first_chunk::<28>();
        let list = list.ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        let field = |at: usize| u32::from_be_bytes(core::array::from_fn(|i| list[at + i]));
        let restores = list[0] & RESTORE_DEFAULTS != 0;

        if self.has(Quirk::StrictFields) && !restores && Lba(field(8)) > self.disc.end() {
            return Err(Sense::INVALID_PARAMETER);
        }
        // Each speed is given as so many kilobytes in so many milliseconds.
        let limit = |at: usize| {
            let rate = (u64::from(field(at)) * 1_000_000).checked_div(u64::from(field(at + 4)));

            rate.map_or(u32::MAX, |rate| u32::try_from(rate).unwrap_or(u32::MAX))
        };

        self.state.limits = if restores {
            SpeedLimits::default()
        } else {
            SpeedLimits {
                read: limit(12),
                write: limit(20),
            }
        };
        Ok(())
    }

    /// READ BUFFER CAPACITY.
    pub(crate) fn read_buffer_capacity(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        let (size, room) = (self.buffer_sectors(), self.buffer_room());

        data.respond(cdb.u16(7), |out| {
            if cdb.flag(1, 0x01) {
                out.u32(1).u32(0).u32(room);
            } else {
                out.u32(0).u32(size.saturating_mul(SECTOR_BYTES_U32));
                out.u32(room.saturating_mul(SECTOR_BYTES_U32));
            }
            out.finish(2)
        })
    }
}
