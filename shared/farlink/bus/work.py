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
    """Build the link that a ledger entry or a point names. Codes and channels are cached in each process."""
    return LINKS[method](code_of(code_spec), _channel(channel_spec), seed)


@dataclass(frozen=True)
class Task:
    """The input of a stage's function: one batch."""

    link: Link
    span: Span
    wire: Packed
    """The symbols that the stage before left; empty for the encoder."""
    payload: Packed | None
    """This batch's bytes of the user's file, for the first and last stages. None in a sweep."""
    channel_errors: int = 0

    def messages(self) -> Packed:
        """The packed message bits that are sent: the user's bytes, or seeded random ones in a sweep."""
        return self.link.random_messages(self.span) if self.payload is None else self.payload


@dataclass(frozen=True)
class Output:
    """The output of a stage's function for one batch: codewords, received values or decoded messages."""

    data: Packed
    channel_errors: int = 0
    tally: Tally | None = None
    """Set by the last stage."""


StageFunction = Callable[[Task], Output]
