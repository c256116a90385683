// SPDX-License-Identifier: GPL-2.0

//! The configfs interface: `mkdir` plugs a drive in, and `rmdir` pulls its plug.

use crate::{drive::Drive, error::ControlError, image::Image};
use core::fmt::Write as _;
use kernel::{
    configfs::{AttributeOperations, Group, GroupOperations, Subsystem},
    new_mutex,
    prelude::*,
    str::{kstrtobool_bytes, Formatter},
    sync::Mutex,
};
use optiblk_sim::{
    attribute::{self, Harm},
    Error::Syntax,
};
use optinull_sys::{
    configfs::{print, Page, TopFolder},
    configfs_attrs,
    process::require_admin,
    scsi_host::Host,
};

pub(crate) fn top_folder() -> impl PinInit<TopFolder, Error> {
    let item_type = configfs_attrs! {
        container: Subsystem<Root>,
        data: Root,
        child: Folder,
        attributes: [],
    };

    TopFolder::new(c"optinull", item_type)
}

#[derive(Default)]
pub(crate) struct Root;

#[vtable]
impl GroupOperations for Root {
    type Child = Folder;

    fn make_group(&self, name: &CStr) -> Result<impl PinInit<Group<Folder>, Error>> {
        let item_type = configfs_attrs! {
            container: Group<Folder>,
            data: Folder,
            attributes: [
                address: 0,
                image: 1,
                eject: 2,
                timing: 3,
                fault: 4,
                damage: 5,
                stats: 6,
                error: 7,
                quirks: 8,
                button: 9,
            ],
        };

        require_admin()?;
        let name = name.try_into()?;
        let host = Host::new(c"optinull", Drive::new())?;
        let folder = try_pin_init!(Folder {
            host,
            error <- new_mutex!(None),
        });

        Ok(Group::new(name, item_type, folder))
    }
}

/// One drive.
#[pin_data]
pub(crate) struct Folder {
    host: Host<Drive>,
    /// Why the latest write to an attribute failed, if it did.
    #[pin]
    error: Mutex<Option<ControlError>>,
}

impl Folder {
    fn drive(&self) -> &Drive {
        self.host.target()
    }

    /// Does the `action` of an attribute that accepts only 1.
    fn trigger(&self, page: &[u8], action: impl FnOnce(&Drive)) -> Result {
        self.change(|drive| {
            if kstrtobool_bytes(page) != Ok(true) {
                return Err(Syntax("1").into());
            }
            action(drive);
            Ok(())
        })
    }

    /// Lets an administrator make `change`, and keeps its outcome for `error`.
    fn change(&self, change: impl FnOnce(&Drive) -> Result<(), ControlError>) -> Result {
        let allowed = require_admin().map_err(|_| ControlError::NotAdmin);
        let outcome = allowed.and_then(|()| change(self.drive()));

        *self.error.lock() = outcome.err();
        outcome.map_err(ControlError::errno)
    }
}

/// `address`
#[vtable]
impl AttributeOperations<0> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        print(page, format_args!("{}:0:0:0\n", this.host.number()))
    }
}

/// `image`
#[vtable]
impl AttributeOperations<1> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let len = this.drive().with(|state| {
            let image = state.simulator.store_mut();

            image.map_or(Ok(0), |image| image.file.path(page))
        })?;

        *page.get_mut(len).ok_or(EINVAL)? = b'\n';
        Ok(len + 1)
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        let line = page.strip_suffix(b"\n").unwrap_or(page);
        let mut path = KVec::with_capacity(line.len() + 1, GFP_KERNEL)?;

        path.extend_from_slice(line, GFP_KERNEL)?;
        path.push(0, GFP_KERNEL)?;
        this.change(|drive| {
            let path = CStr::from_bytes_with_nul(&path).map_err(|_| Syntax("a path"))?;
            let image = Image::open(path)?;

            drive.with(|state| {
                state.simulator.load(image)?;
                // A fault that was meant for the last disc would hit the probing of this one.
                state.simulator.clear_faults();
                Ok(())
            })
        })
    }
}

/// `eject`
#[vtable]
impl AttributeOperations<2> for Folder {
    type Data = Folder;

    fn show(_this: &Folder, _page: &mut Page) -> Result<usize> {
        Ok(0)
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.trigger(page, |drive| {
            drop(drive.with(|state| state.simulator.eject()))
        })
    }
}

/// `timing`
#[vtable]
impl AttributeOperations<3> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let timing = this.drive().with(|state| state.timing);

        print(page, format_args!("{timing}\n"))
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.change(|drive| {
            let timing = attribute::value(page)?;

            drive.with(|state| state.timing = timing);
            Ok(())
        })
    }
}

/// `fault`
#[vtable]
impl AttributeOperations<4> for Folder {
    type Data = Folder;

    fn show(_this: &Folder, _page: &mut Page) -> Result<usize> {
        Ok(0)
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.change(|drive| {
            let (fault, after) = attribute::fault(page)?;

            drive.with(|state| state.simulator.inject(fault, after));
            Ok(())
        })
    }
}

/// `damage`
#[vtable]
impl AttributeOperations<5> for Folder {
    type Data = Folder;

    fn show(_this: &Folder, _page: &mut Page) -> Result<usize> {
        Ok(0)
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.change(|drive| {
            let harm = attribute::harm(page)?;

            drive.with(|state| {
                let outcome = match harm {
                    Harm::Sectors(sectors, damage) => state.simulator.damage(sectors, damage),
                    Harm::Scratch(micrometres) => state.simulator.scratch(micrometres).map(drop),
                };
                let image = state.simulator.store_mut();

                outcome.map_err(|error| image.map_or(error.into(), |image| image.explain(error)))
            })
        })
    }
}

/// `stats`
#[vtable]
impl AttributeOperations<6> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let stats = this.drive().with(|state| state.simulator.stats());
        let mut writer = Formatter::new(page);

        for (name, value) in [
            ("drive_nanoseconds", stats.drive_time.0),
            ("seeks", stats.seeks),
            ("sectors_read", stats.sectors_read),
            ("sectors_written", stats.sectors_written),
            ("flushes", stats.flushes),
            ("violations", stats.violations),
            ("commands", stats.commands),
            ("failed_reads", stats.failed_reads),
        ] {
            writeln!(writer, "{name} {value}")?;
        }
        Ok(writer.bytes_written())
    }
}

/// `error`
#[vtable]
impl AttributeOperations<7> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let error = *this.error.lock();

        error.map_or(Ok(0), |error| print(page, format_args!("{error}\n")))
    }
}

/// `quirks`
#[vtable]
impl AttributeOperations<8> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let quirks = this.drive().with(|state| state.simulator.quirks());

        print(page, format_args!("{quirks}\n"))
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.change(|drive| {
            let quirks = attribute::value(page)?;

            drive.with(|state| state.simulator.set_quirks(quirks));
            Ok(())
        })
    }
}

/// `button`
#[vtable]
impl AttributeOperations<9> for Folder {
    type Data = Folder;

    fn show(_this: &Folder, _page: &mut Page) -> Result<usize> {
        Ok(0)
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.trigger(page, |drive| {
            drive.with(|state| state.simulator.press_button())
        })
    }
}
