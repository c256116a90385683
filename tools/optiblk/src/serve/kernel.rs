// SPDX-License-Identifier: GPL-2.0

//! Serving a device of the kernel's nbd driver, in the place of the module.
//!
//! Each disc gets a connection of its own. The kernel refuses a new connection while any program has the
//! device open from the old one, so no such program ever sees another disc.

use super::{
    avoid_reclaim, connection::Connection, control::Control, drive::DriveHost, job::Tags, netlink,
    on_termination, socket::listen, volume::Volume,
};
use crate::{
    attach::Choices,
    output,
    server::{self, Server},
    system::{block_folder, kernel_log, outlive_caller, patiently},
};
use anyhow::{Context, Result};
use optiblk::{
    locked,
    nbd::{Export, Session},
};
use std::{
    env, fs,
    io::{self, BufReader},
    ops::ControlFlow,
    os::unix::{ffi::OsStrExt, fs::MetadataExt, net::UnixStream},
    path::{Path, PathBuf},
    process::{self, Stdio},
    sync::{Arc, Mutex},
    thread,
};

/// The line that a server prints once its device exists. Any other output is an error.
pub(crate) const READY: &str = "ready";

/// Detaches the device, or flushes it if it is in use.
const FINISH: &str = r#""$TOOL" detach "$NODE" || { sync; sync "$NODE"; }"#;

/// The device, and the volume that it shows.
pub(super) struct Link {
    index: Option<u32>,
    /// `None` while the device is disconnected. The inner value is `None` for an empty drive.
    shown: Option<Option<Arc<Volume>>>,
    tags: Arc<Tags>,
    is_past: bool,
    /// The device has been detached, and is never connected again.
    is_retired: bool,
}

impl Link {
    fn node(&self) -> PathBuf {
        format!("/dev/nbd{}", self.index.unwrap_or_default()).into()
    }

    /// Whether the device is connected to this volume, or to none.
    pub(super) fn shows(&self, volume: Option<&Arc<Volume>>) -> bool {
        self.shown
            .as_ref()
            .is_some_and(|shown| shown.as_ref().map(Arc::as_ptr) == volume.map(Arc::as_ptr))
    }

    /// Disconnects the device for good.
    pub(super) fn retire(&mut self) -> io::Result<()> {
        self.disconnect().inspect(|()| self.is_retired = true)
    }

    fn disconnect(&mut self) -> io::Result<()> {
        match self.index.zip(self.shown.take()) {
            Some((index, _)) if Server::of_node(&self.node()) == Some(process::id()) => {
                netlink::disconnect(index)
            }
            _ => Ok(()),
        }
    }

    /// Connects the device to this volume, or to none, unless it already is.
    pub(super) fn follow(&mut self, volume: Option<Arc<Volume>>) -> io::Result<()> {
        if self.is_retired || self.shows(volume.as_ref()) {
            return Ok(());
        }
        self.disconnect()?;
        let (stream, kernels) = UnixStream::pair()?;
        let input = BufReader::new(stream.try_clone()?);
        let export = volume
            .as_ref()
            .map_or(Export::default(), |volume| volume.export);
        let status = volume.as_ref().map(|volume| volume.engine.status());
        let id = status
            .as_ref()
            .and_then(|status| Some(status.outline()?.superblock.id()));
        let connection = Connection {
            stream,
            session: Session::default(),
            volume: volume.clone(),
            tags: self.tags.clone(),
            is_kernel: true,
        };

        thread::spawn(move || connection.serve(input));
        self.index = Some(netlink::connect(
            self.index,
            &kernels,
            export,
            &server::backend(self.is_past, id),
        )?);
        self.shown = Some(volume);
        Ok(())
    }
}

fn shell(script: &str, node: &Path) -> Result<process::Command> {
    let mut shell = process::Command::new("/bin/sh");

    shell
        .args(["-c", script])
        .env("TOOL", env::current_exe()?)
        .env("NODE", node);
    shell.stdout(Stdio::null()).stderr(Stdio::null());
    Ok(shell)
}

/// Has the device finished when the server is asked to end, and at the end of a shutdown. The server
/// itself gets no signal then, so that it outlives any mount. A shell gets the signal in its place, and init
/// waits for that shell. The shell ends with the result.
fn finish_on_termination(node: &Path) -> Result<process::Child> {
    let mut finish = shell(FINISH, node)?;

    on_termination(move || _ = finish.status())?;
    Ok(
        shell(&format!("trap '{FINISH}; exit' TERM; read -r _"), node)?
            .stdin(Stdio::piped())
            .spawn()?,
    )
}

/// Raises a uevent with `SYNTH_ARG_EJECTREQUEST=1`. The kernel accepts such a variable only after a UUID.
fn announce_eject_request(node: &Path) {
    const EVENT: &str = "change 00000000-0000-0000-0000-000000000000 EJECTREQUEST=1";

    // If this fails, the user presses the button again.
    let _ = fs::metadata(node)
        .and_then(|device| fs::write(block_folder(device.rdev()).join("uevent"), EVENT));
}

/// Serves until the device is detached.
pub(super) fn run(choices: &Choices) -> Result<()> {
    outlive_caller();
    avoid_reclaim()?;
    // Killing the server would free little memory, and leave dirty pages that can never be written.
    let _ = fs::write("/proc/self/oom_score_adj", "-1000");

    let mut host = DriveHost::open(choices, |text| {
        kernel_log(&format!("optiblk[{}]", process::id()), text)
    })?;
    let server = Server::create()?;
    let link = Arc::new(Mutex::new(Link {
        index: None,
        shown: None,
        tags: Arc::default(),
        is_past: choices.at.is_some(),
        is_retired: false,
    }));
    let result = serve(choices, &mut host, &server, &link);

    if result.is_err() {
        let _ = locked(&link).disconnect();
        host.close();
        let _ = server.remove();
    }
    result
}

fn serve(
    choices: &Choices,
    host: &mut DriveHost,
    server: &Server,
    link: &Arc<Mutex<Link>>,
) -> Result<()> {
    let listener = listen(&server.socket())?;
    let cache = host
        .cache
        .iter()
        .flatten()
        .map(|(_, path)| path.canonicalize())
        .next()
        .transpose()?;

    server.publish(
        "target",
        choices.target.canonicalize()?.as_os_str().as_bytes(),
    )?;
    server.publish("cache", cache.unwrap_or_default().as_os_str().as_bytes())?;
    server.publish("at", choices.at.as_deref().unwrap_or_default())?;
    locked(link)
        .follow(host.volume().ok())
        .context("cannot connect the kernel's nbd driver")?;

    let node = locked(link).node();
    let _shutdown_hook = finish_on_termination(&node)?;
    let control = Control::new(host, server.clone(), link.clone());

    server.publish("device", node.file_name().unwrap_or_default().as_bytes())?;
    env::set_current_dir("/")?;
    thread::spawn(move || control.answer_all(&listener));
    output::print(READY)?;

    host.run(|host| {
        // While the old disc's users have the device open, this fails, and is tried again in each round.
        let _ = locked(link).follow(host.volume().ok());
        if host.take_eject_request() {
            announce_eject_request(&node);
        }
        ControlFlow::Continue(())
    });
    Ok(())
}

/// Does [`Link::follow`], and waits a little for udev, which opens the device after each change.
pub(super) fn follow_patiently(link: &Mutex<Link>, host: &DriveHost) {
    let _ = patiently(|| locked(link).follow(host.volume().ok()));
}
