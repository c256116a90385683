#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Read an image of an optiblk disc, with nothing but Python 3.9 or later.

optiblk-reader.py IMAGE volume [POINT] >FILE
    Write the volume, at present or at a point of its history. FILE is then an ordinary disk image.
optiblk-reader.py IMAGE points
    List the points of a log: number, end, time, sectors written, origin and name.
optiblk-reader.py IMAGE repair >FILE
    Write the image again, with all that its parity can give back. Use FILE as IMAGE from then on.

Sectors that fail their checksum are written as they are and listed, and the exit status is then 1.
The status is also 1 if the newest changes may be lost, and FILE may then hold older data.
This program follows optiblk-format.txt, which lies beside it on the disc.
"""

from __future__ import annotations

import mmap
import struct
import sys
from array import array
from collections.abc import Iterable, Iterator
from typing import NamedTuple, NoReturn

SECTOR = 2048
ZEROS = bytes(SECTOR)
MASK32, MASK64 = 2**32 - 1, 2**64 - 1

# The contents of one sector of a volume, and whether they are right.
Sector = tuple[bytes, bool]

# Only the log layout has parity, so no complaint about another layout ends with this advice.
TRY_REPAIR = "; if the volume is a log with parity, run 'optiblk-reader.py IMAGE repair >FILE' and use FILE"

# In a superblock or a summary, an unknown flag among these forbids only writing.
WRITER_FLAGS = 0xF000


def fail(complaint: str) -> NoReturn:
    sys.exit(f"optiblk-reader.py: {complaint}")


def check_flags(flags: int, known: int) -> None:
    """Refuse a record with a flag that a reader has to know."""
    if flags & 0xFFFF & ~known:
        fail(f"the disc has a newer format, with the flags {flags:#x}")


def number(stream: Iterator[int]) -> int:
    """Decode one unsigned LEB128 number, which is 0 at the end of the stream."""
    value = shift = 0
    while (byte := next(stream, 0)) & 0x80:
        value |= (byte & 0x7F) << shift
        shift += 7
    return value | byte << shift


# Checksums

PRIME1, PRIME2, PRIME3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
PRIME4 = 0x85EBCA77C2B2AE63
PACKET_PRIME = 4_294_967_291


def rotate(value: int, bits: int) -> int:
    value &= MASK64
    return (value << bits | value >> 64 - bits) & MASK64


def mix(lane: int, words: Iterable[int]) -> int:
    for word in words:
        lane = (lane + word * PRIME2) & MASK64
        lane = (lane << 31 | lane >> 33) * PRIME1 & MASK64
    return lane


def xxh64(data: bytes, seed: int) -> int:
    """Compute XXH64 of whole 8-byte words, 32 bytes at least. The format has no other input."""
    words = struct.unpack(f"<{len(data) // 8}Q", data)
    striped = len(words) & ~3
    starts = (seed + PRIME1 + PRIME2, seed + PRIME2, seed, seed - PRIME1)
    lanes = [mix(start, words[index:striped:4]) for index, start in enumerate(starts)]
    value = sum(map(rotate, lanes, (1, 7, 12, 18)))
    for lane in lanes:
        value = (value ^ mix(0, [lane])) * PRIME1 + PRIME4
    value += len(data)
    for word in words[striped:]:
        value = rotate(value ^ mix(0, [word]), 27) * PRIME1 + PRIME4
    value &= MASK64
    value = (value ^ value >> 33) * PRIME2 & MASK64
    value = (value ^ value >> 29) * PRIME3 & MASK64
    return value ^ value >> 32


def packet_checksum(sectors: Iterable[bytes], key: int, first: int) -> int:
    """Compute the checksum of mdt and slip, for sectors that belong at the position `first`."""
    plain = weighted = 0
    for index, sector in enumerate(sectors):
        if sector != ZEROS:
            value = xxh64(sector, key ^ (first + index)) % (PACKET_PRIME - 1) + 1
            plain, weighted = plain + value, weighted + value * (index + 1)
    return plain % PACKET_PRIME | weighted % PACKET_PRIME << 32


# The head

LOG, MDT, SLIP = 1, 2, 3
HAS_ANCHORS, IS_LATER_HEAD, IS_COPY = 1, 2, 4
FRAME = 512


class Head(NamedTuple):
    layout: int
    flags: int
    unit: int
    frame: int
    at: int
    start: int
    end: int
    sectors: int
    key: int
    files: int
    fields: bytes
    id: bytes


def is_sound(record: bytes, key: int) -> bool:
    version, checksum = struct.unpack_from("<H22xQ", record, len(record) - 32)
    if xxh64(record[:-8], key) != checksum:
        return False
    if version > 1:
        fail(f"the disc has the newer format version {version}")
    return True


class Disc:
    """The sectors and records of an image."""

    def __init__(self, image: mmap.mmap) -> None:
        self.image, self.size = image, len(image) // SECTOR
        # The sectors that a repair has moved or has reconstructed.
        self.replaced: dict[int, bytes] = {}
        self.doubts: set[str] = set()

    def doubt(self, cause: str) -> None:
        """Report that the newest changes may be lost. Reading goes on, since older data is better than none."""
        if cause not in self.doubts:
            self.doubts.add(cause)
            print(f"optiblk-reader.py: {cause}, so the output may hold older data", file=sys.stderr)

    def read(self, start: int, sectors: int = 1) -> bytes:
        """Return sectors of the image, with zeros for those that it lacks."""
        if sectors > 1:
            return b"".join(map(self.read, range(start, start + sectors)))
        return self.replaced.get(start) or self.image[start * SECTOR : (start + 1) * SECTOR].ljust(SECTOR, b"\0")

    def tagged(self, kind: bytes, end: int, shift: int = 0) -> bytes | None:
        """Return the unchecked record that ends at `end`, or its copy that lies `shift` sectors later."""
        if not 0 < end + shift <= self.size:
            return None
        magic, sectors, start = struct.unpack_from("<8s2xHI", self.read(end + shift - 1), SECTOR - 40)
        if magic != b"OPTIBLK" + kind or not 0 < sectors <= 32 or start + sectors != end:
            return None
        return self.read(start + shift, sectors)

    def record(self, kind: bytes, end: int, head: Head | None, shift: int = 0) -> bytes | None:
        """Return such a record if it is sound, and belongs to the volume with this `head`."""
        data = self.tagged(kind, end, shift)
        return data if data and (not head or data[-24:-8] == head.id) and is_sound(data, head.key if head else 0) else None

    def superblock(self, position: int) -> Head | None:
        if data := self.record(b"V", position + 1, None):
            return Head._make((*struct.unpack_from("<8IQ72xI36s", data), data[-24:-8]))
        return None

    def head_at(self, at: int) -> Head | None:
        copies = (self.superblock(at + offset) for offset in range(32, 256, 32))
        return next((head for head in copies if head and head.at == at), None)

    def head_named_at_end(self) -> Head | None:
        """Return the head that a sealing summary or a later head in the last sectors names."""
        for end in range(self.size, max(self.size - FRAME, 0), -1):
            later = self.superblock(end - 1)
            if later and later.flags & IS_LATER_HEAD:
                return later
            # The key is in the head, so the footer must be followed before it can be checked.
            data = self.read(end - 1)
            flags, at = struct.unpack_from("<I52xI", data, SECTOR - 128)
            head = self.head_at(at) if data[-40:-32] == b"OPTIBLKS" and flags & SEALS else None
            if head and self.record(b"S", end, head):
                return head
        return None

    def head(self) -> Head:
        first = self.head_at(0)
        if first and (first.layout != LOG or first.flags & HAS_ANCHORS):
            return first
        if named := self.head_named_at_end():
            return named
        # A disc that began with another recording has its head anywhere.
        last = 65536 + 4 * first.files + 320 if first else self.size
        for head in filter(None, map(self.superblock, range(last, 0, -1))):
            if head.start and (not first or (head.id, head.key) == (first.id, first.key)):
                return head
        fail("the image has no superblock of a volume, so it is damaged or of another kind of disc" + TRY_REPAIR)


# The log layout

DATA, ZEROED, SKIP = 1, 2, 3
SEALS = 8


class Entry(NamedTuple):
    kind: int
    sectors: int
    address: int
    position: int


class Link(NamedTuple):
    number: int
    covers: int
    start: int
    end: int


class Point(NamedTuple):
    number: int
    end: int
    time: int
    written: int
    origin: int
    name: bytes


class Summary(NamedTuple):
    end: int
    start: int
    start_before: int
    own: list[Entry]
    repeated: list[Entry]
    points: list[Point]
    settled: int
    link: Link
    tables: dict[int, bytes]
    area: range
    moves: range


def decode_summary(data: bytes, end: int) -> Summary:
    flags, repeated, own, before, start, settled, earlier, *link = struct.unpack_from("<IHH8I", data[-128:])
    check_flags(flags, 31 | WRITER_FLAGS)
    entries = list(map(Entry._make, struct.iter_unpack("<4I", data[4096 : 4096 + 16 * (repeated + own)])))
    if any(entry.kind not in (DATA, ZEROED, SKIP) and entry.kind < 0x80 for entry in entries):
        fail("the disc has a newer format, with an unknown kind of entry")
    points = []
    for *fields, point_flags, name in struct.iter_unpack("<IIQIII4x64s", data[-320:-128]):
        check_flags(point_flags, 0)
        points.append(Point._make((*fields, name.rstrip(b"\0"))))
    # The summary's own frame comes last, since it also stands for "no earlier frame".
    tables = {earlier // FRAME: data[:SECTOR], (end - 1) // FRAME: data[SECTOR : 2 * SECTOR]}
    area, moves = (range(*struct.unpack_from("<II", data[-128:], offset)) for offset in (60, 76))
    return Summary(end, start, before, entries[repeated:], entries[:repeated], points, settled, Link(*link), tables, area, moves)


def decode_moves(data: bytes) -> Iterator[tuple[int, int]]:
    """Yield the old and the new position of each sector that one sector of a table of moves lists."""
    for old, sectors, new in struct.iter_unpack("<3I", data[8 : 8 + 12 * 166]):
        yield from ((old + index, new + index) for index in range(sectors) if old < 2**30)


def decode_mapping(body: bytes, covers: int) -> Iterator[Entry | Point]:
    """Yield the entries and the points of one mapping sector."""
    stream = iter(body)
    extent_end = run_end = data_end = 0
    fields = [0] * 4
    while first := number(stream):
        sectors, kind = first >> 2, first & 3
        if kind == SKIP:
            run_end += number(stream) + sectors
            yield Entry(SKIP, sectors, 0, run_end - sectors)
        elif kind:
            extent_end += number(stream) + sectors
            position = covers
            if kind == DATA:
                step = number(stream)
                position = data_end + (-(step >> 1) if step & 1 else step >> 1)
                data_end = position + sectors
            yield Entry(kind, sectors, extent_end - sectors, position)
        elif first in (4, 8):
            masks = (MASK32, MASK32, MASK64, MASK32)
            fields = [(field + number(stream)) & mask for field, mask in zip(fields, masks)]
            origin, flags, length = (number(stream) if first == 8 else 0 for _ in range(3))
            check_flags(flags, 0)
            yield Point._make((*fields, origin, bytes(next(stream) for _ in range(length))))
        else:
            fail("the disc has a newer format, with an unknown kind of entry")


class Log:
    def __init__(self, disc: Disc, head: Head) -> None:
        self.disc, self.head = disc, head
        self.summaries: dict[int, Summary | None] = {}
        top = head.end
        if head.flags & HAS_ANCHORS:
            anchors = [disc.record(b"A", head.at + at + 1, head) for at in (256, 288)]
            top = max((struct.unpack_from("<I", anchor)[0] for anchor in anchors if anchor), default=top)
        ends = range(min(top, disc.size) // head.unit * head.unit, head.start, -head.unit)
        self.newest = next(filter(None, map(self.summary, ends)), None)
        self.end = self.newest.end if self.newest else head.start
        for position in self.newest.moves if self.newest else ():
            disc.replaced.update((old, disc.read(new)) for old, new in decode_moves(disc.record(b"X", position + 1, head) or ZEROS))
        entries, points = self.walk(self.end, {})
        self.skipped = bytearray(self.end)
        for run in (entry for entry in entries if entry.kind == SKIP):
            for position in range(run.position, min(run.position + run.sectors, self.end)):
                self.skipped[position] = 1
        last = self.newest.points[0].number if self.newest else 0
        self.points = {point.number: point for point in sorted(points) if 0 < point.number <= last}

    def summary(self, end: int) -> Summary | None:
        if end not in self.summaries:
            data = self.disc.record(b"S", end, self.head)
            self.summaries[end] = decode_summary(data, end) if data else None
        return self.summaries[end]

    def summaries_after(self, position: int) -> Iterator[Summary]:
        unit = self.head.unit
        return filter(None, map(self.summary, range(position // unit * unit + unit, self.end + 1, unit)))

    def mapping(self, link: Link) -> tuple[Link, list[Entry | Point]] | None:
        """Return a mapping record's parent and contents, or None if the record is lost."""
        bodies = {}
        for position in range(link.start, link.end):
            if data := self.disc.record(b"M", position + 1, self.head):
                record, covers, index, count, *parent, flags = struct.unpack_from("<9I", data)
                if (record, covers) == (link.number, link.covers):
                    check_flags(flags, 0)
                    bodies[index] = data[36:-40]
                    if len(bodies) == count:
                        return Link(*parent), [item for body in bodies.values() for item in decode_mapping(body, covers)]
        return None

    def walk(self, at: int, reverts: dict[int, int]) -> tuple[list[Entry], list[Point]]:
        """Collect entries and points back from `at`. `reverts` maps ends to the ends of their origins."""
        entries: list[Entry] = []
        points: list[Point] = []
        link, area = None, range(0)
        while at > self.head.start:
            # What a mapping record covers may end inside the segment that was just read.
            if link and link.number and link.covers >= at and (record := self.mapping(link)):
                at = link.covers
                link, items = record
                entries += [item for item in items if isinstance(item, Entry)]
                points += [item for item in items if isinstance(item, Point)]
                back = link.covers if link.number else self.head.start
            elif at in reverts:
                back, link = reverts[at], None
            elif at - 1 in area and not self.summary(at):
                back, link = area.start, None
            else:
                summary = next(self.summaries_after(at - 1), None)
                if not summary or summary.start_before >= at:
                    fail(f"the image is damaged: no summary describes the log before position {at}" + TRY_REPAIR)
                is_repeat = summary.start >= at
                entries += [entry for entry in (summary.repeated if is_repeat else summary.own) if entry.position < at]
                points += summary.points
                area = summary.area
                back = summary.start_before if is_repeat else summary.start
                link = summary.link if summary.link.covers <= at else None
            if back >= at:
                fail(f"the image is damaged: the log does not lead back from position {at}" + TRY_REPAIR)
            at = back
        return entries, points

    def sector(self, address: int, position: int) -> Sector:
        frame, index = divmod(position, FRAME)
        tables = (summary.tables[frame] for summary in self.summaries_after(position) if frame in summary.tables)
        data, table = self.disc.read(position), next(tables, ZEROS)
        checksum = xxh64(data, self.head.key ^ (address << 32 | position)) & MASK32
        return data, struct.unpack_from("<I", table, 4 * index)[0] == checksum

    def contents(self, end: int) -> Iterator[Sector]:
        """Yield the volume as it was when the log ended at `end`."""
        reverts = {point.end: self.points[point.origin].end for point in self.points.values() if point.origin}
        settled = self.newest.settled if self.newest else 0
        # For each address, twice the position of the entry that wins, plus 1 if that is data.
        winners = array("I", [0]) * self.head.sectors
        for kind, sectors, first, start in self.walk(end, reverts)[0]:
            for address in range(first, first + sectors) if kind in (DATA, ZEROED) else ():
                position = start + address - first
                if kind == ZEROED:
                    winners[address] = max(winners[address], 2 * start)
                elif not self.skipped[position] and (position < settled or self.sector(address, position)[1]):
                    winners[address] = max(winners[address], 2 * position + 1)
        (kept,) = struct.unpack_from("<I", self.head.fields)
        for address, winner in enumerate(winners):
            if winner & 1:
                yield self.sector(address, winner // 2)
            else:
                yield self.disc.read(address) if not winner and address < kept else ZEROS, True


# The mdt layout

REPLACED_SECTOR, REPLACED_PACKET, LOST, CHECKSUM, ZEROED_PACKETS, IMAGE, VERSION, JOURNAL = 0, 1, 2, 5, 6, 7, 8, 9
INTENT = 1
LATER_KIND, DEFERRED = 11, 0x44
LOST_TEXT = b"optiblk: lost.\r\n" * 128
CHECKSUMS_IN_PAGE = 247


class Page(NamedTuple):
    counter: int
    random: int
    place: int
    pages: int
    flags: int
    body: bytes


def table_entries(pages: list[Page]) -> Iterator[tuple[int, int, int]]:
    """Yield the kind, key and value of each entry."""
    for page in pages:
        stream, key = iter(page.body), 0
        # Each number ends with a byte below 80h.
        for _ in range(sum(byte < 0x80 for byte in page.body) // 2):
            first, value = number(stream), number(stream)
            key += -(first >> 5) if first & 16 else first >> 5
            if first & 15 == LATER_KIND and value != DEFERRED:
                fail("the disc has a newer format, with an unknown kind of entry")
            yield first & 15, key, value


def whole_sets(pages: Iterable[Page]) -> list[list[Page]]:
    """Return the tables or transactions that have all of their pages, by counter and then by the last place."""
    sets: dict[tuple[int, int, int], dict[int, Page]] = {}
    for page in pages:
        stamp = (page.counter, page.flags, page.random)
        sets[stamp] = {**sets.pop(stamp, {}), page.place: page}
    whole = [sorted(found.values()) for found in sets.values() if len(found) == min(found.values()).pages]
    return sorted(whole, key=lambda found: found[0].counter)


class Intent:
    """What an intent announces. Without pages, it announces nothing."""

    def __init__(self, pages: list[Page]) -> None:
        entries = list(table_entries(pages))
        self.is_deferred = bool(entries) and entries[0][0] == LATER_KIND
        self.checksums = {home: value for kind, home, value in entries if kind == CHECKSUM}
        self.lost = {home: value for kind, home, value in entries if kind == LOST}
        # For each home, the offsets of its copies in the journal.
        self.copies: dict[int, list[int]] = {}
        for kind, home, value in entries:
            source, sectors = divmod(value, 256)
            for offset in range(sectors) if kind == IMAGE else ():
                self.copies.setdefault(home + offset, []).append(source + offset)


class Mdt:
    def __init__(self, disc: Disc, head: Head) -> None:
        flags, main, secondary, largest, self.journal, journal_sectors, self.data = struct.unpack_from("<7I", head.fields)
        check_flags(flags, 0)
        self.disc, self.head, self.unit = disc, head, head.unit
        # For each kind of entry, its keys and values.
        self.entries: list[dict[int, int]] = [{} for _ in range(16)]
        table_sectors = (largest + 8) * self.unit
        packets = [at for start in (main, secondary) for at in range(start, start + table_sectors, self.unit)]
        tables = whole_sets(page for at in packets for page in self.pages(b"F", at))
        if not tables:
            fail("no copy of the defect table is whole")
        self.apply(tables[-1])
        self.load_checksums([main + table_sectors, secondary + table_sectors], tables[-1][0].counter)
        intents = self.replay(range(self.journal, self.journal + journal_sectors, self.unit))
        self.previous_intent, self.intent = map(Intent, [[], [], *intents][-2:])

    def locate(self, home: int) -> int:
        packet = home - home % self.unit
        in_packet = self.entries[REPLACED_PACKET].get(packet) or packet
        return self.entries[REPLACED_SECTOR].get(home) or in_packet + home - packet

    def pages(self, kind: bytes, packet: int) -> Iterator[Page]:
        quarter = self.unit // 4
        for at in range(packet, packet + quarter):
            copies = (self.disc.record(kind, at + 1, self.head, copy * quarter) for copy in range(4))
            if data := next(filter(None, copies), None):
                *header, length = struct.unpack_from("<QQIIHH", data)
                check_flags(header[-1] & 0xFF, INTENT)
                yield Page._make((*header, data[28 : 28 + length]))

    def apply(self, pages: list[Page]) -> None:
        for kind, key, value in table_entries(pages):
            if kind == ZEROED_PACKETS:
                for home in range(key, key + value, self.unit):
                    self.entries[CHECKSUM][home] = self.entries[LOST][home] = 0
            else:
                self.entries[kind][key] = value

    def load_checksums(self, copies: list[int], table_counter: int) -> None:
        all_pages = -(-self.head.sectors // (self.unit * CHECKSUMS_IN_PAGE))
        for index in range(-(-all_pages * 4 // self.unit)):
            version = self.entries[VERSION].get(index, 0)
            main, secondary = (list(self.pages(b"L", self.locate(start + index * self.unit))) for start in copies)
            newest = [max((page.counter for page in copy), default=0) for copy in (main, secondary)]
            # The second copy is written only after a defect table that names the version of the first.
            if newest[0] == newest[1] > table_counter:
                self.disc.doubt("the newest defect table is lost")
            bodies = {page.place: page.body for page in main + secondary if page.counter == version}
            for place in range(index * self.unit // 4, min((index + 1) * self.unit // 4, all_pages)) if version else ():
                if place not in bodies:
                    fail("no copy of the checksum table is whole")
                for packet, (checksum,) in enumerate(struct.iter_unpack("<Q", bodies[place]), place * CHECKSUMS_IN_PAGE):
                    self.entries[CHECKSUM][self.data + packet * self.unit] = checksum

    def replay(self, slots: range) -> list[list[Page]]:
        """Apply the journal's changes, and return the intents that follow them, the newest last."""
        first_slot, wanted = next(iter(self.entries[JOURNAL].items()))
        in_order = [*slots[first_slot:], *slots[:first_slot]]
        found = whole_sets(page for slot in in_order for page in self.pages(b"J", self.locate(slot)))
        for changes in (pages for pages in found if not pages[0].flags & INTENT):
            if changes[0].counter == wanted:
                self.apply(changes)
                wanted += 1
        if found and found[-1][0].counter > wanted:
            fail("a transaction of the journal is lost")
        return [pages for pages in found if pages[0].counter == wanted]

    def verified(self, home: int, sectors: list[bytes], checksum: int, lost: int) -> list[Sector] | None:
        """Return the `sectors` of a packet if they match the `checksum`. The mask `lost` marks the lost sectors."""
        filled = [LOST_TEXT if lost >> index & 1 else data for index, data in enumerate(sectors)]
        for covered in (sectors, filled) if lost else (sectors,):
            if packet_checksum(covered, self.head.key, home) == checksum:
                is_lost = (lost >> index & 1 and data == LOST_TEXT for index, data in enumerate(covered))
                return [(data, not flag) for data, flag in zip(sectors, is_lost)]
        return None

    def announced(self, home: int, intent: Intent, recorded: list[bytes]) -> list[Sector] | None:
        """Return a packet as the `intent` announces it, from a copy of its image or from the sectors `recorded` in its place."""
        offsets = [intent.copies.get(sector, []) for sector in range(home, home + self.unit)]
        read = [[self.disc.read(self.locate(self.journal + offset)) for offset in found] or [ZEROS] for found in offsets]
        choices = [[found[0] for found in read], [found[-1] for found in read], recorded]
        checksum, lost = intent.checksums[home], intent.lost.get(home, 0)
        return next(filter(None, (self.verified(home, sectors, checksum, lost) for sectors in choices)), None)

    def packet(self, home: int) -> list[Sector]:
        """Return the newest contents of a packet that can be verified, or else what its place holds."""
        recorded = [self.disc.read(self.locate(sector)) for sector in range(home, home + self.unit)]
        unverified = [(data, False) for data in recorded]
        if home in self.intent.checksums:
            if new := self.announced(home, self.intent, recorded):
                return new
            if self.intent.is_deferred:
                self.disc.doubt("the journal is damaged and the last flush may be lost")
                # The old contents are older than a completed flush if the previous intent lists the packet.
                if home in self.previous_intent.checksums:
                    return self.announced(home, self.previous_intent, recorded) or unverified
        checksum, lost = self.entries[CHECKSUM].get(home, 0), self.entries[LOST].get(home, 0)
        return self.verified(home, recorded if checksum else [ZEROS] * self.unit, checksum, lost) or unverified

    def contents(self) -> Iterator[Sector]:
        for address in range(0, self.head.sectors, self.unit):
            yield from self.packet(self.data + address)[: self.head.sectors - address]


# The slip layout

ENDS_COMMIT = 0x10000


class MapPage(NamedTuple):
    first_entry: int
    entries: int
    group: int
    group_entries: int
    group_start: int
    earlier_entries: int
    earlier_start: int
    earlier_end: int
    time: int


class Slip:
    def __init__(self, disc: Disc, head: Head) -> None:
        flags, self.block, map_start = struct.unpack_from("<II20xI", head.fields)
        check_flags(flags, 3)
        self.disc, self.head = disc, head
        ends = range(min(head.end, disc.size) // self.block * self.block, map_start, -self.block)
        end, last = next(((end, page) for end in ends if (page := self.page(end))), (0, None))
        if not last:
            fail("the map has no page")
        # A commit has two copies, so the block right after the last valid page cannot end a later commit.
        if any(self.ends_later_commit(later, last[0].time) for later in ends if later > end + self.block):
            disc.doubt("the end of the map is damaged and a flush is lost")
        self.groups = [self.group(last[0].group_start, end, last[0].group_entries)]
        header = last[0]
        while header.group:
            earlier = next(filter(None, map(self.page, range(header.earlier_end, header.earlier_start, -self.block))), None)
            if not earlier or earlier[0].group != header.group - 1:
                fail("a part of the map is lost")
            self.groups.insert(0, self.group(header.earlier_start, header.earlier_end, header.earlier_entries))
            header = earlier[0]

    def page(self, end: int) -> tuple[MapPage, bytes] | None:
        if data := self.disc.record(b"P", end, self.head):
            flags, *fields = struct.unpack_from("<9I12xQ", data)
            check_flags(flags, 0)
            return MapPage(*fields), data[64:]
        return None

    def ends_later_commit(self, end: int, time: int) -> bool:
        """Tell whether a damaged page is the last of a commit after `time`.

        A power cut cannot explain such a page, since it is written only once the commit's first copy is safe.
        """
        data = self.disc.tagged(b"P", end)
        if not data or data[-24:-8] != self.head.id:
            return False
        flags, its_time = struct.unpack_from("<I44xQ", data)
        return bool(flags == ENDS_COMMIT and its_time > time)

    def group(self, start: int, end: int, count: int) -> list[bytes]:
        entries = {}
        for header, body in filter(None, map(self.page, range(start + self.block, end + 1, self.block))):
            for index in range(header.entries):
                entries[header.first_entry + index] = body[28 * index : 28 * index + 28]
        if any(index not in entries for index in range(count)):
            fail("a part of the map is lost")
        return [entries[index] for index in range(count)]

    def contents(self) -> Iterator[Sector]:
        runs = [(0, 0, 0, 0)]
        # For each address, the index of the run that holds it.
        owners = array("I", [0]) * self.head.sectors
        for entry in (entry for group in self.groups for entry in group):
            kind, sectors, address, position, checksum = struct.unpack("<B3xIII4xQ", entry)
            if kind in (DATA, ZEROED):
                runs.append((address, position, sectors, checksum))
                owners[address : address + sectors] = array("I", [len(runs) - 1 if kind == DATA else 0]) * sectors
            elif kind != SKIP and kind < 0x80:
                fail("the disc has a newer format, with an unknown kind of entry")
        checked, is_right, data = 0, True, [ZEROS]
        for address, owner in enumerate(owners):
            first, position, sectors, checksum = runs[owner]
            if owner and owner != checked:
                data = [self.disc.read(position + index) for index in range(sectors)]
                checked, is_right = owner, packet_checksum(data, self.head.key, position) == checksum
            yield (data[address - first], is_right) if owner else (ZEROS, True)


# Parity

PAYLOAD = 1952


def field_tables() -> tuple[list[bytes], bytes]:
    """Return the products and the reciprocals of GF(256)."""
    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] << 1 ^ (0x11D if powers[-1] & 0x80 else 0))
    logarithms = {power: index for index, power in enumerate(powers)}
    products = [bytes(one and other and powers[(logarithms[one] + logarithms[other]) % 255] for other in range(256)) for one in range(256)]
    return products, bytes(value and powers[-logarithms[value]] for value in range(256))


PRODUCTS, RECIPROCALS = field_tables()


def weighted_sum(terms: Iterable[tuple[int, bytes]], size: int) -> bytes:
    total = 0
    for weight, data in terms:
        total ^= int.from_bytes(data.translate(PRODUCTS[weight]), "little")
    return total.to_bytes(size, "little")


def solve(equations: list[bytes]) -> list[bytes]:
    """Solve N equations for N unknowns. Each has the N weights, and then the bytes of the sum."""
    for index in range(len(equations)):
        pivot = equations.pop(next(row for row in range(index, len(equations)) if equations[row][index]))
        pivot = pivot.translate(PRODUCTS[RECIPROCALS[pivot[index]]])
        equations = [weighted_sum([(1, row), (row[index], pivot)], len(row)) if row[index] else row for row in equations]
        equations.insert(index, pivot)
    return [row[len(equations) :] for row in equations]


def decode_index(pages: dict[int, bytes], size: int, digest: int) -> bytes | None:
    """Return the index of which these are the payloads by their numbers, if they are enough."""
    count = -(-size // PAYLOAD)
    columns = -(-count // 64)
    layers = -(-count // columns)
    words: dict[int, dict[int, bytes]] = {}
    for page, payload in sorted(pages.items()):
        words.setdefault(page % columns, {})[page // columns % 256] = payload
    if len(words) < columns or any(len(rows) < layers for rows in words.values()):
        return None

    def weights(row: int) -> bytes:
        return bytes(row == layer if row < layers else RECIPROCALS[row ^ layer] for layer in range(layers))

    solved = [solve([weights(row) + payload for row, payload in rows.items()][:layers]) for _, rows in sorted(words.items())]
    index = b"".join(column[layer] for layer in range(layers) for column in solved)[:size]
    return index if xxh64(index, 0) == digest else None


class Stretch:
    def __init__(self, index: bytes) -> None:
        self.sectors, self.columns, self.rows, count = struct.unpack_from("<4I", index)
        runs = struct.iter_unpack("<II", index[64 : 64 + 8 * count])
        self.positions = array("I", (position for start, sectors in runs for position in range(start, start + sectors)))
        self.checksums = struct.unpack_from(f"<{self.sectors}I", index, 64 + 8 * count)
        self.hashes = struct.unpack_from(f"<{self.rows * self.columns}Q", index, len(index) - 8 * self.rows * self.columns)


class Repair:
    def __init__(self, disc: Disc) -> None:
        self.disc = disc
        pages: dict[tuple[int, int, int, int], dict[int, bytes]] = {}
        for position in range(disc.size):
            if (data := disc.tagged(b"R", position + 1)) and is_sound(data, struct.unpack_from("<Q", data)[0]):
                key, digest, size, page, start = struct.unpack_from("<QQIII", data)
                pages.setdefault((start, key, size, digest), {})[page] = data[56:-40]
        indexes = (decode_index(found, size, digest) for (_, _, size, digest), found in sorted(pages.items()))
        self.stretches = [Stretch(index) for index in indexes if index]
        if not self.stretches:
            fail("the image has no parity that can be read")
        tables = filter(None, (disc.tagged(b"X", position + 1) for position in range(disc.size)))
        keys = {key for _, key, _, _ in pages}
        self.moves = dict(move for data in tables if any(is_sound(data, key) for key in keys) for move in decode_moves(data))
        self.hashes = array("Q", (self.hash(disc.read(position)) for position in range(disc.size)))
        wanted = {symbol for stretch in self.stretches for symbol in stretch.hashes}
        self.symbols = {found: position for position, found in enumerate(self.hashes) if found in wanted}

    @staticmethod
    def hash(data: bytes, of_zeros: int = xxh64(ZEROS, 0)) -> int:
        return of_zeros if data == ZEROS else xxh64(data, 0)

    def has(self, position: int, checksum: int) -> bool:
        return position < len(self.hashes) and max(self.hashes[position] & MASK32, 1) == checksum

    def put(self, position: int, data: bytes) -> None:
        self.disc.replaced[position] = data
        self.hashes.extend([0] * (position + 1 - len(self.hashes)))
        self.hashes[position] = self.hash(data)

    def lost(self, stretch: Stretch) -> dict[int, list[int]]:
        """Return the ranks of the sectors that a stretch lacks, by their columns."""
        columns: dict[int, list[int]] = {}
        for rank, (position, checksum) in enumerate(zip(stretch.positions, stretch.checksums)):
            if position in self.moves and self.has(self.moves[position], checksum):
                self.put(position, self.disc.read(self.moves[position]))
            elif checksum and not self.has(position, checksum):
                columns.setdefault(rank % stretch.columns, []).append(rank)
        return columns

    def decode(self, stretch: Stretch, column: int, lost: list[int]) -> bool:
        """Reconstruct the sectors of the `lost` ranks in one column, if it has enough parity left."""
        hashes = stretch.hashes[(column - stretch.sectors) % stretch.columns :: stretch.columns]
        rows = [(255 - row, self.symbols[found]) for row, found in enumerate(hashes) if found in self.symbols][: len(lost)]
        if len(rows) < len(lost):
            return False
        ranks = (rank for rank in range(column, stretch.sectors, stretch.columns) if stretch.checksums[rank] and rank not in lost)
        known = [(rank // stretch.columns, self.disc.read(stretch.positions[rank])) for rank in ranks]
        equations = [
            bytes(RECIPROCALS[row ^ rank // stretch.columns] for rank in lost)
            + weighted_sum([(1, self.disc.read(symbol)), *((RECIPROCALS[row ^ layer], data) for layer, data in known)], SECTOR)
            for row, symbol in rows
        ]
        solved = dict(zip(lost, solve(equations)))
        if any(max(self.hash(data) & MASK32, 1) != stretch.checksums[rank] for rank, data in solved.items()):
            return False
        for rank, data in solved.items():
            self.put(stretch.positions[rank], data)
        return True

    def run(self) -> set[int]:
        """Reconstruct all that can be, and return the positions that stay lost."""
        # A stretch that saw a sector after it had rotted would put the wrong bytes back, so the oldest comes last.
        stretches = self.stretches[::-1]
        while True:
            before = len(self.disc.replaced)
            failed = {
                stretch.positions[rank]
                for stretch in stretches
                for column, lost in self.lost(stretch).items()
                if not self.decode(stretch, column, lost)
                for rank in lost
            }
            if len(self.disc.replaced) == before:
                self.disc.replaced.update((new, self.disc.read(old)) for old, new in self.moves.items() if old in self.disc.replaced)
                return failed - set(self.disc.replaced)


def write_repaired(disc: Disc) -> None:
    lost = Repair(disc).run()
    size = max(disc.size, *(position + 1 for position in disc.replaced), 0)
    write_sectors(((disc.read(position), position not in lost) for position in range(size)), "image")


# The commands


def open_log(disc: Disc, head: Head) -> Log:
    if head.layout != LOG:
        fail("only a volume with the log layout has points")
    return Log(disc, head)


def contents(disc: Disc, head: Head, point: str | None) -> Iterator[Sector]:
    if point is None and head.layout != LOG:
        return Mdt(disc, head).contents() if head.layout == MDT else Slip(disc, head).contents()
    log = open_log(disc, head)
    if point is None:
        return log.contents(log.end)
    for found in log.points.values():
        if point in (str(found.number), found.name.decode(errors="replace")):
            return log.contents(found.end)
    fail(f"there is no point {point}; 'optiblk-reader.py IMAGE points' lists them")


def write_sectors(sectors: Iterator[Sector], what: str, advice: str = "") -> None:
    damaged: list[list[int]] = []
    for address, (data, is_right) in enumerate(sectors):
        sys.stdout.buffer.write(data)
        if not is_right and damaged and damaged[-1][1] == address - 1:
            damaged[-1][1] = address
        elif not is_right:
            damaged.append([address, address])
    if damaged:
        fail(f"these sectors of the {what} may be wrong: " + " ".join(f"{first}-{last}" for first, last in damaged) + advice)


def main(arguments: list[str]) -> None:
    if arguments[1:] not in (["points"], ["repair"]) and not (arguments[1:2] == ["volume"] and len(arguments) <= 3):
        sys.exit(__doc__)
    try:
        with open(arguments[0], "rb") as file:
            disc = Disc(mmap.mmap(file.fileno(), file.seek(0, 2), access=mmap.ACCESS_READ))
    except (OSError, ValueError) as error:
        fail(f"cannot read {arguments[0]}: {error}")
    if arguments[1] != "points" and sys.stdout.isatty():
        fail("redirect the output to a file, as with >volume.img")
    if arguments[1] == "repair":
        write_repaired(disc)
        return
    head = disc.head()
    check_flags(head.flags, HAS_ANCHORS | IS_LATER_HEAD | IS_COPY | WRITER_FLAGS)
    if head.layout not in (LOG, MDT, SLIP):
        fail(f"the disc has a newer format, with the layout {head.layout}")
    if arguments[1] == "points":
        sys.stdout.buffer.writelines(b"%d %d %d %d %d %s\n" % point for point in open_log(disc, head).points.values())
    else:
        point = arguments[2] if arguments[2:] else None
        write_sectors(contents(disc, head, point), "volume", TRY_REPAIR if head.layout == LOG else "")
    if disc.doubts:
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1:])
