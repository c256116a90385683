# SPDX-License-Identifier: GPL-2.0
"""Tries every CD-ROM, SCSI and block ioctl as a user who may only read. Prints those that succeed.

Usage: ioctls.py DEVICE
"""

import contextlib
import ctypes
import fcntl
import os
import struct
import sys

SG_IO, CDROM_SEND_PACKET, NOBODY = 0x2285, 0x5393, 65534

device = os.open(sys.argv[1], os.O_RDONLY | os.O_NONBLOCK)
os.setuid(NOBODY)
write = bytes([0x2A, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0])
cdb, data = (ctypes.create_string_buffer(part) for part in (write, bytes(32768)))
arguments = {
    SG_IO: struct.pack("iiBBHIPP", ord("S"), -2, 10, 0, 0, 32768, *map(ctypes.addressof, (data, cdb))),
    CDROM_SEND_PACKET: struct.pack("12sPIiPB", write, ctypes.addressof(data), 32768, 0, 0, 1),
}
# The others get the range that a discard takes.
first_mebibyte = struct.pack("QQ", 0, 1 << 20)
for command in [*range(0x1200, 0x1300), *range(0x2200, 0x2300), *range(0x5300, 0x5400)]:
    with contextlib.suppress(OSError):
        fcntl.ioctl(device, command, arguments.get(command, first_mebibyte).ljust(1024, b"\0"))
        print(f"{command:x}")
