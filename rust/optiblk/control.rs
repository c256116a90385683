// SPDX-License-Identifier: GPL-2.0

//! The configfs interface: `mkdir`, set `target` and any options, and write 1 to `attached`.

mod attributes;

use crate::{
    attachment::{Attachment, Choices},
    cache::Caches,
    device::Device,
    error::ControlError,
    target::{TargetList, Targets},
    volume::Volume,
    watcher::Watcher,
};
use kernel::{
    configfs::{Group, GroupOperations, Subsystem},
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_core::{
    base::units::{Id, PointNumber},
    layout::common::history::Versions,
};
use optiblk_sys::{
    configfs::{latched_group, Latch, TopFolder},
    configfs_attrs,
    process::require_admin,
    series::{Filled, RootData},
    wait::LongHeld,
    worker::Worker,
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

/// Makes the shared lists, which exist for as long as the result is kept.
pub(crate) fn lists() -> Result<Filled<Lists>> {
    let caches = Arc::pin_init(new_mutex!(KVec::new()), GFP_KERNEL)?;
    let targets = Arc::pin_init(new_mutex!(TargetList::default()), GFP_KERNEL)?;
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
                postpone_upkeep: 30,
                buffer_kib: 6,
                device: 7,
                status: 8,
                error: 9,
                speed: 19,
                cache: 10,
                trust_rewritable: 11,
                trust_damaged: 29,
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
                log_commands: 28,
            ],
        };

        require_admin()?;
        let (caches, targets) = LISTS.get().ok_or(ENODEV)?;
        Ok(latched_group(name.try_into()?, item_type, |latch| {
            try_pin_init!(Folder {
                caches,
                targets,
                latch <- latch.init(),
                attachment <- new_mutex!(None),
                view <- new_mutex!(View::default()),
            })
        }))
    }
}

/// What the attributes show. Reading an attribute needs nothing else, and so never waits for a command.
#[derive(Default)]
struct View {
    choices: Choices,
    /// The parts of the attachment. A detach clears each just before it lets go of that part.
    watcher: Option<Arc<Worker<Watcher>>>,
    device: Option<Arc<Device>>,
    number: Option<u32>,
    /// What went wrong in the latest write to an attribute.
    last_error: Option<ControlError>,
    /// `history` shows the points from this number on.
    first_point: PointNumber,
    /// The volume that `first_point` was chosen for.
    history_of: Option<Id>,
    /// The latest step of a search for versions.
    versions: Versions,
}

impl View {
    /// Calls `f` on the volume that is being served, if there is one.
    fn with_volume<R>(&self, f: impl FnOnce(&Volume) -> R) -> Option<R> {
        self.device.as_ref()?.inspect(|volume| volume.ok().map(f))
    }
}

/// One device. It cannot be removed while it is attached.
#[pin_data]
pub(crate) struct Folder {
    caches: Arc<Caches>,
    targets: Arc<Targets>,
    #[pin]
    latch: Latch,
    /// Each write to an attribute holds this throughout, so commands take turns.
    #[pin]
    attachment: Mutex<Option<Attachment>>,
    #[pin]
    view: Mutex<View>,
}

/// How a write to an attribute has ended. It may succeed with a warning.
type Outcome = Result<Option<ControlError>, ControlError>;

impl Folder {
    /// Lets an administrator make `change`, and keeps an error or a warning for `error`.
    fn change(&self, change: impl FnOnce(&mut Option<Attachment>) -> Outcome) -> Result {
        let attachment = &mut *self.attachment.lock_killable()?;

        self.view.lock().last_error = None;
        let allowed = require_admin().map_err(|_| ControlError::NotAdmin);
        let outcome = allowed.and_then(|()| change(attachment));

        self.view.lock().last_error = outcome.unwrap_or_else(Some);
        outcome.map(drop).map_err(ControlError::errno)
    }

    /// Does [`Self::change`] for a choice, which must stay as it is while the device is attached.
    fn configure(&self, change: impl FnOnce(&mut Choices) -> Result<(), ControlError>) -> Result {
        self.change(|attachment| match attachment {
            Some(_) => Err(ControlError::Attached),
            None => change(&mut self.view.lock().choices).map(|()| None),
        })
    }

    /// Does [`Self::change`] for a command, which needs the device.
    fn command(&self, command: impl FnOnce(&Attachment) -> Outcome) -> Result {
        self.change(|attachment| command(attachment.as_ref().ok_or(ControlError::Detached)?))
    }

    /// Has the watcher look at the drive, and waits briefly for that unless a disc is being read.
    fn refresh(&self) {
        let view = self.view.lock();
        let Some((watcher, device)) = view.watcher.as_ref().zip(view.device.as_ref()) else {
            return;
        };
        if device.inspect(|volume| volume.err() == Some(ControlError::Opening)) {
            return;
        }
        let (looks, latest) = (device.looks.clone(), device.looks.latest());

        watcher.wake();
        drop(view);
        looks.wait_for_one_after(latest);
    }

    fn attach(&self, slot: &mut Option<Attachment>) -> Outcome {
        if slot.is_some() {
            return Ok(None);
        }
        let choices = self.view.lock().choices.try_clone()?;

        self.latch.close()?;
        let attachment = Attachment::new(&choices, &self.caches, &self.targets);
        let attachment = slot.insert(attachment.inspect_err(|_| self.latch.open())?);
        let view = &mut *self.view.lock();

        view.watcher = Some(attachment.watcher().clone());
        view.device = Some(attachment.device().clone());
        view.number = Some(attachment.number());
        Ok(None)
    }

    #[inline(never)]
    fn detach(&self, slot: &mut Option<Attachment>) -> Outcome {
        slot.iter_mut().try_for_each(Attachment::prepare_detach)?;
        let loss = slot.take().and_then(|attachment| {
            // The attachment has the last reference to each part, so nothing is closed under the lock.
            self.view.lock().watcher = None;
            let (loss, backend) = attachment.detach();

            self.view.lock().device = None;
            drop(backend);
            loss
        });
        let mut view = self.view.lock();

        (
            view.number,
            view.first_point,
            view.history_of,
            view.versions,
        ) = Default::default();
        drop(view);
        self.latch.open();
        Ok(loss)
    }
}
