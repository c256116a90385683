// SPDX-License-Identifier: GPL-2.0

//! The disc in a device: its volume, of whatever layout, with the workers that serve it.

use crate::{
    cache::Cache,
    drive,
    hits::{self, Hits, Reader},
    host::Kernel,
    loss::LossRecord,
    refusal::Refusal,
    target::Hold,
    volume::{Drive, Layout, Rest, Volume},
};
use kernel::{prelude::*, static_lock_class, sync::Arc};
use optiblk_core::{
    cache::{self, Cached, Seat, Settings},
    drive::{Drive as _, Medium},
    error::{self, Error as Fault},
    history::{Named, Versions},
    host::Lock,
    layout::{Contents, Front, Options, Room, Status},
    log, mdt,
    plain::Plain,
    slip,
    superblock::{Label, Method, Superblock},
    units::{DiscSector, Id, LogicalSector, Span},
};
use optiblk_sys::{block::Request, worker::Worker};

/// What it takes to open a disc.
pub(crate) struct Source {
    pub(crate) number: u32,
    pub(crate) hold: Hold,
    /// The volume whose past is shown. A point means nothing on another.
    pub(crate) only: Option<Id>,
    pub(crate) cache: Option<Arc<Cache>>,
    pub(crate) options: Options,
    pub(crate) settings: Settings,
    pub(crate) speed: u32,
    pub(crate) losses: Arc<LossRecord>,
}

/// A disc that is being served. Most methods are those of [`Volume`].
pub(crate) trait Disc: Send + Sync {
    fn queue(&self, request: Request);
    fn status(&self) -> Status;
    /// Must not be called once the disc is closed.
    fn cache_status(&self) -> Option<cache::Status>;
    fn room(&self) -> Option<Room>;
    fn pause_below(&self, level: u32);
    fn wants_flush(&self) -> bool;
    fn is_lost(&self) -> bool;
    fn between_rounds(&self, wait: bool, f: &mut dyn FnMut());
    fn warm(&self, span: Span<DiscSector>) -> error::Result;
    fn mark(&self, name: &Label) -> error::Result;
    fn point_from(&self, number: u32) -> error::Result<Option<Named>>;
    fn versions(&self, sector: LogicalSector, search: &mut Versions) -> error::Result;
    fn confirm(&self);
    fn spot_check(&self) -> bool;
    /// No request may be queued during or after this.
    fn close(&self, save: bool) -> error::Result;
}

struct Served<L: Layout>
where
    Reader<L>: Send,
{
    hits: Option<Pin<KBox<Worker<Hits<L>>>>>,
    seat: Option<(Arc<Cache>, Seat)>,
    volume: Arc<Worker<Volume<L>>>,
}

impl<L: Layout> Disc for Served<L>
where
    Reader<L>: Send,
{
    fn queue(&self, request: Request) {
        match (self.volume.submit(request), &self.hits) {
            (Rest::Nothing, _) => {}
            (Rest::Work, _) => self.volume.wake(),
            (Rest::Read(request), Some(hits)) => {
                if hits.submit(request) {
                    hits.wake();
                }
            }
            (Rest::Read(request), None) => {
                self.volume.push_read(request);
                self.volume.wake();
            }
        }
    }

    fn status(&self) -> Status {
        self.volume.status()
    }

    fn cache_status(&self) -> Option<cache::Status> {
        let (cache, seat) = self.seat.as_ref()?;
        Some(cache.with(|state| state.status(*seat)))
    }

    fn room(&self) -> Option<Room> {
        self.volume.with(|front| front.room())
    }

    fn pause_below(&self, level: u32) {
        self.volume.pause_below(level);
        self.volume.wake();
    }

    fn wants_flush(&self) -> bool {
        self.volume.wants_flush()
    }

    fn is_lost(&self) -> bool {
        self.volume.is_lost()
    }

    fn between_rounds(&self, wait: bool, f: &mut dyn FnMut()) {
        self.volume.between_rounds(wait, f);
    }

    fn warm(&self, span: Span<DiscSector>) -> error::Result {
        self.volume.warm(span)
    }

    fn mark(&self, name: &Label) -> error::Result {
        let result = self.volume.mark(name);
        // For a report of its state, and for any writes that have waited for room.
        self.volume.wake();
        result
    }

    fn point_from(&self, number: u32) -> error::Result<Option<Named>> {
        self.volume.with(|front| front.point_from(number))
    }

    fn versions(&self, sector: LogicalSector, search: &mut Versions) -> error::Result {
        self.volume.versions(sector, search)
    }

    fn confirm(&self) {
        self.volume.confirm();
    }

    fn spot_check(&self) -> bool {
        self.volume.spot_check()
    }

    fn close(&self, save: bool) -> error::Result {
        // The seat goes with the volume, and another drive may then get it.
        self.hits.iter().for_each(|hits| hits.close());
        self.volume.close(save)
    }
}

/// The functions below are not inlined, so that a volume's large values are on the stack only while
/// they are being built, and never under a command to the drive.
impl Source {
    /// Finds out what is in the drive, and starts to serve it. Writes nothing.
    pub(crate) fn open(&self) -> Result<Arc<dyn Disc>, Refusal> {
        let mut drive = self.drive()?;
        let medium = drive.medium().map_err(Fault::from)?;
        let contents = Contents::probe::<Kernel>(&mut drive, &medium)?;
        contents.check(&self.options)?;
        match contents {
            Contents::Ours(superblock, _) if self.only.is_some_and(|id| id != superblock.id()) => {
                Err(Refusal::OtherVolume)
            }
            Contents::Ours(superblock, recorded) => match superblock.method {
                Method::Log => self.open_log(drive, medium, (superblock, recorded)),
                Method::Slip => self.open_slip(drive, &medium, &superblock),
                Method::Mdt => self.open_mdt(drive, &medium, &superblock),
            },
            Contents::Plain => self.open_plain(drive, medium),
        }
    }

    #[inline(never)]
    fn drive(&self) -> Result<Drive, Refusal> {
        let drive = Cached::new(
            drive::open(&self.hold, self.speed)?,
            self.cache.clone(),
            self.settings,
        )
        .map_err(Fault::from)?;
        Ok(Drive(KBox::new(drive, GFP_KERNEL)?))
    }

    #[inline(never)]
    fn open_plain(&self, drive: Drive, medium: Medium) -> Result<Arc<dyn Disc>, Refusal> {
        let (plain, status) = Plain::<Kernel, _>::open(drive, medium)?;
        self.serve(KBox::new(plain, GFP_KERNEL)?, status)
    }

    #[inline(never)]
    fn open_log(
        &self,
        drive: Drive,
        medium: Medium,
        found: (Superblock, DiscSector),
    ) -> Result<Arc<dyn Disc>, Refusal> {
        self.start_log(log::Scan::new(drive, medium, found, &self.options)?)
    }

    #[inline(never)]
    fn start_log(&self, scan: log::Scan<Kernel, Drive>) -> Result<Arc<dyn Disc>, Refusal> {
        let (log, state) = scan.finish(&self.options)?;
        self.serve(KBox::new(log, GFP_KERNEL)?, state)
    }

    #[inline(never)]
    fn open_mdt(
        &self,
        drive: Drive,
        medium: &Medium,
        superblock: &Superblock,
    ) -> Result<Arc<dyn Disc>, Refusal> {
        let mut scan = mdt::Scan::new(drive, medium, superblock, &self.options)?;
        scan.load(&self.options)?;
        self.start_mdt(scan)
    }

    #[inline(never)]
    fn start_mdt(&self, scan: mdt::Scan<Kernel, Drive>) -> Result<Arc<dyn Disc>, Refusal> {
        let (mdt, state) = scan.finish(&self.options)?;
        self.serve(KBox::new(mdt, GFP_KERNEL)?, state)
    }

    #[inline(never)]
    fn open_slip(
        &self,
        drive: Drive,
        medium: &Medium,
        superblock: &Superblock,
    ) -> Result<Arc<dyn Disc>, Refusal> {
        let mut scan = slip::Scan::new(drive, medium, superblock, &self.options)?;
        scan.load(&self.options)?;
        self.start_slip(scan)
    }

    #[inline(never)]
    fn start_slip(&self, scan: slip::Scan<Kernel, Drive>) -> Result<Arc<dyn Disc>, Refusal> {
        let (slip, state) = scan.finish(&self.options)?;
        self.serve(KBox::new(slip, GFP_KERNEL)?, state)
    }

    #[inline(never)]
    fn serve<L: Layout>(
        &self,
        mut layout: KBox<L>,
        front: L::Front,
    ) -> Result<Arc<dyn Disc>, Refusal>
    where
        Reader<L>: Send,
    {
        let seat = self.cache.clone().zip(layout.drive().seat());
        let readers = match &seat {
            Some((cache, seat)) => Some([
                hits::reader(&*layout, cache, *seat)?,
                hits::reader(&*layout, cache, *seat)?,
            ]),
            None => None,
        };
        let target = (!self.hold.past).then(|| self.hold.target.clone());
        let volume = Worker::new(
            c"optiblk",
            static_lock_class!(),
            Volume::new((self.number, target), self.losses.clone(), layout, front)?,
        );
        let volume = Arc::pin_init(volume, GFP_KERNEL)?;
        let hits = readers.map(|readers| {
            KBox::pin_init(
                Worker::new(
                    c"optiblk-hits",
                    static_lock_class!(),
                    Hits::new(volume.clone(), readers),
                ),
                GFP_KERNEL,
            )
        });
        let served = Served {
            hits: hits.transpose()?,
            seat,
            volume,
        };
        // For the first report of its state, and for any repair.
        served.volume.wake();
        Ok(Arc::new(served, GFP_KERNEL)?)
    }
}
