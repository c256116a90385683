# SPDX-License-Identifier: GPL-2.0
"""Read an image of a `log` volume, by Documentation/format.md alone.

reader.py IMAGE points          list the points: number, end, time, written, origin, name
reader.py IMAGE volume [POINT]  write the contents, at present or at a point, to standard output
"""

import mmap
import struct
import sys
from collections import namedtuple

SECTOR, FRAME = 2048, 512
DATA, ZEROED, SKIP = 1, 2, 3
HAS_ANCHORS, SEALS = 1, 8
M32, M64 = 2**32 - 1, 2**64 - 1
P1, P2, P3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
P4, P5 = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5

Head = namedtuple("Head", "layout flags unit frame at start end sectors key files kept id")
Entry = namedtuple("Entry", "kind sectors address position")
Link = namedtuple("Link", "number covers start end")
Point = namedtuple("Point", "number end time written origin name")
Summary = namedtuple("Summary", "end start before own copy points settled link tables")


def rotate(x, n):
    x &= M64
    return (x << n | x >> 64 - n) & M64


def mix(acc, word):
    return rotate(acc + word * P2, 31) * P1 & M64


def xxh64(data, seed):
    """Hash whole 8-byte words, 32 bytes at least: the format has no other input."""
    words = struct.unpack(f"<{len(data) // 8}Q", data)
    striped = len(words) & ~3
    lanes = [seed + P1 + P2, seed + P2, seed, seed - P1]
    for i in range(striped):
        lanes[i & 3] = mix(lanes[i & 3], words[i])
    h = sum(map(rotate, lanes, (1, 7, 12, 18)))
    for lane in lanes:
        h = (h ^ mix(0, lane)) * P1 + P4
    h += len(data)
    for word in words[striped:]:
        h = rotate(h ^ mix(0, word), 27) * P1 + P4
    h &= M64
    h = (h ^ h >> 33) * P2 & M64
    h = (h ^ h >> 29) * P3 & M64
    return h ^ h >> 32


def require(condition, complaint):
    if not condition:
        sys.exit(f"reader.py: {complaint}")


def known_flags(flags, known):
    require(not flags & 0xFFFF & ~known, f"unknown flags {flags:#x}")


def decode_mapping(body, covers):
    """Yield the entries and the points of one mapping sector."""
    stream = iter(body)

    def number():
        value = shift = 0
        while (byte := next(stream, 0)) & 0x80:
            value |= (byte & 0x7F) << shift
            shift += 7
        return value | byte << shift

    extent_end = run_end = data_end = 0
    fields = [0] * 4
    while first := number():
        sectors, kind = first >> 2, first & 3
        if kind == SKIP:
            run_end += number() + sectors
            yield Entry(SKIP, sectors, 0, run_end - sectors)
        elif kind:
            extent_end += number() + sectors
            position = covers
            if kind == DATA:
                step = number()
                position = data_end + (-(step >> 1) if step & 1 else step >> 1)
                data_end = position + sectors
            yield Entry(kind, sectors, extent_end - sectors, position)
        else:
            require(first in (4, 8), f"unknown mapping entry {first}")
            fields = [(fields[i] + number()) & mask for i, mask in enumerate((M32, M32, M64, M32))]
            origin, flags, length = (number(), number(), number()) if first == 8 else (0, 0, 0)
            known_flags(flags, 0)
            yield Point(*fields, origin, bytes(next(stream) for _ in range(length)))


class Log:
    def __init__(self, image):
        self.image, self.size, self.summaries = image, len(image) // SECTOR, {}
        self.head = head = self.sealed_head() or self.last_head()
        require(head.layout == 1 and head.frame == FRAME and head.unit in (16, 32), "not a log")
        known_flags(head.flags, HAS_ANCHORS)
        top = head.end
        if head.flags & HAS_ANCHORS:
            anchors = [self.record(b"A", head.at + at + 1, head) for at in (256, 288)]
            top = max((struct.unpack_from("<I", a)[0] for a in anchors if a), default=top)
        ends = range(min(top, self.size) // head.unit * head.unit, head.start, -head.unit)
        self.newest = next(filter(None, map(self.summary, ends)), None)
        self.end = self.newest.end if self.newest else head.start
        entries, points = self.walk(self.end, {})
        runs = [range(e.position, e.position + e.sectors) for e in entries if e.kind == SKIP]
        self.skipped = set().union(*runs)
        last = self.newest.points[0].number if self.newest else 0
        self.points = {p.number: p for p in sorted(points) if 0 < p.number <= last}

    def read(self, start, end):
        return self.image[start * SECTOR : end * SECTOR]

    def record(self, kind, end, head=None):
        """Return the sound record that ends at `end`, if there is one."""
        if not 0 < end <= self.size:
            return None
        tag = struct.unpack_from("<8sHHI16sQ", self.image, end * SECTOR - 40)
        magic, version, sectors, start, volume, checksum = tag
        if magic != b"OPTIBLK" + kind or not 0 < sectors <= 16 or start + sectors != end:
            return None
        data = self.read(start, end)
        if (head and volume != head.id) or xxh64(data[:-8], head.key if head else 0) != checksum:
            return None
        require(version <= 1, f"unknown version {version}")
        return data

    def superblock(self, position):
        data = self.record(b"V", position + 1)
        return data and Head(*struct.unpack_from("<8IQ72xII", data), data[-24:-8])

    def head_at(self, at):
        copies = (self.superblock(at + offset) for offset in range(32, 256, 32))
        return next((head for head in copies if head and head.at == at), None)

    def sealed_head(self):
        for end in range(self.size, max(self.size - FRAME, 0), -1):
            # The key is in the head, so the footer must be followed before it can be checked.
            data = self.read(end - 1, end)
            flags, at = struct.unpack_from("<I52xI", data, SECTOR - 128)
            head = data[-40:-32] == b"OPTIBLKS" and flags & SEALS and self.head_at(at)
            if head and self.record(b"S", end, head):
                return head
        return None

    def last_head(self):
        first = self.head_at(0)
        require(first, "no superblock")
        if first.flags & HAS_ANCHORS:
            return first
        heads = filter(None, map(self.superblock, range(65536 + 4 * first.files + 320, 0, -1)))
        return next(head for head in heads if (head.id, head.key) == (first.id, first.key))

    def summary(self, end):
        if end not in self.summaries:
            data = self.record(b"S", end, self.head)
            self.summaries[end] = data and self.decode_summary(data, end)
        return self.summaries[end]

    def decode_summary(self, data, end):
        footer = struct.unpack_from("<IHH8I", data[-128:])
        flags, copied, own, before, start, settled, earlier, *link = footer
        known_flags(flags, 15)
        raw = data[4096 : 4096 + 16 * (copied + own)]
        entries = [Entry(*fields) for fields in struct.iter_unpack("<4I", raw)]
        require(all(e.kind in (DATA, ZEROED, SKIP) or e.kind >= 0x80 for e in entries), "bad entry")
        points = [
            Point(*fields, name.rstrip(b"\0"))
            for *fields, name in struct.iter_unpack("<IIQII8x64s", data[-320:-128])
        ]
        # The summary's own frame comes last, since it also stands for "no earlier frame".
        tables = {earlier // FRAME: data[:SECTOR], (end - 1) // FRAME: data[SECTOR : 2 * SECTOR]}
        own, copy = entries[copied:], entries[:copied]
        return Summary(end, start, before, own, copy, points, settled, Link(*link), tables)

    def summaries_after(self, position):
        unit = self.head.unit
        ends = range(position // unit * unit + unit, self.end + 1, unit)
        return filter(None, map(self.summary, ends))

    def mapping(self, link):
        """Return a mapping record's parent, entries and points, or None if it is lost."""
        sectors = {}
        for position in range(link.start, link.end):
            if data := self.record(b"M", position + 1, self.head):
                number, covers, index, count, *parent, flags = struct.unpack_from("<9I", data)
                if (number, covers) == link[:2]:
                    known_flags(flags, 0)
                    sectors[index] = data[36:-40]
                    if len(sectors) == count:
                        items = [i for s in sectors.values() for i in decode_mapping(s, covers)]
                        entries = [i for i in items if isinstance(i, Entry)]
                        return Link(*parent), entries, [i for i in items if isinstance(i, Point)]
        return None

    def walk(self, at, reverts):
        """Collect entries and points back from `at`; `reverts` maps ends to their origins' ends."""
        entries, points, link = [], [], None
        while at > self.head.start:
            # What a mapping record covers may end inside the segment that was just read.
            if link and link.number and link.covers >= at and (record := self.mapping(link)):
                at = link.covers
                link, found, listed = record
                entries += found
                points += listed
                back = link.covers if link.number else self.head.start
            elif at in reverts:
                back, link = reverts[at], None
            else:
                summary = next(self.summaries_after(at - 1), None)
                require(summary and summary.before < at, f"no summary for the log before {at}")
                lost = summary.start >= at
                entries += [e for e in (summary.copy if lost else summary.own) if e.position < at]
                points += summary.points
                back = summary.before if lost else summary.start
                link = summary.link if summary.link.covers <= at else None
            require(back < at, f"the log does not lead back from {at}")
            at = back
        return entries, points

    def sound(self, address, position):
        frame, index = divmod(position, FRAME)
        tables = (s.tables[frame] for s in self.summaries_after(position) if frame in s.tables)
        table = next(tables, None)
        seed = self.head.key ^ (address << 32 | position)
        checksum = xxh64(self.read(position, position + 1), seed)
        return table and struct.unpack_from("<I", table, 4 * index)[0] == checksum & M32

    def contents(self, end):
        reverts = {p.end: self.points[p.origin].end for p in self.points.values() if p.origin}
        winners = {}
        for kind, sectors, first, start in self.walk(end, reverts)[0]:
            for address in range(first, first + sectors) if kind in (DATA, ZEROED) else ():
                position = start + address - first if kind == DATA else start
                if kind == DATA and (
                    position in self.skipped
                    or (position >= self.newest.settled and not self.sound(address, position))
                ):
                    continue
                winners[address] = max(winners.get(address, (0, False)), (position, kind == DATA))
        for address in range(self.head.sectors):
            position, is_data = winners.get(address, (None, False))
            if is_data:
                require(self.sound(address, position), f"sector {address} at {position} is bad")
                yield self.read(position, position + 1)
            elif position is None and address < self.head.kept:
                yield self.read(address, address + 1)
            else:
                yield bytes(SECTOR)


def main(arguments):
    if arguments[1:] != ["points"] and not (arguments[1:2] == ["volume"] and len(arguments) <= 3):
        sys.exit(__doc__)
    with open(arguments[0], "rb") as file:
        log = Log(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    if arguments[1] == "points":
        sys.stdout.buffer.writelines(b"%d %d %d %d %d %s\n" % p for p in log.points.values())
        return
    ends = {str(number): point.end for number, point in log.points.items()}
    require(all(number in ends for number in arguments[2:]), "no such point")
    sys.stdout.buffer.writelines(log.contents(ends[arguments[2]] if arguments[2:] else log.end))


if __name__ == "__main__":
    main(sys.argv[1:])
