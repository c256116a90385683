// SPDX-License-Identifier: GPL-2.0

//! Answering the tool. A server has the attributes of the module that work on an attached device, which
//! `Documentation/configfs.md` describes.

use super::{
    drive::{DriveHost, Messenger, View},
    kernel::{follow_patiently, Link},
    volume::Volume,
};
use crate::{
    cache::OpenCache,
    server::{Question, Server},
};
use anyhow::{anyhow, bail, ensure, Result};
use optiblk::{file_cache::FileCache, locked};
use optiblk_core::{
    base::{
        host::Lock,
        units::{DiscSector, NonZeroSectors, PointNumber, Sectors, Span},
    },
    layout::common::history::Versions,
    volume::{
        attribute::{self, Expected, KIB_PER_SECTOR},
        Loss,
    },
};
use std::{
    os::unix::net::{UnixListener, UnixStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

/// `status` waits no longer than this for a look at the drive.
const LOOK_TIMEOUT: Duration = Duration::from_secs(1);

/// The points that `history` shows at once.
const POINTS_IN_PAGE: usize = 1000;

/// Warming reads this many sectors between two of the worker's rounds, and lets this many blocks wait
/// for the partition.
const WARM_STEP: NonZeroSectors = NonZeroSectors::of::<512>();
const WARM_BACKLOG: usize = 128;

const SWAPPED: &str =
    "the disc was swapped while in use; unmount the device, and close what has it open";

pub(super) struct Control {
    server: Server,
    drive: Messenger,
    view: Arc<Mutex<View>>,
    link: Arc<Mutex<Link>>,
    cache: OpenCache,
    /// `history` shows the points from this number on.
    first_point: Mutex<PointNumber>,
    /// The latest step of a search for versions.
    versions: Mutex<Versions>,
}

fn parsed<T>(value: Result<T, Expected>) -> Result<T> {
    value.map_err(|Expected(form)| anyhow!("expected {form}"))
}

impl Control {
    pub(super) fn new(host: &DriveHost, server: Server, link: Arc<Mutex<Link>>) -> Self {
        Self {
            server,
            drive: host.messenger.clone(),
            view: host.view.clone(),
            link,
            cache: host.cache.clone(),
            first_point: Mutex::default(),
            versions: Mutex::default(),
        }
    }

    /// Answers each question in a thread of its own, so that none waits for another.
    pub(super) fn answer_all(&self, listener: &UnixListener) {
        thread::scope(|scope| {
            for stream in listener.incoming().flatten() {
                scope.spawn(move || self.answer(&stream));
            }
        });
    }

    fn answer(&self, stream: &UnixStream) {
        let Some(Question { attribute, value }) = Question::receive(stream) else {
            return;
        };
        let result = match &value {
            None => self.show(&attribute),
            Some(value) => self.store(&attribute, value).map(|()| String::new()),
        };
        let is_detached = attribute == "attached" && value.is_some() && result.is_ok();

        Question::answer(stream, result);
        if is_detached {
            self.drive.send(DriveHost::stop);
        }
    }

    fn volume(&self) -> Result<Arc<Volume>> {
        Ok(locked(&self.view).volume.clone()?)
    }

    fn show(&self, attribute: &str) -> Result<String> {
        Ok(match attribute {
            "status" => self.status(),
            "room" => self
                .volume()
                .ok()
                .and_then(|volume| volume.engine.room())
                .map(|room| room.to_string())
                .unwrap_or_default(),
            "history" => {
                let (volume, first) = (self.volume()?, *locked(&self.first_point));
                let lines = volume
                    .engine
                    .points_from(first, POINTS_IN_PAGE)
                    .map(|point| format!("{point}\n"));

                lines.collect()
            }
            "versions" => locked(&self.versions).to_string(),
            _ => bail!("there is no attribute {attribute}"),
        })
    }

    fn status(&self) -> String {
        let link = self.link.clone();
        let look = self.drive.send(move |host| {
            host.look();
            let _ = locked(&link).follow(host.volume().ok());
        });
        // Without a fresh look, it shows what is known.
        let _ = look.recv_timeout(LOOK_TIMEOUT);
        let (volume, loss) = {
            let view = locked(&self.view);

            (view.volume.clone(), view.loss())
        };
        let empty = |reason: &str, code: &str| {
            format!("layout=\nmedium=\nstate=empty\nreason={reason}\nreason_code={code}\nsize_bytes=0\n")
        };
        let fields = match &volume {
            Ok(volume) if locked(&self.link).shows(Some(volume)) => {
                volume.engine.status().to_string()
            }
            Ok(_) => empty(SWAPPED, "swapped"),
            Err(error) => empty(&error.to_string(), error.code()),
        };
        let cache = match (
            volume.ok().and_then(|volume| volume.engine.cache_status()),
            &self.cache,
        ) {
            (Some(status), _) => status.to_string(),
            (_, Some(Err(error))) => format!("cache_state=failed\ncache_reason={error}\n"),
            (_, Some(Ok(_))) => "cache_state=idle\ncache_reason=\n".into(),
            (_, None) => String::new(),
        };

        format!(
            "{fields}loss={}\n{cache}",
            loss.map(|loss| loss.to_string()).unwrap_or_default()
        )
    }

    fn store(&self, name: &str, value: &[u8]) -> Result<()> {
        match name {
            "pause_below_kib" => {
                self.volume()?
                    .engine
                    .pause_below(Sectors(parsed(attribute::number(value))? / KIB_PER_SECTOR));
                self.drive.wake();
            }
            "mark" => {
                let name = parsed(attribute::name(value))?;

                self.drive.call(move |host| {
                    host.with_worker(|worker, engine| worker.mark(engine, &name))
                })?;
                self.report(None)?;
            }
            "history" => {
                let first = PointNumber(parsed(attribute::number(value))?);

                self.volume()?.engine.point_from(first)?;
                *locked(&self.first_point) = first;
            }
            "versions" => {
                let ((sector, cursor), mut search) =
                    (parsed(attribute::step(value))?, *locked(&self.versions));

                search.cursor = cursor;
                *locked(&self.versions) = self.drive.call(move |host| {
                    host.with_worker(|worker, engine| worker.versions(engine, sector, &mut search))
                        .map(|()| search)
                })?;
            }
            "warm" => self.warm(parsed(attribute::sectors(value))?)?,
            "forget" => {
                let id = parsed(attribute::disc(value))?;

                ensure!(
                    self.cache()?.forget(id)? || id.is_none(),
                    "the cache knows no such disc"
                );
            }
            "eject" => {
                let link = self.link.clone();

                self.report(
                    self.drive.call(move |host| {
                        host.eject().inspect(|_| follow_patiently(&link, host))
                    })?,
                )?;
            }
            "attached" => {
                let link = self.link.clone();
                let detach = move |host: &mut DriveHost| {
                    locked(&link).retire()?;
                    Ok(host.release())
                };

                self.report(self.drive.call(detach)?)?;
            }
            _ => bail!("there is no attribute {name}"),
        }
        Ok(())
    }

    /// Leaves a loss in `error`, where it outlasts the server.
    fn report(&self, loss: Option<Loss>) -> Result<()> {
        self.server.publish(
            "error",
            loss.map(|loss| loss.to_string()).unwrap_or_default(),
        )
    }

    fn cache(&self) -> Result<&FileCache> {
        match &self.cache {
            Some(Ok((cache, _))) => Ok(cache),
            Some(Err(error)) => Err((*error).into()),
            None => bail!("the device has no cache; attach it with --cache"),
        }
    }

    /// Caches these sectors of the disc, at the pace of the slower of drive and partition.
    fn warm(&self, span: Span<DiscSector>) -> Result<()> {
        let cache = self.cache()?;
        let keep_pace = |backlog: usize| loop {
            match cache.with(|state| (state.failure(), state.backlog())) {
                (Some(failure), _) => return Err(failure),
                (None, waiting) if waiting <= backlog => return Ok(()),
                _ => thread::sleep(Duration::from_millis(2)),
            }
        };

        for step in span.split(WARM_STEP) {
            keep_pace(WARM_BACKLOG)?;
            self.drive
                .call(move |host| host.with_worker(|worker, engine| worker.warm(engine, step)))?;
        }
        Ok(keep_pace(0)?)
    }
}
