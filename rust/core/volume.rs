// SPDX-License-Identifier: GPL-2.0

//! A volume of any layout: opening it, and serving requests from it.
//!
//! [`Volume::open`] is the only way to open a volume. A program that only reads, as `export` does,
//! then calls the [`Volume`] directly. A host that serves a block device hands the volume to an
//! [`Engine`], which decides when a write is accepted, when a flush is acknowledged, and what the
//! drive does next.

pub mod attribute;
mod engine;
mod front;
mod hits;
mod open;
mod pause;
mod request;
mod status;
mod worker;

pub use engine::{Engine, EngineConfig, FlushTicket, Loss, Wake, Workers};
pub use hits::HitWorker;
pub use open::Contents;
pub use request::{Operation, Request};
pub use status::Status;
pub use worker::{Activity, Step, Worker};

use crate::{
    base::{
        host::{Sink, Source},
        units::{DiscSector, LogicalSector, PointNumber, Span, MAX_SECTORS},
    },
    cache::{ClientId, Platform},
    device::{Drive, Recorder},
    error::{Error, Result},
    layout::{
        common::{
            history::{NamedPoint, Versions},
            Layout, Urgency,
        },
        log::{self, Log},
        mdt::{self, Mdt},
        plain::{self, Plain},
        slip::{self, Slip},
    },
    ondisc::superblock::Label,
};
use front::AnyState;

/// Both halves of a volume: the layout, which owns the drive, and the state that requests share.
pub(crate) enum AnyLayout<H: Platform, D> {
    Log(H::Boxed<Log<H, D>>, H::Shared<log::State<H>>),
    Mdt(H::Boxed<Mdt<H, D>>, H::Shared<mdt::State<H>>),
    Slip(H::Boxed<Slip<H, D>>, H::Shared<slip::State<H>>),
    Plain(H::Boxed<Plain<H, D>>, H::Shared<plain::Status>),
}

/// Evaluates an expression on the two halves of an [`AnyLayout`], whichever layout that is.
macro_rules! each_layout {
    ($any:expr, |$layout:pat_param, $state:pat_param| $body:expr) => {
        match $any {
            AnyLayout::Log($layout, $state) => $body,
            AnyLayout::Mdt($layout, $state) => $body,
            AnyLayout::Slip($layout, $state) => $body,
            AnyLayout::Plain($layout, $state) => $body,
        }
    };
}
pub(crate) use each_layout;

/// An open volume on the drive `D`.
pub struct Volume<H: Platform, D> {
    pub(crate) layout: AnyLayout<H, D>,
    /// A second reference to the state in `layout`.
    state: AnyState<H>,
    /// See [`Options::postpone_upkeep`](crate::layout::common::Options::postpone_upkeep).
    postpones_upkeep: bool,
}

impl<H: Platform, D: Drive> Volume<H, D> {
    /// The volume's figures at this moment.
    pub fn status(&self) -> Status {
        self.state.status()
    }

    /// The first point from this number on.
    pub fn point_from(&self, number: PointNumber) -> Result<Option<NamedPoint>> {
        self.state.point_from(number)
    }

    /// Reads sectors, from wherever they are.
    pub fn read(&mut self, span: Span<LogicalSector>, sink: &mut impl Sink) -> Result {
        each_layout!(&mut self.layout, |layout, state| {
            if let Some(cache) = layout.io().cache() {
                cache.begin_request();
            }
            let result = layout.read(state, span, sink);

            if let Some(cache) = layout.io().cache() {
                cache.count_request();
            }
            result
        })
    }

    /// Does the next step of a search for the versions of `sector` that are on the disc.
    pub fn versions(&mut self, sector: LogicalSector, search: &mut Versions) -> Result {
        if sector.offset() >= MAX_SECTORS {
            return Err(Error::OutOfRange);
        }
        match &mut self.layout {
            AnyLayout::Log(log, state) => log.versions(state, sector, search),
            AnyLayout::Slip(slip, state) => slip.versions(state, sector, search),
            AnyLayout::Mdt(..) | AnyLayout::Plain(..) => Err(Error::NoVersions),
        }
    }

    /// The limit on the drive's speed, in multiples of the medium's 1x.
    pub fn speed_limit(&mut self) -> Option<u32> {
        let recorder = each_layout!(&mut self.layout, |layout, _| layout.io().drive().recorder());

        recorder.as_deref().and_then(Recorder::speed_limit)
    }

    /// Whether the volume is on a disc, and not on a block device.
    pub fn is_on_optical_drive(&mut self) -> bool {
        each_layout!(&mut self.layout, |layout, _| layout
            .io()
            .drive()
            .recorder()
            .is_some())
    }

    /// Passes a warning of the drive's on to the volume's status.
    fn note_warnings(&mut self) {
        if each_layout!(&mut self.layout, |layout, _| layout
            .io()
            .is_management_area_low())
        {
            self.state.note_management_low();
        }
    }

    /// The two halves of a `log` volume.
    #[allow(clippy::type_complexity)] // These are the fields of `AnyLayout::Log`.
    pub(crate) fn into_log(self) -> Result<(H::Boxed<Log<H, D>>, H::Shared<log::State<H>>)> {
        match self.layout {
            AnyLayout::Log(log, state) => Ok((log, state)),
            _ => Err(Error::NoPoints),
        }
    }

    /// Decides on a write that the state has answered with [`Error::Recorded`], which only `slip` does.
    fn write_recorded(&mut self, span: Span<LogicalSector>, source: &mut impl Source) -> Result {
        match &mut self.layout {
            AnyLayout::Slip(slip, state) => slip.write_recorded(state, span, source),
            _ => Err(Error::Recorded(span.start)),
        }
    }

    /// Flushes, and makes a point with this name.
    fn mark(&mut self, name: &Label) -> Result {
        match &mut self.layout {
            AnyLayout::Log(log, state) => log.mark(state, name),
            _ => Err(Error::NoPoints),
        }
    }

    /// When the work that no request waits for is due, if there is any.
    fn background_work(&self) -> Option<Urgency> {
        match &self.layout {
            AnyLayout::Mdt(mdt, _) => mdt.background_work().filter(|_| !self.state.has_failed()),
            _ => None,
        }
    }

    /// Does a short step of the work that [`Self::background_work`] has announced.
    fn do_background_work(&mut self) -> Result {
        match &mut self.layout {
            AnyLayout::Mdt(mdt, state) => mdt.do_background_work(state),
            _ => Ok(()),
        }
    }

    /// Whether a flush has work to do even when the buffer is empty.
    fn wants_flush(&self) -> bool {
        each_layout!(&self.layout, |layout, _| layout.wants_flush()) && !self.state.has_failed()
    }

    fn drain(&mut self) -> Result {
        each_layout!(&mut self.layout, |layout, state| layout.drain(state))
    }

    fn flush(&mut self) -> Result {
        each_layout!(&mut self.layout, |layout, state| layout.flush(state))
    }

    fn close(&mut self) -> Result {
        each_layout!(&mut self.layout, |layout, state| layout.close(state))
    }

    fn confirm_disc(&mut self) -> Result {
        each_layout!(&mut self.layout, |layout, _| layout.confirm_disc())
    }

    fn warm(&mut self, span: Span<DiscSector>) -> Result {
        each_layout!(&mut self.layout, |layout, state| layout.warm(state, span))
    }

    fn spot_check(&mut self) -> Option<bool> {
        each_layout!(&mut self.layout, |layout, _| layout.io().spot_check())
    }

    /// The volume's cache and its id there, if the volume has a cache.
    fn cache(&mut self) -> Option<(H::Cache, ClientId)> {
        each_layout!(&mut self.layout, |layout, _| layout.io().cache()).map(|cache| cache.handle())
    }
}
