// SPDX-License-Identifier: GPL-2.0

//! ddrescue's mapfiles on the file system.

use crate::draft::Draft;
use anyhow::{ensure, Context, Result};
use optiblk::rescue::Mapfile;
use std::{
    fs::File,
    io::{Read, Write},
    path::Path,
};

pub(crate) fn load(path: &Path) -> Result<Mapfile> {
    let read = || {
        let mut bytes = Vec::new();
        let file = File::open(path).context("cannot open this mapfile")?;
        let limit = format!(
            "this is no mapfile: it has more than {} MiB",
            Mapfile::MAX_BYTES >> 20
        );

        ensure!(file.metadata()?.len() <= Mapfile::MAX_BYTES, limit);
        ensure!(
            file.take(Mapfile::MAX_BYTES + 1)
                .read_to_end(&mut bytes)
                .context("cannot read this mapfile")? as u64
                <= Mapfile::MAX_BYTES,
            limit
        );
        // A comment may have the name of a file, in any encoding.
        Mapfile::parse(&String::from_utf8_lossy(&bytes))
    };

    read().with_context(|| path.display().to_string())
}

/// Replaces the file at `path` in one step.
pub(crate) fn store(path: &Path, map: &Mapfile) -> Result<()> {
    let write = || {
        let mut draft = Draft::new(path)?;

        draft.file.write_all(map.to_string().as_bytes())?;
        draft.finish(true)
    };

    write().with_context(|| format!("cannot write {}", path.display()))
}
