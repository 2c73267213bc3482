"""This checkout beside the last release, on one core: part of `make bench`. Arguments choose rows.

Each side is a process that does one short piece of work whenever it is asked, through the public interface.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

from benchmarks import release
from benchmarks.timing import machine, median_ratio, use_one_core

WORK = {
    "Sweep, `hamming-7-4`, `bsc`": (2.5, "sweep", "hamming-7-4", "bsc:p=0.05", 1 << 22),
    "Sweep, `golay-23-12`, `bsc`": (2.2, "sweep", "golay-23-12", "bsc:p=0.05", 1 << 21),
    "Viterbi, 3 dB": (1.5, "soft", "conv", 3, 1e-3),
    "Sweep, `conv`, 3 dB": (1.3, "sweep", "conv", "awgn:ebn0_db=3", 4096),
    "Reed-Solomon, 16 errors": (1.7, "damaged", "rs-255-223", 16, 8),
    "`ldpc:k=4096`, 2 dB, fast": (2.2, "soft", "ldpc:k=4096,decoder=fast", 2, 1e-4),
    "`ldpc:k=4096`, 2 dB, accurate": (1.2, "soft", "ldpc:k=4096", 2, 1e-4),
    "`turbo:rate=1/3`, 1 dB, fast": (1.4, "soft", "turbo:rate=1/3,decoder=fast", 1, 1e-4),
    "`turbo:rate=1/3`, 1 dB, accurate": (1.15, "soft", "turbo:rate=1/3", 1, 1e-4),
}
STARTS = {"hamming-7-4": "bsc:p=0.05", "conv": "awgn:ebn0_db=3", "turbo": "awgn:ebn0_db=1", "ldpc": "awgn:ebn0_db=2"}


def serve() -> None:
    """For each line that names some work, print the CPU seconds that it takes."""
    from benchmarks import jobs

    made = {}
    for line in sys.stdin:
        if (name := line.strip()) not in made:
            _, kind, *arguments = WORK[name]
            made[name] = job = getattr(jobs, kind)(*arguments)
            assert job.is_right(job.run()), name
        started = time.process_time()
        made[name].run()
        print(time.process_time() - started, flush=True)


def asked(side: subprocess.Popen, name: str) -> float:
    print(name, file=side.stdin, flush=True)
    return float(side.stdout.readline())


def whole_process(environment: dict[str, str], spec: str) -> float:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    command, before = ["sweep", "--code", spec, "--channel", STARTS[spec], "--max-blocks", "16"], used()
    subprocess.run([sys.executable, "-m", "farlink", *command], env=environment, check=True, capture_output=True)
    return used() - before


def first_use(environment: dict[str, str], spec: str) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return whole_process(environment | {"FARLINK_CACHE_DIR": empty}, spec)


def report(name: str, target: float, ours: Callable[[], float], theirs: Callable[[], float], pairs: int) -> None:
    if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
        if pairs > 1:  # which warms both up
            ours(), theirs()
        ratio, _, _ = median_ratio(ours, theirs, pairs)
        print(f"| {name} | {ratio:.2f}x | {target}x{', missed' * (ratio < target)} |", flush=True)


def main() -> None:
    use_one_core()
    environments = dict(os.environ), release.environment(release.FIRST)
    print(f"\n{machine()}\n\n| Work | Speed over release {release.FIRST} | Target |\n|---|---|---|")
    command, pipes = (
        [sys.executable, "-m", __spec__.name, "--serve"],
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    start = partial(subprocess.Popen, command, text=True, **pipes)
    with start(env=environments[0]) as ours, start(env=environments[1]) as theirs:
        for name, (target, *_) in WORK.items():
            report(name, target, partial(asked, ours, name), partial(asked, theirs, name), 15)
    for spec in STARTS:
        sides = (partial(whole_process, each, spec) for each in environments)
        report(f"A warm `farlink sweep` of 16 blocks, `{spec}`", 1.25, *sides, 5)
        report(f"The same on first use, `{spec}`", 1, *(partial(first_use, each, spec) for each in environments), 1)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
