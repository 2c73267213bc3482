"""The libraries we compare with. Each function gives a `Job`, or raises `NotInstalled`."""

import ctypes
import ctypes.util
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


class NotInstalled(Exception):
    pass


@dataclass
class Job:
    """Work on `bits` information bits, and a test that its result is really right."""

    bits: int
    run: Callable[[], object]
    is_right: Callable[[object], bool]


def mostly(messages: np.ndarray, tolerance: float) -> Callable[[np.ndarray], bool]:
    return lambda decoded: np.mean(np.reshape(decoded, messages.shape) != messages) <= tolerance


def bpsk(words: np.ndarray, rate: float, ebn0_db: float) -> tuple[np.ndarray, float]:
    """Noisy symbols, and the noise's variance."""
    variance = 0.5 / rate / 10 ** (ebn0_db / 10)
    return 1 - 2.0 * words + np.random.default_rng(1).normal(0, variance**0.5, words.shape), variance


def random_bits(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2, shape, dtype=np.uint8)


def _komm_code(spec: str):
    os.environ["TQDM_DISABLE"] = "1"
    try:
        import komm
    except ImportError:
        raise NotInstalled("komm") from None
    builders = {
        "hamming-7-4": lambda: komm.HammingCode(3),
        "golay-23-12": komm.GolayCode,
        "golay-24-12": lambda: komm.GolayCode(extended=True),
        "reed-muller-32-6": lambda: komm.ReedMullerCode(1, 5),
    }
    return komm, builders[spec]()


def komm_sweep(spec: str, p: float, bler: float) -> Job:
    komm, code = _komm_code(spec)
    rng, blocks = np.random.default_rng(0), 1_000_000 // code.dimension
    channel, decoder = komm.BinarySymmetricChannel(p, rng), komm.SyndromeTableDecoder(code)

    def run() -> float:
        messages = rng.integers(0, 2, (blocks, code.dimension))
        return (decoder.decode(channel.transmit(code.encode(messages))) != messages).any(axis=1).mean()

    return Job(blocks * code.dimension, run, lambda measured: abs(measured / bler - 1) < 0.1)


def komm_soft(spec: str, blocks: int) -> Job:
    komm, code = _komm_code(spec)
    messages = random_bits(blocks, code.dimension)
    symbols, variance = bpsk(code.encode(messages), code.rate, 3)
    decoder, llrs = komm.ExhaustiveCodewordDecoder(code, "soft"), 2 * symbols / variance
    return Job(messages.size, lambda: decoder.decode(llrs), mostly(messages, 0.01))


def _libfec() -> ctypes.CDLL:
    if not (name := ctypes.util.find_library("fec")):
        raise NotInstalled("libfec")
    return ctypes.CDLL(name)


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def libfec_viterbi(code) -> Job:
    """`code` is our encoder in libfec's own convention."""
    fec, messages = _libfec(), random_bits(500, code.k)
    symbols = np.clip(127.5 - 32 * bpsk(code.encode(messages), code.rate, 3)[0], 0, 255).round().astype(np.uint8)
    fec.create_viterbi27.restype = ctypes.c_void_p
    decoder, decoded = ctypes.c_void_p(fec.create_viterbi27(code.k)), np.zeros((len(messages), code.k // 8), np.uint8)
    pointers = [(_pointer(row), _pointer(out)) for row, out in zip(symbols, decoded, strict=True)]

    def run(_keep_alive=symbols) -> np.ndarray:
        for row, out in pointers:
            fec.init_viterbi27(decoder, 0)
            fec.update_viterbi27_blk(decoder, row, code.k + 6)
            fec.chainback_viterbi27(decoder, out, code.k, 0)
        return decoded

    return Job(messages.size, run, lambda packed: mostly(messages, 1e-3)(np.unpackbits(packed)))


def libfec_reed_solomon(words: np.ndarray, messages: np.ndarray) -> Job:
    fec, damaged = _libfec(), np.packbits(words, axis=1)
    work = damaged.copy()
    pointers = [_pointer(row) for row in work]

    def run() -> np.ndarray:
        work[:] = damaged
        for row in pointers:
            fec.decode_rs_ccsds(row, None, 0, 0)
        return work

    return Job(messages.size, run, lambda mended: mostly(messages, 0)(np.unpackbits(mended[:, :223])))


def numpy_normals(count: int) -> Job:
    rng, out = np.random.default_rng(0), np.empty(count, np.float32)
    return Job(count, lambda: rng.standard_normal(dtype=np.float32, out=out), lambda noise: abs(noise.std() - 1) < 0.01)
