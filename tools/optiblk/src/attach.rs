// SPDX-License-Identifier: GPL-2.0

//! `optiblk attach`.

use crate::{
    configfs::Item,
    device::{Device, MODULE},
    loop_device::LoopDevice,
    output, size,
    status::Report,
    target::{Kind, Target},
};
use anyhow::{bail, Context, Result};
use clap::{builder::BoolishValueParser, ArgAction, Args};
use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// Refuse writes
    #[arg(long)]
    read_only: bool,
    /// Read back what is written before it counts as written
    #[arg(long, value_name = "on|off", default_value = "on", action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    verify: bool,
    /// Keep writes in the buffer and drop them on detach; the disc is never written
    #[arg(long, conflicts_with = "read_only")]
    volatile: bool,
    /// Open a disc that has lost records, read-only; some sectors may be out of date
    #[arg(long)]
    salvage: bool,
    /// The size of the write buffer, from 1M to 256M [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    buffer: Option<u64>,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let device = output::spin(format!("attaching {name}"), || self.attach());
        let device = device.with_context(|| name.to_string())?;
        output::print(device.node.display())?;
        for warning in Report::of_device(&device)?.warnings() {
            output::tell(format_args!("{name}: {warning}"));
        }
        Ok(())
    }

    fn attach(&self) -> Result<Device> {
        let target = Target::new(&self.target)?;
        match target.kind {
            Kind::Optical | Kind::Block => {
                target.check_unused()?;
                self.attach_node(&self.target.canonicalize()?)
            }
            Kind::Image => {
                let _claim = target.claim(false)?;
                let read_only = self.read_only || self.volatile || self.salvage;
                self.attach_node(&LoopDevice::new(&self.target, read_only)?.0)
            }
            Kind::NullImage => bail!(
                "this is the image of a null disc: put it in a drive with 'optiblk null add' and \
                 'optiblk null load', and attach the drive"
            ),
        }
    }

    fn attach_node(&self, node: &Path) -> Result<Device> {
        let item = Item::create(MODULE)?;
        match self.configure(&item, node) {
            Ok(()) => Device::of(item)?.context("another program has detached it again"),
            Err(error) => item.remove().and(Err(error)),
        }
    }

    fn configure(&self, item: &Item, node: &Path) -> Result<()> {
        item.set("target", node.as_os_str().as_bytes())?;
        let switches = [
            ("read_only", self.read_only),
            ("verify", self.verify),
            ("volatile", self.volatile),
            ("salvage", self.salvage),
        ];
        for (attribute, on) in switches {
            item.set(attribute, if on { "1" } else { "0" })?;
        }
        if let Some(bytes) = self.buffer {
            item.set("buffer_kib", (bytes >> 10).to_string())?;
        }
        item.set("attached", "1")
    }
}
