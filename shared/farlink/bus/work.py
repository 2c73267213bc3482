"""What a stage does with one batch: read its input, compute, and say what to commit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from farlink.channels.registry import channel
from farlink.codes.registry import code
from farlink.harness.methods import LINKS
from farlink.kernels.arrays import Packed
from farlink.link.payload import as_array
from farlink.link.stages import Link
from farlink.schemas.messages import Batch, Tally
from farlink.schemas.results import Method

_code, _channel = lru_cache(64)(code), lru_cache(1024)(channel)


def link_of(code_spec: str, channel_spec: str, seed: int, method: Method = "counted") -> Link:
    return LINKS[method](_code(code_spec), _channel(channel_spec), seed)


class Task:
    """One batch as a worker sees it."""

    def __init__(self, batch: Batch, wire: bytes | None, original: bytes | None) -> None:
        self.batch, self.span = batch, batch.span
        self._wire, self._original = wire, original

    @cached_property
    def link(self) -> Link:
        return link_of(self.batch.code, self.batch.channel, self.batch.seed, self.batch.method)

    def messages(self) -> Packed:
        """What was sent."""
        if not self.batch.has_payload:
            return self.link.random_messages(self.span)
        return _whole(self._original, self.span.bytes.stop - self.span.bytes.start)

    def wire(self, received: bool) -> Packed:
        """The symbols that the stage before left."""
        return _whole(self._wire, self.link.wire_bytes(self.span.blocks, received))


def _whole(data: bytes | None, size: int) -> Packed:
    if data is None or len(data) != size:
        raise ValueError(f"the batch's input should be {size} bytes, but Redis holds {len(data or b'')}")
    return as_array(data)


@dataclass(frozen=True)
class Output:
    data: Packed
    channel_errors: int = 0
    tally: Tally | None = None
    """Set by the last stage."""


StageFunction = Callable[[Task], Output]
