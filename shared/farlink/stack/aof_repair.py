"""Repairs an append-only file (AOF) that a full disk has left with holes.

After a short write, Valkey truncates the file and later writes the same commands again. If a rewrite opened that file,
the second write lands at the old offset, and leaves a run of zero bytes between two whole commands. No data is missing,
but the server refuses to load the file.
"""

import mmap
import re
from collections.abc import Iterator
from pathlib import Path

from farlink.files import atomic_write

_HOLE = re.compile(rb"\0+")
_COMMAND_HEADER = re.compile(rb"\*(\d+)\r\n")
_ARGUMENT_HEADER = re.compile(rb"\$(\d+)\r\n")


def remove_holes(data_dir: Path) -> bool:
    """Take the holes out of the AOF in `data_dir`, whose server must be stopped. Returns whether there were any."""
    is_repaired = False
    for path in data_dir.glob("appendonlydir/*.incr.aof"):
        if not path.stat().st_size:
            continue
        with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if holes := list(_find_holes(content)):
                with atomic_write(path) as repaired:
                    start = 0
                    for hole_start, hole_end in [*holes, (len(content), len(content))]:
                        repaired.write(content[start:hole_start])
                        start = hole_end
                is_repaired = True
    return is_repaired


def _find_holes(content: mmap.mmap) -> Iterator[tuple[int, int]]:
    """The start and end of each run of zero bytes between commands, up to the end or to damage of any other kind."""
    position = 0
    while True:
        if hole := _HOLE.match(content, position):
            yield hole.span()
            position = hole.end()
        if not (command := _COMMAND_HEADER.match(content, position)):
            return
        position = command.end()
        for _ in range(int(command[1])):
            if not (argument := _ARGUMENT_HEADER.match(content, position)):
                return
            position = argument.end() + int(argument[1]) + len(b"\r\n")
