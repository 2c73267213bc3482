"""Picture files made from arrays, and what the manual says that they become."""

import io
import struct
from fractions import Fraction

import numpy as np
import tifffile
from astropy.io import fits
from farlink.link import payload
from farlink.pictures import pixels


def tiff(samples, **options):
    stream = io.BytesIO()
    tifffile.imwrite(stream, samples, **options)
    return stream.getvalue()


def raw_tiff(strip, **tags):
    """A TIFF of one strip with any tags, for what no writer at hand makes. A tag of None is left out."""
    tags = {"StripOffsets": 8, "StripByteCounts": len(strip), "BitsPerSample": 8} | tags
    entries = sorted((tifffile.TIFF.TAGS[name], value) for name, value in tags.items() if value is not None)
    directory = b"".join(
        struct.pack("<HHI2H", code, 3, 2, *value)
        if isinstance(value, tuple)
        else struct.pack("<HHII", code, 4, 1, value)
        for code, value in entries
    )
    return b"II*\0" + struct.pack("<I", 8 + len(strip)) + strip + struct.pack("<H", len(entries)) + directory + bytes(4)


def fits_file(*units):
    stream = io.BytesIO()
    fits.HDUList(list(units)).writeto(stream)
    return stream.getvalue()


def shown(source, max_pixels=10**6):
    """The pixels that are sent, and the notes as one text."""
    sent = payload.load(source, "pixels", max_pixels)
    return np.asarray(pixels.to_image(sent.data, sent.picture)), " ".join(sent.notes)


def stretched(samples, top, gaps=False):
    """Linear scaling in exact arithmetic, not yet rounded."""
    valid = np.isfinite(samples) & ~np.asarray(gaps)
    values = [Fraction(value) for value in samples[valid].tolist()]
    low, high = min(values, default=0), max(values, default=0)
    levels = np.zeros(samples.shape)
    levels[valid] = [(value - low) * top / (high - low or 1) for value in values]
    return levels
