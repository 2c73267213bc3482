"""Whatever the layout of a TIFF or FITS file, its samples come back as the manual says."""

import farlink
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.pictures.samples import fits_file, shown, stretched, tiff

INTEGERS = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]


def no_data(text):
    return [(42113, "s", 0, str(text), True)]


@st.composite
def pictures(draw, types, bands=()):
    shape = (draw(st.integers(1, 19)), draw(st.integers(2, 19)), *bands)
    palette = draw(arrays(draw(st.sampled_from(types)), 6))
    return np.random.default_rng(draw(st.integers(0, 99))).choice(palette, shape)


def by_the_manual(samples, gaps=False):
    top = 65535 if samples.ndim == 2 else 255
    if samples.dtype == np.uint16 and samples.ndim == 3:
        return np.where(gaps, 0, samples >> 8)
    if samples.dtype.kind != "f" and samples.min() >= 0 and samples.max() <= top:
        return np.where(gaps, 0, samples)
    return stretched(samples, top, gaps)


def assert_rounds_to(levels, exact):
    assert levels.shape == exact.shape and np.abs(levels - exact.astype(float)).max() <= 0.5001


@settings(max_examples=120)
@given(st.data(), st.sampled_from(["grey", "rgb", "bands"]), st.booleans(), st.booleans())
def test_any_tiff_reads_back(data, kind, separate, with_gaps):
    samples = data.draw(pictures([*INTEGERS, "f2", "f4", "f8"], () if kind == "grey" else (3,)))
    options = data.draw(
        st.fixed_dictionaries(
            {
                "byteorder": st.sampled_from("<>"),
                "bigtiff": st.booleans(),
                "compression": st.sampled_from([None, "zlib", "lzw", "packbits", "zstd"]),
                "tile": st.sampled_from([None, (16, 16), (16, 32)]),
                "rowsperstrip": st.sampled_from([None, 1, 5]),
            }
        )
    )
    if options["compression"] in ("zlib", "lzw") and samples.dtype not in ("i8", "u8"):
        options["predictor"] = data.draw(st.booleans())
    if kind != "grey":
        options["planarconfig"] = "separate" if separate else "contig"
    sent, gaps = samples[..., 0] if kind == "bands" else samples, False
    if with_gaps:
        options["extratags"], gaps = no_data(sent.item(0)), sent == sent.item(0)
        if kind == "rgb" and sent.dtype in ("u1", "u2"):
            gaps = gaps.all(axis=2, keepdims=True)
    stored = np.moveaxis(samples, -1, 0) if separate and kind != "grey" else samples
    levels, notes = shown(tiff(stored, photometric="rgb" if kind == "rgb" else "minisblack", **options))
    assert_rounds_to(levels, by_the_manual(sent, gaps))
    assert ("3 bands" in notes) == (kind == "bands")


@given(pictures([*INTEGERS, "f4", "f8"]), st.sampled_from([None, "TOP-DOWN", "BOTTOM-UP"]), st.data())
def test_any_fits_reads_back(samples, row_order, data):
    stored = data.draw(st.sampled_from([samples, np.stack([samples, samples[::-1]])])).copy()
    kind = data.draw(st.sampled_from(["primary", "extension"] + ["GZIP_2", "RICE_1"] * (samples.itemsize <= 4)))
    if kind == "primary":
        units = [fits.PrimaryHDU(stored)]
    elif kind == "extension" or samples.dtype.kind == "f":
        units = [fits.PrimaryHDU(), fits.ImageHDU(stored)]
    else:
        units = [fits.PrimaryHDU(), fits.CompImageHDU(stored, compression_type=kind)]
    if row_order:
        data.draw(st.sampled_from(units)).header["ROWORDER"] = row_order
    levels, notes = shown(fits_file(*units))
    assert_rounds_to(levels, by_the_manual(samples if row_order == "TOP-DOWN" else samples[::-1]))
    assert ("bottom" in notes) == (row_order != "TOP-DOWN")


def top_down(samples):
    return fits_file(fits.PrimaryHDU(samples, fits.Header({"ROWORDER": "TOP-DOWN"})))


PLANES = np.arange(6, dtype="u2").reshape(3, 1, 2) * 0x1100
KNOWN = {
    "big-endian floats": (
        tiff(np.array([[0, 0.25, 0.5, 1]], "f4"), byteorder=">", compression="zlib"),
        [[0, 16384, 32768, 65535]],
    ),
    "big-endian signed": (
        tiff(np.array([[-100, -1, 0, 100]], "i2"), byteorder=">", compression="zlib"),
        [[0, 32440, 32768, 65535]],
    ),
    "signed bytes": (tiff(np.array([[-100, -1, 0, 100]], "i1")), [[0, 32440, 32768, 65535]]),
    "large unsigned": (tiff(np.array([[0, 2**30, 3 * 2**30]], "u4")), [[0, 21845, 65535]]),
    "beyond a float's digits": (tiff(np.array([[0, 1, 3]], "i8") + 2**62), [[0, 21845, 65535]]),
    "the smallest range": (tiff(np.array([[0, 5e-324]])), [[0, 65535]]),
    "the largest range": (tiff(np.array([[-1.7e308, 0, 1.7e308]])), [[0, 32768, 65535]]),
    "colour planes": (tiff(PLANES, photometric="rgb", planarconfig="separate"), [[[0, 34, 68], [17, 51, 85]]]),
    "grey planes": (tiff(PLANES, photometric="minisblack", planarconfig="separate"), [[0, 0x1100]]),
    "white is zero": (tiff(np.array([[0, np.nan, 1, 3]]), photometric="miniswhite"), [[65535, 0, 43690, 0]]),
    "top-down": (top_down(np.array([[1], [2], [3]], "u1")), [[1], [2], [3]]),
    "no-data": (
        tiff(np.array([[-3.4028235e38, 0, 0.5, 1]], "f4"), extratags=no_data("-3.4028235e+38")),
        [[0, 0, 32768, 65535]],
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_values(name):
    content, expected = KNOWN[name]
    assert np.asarray(farlink.send(content, "uncoded", "bsc:p=0").image).tolist() == expected


@pytest.mark.parametrize(
    ("dtype", "gap", "text", "expected"),
    [
        ("f4", np.finfo("f4").min, "-3.40282e+38", [0, 0, 21845, 65535]),
        ("f4", np.finfo("f4").min, "-1.7976931348623157e+308", [0, 0, 21845, 65535]),
        ("f4", -9999.9, "-9999,9", [0, 0, 21845, 65535]),
        ("f8", np.nan, "nan", [0, 0, 21845, 65535]),
        ("i2", -9999, " -9999.0 ", [0, 0, 21845, 65535]),
        ("u2", 65535, "65535", [0, 10, 20, 40]),
        ("u1", 241, "-9999", [241, 10, 20, 40]),  # what -9999 wraps to
        ("u1", 7, "7.5", [7, 10, 20, 40]),
        ("u1", 0, "none", [0, 10, 20, 40]),
    ],
)
def test_no_data_however_it_is_spelled(dtype, gap, text, expected, caplog):
    levels, notes = shown(tiff(np.array([[gap, 10, 20, 40]], dtype), extratags=no_data(text)))
    assert levels.tolist() == [expected] and not caplog.records
    assert ("1 samples that are no-data" in notes) == (gap != expected[0])


def test_tiles_that_a_sparse_file_leaves_out_are_no_data():
    tile = np.arange(256, dtype="f4").reshape(16, 16) + 100
    options = {"shape": (16, 32), "dtype": "f4", "tile": (16, 16), "compression": "zlib"}
    levels, _ = shown(tiff(iter([tile, None]), extratags=no_data("-3.4028235e+38"), **options))
    assert np.array_equal(levels, np.hstack([(tile - 100) * 257, 0 * tile]))


@pytest.mark.parametrize("unit", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("dtype", "gap", "blank"),  # BLANK is the value before BZERO is added
    [("i2", -32768, -32768), ("i2", 0, 0), ("i4", 99, 99), ("u1", 255, 255), ("u2", 65535, 32767), ("i1", 127, 255)],
)
def test_fits_blank(unit, dtype, gap, blank):
    image = unit(np.array([[gap, 10, 20, 40]], dtype))
    image.header["BLANK"] = blank
    levels, notes = shown(fits_file(fits.PrimaryHDU(), image))
    assert (
        levels.tolist() == [[0, 0, 21845, 65535]] and "from 10 to 40" in notes and "1 samples that are no-data" in notes
    )
