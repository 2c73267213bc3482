"""Our public API beside komm, libfec and NumPy, on one core: the first part of `make bench`. Arguments choose rows."""

import os
import sys
from collections.abc import Callable
from functools import partial

import farlink
import numpy as np
import scipy
from farlink.codes import ldpc

from benchmarks import peers
from benchmarks.peers import Job, mostly
from benchmarks.timing import best_of, machine

SYMBOLS = 1 << 22


def exact_bler(spec: str) -> float:
    return farlink.sweep(spec, "bsc:p=0.05", max_blocks=1).points[0].bler_theory


def sweep(spec: str) -> Job:
    blocks = 40_000_000 // farlink.code(spec).k
    run = partial(farlink.sweep, spec, "bsc:p=0.05", min_errors=0, max_blocks=blocks, threads=1)
    return Job(blocks * farlink.code(spec).k, run, lambda r: abs(r.points[0].counts.bler / exact_bler(spec) - 1) < 0.02)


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


def edge_updates(as_any_matrix: bool) -> Job:
    """Ten iterations on pure noise, which never stops early: on AR4JA's circulants, or on its matrix as a user's."""
    code = farlink.code("ldpc:k=1024,iterations=10")
    circulants = ldpc.parity_checks(512, 2)
    terms, along = circulants.terms()[..., None], np.arange(circulants.size)
    rows, columns = terms[:, 0] * len(along) + along, terms[:, 1] * len(along) + (along + terms[:, 2]) % len(along)
    checks = scipy.sparse.coo_array((np.ones(rows.size), (rows.ravel(), columns.ravel())))
    if as_any_matrix:
        code = farlink.matrix_code(checks, punctured=range(code.n, checks.shape[1]), iterations=10)
    values = np.random.default_rng(0).integers(-60, 60, (512, code.n), dtype=np.int8)
    return Job(10 * checks.nnz * len(values), partial(code.decode_scaled_blocks, values, 0.05), lambda r: r[1].all())


def awgn() -> Job:
    bits, channel = peers.random_bits(SYMBOLS, 1), farlink.channel("awgn:ebn0_db=0")
    run = partial(channel.transmit, bits, farlink.code("uncoded"), seed=0)
    return Job(SYMBOLS, run, lambda received: abs(np.mean(received.symbols != bits) / 0.0786 - 1) < 0.01)


def contests() -> list[tuple[str, Callable[[], Job], str, Callable[[], Job], float]]:
    viterbi = "libfec Viterbi", partial(peers.libfec_viterbi, farlink.code("conv:convention=nasa-dsn-uninverted"))
    rows = [
        (
            f"Whole sweep, `{spec}`, p = 0.05",
            partial(sweep, spec),
            "komm",
            partial(peers.komm_sweep, spec, 0.05, exact_bler(spec)),
            12,
        )
        for spec in ("hamming-7-4", "golay-23-12")
    ]
    for spec, blocks, target in (("golay-24-12", 2000, 20), ("reed-muller-32-6", 20_000, 3)):
        rows.append(
            (
                f"Soft ML `{spec}`, 3 dB",
                partial(soft, spec, 3, 0.01),
                "komm",
                partial(peers.komm_soft, spec, blocks),
                target,
            )
        )
    rows.append(("Viterbi, 3 dB", partial(soft, "conv", 3, 1e-3), *viterbi, 12))
    for generators, name, blocks in (("753/561", "29", 200), ("46321/51271/70535/63667/73277/76513", "615", 4)):
        spec, length = f"convolutional:generators={generators}", name[1:]
        ours = partial(soft, spec, 3, 1e-3, 5 * blocks * farlink.code(spec).n)
        theirs = partial(peers.libfec_viterbi, farlink.code(spec), name, blocks)
        rows.append((f"`convolutional`, constraint length {length}, rate 1/{name[0]}", ours, "libfec", theirs, 5))
    for spec, errors, bits, polynomial, target in (
        ("rs-255-223", 0, 8, None, 3),
        ("rs-255-223", 16, 8, None, 2),
        ("rs-63-51", 6, 6, 0x43, 1.5),
        ("rs-204-188", 8, 8, 0x11D, 1.5),
        ("rs-544-514", 15, 10, 0x409, 1.5),
    ):
        data = damaged_words(spec, errors, bits)
        sides = partial(hard, spec, *data), "libfec", partial(peers.libfec_reed_solomon, *data, bits, polynomial)
        rows.append((f"`{spec}`, {errors} symbol errors", *sides, target))
    for spec, errors, blocks in (("bch-63-45", 3, 100), ("bch-255-131", 18, 5)):
        sides = (
            partial(hard, spec, *damaged_words(spec, errors, 1)),
            "komm",
            partial(peers.komm_bch, spec, errors, blocks),
        )
        rows.append((f"`{spec}`, {errors} errors", *sides, 20))
    rows.append(
        ("`matrix`, edge updates", partial(edge_updates, True), "our `ldpc`", partial(edge_updates, False), 0.5)
    )
    for spec, db, targets in (("turbo:k=1784,rate=1/3", 1, (0.6, 2)), ("ldpc:k=4096,rate=1/2", 2, (1.6, 4))):
        for decoder, target in zip(("accurate", "fast"), targets, strict=True):
            rows.append(
                (
                    f"`{spec}`, {db} dB, {decoder}",
                    partial(soft, f"{spec},decoder={decoder}", db, 1e-4),
                    *viterbi,
                    target,
                )
            )
    rows.append(("`awgn`, symbols", awgn, "NumPy normals", partial(peers.numpy_normals, SYMBOLS), 6))
    return rows


def figure(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    print(f"{machine()}; one core; millions of information bits a second\n")
    print("| Work | farlink | Peer | Peer's speed | Ratio | Target |\n|---|---|---|---|---|---|")
    for name, ours, peer_name, peer, target in contests():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        jobs = [ours()]
        try:
            jobs.append(peer())
        except peers.NotInstalled as missing:
            peer_name = f"{missing} is not installed"
        for job, side in zip(jobs, ("farlink", peer_name), strict=False):
            if not job.is_right(job.run()):
                raise SystemExit(f"{name}: {side} gave a wrong result")
        speeds = [job.bits / best / 1e6 for job, best in zip(jobs, best_of(*(job.run for job in jobs)), strict=True)]
        versus = " | " if len(jobs) == 1 else f"{figure(speeds[1])} | {figure(speeds[0] / speeds[1])}x"
        missed = len(jobs) == 2 and speeds[0] < target * speeds[1]
        print(f"| {name} | {figure(speeds[0])} | {peer_name} | {versus} | {target}x{', missed' * missed} |", flush=True)


if __name__ == "__main__":
    main()
