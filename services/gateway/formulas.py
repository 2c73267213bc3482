"""Time limits and threads for the formulas that the gateway evaluates itself: theory, estimates and rankings.

Workers count errors, but planning a run and describing its points need formulas, which can take seconds. Each run
therefore has an `Allowance` of processor time, and replies are built in time slices so that runs share the threads.
"""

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
from farlink.theory.allowance import Allowance, OutOfTime, charged_to, grant

Result = TypeVar("Result")
Steps: TypeAlias = Generator[None, None, Result]
"""A computation that yields wherever it may be preempted."""

_REQUEST_SECONDS = 30  # of formulas, to plan a run or to read off a ranking
_SPARE_SECONDS = 2  # past a run's time limit, so that a very short sweep still has its theory
_SLICE_SECONDS = 0.05
_THREADS = 4


def plan_within_limit(plan_run: Callable[[], Submission], max_seconds: float | None) -> Submission:
    """Call `plan_run` under a limit on the time of its formulas, then grant the run its allowance.

    Raises `LimitError` if choosing the points' methods takes too long. `max_seconds` is the run's own time limit.
    """
    allowance = Allowance(min(_allowed_seconds(max_seconds), _REQUEST_SECONDS))
    more_time = ", or raise max_seconds" if allowance.seconds < _REQUEST_SECONDS else ""
    with _time_limit(allowance, f"ask for fewer points or codes at a time{more_time}"):
        submission = plan_run()
    allowance.seconds = _allowed_seconds(submission.plan.max_seconds)
    grant(submission.record.id, allowance)
    return submission


def rank_within_limit(read_off: Callable[[], Result]) -> Result:
    """Call `read_off` to compute a ranking. Raises `LimitError` if its formulas take too long."""
    with _time_limit(Allowance(_REQUEST_SECONDS), "rank fewer curves at a time"):
        return read_off()


class Describer:
    """Builds the replies about runs in a thread pool, in time slices. Each run uses one thread at a time."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_THREADS, "describer")

    async def describe(self, run: StoredRun, steps: Steps[Result]) -> Result:
        """Run the generator `steps` to its end, and return its value."""
        grant(run.record.id, Allowance(_allowed_seconds(run.plan.max_seconds)))  # another gateway may have admitted it
        async with run.memo.setdefault("describing", asyncio.Lock()):
            while (end := await asyncio.wrap_future(self._pool.submit(_run_time_slice, steps))) is None:
                pass
        result: Result = end.value
        return result

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _run_time_slice(steps: Steps[object]) -> StopIteration | None:
    """Advance `steps` for one time slice. Returns its `StopIteration` if it has ended, or else None."""
    until = time.monotonic() + _SLICE_SECONDS
    try:
        while time.monotonic() < until:
            next(steps)
    except StopIteration as end:
        return end
    return None


def _allowed_seconds(max_seconds: float | None) -> float:
    """The processor seconds allowed to the formulas of a run with this time limit."""
    return (max_seconds or math.inf) + _SPARE_SECONDS


@contextlib.contextmanager
def _time_limit(allowance: Allowance, advice: str) -> Iterator[None]:
    """Count formulas against the allowance, and raise `LimitError` with `advice` if it runs out."""
    try:
        with charged_to(allowance):
            yield
    except OutOfTime as error:
        raise LimitError(f"this request is refused, since {error}; {advice}") from None
