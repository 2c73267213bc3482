"""What runs report, alike in Python, in `--json` and over HTTP."""

from enum import StrEnum
from importlib import import_module
from types import ModuleType
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, computed_field, model_validator

StopReason = Literal["min_errors", "max_blocks", "max_seconds", "cancelled"]
TheoryKind = Literal["exact", "upper_bound"]
Method = Literal["counted", "sampled", "model", "exact"]
Metric = Literal["ber", "bler"]
Interval = tuple[float, float]
PayloadKind = Literal["pixels", "bytes"]
MadeBy = Annotated[str | None, Field(description="The release of farlink that made it; null before 0.3.0.")]


class Status(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def ended(self) -> bool:
        return self not in (Status.QUEUED, Status.RUNNING)


class Counts(BaseModel):
    """What was sent and what went wrong. Padding is never counted."""

    blocks: int = 0
    block_errors: int = Field(0, description="Blocks whose message is wrong, or declared failed.")
    undetected_errors: int = Field(0, description="Blocks that are wrong and were not declared failed.")
    bits: int = 0
    bit_errors: int = 0
    channel_errors: int = Field(0, description="Symbols received wrong or erased, before decoding.")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def bler(self) -> float:
        """Block errors per block."""
        return self.block_errors / max(self.blocks, 1)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def ber(self) -> float:
        """Bit errors per message bit."""
        return self.bit_errors / max(self.bits, 1)


class Batches(BaseModel):
    """How many of a transmission's batches have passed each stage."""

    total: int
    encoded: int = 0
    transmitted: int = 0
    decoded: int = 0


class BudgetLine(BaseModel):
    name: str
    value: float
    unit: str


class Budget(BaseModel):
    """A link budget. Its lines add up to the last one, Eb/N0."""

    lines: list[BudgetLine]
    ebn0_db: float
    light_time_seconds: float = Field(description="One way.")


class Run(BaseModel):
    format_version: Literal[1] = 1
    farlink_version: MadeBy = None
    id: str
    status: Status
    seed: int
    progress: float = Field(description="From 0 to 1.")
    error: str | None = Field(None, description="Why the run failed.")
    waiting_for: str | None = Field(None, description="What holds the run up, if it is not merely its turn.")


class View(BaseModel):
    """How to show a picture, going by the original."""

    black: int = Field(description="The level that a stretch makes black.")
    white: int
    needs_stretch: bool = Field(description="It is of measurements, or would look black.")
    sample_range: tuple[float, float] | None = Field(None, description="What levels 0 and 65535 stand for, if scaled.")
    is_deep_colour: bool = Field(False, description="It has 16 bits in each of three colours.")
    sample_type: str | None = Field(
        None, description="If the samples' own bits were sent in place of levels: their NumPy type, such as float32."
    )
    sample_scaling: tuple[float, float] | None = Field(None, description="FITS's BSCALE and BZERO for those samples.")
    missing_values: tuple[int | float, ...] = Field((), description="Those of the samples that stand for no data.")
    display_range: tuple[int | float, int | float] | None = Field(
        None, description="The values of those samples that are shown as level 0 and as the top level, 255 or 65535."
    )
    is_top_down: bool = Field(False, description="The original is a FITS file that stores its top row first.")


class Transmission(Run):
    """One picture or file sent over the link."""

    code: str
    channel: str
    rate: float
    payload: PayloadKind
    counts: Counts
    batches: Batches
    notes: list[str] = Field([], description="Whatever had to change for the file to be sent.")
    view: View | None = None
    budget: Budget | None = None


class Point(BaseModel):
    """One code measured on one channel."""

    code: str
    channel: str
    rate: float
    varied: dict[str, float | str] = Field(description="The values of the options that the sweep varies.")
    ebn0_db: float | None = Field(description="Per information bit, on a Gaussian channel.")
    esn0_db: float | None = Field(description="Per symbol sent, on a Gaussian channel.")
    counts: Counts = Field(description="What was really counted on the ordinary channel, whatever the method.")
    bler_interval: Interval = Field(description="95%, around `bler_estimate`; for `exact`, the value or its bounds.")
    ber_interval: Interval = Field(description="95%, allowing for errors that come in clumps.")
    bler_theory: float | None
    theory_kind: TheoryKind | None
    stopped_by: StopReason | None = Field(description="Null while the point is still being measured.")
    budget: Budget | None = None
    method: Method = Field("counted", description="How `bler_estimate` was obtained.")
    bler_estimate: float = 0
    ber_estimate: float = 0
    bler_floor: float | None = Field(None, description="A proven lower bound.")
    ber_theory: float | None = Field(None, description="Exact.")
    theory_unquantised: bool = Field(False, description="The theory leaves out the channel's rounding to int8.")
    trials: int | None = Field(None, description="For `sampled`: blocks whose noise was drawn to favour a rival.")
    hits: int | None = Field(None, description="What `min_errors` counts, where that is not block errors.")
    note: str | None = Field(None, description="What to know before quoting it.")
    n: int | None = None
    k: int | None = None
    shannon_limit_db: float | None = Field(None, description="The Eb/N0 that this rate needs on this kind of channel.")
    fingerprint: str | None = Field(
        None, description="A hash of what the specs leave unsaid, such as a matrix. A curve's points share it."
    )

    @model_validator(mode="after")
    def _estimate_by_counting(self) -> Self:
        for metric in ("bler", "ber"):
            if f"{metric}_estimate" not in self.model_fields_set:
                setattr(self, f"{metric}_estimate", getattr(self.counts, metric))
        return self


class Sweep(Run):
    """Error rates, in the order of the codes, the channels and then the varied values."""

    points: list[Point]
    notes: list[str] = Field([], description="What to know of the points, and whatever is missing from them.")

    def _repr_png_(self) -> bytes:
        return bytes(notebooks().sweep_as_png(self))

    def _repr_html_(self) -> str:
        return str(notebooks().sweep_as_html(self))


def notebooks() -> ModuleType:
    return import_module("farlink.reports.notebooks")  # it builds on the results, and only a notebook needs it


class Threshold(BaseModel):
    """The Eb/N0 at which a code meets a target. Every interval is 95%, in dB."""

    code: str
    rate: float
    reached: bool = Field(description="False if the search ended before it had points on both sides of the target.")
    above_db: float | None = Field(None, description="If not reached: the target is still missed here.")
    estimate_db: float | None = Field(None, description="If not reached: the best estimate that the counts support.")
    estimate_interval: Interval | None = None
    ebn0_db: float | None = None
    ebn0_interval: Interval | None = None
    gain_db: float | None = Field(None, description="Over uncoded BPSK on awgn; for BLER, over k uncoded bits.")
    gain_interval: Interval | None = None
    gap_db: float | None = Field(
        None,
        description="To the Shannon limit of this target, rate and modulation; in slow fading, to outage.",
    )
    gap_interval: Interval | None = None
    method: Method = Field("counted", description="How the points nearest the target were obtained.")
    sphere_packing_db: float | None = Field(
        None, description="No code of this n and k has the same block error rate at a lower Eb/N0."
    )
    normal_approximation_db: float | None = Field(None, description="About where the best such code has it; no bound.")
    length_gap_db: float | None = Field(None, description="To the higher of those two.")
    note: str | None = Field(None, description="What to know before quoting it, or why it was not reached.")


class Ranking(BaseModel):
    """Codes by the Eb/N0 that they need, best first.

    A code that was not reached stands where its estimate puts it. One with no estimate is not ranked: it follows the
    others, but comes before `uncoded` unless it is known to be worse.
    """

    format_version: Literal[1] = 1
    farlink_version: MadeBy = None
    metric: Metric
    target: float
    channel: str
    seed: int
    thresholds: list[Threshold]
    cancelled: bool = Field(False, description="Ctrl-C ended the search, so codes not reached may only lack time.")


class RankingRun(Ranking, Run):
    """A search for thresholds through the services. Until it ends, a code that is not reached may yet be."""
