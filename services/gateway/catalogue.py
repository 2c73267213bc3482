"""`/v1/codes`, `/v1/channels` and the built-in picture: what there is to choose from."""

from functools import cache

from farlink.link.catalogue import list_channels, list_codes
from farlink.link.payload import from_image
from farlink.pictures.mandelbrot import mandelbrot
from farlink.schemas.catalogue import ChannelEntry, CodeEntry
from fastapi import APIRouter, Response

from .desk import PROBLEMS

router = APIRouter(prefix="/v1", tags=["catalogue"], responses=PROBLEMS)


@router.get("/codes")
def codes() -> list[CodeEntry]:
    """The codes, with their options."""
    return list_codes()


@router.get("/channels")
def channels() -> list[ChannelEntry]:
    """The channels, with their options."""
    return list_channels()


@router.get("/pictures/mandelbrot", response_class=Response, responses={200: {"content": {"image/png": {}}}})
def the_built_in_picture() -> Response:
    """72 by 24 pixels, one bit each."""
    return Response(_mandelbrot_png(), media_type="image/png")


@cache
def _mandelbrot_png() -> bytes:
    return from_image(mandelbrot()).as_file()
