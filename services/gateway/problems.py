"""Errors as RFC 9457 problem documents."""

import errno
import re
from http import HTTPStatus

from farlink.bus.admission import Busy, Full
from farlink.bus.connection import RedisError
from farlink.bus.errors import cause_of, is_outage, warn_once
from farlink.bus.server import RedisUnsafe
from farlink.errors import InputError
from farlink.schemas.requests import describe_problem
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from .metrics import REFUSALS

MEDIA_TYPE = "application/problem+json"
REDIS_IS_DOWN = "Redis is not answering; accepted runs are safe and go on when it is back"
# The library's advice gives both forms, as in "--bytes (payload=bytes)". Only the second is of use here.
_FLAG_AND_FIELD = re.compile(r"--[a-z-]{1,30} \((\w{1,30}=\w{1,30})\)")


class Problem(BaseModel):
    """The body of every error response: an RFC 9457 problem document."""

    type: str = Field(default="about:blank", description="Always `about:blank`: the status gives the kind of problem.")
    title: str = Field(description="The standard phrase for the HTTP status.")
    status: int = Field(description="The HTTP status code.")
    detail: str = Field(description="The cause, and what to do about it.")
    field: str | None = Field(None, description="The request field at fault.")
    error: str | None = Field(None, description="The exception that the Python library raises for it.")


def problem(
    status: int, detail: str, field: str | None = None, error: str | None = None, retry_after: int = 1
) -> Response:
    """Build an error response, and count it in the metrics. `retry_after` is in seconds, and applies to 429."""
    REFUSALS.labels(status).inc()
    detail = _replace_surrogates(detail)
    field = field and _replace_surrogates(field)
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, field=field, error=error)
    headers = {429: {"Retry-After": str(retry_after)}, 503: {"Retry-After": "1"}, 401: {"WWW-Authenticate": "Bearer"}}
    return Response(body.model_dump_json(exclude_none=True), status, headers.get(status), MEDIA_TYPE)


def _replace_surrogates(text: str) -> str:
    """Replace any lone surrogates, which can arrive in JSON but cannot be written as UTF-8."""
    return text.encode(errors="replace").decode()


def _shortage_message(error: Exception) -> str | None:
    """The message for an error that means a full or unsafe Redis, or a full disk; None for any other."""
    if isinstance(error, Full | RedisUnsafe):
        return str(error)
    # FastAPI reports any failure to read a form as a fault of the request.
    causes = error, error.__cause__
    if any(isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT) for cause in causes):
        return "the disk of the gateway's temporary folder (TMPDIR) is full"
    return None


def _without_flags(error: InputError) -> str:
    """The library's message, with the fields of a request in place of the command line's flags."""
    message = _FLAG_AND_FIELD.sub(r"\1", str(error))
    return message.removeprefix("--") if message.startswith(f"--{error.field} ") else message


async def _handle_exception(_: Request, error: Exception) -> Response:
    """Map an exception to its HTTP status and problem document."""
    if isinstance(error, InputError):
        public = next(kind for kind in type(error).__mro__ if kind.__module__ == InputError.__module__)
        return problem(422, _without_flags(error), error.field, public.__name__)
    if isinstance(error, RequestValidationError):
        field, message = describe_problem(error.errors()[0])
        return problem(422, message, field)
    if isinstance(error, Busy):
        return problem(429, str(error), retry_after=error.retry_after)
    if isinstance(error, RedisError):
        warn_once(error)
        return problem(503, REDIS_IS_DOWN if is_outage(error) else cause_of(error))
    if cause := _shortage_message(error):
        warn_once(cause)
        return problem(503 if isinstance(error, RedisUnsafe) else 507, cause)
    if isinstance(error, HTTPException):
        response = problem(error.status_code, error.detail)
        response.headers.update(error.headers or {})
        return response
    return problem(500, "the gateway failed unexpectedly; its log has the cause")


def add_error_handlers(app: FastAPI) -> None:
    """Install the handlers that turn every exception into a problem document."""
    for kind in (InputError, RequestValidationError, Busy, Full, RedisUnsafe, RedisError, HTTPException, Exception):
        app.add_exception_handler(kind, _handle_exception)
