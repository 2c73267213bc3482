"""Every exception that farlink raises on purpose.

FarlinkError
├── InputError (also a ValueError)   the caller can fix it
│   ├── SpecError                    a code or channel spec
│   ├── PayloadError                 a file or picture
│   └── LimitError                   past a stated limit
└── ServiceError                     the services are out of reach, busy, or failed the run
"""

from typing import Any


class FarlinkError(Exception):
    """Base of all farlink errors. The message is one line that names the cause."""

    result: Any = None
    """If the error ended a sweep or a threshold search: the `Sweep` or `Ranking` of what had been counted."""


class InputError(FarlinkError, ValueError):
    """An argument is wrong. `field` names the request field at fault, where there is one."""

    field: str | None = None

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field or self.field


class SpecError(InputError):
    """A code or channel spec is wrong, or the two do not go together."""


class PayloadError(InputError):
    """A file cannot be read, or not as a picture."""

    field = "file"


class LimitError(InputError):
    """The input is past a stated limit."""


class ServiceError(FarlinkError):
    """The services cannot be reached, are busy, or failed the run."""


def quoted(value: object, limit: int = 60) -> str:
    """A user's value, fit for a one-line message: escaped and cut short."""
    text = repr(value)
    return text if len(text) <= limit else f"{text[: limit - 3]}..."
