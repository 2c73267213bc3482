"""Reading the pictures of planetary missions: PDS3 with its label attached, and VICAR.

Both are a text label of `NAME = value` statements, and then uncompressed samples in records of a fixed length.
Each reader turns its label into a `_RecordLayout`, from which the samples are read in the same way.
"""

import io
import re
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from farlink.errors import PayloadError
from farlink.pictures.limits import check_size
from farlink.pictures.measurements import DecodedPicture, Raster, usable_no_data_values

_MAX_LABEL_BYTES = 1 << 20
_VICAR_TYPES = {"BYTE": "u1", "HALF": "i2", "WORD": "i2", "FULL": "i4", "LONG": "i4", "REAL": "f4", "DOUB": "f8"}
_PDS_ORDERS = {"BAND_SEQUENTIAL": "BSQ", "LINE_INTERLEAVED": "BIL", "SAMPLE_INTERLEAVED": "BIP"}
_AXES = {"BSQ": "bls", "BIL": "lbs", "BIP": "lsb"}  # band, line and sample, the slowest first


@dataclass(frozen=True)
class _RecordLayout:
    """Where a file's samples are, as its label says."""

    offset: int
    """Of the first record, in bytes."""
    sizes: dict[str, int]
    """The number of bands, lines and samples in a line, under "b", "l" and "s"."""
    axes: str
    """Those three letters in the order of storage, the slowest first."""
    dtype: np.dtype[Any]
    record_axes: int
    """How many of the fastest axes one record spans."""
    record_bytes: int
    prefix_bytes: int
    """What comes before the samples in each record."""


def read_vicar(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Read an uncompressed VICAR image."""
    head = stream.read(_MAX_LABEL_BYTES).decode("latin-1")
    label_bytes = int(re.match(r"LBLSIZE\s*=\s*(\d+)", head)[1])  # type: ignore[index]
    system_label = re.split(r"\b(?:TASK|PROPERTY)\s*=", head[:label_bytes])[0]
    label = {name: value.strip("'") for name, value in re.findall(r"(\w+)\s*=\s*('[^']*'|[^\s\0]+)", system_label)}
    if label.get("COMPRESS", "NONE") != "NONE" or label.get("TYPE", "IMAGE") != "IMAGE":
        raise _unsupported("a VICAR file that is compressed, or is no image")
    type_code = _VICAR_TYPES.get(label.get("FORMAT", "BYTE"))
    if type_code is None:
        raise _unsupported(f"VICAR samples of the format {label['FORMAT']}")
    number_format = label.get("REALFMT", "VAX") if type_code[0] == "f" else label.get("INTFMT", "LOW")
    byte_order = ">" if number_format in ("HIGH", "IEEE") else "<"
    layout = _RecordLayout(
        sizes={"l": int(label["NL"]), "s": int(label["NS"]), "b": int(label.get("NB", 1))},
        offset=label_bytes + int(label.get("NLB", 0)) * int(label["RECSIZE"]),
        axes=_AXES[label.get("ORG", "BSQ")],
        dtype=np.dtype(byte_order + type_code),
        record_axes=1,
        record_bytes=int(label["RECSIZE"]),
        prefix_bytes=int(label.get("NBB", 0)),
    )
    return _to_raster(_read_samples(stream, layout, max_pixels), [], is_vax=number_format == "VAX")


def read_pds(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Read the uncompressed IMAGE object of a PDS3 file."""
    text = stream.read(_MAX_LABEL_BYTES).decode("latin-1")
    text = re.sub(r"/\*.*?(\*/|$)", "", text, flags=re.MULTILINE)  # comments
    text = re.split(r"(?m)^\s*END\s*$", text)[0]
    image_object = re.search(r"\bOBJECT\s*=\s*IMAGE\b(.*?)\bEND_OBJECT", text, re.DOTALL)
    label = _parse_statements(text)
    image = _parse_statements(image_object[1] if image_object else "")
    if not image or "^IMAGE" not in label:
        raise _unsupported("a PDS3 file that holds no IMAGE object")
    pointer = re.fullmatch(r"(\d+)\s*(<BYTES>)?", label["^IMAGE"], re.IGNORECASE)
    if not pointer:
        raise PayloadError("this is a PDS3 label whose picture is in another file; send that one, if it is VICAR")
    encoding = image.get("ENCODING_TYPE", "N/A")
    if encoding not in ("N/A", "NONE") or _integer(image, "SAMPLE_BITS") % 8:
        raise _unsupported(f"PDS3 samples of {image['SAMPLE_BITS']} bits with the encoding {encoding}")
    pointer_unit_bytes = 1 if pointer[2] else _integer(label, "RECORD_BYTES")
    layout = _pds_layout(image, offset=(int(pointer[1]) - 1) * pointer_unit_bytes)
    samples = _read_samples(stream, layout, max_pixels)
    is_vax = image["SAMPLE_TYPE"] == "VAX_REAL"
    constants = [image[name] for name in ("MISSING_CONSTANT", "INVALID_CONSTANT", "NULL") if name in image]
    return _to_raster(samples, [_parse_constant(constant, layout.dtype, is_vax) for constant in constants], is_vax)


def _pds_layout(image: dict[str, str], offset: int) -> _RecordLayout:
    """The layout that an IMAGE object's statements give. A record is a line, with all its bands if they interleave."""
    sample_type = image["SAMPLE_TYPE"]
    sample_bytes = _integer(image, "SAMPLE_BITS") // 8
    if "REAL" in sample_type or "FLOAT" in sample_type:
        kind = "f"
    else:
        kind = "u" if "UNSIGNED" in sample_type or sample_bytes == 1 else "i"
    byte_order = "<" if sample_type.startswith(("LSB", "PC", "VAX")) else ">"
    dtype = np.dtype(f"{byte_order}{kind}{sample_bytes}")
    sizes = {"l": _integer(image, "LINES"), "s": _integer(image, "LINE_SAMPLES"), "b": _integer(image, "BANDS") or 1}
    order = _PDS_ORDERS.get(image.get("BAND_STORAGE_TYPE", ""), "BSQ")
    is_interleaved = order != "BSQ"
    line_bytes = sample_bytes * sizes["s"] * (sizes["b"] if is_interleaved else 1)
    prefix_bytes = _integer(image, "LINE_PREFIX_BYTES")
    return _RecordLayout(
        offset=offset,
        sizes=sizes,
        axes=_AXES[order],
        dtype=dtype,
        record_axes=2 if is_interleaved else 1,
        record_bytes=prefix_bytes + line_bytes + _integer(image, "LINE_SUFFIX_BYTES"),
        prefix_bytes=prefix_bytes,
    )


def _parse_statements(text: str) -> dict[str, str]:
    """A PDS3 label's values by name, in upper case. If a name is repeated, its first value counts."""
    pairs = re.findall(r"([\^\w:]+)[ \t]*=\s*(\"[^\"]*\"|[^\r\n\0]*)", text)
    return {name.upper(): value.strip().strip("\"'").upper() for name, value in reversed(pairs)}


def _integer(label: dict[str, str], name: str) -> int:
    """A statement's value without any <unit>, or 0 if it is absent."""
    return int(label.get(name, "0").split("<")[0])


def _parse_constant(text: str, dtype: np.dtype[Any], is_vax: bool) -> float:
    """A PDS3 no-data constant, written as a number or as a bit pattern such as 16#FF7FFFFB#; NaN if it is neither."""
    if bits := re.fullmatch(r"16#([0-9A-F]+)#", text):
        sample = np.array([int(bits[1], 16)], f"u{dtype.itemsize}").view(dtype.newbyteorder("="))
        return (_from_vax(sample) if is_vax else sample).item()  # type: ignore[no-any-return]
    try:
        with np.errstate(over="ignore"):
            return float(dtype.type(text)) if dtype.kind == "f" else float(text)
    except ValueError:
        return np.nan


def _read_samples(stream: BinaryIO, layout: _RecordLayout, max_pixels: int) -> NDArray[Any]:
    """Read the samples as an array of (lines, samples in a line, bands)."""
    check_size(layout.sizes["s"], layout.sizes["l"], max_pixels, layout.sizes["b"], min_pixel_bits=8)
    shape = [layout.sizes[axis] for axis in layout.axes]
    record_count = int(np.prod(shape[: -layout.record_axes]))
    start = layout.prefix_bytes
    stop = start + int(np.prod(shape[-layout.record_axes :])) * layout.dtype.itemsize
    total_bytes = record_count * layout.record_bytes
    available_bytes = stream.seek(0, io.SEEK_END) - layout.offset
    if not 0 < total_bytes <= available_bytes or stop > layout.record_bytes or min(layout.offset, start) < 0:
        raise ValueError("its pixels run past its end")
    stream.seek(layout.offset)
    records = np.frombuffer(stream.read(total_bytes), np.uint8).reshape(record_count, layout.record_bytes)
    samples = np.ascontiguousarray(records[:, start:stop]).view(layout.dtype).reshape(shape)
    return samples.transpose([layout.axes.index(axis) for axis in "lsb"])


def _from_vax(samples: NDArray[Any]) -> NDArray[Any]:
    """IEEE floats for VAX F or D floats: a sign, 8 bits of exponent and a fraction, in little-endian 16-bit words."""
    words = np.ascontiguousarray(samples)[..., None].view("<u2")
    sign = words[..., 0] >> 15
    exponent = ((words[..., 0] >> 7) & 0xFF).astype(np.int32)
    fraction = ((words[..., 0] & 0x7F) | 0x80).astype(np.int64)  # with its hidden bit
    for word in range(1, words.shape[-1]):
        fraction = (fraction << 16) | words[..., word]
    magnitudes = np.ldexp(fraction.astype(np.float64), exponent - 128 - (8 * samples.itemsize - 8))
    special = np.where(sign, np.nan, 0)  # an exponent of 0 is zero, or with a sign the reserved operand
    doubles = np.where(exponent == 0, special, np.where(sign, -magnitudes, magnitudes))
    singles = doubles.astype(np.float32)  # which lose digits below 2^-126
    return singles if samples.itemsize == 4 and np.array_equal(singles, doubles, equal_nan=True) else doubles


def _to_raster(samples: NDArray[Any], missing: list[float], is_vax: bool) -> DecodedPicture:
    """Take three bands as colour, and otherwise only the first. `missing` are the label's no-data constants."""
    band_count = samples.shape[2]
    bands = slice(None) if band_count == 3 else 0
    notes = []
    if band_count not in (1, 3):
        notes.append(f"The file holds {band_count} bands; only the first was sent.")
    if is_vax and samples.itemsize == 8:
        notes.append("Its VAX doubles were rounded to IEEE doubles, each by at most 1.2e-16 of its value.")
    samples = _from_vax(samples[..., bands]) if is_vax else samples[..., bands]
    return Raster(samples, usable_no_data_values(missing, samples.dtype), is_science=True), notes


def _unsupported(what: str) -> PayloadError:
    return PayloadError(f"farlink does not read {what}; convert it, or send it as it is with --bytes (payload=bytes)")
