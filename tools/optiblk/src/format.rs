// SPDX-License-Identifier: GPL-2.0

//! `optiblk format`.

use crate::{
    output, size,
    target::{contents, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::{Args, ValueEnum};
use optiblk::Process;
use optiblk_core::{
    drive::Access,
    format::{format, Plan},
    superblock::{Label, LABEL_BYTES},
    units::{self, DiscSector, Span},
};
use std::{ops::RangeInclusive, path::PathBuf};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Layout {
    /// An append-only log, for write-once discs
    Log,
}

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// How sectors are placed [default: by the medium]
    #[arg(long, ignore_case = true)]
    layout: Option<Layout>,
    /// The size of the volume, such as 4G [default: 95% of the disc]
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
}

fn label(text: &str) -> Result<Label, String> {
    Label::new(text).ok_or(format!(
        "a label has at most {LABEL_BYTES} bytes, and no control characters"
    ))
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let outcome = output::spin(format!("formatting {name}"), || self.format());
        output::print(format_args!(
            "{name}: {}",
            outcome.with_context(|| name.to_string())?
        ))
    }

    fn format(&self) -> Result<String> {
        let target = Target::new(&self.target)?;
        let mut drive = target.open(true)?;
        let medium = drive.medium()?;
        ensure!(
            matches!(medium.access, Access::Sequential | Access::Random),
            "this {} cannot be written; optiblk writes DVD+R and BD-R discs that are not closed",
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
            sectors: self
                .size
                .map(|bytes| (bytes / units::size(1)).try_into().unwrap_or(u32::MAX)),
            label: self.label.unwrap_or_default(),
            flaws: &self.avoid.iter().map(span).collect::<Vec<_>>(),
        };
        let superblock = match self.layout.unwrap_or(Layout::Log) {
            Layout::Log => format::<Process>(&mut drive, &plan)?,
        };
        let size = size::human(units::size(superblock.sectors));
        Ok(format!(
            "made a log volume of {size} on this {}",
            medium.name
        ))
    }
}
