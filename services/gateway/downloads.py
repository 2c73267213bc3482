"""Serving what was sent and what arrived: checked first, and never whole in memory while a reader dawdles."""

import asyncio
import contextlib
import logging
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Literal
from urllib.parse import quote

import numpy as np
from farlink.bus import payloads
from farlink.bus.connection import PIECE_BYTES
from farlink.bus.stored import StoredRun
from farlink.errors import InputError
from farlink.kernels.arrays import Packed
from farlink.pictures import pixels
from fastapi import HTTPException, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from .run_service import RunService

log = logging.getLogger("farlink.gateway")

ERROR_MAP = "errors"
PictureFormat = Literal["png", "fits", "tiff", "raw"]


async def download(
    service: RunService, run: StoredRun, part: str, stretch: bool = False, form: PictureFormat = "png"
) -> Response:
    """`part` is "original", "received" or `ERROR_MAP`. Bytes are served as they are, whatever `form` says."""
    if (picture := run.record.picture) is None:
        form = "raw"
    elif form == "raw" and stretch:
        raise InputError("raw pixels are as they crossed the link, so leave out stretch", "stretch")
    elif form != "raw" and not pixels.keeps_every_pixel(form.upper(), picture):
        raise InputError(f"{form.upper()} cannot hold this picture's alpha; ask for png or tiff", "format")
    if run.payload_bytes > PIECE_BYTES:
        return _LargeDownload(service, run, part, stretch, form)
    content = await service.light_work(partial(_content, service, run, part, stretch, form))
    return Response(content, headers=_headers(run, part, form))


class _LargeDownload(Response):
    """Bytes are read from Redis as the reader takes them. A picture file is made whole, so it waits on disk."""

    def __init__(self, service: RunService, run: StoredRun, part: str, stretch: bool, form: PictureFormat) -> None:
        super().__init__()
        self._run_service, self._run, self._part, self._stretch = service, run, part, stretch
        self._form = form

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self._run_service.download_places:
            with contextlib.ExitStack() as files:
                prepare: Callable[[], tuple[Iterator[bytes], int]] = self._checked_bytes
                if self._form != "raw":
                    prepare = partial(self._spooled_file, files.enter_context(tempfile.TemporaryFile()))
                pieces, size = await asyncio.wrap_future(self._run_service.heavy_work.submit(prepare))
                headers = _headers(self._run, self._part, self._form) | {"Content-Length": str(size)}
                await StreamingResponse(pieces, headers=headers)(scope, receive, send)

    def _checked_bytes(self) -> tuple[Iterator[bytes], int]:
        size = sum(map(len, _pieces(self._run_service, self._run, self._part)))
        return _pieces(self._run_service, self._run, self._part), size

    def _spooled_file(self, file: IO[bytes]) -> tuple[Iterator[bytes], int]:
        size = file.write(_content(self._run_service, self._run, self._part, self._stretch, self._form))
        file.seek(0)
        return iter(lambda: file.read(PIECE_BYTES), b""), size


def _content(service: RunService, run: StoredRun, part: str, stretch: bool, form: PictureFormat) -> bytes:
    if (picture := run.record.picture) is None or form == "raw":
        return b"".join(_pieces(service, run, part))
    if part == ERROR_MAP:
        return pixels.error_map(whole(service, run, "original"), whole(service, run, "received"), picture)
    data = whole(service, run, part)
    return pixels.to_file(*(pixels.stretched(data, picture) if stretch else (data, picture)), form.upper())


def whole(service: RunService, run: StoredRun, side: str) -> Packed:
    data, start = np.empty(run.payload_bytes, np.uint8), 0
    for piece in _pieces(service, run, side):
        data[start : (start := start + len(piece))] = np.frombuffer(piece, np.uint8)
    return data


def _pieces(service: RunService, run: StoredRun, side: str) -> Iterator[bytes]:
    try:
        yield from payloads.pieces(service.store.connection, run, received=side == "received")
    except payloads.Damaged as damage:
        if not service.store.fail_as_damaged(run.record.id, str(damage)):
            raise HTTPException(404, "the transmission has just expired, or been cancelled or deleted") from None
        log.error("The run failed: %s", damage, extra={"run": run.record.id})
        raise HTTPException(409, f"the transmission failed: {damage}") from None


def _headers(run: StoredRun, part: str, form: PictureFormat) -> dict[str, str]:
    name = f"{part}-{run.record.name}" if run.record.name else part
    if run.record.picture:
        name = f"{name.rsplit('.', 1)[0]}.{form}"
    if form != "raw":
        disposition, media_type = "inline", f"image/{form}"
    else:  # never shown in place: the bytes could be a page
        disposition, media_type = "attachment", "application/octet-stream"
    return {
        "Content-Disposition": f"{disposition}; filename*=UTF-8''{quote(name, safe='')}",
        "Content-Type": media_type,
    }
