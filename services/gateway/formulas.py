"""The gateway's share of a measurement, its formulas: the time that they may take, and the threads that they run in."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias, TypeVar

from farlink.bus.runs import Submission
from farlink.bus.stored import StoredRun
from farlink.errors import LimitError
from farlink.theory.allowance import Allowance, OutOfTime, counted_against, grant

Result = TypeVar("Result")
Steps: TypeAlias = Generator[None, None, Result]
"""Work that yields wherever it can be put aside."""

_REQUEST_SECONDS = 30  # of formulas, to plan a run or to read off a ranking
_SPARE_SECONDS = 2  # past a run's time limit, so that a very short sweep still has its theory
_TURN_SECONDS = 0.05
_THREADS = 4


def planned(offer: Callable[[], Submission], max_seconds: float | None) -> Submission:
    """Make the offer of a run with this time limit, or refuse it if choosing its points' methods takes too long."""
    allowance = Allowance(min(_seconds_for(max_seconds), _REQUEST_SECONDS))
    more_time = ", or raise max_seconds" if allowance.seconds < _REQUEST_SECONDS else ""
    with _refused_past(allowance, f"ask for fewer points or codes at a time{more_time}"):
        made = offer()
    allowance.seconds = _seconds_for(made.plan.max_seconds)
    grant(made.record.id, allowance)
    return made


def ranked(read_off: Callable[[], Result]) -> Result:
    """Read off a ranking, or refuse it if its formulas take too long."""
    with _refused_past(Allowance(_REQUEST_SECONDS), "rank fewer curves at a time"):
        return read_off()


class Describer:
    """Makes the replies about runs. Runs take short turns, and the polls of one run hold one thread between them."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_THREADS, "describer")

    async def describe(self, run: StoredRun, steps: Steps[Result]) -> Result:
        """What `steps` returns."""
        grant(run.record.id, Allowance(_seconds_for(run.plan.max_seconds)))  # another gateway may have admitted it
        async with run.memo.setdefault("describing", asyncio.Lock()):
            while (end := await asyncio.wrap_future(self._pool.submit(_take_a_turn, steps))) is None:
                pass
        result: Result = end.value
        return result

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _take_a_turn(steps: Steps[object]) -> StopIteration | None:
    """None if there are steps left."""
    until = time.monotonic() + _TURN_SECONDS
    try:
        while time.monotonic() < until:
            next(steps)
    except StopIteration as end:
        return end
    return None


def _seconds_for(max_seconds: float | None) -> float:
    return (max_seconds or math.inf) + _SPARE_SECONDS


@contextlib.contextmanager
def _refused_past(allowance: Allowance, advice: str) -> Iterator[None]:
    try:
        with counted_against(allowance):
            yield
    except OutOfTime as error:
        raise LimitError(f"this request is refused, since {error}; {advice}") from None
