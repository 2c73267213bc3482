"""`deframe` with no options, on one core: part of `make bench`. Arguments are recordings to time the detection of."""

import sys
import tracemalloc
from functools import partial
from pathlib import Path

import farlink
import numpy as np

from benchmarks.timing import HEADING, cpu_seconds, report, use_one_core

CAPTURES = Path(__file__).parent.parent.parent / "shared" / "receiver" / "captures"
PIECE = 1 << 20


def locked_on(recording: bytes) -> farlink.Deframer:
    deframer = farlink.Deframer()
    deframer.feed(recording[:PIECE])
    return deframer


def receive(deframer: farlink.Deframer, recording: bytes, times: int = 1) -> int:
    for start in ([*range(0, len(recording), PIECE)] * times)[1:]:
        deframer.feed(recording[start : start + PIECE])
    deframer.finish()
    return deframer.totals.good_frames


def peak_memory(recording: bytes, times: int) -> int:
    tracemalloc.start()
    receive(locked_on(recording), recording, times)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def main() -> None:
    use_one_core()
    print(HEADING)
    files = [*map(Path, sys.argv[1:])] or [file for file in CAPTURES.glob("*") if file.suffix not in (".json", ".md")]
    if files:
        assert all(farlink.deframe(file).good_frames for file in files)
        slowest = max(cpu_seconds(partial(farlink.deframe, file)) for file in files)
        report(f"Working out and decoding a capture, the slowest of {len(files)}", slowest, " s", most=5)
    content = np.random.default_rng(0).bytes(1107 * 2000)
    recording = farlink.frame(content, "rs-conv", tm=True, channel="awgn:ebn0_db=3.5")
    assert receive(locked_on(recording), recording) == 2000
    seconds = np.median([cpu_seconds(partial(receive, locked_on(recording), recording)) for _ in range(5)])
    report(
        "`rs-conv` at 3.5 dB, once it is detected",
        (len(recording) - PIECE) / seconds / 1e6,
        " million symbols/s",
        least=20,
    )
    report(
        "Peak memory for four times the recording", peak_memory(recording, 4) / peak_memory(recording, 1), "x", most=1.2
    )


if __name__ == "__main__":
    main()
