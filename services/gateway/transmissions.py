"""`/v1/transmissions`: sending pictures and files."""

import contextlib
import re
import threading
from typing import Annotated, Any
from urllib.parse import quote

from farlink.bus.runs import StoredRun
from farlink.bus.work import link_of
from farlink.errors import LimitError
from farlink.harness.sending import check_delay, describe_transmission, plan_transmission
from farlink.link.payload import Payload, from_stream
from farlink.link.pixels import error_map
from farlink.schemas.messages import Stage
from farlink.schemas.requests import SendOptions
from farlink.schemas.results import PayloadKind, Status, Transmission
from fastapi import APIRouter, Form, HTTPException, Response, UploadFile
from fastapi.concurrency import run_in_threadpool
from pydantic import Field

from .desk import PROBLEMS, AtDesk, Desk, Wait
from .guard import upload_too_large

router = APIRouter(prefix="/v1/transmissions", tags=["transmissions"], responses=PROBLEMS)

_KIND = "transmission"
_MAX_PAYLOAD_BYTES = 500 << 20  # one Redis value holds 512 MiB
_LARGE_UPLOAD_BYTES = 1 << 18
_large_pictures = threading.Semaphore(2)  # each can take a gigabyte while it is unpacked
_FILE: dict[int | str, dict[str, Any]] = {200: {"content": {"image/png": {}, "application/octet-stream": {}}}}


class TransmissionForm(SendOptions):
    file: UploadFile = Field(description="A picture or, with payload=bytes, any file.")
    code: str = Field(description="A code spec.", examples=["golay-23-12"])
    channel: str = Field(description="A channel spec.", examples=["bsc:p=0.05"])
    payload: PayloadKind = Field("pixels", description="Send the picture's pixels, or the file as it is.")


@router.post("", status_code=202, responses={200: {"model": Transmission, "description": "It ended within `wait`."}})
async def send_a_file(
    form: Annotated[TransmissionForm, Form(media_type="multipart/form-data")],
    desk: AtDesk,
    response: Response,
    wait: Wait = 0,
) -> Transmission:
    """Send a picture or a file through a code and a channel."""
    return _describe(await desk.acknowledge(await run_in_threadpool(_admit, form, desk), wait, response))


@router.get("/{id}")
async def read_a_transmission(id: str, desk: AtDesk, wait: Wait = 0) -> Transmission:
    """Its status, progress and counts."""
    return _describe(await desk.follow(id, _KIND, wait))


@router.delete("/{id}")
def cancel_or_delete_a_transmission(id: str, desk: AtDesk) -> Transmission:
    """Cancel it and free its data or, if it has ended, delete it."""
    return _describe(desk.remove(id, _KIND))


@router.get("/{id}/received", response_class=Response, responses=_FILE)
async def what_arrived(id: str, desk: AtDesk, wait: Wait = 0) -> Response:
    """A PNG of the picture as it arrived, or the bytes."""
    return await run_in_threadpool(_download, desk, _done(await desk.follow(id, _KIND, wait)), "received")


@router.get("/{id}/original", response_class=Response, responses=_FILE)
def what_was_sent(id: str, desk: AtDesk) -> Response:
    """A PNG of the picture as it was sent, or the bytes."""
    run = desk.find(id, _KIND)
    return _download(desk, _done(run) if run.status.ended else run, "original")


@router.get("/{id}/errors", response_class=Response, responses={200: {"content": {"image/png": {}}}})
async def map_of_errors(id: str, desk: AtDesk, wait: Wait = 0) -> Response:
    """A PNG that is white wherever a pixel arrived wrong."""
    run = _done(await desk.follow(id, _KIND, wait))
    if (picture := run.record.picture) is None:
        raise HTTPException(409, "this transmission sent bytes, so there are no pixels to map")
    content = await run_in_threadpool(
        lambda: error_map(_stored(desk, run, "original").data, _stored(desk, run, "received").data, picture)
    )
    return Response(content, media_type="image/png")


def _admit(form: TransmissionForm, desk: Desk) -> StoredRun:
    settings, size = desk.settings, form.file.size or 0
    if size > settings.max_upload_bytes:
        raise HTTPException(413, upload_too_large(settings))
    link = link_of(form.code, form.channel, form.seed)
    desk.check_iterations(link.code)
    check_delay(form.delay, settings)
    if size > _LARGE_UPLOAD_BYTES:
        desk.store.check_room(size)
    with _large_pictures if size > _LARGE_UPLOAD_BYTES else contextlib.nullcontext():
        payload = from_stream(form.file.file, form.payload, settings.max_pixels)
    if len(payload.data) > _MAX_PAYLOAD_BYTES:
        raise LimitError(f"the pixels take over {_MAX_PAYLOAD_BYTES:,} bytes; scale the picture down", "file")

    record, plan = plan_transmission(link, payload, form.delay, _safe_name(form.file.filename or ""))
    blocks = plan.points[0].max_blocks or 0
    if (symbols := blocks * link.code.n) > settings.max_coded_symbols:
        raise LimitError(
            f"after coding this is {symbols:,} symbols, past the limit of {settings.max_coded_symbols:,} "
            "(FARLINK_MAX_CODED_SYMBOLS); use a smaller file or a code of higher rate",
            "code",
        )
    # With a delay, every batch can be in space at once.
    in_flight = blocks if form.delay else min(blocks, desk.store.window * plan.points[0].full_batch)
    return desk.store.admit(record, plan, payload.data, len(payload.data) + link.wire_bytes(in_flight, received=True))


def _describe(run: StoredRun) -> Transmission:
    (point,) = run.plan.points
    result = describe_transmission(run.record, run.plan, run.status, link_of(point.code, point.channel, 0))
    result.error = run.error
    batches = result.batches
    batches.encoded, batches.transmitted, batches.decoded = (run.passed.get(stage, 0) for stage in Stage)
    return result


def _done(run: StoredRun) -> StoredRun:
    if run.status is not Status.DONE:
        advice = "so its data was freed" if run.status.ended else "so ask again, or add ?wait=SECONDS"
        raise HTTPException(409, f"the transmission's status is {run.status}, {advice}")
    return run


def _stored(desk: Desk, run: StoredRun, which: str) -> Payload:
    data = desk.store.payload(run.record.id, received=which == "received")
    if 8 * len(data) < (run.plan.points[0].payload_bits or 0):
        raise HTTPException(404, "the transmission has just expired or been deleted")
    return Payload(data, run.record.picture)


def _download(desk: Desk, run: StoredRun, which: str) -> Response:
    name = f"{which}-{run.record.name}" if run.record.name else which
    if run.record.picture:
        disposition, media_type, name = "inline", "image/png", f"{name.rsplit('.', 1)[0]}.png"
    else:  # never shown in place: the bytes could be a page
        disposition, media_type = "attachment", "application/octet-stream"
    headers = {"Content-Disposition": f"{disposition}; filename*=UTF-8''{quote(name, safe='')}"}
    return Response(_stored(desk, run, which).as_file(), headers=headers, media_type=media_type)


def _safe_name(filename: str) -> str:
    return "".join(filter(str.isprintable, re.split(r"[/\\]", filename)[-1]))[-120:]
