"""Every kind of TIFF shows what was written, and only a damaged one is called damaged."""

import io

import farlink
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.pictures.samples import raw_tiff, shown, stretched, tiff
from tests.support import encoded, noise_picture, reference

PHOTO = noise_picture(37, 22)
COLOUR = np.asarray(PHOTO)
GREY, ALPHA = COLOUR[..., 0], COLOUR[..., 1]


def near(levels, expected, tolerance):
    return levels.shape == np.shape(expected) and np.abs(levels - np.asarray(expected, float)).max() <= tolerance


@pytest.mark.parametrize(
    ("mode", "compression", "tags"),
    [
        *[("1", name, {}) for name in ("raw", "tiff_ccitt", "tiff_raw_16", "group3", "group4", "packbits")],
        ("1", "group3", {292: 5, 262: 0, 266: 2}),  # as a fax machine writes
        *[(mode, "jpeg", {278: 8}) for mode in ("L", "RGB", "CMYK", "YCbCr", "LAB")],
        *[(mode, "tiff_lzw", {}) for mode in ("P", "PA", "RGBA", "RGBX", "CMYK", "LAB")],
        ("L", "lzma", {262: 0}),
        ("YCbCr", "raw", {}),
        *[("YCbCr", "tiff_lzw", {274: turn}) for turn in range(1, 9)],
        ("RGB", "raw", {700: b'<x tiff:Orientation="6"/>'}),
    ],
)
def test_agreement_with_another_reader(mode, compression, tags):
    content = encoded(PHOTO.convert(mode), "TIFF", compression=compression, tiffinfo=tags, icc_profile=None)
    other = Image.open(io.BytesIO(content))
    expected = other.convert(mode if mode in ("1", "L") else "RGBA" if mode in ("PA", "RGBA") else "RGB")
    assert np.array_equal(shown(content)[0], expected)


@pytest.mark.parametrize("compression", ["png", "webp", "lerc"])
def test_compressions_that_are_pictures_themselves(compression):
    assert np.array_equal(shown(tiff(COLOUR, compression=compression, tile=(16, 16)))[0], COLOUR)


@pytest.mark.parametrize(("bits", "step"), [(2, 85), (4, 17), (12, 1)])
def test_packed_grey(bits, step):
    top = 2**bits - 1
    samples = np.array([[0, 1, top]])
    row = int("".join(f"{value:0{bits}b}" for value in samples[0]).ljust(40, "0"), 2).to_bytes(5)[: -(-3 * bits // 8)]
    for photometric, expected in ((1, samples), (0, top - samples)):
        content = raw_tiff(row, ImageWidth=3, ImageLength=1, BitsPerSample=bits, PhotometricInterpretation=photometric)
        assert np.array_equal(shown(content)[0], expected * step)


@pytest.mark.parametrize("scale", [1, 257])
def test_palettes_of_eight_and_sixteen_bits(scale):
    palette = np.random.default_rng(0).integers(0, 256, (3, 256), "u2")
    assert np.array_equal(shown(tiff(GREY, photometric="palette", colormap=palette * scale))[0], palette.T[GREY])


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1)])
@pytest.mark.parametrize("photometric", ["minisblack", "rgb"])
@pytest.mark.parametrize("kind", ["assocalpha", "unassalpha"])
def test_alpha(dtype, white, photometric, kind):
    colour, alpha = np.array([[0, 0.2, 0.8, 1]]), np.array([[1, 1 / 3, 2 / 3, 0.2]])
    colours = 3 if photometric == "rgb" else 1
    planes = np.array([colour * alpha if kind == "assocalpha" else colour] * colours + [alpha]) * white
    stored = (planes if white == 1 else planes.round()).astype(dtype)
    levels, _ = shown(tiff(stored, photometric=photometric, planarconfig="separate", extrasamples=[kind]))
    assert near(levels, np.dstack([colour] * colours + [alpha]) * 255, 1.001)


@pytest.mark.parametrize(("dtype", "full"), [("u1", 255), ("u2", 65535), ("u4", 2**32 - 1), ("f4", 1)])
def test_inks_with_alpha(dtype, full):
    inks = (np.array([[[1, 0, 0, 0, 1], [0, 0, 0, 1, 1], [0, 0, 0, 0, 0]]]) * full).astype(dtype)
    levels, notes = shown(tiff(inks, photometric="separated", planarconfig="contig", extrasamples=["unassalpha"]))
    assert levels.tolist() == [[[0, 255, 255, 255], [0, 0, 0, 255], [255, 255, 255, 0]]] and "CMYK" in notes


def test_lab_in_every_encoding():
    lab = np.array([[[100, 0, 0], [60, -30, -20]]])
    expected = [[[255, 255, 255], [22, 160, 179]]]  # by the CIE's formulae, from D50 to sRGB
    signed = np.rint(lab * (2.55, 1, 1)).astype(int)
    for samples, photometric in (
        (signed.astype("u1"), "cielab"),
        ((signed * 256).astype("u2"), "cielab"),
        (lab.astype("f4"), "cielab"),
        (np.add(signed, (0, 128, 128)).astype("u1"), "icclab"),
    ):
        assert near(shown(tiff(samples, photometric=photometric))[0], expected, 3)


def test_subsampled_chroma_without_jpeg():
    tags = {"SamplesPerPixel": 3, "PhotometricInterpretation": 6, "YCbCrSubSampling": (2, 2)}
    levels, _ = shown(raw_tiff(bytes([60, 90, 120, 150, 128, 178]), ImageWidth=2, ImageLength=2, **tags))
    assert near(levels, np.add([[[60], [90]], [[120], [150]]], (1.402 * 50, -0.714 * 50, 0)), 1)


def test_old_compressions():
    jpeg = encoded(Image.new("RGB", (16, 16), (200, 100, 50)), "JPEG", quality=100)
    tags = {"JPEGInterchangeFormat": 8, "JPEGInterchangeFormatLength": len(jpeg), "PhotometricInterpretation": 6}
    levels, _ = shown(raw_tiff(jpeg, ImageWidth=16, ImageLength=16, Compression=6, SamplesPerPixel=3, **tags))
    assert near(levels, np.full((16, 16, 3), (200, 100, 50)), 2)
    tags = {"Compression": 32809, "BitsPerSample": 4, "PhotometricInterpretation": 1}  # ThunderScan
    assert shown(raw_tiff(b"\xc1\xcf", ImageWidth=2, ImageLength=1, **tags))[0].tolist() == [[17, 255]]


@pytest.mark.parametrize("count", [None, 0, 1, 10**6])
def test_a_careless_byte_count(count):
    content = raw_tiff(b"\1\2\3\4", ImageWidth=2, ImageLength=2, PhotometricInterpretation=1, StripByteCounts=count)
    assert shown(content)[0].tolist() == [[1, 2], [3, 4]]


def test_a_volume_gives_its_first_slice():
    levels, notes = shown(tiff(np.stack([GREY, ALPHA]), volumetric=True, tile=(2, 16, 16), photometric="minisblack"))
    assert np.array_equal(levels, GREY) and "only the first" in notes


def test_jpeg_2000_strips_and_complex_samples():
    assert np.array_equal(shown(tiff(COLOUR, compression="jpeg2000", compressionargs={"reversible": True}))[0], COLOUR)
    levels, notes = shown(tiff(GREY * np.complex64(0.6 - 0.8j)))
    assert near(levels, stretched(GREY, 65535), 1) and "magnitude" in notes


def test_what_is_not_read_is_not_called_damaged():
    with pytest.raises(farlink.PayloadError, match=r"^farlink does not read a TIFF with compression JBIG.*--bytes"):
        shown(raw_tiff(b"\1\2\3\4", ImageWidth=2, ImageLength=2, PhotometricInterpretation=1, Compression=34661))


@pytest.mark.parametrize("compression", [None, "lzw", "jpeg", "packbits"])
@pytest.mark.parametrize("rows", [8, 22])
def test_a_cut_file_is_refused(compression, rows):
    with pytest.raises(farlink.PayloadError, match="truncated"):
        shown(tiff(COLOUR, compression=compression, rowsperstrip=rows)[:-20])


def real(name):
    path = reference(f"pictures/real/{name}")
    return *shown(path), tifffile.imread(path)


def test_real_signed_bytes():
    levels, _, samples = real("int8.tif")
    assert np.array_equal(levels, (samples.astype(int) + 128) * 257)


def test_real_grey_with_associated_alpha():
    levels, _, (grey, alpha) = real("minisblack-2c-8b-alpha.tiff")
    assert np.array_equal(levels[..., 1], alpha) and round(alpha.mean()) == 121
    assert near(levels[..., 0] / 255 * alpha, np.minimum(grey, alpha), 1)


def test_real_floating_point_inks():
    levels, notes, inks = real("cmyk-3c-32b-float.tiff")
    assert near(levels, 255 * (1 - inks[..., :3]) * (1 - inks[..., 3:]), 1.5) and "alpha" not in notes


def test_real_deep_colour():
    levels, _, samples = real("shapes_lzw_12bps.tif")
    assert np.array_equal(levels, samples >> 4)
    levels, _, samples = real("shapes_lzw_predictor3.tif")
    assert near(levels, stretched(samples, 255), 0.5001)


@pytest.mark.parametrize("later", [(1,), (4,), (4, 1, 5), (0,), (1, 2), (4, 0)])
def test_overviews_and_masks_are_not_frames(later):
    """In NewSubfileType, 1 is an overview, 2 a page of a document and 4 a mask."""
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream) as writer:
        for kind in (0, *later):
            samples = GREY[::2, ::2] if kind & 1 else GREY
            writer.write(samples > 9 if kind & 4 else samples, subfiletype=kind, photometric=4 if kind & 4 else 1)
    levels, notes = shown(stream.getvalue())
    assert np.array_equal(levels, GREY)
    assert ("several frames" in notes) == (later[-1] in (0, 2))
    assert ("mask" in notes) == (4 in later)
