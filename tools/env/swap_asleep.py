#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Each time that a guest suspends, puts the next image into one of its drives and wakes the guest.

Usage: swap_asleep.py MONITOR_SOCKET DRIVE IMAGE...
"""

import json
import socket
import sys
import time

CONNECT_TRIES = 1200


def connect(path: str) -> socket.socket:
    """Waits for QEMU to listen."""
    monitor = socket.socket(socket.AF_UNIX)
    for _ in range(CONNECT_TRIES):
        if monitor.connect_ex(path) == 0:
            return monitor
        time.sleep(0.1)
    sys.exit("swap_asleep.py: QEMU has not opened its monitor")


def main(path: str, drive: str, images: list[str]) -> None:
    monitor = connect(path)

    def execute(command: str, **arguments: object) -> None:
        monitor.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())

    execute("qmp_capabilities")
    for line in monitor.makefile():
        message = json.loads(line)
        if "error" in message:
            print(f"swap_asleep.py: {message['error']}", file=sys.stderr)
        if message.get("event") == "SUSPEND":
            if images:
                image = images.pop(0)
                execute("blockdev-change-medium", device=drive, filename=image, format="raw", force=True)
            execute("system_wakeup")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3:])
