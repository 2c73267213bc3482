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
    """The base of all farlink's errors. The message is one line that names the cause.

    Attributes
    ----------
    result : Sweep or Ranking or None
        If the error ended a sweep or a threshold search, what had been measured until then.
    """

    result: Any = None


class InputError(FarlinkError, ValueError):
    """An argument or input is wrong, and the caller can fix it. It is also a `ValueError`.

    Parameters
    ----------
    message : str
        One line that names the cause.
    field : str, optional
        The name of the argument or request field at fault. It is kept as the attribute `field`.
    """

    field: str | None = None

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field or self.field


class SpecError(InputError):
    """The spec of a code or channel is wrong, or the code and the channel do not go together.

    Parameters
    ----------
    message : str
        One line that names the cause.
    field : str, optional
        The name of the argument or request field at fault.
    """


class PayloadError(InputError):
    """A file cannot be read, or cannot be read as a picture.

    Parameters
    ----------
    message : str
        One line that names the cause.
    field : str, optional
        The name of the argument or request field at fault; by default, "file".
    """

    field = "file"


class LimitError(InputError):
    """The input is past a stated limit, such as a number of pixels or of points.

    Parameters
    ----------
    message : str
        One line that names the limit.
    field : str, optional
        The name of the argument or request field at fault.
    """


class ServiceError(FarlinkError):
    """The services cannot be reached, are busy, or failed the run."""


def quoted(value: object, limit: int = 60) -> str:
    """The repr of a user's value, cut to `limit` characters so that it fits in a one-line message."""
    text = repr(value)
    return text if len(text) <= limit else f"{text[: limit - 3]}..."
