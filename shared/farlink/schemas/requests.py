"""What users ask for."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from farlink.errors import InputError, quoted

Seed = Annotated[int, Field(ge=0, lt=2**64, description="The same seed gives the same messages and noise.")]
Model = TypeVar("Model", bound=BaseModel)


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class SendOptions(Request):
    seed: Seed = 0
    delay: float = Field(0, ge=0, description="One-way light time in seconds.")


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
