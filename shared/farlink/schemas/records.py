"""What is stored about a run. Every later release must still read these; see docs/design.md."""

import secrets
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from farlink.schemas.messages import Tally
from farlink.schemas.requests import SweepRequest, ThresholdRequest
from farlink.schemas.results import Counts, Method, StopReason, Sweep, View

PictureMode = Literal["1", "L", "LA", "RGB", "RGBA", "I;16", "RGB;16"]


class Picture(BaseModel):
    """What turns pixels back into a picture. It does not cross the noisy channel."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    mode: PictureMode
    """Of the pixels that are sent or, if `view.sample_type` is set, of the levels that display the samples."""
    width: int
    height: int
    icc_profile: bytes | None = None
    transparent_value: int | None = None
    """For the modes that have no form with alpha."""
    colour_chunks: dict[str, bytes] = {}
    """A PNG's gamma, primaries and the like."""
    view: View | None = None


class Step(BaseModel, frozen=True):
    """A point's place in a search. Times are seconds from the run's start."""

    curve: int
    level: float | None
    seed: int
    min_errors: int
    is_scout: bool = False
    """Then it only shows the way, and is no result."""
    since: float | None = None
    until: float | None = None
    curve_until: float | None = None


class PointState(BaseModel):
    """How far one code on one channel has got."""

    code: str
    channel: str
    block_symbols: int
    block_bits: int
    group_blocks: int
    first_batch: int
    full_batch: int
    max_blocks: int | None
    payload_bits: int | None = None
    method: Method = "counted"
    step: Step | None = None
    block_bytes: float = 0
    """The most that a block takes between stages; 0 before 0.3.0."""
    fingerprint: str | None = None
    farlink_version: str | None = None
    """The release that began the point; None before 0.3.0."""
    note: str | None = None
    burst_blocks: float = 0
    """How many blocks one fade or burst lasts; 0 on a channel without memory."""

    issued_blocks: int = 0
    tally: Tally = Tally()
    early: dict[int, Tally] = {}
    """Batches that finished before their turn, by first block."""
    open_group: tuple[int, int] = (0, 0)
    """Bit and block errors so far in a group that spans batches."""
    stopped_by: StopReason | None = None

    @property
    def hits(self) -> int:
        """What `min_errors` counts. On a channel with memory, that is independent fades or bursts that caused errors.

        Their number is Kish's effective sample size, (sum x)² / sum x², of the block errors x in each group. One more
        burst is added to the squares, so that a point cannot stop before it could have met one.
        """
        tally = self.tally
        if not self.burst_blocks:
            return tally.hits
        return round(tally.block_errors**2 / (tally.block_error_squares + self.burst_blocks**2))


class PlanState(BaseModel):
    version: Literal[1] = 1
    points: list[PointState]
    min_errors: int = 0
    max_seconds: float | None = None
    in_flight: int = 0
    elapsed: float = 0


class RunRecord(BaseModel):
    """The part of a run that never changes."""

    version: Literal[1, 2] = 2
    farlink_version: str | None = None
    """The release that began the run; None before 0.3.0."""
    id: str = Field(default_factory=lambda: secrets.token_hex(16))
    kind: Literal["transmission", "sweep", "threshold"]
    seed: int
    delay: float = 0
    name: str = ""
    picture: Picture | None = None
    notes: list[str] = []
    varied: list[str] = []
    rare: bool = False
    has_time_limit: bool = False
    """Whether the user gave one. Otherwise each point has a limit of symbols."""
    ranges: SweepRequest | None = None
    thresholds: ThresholdRequest | None = None
    """One of these two is what a run that adds points as it goes was asked."""
    keep_seconds: float | None = None
    checksum: int = 0
    """Of a transmission's original. Format 1 has no checksums."""


Reached = tuple[Tally, tuple[int, int]]
"""A point's tally and open group."""


class Checkpoint(BaseModel):
    key: str
    now: Reached
    before_end: Reached | None
    farlink_version: str | None = None
    """The last release that worked on the point."""


class SavedSweep(Sweep):
    """A result, with what each of its points needs to go on."""

    checkpoints: list[Checkpoint]


def counts_of(point: PointState) -> Counts:
    return Counts(**point.tally.model_dump(include=set(Counts.model_fields)))
