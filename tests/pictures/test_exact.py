"""Floats, wide integers and missing data come back as they were, or a note says by how much they were rounded."""

import io
import re
from fractions import Fraction

import farlink
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.units import Jy
from farlink.pictures import pixels
from farlink.schemas.records import Picture
from PIL import Image

from tests.pictures.samples import fits_file, tiff
from tests.pictures.test_samples import no_data
from tests.pictures.test_science import clean, pds, saved, vicar
from tests.support import post_file, run_cli

TYPES = ["f4", "f8", "i1", "i2", "i4", "u4", "i8", "u8"]
REPORTED = np.array([[1.5, np.nan], [1000.25, 3.001]], "f4")


def any_bits(dtype, shape=(5, 7)):
    """Random bits, so floats include denormals and signalling NaNs."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    samples = np.random.default_rng(0).integers(0, 256, size, np.uint8).view(dtype).reshape(shape)
    if samples.dtype.kind == "f":
        samples.flat[:6] = np.nan, np.inf, -np.inf, -0.0, np.finfo(dtype).smallest_subnormal, np.inf
        samples.view(f"u{samples.itemsize}").flat[5] += 1
    return samples


def assert_same_bits(found, expected):
    assert (found.dtype.name, found.shape) == (expected.dtype.name, expected.shape)
    assert found.astype(expected.dtype).tobytes() == expected.tobytes()


def stored(path_or_content):
    file = io.BytesIO(path_or_content) if isinstance(path_or_content, bytes) else path_or_content
    with fits.open(file, do_not_scale_image_data=True, memmap=False) as units:
        return units[-1].data, [units[-1].header.get(*key) for key in (("BSCALE", 1), ("BZERO", 0), ("BLANK", None))]


def scaled_fits(samples, unit=fits.ImageHDU, **cards):
    image = unit(samples)
    image.header.update(cards)
    return fits_file(fits.PrimaryHDU(), image)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 7)])
@pytest.mark.parametrize("row_order", ["TOP-DOWN", "BOTTOM-UP"])
def test_fits_comes_back_bit_for_bit(dtype, shape, row_order, tmp_path):
    samples = any_bits(dtype, shape)
    result = clean(scaled_fits(samples.copy(), ROWORDER=row_order))
    assert_same_bits(fits.getdata(saved(result, tmp_path / "out.fits")), samples)
    assert result.counts.bits == 8 * samples.nbytes
    assert clean(tmp_path / "out.fits").received == result.received


@pytest.mark.parametrize("unit", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("dtype", "cards"),
    [
        ("i2", {"BLANK": 7}),
        ("u1", {"BLANK": 7, "BZERO": -128}),
        ("i2", {"BLANK": 7, "BZERO": 32768}),
        ("i2", {"BSCALE": 0.1, "BZERO": 273.15}),
        ("i4", {"BSCALE": -1.25e-7, "BZERO": 1e20, "BLANK": 7}),
    ],
)
def test_fits_keeps_its_scaling_and_its_blank(unit, dtype, cards, tmp_path):
    samples = any_bits(dtype)
    samples[0, 0] = 7
    result = clean(scaled_fits(samples.copy(), unit, **cards))
    found, header = stored(saved(result, tmp_path / "out.fits"))
    assert_same_bits(found, samples)
    assert header == [cards.get("BSCALE", 1), cards.get("BZERO", 0), cards.get("BLANK")]
    values = np.where(samples == header[2], np.nan, samples * float(header[0]) + header[1])[::-1]
    assert np.array_equal(result.samples, values, equal_nan=True)
    assert np.array_equal(tifffile.imread(saved(result, tmp_path / "out.tif")), values, equal_nan=True)


@pytest.mark.parametrize(("dtype", "least"), [("i8", 2**60), ("i8", -(2**60)), ("u8", 0), ("u8", 2**64 - 4)])
def test_fits_with_a_blank_keeps_integers_that_doubles_would_round(dtype, least, tmp_path):
    samples = np.array([[least, least + 1], [least + 2, least + 3]], dtype)
    blank = least + 3 - 2**63 * (dtype == "u8")
    content = scaled_fits(samples.copy(), BLANK=blank, ROWORDER="TOP-DOWN")
    result = clean(content)
    assert_same_bits(result.samples, samples)
    assert result.view.missing_values == (least + 3,)
    assert_same_bits(tifffile.imread(saved(result, tmp_path / "out.tif")), samples)
    found, header = stored(saved(result, tmp_path / "out.fits"))
    assert_same_bits(found, stored(content)[0])
    assert header == stored(content)[1]


def test_scaling_that_rounds_wide_integers_is_noted():
    assert "keeps 53 bits" in " ".join(clean(scaled_fits(any_bits("i8"), BSCALE=2)).notes)


def test_small_uint64_samples_with_the_largest_as_no_data():
    samples = np.array([[2**64 - 1, 2**64 - 2, 1, 2], [3, 4, 5, 6], [7, 8, 9, 10]], "u8")
    result = clean(tiff(samples, extratags=no_data(2**64 - 1)))
    assert_same_bits(result.samples, samples)
    assert np.asarray(result.image)[0, :2].tolist() == [0, 65535]


@pytest.mark.parametrize("dtype", ["f4", "i2", ">i4", "u1", "u8"])
@pytest.mark.parametrize("hidden", [99, 2])
def test_masked_samples_are_missing_data(dtype, hidden, tmp_path):
    samples = np.ma.array([[0, 2], [3, hidden]], dtype, mask=[[0, 0], [0, 1]])
    result = clean(samples)
    assert result.samples.dtype.name == samples.dtype.name and "1 samples that are no-data" in " ".join(result.notes)
    again = clean(saved(result, tmp_path / "out.fits"))
    *known, missing = again.samples.ravel().tolist()
    assert known == [0, 2, 3] and (np.isnan(missing) or missing in again.view.missing_values)


def test_a_masked_array_that_uses_every_integer_becomes_doubles():
    samples = np.ma.array(np.arange(257).astype("u1"), mask=np.arange(257) == 256)[None]
    assert np.array_equal(clean(samples).samples, [[*range(256), np.nan]], equal_nan=True)


def test_an_array_with_units_is_sent_as_its_numbers():
    assert_same_bits(clean(REPORTED * Jy).samples, REPORTED)


def test_exact_16_bit_colour_is_still_exact_when_its_tiff_is_sent_again(tmp_path):
    samples = any_bits("u2", (5, 7, 3))
    assert_same_bits(clean(saved(clean(samples), tmp_path / "out.tif")).samples, samples)


def test_every_digit_of_a_scale_is_kept(tmp_path):
    content = scaled_fits(any_bits("i2"), BSCALE=0.5).replace(b"0.5" + b" " * 19, b"1.2345678901234567E-11")
    assert stored(saved(clean(content), tmp_path / "out.fits"))[1][0] == 1.2345678901234567e-11


@pytest.mark.parametrize("dtype", [*TYPES, "f2"])
@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 3)])
def test_arrays_and_tiffs_come_back_bit_for_bit(dtype, shape, tmp_path):
    samples = any_bits(dtype, shape)
    for source in (samples, tiff(samples, byteorder=">", photometric="rgb" if shape[2:] else "minisblack")):
        result = clean(source)
        assert_same_bits(result.samples, samples)
        assert_same_bits(tifffile.imread(saved(result, tmp_path / "out.tif")), samples)


@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_pillow_images_vicar_and_pds3_come_back_bit_for_bit(dtype):
    samples = any_bits(dtype)
    planes = samples[None].astype(f">{dtype}")
    for source in (
        Image.fromarray(samples),
        vicar(planes, "REAL" if dtype == "f4" else "FULL", "REALFMT='IEEE' INTFMT='HIGH'"),
        pds(planes, "IEEE_REAL" if dtype == "f4" else "MSB_INTEGER"),
    ):
        assert_same_bits(clean(source).samples, samples)


def test_vax_floats_keep_their_whole_range_and_doubles_their_digits():
    singles = np.array([[[0x4080, 0, 0xC120, 0, 0x7FFF, 0xFFFF, 0x0080, 1, 0, 9, 0x8000, 0]]], "<u2").view("<u4")
    expected = [[1, -2.5, 2.0**127 - 2.0**103, 2.0**-128 + 2.0**-151, 0, np.nan]]
    assert np.array_equal(clean(vicar(singles, "REAL", "")).samples, expected, equal_nan=True)
    result = clean(vicar(np.array([[[0x4080, 0, 0, 8, 0x4100, 0, 0, 0]]], "<u2").view("<u8"), "DOUB", ""))
    assert result.samples.tolist() == [[1 + 2**-52, 2]] and "at most 1.2e-16" in " ".join(result.notes)
    result = clean(pds(singles[..., :2], "VAX_REAL", more=" MISSING_CONSTANT = -2.5\r\n"))
    assert result.view.missing_values == (-2.5,) and "1 samples that are no-data" in " ".join(result.notes)


@pytest.mark.parametrize(("dtype", "gap"), [("u1", 255), ("u2", 65535), ("i2", -9999), ("u4", 9), ("f4", -9999.9)])
def test_no_data_stays_no_data(dtype, gap, tmp_path):
    samples = np.array([[gap, 0, 20, 40]], dtype)
    form = {"u": "MSB_UNSIGNED_INTEGER", "i": "MSB_INTEGER", "f": "IEEE_REAL"}[dtype[0]]
    for source in (
        tiff(samples, extratags=no_data(gap)),
        pds(samples[None].astype(f">{dtype}"), form, more=f" MISSING_CONSTANT = {gap}\r\n"),
    ):
        result = clean(source)
        with tifffile.TiffFile(saved(result, tmp_path / "out.tif")) as written:
            assert_same_bits(written.asarray(), samples)
            assert samples.dtype.type(written.pages.first.tags.valueof("GDAL_NODATA")) == samples[0, 0]
        found = fits.getdata(saved(result, tmp_path / "out.fits"), uint=False)
        assert np.array_equal(found, [[np.nan, 0, 20, 40]], equal_nan=True)


@pytest.mark.parametrize("turn", range(1, 9))
def test_floats_are_turned_upright_as_bytes_are(turn):
    levels = any_bits("u1")
    for tag in ((274, "H", 1, turn, True), (700, "B", None, b'<x tiff:Orientation="%d"/>' % turn, True)):
        floats, plain = (clean(tiff(each, extratags=[tag])) for each in (levels.astype("f4"), levels))
        assert np.array_equal(floats.samples, plain.image)


def stated_bound(result):
    return Fraction(re.search(r"rounds each by at most (\S+?)\.( |$)", " ".join(result.notes))[1])


@pytest.mark.parametrize(
    ("shape", "dtype", "top"), [((40, 50), "f4", 65535), ((40, 50, 4), "f8", 255), ((40, 50), np.longdouble, 65535)]
)
def test_a_note_bounds_the_rounding_of_the_levels(shape, dtype, top):
    samples = np.random.default_rng(0).normal(5, 300, shape).astype(dtype)
    result = clean(samples)
    restored = float(samples.min()) + np.asarray(result.image) / top * (float(samples.max()) - float(samples.min()))
    assert 0.95 * stated_bound(result) < float(np.abs(restored - samples).max()) <= stated_bound(result)
    assert ("exactly" in result.notes[0]) == (result.view.sample_type is not None)


def test_a_resized_picture_says_that_it_was_rounded():
    result = clean(fits_file(fits.PrimaryHDU(REPORTED)), resize=1)
    assert float(stated_bound(result)) == pytest.approx(998.75 / 65535 / 2, rel=0.01)
    assert "made black" in " ".join(result.notes) and "exactly" not in " ".join(result.notes)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i4"])
@pytest.mark.parametrize("cards", [{}, {"BSCALE": 1e30}])
def test_a_wrong_bit_spoils_only_its_own_pixel(dtype, cards, tmp_path):
    samples = np.random.default_rng(0).normal(0, 100, (60, 80)).astype(dtype)
    source = samples if dtype == "f2" else scaled_fits(samples, **cards)
    sent, result = clean(source), farlink.send(source, "uncoded", "bsc:p=0.02")
    unhurt = sent.samples == result.samples
    assert 0.2 < unhurt.mean() < 0.8
    assert np.array_equal(np.asarray(result.image)[unhurt], np.asarray(sent.image)[unhurt])
    for name in ("out.fits", "out.tif", "out.png"):
        assert clean(saved(result, tmp_path / name)).image.size == (80, 60)


def test_a_picture_that_an_earlier_release_stored_still_opens():
    view = '{"black":0,"white":65535,"needs_stretch":true,"sample_range":[-1.0,3.0],"is_deep_colour":false}'
    picture = Picture.model_validate_json(f'{{"mode":"I;16","width":2,"height":1,"view":{view}}}')
    data = np.array([0, 0, 255, 255], np.uint8)
    assert np.asarray(pixels.to_image(data, picture)).tolist() == [[0, 65535]]
    assert np.allclose(fits.getdata(io.BytesIO(pixels.to_file(data, picture, "FITS"))), [[-1, 3]])


SOURCES = {
    "float FITS": fits_file(fits.PrimaryHDU(REPORTED)),
    "colour FITS": fits_file(fits.PrimaryHDU(any_bits("f8", (3, 5, 7)))),
    "scaled FITS": scaled_fits(any_bits("i2"), BSCALE=0.1, BLANK=7),
    "no-data TIFF": tiff(any_bits("u8") | 1, extratags=no_data(2**64 - 1), iccprofile=b"a profile"),
    "array": any_bits("f8", (5, 7, 3)),
    "16-bit colour array": any_bits("u2", (5, 7, 3)),
    "masked colour array": np.ma.masked_less(any_bits("u1", (5, 7, 3)), 50),
    "array of NaN": np.full((2, 2), np.nan),
    "large array": any_bits("f8", (300, 500)),
    "Pillow image": Image.fromarray(REPORTED),
}


@pytest.mark.filterwarnings("ignore:FITS keeps the pixels but not the colour")
@pytest.mark.parametrize(
    "name", ["float FITS", *(pytest.param(name, marks=pytest.mark.extended) for name in [*SOURCES][1:])]
)
@pytest.mark.extended
def test_the_services_give_the_same_samples(name, client, tmp_path):
    local, remote = (send(SOURCES[name], "uncoded", "bsc:p=0.01") for send in (farlink.send, client.send))
    assert (local.counts, local.notes, local.view) == (remote.counts, remote.notes, remote.view)
    for file in ("out.fits", "out.tif", "out.png"):
        assert saved(local, tmp_path / file).read_bytes() == saved(remote, tmp_path / file).read_bytes()


def test_the_gateway_serves_exact_formats_and_a_png_by_default(http):
    first = post_file(http, SOURCES["float FITS"], "uncoded", "bsc:p=0").json()["id"]
    again = http.post("/v1/transmissions?wait=60", data={"original": first, "code": "uncoded", "channel": "bsc:p=0"})
    path = f"/v1/transmissions/{again.json()['id']}"
    for part in ("original", "received"):
        as_fits, as_tiff, raw = (http.get(f"{path}/{part}?format={form}").content for form in ("fits", "tiff", "raw"))
        assert_same_bits(fits.getdata(io.BytesIO(as_fits)), REPORTED)
        assert_same_bits(tifffile.imread(io.BytesIO(as_tiff)), REPORTED[::-1])
        assert raw == REPORTED[::-1].astype(">f4").tobytes()
        assert np.asarray(Image.open(io.BytesIO(http.get(f"{path}/{part}").content))).tolist() == [[65535, 98], [0, 0]]
    assert not np.asarray(Image.open(io.BytesIO(http.get(f"{path}/errors").content))).any()
    assert "leave out stretch" in http.get(f"{path}/received?format=raw&stretch=true").json()["detail"]
    with_alpha = post_file(http, tiff(any_bits("u1", (2, 2, 4)), photometric="rgb")).json()["id"]
    assert "alpha" in http.get(f"/v1/transmissions/{with_alpha}/received?format=fits").json()["detail"]


def test_only_16_bit_levels_have_a_sample_range():
    """Earlier clients write FITS from it, and take the levels for 16-bit ones."""
    assert clean(SOURCES["array"]).view.sample_range is None
    assert clean(SOURCES["float FITS"]).view.sample_range == (1.5, 1000.25)


@pytest.mark.extended
def test_the_command_line_keeps_floats(tmp_path):
    (tmp_path / "in.fits").write_bytes(SOURCES["float FITS"])
    run_cli("send", tmp_path / "in.fits", "--code", "uncoded", "--channel", "bsc:p=0", "-o", tmp_path / "out.fits")
    assert_same_bits(fits.getdata(tmp_path / "out.fits"), REPORTED)
