"""The locustfile against private services on loopback: `make load`.

It finds the rate at which they saturate, in turns with the last release; then holds a steady rate and
watches their memory; then offers far more than they can take.
"""

import argparse
import contextlib
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import farlink
import psutil

from benchmarks import release
from benchmarks.stacks import farlink_up

LEAST_GAIN = 2
OVERLOAD = 2  # times the saturating rate
MOST_GROWTH = 0.05
KEEP_SECONDS = 30  # short, so that the store of finished runs levels off within the test
SENDERS, TURNS, TURN_SECONDS = 32, 5, 6


def locust(url: str, seconds: float, *options: object, **pipes: object) -> subprocess.Popen:
    command = [sys.executable, "-m", "locust", "-f", str(Path(__file__).with_name("locustfile.py")), "-H", url]
    command += ["--headless", "--only-summary", "--loglevel", "WARNING", "-u", "1", "-t", f"{int(seconds) + 200}s"]
    return subprocess.Popen(
        [*command, "--seconds", str(seconds), *map(str, options)], stdin=subprocess.DEVNULL, **pipes
    )


@contextlib.contextmanager
def warm_services(environment: dict[str, str] | None = None):
    with farlink_up(environment=environment, run_ttl_seconds=KEEP_SECONDS) as (url, process):
        with farlink.Client(url) as client:
            for code in ("uncoded", "repetition-3", "golay-23-12"):
                client.send("mandelbrot", code, "bsc:p=0.05,rng=pcg32")
        family = psutil.Process(process.pid).children(recursive=True)
        yield (
            url,
            [
                each
                for each in family
                if each.status() != psutil.STATUS_ZOMBIE and "compiling" not in str(each.cmdline())
            ],
        )


def saturating_rate(url: str) -> float:
    with locust(
        url, TURN_SECONDS, "--senders", SENDERS, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as run:
        report = run.stdout.read()
    if run.returncode:
        raise SystemExit(f"not every picture was right: {report}")
    return float(re.search(r"([\d.]+) right a second", report)[1])


def beside_the_release(url: str) -> tuple[float, float]:
    """Our rate, and the median of its ratios to the release's in neighbouring turns."""
    with warm_services(release.environment(release.FIRST)) as (released_url, _):
        ours, theirs = zip(*((saturating_rate(url), saturating_rate(released_url)) for _ in range(TURNS)), strict=True)
    gain = statistics.median(new / old for new, old in zip(ours, theirs, strict=True))
    rate, old_rate = statistics.median(ours), statistics.median(theirs)
    print(
        f"Saturates at {rate:.0f} pictures a second, and release {release.FIRST} at {old_rate:.0f}: {gain:.2f} times\n"
    )
    return rate, gain


def holds_steady(url: str, processes: list[psutil.Process], rate: float, seconds: float) -> bool:
    megabytes = []
    with locust(url, seconds, "--rate", rate) as steady:
        while steady.poll() is None:
            megabytes.append(sum(each.memory_info().rss for each in processes if each.is_running()) / 1e6)
            time.sleep(1)
    fifth = max(len(megabytes) // 5, 1)
    early, late = statistics.median(megabytes[fifth : 2 * fifth]), statistics.median(megabytes[-fifth:])
    print(f"Memory of all services: {early:.0f} MB in the second fifth, {late:.0f} MB in the last\n", flush=True)
    return not steady.returncode and late <= early * (1 + MOST_GROWTH)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=50)
    parser.add_argument("--seconds", type=float, default=300)
    options = parser.parse_args()
    with warm_services() as (url, processes):
        most, gain = beside_the_release(url)
        steady = holds_steady(url, processes, options.rate, options.seconds)
        overloaded = locust(url, min(options.seconds, 30), "--rate", round(OVERLOAD * most), "--overload").wait()
    return int(gain < LEAST_GAIN or not steady or overloaded)


if __name__ == "__main__":
    sys.exit(main())
