"""The locustfile against private services on loopback, watching their memory: `make load`."""

import argparse
import statistics
import subprocess
import sys
import time
from pathlib import Path

import farlink
import psutil

from benchmarks.stacks import private_stack

OVERLOAD = 5
MOST_GROWTH = 0.05
KEEP_SECONDS = 30  # short, so that the store of finished runs levels off within the test


def locust(url: str, rate: float, seconds: float, *more: str) -> subprocess.Popen:
    command = [sys.executable, "-m", "locust", "-f", str(Path(__file__).with_name("locustfile.py")), "-H", url]
    command += ["--headless", "--only-summary", "--loglevel", "WARNING", "-u", "1", "-t", f"{int(seconds) + 200}s"]
    return subprocess.Popen([*command, "--rate", str(rate), "--seconds", str(seconds), *more], stdin=subprocess.DEVNULL)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=50)
    parser.add_argument("--seconds", type=float, default=300)
    options = parser.parse_args()
    with private_stack(run_ttl_seconds=KEEP_SECONDS) as stack:
        with farlink.Client(stack.url) as client:  # compile first
            for code in ("uncoded", "repetition-3", "golay-23-12"):
                client.send("mandelbrot", code, "bsc:p=0.05,rng=pcg32")
        processes = psutil.Process().children(recursive=True)
        megabytes = []
        with locust(stack.url, options.rate, options.seconds) as steady:
            while steady.poll() is None:
                megabytes.append(sum(each.memory_info().rss for each in processes if each.is_running()) / 1e6)
                time.sleep(1)
        fifth = max(len(megabytes) // 5, 1)
        early, late = statistics.median(megabytes[fifth : 2 * fifth]), statistics.median(megabytes[-fifth:])
        print(f"Memory of all services: {early:.0f} MB in the second fifth, {late:.0f} MB in the last\n", flush=True)
        overloaded = locust(stack.url, OVERLOAD * options.rate, min(options.seconds, 30), "--overload").wait()
    return int(bool(steady.returncode or overloaded or late > early * (1 + MOST_GROWTH)))


if __name__ == "__main__":
    sys.exit(main())
