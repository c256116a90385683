// SPDX-License-Identifier: GPL-2.0

//! SCSI sense codes: what they mean for the driver, and in words.

use crate::base::{codec::Decoder, units::DiscSector};
use core::fmt;

pub(super) const RECOVERED: u8 = 1;
pub(super) const NOT_READY: u8 = 2;
const MEDIUM_ERROR: u8 = 3;
const HARDWARE_ERROR: u8 = 4;
const ILLEGAL_REQUEST: u8 = 5;
pub(super) const UNIT_ATTENTION: u8 = 6;
const BLANK_CHECK: u8 = 8;
pub(super) const ABORTED: u8 = 0xb;

/// The bit that marks a field of sense data as valid.
const VALID: u8 = 0x80;

/// What a drive adds to a sense code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Detail {
    None,
    Sector(DiscSector),
    Progress(u16),
}

/// A drive's reason for failing a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    /// The class of the fault.
    pub key: u8,
    /// The additional sense code.
    pub asc: u8,
    /// The additional sense code qualifier.
    pub ascq: u8,
    detail: Detail,
    /// The sense data is about an earlier command, and the command that has received it was not run.
    deferred: bool,
    /// The code does not blame the sectors, but a test of the drive has shown them to be the cause.
    blames_sectors: bool,
}

impl Sense {
    /// A code with no detail.
    pub fn new(key: u8, asc: u8, ascq: u8) -> Self {
        Self {
            key,
            asc,
            ascq,
            detail: Detail::None,
            deferred: false,
            blames_sectors: false,
        }
    }

    /// Parses sense data in fixed or descriptor format.
    pub fn parse(data: &[u8]) -> Option<Self> {
        let [key, asc, ascq] = match data.first()? & 0x7f {
            0x70 | 0x71 => [2, 12, 13],
            0x72 | 0x73 => [1, 2, 3],
            _ => return None,
        };
        let byte = |index: usize| data.get(index).copied().unwrap_or(0);
        let field = |index: usize| Decoder(data.get(index..).unwrap_or_default());
        let mut sense = Self::new(byte(key) & 0xf, byte(asc), byte(ascq));
        sense.deferred = byte(0) & 1 != 0;
        if key == 2 && sense.key == NOT_READY && byte(15) & VALID != 0 {
            sense.detail = Detail::Progress(u16::from_be_bytes(field(16).bytes()));
        } else if key == 2 && byte(0) & VALID != 0 {
            sense.detail = Detail::Sector(DiscSector(u32::from_be_bytes(field(3).bytes())));
        }
        Some(sense)
    }

    /// The sense data in fixed format, as far as [`Self::parse`] reads it.
    pub(super) fn to_bytes(self) -> [u8; 18] {
        let mut data = [0; 18];

        (data[0], data[2], data[7]) = (0x70 | u8::from(self.deferred), self.key, 10);
        (data[12], data[13]) = (self.asc, self.ascq);
        match self.detail {
            Detail::None => {}
            Detail::Sector(sector) => {
                data[0] |= VALID;
                data[3..7].copy_from_slice(&sector.0.to_be_bytes());
            }
            Detail::Progress(progress) => {
                data[15] = VALID;
                data[16..].copy_from_slice(&progress.to_be_bytes());
            }
        }
        data
    }

    /// The sector that failed, if the drive names it.
    pub(crate) fn sector(self) -> Option<DiscSector> {
        match self.detail {
            Detail::Sector(sector) => Some(sector),
            _ => None,
        }
    }

    /// How far a long operation has got, in 65,536ths.
    pub(super) fn progress(self) -> Option<u16> {
        match self.detail {
            Detail::Progress(progress) => Some(progress),
            _ => None,
        }
    }

    /// Whether the fault lies in the sectors that were addressed. Drives disagree on how a blank,
    /// torn or scratched sector fails, and these are the known answers.
    pub(super) fn is_local(self) -> bool {
        match (self.key, self.asc, self.ascq) {
            // The disc's calibration or management area is full, so no other sector would work
            // either.
            (_, 0x73, 0x02 | 0x05) => false,
            (MEDIUM_ERROR | BLANK_CHECK, ..) | (ILLEGAL_REQUEST, 0x21 | 0x63 | 0x64, _) => true,
            // The drive has run out of time for its retries.
            (HARDWARE_ERROR, 0x3e, 0x02) | (ABORTED, 0x11, _) => true,
            _ => self.blames_sectors || self.is_servo_failure(),
        }
    }

    /// Whether this answer to a read blames the drive, although some drives give such answers for a bad sector.
    pub(super) fn may_mean_bad_sector(self) -> bool {
        let is_lost_track = matches!((self.key, self.asc), (NOT_READY, 0x05 | 0x06));

        (self.key == HARDWARE_ERROR || is_lost_track) && !self.is_local() && !self.is_link_failure()
    }

    /// The same code, known to mean bad sectors.
    pub(super) fn blaming_sectors(self) -> Self {
        Self {
            blames_sectors: true,
            ..self
        }
    }

    /// Whether the command was run and has succeeded, with nothing that the driver has to know.
    pub(super) fn is_plain_success(self) -> bool {
        self.key == RECOVERED && !self.deferred && !self.is_management_warning()
    }

    /// Whether the drive warns that the disc's calibration or management area is almost full.
    pub(super) fn is_management_warning(self) -> bool {
        matches!(
            (self.key, self.asc, self.ascq),
            (RECOVERED, 0x73, 0x01 | 0x06)
        )
    }

    pub(super) fn is_deferred(self) -> bool {
        self.deferred
    }

    /// Whether the drive is loading a disc. Some drives give no reason while they do that.
    pub(super) fn is_becoming_ready(self) -> bool {
        matches!((self.key, self.asc, self.ascq), (NOT_READY, 0x04, 0 | 1))
    }

    /// Whether the drive waits for START STOP UNIT.
    pub(super) fn is_stopped(self) -> bool {
        (self.key, self.asc, self.ascq) == (NOT_READY, 0x04, 0x02)
    }

    /// Whether the command or its data was damaged on the cable, so that it can be sent again.
    pub(super) fn is_link_failure(self) -> bool {
        self.asc == 0x08
    }

    /// Whether some drives answer writes so until they get a SYNCHRONIZE CACHE.
    pub(super) fn wants_flush(self) -> bool {
        matches!(
            (self.key, self.asc, self.ascq),
            (ILLEGAL_REQUEST, 0x2c, 0) | (NOT_READY, 0x04, 4 | 7)
        )
    }

    /// Whether the drive lacks the command, or refuses one of its fields or parameters.
    pub(super) fn is_bad_parameter(self) -> bool {
        matches!(
            (self.key, self.asc),
            (ILLEGAL_REQUEST, 0x1a | 0x20 | 0x24 | 0x26)
        )
    }

    /// Whether the servos or the laser have failed. A lower speed may avoid that.
    pub(super) fn is_servo_failure(self) -> bool {
        matches!(self.key, MEDIUM_ERROR | HARDWARE_ERROR)
            && matches!(
                (self.asc, self.ascq),
                (0x02 | 0x09 | 0x15, _) | (0x73, 0x00 | 0x03)
            )
    }

    pub(super) fn is_blank_check(self) -> bool {
        self.key == BLANK_CHECK
    }

    pub(super) fn is_unrecorded(self) -> bool {
        self.is_blank_check() || matches!((self.key, self.asc), (ILLEGAL_REQUEST, 0x21 | 0x63))
    }

    pub(super) fn is_refusal(self) -> bool {
        self.key == ILLEGAL_REQUEST
    }

    /// Whether the drive has a rewritable disc that has never been formatted.
    pub(crate) fn is_unformatted(self) -> bool {
        (self.asc, self.ascq) == (0x30, 0x10)
    }

    /// Whether the drive lacks the command, or a form of it.
    pub(super) fn is_unknown(self) -> bool {
        matches!((self.key, self.asc), (ILLEGAL_REQUEST, 0x20 | 0x24 | 0x30))
    }

    /// Whether the sector is one of an audio track.
    pub(crate) fn is_audio(self) -> bool {
        (self.key, self.asc) == (ILLEGAL_REQUEST, 0x64)
    }

    pub(super) fn may_clear(self) -> bool {
        self.is_local() || self.key == ABORTED || self.wants_flush()
    }

    fn description(self) -> &'static str {
        match (self.key, self.asc, self.ascq) {
            (_, 0x02, _) => "a failed seek",
            (_, 0x04, _) => "that it is not ready",
            (_, 0x08, _) => "a failure of the connection",
            (_, 0x09, _) => "a tracking or focus error",
            (_, 0x0c, 0x09) => "a buffer underrun",
            (_, 0x0c, _) => "a write error",
            (_, 0x11, _) => "an unreadable sector",
            (_, 0x15, _) => "a positioning error",
            (_, 0x20, _) => "an unknown command",
            (_, 0x21, 0x02) => "a write at the wrong address",
            (_, 0x21, _) => "an address out of range",
            (_, 0x24 | 0x26, _) => "an invalid parameter",
            (_, 0x27, _) => "that the disc is write-protected",
            (_, 0x2c, _) => "a command out of sequence",
            (_, 0x30, 0x10) => "that the disc is not formatted",
            (_, 0x30, _) => "an incompatible disc",
            (_, 0x31, _) => "that formatting has failed",
            (_, 0x32, _) => "that it has no spare left",
            (_, 0x3e, 0x02) => "that it has run out of time",
            (_, 0x53, 0x02) => "that its door is locked",
            (_, 0x57, _) => "that it cannot read the table of contents",
            (_, 0x63, _) => "the end of the track",
            (_, 0x64, _) => "a wrong mode for the track",
            (_, 0x6f, _) => "that the disc is copy-protected",
            (_, 0x72, _) => "that it cannot close the track or session",
            (_, 0x73, 0x01 | 0x06) => "that the disc's management area is almost full",
            (_, 0x73, 0x02) => "that the disc's calibration area is full",
            (_, 0x73, 0x05) => "that the disc's management area is full",
            (_, 0x73, _) => "a laser calibration error",
            (MEDIUM_ERROR, ..) => "a disc error",
            (HARDWARE_ERROR, ..) => "a hardware error",
            (BLANK_CHECK, ..) => "a blank sector",
            _ => "an error",
        }
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, asc, ascq, .. } = self;
        write!(
            f,
            "{} (sense {key:X}/{asc:02X}/{ascq:02X})",
            self.description()
        )
    }
}
