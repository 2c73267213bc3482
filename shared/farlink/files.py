"""Reading and writing users' files: clear errors, text in any common encoding, and atomic writes."""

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
    """A fault in one line of a text file. The file's reader catches it, and raises `InputError` with the location."""


def open_input(path: PathLike) -> BinaryIO:
    """Open a file to read its bytes. Raises PayloadError with the cause."""
    try:
        return open(path, "rb")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise PayloadError(f"cannot read {os.fspath(path)!r}: {cause.lower()}; check the path") from None


@contextlib.contextmanager
def open_binary(file: PathLike | IO[Any]) -> Iterator[BinaryIO]:
    """A binary stream for a path, which is closed afterwards, or for an open file, which is left open."""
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


def decode_text(content: bytes) -> str:
    """Decode UTF-16, UTF-8 or else Windows-1252, dropping byte order marks, zero-width spaces and a final Ctrl-Z."""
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
    """The text of a user's file. Past `max_bytes`, raises LimitError, which calls it a `noun` and blames `field`."""
    with open_binary(file) as stream:
        content = stream.read(max_bytes + 1)
    if len(content) > max_bytes:
        name = path_of(file, f"the {noun}")
        raise LimitError(f"{name} is past the limit of {max_bytes >> 20} MiB for a {noun}", field)
    return decode_text(content)


def split_lines(text: str) -> list[str]:
    """Split at any system's line ending, and at the doubled carriage return that a second conversion leaves."""
    return re.split(r"\r{0,2}\n|\r", text)


def write_file(file: PathLike | IO[Any], content: bytes) -> None:
    """Write `content` to an open file, or atomically to a path."""
    if isinstance(file, str | os.PathLike):
        with atomic_write(file) as stream:
            stream.write(content)
        return
    try:
        file.write(content.decode() if isinstance(file, io.TextIOBase) else content)
    except (AttributeError, UnicodeError, ValueError):
        raise InputError(f"cannot write to {quoted(file)}; pass a path, or a file from open(path, 'wb')") from None


def path_of(file: object, otherwise: str = "") -> str:
    """The path of `file`, which is a path or an open file; or `otherwise` if it has none."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return os.fsdecode(name) if isinstance(name, str | os.PathLike) else otherwise


def check_output(path: PathLike, source: PathLike | None = None) -> None:
    """Raise InputError if `path` cannot be written or is the input `source`. Call it before doing the work."""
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
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open `path` for an atomic write: the file appears complete when the block ends, or not at all."""
    check_output(path)
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device must not be replaced
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(path).resolve()
        with _temporary_beside(target) as (temporary, stream):
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # or a power cut could leave the new name on an empty file
            if target.exists():
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            temporary.replace(target)
    except OSError as error:
        raise FarlinkError(f"cannot write {os.fspath(path)!r}: {error.strerror or error}") from None


@contextlib.contextmanager
def _temporary_beside(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A temporary file beside `target`, locked while it is written, and removed afterwards unless it was renamed.

    Its name follows from the target's, so that the next writer finds and removes one left by a killed process.
    """
    temporary = target.with_name(f".farlink-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}.part")
    _remove_if_abandoned(temporary)
    while (lock := _create_and_lock(temporary)) is None:  # another writer is at work
        temporary = target.with_name(f".farlink-{secrets.token_hex(6)}.part")
    try:
        with open(os.dup(lock), "wb") as stream:
            yield temporary, stream
    finally:
        if _names_open_file(temporary, lock):
            temporary.unlink()
        os.close(lock)


def _create_and_lock(temporary: Path) -> int | None:
    """Create and lock a file, and return its descriptor. None if another writer has that name."""
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        return None
    with contextlib.suppress(OSError):  # on a file system without locks, no other writer can remove it either
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    if _names_open_file(temporary, descriptor):  # another writer may have removed it before it was locked
        return descriptor
    os.close(descriptor)
    return None


def _remove_if_abandoned(temporary: Path) -> None:
    """Remove a temporary file that no process holds locked."""
    with contextlib.suppress(OSError), open(os.open(temporary, os.O_RDWR | os.O_NOFOLLOW), "rb") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if _names_open_file(temporary, stream.fileno()):
            temporary.unlink()


def _names_open_file(path: Path, descriptor: int) -> bool:
    """Whether `path` still names the file that is open as `descriptor`."""
    try:
        return os.path.samestat(path.lstat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
