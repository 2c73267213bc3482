"""The same calls as in process, through a running gateway."""

import contextlib
import io
import logging
import os
import time
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self, TypeVar

import httpx

from farlink.channels.base import Channel
from farlink.codes.base import Code
from farlink.codes.ldpc.matrix import is_users_matrix, spec_by_content
from farlink.codes.registry import CODES
from farlink.errors import FarlinkError, InputError, LimitError, PayloadError, ServiceError, SpecError, quoted
from farlink.harness.grid import listed
from farlink.harness.sending import Delivery, delivered
from farlink.harness.sweeping import Vary
from farlink.link.payload import Payload, Source, as_array, from_measured, from_stream, opened
from farlink.pictures.measurements import Measured
from farlink.pictures.stretching import LOOKS_BLACK
from farlink.schemas.requests import AnySeed, SendOptions, SweepRequest, ThresholdRequest, validated
from farlink.schemas.results import Ranking, RankingRun, Run, Status, Sweep, Transmission

Result = TypeVar("Result", bound=Run)

log = logging.getLogger("farlink.client")

_POLL_SECONDS = 0.5
_WORRY_SECONDS = 3  # of being held up, before saying so
_OUTAGE_SECONDS = 60  # how long to wait for a gateway that has accepted our run and then gone quiet, or is busy
_ERRORS: dict[str, type[InputError]] = {error.__name__: error for error in (LimitError, PayloadError, SpecError)}


class _Unavailable(ServiceError):
    """The gateway or its Redis is down, perhaps not for long."""


class _Busy(ServiceError):
    seconds = 1


class Client:
    """Talks to the gateway at `url`. `token` defaults to FARLINK_TOKEN."""

    def __init__(self, url: str = "http://127.0.0.1:8000", *, token: str | None = None) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError(f"the gateway's URL must look like http://127.0.0.1:8000, got {quoted(url)}")
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        token = (token or os.environ.get("FARLINK_TOKEN", "")).strip()
        if not token.isprintable():
            raise InputError("the token must be one line of text (FARLINK_TOKEN)")
        try:
            self._http = httpx.Client(
                base_url=address,
                headers={b"Authorization": f"Bearer {token}".encode()} if token else {},
                timeout=httpx.Timeout(120, connect=5),
                trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy knows our loopback
            )
        except (ImportError, ValueError):
            raise ServiceError(
                "the proxy in ALL_PROXY or HTTP(S)_PROXY cannot be used: for SOCKS, run pip install 'httpx[socks]'; "
                "or unset it"
            ) from None

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        with contextlib.suppress(Exception):
            self.close()

    def send(
        self,
        source: Source,
        code: str | Code,
        channel: str | Channel,
        *,
        seed: AnySeed = 0,
        payload: str | None = None,
        delay: float = 0,
        keep_seconds: float | None = None,
        progress: Callable[[Transmission], None] | None = None,
        resize: int | None = None,
    ) -> Delivery:
        """`farlink.send`, through the services.

        They keep the run for `keep_seconds`, or as long as they allow; with 0, it is deleted once it is here.
        """
        options = validated(SendOptions, seed=seed, delay=delay, resize=resize)
        form = {"code": self._code_spec(code), "channel": _spec(channel), **options.model_dump(exclude_none=True)}
        form |= _keeping(keep_seconds)
        notes: tuple[str, ...] = ()
        with opened(source, payload, options.resize) as (content, kind):
            if isinstance(content, Payload):
                notes = tuple(each for each in content.notes if each != LOOKS_BLACK)
                content = io.BytesIO(content.as_upload())
            upload = {"file": ("upload", content if content.seekable() else content.read())}
            reply = self._post_patiently("/v1/transmissions", data=form | {"payload": kind}, files=upload)
        result = Transmission.model_validate_json(reply.content)
        path = f"/v1/transmissions/{result.id}"
        try:
            result = self._follow(path, result, progress)
        except KeyboardInterrupt:
            self._request("DELETE", path)
            raise
        if result.status is not Status.DONE:
            raise ServiceError(f"the transmission {result.status}: {result.error or 'it was deleted'}")
        result.notes[:0] = [note for note in notes if note not in result.notes]
        arrived = _arrived(self._get_patiently(f"{path}/received").content, result)
        if result.view and result.view.sample_type:  # the PNG gave their size and profile, but rounded them
            arrived = arrived.holding(as_array(self._get_patiently(f"{path}/received", format="raw").content))
        delivery = delivered(result, arrived, source)
        self._free(path, keep_seconds)
        return delivery

    def sweep(
        self,
        codes: str | Code | Sequence[str | Code],
        channel: str | Channel | Sequence[str | Channel],
        *,
        vary: Vary | None = None,
        min_errors: int = 100,
        max_blocks: int | None = None,
        max_seconds: float | None = None,
        seed: AnySeed = 0,
        keep_seconds: float | None = None,
        progress: Callable[[Sweep], None] | None = None,
        rare: bool = False,
    ) -> Sweep:
        """`farlink.sweep`, through the services. Check `status`: a sweep that failed still has its points so far."""
        channels = [_spec(each) for each in listed(channel, "channel")]
        specs = {
            "codes": [self._code_spec(code) for code in listed(codes)],
            "channel": channels if channels[1:] else channels[0],
        }
        limits = {"min_errors": min_errors, "max_blocks": max_blocks, "max_seconds": max_seconds}
        request = validated(SweepRequest, vary={} if vary is None else vary, seed=seed, rare=rare, **specs, **limits)
        return self._measure("/v1/sweeps", Sweep, request, keep_seconds, progress)

    def threshold(
        self,
        codes: str | Code | Sequence[str | Code],
        *,
        ber: float | None = None,
        bler: float | None = None,
        channel: str | Channel = "awgn",
        min_errors: int = 400,
        max_seconds: float | None = None,
        seed: AnySeed = 0,
        keep_seconds: float | None = None,
        rare: bool = False,
    ) -> Ranking:
        """`farlink.threshold`, through the services. `max_seconds` is by default 120, or their limit if less."""
        specs = {"codes": [self._code_spec(code) for code in listed(codes)], "channel": _spec(channel)}
        limits = {"min_errors": min_errors} | ({} if max_seconds is None else {"max_seconds": max_seconds})
        request = validated(ThresholdRequest, ber=ber, bler=bler, seed=seed, rare=rare, **specs, **limits)
        result = self._measure("/v1/thresholds", RankingRun, request, keep_seconds, None)
        ranking = Ranking(**{name: getattr(result, name) for name in Ranking.model_fields})
        if result.status is Status.FAILED:
            error = ServiceError(f"the search failed: {result.error}")
            error.result = ranking
            raise error
        return ranking

    def _measure(
        self,
        route: str,
        kind: type[Result],
        request: SweepRequest | ThresholdRequest,
        keep_seconds: float | None,
        progress: Callable[[Result], None] | None,
    ) -> Result:
        later_fields = {"keep_seconds"} if request.rare else {"keep_seconds", "rare"}  # an older gateway refuses them
        body = request.model_dump(exclude=later_fields, exclude_unset=True) | _keeping(keep_seconds)
        result = kind.model_validate_json(self._post_patiently(route, json=body).content)
        path = f"{route}/{result.id}"
        try:
            result = self._follow(path, result, progress)
        except KeyboardInterrupt:
            return kind.model_validate_json(self._request("DELETE", path).content)
        self._free(path, keep_seconds)
        return result

    def _code_spec(self, code: str | Code) -> str:
        """A matrix is uploaded, and then goes by its content."""
        if isinstance(code, str):
            try:
                tidied = CODES.tidied(code)  # for its warnings
            except SpecError:  # the gateway may know codes that we do not
                return code
            code = CODES.build(tidied) if tidied.startswith("matrix:file=") else code
        if not is_users_matrix(code):
            return _spec(code)
        self._post_patiently("/v1/matrices", content=code.checks.as_npz())
        return spec_by_content(code)

    def _free(self, path: str, keep_seconds: float | None) -> None:
        if keep_seconds == 0:
            with contextlib.suppress(ServiceError):  # it will expire anyway
                self._request("DELETE", path)

    def _follow(self, path: str, run: Result, progress: Callable[[Result], None] | None) -> Result:
        moving_at, told = time.monotonic(), None
        while not run.status.ended:
            if progress:
                progress(run)
            if run.waiting_for is None:
                moving_at = time.monotonic()
            elif time.monotonic() - moving_at >= _WORRY_SECONDS and run.waiting_for != told:
                log.warning("Waiting for %s", told := run.waiting_for)
            try:
                run = run.model_validate_json(self._get_patiently(path, wait=_POLL_SECONDS).content)
            except FarlinkError as error:
                error.result = run.model_copy(update={"status": Status.FAILED, "error": str(error)})
                raise
        return run

    def _post_patiently(self, path: str, **options: Any) -> httpx.Response:
        """Only a 429 is tried again: it alone is sure to have started nothing."""
        deadline = time.monotonic() + _OUTAGE_SECONDS
        while True:
            try:
                return self._request("POST", path, **options)
            except _Busy as busy:
                if time.monotonic() + busy.seconds > deadline:
                    raise
                time.sleep(busy.seconds)

    def _get_patiently(self, path: str, **params: float | str) -> httpx.Response:
        deadline = time.monotonic() + _OUTAGE_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(_Unavailable):
                return self._request("GET", path, params=params)
            time.sleep(_POLL_SECONDS)
        return self._request("GET", path, params=params)

    def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            reply = self._http.request(method, path, **options)
        except httpx.HTTPError as error:
            raise _Unavailable(
                f"cannot reach a gateway at {self.url} ({str(error) or type(error).__name__}): "
                "start one with `farlink up`, or check the URL"
            ) from None
        if not reply.is_success or (method == "POST" and "location" not in reply.headers and reply.status_code != 201):
            raise self._error(reply)
        return reply

    def _error(self, reply: httpx.Response) -> FarlinkError:
        kind = _Unavailable if reply.status_code in (502, 503, 504) else ServiceError
        if reply.headers.get("content-type") != "application/problem+json":
            return kind(f"{self.url} answered {reply.status_code}, and not as a farlink gateway does; check the URL")
        problem = reply.json()
        if reply.status_code in (400, 413, 422):
            error, detail = _ERRORS.get(problem.get("error"), InputError), problem["detail"]
            if error is PayloadError:  # with the flag, as in process
                detail = detail.replace(" payload=bytes", " --bytes (payload=bytes)")
            return error(detail, problem.get("field"))
        if reply.status_code == 429:
            busy = _Busy(problem["detail"])
            busy.seconds = int(reply.headers.get("retry-after", 1))
            return busy
        return kind(problem["detail"])


def _arrived(content: bytes, result: Transmission) -> Payload:
    if result.view and result.view.is_deep_colour:
        import imagecodecs

        payload = from_measured(Measured(imagecodecs.png_decode(content), is_science=True))
    else:
        payload = from_stream(io.BytesIO(content), result.payload, max_pixels=result.counts.bits)
    if payload.picture and result.view:
        payload.picture.view = result.view
    return payload


def _keeping(seconds: float | None) -> dict[str, float]:
    """Left out unless it is needed, since an older gateway would refuse the field."""
    if seconds is not None and not (isinstance(seconds, Real) and float(seconds) >= 0):
        raise InputError(f"keep_seconds must be a number from 0 up, got {quoted(seconds)}", "keep_seconds")
    return {"keep_seconds": float(seconds)} if seconds else {}


def _spec(described: str | Code | Channel) -> str:
    if not isinstance(described, Code | Channel):
        return described
    if not described.identity:
        raise SpecError(f"the services build codes from specs, and {described.spec} has none; run it in process")
    return described.spec
