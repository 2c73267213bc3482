"""Whether a run's batches fit in a worker's memory and time, and its data in Redis's values.

Each option of a code has a limit of its own, but their product can still be too large. A batch is never cut to fit,
since that would change where a sweep stops.
"""

from collections.abc import Iterator

from farlink.bus.stored import StoredRun
from farlink.bus.work import link_of
from farlink.errors import LimitError
from farlink.harness.plan import new_point
from farlink.link.stages import Link

MOST_BATCH_BYTES = 1_700_000_000  # with a worker's own 250 MB, within compose's 2 GB
_BYTES_A_SYMBOL = 6  # as measured on the worst stage, beside the values that the channel delivers
_COPIES_OF_VALUES = 3  # on their way from Redis to the decoder
_MOST_WIRE_BYTES = 200_000_000  # Redis answers nobody while it copies a value, and a worker's lease is short
_MOST_DECODED_SYMBOLS = 1 << 31  # about a minute
_ADVICE = "use a code with shorter blocks"


def check_footprint(run: StoredRun, largest_value: int) -> int:
    """Refuse a run that is too large, or give the most bytes that one of its batches takes between stages.

    `largest_value` is the most bytes that Redis takes as one value.
    """
    check_value("the file", run.payload_bytes + 1, largest_value, "file")  # what arrives has a byte to mark its end
    check_value("the run's record", run.record_bytes, largest_value)
    return max(_checked_batch(link, blocks, largest_value) for link, blocks in _largest_batches(run))


def check_value(noun: str, size: int, largest_value: int, field: str | None = None) -> None:
    """Refuse `size` bytes as one value. `noun` says what they are, and `field` which input is at fault."""
    if size > largest_value:
        raise LimitError(
            f"{noun} takes {size:,} bytes, past Redis's limit of {largest_value:,} for one value "
            "(the lower of its proto-max-bulk-len and client-query-buffer-limit)",
            field,
        )


def batch_memory(link: Link, blocks: int) -> int:
    """The most bytes that any stage adds to its worker for a batch of this many blocks."""
    code = link.code
    values = _COPIES_OF_VALUES * link.wire_bytes(blocks, received=True)
    return _BYTES_A_SYMBOL * blocks * code.n + values + code._decoder_bytes  # noqa: SLF001


def _checked_batch(link: Link, blocks: int, largest_value: int) -> int:
    symbols = blocks * link.code.n
    batch = f"a batch of {link.code.spec} on {link.channel.spec.partition(':')[0]}, of {symbols:,} symbols,"
    if (memory := batch_memory(link, blocks)) > MOST_BATCH_BYTES:
        raise LimitError(
            f"{batch} needs about {memory // 10**6:,} MB, past the limit of {MOST_BATCH_BYTES // 10**6:,} MB "
            f"for a worker; {_ADVICE}",
            "code",
        )
    if symbols * (passes := link.code._decoder_passes) > _MOST_DECODED_SYMBOLS:  # noqa: SLF001
        raise LimitError(
            f"{batch} may be decoded {passes} times over, past the limit of {_MOST_DECODED_SYMBOLS:,} symbols "
            f"in all; {_ADVICE}",
            "code",
        )
    if (wire_bytes := link.wire_bytes(blocks, received=True)) > _MOST_WIRE_BYTES:
        raise LimitError(
            f"{batch} arrives as {wire_bytes:,} bytes, past the limit of {_MOST_WIRE_BYTES:,}; {_ADVICE}", "code"
        )
    check_value(batch, wire_bytes, largest_value, "code")
    return wire_bytes


def _largest_batches(run: StoredRun) -> Iterator[tuple[Link, int]]:
    """Each link and its blocks. A search's later points differ only in noise, limits and method."""
    points = run.plan.points
    if not run.is_search:
        for point in points:
            yield link_of(point.code, point.channel, 0), min(point.full_batch, point.max_blocks or point.full_batch)
        return
    pairs = [(point.code, point.channel) for point in points]
    if run.record.thresholds:  # its codes take turns, so only the first has a point yet
        pairs += [(code, points[0].channel) for code in run.record.thresholds.codes]
    for code, channel in pairs:
        link = link_of(code, channel, 0)
        yield link, new_point(link).full_batch  # no method has larger batches than counting
