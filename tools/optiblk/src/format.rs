// SPDX-License-Identifier: GPL-2.0

//! `optiblk format`.

use crate::{
    follower, foreign,
    mkfs::{FileSystem, Owner},
    notice, output, size,
    target::{contents, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::{builder::BoolishValueParser, Args, ValueEnum};
use optiblk::{guide::Texts, Process};
use optiblk_core::{
    base::{
        host::Host,
        units::{DiscSector, Span},
    },
    device::{Access, Medium},
    layout::common::{
        format::{Plan, SlipChoices},
        Overwrite, Share,
    },
    ondisc::{
        notice::Extras,
        superblock::{Label, LayoutKind, HEAD_SECTORS, LABEL_BYTES},
    },
    ops::format::format,
};
use std::{
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

const SAFE_CHOICES: &str = "only ext4 and XFS under 'mount -t optiblk' stop in time when this disc is \
    full; any other file system or mount loses what does not fit, and the unmount or detach then fails";

const NEVER_RECLAIMS: &str =
    "a log never gives room back, not even on a disk; for a volume that is \
    rewritten freely, use --layout mdt, or a file system directly on the device";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Layout {
    /// An append-only log, for sequential write-once discs
    Log,
    /// Data near its own address, for write-once discs that take writes anywhere
    Slip,
    /// Packets, spares and a defect table, for rewritable discs
    Mdt,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Second {
    /// Fail it, unless it changes nothing
    Refuse,
    /// Write it to the spares, so that file systems work
    Relocate,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum AtLimit {
    /// Send the write to the spares
    Spare,
    /// Fail it
    Fail,
}

#[derive(Args, Default)]
#[group(skip)]
struct SlipOptions {
    /// What becomes of a second write to a sector [default: refuse, or relocate with --mkfs]
    #[arg(long, ignore_case = true)]
    overwrite: Option<Second>,
    /// The size of the map area, such as 200M or 5% [default: 2%, or 5% with relocate]
    #[arg(long, value_name = "SIZE|PERCENT", value_parser = size::share)]
    map_size: Option<Share>,
    /// Blocks in a band [default: 16448, or fewer on a small disc]
    #[arg(long, value_name = "BLOCKS")]
    band: Option<u32>,
    /// Those of them that slipped data can move into [default: 64 of 16448]
    #[arg(long, value_name = "BLOCKS")]
    realignment: Option<u32>,
    /// The most slips in a band [default: 49 for 64 blocks of realignment]
    #[arg(long, value_name = "SLIPS")]
    band_limit: Option<u32>,
    /// The most slips in a row [default: 7]
    #[arg(long, value_name = "SLIPS")]
    row_limit: Option<u32>,
    /// What follows from more slips in a row, in a band [default: spare]
    #[arg(long, ignore_case = true)]
    at_row_limit: Option<AtLimit>,
}

impl SlipOptions {
    fn choices(&self) -> SlipChoices {
        SlipChoices {
            overwrite: self.overwrite.map(|second| match second {
                Second::Refuse => Overwrite::Refuse,
                Second::Relocate => Overwrite::Relocate,
            }),
            band: self.band,
            realignment: self.realignment,
            slips: self.band_limit,
            row: self.row_limit,
            strict: self.at_row_limit.map(|limit| limit == AtLimit::Fail),
            map: self.map_size,
        }
    }
}

#[derive(Args, Default)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// How sectors are placed [default: by the medium]
    #[arg(long, ignore_case = true)]
    layout: Option<Layout>,
    /// The size of the volume, such as 4G [default: 95% of the disc for log, all that is left for the others]
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    /// A name for the volume
    #[arg(long, value_name = "TEXT", value_parser = label)]
    label: Option<Label>,
    /// Also make a file system with that label; this needs root. On a write-once disc, only ext4 and xfs stop in time when the disc is full
    #[arg(long, value_name = "TYPE", ignore_case = true, conflicts_with = "keep")]
    mkfs: Option<FileSystem>,
    /// Give the top folder of that file system to this user, and to the user's group
    #[arg(long, value_name = "USER", requires = "mkfs", value_parser = Owner::named)]
    owner: Option<Owner>,
    /// Add this much parity after each unmount, detach and publish, such as 10%, and hold back the room for it; for log
    #[arg(long, value_name = "PERCENT", value_parser = size::parity_share)]
    parity: Option<u32>,
    /// Disc sectors that are known to be flawed, and are never to receive data
    #[arg(long, value_name = "A[-B],...", value_delimiter = ',', value_parser = size::sectors)]
    avoid: Vec<RangeInclusive<u32>>,
    /// Look for such flaws in the blank area, for log and slip
    #[arg(long)]
    scan: bool,
    /// The size of the spare area of mdt and slip, such as 48M or 10% [default: 6%, or 25% with relocate]
    #[arg(long, value_name = "SIZE|PERCENT", value_parser = size::share)]
    spares: Option<Share>,
    /// Start the volume with what a write-once disc already holds, without copying it
    #[arg(long, conflicts_with = "force")]
    keep: bool,
    /// Do without the closed first session that tells other computers what a write-once disc is
    #[arg(long, conflicts_with = "keep")]
    single_session: bool,
    /// Limit the drive to this many times the medium's 1x, such as 4
    #[arg(long, value_name = "TIMES", value_parser = size::speed)]
    speed: Option<u32>,
    /// Format a target that holds data, which is then lost
    #[arg(long)]
    force: bool,
    #[command(flatten, next_help_heading = "Notice volume")]
    files: notice::Files,
    /// The room for the notice volume's files, if more are to fit later [default: their size and 0.1% of the disc]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, help_heading = "mdt options")]
    notice_size: Option<u64>,
    /// Test the unwritten packets while the drive is idle [default: on for a disc]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "mdt options")]
    certify: Option<bool>,
    #[command(flatten, next_help_heading = "slip options")]
    slip: SlipOptions,
}

fn label(text: &str) -> Result<Label, String> {
    Label::new(text).ok_or(format!(
        "a label has at most {LABEL_BYTES} bytes, and no control characters"
    ))
}

/// About how much file data a new log takes on a write-once disc, beside its parity, its margin and its sessions.
pub(crate) fn room_for_files(plan: &Plan<'_>, medium: &Medium) -> Result<u64> {
    let (left, session) = (
        plan.room_for_writes::<Process>(medium)?,
        medium.cost_of_sessions(1, HEAD_SECTORS),
    );

    Ok(follower::spendable_when_new(
        medium.capacity.offset().size(),
        left.size(),
        session.size(),
    ))
}

/// A volume that has been made.
struct Made {
    outcome: String,
    /// Whether overwrites use its disc up.
    uses_disc_up: bool,
    /// See [`room_for_files`].
    room: Option<u64>,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let outcome = self.make().with_context(|| name.to_string())?;
        output::print(format_args!("{name}: {outcome}"))
    }

    /// Makes a log volume with automatic parity, and no file system.
    pub(crate) fn with_parity(target: &Path, text: &str, permille: u32, force: bool) -> Result<()> {
        let label = Some(label(text).map_err(anyhow::Error::msg)?);

        Self {
            target: target.into(),
            label,
            parity: Some(permille),
            force,
            ..Self::default()
        }
        .make_volume()
        .map(drop)
    }

    fn make_volume(&self) -> Result<Made> {
        output::watch(format!("formatting {}", self.target.display()), |spinner| {
            self.files.plan(spinner, |plan| self.format(plan))
        })
    }

    fn make(&self) -> Result<String> {
        ensure!(
            self.target.starts_with("/dev") || self.target.try_exists().unwrap_or(true),
            "no such file or device; make an image file first, as with 'truncate -s 1G FILE'"
        );
        if let Some(file_system) = self.mkfs {
            ensure!(
                self.slip.overwrite != Some(Second::Refuse),
                "a file system needs --overwrite relocate"
            );
            ensure!(
                !Target::new(&self.target)?.needs_null_drive(),
                "--mkfs needs the null disc in a drive: see 'optiblk null load'"
            );
            ensure!(
                self.owner.is_none() || !matches!(file_system, FileSystem::Vfat),
                "FAT has no owners; mount it with the option uid=USER instead"
            );
            file_system.check()?;
        }
        let Made {
            outcome: volume,
            uses_disc_up,
            room,
        } = self.make_volume()?;
        let room = room.map(|room| format!("\nAbout {} of files fit. Every write uses the disc up, and deleting gives no room back.", size::human(room))).unwrap_or_default();

        if uses_disc_up && !matches!(self.mkfs, Some(FileSystem::Ext4 | FileSystem::Xfs)) {
            output::tell_all(&self.target, [SAFE_CHOICES.into()]);
        }
        let Some(file_system) = self.mkfs else {
            return Ok(volume + &room);
        };
        let label = self.label.unwrap_or_default();
        let name = file_system.make(&self.target, label.as_str(), self.speed, self.owner)?;
        Ok(format!("{volume}, with {name}{room}"))
    }

    fn format(&self, plan: Plan<'_>) -> Result<Made> {
        let mut target = Target::new(&self.target)?;
        target.speed = self.speed;
        let mut drive = target.open(true)?;
        let medium = drive.medium()?;
        ensure!(
            !matches!(medium.access, Access::Closed | Access::Pressed),
            "this {} cannot be written; optiblk needs a burner, and a recordable disc that is not closed and is not a DVD-R DL",
            medium.name
        );
        // No option helps with such a disc, so this comes before the advice to use --keep or --force.
        if medium.pseudo_overwrite {
            Plan {
                single_session: self.single_session,
                ..plan
            }
            .measure::<Process>(&medium)?;
        }
        contents::check_empty(&target, &mut drive, &medium, self.force || self.keep)?;
        if let Some(lack) = self
            .keep
            .then(|| foreign::cut_short(&mut drive, &medium))
            .flatten()
        {
            bail!(
                "{lack}; the files there would read as zeros, so copy the others to a blank disc"
            );
        }
        if let Some(range) = self
            .avoid
            .iter()
            .find(|range| *range.end() >= medium.once_formatted().capacity.0)
        {
            bail!(
                "--avoid names sector {}, and the disc has {}",
                range.end(),
                medium.once_formatted().capacity
            );
        }

        let span = |range: &RangeInclusive<u32>| {
            Span::new(DiscSector(*range.start()), DiscSector(*range.end()).next())
        };
        let layout = self.layout.map(|layout| match layout {
            Layout::Log => LayoutKind::Log,
            Layout::Slip => LayoutKind::Slip,
            Layout::Mdt => LayoutKind::Mdt,
        });
        let mut slip = self.slip.choices();
        if self.mkfs.is_some() && layout.unwrap_or(LayoutKind::of(&medium)) == LayoutKind::Slip {
            slip.overwrite = Some(Overwrite::Relocate);
        }
        let texts = Texts::for_notice(
            layout.unwrap_or(LayoutKind::of(&medium)),
            self.label.unwrap_or_default(),
            Process::now(),
        );
        let plan = Plan {
            layout,
            extras: Extras {
                guide: texts.guide(),
                ..plan.extras
            },
            sectors: self.size.map(size::in_sectors),
            label: self.label.unwrap_or_default(),
            flaws: &self.avoid.iter().map(span).collect::<Vec<_>>(),
            notice: self.notice_size.map(size::in_sectors),
            spares: self.spares,
            certify: self.certify,
            slip,
            scan: self.scan,
            keep: self.keep,
            parity_permille: self.parity,
            single_session: self.single_session,
            ..plan
        };
        if let (Some(file_system), Ok(sectors)) = (self.mkfs, plan.measure::<Process>(&medium)) {
            file_system.check_size(sectors.size())?;
        }
        let superblock = format::<Process>(&mut drive, &plan)?;
        let size = size::human(superblock.sectors.size());

        if superblock.layout == LayoutKind::Log && medium.access == Access::Random {
            output::tell_all(&self.target, [NEVER_RECLAIMS.into()]);
        }
        let relocates = slip.overwrite == Some(Overwrite::Relocate);
        let outcome = format!(
            "made {} volume of {size} on this {}",
            match superblock.layout {
                LayoutKind::Log => "a log",
                LayoutKind::Slip => "a slip",
                LayoutKind::Mdt => "an mdt",
            },
            medium.name
        );

        let is_log = superblock.layout == LayoutKind::Log;
        let room = room_for_files(&plan, &medium)
            .ok()
            .filter(|_| is_log && medium.access == Access::Sequential);

        Ok(Made {
            outcome,
            uses_disc_up: is_log || relocates,
            room: room.map(|room| room.min(superblock.sectors.size())),
        })
    }
}
