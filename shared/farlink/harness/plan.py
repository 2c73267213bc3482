"""Cutting a run into batches and deciding when each point stops.

A point's batches have fixed sizes and are read in their order, so its counts do not depend on who
worked on them, or on what else is in the run. Only a time limit or a cancel can change them.
"""

from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.records import PlanState, PointState
from farlink.schemas.results import Counts, StopReason

_FIRST_BATCH_SYMBOLS = 1 << 16  # small, because a noisy point needs no more


def new_point(link: Link, max_blocks: int | None = None, payload_bits: int | None = None) -> PointState:
    """A point of a sweep or, with `payload_bits`, a transmission."""
    symbols = link.code._soft_batch_symbols if link.channel.soft else link.code._batch_symbols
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


class Plan(PlanState):
    """A run's points, with the rules that move them on."""

    @property
    def finished(self) -> bool:
        return all(point.stopped_by for point in self.points)

    @property
    def progress(self) -> float:
        shares = [self._share_done(point) for point in self.points]
        return min(max(sum(shares) / len(shares), self.elapsed / (self.max_seconds or float("inf"))), 1.0)

    def issue(self) -> Span | None:
        """The next batch worth starting. The point that has had least goes first, so curves grow together."""
        wanting = [(p.issued_blocks * p.block_symbols, i) for i, p in enumerate(self.points) if self._wants_more(p)]
        if not wanting:
            return None
        index = min(wanting)[1]
        point = self.points[index]
        first = point.issued_blocks
        blocks = min(max(point.first_batch, first), point.full_batch)  # doubling up to the full size
        if point.max_blocks is not None:
            blocks = min(blocks, point.max_blocks - first)
        bits = blocks * point.block_bits
        if point.payload_bits is not None:
            bits = min(bits, point.payload_bits - first * point.block_bits)
        point.issued_blocks += blocks
        self.in_flight += 1
        return Span(point=index, first_block=first, blocks=blocks, first_byte=first * point.block_bits // 8, bits=bits)

    def absorb(self, index: int, first_block: int, tally: Tally) -> None:
        """Take a finished batch's result."""
        self.in_flight -= 1
        point = self.points[index]
        point.early[first_block] = tally
        while not point.stopped_by and point.tally.blocks in point.early:
            _add(point, point.early.pop(point.tally.blocks))
            if self.min_errors and point.tally.block_errors >= self.min_errors:
                point.stopped_by = "min_errors"
            elif point.tally.blocks == point.max_blocks:
                point.stopped_by = "max_blocks"
        if point.stopped_by:
            point.early.clear()

    def tick(self, elapsed: float) -> None:
        """Apply the time limit. Every point gets its first batch, so that none is left blank."""
        self.elapsed = elapsed
        if self.max_seconds is not None and elapsed >= self.max_seconds:
            self._stop("max_seconds", [point for point in self.points if point.tally.blocks])

    def cancel(self) -> None:
        self._stop("cancelled", self.points)

    @staticmethod
    def _stop(reason: StopReason, points: list[PointState]) -> None:
        for point in points:
            point.stopped_by = point.stopped_by or reason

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
