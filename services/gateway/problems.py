"""Errors as RFC 9457 problem documents."""

from http import HTTPStatus

from farlink.bus.connection import RedisError
from farlink.bus.runs import Busy
from farlink.errors import InputError
from farlink.schemas.requests import describe_problem
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from .metrics import REFUSALS

MEDIA_TYPE = "application/problem+json"
REDIS_IS_DOWN = "Redis is not answering; accepted runs are safe and go on when it is back"


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause, and what to do about it.")
    field: str | None = Field(None, description="The request field at fault.")
    error: str | None = Field(None, description="The exception that the Python library raises for it.")


def problem(status: int, detail: str, field: str | None = None, error: str | None = None) -> Response:
    REFUSALS.labels(status).inc()
    # A lone surrogate can arrive in JSON, and cannot be written as UTF-8.
    detail, field = (text and text.encode(errors="replace").decode() for text in (detail, field))  # type: ignore[assignment]
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, field=field, error=error)
    headers = {429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}, 401: {"WWW-Authenticate": "Bearer"}}
    return Response(body.model_dump_json(exclude_none=True), status, headers.get(status), MEDIA_TYPE)


async def _answer(_: Request, error: Exception) -> Response:
    if isinstance(error, InputError):
        return problem(422, str(error), error.field, type(error).__name__)
    if isinstance(error, RequestValidationError):
        field, message = describe_problem(error.errors()[0])
        return problem(422, message, field)
    if isinstance(error, Busy):
        return problem(429, str(error))
    if isinstance(error, RedisError):
        return problem(503, REDIS_IS_DOWN)
    if isinstance(error, HTTPException):
        response = problem(error.status_code, error.detail)
        response.headers.update(error.headers or {})
        return response
    return problem(500, "the gateway failed unexpectedly; its log has the cause")


def answer_errors_as_problems(app: FastAPI) -> None:
    for kind in (InputError, RequestValidationError, Busy, RedisError, HTTPException, Exception):
        app.add_exception_handler(kind, _answer)
