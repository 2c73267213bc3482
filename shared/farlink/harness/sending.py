"""Sending a picture or a file in this process."""

import os
import time
import warnings
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from pydantic import PrivateAttr

from farlink.channels import registry as channels
from farlink.channels.base import Channel
from farlink.codes import registry as codes
from farlink.codes.base import Code
from farlink.codes.cautions import cautions_of
from farlink.errors import LimitError
from farlink.files import PathLike, check_output, name_of, write_file
from farlink.harness.executors import workers_for
from farlink.harness.plan import Plan, new_point
from farlink.harness.runner import run_plan
from farlink.link.payload import Payload, Source, load
from farlink.link.stages import Link
from farlink.pictures import pixels
from farlink.schemas.messages import Span, Tally
from farlink.schemas.records import RunRecord, counts_of
from farlink.schemas.requests import AnySeed, SendOptions, validated
from farlink.schemas.results import Batches, Status, Transmission, notebooks
from farlink.settings import Settings, load_settings
from farlink.specs import format_value
from farlink.version import VERSION


class Delivery(Transmission):
    """A finished `Transmission`, together with what arrived."""

    _received: Payload = PrivateAttr()
    _source: str | None = PrivateAttr(None)

    @property
    def received(self) -> bytes:
        """What arrived, as a file: a PNG of the picture, or the bytes."""
        return self._received.as_file()

    @property
    def image(self) -> Image.Image | None:
        """The picture that arrived, scaled for display if it is of measurements; or None if bytes were sent."""
        picture = self._received.picture
        return pixels.to_image(self._received.data, picture) if picture else None

    @property
    def samples(self) -> NDArray[Any] | None:
        """The values that arrived, top row first and without alpha; or None if bytes were sent.

        Floats, and integers that do not fit 16-bit levels, keep their type.
        FITS's BSCALE, BZERO or BLANK gives doubles, with NaN for BLANK.
        """
        picture = self._received.picture
        if picture is None:
            return None
        values = pixels.measured(self._received.data, picture).values()
        return values.astype(values.dtype.newbyteorder("="))

    def save(self, path: PathLike | IO[bytes], *, stretch: bool = False) -> None:
        """Write what arrived, whole or not at all, and never over the input. A lossy format warns.

        FITS and TIFF keep floats, wide integers and missing data. Other formats hold the levels of `image`.
        `stretch` writes it for the eye, in 8 bits, through a stretch taken from the original.
        """
        if isinstance(path, str | os.PathLike):
            check_output(path, self._source)
        data, picture = self._received.data, self._received.picture
        if picture is None:
            write_file(path, self.received)
        elif warning := pixels.save(*(pixels.stretched(data, picture) if stretch else (data, picture)), path):
            warnings.warn(warning, stacklevel=2)

    def _repr_png_(self) -> bytes | None:
        data, picture = self._received.data, self._received.picture
        if picture is None:
            return None
        shown = pixels.stretched(data, picture) if self.view and self.view.needs_stretch else (data, picture)
        return bytes(notebooks().picture_as_png(pixels.to_image(*shown)))

    def _repr_html_(self) -> str:
        return str(notebooks().transmission_as_html(self, self._repr_png_()))


def delivered(transmission: Transmission, received: Payload, source: Source) -> Delivery:
    delivery = Delivery(**dict(transmission))
    delivery._received, delivery._source = received, os.path.abspath(name) if (name := name_of(source)) else None  # noqa: SLF001
    return delivery


def send(
    source: Source,
    code: str | Code,
    channel: str | Channel,
    *,
    seed: AnySeed = 0,
    payload: str | None = None,
    delay: float = 0,
    threads: int | None = None,
    progress: Callable[[Transmission], None] | None = None,
    resize: int | None = None,
) -> Delivery:
    """Send a file, bytes, an array, a Pillow image, "earth" or "mandelbrot" through a code and a channel.

    A picture's pixels are sent; `payload="bytes"` sends any file as it is. Bytes in memory that are
    no picture file go as they are. `delay` is the one-way light time in seconds. `resize` scales a picture down
    to that many pixels along its longer side.

    >>> result = send("mandelbrot", "golay-23-12", "bsc:p=0.05,rng=pcg32", seed=42)
    >>> result.counts.channel_errors, result.counts.bit_errors, result.image.size
    (165, 9, (72, 24))
    """
    settings = load_settings()
    options = validated(SendOptions, seed=seed, delay=delay, resize=resize)
    link = Link(codes.code(code), channels.channel(channel), options.seed)
    check_delay(options.delay, settings)
    sent = load(source, payload, settings.max_pixels, options.resize)
    record, plan = plan_transmission(link, sent, options.delay)
    received = np.empty_like(sent.data)

    def work(span: Span) -> Tally:
        received[span.bytes], tally = link.run(sent.data[span.bytes], span)
        return tally

    def report() -> None:
        if progress:
            progress(describe_transmission(record, plan, Status.RUNNING, link))

    with workers_for(threads) as workers:
        run_plan(plan, workers, workers.doing(work), report)
    time.sleep(options.delay)  # batches travel one behind another, so the light time is paid once
    return delivered(describe_transmission(record, plan, Status.DONE, link), sent.holding(received), source)


def check_delay(delay: float, settings: Settings) -> None:
    if delay > settings.max_delay_seconds:
        raise LimitError(
            f"delay is {format_value(delay)} s, past the limit of {format_value(settings.max_delay_seconds)} "
            "(FARLINK_MAX_DELAY_SECONDS)",
            "delay",
        )


def plan_transmission(link: Link, payload: Payload, delay: float, name: str = "") -> tuple[RunRecord, Plan]:
    record = RunRecord(
        kind="transmission",
        farlink_version=VERSION,
        seed=link.seed,
        delay=delay,
        name=name,
        picture=payload.picture,
        notes=[*payload.notes, *(f"{link.code.spec}: {caution}." for caution in cautions_of(link.code))],
    )
    return record, Plan(points=[new_point(link, payload_bits=payload.bits)])


def describe_transmission(record: RunRecord, plan: Plan, status: Status, link: Link) -> Transmission:
    (point,) = plan.points
    done = -(-point.tally.blocks // point.full_batch)
    total = -(-(point.max_blocks or 0) // point.full_batch)
    return Transmission(
        farlink_version=record.farlink_version,
        id=record.id,
        status=status,
        seed=record.seed,
        progress=plan.progress,
        code=point.code,
        channel=point.channel,
        rate=link.code.rate,
        payload="pixels" if record.picture else "bytes",
        counts=counts_of(point),
        batches=Batches(total=total, encoded=done, transmitted=done, decoded=done),
        notes=record.notes,
        view=record.picture.view if record.picture else None,
        budget=link.channel.budget,
    )
