"""What users ask for."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from farlink.errors import InputError, quoted

Seed = Annotated[int, Field(ge=0, lt=2**64, description="The same seed gives the same messages and noise.")]
_MAX_COUNT = 10**15
_MAX_VALUES = 10_000
Model = TypeVar("Model", bound=BaseModel)


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class SendOptions(Request):
    seed: Seed = 0
    delay: float = Field(0, ge=0, description="One-way light time in seconds.")


class SweepOptions(Request):
    vary: dict[str, list[float | str]] = Field(
        {}, description="Channel options and their values: a list, or text such as `0:6:0.5`.", examples=[{"p": [0.05]}]
    )
    min_errors: int = Field(100, ge=0, le=_MAX_COUNT, description="Block errors that end a point; 0 never does.")
    max_blocks: int | None = Field(None, ge=1, le=_MAX_COUNT, description="Blocks that end a point, exactly.")
    max_seconds: float | None = Field(None, gt=0, description="Time that ends the whole sweep.")
    seed: Seed = 0

    @field_validator("vary", mode="before")
    @classmethod
    def _spell_out(cls, vary: object) -> object:
        if not isinstance(vary, Mapping):
            return vary
        return {str(name).strip().lower(): _values(name, values) for name, values in vary.items()}


class SweepRequest(SweepOptions):
    codes: list[str] = Field(min_length=1, examples=[["golay-23-12"]])
    channel: str = Field(examples=["bsc"])


class ThresholdOptions(Request):
    ber: float | None = Field(ge=1e-30, le=0.25)
    bler: float | None = Field(ge=1e-30, le=0.25)
    min_errors: int = Field(ge=10, le=_MAX_COUNT)
    max_seconds: float = Field(gt=0)
    seed: Seed


def _values(name: object, given: object) -> list[object]:
    """The values in a list, in `a,b,c`, or in `start:stop:step`, which includes its stop."""
    if isinstance(given, str):
        values: list[object] = [value for part in given.split(",") if part.strip() for value in _range(part)]
    else:
        values = list(given) if isinstance(given, Iterable) else [given]
    if not 0 < len(values) <= _MAX_VALUES:
        raise ValueError(f"{quoted(name)} needs from 1 to {_MAX_VALUES} values")
    return values


def _range(text: str) -> list[object]:
    if ":" not in text:
        return [text.strip()]
    try:
        # In decimal, so that 0:0.3:0.1 ends at exactly 0.3.
        start, stop, step = map(Decimal, text.split(":") if text.count(":") > 1 else [*text.split(":"), "1"])
        steps = (stop - start) / step
        if 0 <= steps < _MAX_VALUES:
            return [float(start + index * step) for index in range(int(steps) + 1)]
    except (ArithmeticError, ValueError):
        pass
    raise ValueError(
        f"{quoted(text)} must be start:stop:step, with a step toward the stop and at most {_MAX_VALUES} values"
    )


def describe_problem(problem: Any) -> tuple[str, str]:
    """The field, and a line of plain words, for one of pydantic's error records."""
    place = [part for part in problem["loc"] if isinstance(part, str) and part not in ("body", "query", "path")]
    field = place[0] if place else "body"
    message = problem["msg"].removeprefix("Value error, ")
    got = f", got {quoted(problem['input'])}" if isinstance(problem.get("input"), str | int | float) else ""
    return field, f"{field}: {message[:1].lower()}{message[1:]}{got}"


def validated(model: type[Model], **fields: object) -> Model:
    """Build a model from a user's values, raising farlink's own error."""
    try:
        return model(**fields)
    except ValidationError as error:
        field, message = describe_problem(error.errors()[0])
        raise InputError(message, field) from None
