"""What a stage's function is given, and what it returns: one batch's input and output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from farlink.channels.registry import channel
from farlink.codes.registry import code
from farlink.estimators.selection import LINKS
from farlink.kernels.arrays import Packed
from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.results import Method

code_of = lru_cache(64)(code)
_channel = lru_cache(1024)(channel)


def link_of(code_spec: str, channel_spec: str, seed: int, method: Method = "counted") -> Link:
    """The link that a ledger entry or a point names. Its code and channel are built once a process."""
    return LINKS[method](code_of(code_spec), _channel(channel_spec), seed)


@dataclass(frozen=True)
class Task:
    """One batch of a job, as a stage sees it."""

    link: Link
    span: Span
    wire: Packed
    """The symbols that the stage before left; empty for the encoder."""
    payload: Packed | None
    """This batch's bytes of the user's file, for the first and last stages. None in a sweep."""
    channel_errors: int = 0

    def messages(self) -> Packed:
        """What was sent: the user's bytes, or random ones."""
        return self.link.random_messages(self.span) if self.payload is None else self.payload


@dataclass(frozen=True)
class Output:
    """What a stage made of one batch."""

    data: Packed
    channel_errors: int = 0
    tally: Tally | None = None
    """Set by the last stage."""


StageFunction = Callable[[Task], Output]
