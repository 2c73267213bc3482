"""Our limits hold before anything is unpacked, and Pillow's do not override them."""

import io
import struct
import zlib

import farlink
import imagecodecs
import numpy as np
import pytest
from astropy.io import fits
from farlink.link import payload
from farlink.pictures import loading, pixels
from farlink.pictures.limits import MAX_PROFILE_BYTES, raised_pillow_limits
from PIL import Image, PngImagePlugin

from tests.pictures.samples import fits_file, raw_tiff, shown, tiff
from tests.support import encoded, noise_picture

PHOTO = noise_picture(20, 10)


def pillow_settings():
    return Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK


@pytest.mark.parametrize(
    "tags",
    [
        {"ImageWidth": 1001, "ImageLength": 1000},
        {"SamplesPerPixel": 601},
        {"SamplesPerPixel": 601, "PlanarConfiguration": 2},
        {"ImageDepth": 601},
        {"TileWidth": 2**15, "TileLength": 2**15},
        {"TileWidth": 128, "TileLength": 128, "TileDepth": 2**15},
        {"ImageWidth": 1, "ImageLength": 10**6, "TileWidth": 512, "TileLength": 512},
    ],
)
def test_a_tiff_is_measured_before_it_is_unpacked(tags):
    content = raw_tiff(b"not deflate", **{"ImageWidth": 100, "ImageLength": 100, "Compression": 8} | tags)
    with pytest.raises(farlink.LimitError, match="1,000,000"):
        shown(content, max_pixels=10**6)


def test_a_picture_at_the_limit_may_have_the_usual_tiles():
    content = tiff(np.asarray(PHOTO), tile=(256, 256), compression="zlib")
    assert np.array_equal(shown(content, max_pixels=200)[0], PHOTO)
    with pytest.raises(farlink.LimitError, match="20 x 10"):
        shown(content, max_pixels=199)


def test_a_strip_cannot_claim_a_size_of_its_own():
    large, tags = np.zeros((600, 600), "u1"), {"ImageWidth": 600, "ImageLength": 1, "PhotometricInterpretation": 1}
    with pytest.raises(farlink.LimitError, match="360,000"):
        shown(raw_tiff(imagecodecs.jpeg_encode(large), Compression=7, **tags), max_pixels=600)
    with pytest.raises(farlink.PayloadError, match="damaged"):
        shown(raw_tiff(imagecodecs.png_encode(large), Compression=34933, **tags), max_pixels=600)


def test_a_fits_tile_is_measured_through_all_its_planes():
    cube = fits.CompImageHDU(np.zeros((200, 100, 100), "u1"), tile_shape=(200, 100, 100))
    with pytest.raises(farlink.LimitError, match="tiles"):
        shown(fits_file(fits.PrimaryHDU(), cube), max_pixels=10_000)


def test_a_raised_limit_lets_200_megapixels_in():
    def chunk(name, data=b""):
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 20_000, 10_000, 1, 0, 0, 0, 0))
    content = b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(bytes(2501))[:-6])
    before = pillow_settings()
    with pytest.raises(farlink.PayloadError, match="truncated"):  # found only by reading its pixels
        loading.load(io.BytesIO(content), 300_000_000)
    with pytest.raises(farlink.LimitError, match="199,999,999"):
        loading.load(io.BytesIO(content), 199_999_999)
    assert pillow_settings() == before


@pytest.mark.parametrize("form", ["PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF", "PPM"])
def test_only_our_limit_counts(form, monkeypatch):
    content = encoded(PHOTO, form)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert shown(content, max_pixels=200)[0].shape == (10, 20, 3) and Image.MAX_IMAGE_PIXELS == 10
    for limit in (199, 20):
        with pytest.raises(farlink.LimitError, match=f"limit of {limit} "):
            shown(content, max_pixels=limit)


def test_readers_may_overlap():
    before, first, second = pillow_settings(), raised_pillow_limits(10**9), raised_pillow_limits(10**10)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert Image.MAX_IMAGE_PIXELS == 10**10
    assert pillow_settings() == before


def test_a_large_profile_reads_back_up_to_a_bound():
    profile = bytes(MAX_PROFILE_BYTES)
    sent = payload.load(tiff(np.asarray(PHOTO), iccprofile=profile), "pixels", 200)
    again = loading.load(io.BytesIO(pixels.to_png(sent.data, sent.picture)), 200)
    assert again.picture.icc_profile == profile and again.data.tobytes() == PHOTO.tobytes()
    with pytest.raises(farlink.LimitError, match="16 MiB"):
        shown(encoded(PHOTO, icc_profile=profile + bytes(1000)))
    assert "left out" in shown(tiff(np.asarray(PHOTO), iccprofile=profile + b"\0"))[1]
