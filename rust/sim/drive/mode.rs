// SPDX-License-Identifier: GPL-2.0

//! Mode pages.

use super::{opcode, Drive};
use crate::{
    deck::Parameters,
    scsi::{Cdb, Data, Outcome, Response},
    Media, Quirk, Sense, Store,
};

const ERROR_RECOVERY: u8 = 0x01;
const WRITE_PARAMETERS: u8 = 0x05;
const CAPABILITIES: u8 = 0x2a;
const ALL_PAGES: u8 = 0x3f;

/// A block descriptor for sectors of 2,048 bytes.
const BLOCK_DESCRIPTOR: [u8; 8] = [0, 0, 0, 0, 0, 0, 8, 0];

const CAPABILITIES_BYTES: usize = 36;

/// The pages that the host can change, without their two-byte headers.
///
/// They are kept and reported. Only CDs, DVD-R and DVD-RW depend on what they say.
#[derive(Clone)]
pub(super) struct Pages {
    error_recovery: [u8; 10],
    write_parameters: [u8; 50],
}

impl Default for Pages {
    fn default() -> Pages {
        let mut pages = Pages::filled(0);

        // A track at once, with no session after it: a host that wants more has to say so.
        pages.write_parameters[..4].copy_from_slice(&[0x01, 0x04, 0x08, 16]);
        pages
    }
}

impl Pages {
    fn filled(byte: u8) -> Pages {
        Pages {
            error_recovery: [byte; 10],
            write_parameters: [byte; 50],
        }
    }

    pub(super) fn parameters(&self) -> Parameters {
        const PROTECTED: u8 = 0x40;
        const FIXED: u8 = 0x20;
        let page = &self.write_parameters;

        Parameters {
            write_type: page[0] & 0x0f,
            fixed: (page[1] & FIXED != 0)
                .then(|| u32::from_be_bytes([page[8], page[9], page[10], page[11]])),
            protected: page[0] & PROTECTED != 0,
            multi_session: page[1] >> 6 == 3,
        }
    }

    /// Takes the pages of a MODE SELECT(10). A list with a bad page changes nothing.
    fn select(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        const TEST_WRITE: u8 = 0x10;

        if !cdb.flag(1, 0x10) || cdb.flag(1, 0x01) {
            return Err(Sense::INVALID_FIELD);
        }
        let list = data.parameters(cdb.u16(7))?;

        if list.is_empty() {
            return Ok(());
        }
        let split = list.split_first_chunk::<8>();
        let (header, mut rest) = split.ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        let mut changed = self.clone();

        if header[6..] != [0, 0] {
            return Err(Sense::INVALID_PARAMETER);
        }
        while let [code, len, tail @ ..] = rest {
            let split = tail.split_at_checked(usize::from(*len));
            let (body, after) = split.ok_or(Sense::PARAMETER_LIST_LENGTH)?;
            let page: &mut [u8] = match code & 0x3f {
                ERROR_RECOVERY => &mut changed.error_recovery,
                WRITE_PARAMETERS => &mut changed.write_parameters,
                _ => return Err(Sense::INVALID_PARAMETER),
            };

            if page.len() != body.len() {
                return Err(Sense::INVALID_PARAMETER);
            }
            page.copy_from_slice(body);
            rest = after;
        }
        if !rest.is_empty() {
            return Err(Sense::PARAMETER_LIST_LENGTH);
        }
        // To accept a test write and then record would spoil the host's disc.
        if changed.write_parameters[0] & TEST_WRITE != 0 {
            return Err(Sense::INVALID_PARAMETER);
        }
        *self = changed;
        Ok(())
    }
}

fn page(out: &mut Response<'_>, code: u8, body: &[u8]) {
    let len = u8::try_from(body.len()).unwrap_or(u8::MAX);

    out.bytes(&[code, len]).bytes(body);
}

impl<S: Store, M: AsMut<[u8]>> Drive<S, M> {
    /// MODE SELECT(10).
    pub(super) fn mode_select(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        let mut pages = self.pages.clone();

        pages.select(cdb, data)?;
        let (parameters, quirks) = (pages.parameters(), self.config.quirks);
        let is_refused = self.disc.as_ref().is_some_and(|disc| {
            let is_open_cd_rw = disc.media() == Some(Media::CdRw) && disc.open_track().is_some();
            let is_cd = matches!(disc.media(), Some(Media::CdR | Media::CdRw));

            (is_open_cd_rw && parameters.fixed.is_some() && quirks.has(Quirk::PickyPage))
                || (is_cd && parameters.protected && quirks.has(Quirk::NoBurnFree))
        });

        if is_refused {
            return Err(Sense::INVALID_PARAMETER);
        }
        self.pages = pages;
        Ok(())
    }

    /// The device-specific byte of the mode parameter header, which says whether FUA works.
    fn device_parameter(&self) -> u8 {
        const DPO_FUA: u8 = 0x10;

        if Quirk::OF_FUA
            .into_iter()
            .any(|quirk| self.config.quirks.has(quirk))
        {
            return 0;
        }
        DPO_FUA
    }

    /// MODE SENSE(6) and MODE SENSE(10).
    pub(super) fn mode_sense(&mut self, cdb: &Cdb, data: &mut Data<'_>) -> Outcome {
        let (pages, capabilities) = match cdb.0[2] >> 6 {
            0 => (self.pages.clone(), self.capabilities()),
            1 => (Pages::filled(0xff), [0; CAPABILITIES_BYTES]),
            2 => (Pages::default(), self.capabilities()),
            _ => return Err(Sense::SAVING_NOT_SUPPORTED),
        };
        let (allocation, header, length_bytes) = match cdb.opcode() {
            opcode::MODE_SENSE_6 => (cdb.0[4].into(), 4, 1),
            _ => (cdb.u16(7), 8, 2),
        };
        let all: [(u8, &[u8]); 3] = [
            (ERROR_RECOVERY, &pages.error_recovery),
            (WRITE_PARAMETERS, &pages.write_parameters),
            (CAPABILITIES, &capabilities[2..]),
        ];
        let wanted = |code: u8| [code, ALL_PAGES].contains(&(cdb.0[2] & 0x3f));

        if cdb.0[3] != 0 || !all.iter().any(|(code, _)| wanted(*code)) {
            return Err(Sense::INVALID_FIELD);
        }
        let is_old = self.config.quirks.has(Quirk::OldModeSense)
            && cdb.opcode() == opcode::MODE_SENSE_10
            && cdb.0[2] == WRITE_PARAMETERS;
        let old_length = header + BLOCK_DESCRIPTOR.len() + 2 + pages.write_parameters.len();

        if is_old && usize::from(allocation) > old_length {
            return Err(Sense::INVALID_FIELD);
        }
        data.respond(allocation, |out| {
            out.pad_to(length_bytes + 1)
                .bytes(&[self.device_parameter()]);
            if is_old {
                out.pad_to(header - 2).u16(8).bytes(&BLOCK_DESCRIPTOR);
            }
            out.pad_to(header);
            for (code, body) in all.into_iter().filter(|(code, _)| wanted(*code)) {
                page(out, code, body);
            }
            out.finish(length_bytes)
        })
    }

    /// Page 2Ah, with room for its header so that the offsets are those of MMC.
    fn capabilities(&mut self) -> [u8; CAPABILITIES_BYTES] {
        const READS_AND_WRITES: [u8; 2] = [0x3b, 0x33];
        const MULTI_SESSION_UNDERRUN_FREE: u8 = 0xc0;
        const TRAY_EJECT_LOCK: u8 = 0x29;

        let idle = self.config.timing.dvd;
        let (top, read, write) = self.deck().map_or((idle, idle.read, idle.write), |deck| {
            (*deck.mechanics(), deck.read_rate(), deck.write_rate())
        });
        let mut page = [0; CAPABILITIES_BYTES];

        page[2..4].copy_from_slice(&READS_AND_WRITES);
        page[4] = MULTI_SESSION_UNDERRUN_FREE;
        page[6] = TRAY_EJECT_LOCK | (u8::from(self.tray.locked) << 1);
        // Speeds are in units of 1000 bytes per second, and the buffer's size in KiB.
        for (at, value) in [
            (8, top.read.outer / 1000),
            (12, self.config.write_buffer_sectors.saturating_mul(2)),
            (14, read.outer / 1000),
            (18, top.write.outer / 1000),
            (20, write.outer / 1000),
            (28, write.outer / 1000),
            (30, 1),
            (34, top.write.outer / 1000),
        ] {
            let value = u16::try_from(value).unwrap_or(u16::MAX);

            page[at..at + 2].copy_from_slice(&value.to_be_bytes());
        }
        page
    }
}
