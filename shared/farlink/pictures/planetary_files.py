"""The pictures of planetary missions: PDS3 with its label attached, and VICAR. Both are a label and plain samples."""

import re
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from farlink.errors import PayloadError
from farlink.pictures.limits import check_size
from farlink.pictures.measurements import Measured, missing_values_among

_LONGEST_LABEL = 1 << 20
_VICAR_TYPES = {"BYTE": "u1", "HALF": "i2", "WORD": "i2", "FULL": "i4", "LONG": "i4", "REAL": "f4", "DOUB": "f8"}
_PDS_ORDERS = {"BAND_SEQUENTIAL": "BSQ", "LINE_INTERLEAVED": "BIL", "SAMPLE_INTERLEAVED": "BIP"}
_AXES = {"BSQ": "bls", "BIL": "lbs", "BIP": "lsb"}  # band, line and sample, the slowest first


def read_vicar(stream: BinaryIO, max_pixels: int) -> Measured:
    start = stream.read(_LONGEST_LABEL).decode("latin-1")
    size = int(re.match(r"LBLSIZE\s*=\s*(\d+)", start)[1])  # type: ignore[index]
    system = re.split(r"\b(?:TASK|PROPERTY)\s*=", start[:size])[0]
    label = {name: value.strip("'") for name, value in re.findall(r"(\w+)\s*=\s*('[^']*'|[^\s\0]+)", system)}
    if label.get("COMPRESS", "NONE") != "NONE" or label.get("TYPE", "IMAGE") != "IMAGE":
        raise _unsupported("a VICAR file that is compressed, or is no image")
    if (kind := _VICAR_TYPES.get(label.get("FORMAT", "BYTE"))) is None:
        raise _unsupported(f"VICAR samples of the format {label['FORMAT']}")
    form = label.get("REALFMT", "VAX") if kind[0] == "f" else label.get("INTFMT", "LOW")
    sizes = {"l": int(label["NL"]), "s": int(label["NS"]), "b": int(label.get("NB", 1))}
    first = size + int(label.get("NLB", 0)) * int(label["RECSIZE"])
    stored = np.dtype((">" if form in ("HIGH", "IEEE") else "<") + kind)
    axes, prefix = _AXES[label.get("ORG", "BSQ")], int(label.get("NBB", 0))
    samples = _samples(stream, first, sizes, axes, stored, prefix, int(label["RECSIZE"]), max_pixels)
    return _picture(samples, [], is_vax=form == "VAX")


def read_pds(stream: BinaryIO, max_pixels: int) -> Measured:
    text = re.sub(r"/\*.*?(\*/|$)", "", stream.read(_LONGEST_LABEL).decode("latin-1"), flags=re.MULTILINE)
    text = re.split(r"(?m)^\s*END\s*$", text)[0]
    found = re.search(r"\bOBJECT\s*=\s*IMAGE\b(.*?)\bEND_OBJECT", text, re.DOTALL)
    label, image = _statements(text), _statements(found[1] if found else "")
    if not image or "^IMAGE" not in label:
        raise _unsupported("a PDS3 file that holds no IMAGE object")
    if not (pointer := re.fullmatch(r"(\d+)\s*(<BYTES>)?", label["^IMAGE"], re.IGNORECASE)):
        raise PayloadError("this is a PDS3 label whose picture is in another file; send that one, if it is VICAR")
    if (encoding := image.get("ENCODING_TYPE", "N/A")) not in ("N/A", "NONE") or _count(image, "SAMPLE_BITS") % 8:
        raise _unsupported(f"PDS3 samples of {image['SAMPLE_BITS']} bits with the encoding {encoding}")
    first = (int(pointer[1]) - 1) * (1 if pointer[2] else _count(label, "RECORD_BYTES"))
    form, width = image["SAMPLE_TYPE"], _count(image, "SAMPLE_BITS") // 8
    kind = "f" if "REAL" in form or "FLOAT" in form else "u" if "UNSIGNED" in form or width == 1 else "i"
    stored = np.dtype(f"{'<' if form.startswith(('LSB', 'PC', 'VAX')) else '>'}{kind}{width}")
    sizes = {"l": _count(image, "LINES"), "s": _count(image, "LINE_SAMPLES"), "b": _count(image, "BANDS") or 1}
    axes, prefix = _AXES[_PDS_ORDERS.get(image.get("BAND_STORAGE_TYPE", ""), "BSQ")], _count(image, "LINE_PREFIX_BYTES")
    record = prefix + width * sizes["s"] * (1 if axes == "bls" else sizes["b"]) + _count(image, "LINE_SUFFIX_BYTES")
    samples = _samples(stream, first, sizes, axes, stored, prefix, record, max_pixels, records_are_lines=True)
    is_vax = form == "VAX_REAL"
    constants = [image[name] for name in ("MISSING_CONSTANT", "INVALID_CONSTANT", "NULL") if name in image]
    return _picture(samples, [_constant(text, stored, is_vax) for text in constants], is_vax)


def _statements(text: str) -> dict[str, str]:
    """The first of each name."""
    pairs = re.findall(r"([\^\w:]+)[ \t]*=\s*(\"[^\"]*\"|[^\r\n\0]*)", text)
    return {name.upper(): value.strip().strip("\"'").upper() for name, value in reversed(pairs)}


def _count(label: dict[str, str], name: str) -> int:
    return int(label.get(name, "0").split("<")[0])


def _constant(text: str, stored: np.dtype[Any], is_vax: bool) -> float:
    if bits := re.fullmatch(r"16#([0-9A-F]+)#", text):
        sample = np.array([int(bits[1], 16)], f"u{stored.itemsize}").view(stored.newbyteorder("="))
        return (_from_vax(sample) if is_vax else sample).item()  # type: ignore[no-any-return]
    try:
        with np.errstate(over="ignore"):
            return float(stored.type(text)) if stored.kind == "f" else float(text)
    except ValueError:
        return np.nan


def _samples(
    stream: BinaryIO,
    first: int,
    sizes: dict[str, int],
    axes: str,
    stored: np.dtype[Any],
    prefix: int,
    record: int,
    max_pixels: int,
    records_are_lines: bool = False,
) -> NDArray[Any]:
    """(line, sample, band). A record is the fastest axis or, in PDS3, a whole line, with its prefix."""
    check_size(sizes["s"], sizes["l"], max_pixels, sizes["b"], least_bits=8)
    shape = [sizes[axis] for axis in axes]
    inner = 2 if records_are_lines and axes != "bls" else 1
    records, used = int(np.prod(shape[:-inner])), int(np.prod(shape[-inner:])) * stored.itemsize
    if not 0 < records * record <= stream.seek(0, 2) - first or prefix + used > record or min(first, prefix) < 0:
        raise ValueError("its pixels run past its end")
    stream.seek(first)
    rows = np.frombuffer(stream.read(records * record), np.uint8).reshape(records, record)
    return (
        np.ascontiguousarray(rows[:, prefix : prefix + used])
        .view(stored)
        .reshape(shape)
        .transpose([*map(axes.index, "lsb")])
    )


def _from_vax(samples: NDArray[Any]) -> NDArray[Any]:
    """IEEE floats for VAX F or D floats: a sign, 8 bits of exponent and a fraction, in little-endian 16-bit words."""
    words = np.ascontiguousarray(samples)[..., None].view("<u2")
    sign = words[..., 0] >> 15
    exponent = (words[..., 0] >> 7 & 0xFF).astype(np.int32)
    fraction = (words[..., 0] & 0x7F | 0x80).astype(np.int64)  # with its hidden bit
    for word in range(1, words.shape[-1]):
        fraction = fraction << 16 | words[..., word]
    sizes = np.ldexp(fraction.astype(np.float64), exponent - 128 - (8 * samples.itemsize - 8))
    special = np.where(sign, np.nan, 0)  # an exponent of 0 is zero, or with a sign the reserved operand
    doubles = np.where(exponent == 0, special, np.where(sign, -sizes, sizes))
    singles = doubles.astype(np.float32)  # which lose digits below 2^-126
    return singles if samples.itemsize == 4 and np.array_equal(singles, doubles, equal_nan=True) else doubles


def _picture(samples: NDArray[Any], missing: list[float], is_vax: bool) -> Measured:
    bands = slice(None) if samples.shape[2] == 3 else 0
    notes = [f"The file holds {samples.shape[2]} bands; only the first was sent."] * (samples.shape[2] not in (1, 3))
    if is_vax and samples.itemsize == 8:
        notes.append("Its VAX doubles were rounded to IEEE doubles, each by at most 1.2e-16 of its value.")
    samples = _from_vax(samples[..., bands]) if is_vax else samples[..., bands]
    return Measured(samples, notes, missing_values_among(missing, samples.dtype), is_science=True)


def _unsupported(what: str) -> PayloadError:
    return PayloadError(f"farlink does not read {what}; convert it, or send it as it is with --bytes (payload=bytes)")
