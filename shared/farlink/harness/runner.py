"""Carrying out a plan on any executor."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue

from farlink.harness.executors import ExecutorAdapter, Submit
from farlink.harness.plan import BatchRange, Plan
from farlink.harness.tasks import Done

_REPORT_SECONDS = 0.2
NO_WORKERS = "the cluster had no workers"


def run_plan(
    plan: Plan,
    workers: ExecutorAdapter,
    submit: Submit,
    report: Callable[[], None],
    extend: Callable[[], None] = lambda: None,
) -> None:
    """Run tasks until every point has stopped, calling `report` a few times a second and `extend` when one stops.

    The plan's clock stands still while kernels are being compiled.
    """

    def clock() -> float:
        return time.monotonic() - workers.compiling_seconds()

    started, reported = clock(), time.monotonic()
    pending: dict[Future[Done], BatchRange] = {}
    finished: SimpleQueue[Future[Done]] = SimpleQueue()
    blocks_a_second: dict[int, float] = {}
    tries = Counter[BatchRange]()

    def start(stretch: BatchRange) -> None:
        pending[future := submit(stretch, stretch in tries)] = stretch
        future.add_done_callback(finished.put)

    def take(future: Future[Done]) -> None:
        stretch = pending.pop(future)
        if plan.points[stretch.point].stopped_by:
            return
        if (done := workers.result(future, tries[stretch])) is None:
            tries[stretch] += 1
            start(stretch)
            return
        blocks_a_second[stretch.point] = (stretch.end - stretch.first) / max(done[1], 1e-6)
        plan.absorb_stretch(stretch, done[0])
        if plan.points[stretch.point].stopped_by:
            for needless in [each for each, work in pending.items() if work.point == stretch.point]:
                needless.cancel()

    def wanted_blocks(point: int) -> float:
        return workers.task_seconds * blocks_a_second.get(point, 0)

    try:
        while not plan.finished:
            count, stops = workers.count(), plan.stops
            while len(pending) < 2 * max(count, 1) and (stretch := plan.issue_stretch(wanted_blocks, count)):
                start(stretch)
            try:
                future = finished.get(timeout=_REPORT_SECONDS)
            except Empty:
                pass
            else:
                take(future)
            if not workers.may_be_compiling():
                plan.tick(max(clock() - started, 0), overtime=float("inf") if count else 0)
            if plan.stops > stops:
                extend()
            if time.monotonic() - reported >= _REPORT_SECONDS:
                report()
                reported = time.monotonic()
    finally:
        for future in pending:
            future.cancel()
