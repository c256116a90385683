// SPDX-License-Identifier: GPL-2.0

//! Connecting and disconnecting the kernel's nbd devices, through generic netlink.
//!
//! The older ioctls need a thread that waits in the kernel, and the freezer ends that wait, and with it the
//! connection, at each suspend.

use optiblk::nbd::{Export, BLOCK_BYTES};
use rustix::{
    io::Errno,
    net::{
        netlink, recv, send, socket_with, AddressFamily, RecvFlags, SendFlags, SocketFlags,
        SocketType,
    },
};
use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixStream},
};

/// The lengths of `struct nlmsghdr` and of `struct genlmsghdr`.
const HEADER_BYTES: usize = 16;
const GENERIC_HEADER_BYTES: usize = 4;

const MESSAGE_ERROR: u16 = 2;
const FLAGS_REQUEST_AND_ACK: u16 = 1 | 4;
const NESTED: u16 = 1 << 15;

const CONTROLLER: u16 = 0x10;
const CONTROLLER_GET_FAMILY: u8 = 3;
const CONTROLLER_FAMILY_ID: u16 = 1;
const CONTROLLER_FAMILY_NAME: u16 = 2;

const NBD_CONNECT: u8 = 1;
const NBD_DISCONNECT: u8 = 2;
const NBD_INDEX: u16 = 1;
const NBD_SIZE_BYTES: u16 = 2;
const NBD_BLOCK_SIZE_BYTES: u16 = 3;
const NBD_SERVER_FLAGS: u16 = 5;
const NBD_SOCKETS: u16 = 7;
const NBD_BACKEND_IDENTIFIER: u16 = 10;
const NBD_SOCKET_ITEM: u16 = 1;
const NBD_SOCKET_FD: u16 = 1;

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = u16::try_from(4 + value.len()).unwrap_or(u16::MAX);
    let mut bytes = [&len.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();

    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// The first `N` bytes of the attribute of this kind.
fn find<const N: usize>(mut attributes: &[u8], wanted: u16) -> io::Result<[u8; N]> {
    while let Some((&[a, b, c, d], value)) = attributes.split_first_chunk() {
        let len = usize::from(u16::from_ne_bytes([a, b])).max(4);

        if let Some(&found) = value
            .first_chunk()
            .filter(|_| u16::from_ne_bytes([c, d]) == wanted)
        {
            return Ok(found);
        }
        attributes = attributes
            .get(len.next_multiple_of(4)..)
            .unwrap_or_default();
    }
    Err(Errno::BADMSG.into())
}

/// Sends a command, and returns the attributes of any reply that comes before the acknowledgement.
fn call(family: u16, command: u8, attributes: &[Vec<u8>]) -> io::Result<Vec<u8>> {
    let socket = socket_with(
        AddressFamily::NETLINK,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        Some(netlink::GENERIC),
    )?;
    let body = [&[command, 1, 0, 0], &*attributes.concat()].concat();
    let len = u32::try_from(HEADER_BYTES + body.len()).map_err(io::Error::other)?;
    let words = [family, FLAGS_REQUEST_AND_ACK].map(u16::to_ne_bytes);
    let (mut buffer, mut reply) = ([0; 8192], Vec::new());

    send(
        &socket,
        &[&len.to_ne_bytes(), words.as_flattened(), &[0; 8], &body].concat(),
        SendFlags::empty(),
    )?;
    loop {
        let (len, _) =
            rustix::io::retry_on_intr(|| recv(&socket, &mut buffer, RecvFlags::empty()))?;
        let (header, body) = buffer[..len]
            .split_at_checked(HEADER_BYTES)
            .ok_or(Errno::BADMSG)?;

        if header[4..6] != MESSAGE_ERROR.to_ne_bytes() {
            reply = body.get(GENERIC_HEADER_BYTES..).unwrap_or_default().into();
            continue;
        }
        return match i32::from_ne_bytes(*body.first_chunk().ok_or(Errno::BADMSG)?) {
            0 => Ok(reply),
            error => Err(io::Error::from_raw_os_error(-error)),
        };
    }
}

/// Finds the nbd driver. The kernel loads its module if need be.
pub(crate) fn family() -> io::Result<u16> {
    let reply = call(
        CONTROLLER,
        CONTROLLER_GET_FAMILY,
        &[attribute(CONTROLLER_FAMILY_NAME, b"nbd\0")],
    )?;

    find(&reply, CONTROLLER_FAMILY_ID).map(u16::from_ne_bytes)
}

/// Hands one end of a `stream` to the device with this `index`, or to any that is free, and returns the
/// index. sysfs then shows `backend`. Fails with `EBUSY` while the device is open from an earlier connection.
///
/// No timeout is set, so the kernel waits for a slow drive for as long as the stream is open.
pub(super) fn connect(
    index: Option<u32>,
    stream: &UnixStream,
    export: Export,
    backend: &str,
) -> io::Result<u32> {
    let socket = attribute(NBD_SOCKET_FD, &stream.as_raw_fd().to_ne_bytes());
    let mut attributes = vec![
        attribute(NBD_SIZE_BYTES, &export.bytes.to_ne_bytes()),
        attribute(NBD_BLOCK_SIZE_BYTES, &u64::from(BLOCK_BYTES).to_ne_bytes()),
        attribute(NBD_SERVER_FLAGS, &u64::from(export.flags()).to_ne_bytes()),
        attribute(NBD_BACKEND_IDENTIFIER, &[backend.as_bytes(), &[0]].concat()),
        attribute(
            NBD_SOCKETS | NESTED,
            &attribute(NBD_SOCKET_ITEM | NESTED, &socket),
        ),
    ];

    attributes.extend(index.map(|index| attribute(NBD_INDEX, &index.to_ne_bytes())));
    find(&call(family()?, NBD_CONNECT, &attributes)?, NBD_INDEX).map(u32::from_ne_bytes)
}

/// Ends a device's connection. Its requests fail from then on.
pub(crate) fn disconnect(index: u32) -> io::Result<()> {
    call(
        family()?,
        NBD_DISCONNECT,
        &[attribute(NBD_INDEX, &index.to_ne_bytes())],
    )
    .map(drop)
}
