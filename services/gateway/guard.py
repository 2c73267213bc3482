"""Checks that come before a request's body is read: access, size, and whether there is room."""

import hmac
import ipaddress
from collections.abc import Callable
from urllib.parse import urlsplit

from farlink.settings import Settings
from fastapi import Response
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .problems import REDIS_IS_DOWN, problem

_FORM_OVERHEAD = 1 << 14  # bytes of a multipart body that are not the file
_MAX_JSON_BYTES = 1 << 20
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'; "
    "base-uri 'none'; style-src 'self' 'unsafe-inline'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings, redis_is_down: Callable[[], bool]) -> None:
        self._app = app
        self._settings = settings
        self._redis_is_down = redis_is_down
        self._origins = {origin.strip().rstrip("/") for origin in settings.origins.split(",")} - {""}
        self._posts = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        body_bytes = 0
        limit, too_large = self._body_limit(scope["path"])

        async def receive_within_limit() -> Message:
            nonlocal body_bytes
            message = await receive()
            body_bytes += len(message.get("body", b""))
            if body_bytes > limit:  # a chunked upload states no length beforehand
                raise HTTPException(413, too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["path"].startswith("/v1") and (refusal := self._refusal(scope)):
            return await refusal(scope, receive, send_with_headers)
        self._posts += scope["method"] == "POST"
        try:
            return await self._app(scope, receive_within_limit, send_with_headers)
        finally:
            self._posts -= scope["method"] == "POST"

    def _body_limit(self, path: str) -> tuple[int, str]:
        if path.startswith("/v1/transmissions"):
            return self._settings.max_upload_bytes + _FORM_OVERHEAD, upload_too_large(self._settings)
        return _MAX_JSON_BYTES, f"the request is past the limit of {_MAX_JSON_BYTES:,} bytes"

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if not self._has_token(headers):
            return problem(401, "this gateway needs its token: send Authorization: Bearer <token> (FARLINK_TOKEN)")
        if scope["method"] not in ("GET", "HEAD") and not self._from_our_page(headers):
            return problem(403, "a page on another origin cannot start or cancel runs; see FARLINK_ORIGINS")
        limit, too_large = self._body_limit(scope["path"])
        if int(headers.get("content-length", 0)) > limit:
            return problem(413, too_large, "file", "LimitError")
        if self._redis_is_down() and scope["path"].startswith(("/v1/transmissions", "/v1/sweeps")):
            return problem(503, REDIS_IS_DOWN)
        if scope["method"] == "POST" and self._posts >= self._settings.max_active_runs:
            return problem(429, "too many runs are being submitted at once (FARLINK_MAX_ACTIVE_RUNS); try again")
        return None

    def _has_token(self, headers: Headers) -> bool:
        if self._settings.token is None:
            return True
        scheme, _, token = headers.get("authorization", "").partition(" ")
        expected = self._settings.token.get_secret_value().encode()
        return scheme.lower() == "bearer" and hmac.compare_digest(token.strip().encode("latin-1"), expected)

    def _from_our_page(self, headers: Headers) -> bool:
        """True also for programs, which name no origin."""
        origin = headers.get("origin")
        if origin is None:
            return headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        if origin in self._origins:
            return True
        if origin.partition("://")[2] != headers.get("host"):
            return False
        # With no token, a public name could be a stranger's that was pointed at this machine.
        return self._settings.token is not None or _is_local(origin)


def upload_too_large(settings: Settings) -> str:
    return f"the upload is past the limit of {settings.max_upload_bytes:,} bytes (FARLINK_MAX_UPLOAD_BYTES)"


def _is_local(origin: str) -> bool:
    try:
        host = urlsplit(origin).hostname or ""
        return "." not in host or host.endswith(".localhost") or bool(ipaddress.ip_address(host))
    except ValueError:
        return False
