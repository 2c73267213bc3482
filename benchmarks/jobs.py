"""Work for farlink, through the public interface alone, so that an earlier release can do it too."""

from functools import partial

import farlink
import numpy as np

from benchmarks import peers
from benchmarks.peers import Job, mostly

SYMBOLS = 1 << 22


def sweep(spec: str, channel: str, blocks: int) -> Job:
    def is_right(result) -> bool:
        (point,) = result.points
        expected = point.bler_theory if point.theory_kind == "exact" else None
        return abs(point.counts.bler / expected - 1) < 0.02 if expected else 0 < point.counts.ber < 1e-3

    run = partial(farlink.sweep, spec, channel, min_errors=0, max_blocks=blocks, threads=1)
    return Job(blocks * farlink.code(spec).k, run, is_right)


def soft(spec: str, ebn0_db: float, tolerance: float, symbols: int = SYMBOLS) -> Job:
    code = farlink.code(spec)
    messages = peers.random_bits(symbols // code.n, code.k)
    noisy, variance = peers.bpsk(code.encode(messages), code.rate, ebn0_db)
    llrs = (2 * noisy / variance).astype(np.float32)
    return Job(messages.size, lambda: code.decode_soft(llrs).messages, mostly(messages, tolerance))


def damaged_words(spec: str, errors: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Words with this many wrong symbols of `bits` bits, and their messages."""
    code, rng = farlink.code(spec), np.random.default_rng(2)
    messages = peers.random_bits(SYMBOLS // code.n, code.k)
    wrong = rng.random((len(messages), code.n // bits)).argsort(axis=1) < errors
    flips = (wrong * rng.integers(1, 1 << bits, wrong.shape))[..., None] >> np.arange(bits) & 1
    return code.encode(messages) ^ flips.reshape(-1, code.n).astype(np.uint8), messages


def hard(spec: str, words: np.ndarray, messages: np.ndarray) -> Job:
    return Job(messages.size, lambda: farlink.code(spec).decode(words).messages, mostly(messages, 0))


def damaged(spec: str, errors: int, bits: int) -> Job:
    return hard(spec, *damaged_words(spec, errors, bits))
