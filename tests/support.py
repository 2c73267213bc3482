"""What many tests share."""

import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy
from PIL import Image

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
MATRIX = f"matrix:file={DATA / 'H.alist'}"


def reference(relative):
    """A path in the reference material beside the checkout. The test is skipped without it."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"the reference file ../shared/{relative} is not here")
    return path


def reference_json(relative):
    return json.loads(reference(relative).read_text())


def data_json(name):
    return json.loads((DATA / name).read_text())


def random_messages(code, blocks, seed=0):
    return np.random.default_rng(seed).integers(0, code.alphabet, (blocks, code.k), dtype=np.uint8)


def all_words(length, alphabet=2):
    return np.indices((alphabet,) * length, np.uint8).reshape(length, -1).T


def hex_bits(text, count=None):
    return np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8), count=count)


def noise_picture(width, height, seed=0):
    return Image.fromarray(np.random.default_rng(seed).integers(0, 256, (height, width, 3), dtype=np.uint8))


def encoded(image, form="PNG", **options):
    stream = io.BytesIO()
    image.save(stream, form, **options)
    return stream.getvalue()


def farlink_command(*arguments):
    return [sys.executable, "-m", "farlink", *map(str, arguments)]


def run_cli(*arguments, env=None, **options):
    options = {"capture_output": True, "text": True, "timeout": 240} | options
    return subprocess.run(farlink_command(*arguments), env=os.environ | (env or {}), **options)


def wait_until(condition, seconds=60):
    """The first true value of `condition()`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def post_file(http, content, code="golay-23-12", channel="bsc:p=0.05", wait=120, name="picture.png", **fields):
    form = {"code": code, "channel": channel, **fields}
    return http.post("/v1/transmissions", params={"wait": wait}, data=form, files={"file": (name, content)})


def random_checks(n, m, weight=3, seed=0):
    """A sparse parity-check matrix with columns of one weight, and rows of nearly one."""
    rng = np.random.default_rng(seed)
    bands = np.array_split(np.arange(m), weight)
    rows = np.concatenate([band[rng.permutation(n) % len(band)] for band in bands])
    return scipy.sparse.csr_array((np.ones(len(rows), np.uint8), (rows, np.tile(np.arange(n), weight))), (m, n))


def alist(matrix, padded=False):
    by_row, by_column = (scipy.sparse.csr_array(each) for each in (matrix, matrix.T))
    halves = [np.split(half.indices + 1, half.indptr[1:-1]) for half in (by_column, by_row)]
    weights = [list(map(len, half)) for half in halves]
    widths = [max(sizes) * padded for sizes in weights]
    lists = [[*each, *[0] * (width - len(each))] for half, width in zip(halves, widths, strict=True) for each in half]
    return "".join(
        " ".join(map(str, line)) + "\n" for line in (matrix.shape[::-1], map(max, weights), *weights, *lists)
    )


def example_of(name):
    """A listed name as a spec that builds."""
    return MATRIX if name == "matrix" else name
