// SPDX-License-Identifier: GPL-2.0

//! The catalogue: an SQLite database that says which disc has which file.

mod command;
mod disc;
mod entry;
pub(crate) mod journal;
pub(crate) mod name;
mod set;

pub(crate) use command::Command;
pub(crate) use disc::{Disc, State};
pub(crate) use entry::{change_time, Entry, Kind};
pub(crate) use set::{first_gap, Copy, Mark, Set};

use crate::{config::Config, system::explain_permission};
use anyhow::{bail, ensure, Context, Result};
use rusqlite::{Connection, Transaction, TransactionBehavior};
use std::{
    env,
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

const DEFAULT_PATH: &str = "/var/lib/optiblk/catalog.sqlite";

/// What the database's header says: "optb", and the version of the schema.
const APPLICATION_ID: u32 = 0x6f70_7462;
const VERSION: u32 = 1;

pub(crate) struct Catalog {
    pub(crate) db: Connection,
    pub(crate) path: PathBuf,
}

/// The present, in seconds since 1970.
pub(crate) fn now() -> u64 {
    jiff::Timestamp::now().as_second().try_into().unwrap_or(0)
}

impl Catalog {
    fn location() -> Result<PathBuf> {
        match env::var_os("OPTIBLK_CATALOG").filter(|path| !path.is_empty()) {
            Some(path) => Ok(path.into()),
            None => Ok(Config::load()?.catalog.unwrap_or(DEFAULT_PATH.into())),
        }
    }

    /// Opens the catalogue, and makes one if there is none. Only its owner can read the names in it.
    pub(crate) fn create() -> Result<Self> {
        let path = Self::location()?;
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let file = folder.and_then(|()| {
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(&path)
        });

        file.map_err(explain_permission)
            .with_context(|| format!("cannot write the catalogue {}", path.display()))?;
        Self::connect(path)
    }

    /// Opens the catalogue, if there is one.
    pub(crate) fn existing() -> Result<Option<Self>> {
        let path = Self::location()?;

        match File::open(&path).map(drop) {
            Ok(()) => Self::connect(path).map(Some),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(explain_permission(error))
                .with_context(|| format!("cannot read the catalogue {}", path.display())),
        }
    }

    /// Opens the catalogue, which has to exist.
    pub(crate) fn open() -> Result<Self> {
        match Self::existing()? {
            Some(catalog) => Ok(catalog),
            None => bail!(
                "there is no catalogue {}; put in the newest disc of a backup, or any other disc, and run 'optiblk catalog add DRIVE'",
                Self::location()?.display()
            ),
        }
    }

    /// An empty catalogue that is never saved.
    pub(crate) fn in_memory() -> Result<Self> {
        Self::connect(":memory:".into())
    }

    fn connect(path: PathBuf) -> Result<Self> {
        let name = format!("the catalogue {}", path.display());
        let db = Connection::open(&path).context(name.clone())?;
        let this = Self { db, path };

        this.prepare().context(name)?;
        Ok(this)
    }

    fn prepare(&self) -> Result<()> {
        let pragma = |name: &str| {
            self.db
                .pragma_query_value(None, name, |row| row.get::<_, u32>(0))
        };

        if pragma("schema_version")? == 0 {
            // With a write-ahead log, 'find' works during a backup.
            self.db.pragma_update(None, "journal_mode", "WAL")?;
            let transaction = self.begin()?;

            self.db.execute_batch(include_str!("catalog/schema.sql"))?;
            self.db
                .pragma_update(None, "application_id", APPLICATION_ID)?;
            self.db.pragma_update(None, "user_version", VERSION)?;
            transaction.commit()?;
        }
        ensure!(
            pragma("application_id")? == APPLICATION_ID,
            "it is another program's database"
        );
        let version = pragma("user_version")?;

        ensure!(
            version == VERSION,
            "it has version {version}, and this optiblk reads version {VERSION}"
        );
        Ok(self
            .db
            .execute_batch("PRAGMA foreign_keys = ON; PRAGMA cache_size = -32768")?)
    }

    /// Begins changes, which are undone unless they are committed.
    pub(crate) fn begin(&self) -> Result<Transaction<'_>> {
        Transaction::new_unchecked(&self.db, TransactionBehavior::Immediate)
            .context("the catalogue cannot be changed now; is a backup running?")
    }

    /// Whether the file at the canonical `path` is the catalogue, or one that SQLite or a backup keeps beside it.
    pub(crate) fn owns(&self) -> impl Fn(&Path) -> bool {
        let own = self
            .path
            .canonicalize()
            .unwrap_or_default()
            .into_os_string();

        move |path| {
            let suffix = path
                .as_os_str()
                .as_encoded_bytes()
                .strip_prefix(own.as_encoded_bytes());

            matches!(suffix, Some(b"" | b"-wal" | b"-shm" | b"-lock"))
        }
    }

    /// Keeps a second backup away, which would take the first one's devices for leftovers.
    pub(crate) fn lock_for_backup(&self) -> Result<File> {
        let mut path = self.path.clone().into_os_string();

        path.push("-lock");
        let file = File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)?;

        rustix::fs::flock(&file, rustix::fs::FlockOperation::NonBlockingLockExclusive)
            .with_context(|| {
                format!(
                    "another backup is using the catalogue {}",
                    self.path.display()
                )
            })?;
        Ok(file)
    }
}
