# SPDX-License-Identifier: GPL-2.0
"""Writes and reads a device with direct I/O while another process keeps changing the buffer."""

import mmap
import os
import signal
import sys

SIZE = 1 << 20

buffer = mmap.mmap(-1, SIZE)
device = os.open(sys.argv[1], os.O_RDWR | os.O_DIRECT)
scribbler = os.fork()
while scribbler == 0:
    for byte in range(256):
        buffer[:] = bytes([byte]) * SIZE
try:
    for offset in range(0, 16 * SIZE, SIZE):
        assert os.pwritev(device, [buffer], offset) == SIZE
        os.fsync(device)
        assert os.preadv(device, [buffer], offset) == SIZE
finally:
    os.kill(scribbler, signal.SIGKILL)
    os.waitpid(scribbler, 0)
