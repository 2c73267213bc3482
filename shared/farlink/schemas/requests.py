"""What users ask for."""

import secrets
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from farlink.errors import InputError, quoted
from farlink.schemas.results import Metric
from farlink.schemas.varying import plain, spelt_out

if TYPE_CHECKING:
    import numpy as np

AnySeed: TypeAlias = "int | np.integer[Any] | np.random.Generator | None"
"""A number; or None for a fresh one, or a NumPy generator to draw one from."""
Seed = Annotated[int, Field(ge=0, lt=2**64, description="The same seed gives the same messages and noise.")]
KeepSeconds = Annotated[
    float | None, Field(gt=0, description="How long to keep the result; by default, as long as the server allows.")
]
Rare = Annotated[bool, Field(description="Use formulas, sampling or a model where errors are too rare to count.")]
MAX_POINTS = 500
"""In a sweep, unless the settings say otherwise."""
_MAX_COUNT = 10**15
_FRESH_SEEDS = 1 << 53  # so that one survives JSON in any language
Model = TypeVar("Model", bound=BaseModel)


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class NoiseOptions(Request):
    seed: Seed
    position: int = Field(ge=0, lt=2**62)


class SendOptions(Request):
    seed: Seed = 0
    delay: float = Field(0, ge=0, description="One-way light time in seconds.")
    resize: int | None = Field(None, ge=1, le=1 << 20, description="Scale a picture down to this longer side.")


class SweepOptions(Request):
    vary: dict[str, list[int | float | str]] = Field(
        {},
        description="Options of the channels or codes, and their values: a list, or text such as `0:6:0.5`. "
        "On a channel that is left with no noise level, each code finds its own range.",
        examples=[{"p": [0.05]}],
    )
    min_errors: int = Field(100, ge=0, le=_MAX_COUNT, description="Block errors that end a point; 0 never does.")
    max_blocks: int | None = Field(None, ge=1, le=_MAX_COUNT, description="Blocks that end a point, exactly.")
    max_seconds: float | None = Field(None, gt=0, description="Time that ends the whole sweep.")
    seed: Seed = 0
    rare: Rare = False

    @field_validator("vary", mode="before")
    @classmethod
    def _spell_out(cls, vary: object) -> object:
        return spelt_out(vary) if isinstance(vary, Mapping) else vary


class SweepRequest(SweepOptions):
    codes: list[str] = Field(min_length=1, examples=[["golay-23-12"]])
    channel: str | list[str] = Field(description="One, or several to measure each.", examples=["bsc"])
    keep_seconds: KeepSeconds = None


class Target(Request):
    ber: float | None = Field(None, ge=1e-30, le=0.25, description="The bit error rate to meet.")
    bler: float | None = Field(None, ge=1e-30, le=0.25, description="Or the block error rate.", examples=[1e-3])

    def chosen(self) -> tuple[Metric, float]:
        if (self.ber is None) == (self.bler is None):
            raise InputError("give exactly one target, ber or bler, such as a ber of 1e-5", "ber")
        return "ber" if self.ber else "bler", self.ber or self.bler or 0


class ThresholdOptions(Target):
    min_errors: int = Field(400, ge=10, le=_MAX_COUNT, description="Block errors on each side of the target.")
    max_seconds: float = Field(120, gt=0, description="Time for all codes together.")
    seed: Seed = 0
    rare: Rare = False


class ThresholdRequest(ThresholdOptions):
    codes: list[str] = Field(min_length=1, examples=[["golay-23-12"]])
    channel: str = Field("awgn", description="One with the option ebn0_db.")
    keep_seconds: KeepSeconds = None


def describe_problem(problem: Any) -> tuple[str, str]:
    """The field, and a line of plain words, for one of pydantic's error records."""
    place = [part for part in problem["loc"] if isinstance(part, str) and part not in ("body", "query", "path")]
    field = place[0] if place else "body"
    message = problem["msg"].removeprefix("Value error, ")
    got = f", got {quoted(problem['input'])}" if isinstance(problem.get("input"), str | int | float) else ""
    return field, f"{field}: {message[:1].lower()}{message[1:]}{got}"


def validated(model: type[Model], **fields: object) -> Model:
    """Build a model from a user's values, raising farlink's own error."""
    if "seed" in fields:
        fields["seed"] = _drawn(fields["seed"])
    try:
        return model(**{name: plain(value) for name, value in fields.items()})
    except ValidationError as error:
        field, message = describe_problem(error.errors()[0])
        raise InputError(message, field) from None


def _drawn(seed: object) -> object:
    if seed is None:
        return secrets.randbelow(_FRESH_SEEDS)
    return seed.integers(_FRESH_SEEDS) if hasattr(seed, "integers") else seed
