// SPDX-License-Identifier: GPL-2.0

//! The configfs interface: `mkdir`, set `target` and any options, and write 1 to `attached`.

use crate::{attachment::Attachment, refusal::Refusal};
use kernel::{
    configfs::{AttributeOperations, Group, GroupOperations, Subsystem},
    configfs_attrs, new_mutex,
    prelude::*,
    str::{kstrtobool_bytes, CString},
    sync::Mutex,
};
use optiblk_core::{
    error::Error as Fault,
    log::{Options, BUFFER_SECTORS},
};
use optiblk_sys::{
    configfs::{latched_group, print, Latch, Page},
    process::require_admin,
};

const KIB_PER_SECTOR: u32 = 2;

pub(crate) fn subsystem() -> impl PinInit<Subsystem<Root>, Error> {
    let item_type = configfs_attrs! {
        container: Subsystem<Root>,
        data: Root,
        child: Folder,
        attributes: [],
    };

    Subsystem::new(c"optiblk", item_type, try_pin_init!(Root {}))
}

#[pin_data]
pub(crate) struct Root {}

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
                buffer_kib: 6,
                device: 7,
                status: 8,
                error: 9,
            ],
        };

        require_admin()?;
        Ok(latched_group(name.try_into()?, item_type, |latch| {
            try_pin_init!(Folder {
                latch <- latch.init(),
                inner <- new_mutex!(Inner::default()),
            })
        }))
    }
}

#[derive(Default)]
struct Inner {
    target: Option<CString>,
    options: Options,
    attachment: Option<Attachment>,
    /// What went wrong in the latest write to an attribute.
    refusal: Option<Refusal>,
}

/// One device. It cannot be removed while it is attached.
#[pin_data]
pub(crate) struct Folder {
    #[pin]
    latch: Latch,
    #[pin]
    inner: Mutex<Inner>,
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
    fn configure(&self, change: impl FnOnce(&mut Inner) -> Result<(), Refusal>) -> Result {
        self.change(|inner| match inner.attachment {
            Some(_) => Err(Refusal::Attached),
            None => change(inner),
        })
    }

    fn attach(&self, inner: &mut Inner) -> Result<(), Refusal> {
        if inner.attachment.is_none() {
            let target = inner.target.as_ref().ok_or(Refusal::NoTarget)?;
            self.latch.close()?;
            inner.attachment =
                Some(Attachment::new(target, inner.options).inspect_err(|_| self.latch.open())?);
        }
        Ok(())
    }

    fn detach(&self, inner: &mut Inner) -> Result<(), Refusal> {
        inner.refusal = Attachment::detach(&mut inner.attachment)?;
        self.latch.open();
        Ok(())
    }
}

fn boolean(page: &[u8]) -> Result<bool, Refusal> {
    kstrtobool_bytes(page).map_err(|_| Refusal::Expected("0 or 1"))
}

fn text(page: &[u8]) -> Option<&str> {
    core::str::from_utf8(page)
        .ok()
        .map(str::trim)
        .filter(|text| !text.is_empty())
}

/// `attached`
#[vtable]
impl AttributeOperations<0> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        print(
            page,
            format_args!("{}\n", u8::from(this.inner.lock().attachment.is_some())),
        )
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.change(|inner| {
            if boolean(page)? {
                this.attach(inner)
            } else {
                this.detach(inner)
            }
        })
    }
}

/// `target`
#[vtable]
impl AttributeOperations<1> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let inner = this.inner.lock();
        let target = inner
            .target
            .as_ref()
            .map_or(Ok(""), |target| target.to_str())?;
        print(page, format_args!("{target}\n"))
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.configure(|inner| {
            let path = text(page)
                .filter(|path| !path.contains('\0'))
                .ok_or(Refusal::Expected("the path of a block device"))?;
            inner.target = Some(CString::try_from_fmt(format_args!("{path}"))?);
            Ok(())
        })
    }
}

macro_rules! boolean_options {
    ($($field:ident: $id:literal),*) => {$(
        #[vtable]
        impl AttributeOperations<$id> for Folder {
            type Data = Folder;

            fn show(this: &Folder, page: &mut Page) -> Result<usize> {
                print(page, format_args!("{}\n", u8::from(this.inner.lock().options.$field)))
            }

            fn store(this: &Folder, page: &[u8]) -> Result {
                this.configure(|inner| boolean(page).map(|value| inner.options.$field = value))
            }
        }
    )*};
}

boolean_options!(read_only: 2, volatile: 3, verify: 4, salvage: 5);

/// `buffer_kib`
#[vtable]
impl AttributeOperations<6> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        print(
            page,
            format_args!(
                "{}\n",
                this.inner.lock().options.buffer_sectors * KIB_PER_SECTOR
            ),
        )
    }

    fn store(this: &Folder, page: &[u8]) -> Result {
        this.configure(|inner| {
            let sectors = text(page)
                .and_then(|kib| kib.parse::<u32>().ok())
                .map(|kib| kib / KIB_PER_SECTOR);
            let sectors = sectors.filter(|sectors| BUFFER_SECTORS.contains(sectors));
            inner.options.buffer_sectors = sectors.ok_or(Refusal::Volume(Fault::BadBuffer))?;
            Ok(())
        })
    }
}

/// `device`
#[vtable]
impl AttributeOperations<7> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let number = this
            .inner
            .lock()
            .attachment
            .as_ref()
            .map(Attachment::number);
        number.map_or(Ok(0), |number| {
            print(page, format_args!("optiblk{number}\n"))
        })
    }
}

/// `status`
#[vtable]
impl AttributeOperations<8> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let status = this
            .inner
            .lock()
            .attachment
            .as_ref()
            .map(Attachment::status);
        status.map_or(Ok(0), |status| print(page, format_args!("{status}")))
    }
}

/// `error`
#[vtable]
impl AttributeOperations<9> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let refusal = this.inner.lock().refusal;
        refusal.map_or(Ok(0), |refusal| print(page, format_args!("{refusal}\n")))
    }
}
