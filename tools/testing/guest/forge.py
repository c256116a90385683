# SPDX-License-Identifier: GPL-2.0
"""Have a newly formatted image claim something, under good checksums. Its head must lie at 0.

forge.py IMAGE end N       the room ends at sector N
forge.py IMAGE zeroes N    N entries zero the whole volume
forge.py IMAGE entries N   a summary or a page counts N entries, and has none (log, slip)
forge.py IMAGE points N    the newest point has this number (log)
forge.py IMAGE skip N      a skip run has N sectors (log)
forge.py IMAGE mapping N   a mapping record has N sectors (log)
forge.py IMAGE chain N     each of N mapping records lies behind most of the log (log)
forge.py IMAGE replaced N  N single sectors are replaced (mdt)
forge.py IMAGE marked N    N packets have a lost sector (mdt)
forge.py IMAGE groups N    N groups come before the newest (slip)
"""

import ctypes
import os
import sys
from struct import pack, pack_into, unpack_from

SECTOR, TAG, FRAME = 2048, 40, 512
SUPERBLOCKS, ANCHORS = range(32, 256, 32), (256, 288)

xxh64 = ctypes.CDLL("libxxhash.so.0").XXH64
xxh64.argtypes, xxh64.restype = (ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64), ctypes.c_uint64


def words(*values):
    return pack(f"<{len(values)}I", *values)


def varint(value):
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + varint(value >> 7)


def parts(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]


class Volume:
    def __init__(self, image, head):
        self.image, self.head = image, head
        self.unit, _, _, self.start, self.room_end, self.sectors, self.key = unpack_from("<6IQ", head, 8)
        self.places = unpack_from("<9I", head, 116)

    def record(self, kind, at, body, sectors=1):
        data = bytes(body).ljust(sectors * SECTOR - TAG, b"\0")
        data += b"OPTIBLK" + kind + pack("<HHI", 1, sectors, at) + self.head[-24:-8]
        return data + pack("<Q", xxh64(data, len(data), 0 if kind == b"V" else self.key))

    def put(self, kind, at, body, sectors=1):
        os.pwrite(self.image, self.record(kind, at, body, sectors), at * SECTOR)

    def end(self, sector):
        body = bytearray(self.head[:-TAG])
        pack_into("<I", body, 24, sector)
        for at in SUPERBLOCKS:
            self.put(b"V", at, body)


class Log(Volume):
    def summary(self, end, entries=b"", count=0, previous=None, point=0, link=(0, 0, 0, 0)):
        """Write the newest summary. Its segment begins at `previous`, or with the log."""
        previous = previous or self.start
        body = (bytes(2 * SECTOR) + entries).ljust(16 * SECTOR - 320, b"\0") + words(point, end).ljust(192, b"\0")
        body += pack("<IHH", 7, 0, count) + words(previous, previous, previous, (end - 1) // FRAME * FRAME, *link)
        self.put(b"S", end - 16, body, 16)
        for at in ANCHORS:
            self.put(b"A", at, words(end))

    def zeroes(self, count):
        for index, part in enumerate(parts(range(count), FRAME)):
            previous = self.start + 16 * index
            entries = words(2, self.sectors, 0, previous) * len(part)
            self.summary(previous + 16, entries, len(part), previous)

    def entries(self, count):
        self.summary(self.start + 16, count=count)

    def points(self, number):
        self.summary(self.room_end, point=number)

    def skip(self, sectors):
        self.summary(self.start + 16, words(3, sectors, 0, self.start), 1)

    def mapping(self, sectors):
        at = self.start + 16
        self.put(b"M", at, words(1, at, 0, sectors))
        self.summary(self.room_end, previous=at, link=(1, at, at, self.room_end - 16))

    def chain(self, count):
        link = (0, 0, 0, 0)
        for number in range(1, count + 1):
            covered, at = self.start + 16 * number, self.room_end - 17 - count + number
            self.put(b"M", at, words(number, covered, 0, 1, *link))
            link = (number, covered, covered, at + 1)
        self.summary(self.room_end, previous=covered, link=link)


class Mdt(Volume):
    def table(self, kind, step, values):
        """Write a defect table whose keys lie `step` apart from the data's start on."""
        pages, data = parts(values, 320), self.places[6]
        past_the_journal = varint(9) + varint(1000)
        for index, sheet in enumerate(parts(list(enumerate(pages)), self.unit // 4)):
            at, quarter = self.places[1] + index * self.unit, b""
            for offset, (number, page) in enumerate(sheet):
                first = data + number * 320 * step
                body = past_the_journal + varint(first << 5 | kind)
                body += varint(step << 5 | kind).join(map(varint, page))
                header = pack("<QQIIHH", 1000, 0, number, len(pages), 0, len(body))
                quarter += self.record(b"F", at + offset, header + body)
            os.pwrite(self.image, quarter.ljust(self.unit // 4 * SECTOR, b"\0") * 4, at * SECTOR)

    def zeroes(self, count):
        self.table(6, 0, [self.sectors // self.unit * self.unit] * count)

    def replaced(self, count):
        self.table(0, 1, range(self.places[7], self.places[7] + count))

    def marked(self, count):
        self.table(2, self.unit, [1] * count)


class Slip(Volume):
    def page(self, index, first, count, entries=b"", group=0):
        """Write a page behind the two of formatting, as the last of a commit."""
        block, spares, start = self.places[1], *self.places[6:8]
        at = start + (2 + index) * block
        place = (at, 0, start, at) if group else (start, 0, 0, 0)
        header = words(1 << 16, first, count, group, first + count, *place, spares)
        self.put(b"P", at, header.ljust(64, b"\0") + entries, block)

    def zeroes(self, count):
        entry = words(2, self.sectors, 0, self.places[6], 0, 0, 0)
        for index, part in enumerate(parts(range(count), 64)):
            self.page(index, part.start, len(part), entry * len(part))

    def entries(self, count):
        self.page(0, 0, count)

    def groups(self, count):
        self.page(0, 0, 0, group=count)


def main(path, claim, number):
    image = os.open(path, os.O_RDWR)
    head = os.pread(image, SECTOR, SUPERBLOCKS[0] * SECTOR)
    volume = {1: Log, 2: Mdt, 3: Slip}[head[0]](image, head)
    getattr(volume, claim)(int(number))


main(*sys.argv[1:])
