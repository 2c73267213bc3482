"""How many batches go into a job, and how many batches a run still needs."""

import math
import threading

from cachetools import LRUCache

from farlink.bus.stored import StoredRun
from farlink.schemas.messages import JobResult, Stage
from farlink.schemas.records import PointState

JOB_SECONDS = 0.065
"""At the slowest stage. Whole batches bring that down by as much as half, which still dwarfs RQ's bookkeeping."""
MOST_JOB_BYTES = 16 << 20
_MOST_BATCHES = 256
_REMEMBERED_LINKS = 4096


class JobSizes:
    """Sizes jobs by the speed that the last job of the same code and channel had. The first is a single batch."""

    def __init__(self) -> None:
        self._blocks_a_second: LRUCache[tuple[str, str, str], float] = LRUCache(_REMEMBERED_LINKS)
        self._lock = threading.Lock()

    def learn(self, point: PointState, result: JobResult) -> None:
        if result.slowest_stage_seconds:
            blocks = sum(tally.blocks for tally in result.tallies)
            with self._lock:
                self._blocks_a_second[point.code, point.channel, point.method] = blocks / result.slowest_stage_seconds

    def wanted_blocks(self, point: PointState, most_bytes: float) -> float:
        """`most_bytes` limits the job's symbols between two stages."""
        with self._lock:
            speed = self._blocks_a_second.get((point.code, point.channel, point.method), 0.0)
        block_bytes = point.block_bytes or 4 * point.block_symbols
        return min(JOB_SECONDS * speed, min(most_bytes, MOST_JOB_BYTES) / block_bytes, _MOST_BATCHES * point.full_batch)


def batches_left(run: StoredRun, seconds_used: float) -> dict[Stage, int]:
    """What each stage still owes a run. For a sweep it is an estimate, from its limits and its rates so far."""
    plan = run.plan
    if run.record.kind == "transmission":
        total = math.ceil((plan.points[0].max_blocks or 0) / plan.points[0].full_batch)
        return {stage: total - run.passed.get(stage, 0) for stage in Stage}
    seconds_left = max((plan.max_seconds or math.inf) - seconds_used, 0)
    undecoded = under_way = 0
    for point in plan.points:
        if point.stopped_by:
            continue
        blocks = plan.blocks_needed(point)
        if math.isinf(blocks):  # only time will stop it
            blocks = point.tally.blocks * seconds_left / max(seconds_used, 1) if math.isfinite(seconds_left) else 0
        issued = math.ceil((point.issued_blocks - point.tally.blocks) / point.full_batch)
        under_way += issued
        undecoded += max(math.ceil(blocks / point.full_batch), issued, 1)
    ahead = {stage: run.passed.get(stage, 0) - run.passed.get(Stage.DECODE, 0) for stage in Stage}
    return {stage: undecoded - min(ahead[stage], under_way) for stage in Stage}
