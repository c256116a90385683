// SPDX-License-Identifier: GPL-2.0

//! The modules' configfs folders.

use crate::system::{patiently, run};
use anyhow::{anyhow, bail, ensure, Result};
use rustix::{
    fs::{access, Access},
    io::Errno,
    process::geteuid,
};
use std::{
    fs,
    io::{self, ErrorKind, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

const MOUNT: &str = "/sys/kernel/config";

/// One device or drive: a folder of attributes.
pub(crate) struct Item(PathBuf);

/// A process that removes a folder if this one is killed before the value is dropped. A folder that
/// is left behind keeps its module from being unloaded. The kernel refuses to remove an attached one.
pub(crate) struct Cleanup(Option<Child>);

impl Cleanup {
    fn start(folder: &Path) -> Self {
        let mut shell = Command::new("/bin/sh");
        shell
            .args([
                "-c",
                r#"trap '' HUP INT TERM; read -r _ || rmdir "$FOLDER""#,
            ])
            .env("FOLDER", folder)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());

        // The work is worth doing without this safeguard.
        Self(shell.spawn().ok())
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        if let Some(shell) = &mut self.0 {
            let _ = shell.stdin.take().map(|mut pipe| pipe.write_all(b"\n"));
            let _ = shell.wait();
        }
    }
}

impl Item {
    /// Makes a new item, loading `module` first if need be. The caller keeps the [`Cleanup`] until the
    /// item is complete.
    pub(crate) fn create(module: &str) -> Result<(Self, Cleanup)> {
        let folder = load(module)?;
        // The process ID keeps two commands from racing for a name that one of them just freed.
        let names = (0..).map(|attempt| format!("{}-{attempt}", std::process::id()));

        for item in names
            .map(|name| Self(folder.join(name)))
            .filter(|item| !item.exists())
        {
            let cleanup = item.remove_if_killed();

            match fs::create_dir(&item.0) {
                Ok(()) => return Ok((item, cleanup)),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(explain(error, &item.0)),
            }
        }
        bail!("{} has no free name", folder.display())
    }

    pub(crate) fn remove_if_killed(&self) -> Cleanup {
        Cleanup::start(&self.0)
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

    /// Does [`Self::all`], but lists no item for a user who may not read their attributes.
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

    /// Writes an attribute once, and does not ask for the cause of a failure.
    fn write(&self, attribute: &str, value: impl AsRef<[u8]>) -> io::Result<()> {
        fs::write(self.0.join(attribute), value)
    }

    /// Writes an attribute. A refusal is reported in the words of the item's `error` attribute.
    pub(crate) fn set(&self, attribute: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let path = self.0.join(attribute);
        patiently(|| self.write(attribute, &value)).map_err(|error| match self.get("error") {
            Ok(cause) if !cause.is_empty() => anyhow!(cause),
            _ => explain(error, &path),
        })
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.0
    }

    /// Removes the item.
    pub(crate) fn remove(&self) -> Result<()> {
        fs::remove_dir(&self.0).map_err(|error| explain(error, &self.0))
    }
}

pub(crate) fn explain(error: io::Error, path: &Path) -> anyhow::Error {
    if error.kind() == ErrorKind::PermissionDenied && !geteuid().is_root() {
        anyhow!("permission denied on {}: run this as root", path.display())
    } else {
        anyhow!(error).context(path.display().to_string())
    }
}

/// Returns the folder of `module`, after loading it if it is installed but not loaded.
pub(crate) fn load(module: &str) -> Result<PathBuf> {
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
