"""Telescopes' and spacecraft's pictures: exact samples, a stretch for the eye, and the formats that they come in."""

import bz2
import gzip
import io
import lzma
import sys

import farlink
import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tests.pictures.samples import fits_file
from tests.support import encoded, noise_picture, post_file, reference, run_cli

RNG = np.random.default_rng(0)
SKY = (100 + RNG.exponential(40, (30, 50))).astype(np.int16)
COLOURS = RNG.integers(0, 4000, (3, 6, 9)).astype(np.uint16)


def clean(source, **options):
    return farlink.send(source, "uncoded", "bsc:p=0", payload="pixels", **options)


def real(name):
    return reference(f"pictures/real/{name}")


def saved(result, path, **options):
    result.save(path, **options)
    return path


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("paris_icc_exif_xmp.avif", (403, 302)),
        ("bicycles.jxl", (1024, 631)),
        ("sample_1mp.dng", (600, 338)),
        ("cmyk-3c-32b-float.tiff", (20, 20)),
    ],
)
def test_real_colour_pictures_have_the_size_that_other_readers_give(name, size):
    image = clean(real(name)).image
    assert (image.size, image.mode) == (size, "RGB")
    assert np.asarray(image).std() > 10
    assert "icc_profile" in image.info or "icc" not in name


@pytest.mark.parametrize("name", ["shapes_lzw_predictor3.tif", "shapes_lzw_12bps.tif", "int8.tif"])
def test_real_tiffs_keep_their_samples_in_order(name):
    assert correlation(clean(real(name)).image, tifffile.imread(real(name))) > 0.999


def test_real_tiffs_with_unusual_bands():
    alpha = np.asarray(clean(real("minisblack-2c-8b-alpha.tiff")).image)[..., -1]
    assert (alpha.min(), alpha.max(), round(alpha.mean())) == (0, 255, 121)
    inks = tifffile.imread(real("cmyk-3c-32b-float.tiff"))
    assert correlation(clean(real("cmyk-3c-32b-float.tiff")).image, (1 - inks[..., :3]) * (1 - inks[..., 3:])) > 0.999


def test_a_voyager_frame_and_a_pds3_image():
    content = real("C2069302_RAW.IMG").read_bytes()
    lines = np.frombuffer(content, np.uint8).reshape(
        -1, 1024
    )  # a label, 2 header records, then 224 bytes before each line
    assert np.array_equal(clean(content).image, lines[3:803, 224:])
    content = real("pds3_1band.IMG").read_bytes()
    assert correlation(clean(content).image, np.frombuffer(content[-200:], ">i2")) > 0.999


@pytest.mark.parametrize("name", ["m13_rice.fits", "m13.fits.gz"])
def test_m13_arrives_exactly_and_can_be_seen(name, tmp_path):
    result = clean(real(name))
    assert np.array_equal(fits.getdata(saved(result, tmp_path / "out.fits")), fits.getdata(real(name)))
    assert any("look black" in note for note in result.notes)
    shown = np.asarray(Image.open(saved(result, tmp_path / "out.png", stretch=True)))
    assert shown.dtype == np.uint8
    assert shown[130:170, 130:170].mean() > 255 / 4 and np.median(shown[:40, :40]) < 255 / 8


def test_low_counts_stay_exact_with_a_note_and_stretch_to_the_whole_range(tmp_path):
    result = clean(fits_file(fits.PrimaryHDU(np.array([[0, 50, 100, 200]], "i2"))))
    assert np.asarray(result.image).tolist() == [[0, 50, 100, 200]]
    assert any("look black" in note for note in result.notes)
    shown = np.asarray(Image.open(saved(result, tmp_path / "out.png", stretch=True)))
    assert np.array_equal(shown[0], np.rint(255 * np.arcsinh([0, 2.5, 5, 10]) / np.arcsinh(10)))
    assert not clean(noise_picture(20, 20)).notes


def test_the_stretch_is_the_originals_whatever_the_noise_does(http, tmp_path):
    content = fits_file(fits.PrimaryHDU(SKY))
    path = f"/v1/transmissions/{post_file(http, content, 'uncoded', 'bsc:p=0.02').json()['id']}"
    sent, received, shown_sent, shown_received = (
        np.asarray(Image.open(io.BytesIO(http.get(f"{path}/{part}", params={"stretch": stretch}).content)))
        for stretch in (False, True)
        for part in ("original", "received")
    )
    unhurt = sent == received
    assert np.array_equal(sent, SKY[::-1])
    assert 0.5 < unhurt.mean() < 0.9
    assert np.array_equal(shown_sent[unhurt], shown_received[unhurt])
    local = farlink.send(content, "uncoded", "bsc:p=0.02")
    assert np.array_equal(Image.open(saved(local, tmp_path / "out.png", stretch=True)), shown_received)


@pytest.mark.parametrize("samples", [SKY - 500, SKY.astype(np.float32) * 1e-3 - 7, COLOURS, COLOURS * 0.5])
def test_fits_is_written_in_the_originals_units(samples, tmp_path):
    written = fits.getdata(saved(clean(fits_file(fits.PrimaryHDU(samples))), tmp_path / "out.fits"))
    assert np.allclose(written, samples, rtol=0, atol=np.ptp(samples) / 65535)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_fits_opens_and_is_judged_by_its_header(compress, monkeypatch):
    content = compress(fits_file(fits.PrimaryHDU(SKY)))
    assert np.array_equal(clean(content).image, SKY[::-1])
    monkeypatch.setenv("FARLINK_MAX_PIXELS", "1000")
    with pytest.raises(farlink.LimitError):
        clean(content)


def vicar(samples, form, order, org="BSQ", prefix=0):
    records = samples.transpose({"BSQ": (0, 1, 2), "BIL": (1, 0, 2), "BIP": (1, 2, 0)}[org])
    rows = [b"\xff" * prefix + row.tobytes() for row in records.reshape(-1, records.shape[2])]
    label = "LBLSIZE=400 FORMAT='{}' TYPE='IMAGE' RECSIZE={} ORG='{}' NB={} NL={} NS={} NBB={} NLB=0 {} TASK='X' NL=1"
    return label.format(form, len(rows[0]), org, *samples.shape, prefix, order).encode().ljust(400, b"\0") + b"".join(
        rows
    )


def pds(samples, form, storage="BAND_SEQUENTIAL", more=""):
    axes = {"BAND_SEQUENTIAL": (0, 1, 2), "LINE_INTERLEAVED": (1, 0, 2), "SAMPLE_INTERLEAVED": (1, 2, 0)}[storage]
    label = (
        "PDS_VERSION_ID = PDS3\r\nRECORD_BYTES = 100 /* a comment */\r\n^IMAGE = 6\r\nOBJECT = IMAGE\r\n BANDS = {}\r\n"
        " LINES = {}\r\n LINE_SAMPLES = {}\r\n SAMPLE_BITS = {}\r\n SAMPLE_TYPE = {}\r\n BAND_STORAGE_TYPE = {}\r\n{}"
        "END_OBJECT = IMAGE\r\nEND\r\n"
    ).format(*samples.shape, 8 * samples.itemsize, form, storage, more)
    return label.encode().ljust(500) + samples.transpose(axes).tobytes()


PLANETARY = {
    "VICAR by band": vicar(COLOURS.astype(">i2"), "HALF", "INTFMT='HIGH'", prefix=6),
    "VICAR by line": vicar(COLOURS.astype("<i2"), "HALF", "", "BIL"),
    "VICAR by pixel": vicar(COLOURS.astype("<i4"), "FULL", "INTFMT='LOW'", "BIP"),
    "VICAR floats": vicar(COLOURS.astype("<f4"), "REAL", "REALFMT='RIEEE'"),
    "VAX floats": vicar(
        np.roll((4 * COLOURS).astype("<f4")[..., None].view("<u2"), 1, -1).view("<u4")[..., 0], "REAL", ""
    ),
    "PDS3 by band": pds(COLOURS.astype(">u2"), "MSB_UNSIGNED_INTEGER"),
    "PDS3 by line": pds(COLOURS.astype("<i2"), "LSB_INTEGER", "LINE_INTERLEAVED"),
    "PDS3 by pixel": pds(COLOURS.astype(">f4"), "IEEE_REAL", "SAMPLE_INTERLEAVED"),
}


@pytest.mark.parametrize("name", PLANETARY)
def test_planetary_layouts(name, tmp_path):
    written = fits.getdata(saved(clean(PLANETARY[name]), tmp_path / "out.fits"))
    assert np.allclose(written[:, ::-1], COLOURS, rtol=0, atol=0.1)
    with pytest.raises(farlink.PayloadError, match="truncated"):
        clean(PLANETARY[name][:-20])


def test_missing_samples_set_no_scale():
    samples = np.array([[[1, 2, -3.4028227e38, 3]]], ">f4")
    result = clean(pds(samples, "IEEE_REAL", more=" MISSING_CONSTANT = 16#FF7FFFFB#\r\n"))
    assert np.asarray(result.image).tolist() == [[0, 32768, 0, 65535]]


PHOTO = noise_picture(50, 40)
NEWER = {
    "JPEG 2000": encoded(PHOTO, "JPEG2000"),
    "a bare JPEG 2000 stream": encoded(PHOTO, "JPEG2000", no_jp2=True),
    "JPEG XL": imagecodecs.jpegxl_encode(np.asarray(PHOTO), lossless=True),
    "JPEG XL in a container": imagecodecs.jpegxl_encode(np.asarray(PHOTO), lossless=True, usecontainer=True),
}


@pytest.mark.parametrize("name", NEWER)
def test_newer_formats_arrive_exactly(name):
    assert np.array_equal(clean(NEWER[name]).image, PHOTO)


@pytest.mark.parametrize("content", [*NEWER.values(), encoded(PHOTO, "AVIF"), *PLANETARY.values()], ids=len)
def test_the_limit_on_pixels_holds_for_each(content, monkeypatch):
    monkeypatch.setenv("FARLINK_MAX_PIXELS", "40")
    with pytest.raises(farlink.LimitError):
        clean(content)


def test_without_libraw_a_preview_is_called_one(monkeypatch):
    monkeypatch.setitem(sys.modules, "rawpy", None)
    result = clean(real("sample_1mp.dng"))
    assert result.image.size == (256, 144)
    assert any("preview" in note for note in result.notes)


@pytest.mark.parametrize(
    "source", [encoded(PHOTO), fits_file(fits.PrimaryHDU(SKY)), PLANETARY["PDS3 by band"]], ids=len
)
def test_resizing_keeps_the_shape_and_brightness_and_never_enlarges(source, client):
    whole, small = clean(source, resize=5000), clean(source, resize=5)
    assert whole.received == clean(source).received
    assert small.image.width == 5
    assert abs(small.image.height - 5 * whole.image.height / whole.image.width) < 1
    assert np.mean(small.image) == pytest.approx(np.mean(whole.image), rel=0.1)
    assert client.send(source, "uncoded", "bsc:p=0", resize=5).received == small.received


@pytest.mark.extended
def test_the_command_line_resizes_and_stretches(tmp_path):
    (tmp_path / "sky.fits").write_bytes(fits_file(fits.PrimaryHDU(SKY)))
    link = "send", tmp_path / "sky.fits", "--code", "uncoded", "--channel", "bsc:p=0", "-o", tmp_path / "out.png"
    dark, seen = run_cli(*link), run_cli(*link, "--stretch", "--resize", 25)
    assert "look black" in dark.stdout + dark.stderr
    assert "look black" not in seen.stdout + seen.stderr
    shown = np.asarray(Image.open(tmp_path / "out.png"))
    assert shown.shape == (15, 25) and shown.max() > 200
