"""Routes that list the codes, channels, published curves and built-in pictures."""

from functools import cache
from typing import Annotated, Literal

from farlink.link.catalogue import list_channels, list_codes
from farlink.link.payload import from_image
from farlink.pictures.built_in import BUILT_IN
from farlink.reports.published import published_curves_for
from farlink.schemas.catalogue import ChannelEntry, CodeEntry, PublishedCurve
from fastapi import APIRouter, Path, Query, Response

from .run_service import ERROR_RESPONSES

router = APIRouter(prefix="/v1", tags=["catalogue"], responses=ERROR_RESPONSES)


@router.get("/codes")
def codes() -> list[CodeEntry]:
    """List the available codes, with their options."""
    return list_codes()


@router.get("/channels")
def channels() -> list[ChannelEntry]:
    """List the available channels, with their options."""
    return list_channels()


@router.get("/published")
def published_curves(
    code: Annotated[str, Query(description="The spec of the code, such as `golay-23-12`.")],
    channel: Annotated[str, Query(description="The spec of the channel, such as `awgn`.")],
) -> list[PublishedCurve]:
    """List the published error-rate curves of a code on a channel, with their sources."""
    return published_curves_for(code, channel)


@router.get("/pictures/{name}", response_class=Response, responses={200: {"content": {"image/png": {}}}})
def a_built_in_picture(
    name: Annotated[
        Literal["earth", "mandelbrot"],
        Path(description="`earth` is NASA's Blue Marble, and `mandelbrot` is 72 by 24 pixels of one bit each."),
    ],
) -> Response:
    """Download a built-in test picture as a PNG."""
    return Response(_as_png(name), media_type="image/png")


@cache
def _as_png(name: str) -> bytes:
    return from_image(BUILT_IN[name]()).as_file()
