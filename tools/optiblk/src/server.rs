// SPDX-License-Identifier: GPL-2.0

//! A process that serves a device in the place of the module, as the other commands see it.
//!
//! Each server has a folder in `/run`, named after its process ID. Plain files there stand for the
//! attributes that never change, and for `error`. The other attributes are asked for through a socket.

use crate::{
    attach::Choices,
    freeze::Freeze,
    serve::{kernel::READY, netlink},
    system::{is_open_elsewhere, lift_restrictions, nodes_in, patiently},
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use optiblk_core::base::units::Id;
use rustix::{
    fs::OFlags,
    process::{geteuid, getpid},
};
use std::{
    env,
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    net::Shutdown,
    os::unix::{
        fs::{DirBuilderExt, OpenOptionsExt},
        net::UnixStream,
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
    time::Duration,
};

const FOLDER: &str = "/run/optiblk/servers";

/// The longest question: an attribute's name, and a value of at most a page.
const MAX_QUESTION_BYTES: u64 = 8192;

const ENDED: &str =
    "the process that served the device has ended, and writes since the last flush may be lost";
const IN_USE: &str = "the device is busy: unmount it, and close what has it open";
const NOT_FROZEN: &str = "the mark is only crash-consistent: the device is in use, and has no mounted file system that can be frozen";

/// Reads an attribute, or writes it if there is a value. Each question has a connection of its own.
pub(crate) struct Question {
    pub(crate) attribute: String,
    pub(crate) value: Option<Vec<u8>>,
}

impl Question {
    pub(crate) fn receive(stream: &UnixStream) -> Option<Self> {
        let mut bytes = Vec::new();

        stream
            .take(MAX_QUESTION_BYTES)
            .read_to_end(&mut bytes)
            .ok()?;
        let mut parts = bytes.splitn(2, |&byte| byte == b'=');

        Some(Self {
            attribute: String::from_utf8_lossy(parts.next()?).into(),
            value: parts.next().map(Vec::from),
        })
    }

    pub(crate) fn answer(mut stream: &UnixStream, result: Result<String>) {
        let text = result.map_or_else(|error| format!("-{error:#}"), |text| format!("+{text}"));

        // The tool may have been killed.
        let _ = stream.write_all(text.as_bytes());
    }
}

/// What sysfs shows as the `backend` of this process's device. The udev rules read it.
pub(crate) fn backend(is_past: bool, id: Option<Id>) -> String {
    let id = id.map(|id| id.to_string()).unwrap_or_default();

    format!(
        "optiblk:{}:{}:{id}",
        getpid().as_raw_nonzero(),
        u8::from(is_past)
    )
}

/// The process ID, whether it shows a point, and the volume's id, from the `backend` of a server's device.
pub(crate) fn read_backend(node: &Path) -> Option<(u32, bool, String)> {
    let text = fs::read_to_string(
        Path::new("/sys/block")
            .join(node.file_name()?)
            .join("backend"),
    )
    .ok()?;
    let mut fields = text.trim().strip_prefix("optiblk:")?.split(':');

    Some((
        fields.next()?.parse().ok()?,
        fields.next()? == "1",
        fields.next()?.into(),
    ))
}

#[derive(Clone)]
pub(crate) struct Server {
    process: u32,
}

impl Server {
    /// Fails if no server can be started.
    pub(crate) fn check() -> Result<()> {
        ensure!(
            geteuid().is_root(),
            "it takes a device of the kernel: run this as root, or use 'optiblk serve'"
        );
        netlink::family()
            .map(drop)
            .context("the kernel has no nbd driver (CONFIG_BLK_DEV_NBD)")
    }

    /// Starts a server, and waits until its device exists.
    pub(crate) fn start(choices: &Choices) -> Result<Self> {
        Self::check()?;
        optiblk_fsctl::keep_descriptors_private()?;
        let mut command = Command::new(env::current_exe()?);

        // At shutdown, systemd spares a process whose name begins with @.
        command
            .arg0("@optiblk")
            .args(["serve", "--kernel"])
            .args(choices.arguments());
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let mut line = String::new();

        if let Some(pipe) = child.stdout.take() {
            io::BufRead::read_line(&mut io::BufReader::new(pipe), &mut line)?;
        }
        match line.trim() {
            READY => Ok(Self {
                process: child.id(),
            }),
            "" => bail!("the server has ended: {}", child.wait()?),
            error => child
                .wait()
                .map_err(Into::into)
                .and(Err(anyhow!("{error}"))),
        }
    }

    /// Makes the folder of this process.
    pub(crate) fn create() -> Result<Self> {
        let this = Self {
            process: std::process::id(),
        };
        let _ = fs::remove_dir_all(this.folder());

        fs::create_dir_all(FOLDER)
            .and_then(|()| fs::DirBuilder::new().mode(0o700).create(this.folder()))
            .context(FOLDER)?;
        this.publish("error", "")?;
        Ok(this)
    }

    /// The process that serves a device, or did until it was killed.
    pub(crate) fn of_node(node: &Path) -> Option<u32> {
        read_backend(node).map(|(process, ..)| process)
    }

    /// The target of the server with this process ID, which is known before the server has a device.
    pub(crate) fn target_of(process: u32) -> PathBuf {
        Self { process }.file("target").unwrap_or_default().into()
    }

    /// Fails if there is a server that this user may not ask.
    pub(crate) fn check_visible() -> Result<()> {
        ensure!(
            geteuid().is_root() || nodes_in("/sys/block").all(|node| read_backend(&node).is_none()),
            "only root can see the attached discs; run this as root"
        );
        Ok(())
    }

    /// The servers that have a device, including those that were killed. An ordinary user sees none.
    pub(crate) fn all() -> Vec<Self> {
        let folders = fs::read_dir(FOLDER).into_iter().flatten().flatten();
        let servers = folders
            .filter_map(|folder| folder.file_name().to_str()?.parse().ok())
            .map(|process| Self { process });

        servers
            .filter(|server| {
                server.node().is_ok_and(|node| {
                    Self::of_node(&node) == Some(server.process) || server.is_running()
                })
            })
            .collect()
    }

    pub(crate) fn folder(&self) -> PathBuf {
        Path::new(FOLDER).join(self.process.to_string())
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.folder().join("control")
    }

    fn is_running(&self) -> bool {
        UnixStream::connect(self.socket()).is_ok()
    }

    /// Gives an attribute that is a plain file its value, atomically.
    pub(crate) fn publish(&self, attribute: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let (path, draft) = (
            self.folder().join(attribute),
            self.folder().join(format!("{attribute}.new")),
        );

        fs::write(&draft, value)
            .and_then(|()| fs::rename(draft, &path))
            .with_context(|| path.display().to_string())
    }

    fn file(&self, attribute: &str) -> io::Result<String> {
        fs::read(self.folder().join(attribute)).map(|bytes| String::from_utf8_lossy(&bytes).into())
    }

    fn node(&self) -> io::Result<PathBuf> {
        self.file("device").map(|name| Path::new("/dev").join(name))
    }

    /// Returns `None` if the server has ended.
    fn ask(&self, question: &[u8]) -> Option<Result<String>> {
        let (mut stream, mut answer) = (UnixStream::connect(self.socket()).ok()?, String::new());

        stream
            .write_all(question)
            .and_then(|()| stream.shutdown(Shutdown::Write))
            .ok()?;
        stream.read_to_string(&mut answer).ok()?;
        match answer.split_at_checked(1)? {
            ("+", text) => Some(Ok(text.trim_end_matches('\n').into())),
            (_, error) => Some(Err(anyhow!("{error}"))),
        }
    }

    pub(crate) fn get(&self, attribute: &str) -> Result<String> {
        if matches!(attribute, "device" | "target" | "cache" | "at" | "error") {
            return Ok(self.file(attribute)?);
        }
        self.ask(attribute.as_bytes()).unwrap_or_else(|| match attribute {
            "status" => Ok(format!("layout=\nmedium=\nstate=empty\nreason={ENDED}\nreason_code=server-ended\nsize_bytes=0\nloss={ENDED}")),
            _ => bail!(ENDED),
        })
    }

    /// Writes an attribute. The server never opens its own device, where it could wait for itself, so the
    /// part of each command that needs the device is done here.
    pub(crate) fn set(&self, attribute: &str, value: &[u8]) -> Result<()> {
        let ask = || self.ask(&[attribute.as_bytes(), b"=", value].concat());

        match attribute {
            "mark" => self.mark(|| ask().context(ENDED)?),
            "eject" => self
                .write_back()
                .and_then(|()| ask().context(ENDED)?)
                .map(drop),
            "attached" => {
                self.write_back()?;
                // An nbd device outlives its connection, and so would these settings.
                lift_restrictions(&self.node()?)?;
                ask().map_or_else(
                    || self.disconnect_orphan(),
                    |result| result.map(|_| self.wait_for_end()),
                )
            }
            _ => ask().context(ENDED)?.map(drop),
        }
    }

    fn mark(&self, ask: impl FnOnce() -> Result<String>) -> Result<()> {
        let node = self.node()?;

        // The process that would end a pause may itself have to wait for the thaw.
        self.set("pause_below_kib", b"0")?;
        let freeze = Freeze::of(&node)?;
        let is_clean = freeze.is_complete() || self.open_alone().is_ok();

        File::open(&node)?.sync_all()?;
        ask()?;
        drop(freeze);
        self.publish("error", if is_clean { "" } else { NOT_FROZEN })
    }

    /// Opens the device, unless it is mounted or another program has it open.
    fn open_alone(&self) -> io::Result<File> {
        let (node, flags) = (
            self.node()?,
            OFlags::EXCL.bits().try_into().map_err(io::Error::other)?,
        );
        let device = File::options().read(true).custom_flags(flags).open(&node)?;

        if is_open_elsewhere(&node) {
            return Err(ErrorKind::ResourceBusy.into());
        }
        Ok(device)
    }

    /// Fails if the device is in use, and otherwise has the server flush.
    fn write_back(&self) -> Result<()> {
        match patiently(|| self.open_alone()) {
            // The server reports any loss.
            Ok(device) => _ = device.sync_all(),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => bail!(IN_USE),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Frees the device of a server that was killed.
    fn disconnect_orphan(&self) -> Result<()> {
        let node = self.node()?;
        let index = node
            .to_str()
            .and_then(|name| name.strip_prefix("/dev/nbd")?.parse().ok());

        if let Some(index) = index.filter(|_| Self::of_node(&node) == Some(self.process)) {
            netlink::disconnect(index)?;
        }
        self.publish("error", ENDED)
    }

    /// Waits for a server that has closed its volume to let go of the target.
    fn wait_for_end(&self) {
        let descriptors = format!("/proc/{}/task", self.process);
        let has_files = |task: fs::DirEntry| {
            fs::read_dir(task.path().join("fd")).is_ok_and(|mut files| files.next().is_some())
        };

        while fs::read_dir(&descriptors).is_ok_and(|tasks| tasks.flatten().any(has_files)) {
            thread::sleep(Duration::from_millis(5));
        }
    }

    pub(crate) fn remove(&self) -> Result<()> {
        fs::remove_dir_all(self.folder()).with_context(|| self.folder().display().to_string())
    }
}
