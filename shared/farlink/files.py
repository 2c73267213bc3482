"""Reading and writing the user's files."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from farlink.errors import FarlinkError, InputError, PayloadError

PathLike = str | os.PathLike[str]


def open_input(path: PathLike) -> BinaryIO:
    try:
        return open(path, "rb")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise PayloadError(f"cannot read {os.fspath(path)!r}: {cause.lower()}; check the path") from None


def check_output(path: PathLike, source: PathLike | None = None) -> None:
    """Refuse an output that cannot be written or is the input, before any work is spent on it."""
    target = Path(path)
    if os.path.isdir(target):
        problem = "it is a folder; name a file"
    elif not os.path.isdir(target.parent):
        problem = "its folder does not exist; create it first"
    elif source is not None and os.path.isfile(source) and os.path.exists(target) and target.samefile(source):
        problem = "it is the input; choose another name"
    elif not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
        problem = "permission denied; choose another place"
    else:
        return
    raise InputError(f"cannot write {os.fspath(path)!r}: {problem}")


@contextlib.contextmanager
def whole_file(path: PathLike) -> Iterator[BinaryIO]:
    """Write a file that appears complete or not at all."""
    check_output(path)
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device must not be replaced
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(path).resolve()
        draft = target.with_name(f".farlink-{secrets.token_hex(6)}.part")
        try:
            with open(draft, "xb") as stream:
                yield stream
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FarlinkError(f"cannot write {os.fspath(path)!r}: {error.strerror or error}") from None
