"""Our public API beside komm, libfec and NumPy, on one core: the first half of `make bench`."""

import os
from collections.abc import Callable
from functools import partial

import farlink
import numpy as np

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


def soft(spec: str, ebn0_db: float, tolerance: float) -> Job:
    code = farlink.code(spec)
    messages = peers.random_bits(SYMBOLS // code.n, code.k)
    symbols, variance = peers.bpsk(code.encode(messages), code.rate, ebn0_db)
    llrs = (2 * symbols / variance).astype(np.float32)
    return Job(messages.size, lambda: code.decode_soft(llrs).messages, mostly(messages, tolerance))


def damaged_words(errors: int) -> tuple[np.ndarray, np.ndarray]:
    messages, rng = peers.random_bits(2000, 1784), np.random.default_rng(2)
    words = np.packbits(farlink.code("rs-255-223").encode(messages), axis=1)
    for word in words:
        word[rng.choice(255, errors, replace=False)] ^= rng.integers(1, 256, errors, dtype=np.uint8)
    return np.unpackbits(words, axis=1), messages


def reed_solomon(words: np.ndarray, messages: np.ndarray) -> Job:
    return Job(messages.size, lambda: farlink.code("rs-255-223").decode(words).messages, mostly(messages, 0))


def awgn() -> Job:
    bits, channel = peers.random_bits(SYMBOLS, 1), farlink.channel("awgn:ebn0_db=0")
    run = partial(channel.transmit, bits, farlink.code("uncoded"))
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
    for errors, target in ((0, 3), (16, 2)):
        data = damaged_words(errors)
        sides = partial(reed_solomon, *data), "libfec", partial(peers.libfec_reed_solomon, *data)
        rows.append((f"`rs-255-223`, {errors} byte errors", *sides, target))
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


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    print(f"{machine()}; one core; millions of information bits a second\n")
    print("| Work | farlink | Peer | Peer's speed | Ratio | Target |\n|---|---|---|---|---|---|")
    for name, ours, peer_name, peer, target in contests():
        jobs = [ours()]
        try:
            jobs.append(peer())
        except peers.NotInstalled as missing:
            peer_name = f"{missing} is not installed"
        for job, side in zip(jobs, ("farlink", peer_name), strict=False):
            if not job.is_right(job.run()):
                raise SystemExit(f"{name}: {side} gave a wrong result")
        speeds = [job.bits / best / 1e6 for job, best in zip(jobs, best_of(*(job.run for job in jobs)), strict=True)]
        versus = " | " if len(jobs) == 1 else f"{speeds[1]:.1f} | {speeds[0] / speeds[1]:.1f}x"
        missed = len(jobs) == 2 and speeds[0] < target * speeds[1]
        print(f"| {name} | {speeds[0]:.0f} | {peer_name} | {versus} | {target}x{', missed' * missed} |", flush=True)


if __name__ == "__main__":
    main()
