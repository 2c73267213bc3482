"""A sweep's file, from which it can go on."""

import contextlib
import fcntl
import hashlib
import json
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import ValidationError

from farlink.codes.matrix import is_users_matrix, spec_by_content
from farlink.errors import InputError
from farlink.files import PathLike, as_text, check_output, open_input, write_file
from farlink.harness.plan import Plan
from farlink.link.stages import Link
from farlink.schemas.records import Checkpoint, PointState, SavedSweep
from farlink.schemas.results import Sweep

_SAVE_SECONDS = 2
_TALLIES = {"sampled": "trials", "model": "clusters"}
_held_here: set[Path] = set()  # a process's own lock does not keep its other threads out


class SweepFile:
    """Points that the file holds and this sweep does not ask for stay in it."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._written_at = path, -float("inf")
        self.saved = _read(path) if os.path.exists(path) else None
        pairs = zip(self.saved.checkpoints, self.saved.points, strict=True) if self.saved else ()
        self._found = {checkpoint.key: (checkpoint, point) for checkpoint, point in pairs}
        self._keys: dict[int, str] = {}

    def resume(self, plan: Plan, index: int, link: Link) -> None:
        if self.saved and self.saved.seed != link.seed:
            raise InputError(
                f"{self._path} was made with seed {self.saved.seed}, not {link.seed}; give it, or another file", "save"
            )
        self._keys[index] = _key(link, plan.points[index])
        if found := self._found.get(self._keys[index]):
            plan.resume(index, found[0].now, found[0].before_end)

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._written_at >= _SAVE_SECONDS

    def write(self, plan: Plan, result: Sweep, shown: Sequence[int]) -> None:
        """`shown` has the place in the plan of each of the result's points."""
        checkpoints = [
            Checkpoint(
                key=self._keys[index], now=(point.tally, point.open_group), before_end=plan.before_end.get(index)
            )
            for index in shown
            for point in [plan.points[index]]
        ]
        asked = {checkpoint.key for checkpoint in checkpoints}
        others = [pair for key, pair in self._found.items() if key not in asked]
        saved = SavedSweep(**dict(result), checkpoints=checkpoints + [pair[0] for pair in others])
        saved.points = result.points + [pair[1] for pair in others]
        content = saved.model_dump(mode="json")
        write_file(self._path, json.dumps(content | {"checksum": _checksum(content)}, indent=1).encode())
        self._written_at = time.monotonic()


@contextlib.contextmanager
def sweep_file(path: PathLike) -> Iterator[SweepFile]:
    """Held against any other run. The file itself is replaced at each write, so the lock is a file beside it."""
    check_output(path := os.path.expanduser(path))
    lock_path = (target := Path(path).resolve()).with_name(f".{target.name}.lock")
    in_use = InputError(f"another sweep is saving to {path}; wait for it, or choose another file", "save")
    if lock_path in _held_here:
        raise in_use
    with contextlib.ExitStack() as cleanup:
        _held_here.add(lock_path)
        cleanup.callback(_held_here.discard, lock_path)
        try:
            lock = cleanup.enter_context(open(lock_path, "a"))
        except OSError as error:
            raise InputError(f"cannot write beside {path}: {error.strerror}", "save") from None
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # unlike flock, it is not passed on to forked workers
            if not os.path.samestat(os.fstat(lock.fileno()), lock_path.stat()):
                raise in_use
        except OSError:
            raise in_use from None
        cleanup.callback(lock_path.unlink, missing_ok=True)
        yield SweepFile(path)


def _key(link: Link, point: PointState) -> str:
    """All that a point's counts depend on, but for the seed."""
    code, channel = link.code, link.channel
    name = spec_by_content(code) if is_users_matrix(code) else code.identity or code.spec
    sizes = f"{code.n} {code.k} {point.first_batch} {point.full_batch}"
    return f"{name} | {channel.identity or channel.spec} | {sizes} {_TALLIES.get(link.method, '')}".rstrip()


def _checksum(content: dict[str, object]) -> str:
    return hashlib.sha256(json.dumps(content | {"checksum": ""}, sort_keys=True).encode()).hexdigest()[:16]


def _read(path: PathLike) -> SavedSweep:
    problem = "is damaged, or is not a saved sweep"
    if os.path.isfile(path):
        with (
            open_input(path) as stream,
            contextlib.suppress(ValueError, ValidationError, AttributeError, RecursionError),
        ):
            content = json.loads(as_text(stream.read()))
            if content.get("format_version", 1) != 1:
                problem = f"has format {content['format_version']!r}, which a later farlink wrote"
            elif "checkpoints" not in content and "points" in content:
                problem = "is a result that was not made by --save, so no sweep can go on from it"
            elif content.get("checksum") == _checksum(content):
                return SavedSweep.model_validate(content)
    raise InputError(f"{os.fspath(path)} {problem}; it is left as it is, so move it or choose another file", "save")
