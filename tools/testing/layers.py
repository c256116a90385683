#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Fails if a file of the core uses a layer above its own, or another layout.

Usage: tools/testing/layers.py FOLDER
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

# From the lowest layer up. The modules of one layer must not use each other.
LAYERS = [
    ["base"],
    ["device"],
    ["error"],
    ["ondisc"],
    ["cache"],
    ["layout::common"],
    ["layout::log", "layout::mdt", "layout::slip", "layout::plain"],
    ["volume"],
    ["ops"],
]
RANKS = {module: rank for rank, layer in enumerate(LAYERS) for module in layer}
# These files only declare modules.
ROOTS = [["lib"], ["layout"]]


def layer_of(path: list[str]) -> str | None:
    """Returns the entry of LAYERS that a path from the crate's root lies in."""
    return next((name for name in ("::".join(path[:2]), *path[:1]) if name in RANKS), None)


def expand(tokens: list[str], prefix: list[str]) -> Iterator[list[str]]:
    """Consumes a path or a tree of paths from the end of `tokens`, and yields each path."""
    if tokens[-1] == "{":
        while tokens.pop() != "}":
            if tokens[-1] != "}":
                yield from expand(tokens, prefix)
            while tokens[-1] not in (",", "}"):
                tokens.pop()
        return
    path = [*prefix, tokens.pop()]
    if tokens[-1] == "::":
        tokens.pop()
        yield from expand(tokens, path)
    else:
        yield path


def used_paths(source: str, module: list[str]) -> Iterator[list[str]]:
    """Yields each path that begins with `crate` or `super`, as a path from the crate's root."""
    code = re.sub(r'"(?:\\.|[^"\\])*"|//[^\n]*', "", source, flags=re.DOTALL)
    tokens = re.findall(r"\w+|::|\S", code)[::-1]
    while tokens:
        if tokens[-2:] not in (["::", "crate"], ["::", "super"]):
            tokens.pop()
            continue
        for path in expand(tokens, []):
            parents = path.count("super")
            yield module[:-parents] + path[parents:] if parents else path[1:]


def faults(file: Path, root: Path) -> Iterator[str]:
    module = list(file.relative_to(root).with_suffix("").parts)
    own = layer_of(module)
    if own is None:
        if module not in ROOTS:
            yield f"{file} belongs to no layer; add its module to {sys.argv[0]}"
        return
    for path in used_paths(file.read_text(), module):
        used = layer_of(path)
        if used != own and (used is None or RANKS[used] >= RANKS[own]):
            yield f"{file} is in {own}, and must not use {'::'.join(path)}"


def main() -> int:
    root = Path(sys.argv[1])
    found = [fault for file in sorted(root.rglob("*.rs")) for fault in faults(file, root)]
    for fault in found:
        print(fault, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
