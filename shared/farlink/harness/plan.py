"""Cutting a run into batches and deciding when each point stops.

A point's batches have fixed sizes and are read in their order, so its counts do not depend on who
worked on them, or on what else is in the run. Only a time limit or a cancel can change them.
"""

import copy
import heapq
import math
from typing import Self

from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.records import PlanState, PointState
from farlink.schemas.results import Counts, StopReason

_FIRST_BATCH_SYMBOLS = 1 << 16  # small, because a noisy point needs no more


def new_point(link: Link, max_blocks: int | None = None, payload_bits: int | None = None) -> PointState:
    """A point of a sweep or, with `payload_bits`, a transmission."""
    symbols = link.code.soft_batch_symbols if link.channel.soft else link.code.batch_symbols
    full = _batch_blocks(symbols, link.code.n, least=8)  # whole bytes of message
    first = min(_batch_blocks(_FIRST_BATCH_SYMBOLS, link.code.n, least=16), full)  # a full vector of turbo blocks
    return PointState(
        code=link.code.spec,
        channel=link.channel.spec,
        block_symbols=link.code.n,
        block_bits=link.block_bits,
        group_blocks=link.group_blocks,
        first_batch=first if payload_bits is None else full,
        full_batch=full,
        max_blocks=max_blocks if payload_bits is None else -(-payload_bits // link.block_bits),
        payload_bits=payload_bits,
        stopped_by="max_blocks" if payload_bits == 0 else None,
    )


def _batch_blocks(symbols: int, n: int, least: int) -> int:
    # Powers of two, so that a batch is either whole groups of blocks or part of one group.
    return 1 << max(symbols // n, least).bit_length() - 1


def counts_of(point: PointState) -> Counts:
    return Counts(**point.tally.model_dump(include=set(Counts.model_fields)))


class Plan:
    """A run's points, with the rules that move them on. A step touches only those that it moves."""

    def __init__(self, points: list[PointState], min_errors: int = 0, max_seconds: float | None = None) -> None:
        self.points, self.min_errors, self.max_seconds = points, min_errors, max_seconds
        self.in_flight, self.elapsed = 0, 0.0
        self.changed: set[int] = set()
        """The points that have moved since the plan was made or forked."""
        self._unstopped = {index for index, point in enumerate(points) if not point.stopped_by}
        self._turns: list[tuple[int, int]] = []  # a heap of the points that may want a batch, by symbols so far
        self._in_line: set[int] = set()
        for index in self._unstopped:
            self._line_up(index)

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
        return min(max(sum(shares) / len(shares), self.elapsed / (self.max_seconds or math.inf)), 1.0)

    def issue(self) -> Span | None:
        """The next batch worth starting. The point that has had least goes first, so curves grow together."""
        while self._turns:
            _, index = heapq.heappop(self._turns)
            self._in_line.remove(index)
            if self._wants_more(self.points[index]):
                return self._issue_for(index)
        return None

    def absorb(self, index: int, first_block: int, tally: Tally) -> None:
        """Take a finished batch's result."""
        self.in_flight -= 1
        point = self._to_change(index)
        point.early[first_block] = tally
        while not point.stopped_by and point.tally.blocks in point.early:
            _add(point, point.early.pop(point.tally.blocks))
            if self.min_errors and point.tally.block_errors >= self.min_errors:
                self._stop("min_errors", [index])
            elif point.tally.blocks == point.max_blocks:
                self._stop("max_blocks", [index])
        if point.stopped_by:
            point.early.clear()
        else:
            self._line_up(index)

    def tick(self, elapsed: float, overtime: float = math.inf) -> None:
        """Apply the time limit. A point that has had no batch yet gets `overtime`, so that none is left blank."""
        self.elapsed = elapsed
        if self.max_seconds is not None and elapsed >= self.max_seconds:
            is_over = elapsed >= self.max_seconds + overtime
            self._stop(
                "max_seconds", [index for index in self._unstopped if is_over or self.points[index].tally.blocks]
            )

    def cancel(self) -> None:
        self._stop("cancelled", list(self._unstopped))

    def _issue_for(self, index: int) -> Span:
        point = self._to_change(index)
        first = point.issued_blocks
        blocks = min(max(point.first_batch, first), point.full_batch)  # doubling up to the full size
        if point.max_blocks is not None:
            blocks = min(blocks, point.max_blocks - first)
        bits = blocks * point.block_bits
        if point.payload_bits is not None:
            bits = min(bits, point.payload_bits - first * point.block_bits)
        point.issued_blocks += blocks
        self.in_flight += 1
        self._line_up(index)
        return Span(point=index, first_block=first, blocks=blocks, first_byte=first * point.block_bits // 8, bits=bits)

    def _line_up(self, index: int) -> None:
        if index not in self._in_line:
            self._in_line.add(index)
            heapq.heappush(self._turns, (self.points[index].issued_blocks * self.points[index].block_symbols, index))

    def _to_change(self, index: int) -> PointState:
        if index not in self.changed:
            self.changed.add(index)
            point = self.points[index]
            self.points[index] = point.model_copy(
                update={"tally": point.tally.model_copy(), "early": dict(point.early)}
            )
        return self.points[index]

    def _stop(self, reason: StopReason, indices: list[int]) -> None:
        for index in indices:
            self._to_change(index).stopped_by = reason
            self._unstopped.remove(index)

    def _wants_more(self, point: PointState) -> bool:
        if point.stopped_by or point.issued_blocks == point.max_blocks:
            return False
        if not self.min_errors or point.issued_blocks == point.tally.blocks:
            return True
        # Work ahead only while the batches under way are unlikely to bring enough errors.
        return (point.tally.block_errors + 1) * point.issued_blocks < self.min_errors * point.tally.blocks

    def _share_done(self, point: PointState) -> float:
        if point.stopped_by and point.stopped_by != "cancelled":
            return 1.0
        by_errors = point.tally.block_errors / self.min_errors if self.min_errors else 0.0
        return max(by_errors, point.tally.blocks / point.max_blocks if point.max_blocks else 0.0)


def _add(point: PointState, batch: Tally) -> None:
    total = point.tally
    bits, blocks = point.open_group if total.blocks % point.group_blocks else (0, 0)
    # When the batch continues a group, its errors join that group's: (a + b)² = a² + 2ab + b².
    total.bit_error_squares += 2 * bits * batch.bit_errors
    total.block_error_squares += 2 * blocks * batch.block_errors
    point.open_group = bits + batch.bit_errors, blocks + batch.block_errors
    for name in Tally.model_fields.keys() - {"version"}:
        setattr(total, name, getattr(total, name) + getattr(batch, name))
