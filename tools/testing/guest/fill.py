# SPDX-License-Identifier: GPL-2.0
"""Workloads that fill the disc that is mounted on FOLDER.

Usage: fill.py work FOLDER SEED   copy, move and delete until it is full; print what must be there
       fill.py compare FOLDER     compare it with that list, from standard input
       fill.py race FOLDER PID    write while the follower PID is stopped; print the size
       fill.py populate FOLDER    make 40,000 empty files
       fill.py rename FOLDER      rename and sync until that fails; print the last name
       fill.py overwrite FOLDER   overwrite and sync an open file until that fails; print its text
"""

import errno
import itertools
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
import zlib
from pathlib import Path

MIB = 1 << 20


def succeeds(*command):
    """Runs a command, which may fail only for lack of space."""
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0 or "No space left" in result.stderr, result
    return result.returncode == 0


def room_left():
    """The bytes that the only attached disc can still take, less those that are held back for its sessions."""
    (device,) = (path.parent for path in Path("/sys/kernel/config/optiblk").glob("*/room"))
    fields = dict(line.split("=", 1) for name in ("room", "status") for line in (device / name).read_text().splitlines())
    return int(fields["left_bytes"]) - int(os.environ["SESSIONS"]) * int(fields["publish_cost_bytes"]) // 2


def work(folder, seed):
    dice = random.Random(seed)
    size = os.statvfs(folder)
    largest = size.f_blocks * size.f_frsize // 12
    noise = dice.randbytes(MIB)
    # A name has a checksum, or None if it must be absent.
    expected, failures, source = {}, 0, Path("source")

    # The file system can also be full while the disc is not. The margin has 8 MiB.
    while failures < 8 or (failures < 80 and room_left() > 12 * MIB):
        present = [name for name, checksum in expected.items() if checksum is not None]
        action = dice.choice(["cp", "cp", "cp", "mv", "replace", "rename", "rm"] if present else ["cp"])
        name = dice.choice(present) if action in ("replace", "rm") else f"{dice.getrandbits(48):x}"

        if action == "rm":
            assert succeeds("rm", folder / name)
            expected[name] = None
        elif action == "rename":
            old = dice.choice(present)
            if succeeds("mv", folder / old, folder / name):
                expected[name], expected[old] = expected[old], None
        else:
            length = dice.randrange(dice.choice([20_000, MIB, largest, largest]))
            data = ((dice.randbytes(9) + noise) * (length // MIB + 1))[:length]
            source.write_bytes(data)
            if succeeds("mv" if action == "mv" else "cp", source, folder / name):
                expected[name] = zlib.crc32(data)
            else:
                assert source.exists()
                assert succeeds("rm", "-f", folder / name)
                expected[name] = None
                failures += 1
    json.dump(expected, sys.stdout)


def compare(folder):
    expected = json.load(sys.stdin)
    paths = {name: folder / name for name in expected}
    found = {name: zlib.crc32(path.read_bytes()) if path.exists() else None for name, path in paths.items()}

    assert found == expected, {name for name in expected if found[name] != expected[name]}
    assert None in expected.values() and len(set(expected.values())) > 5, expected


def race(folder, follower):
    def wake_follower():
        """Lets the follower go on only when the writer has stood still at the margin."""
        before = None
        while (left := room_left()) != before or left > 16 * MIB:
            before = left
            time.sleep(2)
        os.kill(int(follower), signal.SIGCONT)

    threading.Thread(target=wake_follower, daemon=True).start()
    file, size = os.open(folder / "racer", os.O_WRONLY | os.O_CREAT), 0
    try:
        while True:
            size += os.write(file, b"x" * (MIB // 8))
    except OSError as error:
        assert error.errno == errno.ENOSPC, error
    print(size)


def populate(folder):
    for number in range(40_000):
        if number % 100 == 0:
            parent = folder / str(number)
            parent.mkdir(parents=True)
        os.mknod(parent / str(number), 0o644)


def rename(folder):
    name, directory = "0", os.open(folder, os.O_RDONLY)
    (folder / name).touch()
    try:
        for number in itertools.count(1):
            (folder / name).rename(folder / str(number))
            name = str(number)
            (folder / name).chmod(0o600 + number % 2)
            os.fsync(directory)
    except OSError as error:
        assert error.errno == errno.EROFS, error
    print(name)


def overwrite(folder):
    file, last = os.open(folder / "file", os.O_WRONLY | os.O_CREAT), None
    try:
        for number in itertools.count():
            os.pwrite(file, f"{number}\n".encode().ljust(MIB // 8), 0)
            last = number
            os.fsync(file)
    except OSError as error:
        assert error.errno in (errno.EIO, errno.EROFS), error
    print(last)


actions = {action.__name__: action for action in (work, compare, race, populate, rename, overwrite)}
actions[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
