// SPDX-License-Identifier: GPL-2.0

//! The modules' configfs folders.

use crate::system::{patiently, run};
use anyhow::{anyhow, bail, ensure, Result};
use rustix::{
    fs::{access, flock, Access, FlockOperation},
    io::Errno,
    process::geteuid,
};
use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    process::Command,
};

const MOUNT: &str = "/sys/kernel/config";

/// One device or drive: a folder of attributes.
pub(crate) struct Item(PathBuf);

impl Item {
    /// Makes a new item, loading `module` first if need be.
    pub(crate) fn create(module: &str) -> Result<Self> {
        let folder = load(module)?;
        // The process ID keeps two commands from racing for a name that one of them just freed.
        for attempt in 0.. {
            let path = folder.join(format!("{}-{attempt}", std::process::id()));
            match fs::create_dir(&path) {
                Ok(()) => return Ok(Self(path)),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(explain(error, &path)),
            }
        }
        bail!("{} has no free name", folder.display())
    }

    /// Lists the items of `module`; there are none when it is not loaded.
    pub(crate) fn all(module: &str) -> Result<Vec<Self>> {
        let folder = Path::new(MOUNT).join(module);
        let entries = match fs::read_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(|error| explain(error, &folder))?,
        };
        let paths = entries.flatten().map(|entry| entry.path());
        Ok(paths.filter(|path| path.is_dir()).map(Self).collect())
    }

    /// Likewise, but none for a user who may not read their attributes.
    pub(crate) fn visible(module: &str) -> Result<Vec<Self>> {
        let mut items = Self::all(module)?;
        items.retain(|item| access(item.0.join("error"), Access::READ_OK) != Err(Errno::ACCESS));
        Ok(items)
    }

    /// Whether the item is still there.
    pub(crate) fn exists(&self) -> bool {
        self.0.is_dir()
    }

    /// Reads an attribute, without its line end.
    pub(crate) fn get(&self, attribute: &str) -> Result<String> {
        let path = self.0.join(attribute);
        let text = fs::read(&path).map_err(|error| explain(error, &path))?;
        Ok(String::from_utf8_lossy(&text).trim_end_matches('\n').into())
    }

    /// Writes an attribute. A refusal is reported in the words of the item's `error` attribute.
    pub(crate) fn set(&self, attribute: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let path = self.0.join(attribute);
        patiently(|| fs::write(&path, &value)).map_err(|error| match self.get("error") {
            Ok(cause) if !cause.is_empty() => anyhow!(cause),
            _ => explain(error, &path),
        })
    }

    /// Keeps other runs of this tool from coming between a write and the read of its answer.
    pub(crate) fn lock(&self) -> Result<File> {
        let folder = File::open(&self.0).map_err(|error| explain(error, &self.0))?;
        flock(&folder, FlockOperation::LockExclusive)?;
        Ok(folder)
    }

    /// Removes the item.
    pub(crate) fn remove(self) -> Result<()> {
        fs::remove_dir(&self.0).map_err(|error| explain(error, &self.0))
    }
}

fn explain(error: io::Error, path: &Path) -> anyhow::Error {
    if error.kind() == ErrorKind::PermissionDenied {
        anyhow!("permission denied on {}: run this as root", path.display())
    } else {
        anyhow!(error).context(path.display().to_string())
    }
}

/// Returns the folder of `module`, after loading it if it is installed but not loaded.
fn load(module: &str) -> Result<PathBuf> {
    let folder = Path::new(MOUNT).join(module);
    if !Path::new("/sys/module").join(module).exists() {
        ensure!(
            geteuid().is_root(),
            "the {module} module is not loaded: run this as root"
        );
        run(Command::new("modprobe").arg(module)).map_err(|error| {
            let advice = match error.to_string() {
                words if words.contains("rejected") => "with Secure Boot, enrol DKMS's key: 'mokutil --import /var/lib/dkms/mok.pub'",
                _ => "install optiblk-dkms, or insmod it; 'dpkg-reconfigure optiblk-dkms' says what a kernel lacks",
            };
            anyhow!("cannot load the {module} module ({error:#}): {advice}")
        })?;
    }
    if !folder.is_dir() {
        // Debian's configfs is a module, and systemd mounts it only some time after that is loaded.
        let _ = run(Command::new("mount").args(["-t", "configfs", "configfs", MOUNT]));
    }
    if !folder.is_dir() {
        bail!("configfs is not mounted: run 'mount -t configfs configfs {MOUNT}'");
    }
    Ok(folder)
}
