// SPDX-License-Identifier: GPL-2.0

//! Other programs, and what sysfs says about block devices.

use anyhow::{anyhow, ensure, Context, Result};
use rustix::fs::{major, minor};
use std::{
    fs,
    io::{self, ErrorKind, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::Duration,
};

/// A line of shell with which a script leaves its caller's control group, and so outlasts that service or login.
pub(crate) const LEAVE_CONTROL_GROUP: &str =
    "[ ! -f /sys/fs/cgroup/cgroup.procs ] || echo $$ >/sys/fs/cgroup/cgroup.procs";

/// Makes this process outlast the terminal and the service that have started it, and System V's `sendsigs`.
/// Each step fails only where there is nothing to outlast.
pub(crate) fn outlive_caller() {
    let id = std::process::id().to_string();
    let _ = rustix::process::setsid();
    let _ = fs::OpenOptions::new()
        .write(true)
        .open("/sys/fs/cgroup/cgroup.procs")
        .and_then(|mut file| file.write_all(id.as_bytes()));
    let _ = fs::write(format!("/run/sendsigs.omit.d/optiblk-{id}"), id);
}

/// Adds a warning to the kernel's log.
pub(crate) fn kernel_log(source: &str, text: &str) {
    let _ = fs::write("/dev/kmsg", format!("<4>{source}: {text}\n"));
}

/// Whether another process has the device at `node` open, as far as `/proc` shows.
pub(crate) fn is_open_elsewhere(node: &Path) -> bool {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let is_other = |process: &fs::DirEntry| {
        process
            .file_name()
            .to_str()
            .and_then(|name| name.parse().ok())
            .is_some_and(|id: u32| id != std::process::id())
    };
    let mut files = entries(Path::new("/proc"))
        .filter(is_other)
        .flat_map(|process| entries(&process.path().join("fd")));

    // Following a link could hang on another device's file system.
    files.any(|file| fs::read_link(file.path()).is_ok_and(|target| target == node))
}

/// Advises an ordinary user who has been denied a file to be root. Any other error stays as it is.
pub(crate) fn explain_permission(error: io::Error) -> anyhow::Error {
    if error.kind() == ErrorKind::PermissionDenied && !rustix::process::geteuid().is_root() {
        return anyhow!("permission denied; run this as root");
    }
    error.into()
}

/// The machine's memory in bytes.
pub(crate) fn memory() -> u64 {
    let info = rustix::system::sysinfo();

    (info.totalram as u64).saturating_mul(info.mem_unit.into())
}

/// Runs a program, and returns its output or fails with its complaint.
pub(crate) fn run(command: &mut Command) -> Result<String> {
    let name = command.get_program().to_string_lossy().into_owned();
    let output = command
        .output()
        .with_context(|| format!("cannot start {name}; is it installed?"))?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

/// The value of a `tag` that blkid finds on a device or in a file.
pub(crate) fn probe(path: &Path, tag: &str) -> Option<String> {
    let mut blkid = Command::new("blkid");

    blkid.args(["--probe", "--output=value", "--match-tag", tag, "--"]);
    run(blkid.arg(path)).ok().filter(|value| !value.is_empty())
}

/// The kind of contents that blkid finds on a device or in a file.
pub(crate) fn signature(path: &Path) -> Option<String> {
    probe(path, "TYPE")
        .or_else(|| probe(path, "PTTYPE").map(|table| format!("a {table} partition table")))
}

/// Lets udev take in a new device. Until then it has no links, and udev would miss a mkfs on it.
pub(crate) fn wait_for_udev(node: &Path) {
    if Path::new("/run/udev/control").exists() {
        // The device works either way.
        let _ = run(Command::new("udevadm")
            .args(["wait", "--timeout=30"])
            .arg(node));
    }
}

/// Repeats `attempt` while it finds a device busy, as udev's probes make it: for two seconds, and
/// for up to thirty while udev is at work, since a probe of a disc takes many seeks.
pub(crate) fn patiently<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let udev_is_busy = || Path::new("/run/udev/queue").exists();
    for _ in (0..300).take_while(|&tenths| tenths < 20 || udev_is_busy()) {
        match attempt() {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::ResourceBusy | ErrorKind::WouldBlock
                ) =>
            {
                thread::sleep(Duration::from_millis(100));
            }
            result => return result,
        }
    }
    attempt()
}

/// Whether systemd or a System V init is taking the system down, and will soon kill whatever still runs.
pub(crate) fn is_shutting_down() -> bool {
    let state = Command::new("systemctl").arg("is-system-running").output();

    state.is_ok_and(|state| state.stdout.trim_ascii() == b"stopping")
        || std::env::var("RUNLEVEL").is_ok_and(|level| matches!(&*level, "0" | "6"))
}

/// The sysfs folder of the block device with this number.
pub(crate) fn block_folder(number: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(number), minor(number)).into()
}

/// Bounds the unwritten data that the page cache holds for a device, so that a writer keeps step with
/// the drive. The kernel refuses a bound that is above its own, which then applies.
pub(crate) fn limit_dirty_data(node: &Path, bytes: u64) {
    if let Ok(device) = fs::metadata(node) {
        let folder = block_folder(device.rdev()).join("bdi");
        let _ = fs::write(folder.join("strict_limit"), "1");
        let _ = fs::write(folder.join("max_bytes"), bytes.to_string());
    }
}

/// Keeps a device from being mounted, or remounted, for writing.
pub(crate) fn set_read_only(node: &Path) -> Result<()> {
    run(Command::new("blockdev").arg("--setro").arg(node)).map(drop)
}

/// Undoes [`limit_dirty_data`] and [`set_read_only`], on a device that will be used for something else.
pub(crate) fn lift_restrictions(node: &Path) -> Result<()> {
    let folder = block_folder(fs::metadata(node)?.rdev()).join("bdi");
    let _ = fs::write(folder.join("strict_limit"), "0");
    let _ = fs::write(folder.join("max_ratio"), "100");

    run(Command::new("blockdev").arg("--setrw").arg(node)).map(drop)
}

/// The device nodes that the entries of a sysfs folder stand for.
pub(crate) fn nodes_in(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| Path::new("/dev").join(entry.file_name()))
}

/// Whether two paths name the same file or the same device.
pub(crate) fn same(one: &Path, other: &Path) -> bool {
    let identity = |path| {
        fs::metadata(path).ok().map(|file| match file.rdev() {
            0 => (None, file.dev(), file.ino()),
            number => (Some(file.mode() >> 12), number, 0),
        })
    };
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
