// SPDX-License-Identifier: GPL-2.0

//! The subcommands that work on an image, which may be in a drive.

use super::{Drive, FileStore};
use crate::size;
use anyhow::{bail, ensure, Context, Result};
use optiblk_core::base::units::Sectors;
use optiblk_sim::{
    image::{self, Summary},
    Damage, Error, Media,
};
use std::{
    fs::{self, File},
    ops::RangeInclusive,
    os::unix::fs::MetadataExt,
    path::Path,
};

fn inspect(path: &Path) -> Result<Summary> {
    let mut store = FileStore::open(path, false)?;
    let summary = image::inspect(&mut store).map_err(|error| store.explain(error));
    summary.with_context(|| path.display().to_string())
}

/// The number of sectors in `size` bytes, if `media` can be that large.
fn sectors_in(size: u64, media: Media) -> Result<u32> {
    let (least, most) = (
        Sectors(media.block_sectors()).size(),
        Sectors(media.sectors()).size(),
    );

    ensure!(
        (least..=most).contains(&size),
        "a {media} holds from {} to {} ({most} bytes), not {}; without --size it has its full size",
        size::human(least),
        size::human(most),
        size::human(size),
    );
    Ok(size::in_sectors(size).0)
}

/// Fails if the image is in any drive but `except`.
fn check_unloaded(path: &Path, except: Option<&Drive>) -> Result<()> {
    let name = path.display();

    if let Some(drive) = Drive::holding(path)?
        .iter()
        .find(|&drive| Some(drive) != except)
    {
        bail!("{name} is loaded in {drive}; run 'optiblk null eject {drive}' first");
    }
    Ok(())
}

pub(super) fn blank(
    path: &Path,
    media: Media,
    size: Option<u64>,
    (defects_per_million, seed): (u32, u64),
    endurance: Option<u32>,
    force: bool,
) -> Result<()> {
    let name = path.display();
    let sectors = size.map(|size| sectors_in(size, media)).transpose()?;

    ensure!(
        endurance.is_none_or(|writes| media.endurance().is_some() && image::ENDURANCES.contains(&writes)),
        Error::Endurance
    );
    if let Ok(existing) = fs::metadata(path) {
        ensure!(existing.is_file(), "{name} is not a regular file");
        ensure!(force, "{name} exists; use --force to replace it");
        check_unloaded(path, None)?;
    }
    let mut options = File::options();
    options.read(true).write(true);
    options.create(true).truncate(true).create_new(!force);
    let store = options.open(path).and_then(FileStore::new);
    let mut store = store.with_context(|| format!("cannot create {name}"))?;

    let made = image::blank(&mut store, media, sectors, defects_per_million, seed);
    let made = made
        .and_then(|()| endurance.map_or(Ok(()), |writes| image::set_endurance(&mut store, writes)));

    made.map_err(|error| {
        // Without its footer the file is of no use, and would be in the way of the next try.
        let _ = fs::remove_file(path);
        store.explain(error).context(name.to_string())
    })
}

pub(super) fn load(drive: &Drive, path: &Path) -> Result<()> {
    let name = path.display();

    if inspect(path)?.media.is_some() {
        check_unloaded(path, Some(drive))?;
    }
    ensure!(
        fs::metadata(path)?.dev() != drive.number(),
        "{name} is on the disc in {drive} itself; copy it elsewhere first"
    );
    drive.load(path).with_context(|| name.to_string())
}

pub(super) fn damage(path: &Path, ranges: &[RangeInclusive<u32>], kind: Damage) -> Result<()> {
    let name = path.display();
    let sectors = inspect(path)?.sectors;

    // Damage cannot be undone, so a bad range must be found before any is applied.
    if let Some(range) = ranges.iter().find(|range| *range.end() >= sectors) {
        let (first, last) = range.clone().into_inner();
        let error = Error::Range {
            first,
            last,
            sectors,
        };
        bail!("{name}: {error}");
    }

    ranges.iter().try_for_each(|range| {
        harm(
            path,
            |drive| drive.damage(range, kind),
            |store| image::damage(store, range.clone(), kind),
        )
    })
}

pub(super) fn scratch(path: &Path, micrometres: u32) -> Result<()> {
    inspect(path)?;
    harm(
        path,
        |drive| drive.scratch(micrometres),
        |store| image::scratch(store, micrometres).map(drop),
    )
}

/// A drive has its own view of the trailer and a cache to drop, so it must do the work if it has the disc.
fn harm(
    path: &Path,
    loaded: impl Fn(&Drive) -> Result<()>,
    loose: impl FnOnce(&mut FileStore) -> Result<(), Error>,
) -> Result<()> {
    let mut store = FileStore::open(path, true)?;

    match &Drive::holding(path)?[..] {
        [] => loose(&mut store)
            .map_err(|error| store.explain(error).context(path.display().to_string())),
        drives => drives.iter().try_for_each(loaded),
    }
}

pub(super) fn divide(path: &Path, starts: &[u32]) -> Result<()> {
    check_unloaded(path, None)?;
    let mut store = FileStore::open(path, true)?;

    image::divide(&mut store, starts.strip_prefix(&[0]).unwrap_or(starts))
        .map_err(|error| store.explain(error).context(path.display().to_string()))
}
