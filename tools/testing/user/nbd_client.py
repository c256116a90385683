# SPDX-License-Identifier: GPL-2.0
"""Sends requests that no real client would send to the server on a socket, and checks its answers."""

import socket
import struct
import sys

READ, WRITE, FLUSH, TRIM = 0, 1, 3, 4
EINVAL, ENOSPC = 22, 28


def receive(connection, size):
    return connection.recv(size, socket.MSG_WAITALL)


def connect():
    """Return a connection after the oldest handshake, and the export's size."""
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(sys.argv[1])
    assert receive(connection, 18)[:8] == b"NBDMAGIC"
    connection.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0))
    return connection, struct.unpack(">QH", receive(connection, 10))[0]


def header(kind, offset, length, flags=0, magic=0x25609513):
    return struct.pack(">IHHQQI", magic, flags, kind, 7, offset, length)


def error_of(connection, request):
    connection.sendall(request)
    _, error, cookie = struct.unpack(">IIQ", receive(connection, 16))
    assert cookie == 7
    return error


def is_ended(connection):
    try:
        return receive(connection, 1) == b""
    except ConnectionResetError:
        return True


bystander, size = connect()
for request, error in [
    (header(READ, 512, 2048), EINVAL),
    (header(READ, size, 2048), EINVAL),
    (header(READ, 2**64 - 2048, 4096), EINVAL),
    (header(READ, 0, 0), EINVAL),
    (header(READ, 0, 2048, flags=0x100), EINVAL),
    (header(WRITE, 0, 512) + bytes(512), EINVAL),
    (header(WRITE, size - 2048, 4096) + bytes(4096), ENOSPC),
    (header(99, 0, 2048), EINVAL),
    (header(TRIM, 100, 3000), 0),
]:
    assert error_of(bystander, request) == error, request[:28]

for request in [header(WRITE, 0, 2048, magic=1) + bytes(2048), header(WRITE, 0, 2**31), b"\xff" * 100]:
    offender, _ = connect()
    offender.sendall(request)
    assert is_ended(offender), request[:28]

# A write that is cut short, and reads whose replies nobody takes.
for request in [header(WRITE, 0, 8192) + bytes(4096), header(READ, 0, 2**20) * 50]:
    offender, _ = connect()
    offender.sendall(request)
    offender.close()
assert error_of(bystander, header(FLUSH, 0, 0)) == 0
