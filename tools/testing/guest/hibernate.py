# SPDX-License-Identifier: GPL-2.0
"""Begins to hibernate, fails if a disc changes after the snapshot, and then calls the hibernation off.

The guest's root file system would not survive frozen devices. So the kernel runs in its test mode
`freezer`, in which it prepares the devices for a snapshot and releases them without taking one.

Usage: hibernate.py DEVICE IMAGE...
  DEVICE  gets a write that stays in its buffer, as from writeback just before the snapshot
  IMAGE   a disc that must not change
"""

import fcntl
import mmap
import os
import sys
import time
from pathlib import Path

SNAPSHOT_FREEZE = 0x3301
SNAPSHOT_CREATE_IMAGE = 0x40043311
# The driver writes out its buffer after 5 idle seconds.
IDLE_SECONDS = 6


def modification_times():
    return {image: os.stat(image).st_mtime_ns for image in sys.argv[2:]}


def pass_devices_through_snapshot():
    fcntl.ioctl(snapshot, SNAPSHOT_CREATE_IMAGE, bytearray(4))


Path("/sys/module/hibernate/parameters/pm_test_delay").write_text("0")
Path("/sys/power/pm_test").write_text("freezer")
device = os.open(sys.argv[1], os.O_WRONLY | os.O_DIRECT)
block = mmap.mmap(-1, 4096)
block.write(b"x" * len(block))

with open("/dev/snapshot", "rb", buffering=0) as snapshot:
    fcntl.ioctl(snapshot, SNAPSHOT_FREEZE)
    pass_devices_through_snapshot()
    before = modification_times()
    os.write(device, block)
    time.sleep(IDLE_SECONDS)
    # The kernel prepares the devices again before it powers off.
    pass_devices_through_snapshot()
    after = modification_times()

changed = [image for image in before if before[image] != after[image]]
assert not changed, f"written after the snapshot: {changed}"
