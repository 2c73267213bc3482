"""Over a clean channel, what comes back is what a viewer shows of the original."""

import io
import resource
import sys

import farlink
import numpy as np
import pillow_heif
import png
import pytest
from astropy.io import fits
from farlink.pictures.files import READERS
from farlink.pictures.formats import SIGNATURES
from PIL import Image, ImageCms, ImageOps

from tests.pictures.samples import fits_file, tiff
from tests.support import encoded, noise_picture, reference, run_cli

PHOTO = noise_picture(37, 22)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RAMP = np.arange(22 * 37).reshape(22, 37)


@pytest.fixture
def clean(client):
    """Sends in process and over HTTP, which must agree."""

    def send(source):
        local, remote = (each(source, "uncoded", "bsc:p=0", payload="pixels") for each in (farlink.send, client.send))
        assert (local.received, local.notes, local.counts) == (remote.received, remote.notes, remote.counts)
        return local

    return send


def rgba16(content):
    """A PNG's pixels by an independent decoder, as 16-bit RGBA, and its header."""
    width, height, rows, info = png.Reader(bytes=content).read()
    samples = np.array([list(row) for row in rows], np.int64).reshape(height, width, -1)
    if info["planes"] == 1 and not info["greyscale"]:
        return 257 * np.array([(*colour, 255)[:4] for colour in info["palette"]])[samples[..., 0]], info
    scaled = samples * (65535 // (2 ** info["bitdepth"] - 1))
    opaque = (samples != info.get("transparent", -1)).any(axis=2)
    colour = scaled[..., [0, 0, 0]] if info["greyscale"] else scaled[..., :3]
    return np.dstack([colour, scaled[..., -1] if info["alpha"] else 65535 * opaque]), info


@pytest.mark.extended
def test_all_of_pngsuite(clean):
    files = sorted(reference("pictures/pngsuite").glob("*.png"))
    assert len(files) > 100
    for path in files:
        result = clean(path)
        (sent, header), (received, received_header) = rgba16(path.read_bytes()), rgba16(result.received)
        if header["bitdepth"] == 16 and header["planes"] > 1:
            sent = (sent >> 8) * 257
            assert "16-bit" in result.notes[0], path.name
        else:
            assert not result.notes or path.name.startswith("exif"), path.name
        assert np.array_equal(sent, received), path.name
        assert header.get("gamma") == received_header.get("gamma"), path.name
        if header["greyscale"] and header["planes"] == 1 and header["bitdepth"] in (1, 16):
            assert result.counts.bits == header["bitdepth"] * sent[..., 0].size, path.name


@pytest.mark.parametrize(
    ("form", "mode", "options"),
    [
        ("JPEG", "RGB", {"progressive": True}),
        ("JPEG", "L", {}),
        ("JPEG", "CMYK", {}),
        ("GIF", "P", {"transparency": 3}),
        ("WEBP", "RGBA", {}),
        ("BMP", "P", {}),
        ("BMP", "1", {}),
        ("TIFF", "RGB", {"compression": "tiff_lzw"}),
        ("TIFF", "1", {"compression": "group4"}),
        ("TIFF", "LA", {}),
        ("TIFF", "CMYK", {}),
        ("PPM", "RGB", {}),
        ("PPM", "1", {}),
    ],
)
def test_everyday_formats_whatever_their_name(clean, tmp_path, form, mode, options):
    path = tmp_path / "ещё одна фотография é.txt"
    PHOTO.convert(mode).save(path, form, **options)
    result = clean(path)
    with Image.open(path) as original:
        assert np.array_equal(result.image.convert("RGBA"), original.convert("RGBA"))
    assert bool(result.notes) == (mode == "CMYK")
    assert mode != "1" or result.counts.bits == 37 * 22


@pytest.mark.parametrize("form", ["JPEG", "TIFF", "PNG", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(clean, form, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    content = encoded(PHOTO, form, exif=exif)
    result = clean(content)
    assert np.array_equal(result.image, ImageOps.exif_transpose(Image.open(io.BytesIO(content))))
    assert result.image.size == (PHOTO.size if orientation < 5 else PHOTO.size[::-1])
    assert bool(result.notes) == (orientation > 1)


def heif(image, **options):
    """A HEIF file, written without registering pillow_heif with Pillow."""
    stream = io.BytesIO()
    pillow_heif.from_pillow(image).save(stream, **options)
    return stream.getvalue()


def test_every_known_format_has_a_reader():
    assert list(READERS) == list(SIGNATURES)


def test_heic_is_read_with_its_profile_without_pillow_heif(clean, monkeypatch):
    content = heif(PHOTO, icc_profile=PROFILE)
    expected = np.array(pillow_heif.open_heif(io.BytesIO(content)))
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    monkeypatch.delitem(Image.OPEN, "HEIF", raising=False)
    received = Image.open(io.BytesIO(clean(content).received))
    assert received.info["icc_profile"] == PROFILE
    assert np.array_equal(received, expected)
    assert Image.OPEN["HEIF"][0].__module__.startswith("pi_heif.")


@pytest.mark.parametrize("form", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_the_colour_profile_is_kept(clean, form):
    content = encoded(PHOTO, form, icc_profile=PROFILE)
    received = Image.open(io.BytesIO(clean(content).received))
    assert received.info["icc_profile"] == PROFILE
    assert np.array_equal(received, Image.open(io.BytesIO(content)))


@pytest.mark.parametrize("form", ["GIF", "PNG", "WEBP", "TIFF"])
def test_only_the_first_frame_is_sent_and_that_is_said(clean, form):
    content = encoded(PHOTO, form, save_all=True, append_images=[noise_picture(37, 22, seed=1)])
    result = clean(content)
    assert "first" in result.notes[0]
    assert np.array_equal(result.image.convert("RGB"), Image.open(io.BytesIO(content)).convert("RGB"))


def test_sixteen_bit_grey_stays_sixteen_bit(clean):
    samples = (80 * RAMP).astype(np.uint16)
    pgm = b"P5 37 22 65535\n" + samples.astype(">u2").tobytes()
    for content in (tiff(samples), tiff(samples, byteorder=">"), tiff(~samples, photometric="miniswhite"), pgm):
        result = clean(content)
        assert np.array_equal(result.image, samples) and not result.notes
    for units in ([fits.PrimaryHDU(samples)], [fits.PrimaryHDU(), fits.CompImageHDU(samples)]):
        assert np.array_equal(clean(fits_file(*units)).image, samples[::-1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16, np.int32])
def test_measurements_are_scaled_and_that_is_said(clean, dtype):
    samples = (3 * RAMP - 100).astype(dtype)
    for content in (tiff(samples), fits_file(fits.PrimaryHDU(samples[::-1]))):
        result = clean(content)
        assert np.abs(result.image - RAMP / RAMP.max() * 65535).max() <= 0.51
        assert "-100 to 2339" in result.notes[0]


def test_deep_colour_gaps_and_cubes_are_noted(clean):
    colour = np.asarray(PHOTO)
    ppm = b"P6 37 22 65535\n" + (257 * colour.astype(">u2")).astype(">u2").tobytes()
    for content in (tiff(colour.astype(np.uint16) * 257), tiff(colour.astype(np.float32), photometric="rgb"), ppm):
        result = clean(content)
        assert np.array_equal(result.image, colour) and result.notes
    cube = np.stack([np.where(RAMP == 5, np.nan, RAMP)] * 2)
    notes = " ".join(clean(fits_file(fits.PrimaryHDU(cube))).notes)
    assert "NaN" in notes and "only the first" in notes


def test_fits_without_astropy_is_explained(monkeypatch):
    content = fits_file(fits.PrimaryHDU(RAMP))
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(farlink.PayloadError, match=r"farlink\[fits\]"):
        farlink.send(content, "uncoded", "bsc:p=0")


def test_bad_files_are_refused_with_the_cause(client):
    photo = noise_picture(90, 90)
    whole = [encoded(photo, form) for form in ("PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF", "PPM")]
    whole.append(heif(photo))
    whole.append(fits_file(fits.PrimaryHDU(RAMP)))
    cases = [(b"", "empty"), (b"%!PS-Adobe-3.0 EPSF-3.0\n", "not a picture"), (encoded(PHOTO, "PCX"), "not a picture")]
    cases += [(content[:size], "truncated") for content in whole for size in (40, len(content) // 2)]
    for content, cause in cases:
        for send in (farlink.send, client.send):
            with pytest.raises(farlink.PayloadError, match=f"{cause}.*--bytes"):
                send(content, "uncoded", "bsc:p=0", payload="pixels")


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGBA", "I;16", "F", "CMYK", "YCbCr", "HSV"])
def test_images_in_memory(clean, mode):
    image = PHOTO.convert("L").convert(mode) if mode == "I;16" else PHOTO.convert(mode)
    before = image.tobytes()
    assert clean(image).image.size == image.size and image.tobytes() == before


@pytest.mark.extended
def test_output_is_whole_never_the_input_and_warns_if_lossy(tmp_path):
    source, alias = tmp_path / "in.png", tmp_path / "alias.png"
    PHOTO.save(source)
    alias.symlink_to(source)
    link = "--code", "uncoded", "--channel", "bsc:p=0.1"
    refused = run_cli("send", source, *link, "-o", alias)
    assert refused.returncode == 2 and "is the input" in refused.stderr and source.read_bytes() == encoded(PHOTO)
    lossy = run_cli("send", source, *link, "-o", tmp_path / "out.jpg")
    assert lossy.returncode == 0 and "lossy" in lossy.stderr

    result = farlink.send(source, "uncoded", "bsc:p=0.1")
    for suffix in ("png", "tiff", "webp", "bmp", "ppm"):
        result.save(tmp_path / f"exact.{suffix}")
        with Image.open(tmp_path / f"exact.{suffix}") as saved:
            assert np.array_equal(saved, result.image)


@pytest.mark.extended
def test_a_failed_write_leaves_the_old_file(tmp_path):
    output = tmp_path / "out.png"
    output.write_bytes(b"old")
    arguments = "send", "mandelbrot", "--code", "uncoded", "--channel", "bsc:p=0.5"
    assert run_cli(*arguments).returncode == 0  # so that nothing needs caching under the limit
    done = run_cli(*arguments, "-o", output, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))
    assert done.returncode == 1 and "cannot write" in done.stderr
    assert list(tmp_path.iterdir()) == [output] and output.read_bytes() == b"old"
