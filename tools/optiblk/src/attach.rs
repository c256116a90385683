// SPDX-License-Identifier: GPL-2.0

//! `optiblk attach`.

mod choices;

pub(crate) use choices::Choices;

use crate::{
    config::Config,
    configfs::{self, Item},
    desktop,
    device::Device,
    driver::{Driver, MODULE},
    loop_device::LoopDevice,
    output, point,
    server::Server,
    status::Report,
    system::{same, wait_for_udev},
    target::{Kind, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use optiblk_core::base::units::PointNumber;
use std::path::{Path, PathBuf};

#[derive(Args, Clone)]
pub(crate) struct Command {
    /// Have a process serve the disc as /dev/nbdN, as is done anyway where the module cannot be loaded
    #[arg(long)]
    userspace: bool,
    #[command(flatten)]
    choices: Choices,
}

impl Command {
    pub(crate) fn uncached(target: &Path, speed: Option<u32>) -> Self {
        Self {
            choices: Choices::uncached(target, speed),
            userspace: false,
        }
    }

    /// Attaches a disc that was just inserted, with the configured cache and without writing to the disc.
    pub(crate) fn for_desktop(target: &Path) -> Self {
        let mut this = Self::uncached(target, None);

        (this.choices.no_cache, this.choices.postpone_upkeep) = (false, true);
        this
    }

    /// Attaches the volume read-only, as it is `at` a point or at present.
    pub(crate) fn for_reading(target: &Path, at: Option<PointNumber>, salvage: bool) -> Self {
        let mut this = Self::uncached(target, None);

        this.choices.at = at.map(|number| number.to_string());
        (this.choices.read_only, this.choices.salvage) = (true, salvage);
        this
    }

    pub(crate) fn is_for_a_point(&self) -> bool {
        self.choices.at.is_some()
    }

    pub(crate) fn is_volatile(&self) -> bool {
        self.choices.volatile
    }

    /// Changes the command so that writes to the volume stay in memory, as with `--volatile`.
    pub(crate) fn volatile(mut self) -> Self {
        (
            self.choices.volatile,
            self.choices.read_only,
            self.choices.accept_loss,
        ) = (true, false, false);
        self
    }

    pub(crate) fn run(self) -> Result<()> {
        const ADVICE: &str = "attach it with --volatile if its file system has a journal to replay";
        let target = self.choices.target.clone();
        let (device, report) = self.attach()?;
        let refusal = report
            .unasked_read_only()
            .map(|reason| format!("the volume is read-only: {reason}; {ADVICE}"));

        output::tell_all(&target, refusal);
        output::print(device.node.display())
    }

    /// Makes the device, and tells the user what is amiss with it.
    pub(crate) fn attach(self) -> Result<(Device, Report)> {
        let (target, salvage) = (self.choices.target.clone(), self.choices.salvage);
        let is_forced = self.userspace;
        let device = self.attach_quietly()?;
        let fallback = (device.driver.is_server() && !is_forced).then(|| {
            "the optiblk module is not available, so a process serves the disc through nbd".into()
        });
        let report = Report::of_device(&device)?;
        let unverified = (salvage && matches!(report.text("layout"), Some("mdt" | "slip"))).then(|| {
            "with --salvage, sectors whose checksum is lost are returned unverified; 'optiblk export' lists them".into()
        });

        output::tell_all(
            &target,
            fallback
                .into_iter()
                .chain(report.warnings())
                .chain(unverified),
        );
        Ok((device, report))
    }

    pub(crate) fn attach_quietly(mut self) -> Result<Device> {
        let name = self.choices.target.display().to_string();
        let at = self.point().context(name.clone())?;

        if at.is_none() {
            desktop::release(&self.choices.target)?;
        }
        let configured = self.choose_cache().context(name.clone())?;
        let spin = |this: &Self| output::spin(format!("attaching {name}"), || this.attach_at(at));
        let device = match spin(&self) {
            // A disc never needs its cache, and nobody has asked for this one just now.
            Err(error) if configured => {
                self.choices.cache = None;
                spin(&self).inspect(|_| {
                    output::tell(format_args!(
                        "going on without the configured cache: {error:#}"
                    ))
                })
            }
            device => device,
        };
        let device = device.context(name.clone())?;

        desktop::remove_marker(&device.node);
        output::spin(format!("waiting for udev to probe {name}"), || {
            wait_for_udev(&device.node)
        });
        Ok(device)
    }

    /// The devices on one target share a cache. The first gets the configured one, and this says so.
    fn choose_cache(&mut self) -> Result<bool> {
        if self.choices.cache.is_some() || self.choices.no_cache {
            return Ok(false);
        }
        let others = Device::on(&self.choices.target)?;
        self.choices.cache = match &*others {
            [] => Config::load()?.cache,
            _ => others
                .iter()
                // A server cannot share its cache.
                .filter(|other| !other.driver.is_server())
                .find_map(Device::held_cache)
                .map(PathBuf::from),
        };
        ensure!(
            self.choices.cache.is_some() || self.choices.caching == Default::default(),
            "the cache options need --cache"
        );
        Ok(others.is_empty() && self.choices.cache.is_some())
    }

    /// The past of a device is that of its target.
    fn point(&mut self) -> Result<Option<PointNumber>> {
        let Some(at) = &self.choices.at else {
            return Ok(None);
        };
        self.choices.target = Device::target_of(&self.choices.target)?;
        point::number(at, &self.choices.target).map(Some)
    }

    /// Whether a process has to serve the target, on which there are these `others` already.
    fn needs_server(&self, target: &Target, others: &[Device]) -> Result<bool> {
        if self.userspace || others.iter().any(|other| other.driver.is_server()) {
            return Ok(true);
        }
        if target.needs_null_drive() {
            return Ok(false);
        }
        let has_module = target.kind != Kind::NullImage && configfs::load(MODULE).is_ok();

        if !has_module {
            Driver::check()?;
        }
        Ok(!has_module)
    }

    fn attach_at(&self, at: Option<PointNumber>) -> Result<Device> {
        let target = Target::new(&self.choices.target)?;
        // Any number of points can be attached beside one present.
        let others = Device::on(&self.choices.target)?;
        if self.needs_server(&target, &others)? {
            let choices = Choices {
                at: at.map(|number| number.to_string()),
                ..self.choices.clone()
            };

            return Device::of(Driver::Server(Server::start(&choices)?))?
                .context("another program has detached it again");
        }
        let beside = |other: &Device| {
            !same(&other.node, &self.choices.target) && (at.is_some() || other.past)
        };
        if let Some(other) = others.first().filter(|_| others.iter().all(beside)) {
            return self.attach_node(&other.lower, at);
        }
        match target.kind {
            Kind::Optical | Kind::Block => {
                target.check_unused()?;
                self.attach_node(&self.choices.target.canonicalize()?, at)
            }
            Kind::Image => {
                let _claim = target.claim(false)?;
                // The present may come to share a point's loop device.
                let read_only =
                    (self.choices.read_only || self.choices.volatile || self.choices.salvage)
                        && at.is_none();
                self.attach_node(&LoopDevice::new(&self.choices.target, read_only)?.0, at)
            }
            Kind::NullImage => bail!(
                "this is the image of a null disc: put it in a drive with 'optiblk null add' and \
                 'optiblk null load', and attach the drive; or attach it with --userspace"
            ),
        }
    }

    fn attach_node(&self, node: &Path, at: Option<PointNumber>) -> Result<Device> {
        let (item, _cleanup) = Item::create(MODULE)?;
        match self.choices.configure(&item, node, at) {
            Ok(()) => {
                Device::of(Driver::Module(item))?.context("another program has detached it again")
            }
            Err(error) => item.remove().and(Err(error)),
        }
    }
}
