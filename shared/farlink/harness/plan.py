"""Cutting a run into batches and deciding when each point stops.

A point's batches have fixed sizes and are read in their order, so its counts do not depend on who
worked on them, or on what else is in the run. Only a time limit or a cancel can change them.
"""

import copy
import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.records import PlanState, PointState, Reached
from farlink.schemas.results import StopReason
from farlink.version import VERSION

_FIRST_BATCH_SYMBOLS = 1 << 16  # small, because a noisy point needs no more
_TALLIED = tuple(name for name in Tally.model_fields if name not in ("version", "clusters"))
_LEAST_SHARE = 0.1  # of a task's usual size, to which tasks shrink near a point's end

Row: TypeAlias = tuple[Any, ...]
"""A tally in builtins: its counts, and last its clusters."""


class BatchRange(NamedTuple):
    """Consecutive batches of one point, from block `first` up to `end`."""

    point: int
    first: int
    end: int
    first_batch: int
    full_batch: int
    block_bits: int
    payload_bits: int | None

    def spans(self) -> Iterator[Span]:
        first = self.first
        while first < self.end:
            blocks = min(max(self.first_batch, first), self.full_batch, self.end - first)  # so they double
            yield self.span(first, blocks)
            first += blocks

    def span(self, first: int, blocks: int) -> Span:
        """So many of the point's blocks, from block `first`."""
        bits = blocks * self.block_bits
        if self.payload_bits is not None:
            bits = min(bits, self.payload_bits - first * self.block_bits)
        return Span(
            point=self.point, first_block=first, blocks=blocks, first_byte=first * self.block_bits // 8, bits=bits
        )


def row_of(tally: Tally) -> Row:
    return *(getattr(tally, name) for name in _TALLIED), tally.clusters


def _total(*rows: Row) -> Tally:
    *counts, clusters = zip(*rows, strict=True)
    merged = sum(map(Counter, filter(None, clusters)), Counter[int]())
    return Tally.model_validate(dict(zip(_TALLIED, map(sum, counts), strict=True), clusters=merged))


def new_point(link: Link, max_blocks: int | None = None, payload_bits: int | None = None) -> PointState:
    """A point of a sweep or, with `payload_bits`, a transmission."""
    full = _batch_blocks(link.batch_symbols, link.code.n, least=8)  # whole bytes of message
    first = min(_batch_blocks(_FIRST_BATCH_SYMBOLS, link.code.n, least=16), full)  # a full vector of turbo blocks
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


def _batch_blocks(symbols: int, n: int, least: int) -> int:
    # Powers of two, so that a batch is either whole groups of blocks or part of one group.
    return 1 << max(symbols // n, least).bit_length() - 1


class Plan:
    """A run's points, with the rules that move them on. A step touches only those that it moves."""

    def __init__(self, points: list[PointState], min_errors: int = 0, max_seconds: float | None = None) -> None:
        self.points, self.min_errors, self.max_seconds = points, min_errors, max_seconds
        self.in_flight, self.elapsed = 0, 0.0
        self.changed: set[int] = set()
        """The points that have moved since the plan was made or forked."""
        self.before_end: dict[int, Reached] = {}
        """Where each point stood before the batch that `max_blocks` may have cut short."""
        self._early_stretches: dict[tuple[int, int], Sequence[Row]] = {}
        self.stops = 0
        """It grows whenever a point stops."""
        self._unstopped: set[int] = set()
        self._timed: set[int] = set()
        self._turns: list[tuple[int, int]] = []  # a heap of the points that may want a batch, by symbols so far
        self._in_line: set[int] = set()
        for index in range(len(points)):
            self._enrol(index)

    def state(self) -> PlanState:
        return PlanState(**{name: getattr(self, name) for name in PlanState.model_fields.keys() - {"version"}})

    def fork(self) -> Self:
        """A plan that can move on and leave this one as it is. A point is copied only when it changes."""
        forked = copy.copy(self)
        vars(forked).update({name: copy.copy(part) for name, part in vars(self).items()}, changed=set())
        return forked

    @property
    def finished(self) -> bool:
        return not self._unstopped

    @property
    def progress(self) -> float:
        shares = [self._share_done(point) for point in self.points]
        return min(max(sum(shares) / len(shares), self.time_spent), 1.0)

    @property
    def time_spent(self) -> float:
        return self.elapsed / (self.max_seconds or math.inf)

    def add(self, point: PointState) -> None:
        self.changed.add(len(self.points))
        self.points.append(point)
        self._enrol(len(self.points) - 1)

    def issue(self) -> Span | None:
        """The next batch worth starting."""
        return next(stretch.spans()) if (stretch := self.issue_stretch(lambda _: 0, 1)) else None

    def issue_stretch(self, wanted_blocks: Callable[[int], float], workers: int) -> BatchRange | None:
        """The point that has had least goes first, so curves grow together."""
        while self._turns:
            _, index = heapq.heappop(self._turns)
            self._in_line.remove(index)
            if (room := self._blocks_worth_issuing(self.points[index])) > 0:
                wanted, fair_share = wanted_blocks(index), room * len(self._unstopped) / max(2 * workers, 1)
                return self._issue_for(index, min(wanted, room, max(fair_share, _LEAST_SHARE * wanted)))
        return None

    def absorb(self, index: int, first_block: int, *tallies: Tally) -> None:
        """Take a finished job's tallies, one for each batch. Those that come early are stored in their point."""
        self.in_flight -= 1
        point = self._to_change(index)
        for tally in tallies:
            point.early[first_block] = tally
            first_block += tally.blocks
        while not point.stopped_by and point.tally.blocks in point.early:
            self._advance(index, point.early.pop(point.tally.blocks))
        if point.stopped_by:
            point.early.clear()
        else:
            self._line_up(index)

    def absorb_stretch(self, stretch: BatchRange, rows: Sequence[Row]) -> None:
        """Its batches are taken as one, unless the point stops among them or a group spans them."""
        self.in_flight -= 1
        index, point = stretch.point, self._to_change(stretch.point)
        self._early_stretches[index, stretch.first] = rows
        while not point.stopped_by and (rows := self._early_stretches.pop((index, point.tally.blocks), ())):
            whole, so_far = _total(*rows), point.tally
            most_hits = max(so_far.block_errors + whole.block_errors, so_far.long_clusters + whole.long_clusters)
            stops = 0 < self._hits_wanted(point) <= most_hits
            for tally in map(_total, rows) if stops or point.group_blocks > rows[0][0] else [whole]:
                if not point.stopped_by:
                    self._advance(index, tally)
        self._line_up(index)

    def resume(self, index: int, now: Reached, before_end: Reached | None) -> None:
        """Go on from an earlier run, as if this one had been undisturbed."""
        point = self._to_change(index)
        if before_end and (point.max_blocks is None or point.max_blocks > now[0].blocks):
            now = before_end
        elif before_end:
            self.before_end[index] = before_end
        point.tally, point.open_group = now
        point.issued_blocks = point.tally.blocks
        self._apply_rules(index)

    def tick(self, elapsed: float, overtime: float = math.inf) -> None:
        """Apply the time limit. A point that has had no batch yet gets `overtime`, so that none is left blank."""
        self.elapsed = elapsed
        for index in self._timed & self._unstopped:
            if (point := self.points[index]).tally.blocks and point.step and elapsed >= (point.step.until or 0):
                self._stop("max_seconds", [index])
        if self.max_seconds is not None and elapsed >= self.max_seconds:
            is_over = elapsed >= self.max_seconds + overtime
            self._stop(
                "max_seconds", [index for index in self._unstopped if is_over or self.points[index].tally.blocks]
            )

    def cancel(self) -> None:
        self._stop("cancelled", list(self._unstopped))

    def blocks_needed(self, point: PointState) -> float:
        """About how many more blocks a point needs; infinite if only time will stop it."""
        wanted = self._hits_wanted(point)
        by_errors = wanted * max(point.tally.blocks, 1) / point.hits if wanted and point.hits else math.inf
        return max(min(by_errors, point.max_blocks or math.inf) - point.tally.blocks, 0)

    def set_aside(self, index: int, note: str) -> None:
        """Stop a point with the counts that it has, and say why."""
        self._to_change(index).note = note
        self._stop("cancelled", [index] if index in self._unstopped else [])

    def _enrol(self, index: int) -> None:
        if not (point := self.points[index]).stopped_by:
            self._unstopped.add(index)
            self._line_up(index)
            if point.step and point.step.until:
                self._timed.add(index)

    def _hits_wanted(self, point: PointState) -> int:
        return point.step.min_errors if point.step else self.min_errors

    def _advance(self, index: int, batch: Tally) -> None:
        point = self.points[index]
        if point.tally.blocks + batch.blocks == point.max_blocks:
            self.before_end[index] = point.tally, point.open_group
        _add(point, batch)
        self._apply_rules(index)

    def _apply_rules(self, index: int) -> None:
        point = self.points[index]
        if 0 < self._hits_wanted(point) <= point.hits:
            self._stop("min_errors", [index])
        elif point.max_blocks is not None and point.tally.blocks >= point.max_blocks:
            self._stop("max_blocks", [index])

    def _issue_for(self, index: int, wanted: float) -> BatchRange:
        """One batch, or as many full ones as fit."""
        point = self._to_change(index)
        first = point.issued_blocks
        batch = min(max(point.first_batch, first), point.full_batch)
        end = first + batch * (max(int(wanted // batch), 1) if batch == point.full_batch else 1)
        point.issued_blocks = end if point.max_blocks is None else min(end, point.max_blocks)
        self.in_flight += 1
        self._line_up(index)
        sizes = point.first_batch, point.full_batch, point.block_bits, point.payload_bits
        return BatchRange(index, first, point.issued_blocks, *sizes)

    def _line_up(self, index: int) -> None:
        if index not in self._in_line:
            self._in_line.add(index)
            heapq.heappush(self._turns, (self.points[index].issued_blocks * self.points[index].block_symbols, index))

    def _to_change(self, index: int) -> PointState:
        if index not in self.changed:
            self.changed.add(index)
            point = self.points[index]
            self.points[index] = point.model_copy(update={"early": dict(point.early)})
        return self.points[index]

    def _stop(self, reason: StopReason, indices: list[int]) -> None:
        for index in indices:
            self._to_change(index).stopped_by = reason
            self._unstopped.remove(index)
            self.stops += 1

    def _blocks_worth_issuing(self, point: PointState) -> float:
        room = (
            0 if point.stopped_by else math.inf if point.max_blocks is None else point.max_blocks - point.issued_blocks
        )
        if not (wanted := self._hits_wanted(point)):
            return room
        # Work ahead only while the batches under way are unlikely to bring enough errors.
        ahead = wanted * point.tally.blocks / (point.hits + 1) - point.issued_blocks
        return min(room, max(ahead, point.issued_blocks == point.tally.blocks))

    def _share_done(self, point: PointState) -> float:
        if point.stopped_by and point.stopped_by != "cancelled":
            return 1.0
        by_errors = point.hits / (self._hits_wanted(point) or math.inf)
        return max(by_errors, point.tally.blocks / point.max_blocks if point.max_blocks else 0.0)


def _add(point: PointState, batch: Tally) -> None:
    bits, blocks = point.open_group if point.tally.blocks % point.group_blocks else (0, 0)
    total = _total(row_of(point.tally), row_of(batch))
    # When the batch continues a group, its errors join that group's: (a + b)² = a² + 2ab + b².
    total.bit_error_squares += 2 * bits * batch.bit_errors
    total.block_error_squares += 2 * blocks * batch.block_errors
    # In one step, so that Ctrl-C cannot leave half a batch counted.
    vars(point).update(tally=total, open_group=(bits + batch.bit_errors, blocks + batch.block_errors))
