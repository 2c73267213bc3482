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
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause, and what to do about it.")
    field: str | None = Field(None, description="The request field at fault.")
    error: str | None = Field(None, description="The exception that the Python library raises for it.")


def problem(
    status: int, detail: str, field: str | None = None, error: str | None = None, retry_after: int = 1
) -> Response:
    REFUSALS.labels(status).inc()
    # A lone surrogate can arrive in JSON, and cannot be written as UTF-8.
    detail, field = (text and text.encode(errors="replace").decode() for text in (detail, field))  # type: ignore[assignment]
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, field=field, error=error)
    headers = {429: {"Retry-After": str(retry_after)}, 503: {"Retry-After": "1"}, 401: {"WWW-Authenticate": "Bearer"}}
    return Response(body.model_dump_json(exclude_none=True), status, headers.get(status), MEDIA_TYPE)


def _shortage(error: Exception) -> str | None:
    if isinstance(error, Full | RedisUnsafe):
        return str(error)
    # FastAPI reports any failure to read a form as a fault of the request.
    if any(
        isinstance(each, OSError) and each.errno in (errno.ENOSPC, errno.EDQUOT) for each in (error, error.__cause__)
    ):
        return "the disk of the gateway's temporary folder (TMPDIR) is full"
    return None


def _without_flags(error: InputError) -> str:
    """The library's message, with the fields of a request in place of the command line's flags."""
    message = _FLAG_AND_FIELD.sub(r"\1", str(error))
    return message.removeprefix("--") if message.startswith(f"--{error.field} ") else message


async def _answer(_: Request, error: Exception) -> Response:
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
    if cause := _shortage(error):
        warn_once(cause)
        return problem(503 if isinstance(error, RedisUnsafe) else 507, cause)
    if isinstance(error, HTTPException):
        response = problem(error.status_code, error.detail)
        response.headers.update(error.headers or {})
        return response
    return problem(500, "the gateway failed unexpectedly; its log has the cause")


def answer_errors_as_problems(app: FastAPI) -> None:
    for kind in (InputError, RequestValidationError, Busy, Full, RedisUnsafe, RedisError, HTTPException, Exception):
        app.add_exception_handler(kind, _answer)
