"""What the services pass to each other. Each message carries its format version."""

from collections.abc import Iterator
from enum import StrEnum
from typing import Literal

from pydantic import BaseModel, Field

from farlink.schemas.results import Counts, Method


class Stage(StrEnum):
    """A service's work, and the name of its queue."""

    ENCODE = "encode"
    CHANNEL = "channel"
    DECODE = "decode"


class Span(BaseModel, frozen=True):
    """A stretch of one point's blocks. It starts on a whole byte of the message."""

    point: int
    first_block: int
    blocks: int
    first_byte: int
    bits: int
    """Message bits, without the padding of a final short block."""

    @property
    def bytes(self) -> slice:
        return slice(self.first_byte, self.first_byte + (self.bits + 7) // 8)


class Tally(Counts):
    """Counts, with what is needed to tell how errors clump into groups of neighbouring blocks."""

    version: Literal[1] = 1
    bit_error_squares: int = 0
    block_error_squares: int = 0
    checksum: int = 0
    """Of what arrived, for a transmission through the services."""
    long_clusters: int = 0
    clusters: dict[int, int] = Field(default_factory=dict)
    """For a modelled point: how often the inner decoder left each pattern of wrong bytes, the first in bit 0."""

    @property
    def is_countable(self) -> bool:
        """Whether errors are so common that no model is needed."""
        return 100 * self.block_errors > self.blocks

    @property
    def hits(self) -> int:
        """What `min_errors` counts."""
        return self.block_errors if self.is_countable else max(self.block_errors, self.long_clusters)


class JobResult(BaseModel):
    """What a job's last stage leaves for the gateway."""

    version: Literal[1] = 1
    tallies: list[Tally]
    """One for each batch."""
    slowest_stage_seconds: float = 0

    @classmethod
    def parse(cls, text: bytes) -> "JobResult":
        """Before 0.3.0, a result was a bare tally."""
        return cls.model_validate_json(text) if b'"tallies"' in text else cls(tallies=[Tally.model_validate_json(text)])


class Batch(BaseModel):
    """A ledger entry: one job's consecutive batches, and which stage owes them work. Their bits have their own key."""

    version: Literal[1] = 1
    run: str
    span: Span
    code: str
    channel: str
    seed: int
    has_payload: bool
    """Whether the messages are a user's file, and not random."""
    method: Method = "counted"
    delay: float = 0
    stage: Stage = Stage.ENCODE
    attempt: int = 0
    last_error: str | None = None
    refusal: str | None = None
    """Why a worker cannot do it at all."""
    batch_blocks: int | None = None
    """The size of each batch in the span. Before 0.3.0 a span was a single batch."""
    block_bits: int = 0
    channel_errors: int = 0
    """Of such a single batch."""
    channel_errors_by_batch: list[int] = []
    slowest_stage_seconds: float = 0

    def spans(self) -> Iterator[Span]:
        """Its batches. Each is computed and counted alone, so a job's size changes no result."""
        whole, size = self.span, self.batch_blocks or self.span.blocks
        if size >= whole.blocks:
            yield whole
            return
        for done in range(0, whole.blocks, size):
            done_bits = done * self.block_bits
            yield Span(
                point=whole.point,
                first_block=whole.first_block + done,
                blocks=min(size, whole.blocks - done),
                first_byte=whole.first_byte + done_bits // 8,
                bits=min(size * self.block_bits, whole.bits - done_bits),
            )

    @property
    def name(self) -> str:
        return f"{self.span.point}-{self.span.first_block}"

    @property
    def job_id(self) -> str:
        return f"{self.run}-{self.name}-{self.stage}-{self.attempt}"
