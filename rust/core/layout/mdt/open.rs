// SPDX-License-Identifier: GPL-2.0

//! Opening a volume, step by step.

use super::{
    batch::Batch,
    info::{read_info, Info},
    load::{Loaded, Loader},
    packet_io::PacketIo,
    read::WINDOW,
    tables::Tables,
    writer::Writer,
    Condition, Mdt, State,
};
use crate::{
    base::host::Host,
    cache::{DiscIdentity, Platform},
    device::{Drive, Medium},
    error::{Error, Result},
    layout::common::{guard::ChecksumsInMemory, io::Io, Options},
    ondisc::superblock::{LayoutKind, Superblock},
};
use core::cell::RefCell;

/// A volume that is being opened. [`Self::new`], [`Self::load`] and [`Self::finish`] are separate calls so
/// that the drive's deep calls do not come on top of the volume's large values on the kernel's stack.
pub(crate) struct Opening<H: Platform, D> {
    /// On the heap, since a kernel's stack has no room for several copies.
    volume: H::Boxed<Mdt<H, D>>,
    state: RefCell<State<H>>,
    /// Why the volume must not be written, as far as that is known yet.
    read_only: Option<Error>,
    loaded: Loaded,
}

type Halves<H, D> = (<H as Host>::Boxed<Mdt<H, D>>, State<H>);

impl<H: Platform, D: Drive> Opening<H, D> {
    /// Allocates the memory for the volume that [`Superblock::find`] has found.
    #[inline(never)]
    pub(crate) fn new(
        io: Io<H, D, ChecksumsInMemory>,
        medium: &Medium,
        superblock: &Superblock,
        options: &Options,
    ) -> Result<Self> {
        options.check()?;
        let mut io = PacketIo::new(io, superblock, medium)?;
        io.serves_unverified = options.salvage;
        let info = read_info(&mut io, &mut H::zeros(superblock.unit.bytes())?)?;
        Self::empty(io, medium, info, options)
    }

    /// A volume whose tables are empty.
    #[inline(never)]
    pub(super) fn empty(
        io: PacketIo<H, D>,
        medium: &Medium,
        info: Info,
        options: &Options,
    ) -> Result<Self> {
        let geometry = info.geometry;
        let writable = medium.access.is_in_place() && (io.unit() % medium.unit).is_zero();
        let read_only = options
            .read_only(writable)
            .or(io.superblock.write_refusal())
            .or(info.loss);
        let condition = H::boxed(Condition::new(
            &io.superblock,
            medium.name,
            options,
            read_only,
        ))?;
        let state = RefCell::new(State::new(Tables::<H>::new(geometry)?, condition, options)?);
        let volume = H::boxed(Mdt {
            io,
            geometry,
            window: H::zeros(WINDOW.bytes())?,
            batch: Batch::new(&geometry)?,
            writer: None,
            wants_certifying: false,
            may_resume_format: false,
        })?;
        Ok(Self {
            volume,
            state,
            read_only,
            loaded: Loaded::default(),
        })
    }

    /// Reads the tables and the journal.
    #[inline(never)]
    pub(crate) fn load(&mut self, options: &Options) -> Result {
        let Mdt {
            io,
            geometry,
            window,
            batch,
            ..
        } = &mut *self.volume;
        let scratch = &mut window[..geometry.unit.bytes()];

        self.loaded = Loader::new(io, &self.state, scratch, options).load(batch)?;
        let (id, label) = (io.superblock.id(), io.superblock.label);
        io.io.announce(&DiscIdentity::Rewritten {
            id,
            label,
            layout: LayoutKind::Mdt,
            data: geometry.packets(),
        });

        let state = self.state.get_mut();
        // A write could destroy slots of the journal that cleaning the disc would make readable again.
        let is_in_doubt = self.loaded.recovery.doubtful_end && !options.accept_loss;
        let doubt = is_in_doubt.then_some(Error::DamagedJournal);
        let exhausted = state.tables.is_exhausted().then_some(Error::NoSpares);

        self.read_only = self.read_only.or(doubt).or(exhausted);
        if let Some(reason) = self.read_only {
            state.refuse_writes(reason);
        }
        Ok(())
    }

    /// Returns both halves of the volume.
    #[inline(never)]
    pub(crate) fn finish(self, options: &Options) -> Result<Halves<H, D>> {
        let Self {
            mut volume,
            state,
            read_only,
            loaded,
        } = self;
        let mut state = state.into_inner();

        state.condition.recovery = loaded.recovery;
        if read_only.is_none() && !options.volatile {
            volume.writer = Some(Writer::new(&state.tables, &volume.batch, &loaded, options)?);
            volume.wants_certifying = state.tables.wants_certifying();
            volume.may_resume_format = true;
            if loaded.recovery.doubtful_end {
                state.tables.accepted_loss = Some(H::now().seconds());
            }
        }
        Ok((volume, state))
    }
}
