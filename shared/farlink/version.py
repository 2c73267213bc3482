"""This release's version number, and those of the releases before it."""

from typing import TypeAlias

VERSION = "0.3.0"

Release: TypeAlias = tuple[int, ...]
"""A version number that sorts."""

# Both of these called themselves 0.1.0, and wrote no version into their results.
FIRST_RELEASE: Release = (0, 1, 0)
SECOND_RELEASE: Release = (0, 2, 0)


def release_of(version: str) -> Release:
    """The numbers of a version such as "0.3.0"."""
    return tuple(int(part) for part in version.split(".")[:3])
