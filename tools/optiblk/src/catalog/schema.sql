-- SPDX-License-Identifier: GPL-2.0
-- The catalogue. Times are seconds since 1970, and those of files nanoseconds. Paths and the targets of
-- links are escaped as name.rs says. The rows of marks, entries and copies are never removed.

CREATE TABLE sets (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE
) STRICT;

-- A disc that is only indexed has no set.
CREATE TABLE discs (
    id TEXT PRIMARY KEY,
    set_id INTEGER REFERENCES sets,
    number INTEGER NOT NULL DEFAULT 0,
    label TEXT NOT NULL,
    state TEXT NOT NULL CHECK (state IN ('open', 'unpublished', 'full', 'sealed', 'indexed')),
    is_lost INTEGER NOT NULL DEFAULT 0,
    -- The file data that the disc took when it was new, and that it takes now.
    room_bytes INTEGER NOT NULL DEFAULT 0 CHECK (room_bytes >= 0),
    free_bytes INTEGER NOT NULL DEFAULT 0 CHECK (free_bytes >= 0),
    added_time INTEGER NOT NULL CHECK (added_time >= 0),
    checked_time INTEGER CHECK (checked_time >= 0),
    check_result TEXT
) STRICT;

-- A run ends with a mark on each disc that it has written. The mark's name finds that state of the disc.
CREATE TABLE marks (
    set_id INTEGER NOT NULL REFERENCES sets,
    mark INTEGER NOT NULL CHECK (mark BETWEEN 1 AND 999999),
    run INTEGER NOT NULL CHECK (run BETWEEN 1 AND mark),
    disc TEXT NOT NULL REFERENCES discs,
    name TEXT NOT NULL,
    time INTEGER NOT NULL CHECK (time >= 0),
    ends_run INTEGER NOT NULL,
    PRIMARY KEY (set_id, mark)
) STRICT;

-- What a path of the source is, from this mark until the path's next entry.
CREATE TABLE entries (
    set_id INTEGER NOT NULL,
    mark INTEGER NOT NULL,
    path TEXT NOT NULL,
    kind TEXT NOT NULL CHECK (kind IN ('file', 'folder', 'link', 'deleted')),
    size INTEGER NOT NULL CHECK (size >= 0),
    modified INTEGER NOT NULL,
    mode INTEGER NOT NULL CHECK (mode BETWEEN 0 AND 4095),
    uid INTEGER NOT NULL CHECK (uid BETWEEN 0 AND 4294967294),
    gid INTEGER NOT NULL CHECK (gid BETWEEN 0 AND 4294967294),
    sha256 TEXT CHECK ((kind = 'file') = (sha256 IS NOT NULL)),
    target TEXT CHECK ((kind = 'link') = (target IS NOT NULL)),
    -- The source's ctime when the file was last hashed. It does not go to the discs.
    changed INTEGER
) STRICT;
CREATE UNIQUE INDEX entries_by_path ON entries (set_id, path, mark);
CREATE INDEX entries_by_size ON entries (set_id, size, modified);

-- At this mark, the file at this path of the disc has these bytes of the contents with this hash.
CREATE TABLE copies (
    set_id INTEGER NOT NULL,
    mark INTEGER NOT NULL,
    path TEXT NOT NULL,
    sha256 TEXT NOT NULL,
    start INTEGER NOT NULL CHECK (start >= 0),
    size INTEGER NOT NULL CHECK (size >= 0),
    -- The hash of just those bytes, unless they are all.
    part_sha256 TEXT
) STRICT;
CREATE INDEX copies_by_path ON copies (set_id, path, mark);
CREATE INDEX copies_by_hash ON copies (set_id, sha256, start);

CREATE TABLE indexed_files (
    disc TEXT NOT NULL REFERENCES discs,
    path TEXT NOT NULL,
    size INTEGER NOT NULL,
    modified INTEGER NOT NULL
) STRICT;
CREATE INDEX indexed_files_by_disc ON indexed_files (disc);
