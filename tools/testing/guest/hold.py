# SPDX-License-Identifier: GPL-2.0
"""Keeps a device open and mapped while a command swaps its disc, and waits for the new one's bytes.

Usage: hold.py DEVICE OLD_IMAGE NEW_IMAGE COMMAND...
"""

import mmap
import os
import subprocess
import sys
import time
from pathlib import Path

old, new = (Path(name).read_bytes() for name in sys.argv[2:4])
device = os.open(sys.argv[1], os.O_RDONLY)
mapped = mmap.mmap(device, len(old), prot=mmap.PROT_READ)
assert mapped[:] == old
subprocess.run(sys.argv[4:], check=True)

deadline = time.monotonic() + 20
while True:
    try:
        if os.pread(device, 4096, 0) == new[:4096]:
            break
    except OSError:
        pass
    assert time.monotonic() < deadline
    time.sleep(0.1)
assert os.pread(device, len(new), 0) == new
assert mapped[:] == new
