"""How many batches go into a job, and how many batches a run still needs."""

import math
import threading

from cachetools import LRUCache

from farlink.bus.stored import StoredRun
from farlink.schemas.messages import JobResult, Stage
from farlink.schemas.records import PointState

JOB_SECONDS = 0.065
"""A job's target time at its slowest stage. Even halved by rounding to whole batches, it dwarfs RQ's overhead."""
MAX_JOB_BYTES = 16 << 20  # of one job's symbols between two stages
_MAX_BATCHES_PER_JOB = 256
_SLOW_BATCH_SECONDS = 0.25
_SPEED_CACHE_SIZE = 4096  # combinations of code, channel and method


class JobSizes:
    """Sizes jobs from the measured speed of the last job with the same code, channel and method.

    Until a speed is known, a job is a single batch.
    """

    def __init__(self) -> None:
        self._blocks_per_second: LRUCache[tuple[str, str, str], float] = LRUCache(_SPEED_CACHE_SIZE)
        self._lock = threading.Lock()

    def record_speed(self, point: PointState, result: JobResult) -> None:
        """Record the speed of a finished job at its slowest stage."""
        if result.slowest_stage_seconds:
            blocks = sum(tally.blocks for tally in result.tallies)
            with self._lock:
                self._blocks_per_second[point.code, point.channel, point.method] = blocks / result.slowest_stage_seconds

    def may_be_slow(self, point: PointState) -> bool:
        """Whether a single batch of the point takes far longer than a job should, or has not been timed yet."""
        return self._speed(point) * _SLOW_BATCH_SECONDS < point.full_batch

    def wanted_blocks(self, point: PointState, max_bytes: float) -> float:
        """How many blocks the point's next job should have, if its symbols may take `max_bytes` in Redis."""
        speed = self._speed(point)
        block_bytes = point.block_bytes or 4 * point.block_symbols
        return min(
            JOB_SECONDS * speed, min(max_bytes, MAX_JOB_BYTES) / block_bytes, _MAX_BATCHES_PER_JOB * point.full_batch
        )

    def _speed(self, point: PointState) -> float:
        """Blocks a second; 0 if unknown."""
        with self._lock:
            return self._blocks_per_second.get((point.code, point.channel, point.method), 0.0)


def batches_left(run: StoredRun, seconds_used: float) -> dict[Stage, int]:
    """How many of a run's batches each stage has yet to process.

    For a sweep or a search this is an estimate, from its limits and its error rates so far.
    """
    plan = run.plan
    if run.record.kind == "transmission":
        total = math.ceil((plan.points[0].max_blocks or 0) / plan.points[0].full_batch)
        return {stage: total - run.passed.get(stage, 0) for stage in Stage}
    seconds_left = max((plan.max_seconds or math.inf) - seconds_used, 0)
    undecoded = 0
    in_flight = 0
    for point in plan.points:
        if point.stopped_by:
            continue
        blocks = plan.blocks_needed(point)
        if math.isinf(blocks):  # only time will stop it
            blocks = point.tally.blocks * seconds_left / max(seconds_used, 1) if math.isfinite(seconds_left) else 0
        issued = math.ceil((point.issued_blocks - point.tally.blocks) / point.full_batch)
        in_flight += issued
        undecoded += max(math.ceil(blocks / point.full_batch), issued, 1)
    if (decoded := run.passed.get(Stage.DECODE, 0)) and math.isfinite(seconds_left):
        time_allows = math.ceil(decoded * seconds_left / max(seconds_used, 1))
        undecoded = min(undecoded, max(time_allows, in_flight))
    ahead = {stage: run.passed.get(stage, 0) - run.passed.get(Stage.DECODE, 0) for stage in Stage}
    return {stage: undecoded - min(ahead[stage], in_flight) for stage in Stage}
