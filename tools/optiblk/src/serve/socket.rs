// SPDX-License-Identifier: GPL-2.0

//! Serving clients on a Unix socket.

use super::{connection::Connection, drive::DriveHost, job::Tags, on_termination, volume::Volume};
use crate::{attach::Choices, output, status::Report};
use anyhow::{bail, ensure, Context, Result};
use optiblk::nbd::negotiate;
use rustix::{fs::Mode, process::umask};
use std::{
    fs,
    io::{self, BufReader, ErrorKind},
    ops::ControlFlow,
    os::unix::{
        fs::FileTypeExt,
        net::{UnixListener, UnixStream},
    },
    path::Path,
    sync::Arc,
    thread,
};

/// The most clients at once. Each has two threads.
const MAX_CLIENTS: usize = 64;

/// Makes a socket that only its owner can use. No other thread may be making files.
pub(super) fn listen(path: &Path) -> Result<UnixListener> {
    // A server that was killed has left its socket behind.
    if let Ok(found) = fs::symlink_metadata(path) {
        let is_stale = found.file_type().is_socket()
            && UnixStream::connect(path)
                .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);

        ensure!(
            is_stale,
            "{} exists, or another server listens there",
            path.display()
        );
        fs::remove_file(path)?;
    }
    let usual = umask(Mode::from(0o177));
    let listener = UnixListener::bind(path);

    umask(usual);
    listener.with_context(|| format!("cannot make the socket {}", path.display()))
}

fn serve_client(stream: UnixStream, volume: Arc<Volume>, tags: Arc<Tags>) -> io::Result<()> {
    let mut input = BufReader::new(stream.try_clone()?);
    let Some(session) = negotiate(&mut input, &mut &stream, volume.export)? else {
        return Ok(());
    };

    Connection {
        stream,
        session,
        volume: Some(volume),
        tags,
        is_kernel: false,
    }
    .serve(input)
}

fn accept_clients(listener: &UnixListener, volume: &Arc<Volume>) {
    let (tags, clients) = (Arc::<Tags>::default(), Arc::new(()));

    for stream in listener.incoming().flatten() {
        if Arc::strong_count(&clients) > MAX_CLIENTS {
            output::tell(format_args!(
                "a client was turned away, since {MAX_CLIENTS} are connected"
            ));
            continue;
        }
        let (volume, tags, client) = (volume.clone(), tags.clone(), clients.clone());

        thread::spawn(move || {
            match serve_client(stream, volume, tags) {
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    output::tell(format_args!("a connection was ended: {error}"))
                }
                // A client may leave at any time.
                _ => {}
            }
            drop(client);
        });
    }
}

/// Serves until a signal comes or the disc leaves. Fails if data was lost.
pub(super) fn run(choices: &Choices, path: &Path) -> Result<()> {
    let mut host = DriveHost::open(choices, |text| output::tell(text))?;
    let (volume, messenger) = (host.volume()?, host.messenger.clone());
    let report = Report::of_status(&choices.target, &volume.engine.status());
    let refusal = report
        .unasked_read_only()
        .map(|reason| format!("the volume is read-only: {reason}"));

    output::tell_all(&choices.target, report.warnings().chain(refusal));
    on_termination(move || _ = messenger.send(DriveHost::stop))?;
    let (listener, served) = (
        listen(path).inspect_err(|_| _ = host.close())?,
        volume.clone(),
    );

    thread::spawn(move || accept_clients(&listener, &served));
    // A server whose output has gone nowhere still serves.
    let _ = output::print(format_args!("nbd+unix:///?socket={}", path.display()));

    let is_present = |host: &DriveHost| {
        host.volume()
            .is_ok_and(|present| Arc::ptr_eq(&present, &volume))
    };

    host.run(|host| {
        if is_present(host) {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    let has_left = !is_present(&host);
    let _ = fs::remove_file(path);

    match host.close() {
        Some(loss) => bail!("the volume is closed, but {loss}"),
        None if has_left => bail!("the disc has left the drive"),
        None => Ok(()),
    }
}
