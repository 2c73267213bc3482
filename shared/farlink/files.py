"""Reading and writing the user's files."""

import codecs
import contextlib
import fcntl
import hashlib
import io
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

from farlink.errors import FarlinkError, InputError, LimitError, PayloadError, quoted

PathLike = str | os.PathLike[str]


class ParseError(Exception):
    """What is wrong with a line of a text file. The file's reader adds the file's name, and raises `InputError`."""


def open_input(path: PathLike) -> BinaryIO:
    try:
        return open(path, "rb")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise PayloadError(f"cannot read {os.fspath(path)!r}: {cause.lower()}; check the path") from None


@contextlib.contextmanager
def reading(file: PathLike | IO[Any]) -> Iterator[BinaryIO]:
    """The bytes of a path or of an open file, which stays open."""
    if isinstance(file, str | os.PathLike):
        with open_input(file) as stream:
            yield stream
        return
    binary: Any = getattr(file, "buffer", file) if isinstance(file, io.TextIOBase) else file
    try:
        usable = isinstance(binary.read(0), bytes)
    except (OSError, ValueError):
        usable = False
    if not usable:
        raise PayloadError("the file is not open for reading bytes; use open(path, 'rb'), or pass the path")
    yield binary


def as_text(content: bytes) -> str:
    """In whichever encoding an editor, a spreadsheet or a shell saved it."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    elif b"\0" in content[:2]:
        text = content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            text = content.decode("cp1252", "replace")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def read_text(file: PathLike | IO[Any], max_bytes: int, noun: str, field: str | None = None) -> str:
    """The text of a user's file. One past `max_bytes` is refused as too large for a `noun`, before it is parsed."""
    with reading(file) as stream:
        content = stream.read(max_bytes + 1)
    if len(content) > max_bytes:
        name = name_of(file, f"the {noun}")
        raise LimitError(f"{name} is past the limit of {max_bytes >> 20} MiB for a {noun}", field)
    return as_text(content)


def split_lines(text: str) -> list[str]:
    """Split at any system's line ending, and at the doubled carriage return that a second conversion leaves."""
    return re.split(r"\r{0,2}\n|\r", text)


def write_file(file: PathLike | IO[Any], content: bytes) -> None:
    """Write to an open file, or to a path, where the file appears complete or not at all."""
    if isinstance(file, str | os.PathLike):
        with whole_file(file) as stream:
            stream.write(content)
        return
    try:
        file.write(content.decode() if isinstance(file, io.TextIOBase) else content)
    except (AttributeError, UnicodeError, ValueError):
        raise InputError(f"cannot write to {quoted(file)}; pass a path, or a file from open(path, 'wb')") from None


def name_of(file: object, otherwise: str = "") -> str:
    """The path of a file that has one."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return os.fsdecode(name) if isinstance(name, str | os.PathLike) else otherwise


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
        with _draft_of(target) as (draft, stream):
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # or a power cut could leave the new name on an empty file
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            draft.replace(target)
    except OSError as error:
        raise FarlinkError(f"cannot write {os.fspath(path)!r}: {error.strerror or error}") from None


@contextlib.contextmanager
def _draft_of(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new file beside the target, locked while it is written, and removed unless it has been renamed.

    Its name follows from the target's, so that the next writer finds and removes one that a kill left behind.
    """
    draft = target.with_name(f".farlink-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}.part")
    _remove_if_abandoned(draft)
    while (lock := _created_and_locked(draft)) is None:  # another writer is at work
        draft = target.with_name(f".farlink-{secrets.token_hex(6)}.part")
    try:
        with open(os.dup(lock), "wb") as stream:
            yield draft, stream
    finally:
        if _is_still_named(draft, lock):
            draft.unlink()
        os.close(lock)


def _created_and_locked(draft: Path) -> int | None:
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        return None
    with contextlib.suppress(OSError):  # where there are no locks, nobody can take it for abandoned either
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    if _is_still_named(draft, descriptor):  # it looked abandoned until it was locked
        return descriptor
    os.close(descriptor)
    return None


def _remove_if_abandoned(draft: Path) -> None:
    with contextlib.suppress(OSError), open(os.open(draft, os.O_RDWR | os.O_NOFOLLOW), "rb") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if _is_still_named(draft, stream.fileno()):
            draft.unlink()


def _is_still_named(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.lstat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
