"""The plan of a run: it cuts points into batches, adds up their tallies, and applies the stop rules.

A plan does no simulation. Its caller takes batches with `issue_range`, runs them anywhere, and hands their tallies
back in any order. A point's batches have fixed sizes, which double from `first_batch` to `full_batch` blocks, and are
added in order of position. So its counts do not depend on which workers ran them, or on what else is in the run. Only a
time limit or a cancellation can change them.

A point stops at `min_errors` hits, at `max_blocks`, or when time is up. A hit is a block error or, for some channels
and methods, another independent event: see `PointState.hits`. A group is a run of blocks that is long enough to be
taken as independent of its neighbours on a channel with memory.
"""

import copy
import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.records import PlanState, PointProgress, PointState
from farlink.schemas.results import StopReason
from farlink.version import VERSION

_FIRST_BATCH_SYMBOLS = 1 << 16  # small, because a noisy point needs no more
_COUNT_FIELDS = tuple(name for name in Tally.model_fields if name not in ("version", "clusters"))
_MIN_TASK_FRACTION = 0.1  # near a point's end, tasks shrink to no less than this fraction of their usual size

Row: TypeAlias = tuple[Any, ...]
"""A tally in builtins: its counts, and last its error-burst patterns (`Tally.clusters`)."""


class BatchRange(NamedTuple):
    """Consecutive batches of one point, from block `first` up to but not including `end`: the work of one task."""

    point: int
    first: int
    end: int
    first_batch: int
    full_batch: int
    block_bits: int
    payload_bits: int | None

    def spans(self) -> Iterator[Span]:
        """The range's batches, in order."""
        first = self.first
        while first < self.end:
            blocks = min(max(self.first_batch, first), self.full_batch, self.end - first)  # sizes double
            yield self.span(first, blocks)
            first += blocks

    def span(self, first: int, blocks: int) -> Span:
        """The span of `blocks` of the point's blocks, starting at block `first`."""
        bits = blocks * self.block_bits
        if self.payload_bits is not None:
            bits = min(bits, self.payload_bits - first * self.block_bits)
        return Span(
            point=self.point, first_block=first, blocks=blocks, first_byte=first * self.block_bits // 8, bits=bits
        )


def row_of(tally: Tally) -> Row:
    """A tally as a tuple of builtins, which is cheap to pickle and to add."""
    return *(getattr(tally, name) for name in _COUNT_FIELDS), tally.clusters


def _sum_rows(*rows: Row) -> Tally:
    *counts, bursts = zip(*rows, strict=True)
    merged = sum(map(Counter, filter(None, bursts)), Counter[int]())
    return Tally.model_validate(dict(zip(_COUNT_FIELDS, map(sum, counts), strict=True), clusters=merged))


def new_point(link: Link, max_blocks: int | None = None, payload_bits: int | None = None) -> PointState:
    """The initial state of a sweep's point or, with `payload_bits`, of a transmission."""
    full = _batch_blocks(link.batch_symbols, link.code.n, min_blocks=8)  # whole bytes of message
    first = min(_batch_blocks(_FIRST_BATCH_SYMBOLS, link.code.n, min_blocks=16), full)  # a full vector of turbo blocks
    return PointState(
        code=link.code.spec,
        channel=link.channel.spec,
        block_symbols=link.code.n,
        block_bits=link.block_bits,
        block_bytes=link.wire_bytes(8, received=True) / 8,
        group_blocks=link.group_blocks,
        burst_blocks=link.burst_blocks,
        first_batch=first if payload_bits is None else full,
        full_batch=full,
        max_blocks=max_blocks if payload_bits is None else -(-payload_bits // link.block_bits),
        payload_bits=payload_bits,
        method=link.method,
        farlink_version=VERSION,
        stopped_by="max_blocks" if payload_bits == 0 else None,
    )


def _batch_blocks(symbols: int, n: int, min_blocks: int) -> int:
    # Powers of two, so that a batch is either whole groups of blocks or part of one group.
    """The blocks in a batch of up to `symbols` channel symbols, or `min_blocks` if that is more.

    It is a power of two, so that a batch is either whole groups of blocks or part of one group.
    """
    blocks = max(symbols // n, min_blocks)
    return 1 << (blocks.bit_length() - 1)


class Plan:
    """The state of a run's points, and the stop rules. Each operation visits only the points that it changes."""

    def __init__(self, points: list[PointState], min_errors: int = 0, max_seconds: float | None = None) -> None:
        self.points = points
        self.min_errors = min_errors
        self.max_seconds = max_seconds
        self.in_flight = 0
        self.elapsed = 0.0
        self.changed: set[int] = set()
        """The indices of the points that have changed since the plan was made or forked."""
        self.before_end: dict[int, PointProgress] = {}
        """Where each point stood before the batch that `max_blocks` may have cut short."""
        self._early_ranges: dict[tuple[int, int], Sequence[Row]] = {}
        self.stops = 0
        """How many times a point has stopped."""
        self._running: set[int] = set()
        self._with_deadline: set[int] = set()
        self._queue: list[tuple[int, int]] = []  # a heap of the points that may want a batch, by symbols so far
        self._queued: set[int] = set()
        for index in range(len(points)):
            self._register(index)

    def state(self) -> PlanState:
        """The part of the plan that the services store."""
        return PlanState(**{name: getattr(self, name) for name in PlanState.model_fields.keys() - {"version"}})

    def fork(self) -> Self:
        """A copy-on-write copy of the plan, which can advance and leave this one as it is."""
        forked = copy.copy(self)
        vars(forked).update({name: copy.copy(part) for name, part in vars(self).items()}, changed=set())
        return forked

    @property
    def finished(self) -> bool:
        return not self._running

    @property
    def progress(self) -> float:
        """The fraction of the run that is done, by its stop rules or by time, whichever is further on."""
        fractions = [self._fraction_done(point) for point in self.points]
        return min(max(sum(fractions) / len(fractions), self.time_fraction_used), 1.0)

    @property
    def time_fraction_used(self) -> float:
        """The fraction of the time limit that has been used; 0 if there is no limit."""
        return self.elapsed / (self.max_seconds or math.inf)

    def add(self, point: PointState) -> None:
        self.changed.add(len(self.points))
        self.points.append(point)
        self._register(len(self.points) - 1)

    def issue(self) -> Span | None:
        """Hand out a single batch; None if no point needs one now."""
        batches = self.issue_range(lambda _: 0, 1)
        return next(batches.spans()) if batches else None

    def issue_range(self, wanted_blocks: Callable[[int], float], workers: int) -> BatchRange | None:
        """Hand out the batches of the next task; None if no point needs any now.

        The point with the fewest symbols issued goes first, so that curves grow together. `wanted_blocks` gives a
        task's preferred size for a point's index. Tasks shrink near a point's end, so that all `workers` have one.
        """
        while self._queue:
            _, index = heapq.heappop(self._queue)
            self._queued.remove(index)
            room = self._blocks_worth_issuing(self.points[index])
            if room > 0:
                wanted = wanted_blocks(index)
                fair_share = room * len(self._running) / max(2 * workers, 1)
                return self._issue_for(index, min(wanted, room, max(fair_share, _MIN_TASK_FRACTION * wanted)))
        return None

    def absorb(self, index: int, first_block: int, *tallies: Tally) -> None:
        """Add a finished job's tallies, one for each batch, to point `index`.

        Batches that arrive out of order wait in the point's state, which the services store.
        """
        self.in_flight -= 1
        point = self._mutable_point(index)
        for tally in tallies:
            point.early[first_block] = tally
            first_block += tally.blocks
        while not point.stopped_by and point.tally.blocks in point.early:
            self._advance(index, point.early.pop(point.tally.blocks))
        if point.stopped_by:
            point.early.clear()
        else:
            self._enqueue(index)

    def absorb_range(self, batches: BatchRange, rows: Sequence[Row]) -> None:
        """Add a finished task's tallies, one row for each batch. Tasks that arrive out of order wait in the plan.

        The rows are added as one sum, unless the point may stop among them or a group spans several batches.
        """
        self.in_flight -= 1
        index = batches.point
        point = self._mutable_point(batches.point)
        self._early_ranges[index, batches.first] = rows
        while not point.stopped_by and (rows := self._early_ranges.pop((index, point.tally.blocks), ())):
            range_total = _sum_rows(*rows)
            so_far = point.tally
            max_hits = max(
                so_far.block_errors + range_total.block_errors, so_far.long_clusters + range_total.long_clusters
            )
            may_stop = 0 < self._required_hits(point) <= max_hits
            first_batch_blocks = rows[0][0]
            is_batch_by_batch = may_stop or point.group_blocks > first_batch_blocks
            for tally in map(_sum_rows, rows) if is_batch_by_batch else [range_total]:
                if not point.stopped_by:
                    self._advance(index, tally)
        self._enqueue(index)

    def resume(self, index: int, now: PointProgress, before_end: PointProgress | None) -> None:
        """Restore point `index` from a checkpoint, so that it reaches the counts of an uninterrupted run.

        If `max_blocks` has been raised, the point goes back to `before_end`, and so redoes a batch that was cut short.
        """
        point = self._mutable_point(index)
        if before_end and (point.max_blocks is None or point.max_blocks > now[0].blocks):
            now = before_end
        elif before_end:
            self.before_end[index] = before_end
        point.tally, point.open_group = now
        point.issued_blocks = point.tally.blocks
        self._apply_stop_rules(index)

    def tick(self, elapsed: float, overtime: float = math.inf) -> None:
        """Apply the time limits at `elapsed` seconds. A point with no counts yet gets `overtime` seconds more."""
        self.elapsed = elapsed
        for index in self._with_deadline & self._running:
            point = self.points[index]
            if point.tally.blocks and point.step and elapsed >= (point.step.until or 0):
                self._stop("max_seconds", [index])
        if self.max_seconds is not None and elapsed >= self.max_seconds:
            is_over = elapsed >= self.max_seconds + overtime
            self._stop("max_seconds", [index for index in self._running if is_over or self.points[index].tally.blocks])

    def cancel(self) -> None:
        self._stop("cancelled", list(self._running))

    def blocks_needed(self, point: PointState) -> float:
        """About how many more blocks a point needs; infinite if only time will stop it."""
        wanted = self._required_hits(point)
        by_errors = wanted * max(point.tally.blocks, 1) / point.hits if wanted and point.hits else math.inf
        return max(min(by_errors, point.max_blocks or math.inf) - point.tally.blocks, 0)

    def set_aside(self, index: int, note: str) -> None:
        """Stop a point with the counts that it has, and record the reason as its note."""
        self._mutable_point(index).note = note
        self._stop("cancelled", [index] if index in self._running else [])

    def _register(self, index: int) -> None:
        point = self.points[index]
        if not point.stopped_by:
            self._running.add(index)
            self._enqueue(index)
            if point.step and point.step.until:
                self._with_deadline.add(index)

    def _required_hits(self, point: PointState) -> int:
        return point.step.min_errors if point.step else self.min_errors

    def _advance(self, index: int, batch: Tally) -> None:
        """Add the point's next batch, and apply the stop rules."""
        point = self.points[index]
        if point.tally.blocks + batch.blocks == point.max_blocks:
            self.before_end[index] = point.tally, point.open_group
        _add_batch(point, batch)
        self._apply_stop_rules(index)

    def _apply_stop_rules(self, index: int) -> None:
        point = self.points[index]
        if 0 < self._required_hits(point) <= point.hits:
            self._stop("min_errors", [index])
        elif point.max_blocks is not None and point.tally.blocks >= point.max_blocks:
            self._stop("max_blocks", [index])

    def _issue_for(self, index: int, wanted: float) -> BatchRange:
        """Hand out one batch of point `index`, or as many full batches as fit in `wanted` blocks."""
        point = self._mutable_point(index)
        first = point.issued_blocks
        batch = min(max(point.first_batch, first), point.full_batch)
        batch_count = max(int(wanted // batch), 1) if batch == point.full_batch else 1
        end = first + batch * batch_count
        point.issued_blocks = end if point.max_blocks is None else min(end, point.max_blocks)
        self.in_flight += 1
        self._enqueue(index)
        sizes = point.first_batch, point.full_batch, point.block_bits, point.payload_bits
        return BatchRange(index, first, point.issued_blocks, *sizes)

    def _enqueue(self, index: int) -> None:
        if index not in self._queued:
            self._queued.add(index)
            heapq.heappush(self._queue, (self.points[index].issued_blocks * self.points[index].block_symbols, index))

    def _mutable_point(self, index: int) -> PointState:
        """Point `index`, copied on its first change so that the plan that this one was forked from is unaffected."""
        if index not in self.changed:
            self.changed.add(index)
            point = self.points[index]
            self.points[index] = point.model_copy(update={"early": dict(point.early)})
        return self.points[index]

    def _stop(self, reason: StopReason, indices: list[int]) -> None:
        for index in indices:
            self._mutable_point(index).stopped_by = reason
            self._running.remove(index)
            self.stops += 1

    def _blocks_worth_issuing(self, point: PointState) -> float:
        """How many more of a point's blocks can be started now without being likely to go to waste."""
        if point.stopped_by:
            return 0
        room = math.inf if point.max_blocks is None else point.max_blocks - point.issued_blocks
        wanted = self._required_hits(point)
        if not wanted:
            return room
        # Work ahead only while the batches under way are unlikely to bring enough errors.
        ahead = wanted * point.tally.blocks / (point.hits + 1) - point.issued_blocks
        is_idle = point.issued_blocks == point.tally.blocks
        return min(room, max(ahead, 1 if is_idle else 0))

    def _fraction_done(self, point: PointState) -> float:
        if point.stopped_by and point.stopped_by != "cancelled":
            return 1.0
        by_errors = point.hits / (self._required_hits(point) or math.inf)
        return max(by_errors, point.tally.blocks / point.max_blocks if point.max_blocks else 0.0)


def _add_batch(point: PointState, batch: Tally) -> None:
    """Add a batch to a point's tally, keeping the sums of squared errors by group right across batches."""
    bits, blocks = point.open_group if point.tally.blocks % point.group_blocks else (0, 0)
    total = _sum_rows(row_of(point.tally), row_of(batch))
    # When the batch continues a group, its errors join that group's: (a + b)² = a² + 2ab + b².
    total.bit_error_squares += 2 * bits * batch.bit_errors
    total.block_error_squares += 2 * blocks * batch.block_errors
    # In one step, so that Ctrl-C cannot leave half a batch counted.
    vars(point).update(tally=total, open_group=(bits + batch.bit_errors, blocks + batch.block_errors))
