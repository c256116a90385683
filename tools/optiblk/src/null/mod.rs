// SPDX-License-Identifier: GPL-2.0

//! `optiblk null`: simulated drives and their discs.

mod drive;
mod image;
mod store;
mod values;

pub(crate) use drive::Drive;
pub(crate) use store::FileStore;

use crate::{output, size};
use anyhow::Result;
use clap::Subcommand;
use optiblk_sim::{Damage, Fault, Media, Quirks};
use std::{ops::RangeInclusive, path::PathBuf};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Add an empty drive and print its device
    Add {
        /// How long commands take: off, real, or a factor on the modelled time (0.1 is faster)
        #[arg(long, value_name = "off|real|FACTOR", default_value = "off")]
        timing: String,
    },
    /// Remove a drive, as if its plug were pulled
    Remove {
        /// The drive, /dev/srN
        drive: PathBuf,
    },
    /// Make the image of a blank disc
    Blank {
        /// The file to create
        image: PathBuf,
        /// The medium: cd-r, dvd-r, dvd+r, dvd+r-dl, bd-r, bd-r-dl, bd-r-xl, cd-rw, dvd-rw, dvd+rw,
        /// dvd-ram, bd-re, worm or bd-r-rrm
        #[arg(long, value_name = "NAME")]
        media: Media,
        /// Make the disc smaller than a real one, such as 64M
        #[arg(long, value_parser = size::parse)]
        size: Option<u64>,
        /// The share of blocks that are unwritable or weak, such as 0.003 or 0.3%
        #[arg(long, value_name = "FRACTION", default_value = "0", value_parser = values::per_million)]
        defect_rate: u32,
        /// Decides which blocks those are
        #[arg(long, value_name = "N", default_value_t = 0)]
        seed: u64,
        /// About how often a block of a rewritable disc can be written [default: by the medium]
        #[arg(long, value_name = "WRITES")]
        endurance: Option<u32>,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Put a disc in a drive, and restore the drive's power
    Load {
        /// The drive, /dev/srN
        drive: PathBuf,
        /// An image made by 'null blank'; any other file loads as a pressed disc
        image: PathBuf,
    },
    /// Take the disc out at once, like a paper clip; what the drive has buffered is lost
    Eject {
        /// The drive, /dev/srN
        drive: PathBuf,
    },
    /// Press the eject button: the tray opens, or the drive reports the press if its door is locked
    Press {
        /// The drive, /dev/srN
        drive: PathBuf,
    },
    /// Damage sectors of a disc, in a drive or not
    Damage {
        /// The image; the file of a pressed disc grows by a trailer that records the damage
        image: PathBuf,
        /// The sectors, such as 150,200-215
        #[arg(
            long,
            required_unless_present = "scratch",
            requires = "kind",
            value_name = "A[-B],...",
            value_delimiter = ',',
            value_parser = size::sectors
        )]
        sectors: Vec<RangeInclusive<u32>>,
        /// unwritable fails the write, weak fails the read-back, unreadable rots a recorded
        /// sector, corrupt returns wrong bytes with good status, and marginal reads only on a retry
        #[arg(long, requires = "sectors")]
        kind: Option<Damage>,
        /// A radial scratch of this length, outward from the first track, that makes sectors weak
        #[arg(long, value_name = "MILLIMETRES", conflicts_with_all = ["sectors", "kind"], value_parser = values::micrometres)]
        scratch: Option<u32>,
    },
    /// Make a plain image a pressed disc of several sessions
    Sessions {
        /// The image; it grows by a trailer that records the sessions
        image: PathBuf,
        /// The first sector of each, such as 0,174,348
        #[arg(long, required = true, value_name = "A,...", value_delimiter = ',')]
        starts: Vec<u32>,
    },
    /// Make a drive fail
    Fault {
        /// The drive, /dev/srN
        drive: PathBuf,
        /// power-cut, reset, underrun, hang, write-error, servo-error, laser-error, track-damage,
        /// management-full or short-transfer
        fault: Fault,
        /// Let this many commands run first
        #[arg(long, value_name = "COMMANDS", default_value_t = 0)]
        after: u64,
    },
    /// Make a drive behave as some real ones do
    Quirks {
        /// The drive, /dev/srN
        drive: PathBuf,
        /// The quirks that it has from now on, such as fragile,no-repair; or none
        quirks: Quirks,
    },
    /// Show what a drive has done since it was added
    Stats {
        /// The drive, /dev/srN
        drive: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Add { timing } => output::print(Drive::add(&timing)?.display()),
            Self::Remove { drive } => Drive::at(&drive)?.remove(),
            Self::Blank {
                image,
                media,
                size,
                defect_rate,
                seed,
                endurance,
                force,
            } => image::blank(&image, media, size, (defect_rate, seed), endurance, force),
            Self::Load { drive, image } => image::load(&Drive::at(&drive)?, &image),
            Self::Eject { drive } => Drive::at(&drive)?.eject(),
            Self::Press { drive } => Drive::at(&drive)?.press_button(),
            Self::Damage {
                image,
                sectors,
                kind,
                scratch,
            } => match kind {
                Some(kind) => image::damage(&image, &sectors, kind),
                None => image::scratch(&image, scratch.unwrap_or(0)),
            },
            Self::Sessions { image, starts } => image::divide(&image, &starts),
            Self::Fault {
                drive,
                fault,
                after,
            } => Drive::at(&drive)?.inject(fault, after),
            Self::Quirks { drive, quirks } => Drive::at(&drive)?.set_quirks(quirks),
            Self::Stats { drive, json } => {
                let stats = Drive::at(&drive)?.stats()?;
                if json {
                    return output::print(format_args!("{:#}", serde_json::Value::from(stats)));
                }
                stats
                    .iter()
                    .try_for_each(|(name, value)| output::print(format_args!("{name:16} {value}")))
            }
        }
    }
}
