"""The messages that the gateway and the workers exchange through Redis. Each carries its format version."""

from collections.abc import Iterator
from enum import StrEnum
from typing import Literal

from pydantic import BaseModel, Field

from farlink.schemas.results import Counts, Method


class Stage(StrEnum):
    """A stage of the pipeline. Its value is also the name of its workers' queue."""

    ENCODE = "encode"
    CHANNEL = "channel"
    DECODE = "decode"


class Span(BaseModel, frozen=True):
    """A range of consecutive blocks of one point. It starts on a byte boundary of the message."""

    point: int = Field(description="The index of the point in its run.")
    first_block: int = Field(description="The index of the first block, within the point.")
    blocks: int = Field(description="The number of blocks.")
    first_byte: int = Field(description="The offset of the first block in the point's message, in bytes.")
    bits: int = Field(description="The number of message bits, without the padding of a final short block.")

    @property
    def bytes(self) -> slice:
        """The span's slice of the point's bit-packed message."""
        return slice(self.first_byte, self.first_byte + (self.bits + 7) // 8)


class Tally(Counts):
    """Error counts, with the sums of squares that confidence intervals need when errors are correlated.

    The sums are over groups of neighbouring blocks, which are long enough to count as independent.
    """

    version: Literal[1] = Field(1, description="The version of this format.")
    bit_error_squares: int = Field(0, description="The sum over groups of the square of each group's bit errors.")
    block_error_squares: int = Field(0, description="The sum over groups of the square of each group's block errors.")
    checksum: int = Field(0, description="For a transmission through the services: the checksum of the decoded bytes.")
    long_clusters: int = Field(0, description="For a modelled point: the number of error bursts of ten bytes or more.")
    clusters: dict[int, int] = Field(
        default_factory=dict,
        description="For a modelled point: how often the inner decoder left each burst of wrong bytes. The key is a "
        "bit mask of the wrong bytes, with the first in bit 0.",
    )

    @property
    def is_countable(self) -> bool:
        """Whether the block error rate is above 1%, so that counting needs no model."""
        return 100 * self.block_errors > self.blocks

    @property
    def hits(self) -> int:
        """The number that `min_errors` is compared with: block errors, or a modelled point's long error bursts."""
        return self.block_errors if self.is_countable else max(self.block_errors, self.long_clusters)


class JobResult(BaseModel):
    """What a job's last stage leaves for the gateway."""

    version: Literal[1] = Field(1, description="The version of this format.")
    tallies: list[Tally] = Field(description="One tally for each batch of the job.")
    slowest_stage_seconds: float = Field(0, description="The time that the job's slowest stage took, in seconds.")

    @classmethod
    def parse(cls, text: bytes) -> "JobResult":
        """Read a result's JSON, in today's format or as the bare tally of releases before 0.3.0."""
        return cls.model_validate_json(text) if b'"tallies"' in text else cls(tallies=[Tally.model_validate_json(text)])


class Batch(BaseModel):
    """A job's entry in the ledger: its consecutive batches, and its next stage. The data has a Redis key of its own."""

    version: Literal[1] = Field(1, description="The version of this format.")
    run: str = Field(description="The ID of the run.")
    span: Span = Field(description="The blocks of the whole job.")
    code: str = Field(description="The spec of the code.")
    channel: str = Field(description="The spec of the channel.")
    seed: int = Field(description="The seed of the messages and noise.")
    has_payload: bool = Field(description="Whether the messages are a user's file, and not random.")
    method: Method = Field("counted", description="How the point's error rate is estimated.")
    delay: float = Field(0, description="The one-way light time, in seconds.")
    stage: Stage = Field(Stage.ENCODE, description="The stage that must process the job next.")
    attempt: int = Field(0, description="The number of the attempt, from 0.")
    last_error: str | None = Field(None, description="Why the last attempt failed.")
    refusal: str | None = Field(None, description="Why a worker cannot do the job at all.")
    batch_blocks: int | None = Field(
        None, description="The blocks in each batch of the span. None before 0.3.0, when a span was a single batch."
    )
    block_bits: int = Field(0, description="The message bits in a block.")
    channel_errors: int = Field(0, description="The channel's symbol errors, for a single batch from before 0.3.0.")
    channel_errors_by_batch: list[int] = Field([], description="The channel's symbol errors in each batch.")
    slowest_stage_seconds: float = Field(0, description="The time that the slowest stage so far took, in seconds.")

    def spans(self) -> Iterator[Span]:
        """Yield the span of each batch. Each is computed and counted alone, so a job's size changes no result."""
        whole = self.span
        batch_blocks = self.batch_blocks or self.span.blocks
        if batch_blocks >= whole.blocks:
            yield whole
            return
        for first in range(0, whole.blocks, batch_blocks):
            first_bit = first * self.block_bits
            yield Span(
                point=whole.point,
                first_block=whole.first_block + first,
                blocks=min(batch_blocks, whole.blocks - first),
                first_byte=whole.first_byte + first_bit // 8,
                bits=min(batch_blocks * self.block_bits, whole.bits - first_bit),
            )

    @property
    def name(self) -> str:
        """The job's name within its run, which is the same at every stage and attempt."""
        return f"{self.span.point}-{self.span.first_block}"

    @property
    def job_id(self) -> str:
        """The ID of the RQ job for this stage and attempt."""
        return f"{self.run}-{self.name}-{self.stage}-{self.attempt}"
