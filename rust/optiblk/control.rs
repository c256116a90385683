// SPDX-License-Identifier: GPL-2.0

//! The configfs interface: `mkdir`, set `target` and any options, and write 1 to `attached`.

mod attributes;

use crate::{
    attachment::{Attachment, Choices},
    cache::Caches,
    device::Device,
    disc::Disc,
    refusal::Refusal,
    target::Targets,
};
use kernel::{
    configfs::{Group, GroupOperations, Subsystem},
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_core::history::Versions;
use optiblk_sys::{
    configfs::{latched_group, Latch, TopFolder},
    configfs_attrs,
    process::require_admin,
    series::{Filled, RootData},
};

pub(crate) fn top_folder() -> impl PinInit<TopFolder, Error> {
    let item_type = configfs_attrs! {
        container: Subsystem<Root>,
        data: Root,
        child: Folder,
        attributes: [],
    };

    TopFolder::new(c"optiblk", item_type)
}

/// What the devices share.
pub(crate) type Lists = (Arc<Caches>, Arc<Targets>);

static LISTS: RootData<Lists> = RootData::new();

/// Makes them, for as long as the result is kept.
pub(crate) fn lists() -> Result<Filled<Lists>> {
    let caches = Arc::pin_init(new_mutex!(KVec::new()), GFP_KERNEL)?;
    let targets = Arc::pin_init(new_mutex!(KVec::new()), GFP_KERNEL)?;
    Ok(LISTS.fill((caches, targets)))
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
                attached: 0,
                target: 1,
                read_only: 2,
                volatile: 3,
                verify: 4,
                salvage: 5,
                accept_loss: 25,
                buffer_kib: 6,
                device: 7,
                status: 8,
                error: 9,
                speed: 19,
                cache: 10,
                trust_rewritable: 11,
                bypass: 12,
                bypass_rate_kib: 13,
                bypass_distance_kib: 14,
                fetch_kib: 24,
                bypass_margin: 15,
                eject: 16,
                warm: 17,
                forget: 18,
                at: 20,
                mark: 21,
                history: 22,
                versions: 23,
                room: 26,
                pause_below_kib: 27,
            ],
        };

        require_admin()?;
        let (caches, targets) = LISTS.get().ok_or(ENODEV)?;
        Ok(latched_group(name.try_into()?, item_type, |latch| {
            try_pin_init!(Folder {
                caches,
                targets,
                latch <- latch.init(),
                inner <- new_mutex!(Inner::default()),
                device <- new_mutex!(None),
            })
        }))
    }
}

#[derive(Default)]
struct Inner {
    choices: Choices,
    attachment: Option<Attachment>,
    /// What went wrong in the latest write to an attribute.
    refusal: Option<Refusal>,
    /// What `history` and `versions` show: the points from this one on, and the latest step.
    first_point: u32,
    versions: Versions,
}

/// One device. It cannot be removed while it is attached.
#[pin_data]
pub(crate) struct Folder {
    caches: Arc<Caches>,
    targets: Arc<Targets>,
    #[pin]
    latch: Latch,
    #[pin]
    inner: Mutex<Inner>,
    /// The attachment's device, for the attributes that must answer while a command holds `inner`.
    #[pin]
    device: Mutex<Option<Arc<Device>>>,
}

impl Folder {
    /// Lets an administrator make `change`, and keeps a refusal for `error`.
    fn change(&self, change: impl FnOnce(&mut Inner) -> Result<(), Refusal>) -> Result {
        let inner = &mut *self.inner.lock();
        inner.refusal = None;
        let allowed = require_admin().map_err(|_| Refusal::NotAdmin);
        allowed
            .and_then(|()| change(inner))
            .map_err(|refusal| inner.refusal.insert(refusal).errno())
    }

    /// Like [`Self::change`], for what must stay as it is while the device is attached.
    fn configure(&self, change: impl FnOnce(&mut Choices) -> Result<(), Refusal>) -> Result {
        self.change(|inner| match inner.attachment {
            Some(_) => Err(Refusal::Attached),
            None => change(&mut inner.choices),
        })
    }

    /// Like [`Self::change`], for what needs the device. It may succeed with a warning.
    fn command(
        &self,
        command: impl FnOnce(&Attachment) -> Result<Option<Refusal>, Refusal>,
    ) -> Result {
        self.change(|inner| {
            inner.refusal = command(inner.attachment.as_ref().ok_or(Refusal::Detached)?)?;
            Ok(())
        })
    }

    /// Calls `f` on the disc that is being served, if there is one, without waiting for any command.
    fn with_disc<R>(&self, f: impl FnOnce(&dyn Disc) -> R) -> Option<R> {
        let device = self.device.lock();

        (*device).as_ref()?.inspect(|disc| disc.ok().map(f))
    }

    fn attach(&self, inner: &mut Inner) -> Result<(), Refusal> {
        if inner.attachment.is_none() {
            self.latch.close()?;
            let attachment = Attachment::new(&inner.choices, &self.caches, &self.targets);
            inner.attachment = Some(attachment.inspect_err(|_| self.latch.open())?);
            *self.device.lock() = inner.attachment.as_ref().map(Attachment::device);
        }
        Ok(())
    }

    fn detach(&self, inner: &mut Inner) -> Result<(), Refusal> {
        let detached = Attachment::detach(&mut inner.attachment);
        let device = inner.attachment.as_ref().map(Attachment::device);
        // Dropping the last reference closes the target, which must not happen under this lock.
        let previous = core::mem::replace(&mut *self.device.lock(), device);

        drop(previous);
        inner.refusal = detached?;
        (inner.first_point, inner.versions) = Default::default();
        self.latch.open();
        Ok(())
    }
}
