"""Who does a run's tasks: our own threads, a user's executor, or a Dask cluster."""

import contextlib
import hashlib
import logging
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeAlias

import cloudpickle

from farlink.channels import registry as channels
from farlink.channels.base import Channel
from farlink.codes import registry as codes
from farlink.codes.base import Code
from farlink.codes.ldpc.matrix import is_users_matrix
from farlink.errors import FarlinkError, InputError, ServiceError, quoted
from farlink.harness import tasks
from farlink.harness.plan import BatchRange
from farlink.harness.tasks import Done, Part
from farlink.kernels.jit import compiling_seconds
from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.specs import content_of

MAX_THREADS = 1024
_RECOUNT_SECONDS = 2
_DASK_TASKS_A_SECOND = 70  # its scheduler manages about 110, so a larger cluster gets longer tasks
_MOST_LOSSES = 10  # of one task
_SMALL_PICKLE_BYTES = 500
_LONGEST_COMPILE_SECONDS = 120

Submit: TypeAlias = Callable[[BatchRange, bool], Future[Done]]
"""Starts a task, given whether it has been tried before."""


class ExecutorAdapter:
    """Threads of this process."""

    task_seconds = 0.02  # enough that the plan's work between tasks seldom holds the GIL

    def __init__(self, executor: Executor, count: int | None) -> None:
        self._executor, self._count = executor, count

    def compiling_seconds(self) -> float:
        """A clock that runs only while kernels are being compiled for the run."""
        return compiling_seconds()

    def may_be_compiling(self) -> bool:
        """Whether `compiling_seconds` may be behind, until a task reports."""
        return False

    def count(self) -> int:
        return self._count or _usable_cores()

    def doing(self, work: Callable[[Span], Tally]) -> Submit:
        return lambda stretch, _: self._executor.submit(tasks.timed, work, stretch.spans())

    def measuring(self, links: Sequence[Link]) -> Submit:
        return self.doing(lambda span: tasks.measure(links[span.point], span))

    def result(self, future: Future[Done], tries: int) -> Done:
        """None if the task must be done again."""
        return future.result()


class _Remote(ExecutorAdapter):
    """Other processes. A large code goes with the first task of each, and again to one that finds it missing."""

    task_seconds = 1.0

    def __init__(self, executor: Executor, count: int | None, task: Callable[..., Done] = tasks.run_remotely) -> None:
        super().__init__(executor, count)
        self._task, self._sent = task, Counter[str]()
        self._pickles: dict[int, tuple[object, str, bytes]] = {}
        self._counted, self._counted_at, self._busy_seconds = _usable_cores(), -math.inf, 0.0
        self._first_tasks: dict[tuple[str, type, str], Future[Done]] = {}
        self._first_sent_at = self._compiled_until = -math.inf
        self._compiling_seconds = 0.0

    def count(self) -> int:
        """0 while a cluster has no workers, whatever the caller said that it has."""
        if (elapsed := time.monotonic() - self._counted_at) > _RECOUNT_SECONDS:
            self._counted, self._counted_at, self._busy_seconds = self._recount(elapsed), time.monotonic(), 0
        return self._counted and (self._count or self._counted)

    def compiling_seconds(self) -> float:
        return super().compiling_seconds() + self._compiling_seconds

    def may_be_compiling(self) -> bool:
        """A worker reports its compiling only with its result, so this is so while any code's first task is out."""
        is_waiting = not all(future.done() for future in self._first_tasks.values())
        return is_waiting and self._counted > 0 and time.monotonic() - self._first_sent_at < _LONGEST_COMPILE_SECONDS

    def _recount(self, elapsed: float) -> int:
        """Of an executor that does not say: as many as were busy, which can double each time."""
        return max(math.ceil(self._busy_seconds / elapsed), _usable_cores())

    def measuring(self, links: Sequence[Link]) -> Submit:
        def submit(stretch: BatchRange, again: bool) -> Future[Done]:
            link = links[stretch.point]
            parts = self._part(link.code, again), self._part(link.channel, again)
            try:
                future = self._executor.submit(
                    self._task, tasks.release(), *parts, link.seed, link.method, tuple(stretch)
                )
            except Exception as error:  # Dask raises a bare Exception once its client has closed
                raise ServiceError(f"the executor takes no more work: {error}") from None
            if (kernels := (parts[0][0], type(link.channel), link.method)) not in self._first_tasks:
                self._first_tasks[kernels], self._first_sent_at = future, time.monotonic()
            return future

        return submit

    def result(self, future: Future[Done], tries: int) -> Done:
        error = ConnectionError("it was cancelled") if future.cancelled() else future.exception()
        if isinstance(error, ConnectionError) or type(error).__name__ == "KilledWorker":
            if tries < _MOST_LOSSES:
                return None
            raise ServiceError(f"a task was lost {tries} times: {error}")
        if isinstance(error, BrokenExecutor):
            raise ServiceError(f"the executor is broken, and only a new one can go on: {error}")
        if isinstance(error, ImportError):
            raise ServiceError(f"{error}; every worker needs the same farlink, and any module of yours that it uses")
        if isinstance(error, Exception) and not isinstance(error, FarlinkError):
            raise ServiceError(f"a task raised {type(error).__name__}: {error}") from error
        if done := future.result():
            _, seconds, compiling = done
            self._busy_seconds += seconds
            if compiling:  # workers that compile side by side hold the run up only once
                self._compiling_seconds += min(compiling, time.monotonic() - self._compiled_until)
                self._compiled_until = time.monotonic()
        return done

    def _part(self, thing: Code | Channel, again: bool) -> Part:
        if id(thing) not in self._pickles:
            content = _pickled(thing)
            self._pickles[id(thing)] = thing, hashlib.sha256(content).hexdigest()[:24], content
        _, name, content = self._pickles[id(thing)]
        self._sent[name] += 1
        goes_along = again or len(content) < _SMALL_PICKLE_BYTES or self._sent[name] <= max(self.count(), 1)
        return name, content if goes_along else None


class _Cluster(_Remote):
    def __init__(self, client: Any, count: int | None) -> None:
        super().__init__(client.get_executor(pure=False), count, tasks.checked_on_dask())
        self._client = client

    def _recount(self, elapsed: float) -> int:
        try:
            count = sum(self._client.nthreads().values())
        except Exception as error:  # Dask raises many kinds when its scheduler is gone
            raise ServiceError(f"the cluster's scheduler does not answer: {error}") from None
        if self._counted and not count:
            logging.getLogger("farlink").warning("The cluster has no workers; waiting for some.")
        self.task_seconds = _Remote.task_seconds * max(count / _DASK_TASKS_A_SECOND, 1)
        return int(count)


class _BySpec:
    """Unpickles as what its spec builds."""

    def __init__(self, thing: Code | Channel) -> None:
        self._recipe = codes.code if isinstance(thing, Code) else channels.channel, (thing.spec,)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


def _pickled(thing: Code | Channel) -> bytes:
    """With what a worker needs to check its own copies of the user's modules."""
    try:
        pickled = cloudpickle.dumps(_BySpec(thing) if thing.identity and not is_users_matrix(thing) else thing)
        content = content_of(thing)
        return bytes(cloudpickle.dumps((dict(content.sources), dict(content.settings), pickled)))
    except Exception as error:
        raise InputError(f"{thing.spec} cannot be sent to another process: {error}", "executor") from None


@contextlib.contextmanager
def workers_for(threads: int | None, executor: Any = None) -> Iterator[ExecutorAdapter]:
    """With an executor, `threads` says how many workers it has. It is left running."""
    if threads is not None and (not isinstance(threads, Integral) or not 1 <= threads <= MAX_THREADS):
        raise InputError(f"threads must be a whole number from 1 to {MAX_THREADS}, got {quoted(threads)}")
    count = threads and int(threads)
    if executor is None:
        with ThreadPoolExecutor(count or _usable_cores(), thread_name_prefix="farlink") as pool:
            yield ExecutorAdapter(pool, count)
    elif isinstance(executor, ExecutorAdapter):
        yield executor
    elif hasattr(executor, "get_executor"):
        yield _Cluster(executor, count)
    elif not isinstance(executor, type) and hasattr(executor, "submit"):
        count = count or getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
        yield (ExecutorAdapter if isinstance(executor, ThreadPoolExecutor) else _Remote)(executor, count)
    else:
        raise InputError(
            f"executor is a concurrent.futures executor or a Dask client, got {quoted(executor)}", "executor"
        )


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
