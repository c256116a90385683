// SPDX-License-Identifier: GPL-2.0

//! `optiblk format`.

use crate::{
    notice, output, size,
    target::{contents, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::{builder::BoolishValueParser, Args, ValueEnum};
use optiblk::Process;
use optiblk_core::{
    drive::Access,
    format::{format, Plan},
    mdt::Share,
    superblock::{Label, Method, LABEL_BYTES},
    units::{self, DiscSector, Span},
};
use std::{ops::RangeInclusive, path::PathBuf};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Layout {
    /// An append-only log, for write-once discs
    Log,
    /// Packets, spares and a defect table, for rewritable discs
    Mdt,
}

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// How sectors are placed [default: by the medium]
    #[arg(long, ignore_case = true)]
    layout: Option<Layout>,
    /// The size of the volume, such as 4G [default: 95% of the disc for log, all that is left for mdt]
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    /// A name for the volume
    #[arg(long, value_name = "TEXT", value_parser = label)]
    label: Option<Label>,
    /// Disc sectors that are known to be flawed, and are never to receive data
    #[arg(long, value_name = "A[-B],...", value_delimiter = ',', value_parser = size::sectors)]
    avoid: Vec<RangeInclusive<u32>>,
    /// Format a target that holds data, which is then lost
    #[arg(long)]
    force: bool,
    #[command(flatten, next_help_heading = "Notice volume")]
    files: notice::Files,
    /// The room for those files, if more are to fit later [default: their size and 0.1% of the disc]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, help_heading = "mdt options")]
    notice_size: Option<u64>,
    /// The size of the spare area, such as 48M or 10% [default: 6%]
    #[arg(long, value_name = "SIZE|PERCENT", value_parser = size::share, help_heading = "mdt options")]
    spares: Option<Share>,
    /// Test the unwritten packets while the drive is idle [default: on for a disc]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "mdt options")]
    certify: Option<bool>,
}

fn label(text: &str) -> Result<Label, String> {
    Label::new(text).ok_or(format!(
        "a label has at most {LABEL_BYTES} bytes, and no control characters"
    ))
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let outcome = output::watch(format!("formatting {name}"), |spinner| {
            self.files.plan(spinner, |plan| self.format(plan))
        });
        output::print(format_args!(
            "{name}: {}",
            outcome.with_context(|| name.to_string())?
        ))
    }

    fn format(&self, plan: Plan<'_>) -> Result<String> {
        let target = Target::new(&self.target)?;
        let mut drive = target.open(true)?;
        let medium = drive.medium()?;
        ensure!(
            !matches!(medium.access, Access::Closed | Access::Pressed),
            "this {} cannot be written; optiblk writes rewritable discs, and DVD+R and BD-R discs that are not closed",
            medium.name
        );
        contents::check_empty(&target, &mut drive, &medium, self.force)?;
        if let Some(range) = self
            .avoid
            .iter()
            .find(|range| *range.end() >= medium.capacity.0)
        {
            bail!(
                "--avoid names sector {}, and the disc has {}",
                range.end(),
                medium.capacity
            );
        }

        let span = |range: &RangeInclusive<u32>| {
            Span::new(DiscSector(*range.start()), DiscSector(*range.end()) + 1)
        };
        let plan = Plan {
            method: self.layout.map(|layout| match layout {
                Layout::Log => Method::Log,
                Layout::Mdt => Method::Mdt,
            }),
            sectors: self.size.map(size::in_sectors),
            label: self.label.unwrap_or_default(),
            flaws: &self.avoid.iter().map(span).collect::<Vec<_>>(),
            notice: self.notice_size.map(size::in_sectors),
            spares: self.spares,
            certify: self.certify,
            ..plan
        };
        let superblock = format::<Process>(&mut drive, &plan)?;
        let size = size::human(units::size(superblock.sectors));
        Ok(format!(
            "made {} volume of {size} on this {}",
            match superblock.method {
                Method::Log => "a log",
                Method::Mdt => "an mdt",
            },
            medium.name
        ))
    }
}
