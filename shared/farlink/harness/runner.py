"""The loop that carries out a plan: it submits batches to an executor, and feeds their tallies back."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue

from farlink.harness.executors import ExecutorAdapter, Submit
from farlink.harness.plan import BatchRange, Plan
from farlink.harness.tasks import TaskResult

_REPORT_SECONDS = 0.2
NO_WORKERS = "the cluster had no workers"


def run_plan(
    plan: Plan,
    workers: ExecutorAdapter,
    submit: Submit,
    report: Callable[[], None],
    extend: Callable[[], None] = lambda: None,
) -> None:
    """Run tasks until every point has stopped. Time spent compiling kernels does not count against the time limit.

    Two tasks for each worker are kept in flight, sized by the measured speed of their point. `report` is called a few
    times a second. `extend` is called when a point stops, and may add points to the plan.
    """

    def clock() -> float:
        return time.monotonic() - workers.compiling_seconds()

    started = clock()
    reported_at = time.monotonic()
    pending: dict[Future[TaskResult], BatchRange] = {}
    finished: SimpleQueue[Future[TaskResult]] = SimpleQueue()
    blocks_per_second: dict[int, float] = {}
    retries = Counter[BatchRange]()

    def start(batches: BatchRange) -> None:
        future = submit(batches, batches in retries)
        pending[future] = batches
        future.add_done_callback(finished.put)

    def collect(future: Future[TaskResult]) -> None:
        batches = pending.pop(future)
        if plan.points[batches.point].stopped_by:
            return
        outcome = workers.result(future, retries[batches])
        if outcome is None:
            retries[batches] += 1
            start(batches)
            return
        rows, seconds, _ = outcome
        blocks_per_second[batches.point] = (batches.end - batches.first) / max(seconds, 1e-6)
        plan.absorb_range(batches, rows)
        if plan.points[batches.point].stopped_by:
            for unneeded in [other for other, work in pending.items() if work.point == batches.point]:
                unneeded.cancel()

    def wanted_blocks(point: int) -> float:
        return workers.task_seconds * blocks_per_second.get(point, 0)

    try:
        while not plan.finished:
            worker_count = workers.count()
            stops = plan.stops
            while len(pending) < 2 * max(worker_count, 1):
                batches = plan.issue_range(wanted_blocks, worker_count)
                if batches is None:
                    break
                start(batches)
            try:
                future = finished.get(timeout=_REPORT_SECONDS)
            except Empty:
                pass
            else:
                collect(future)
            if not workers.may_be_compiling():
                plan.tick(max(clock() - started, 0), overtime=float("inf") if worker_count else 0)
            if plan.stops > stops:
                extend()
            if time.monotonic() - reported_at >= _REPORT_SECONDS:
                report()
                reported_at = time.monotonic()
    finally:
        for future in pending:
            future.cancel()
