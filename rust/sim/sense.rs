// SPDX-License-Identifier: GPL-2.0

//! Why a command failed.

use crate::{units::Lba, Error};

/// The sense data of a failed command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    /// The sense key.
    pub key: u8,
    /// The additional sense code.
    pub asc: u8,
    /// Its qualifier.
    pub ascq: u8,
    /// The sector at fault, for a medium error.
    pub information: Option<u32>,
    /// How far a format or blanking has got, in 65,536ths.
    pub progress: Option<u16>,
}

impl Sense {
    pub(crate) const NONE: Sense = Sense::new(0, 0x00, 0x00);
    pub(crate) const MANAGEMENT_LOW: Sense = Sense::new(1, 0x73, 0x06);
    pub(crate) const NOT_READY: Sense = Sense::new(2, 0x04, 0x00);
    pub(crate) const BECOMING_READY: Sense = Sense::new(2, 0x04, 0x01);
    pub(crate) const FORMAT_IN_PROGRESS: Sense = Sense::new(2, 0x04, 0x04);
    pub(crate) const OPERATION_IN_PROGRESS: Sense = Sense::new(2, 0x04, 0x07);
    pub(crate) const LONG_WRITE_IN_PROGRESS: Sense = Sense::new(2, 0x04, 0x08);
    pub(crate) const NO_MEDIUM: Sense = Sense::new(2, 0x3a, 0x01);
    pub(crate) const TRAY_OPEN: Sense = Sense::new(2, 0x3a, 0x02);
    pub(crate) const WRITE_ERROR: Sense = Sense::new(3, 0x0c, 0x00);
    pub(crate) const LOSS_OF_STREAMING: Sense = Sense::new(3, 0x0c, 0x09);
    pub(crate) const NO_SEEK_COMPLETE: Sense = Sense::new(3, 0x02, 0x00);
    pub(crate) const FIXATION_ERROR: Sense = Sense::new(3, 0x72, 0x00);
    pub(crate) const CALIBRATION_ERROR: Sense = Sense::new(3, 0x73, 0x03);
    pub(crate) const MANAGEMENT_FULL: Sense = Sense::new(3, 0x73, 0x05);
    pub(crate) const SERVO_FAILURE: Sense = Sense::new(4, 0x09, 0x01);
    pub(crate) const END_OF_USER_AREA: Sense = Sense::new(5, 0x63, 0x00);
    pub(crate) const UNRECOVERED_READ: Sense = Sense::new(3, 0x11, 0x00);
    pub(crate) const COMMUNICATION_FAILURE: Sense = Sense::new(4, 0x08, 0x00);
    pub(crate) const CRC_ERROR: Sense = Sense::new(4, 0x08, 0x03);
    pub(crate) const HARDWARE_ERROR: Sense = Sense::new(4, 0x00, 0x00);
    pub(crate) const UNIT_TIMEOUT: Sense = Sense::new(4, 0x3e, 0x02);
    pub(crate) const INTERNAL_FAILURE: Sense = Sense::new(4, 0x44, 0x00);
    pub(crate) const PARAMETER_LIST_LENGTH: Sense = Sense::new(5, 0x1a, 0x00);
    pub(crate) const INVALID_OPCODE: Sense = Sense::new(5, 0x20, 0x00);
    pub(crate) const OUT_OF_RANGE: Sense = Sense::new(5, 0x21, 0x00);
    pub(crate) const INVALID_WRITE_ADDRESS: Sense = Sense::new(5, 0x21, 0x02);
    pub(crate) const INVALID_FIELD: Sense = Sense::new(5, 0x24, 0x00);
    pub(crate) const INVALID_PARAMETER: Sense = Sense::new(5, 0x26, 0x00);
    pub(crate) const SEQUENCE_ERROR: Sense = Sense::new(5, 0x2c, 0x00);
    pub(crate) const CANNOT_READ_FORMAT: Sense = Sense::new(5, 0x30, 0x02);
    pub(crate) const CANNOT_WRITE_FORMAT: Sense = Sense::new(5, 0x30, 0x05);
    pub(crate) const CANNOT_FORMAT: Sense = Sense::new(5, 0x30, 0x06);
    pub(crate) const NOT_FORMATTED: Sense = Sense::new(5, 0x30, 0x10);
    pub(crate) const SAVING_NOT_SUPPORTED: Sense = Sense::new(5, 0x39, 0x00);
    pub(crate) const REMOVAL_PREVENTED: Sense = Sense::new(5, 0x53, 0x02);
    pub(crate) const ILLEGAL_MODE: Sense = Sense::new(5, 0x64, 0x00);
    pub(crate) const INCOMPLETE_TRACK: Sense = Sense::new(5, 0x72, 0x03);
    pub(crate) const MEDIUM_CHANGED: Sense = Sense::new(6, 0x28, 0x00);
    pub(crate) const RESET: Sense = Sense::new(6, 0x29, 0x00);
    pub(crate) const BLANK_CHECK: Sense = Sense::new(8, 0x00, 0x00);
    pub(crate) const ABORTED: Sense = Sense::new(0xb, 0x00, 0x00);

    const fn new(key: u8, asc: u8, ascq: u8) -> Sense {
        Sense {
            key,
            asc,
            ascq,
            information: None,
            progress: None,
        }
    }

    pub(crate) fn at(self, lba: Lba) -> Sense {
        Sense {
            information: Some(lba.0),
            ..self
        }
    }

    /// The key, code and qualifier.
    pub fn code(self) -> (u8, u8, u8) {
        (self.key, self.asc, self.ascq)
    }

    /// The sense data in fixed format.
    ///
    /// A late write error is coded as current too. Real drives do so, and it leaves the host no
    /// hint that an earlier command is meant.
    pub fn to_bytes(self) -> [u8; 18] {
        let mut data = [0; 18];

        data[0] = if self.information.is_some() {
            0xf0
        } else {
            0x70
        };
        data[2] = self.key;
        data[3..7].copy_from_slice(&self.information.unwrap_or(0).to_be_bytes());
        data[7] = 10;
        data[12] = self.asc;
        data[13] = self.ascq;
        if let Some(progress) = self.progress {
            data[15] = 0x80;
            data[16..].copy_from_slice(&progress.to_be_bytes());
        }
        data
    }
}

/// Trouble with the image is no property of the disc, so it is never a medium error.
impl From<Error> for Sense {
    fn from(_: Error) -> Sense {
        Sense::INTERNAL_FAILURE
    }
}
