"""The locustfile against private services on loopback: `make load`.

It finds the rate at which they saturate; then holds a steady rate and watches their memory; then offers far more than
they can take. It fails only on a wrong result, on latency or on memory, and says which.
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

from benchmarks.stacks import farlink_up

STEADY_RATE = 30  # pictures a second, or half of the saturating rate on a machine that is slower still
OVERLOAD = 2  # times the saturating rate
MAX_GROWTH = 0.05  # of the services' memory, from the second fifth of the steady run to the last
KEEP_SECONDS = 30  # short, so that the store of finished runs levels off within the test
SENDERS = 32  # concurrent, to saturate the services
SATURATION_SECONDS = 6
FAILURES = {0: None, 1: "a wrong or lost result", 3: "latency"}  # by the locustfile's exit status


def locust(url: str, seconds: float, *options: object, **pipes: object) -> subprocess.Popen:
    """Start the locustfile against `url` for `seconds`, with further command-line options."""
    command = [sys.executable, "-m", "locust", "-f", str(Path(__file__).with_name("locustfile.py")), "-H", url]
    command += ["--headless", "--only-summary", "--loglevel", "WARNING", "-u", "1", "-t", f"{int(seconds) + 200}s"]
    return subprocess.Popen(
        [*command, "--seconds", str(seconds), *map(str, options)], stdin=subprocess.DEVNULL, **pipes
    )


@contextlib.contextmanager
def warm_services(environment: dict[str, str] | None = None):
    """Start private services and compile their kernels. Yields the gateway's URL and the services' processes."""
    with farlink_up(environment=environment, run_ttl_seconds=KEEP_SECONDS) as (url, process):
        with farlink.Client(url) as client:
            for code in ("uncoded", "repetition-3", "golay-23-12"):
                client.send("mandelbrot", code, "bsc:p=0.05,rng=pcg32")
        family = psutil.Process(process.pid).children(recursive=True)
        alive = [child for child in family if child.status() != psutil.STATUS_ZOMBIE]
        yield url, [child for child in alive if "compiling" not in str(child.cmdline())]


def saturating_rate(url: str) -> float:
    """Measure the pictures a second that the services complete when senders never pause."""
    with locust(
        url, SATURATION_SECONDS, "--senders", SENDERS, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as run:
        report = run.stdout.read()
    if run.returncode:
        raise SystemExit(f"FAILED on a wrong or lost result, at the saturating rate: {report}")
    return float(re.search(r"([\d.]+) right a second", report)[1])


def failures_at(url: str, processes: list[psutil.Process], rate: float, seconds: float) -> list[str]:
    """Hold a steady rate, and return a description of each check that failed: results, latency or memory."""
    megabytes = []
    with locust(url, seconds, "--rate", rate) as steady:
        while steady.poll() is None:
            megabytes.append(sum(process.memory_info().rss for process in processes if process.is_running()) / 1e6)
            time.sleep(1)
    fifth = max(len(megabytes) // 5, 1)
    early, late = statistics.median(megabytes[fifth : 2 * fifth]), statistics.median(megabytes[-fifth:])
    print(f"Memory of all services: {early:.0f} MB in the second fifth, {late:.0f} MB in the last\n", flush=True)
    growth = f"memory, which grew by more than {MAX_GROWTH:.0%}" if late > early * (1 + MAX_GROWTH) else None
    return [f"{failure}, at {rate:g} a second" for failure in (failure_of(steady.returncode), growth) if failure]


def failure_of(status: int) -> str | None:
    return FAILURES.get(status, f"Locust itself, which exited with status {status}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, help=f"pictures a second; by default at most {STEADY_RATE}")
    parser.add_argument("--seconds", type=float, default=300)
    options = parser.parse_args()
    with warm_services() as (url, processes):
        max_rate = statistics.median(saturating_rate(url) for _ in range(3))
        print(f"Saturates at {max_rate:.0f} pictures a second\n", flush=True)
        failures = failures_at(url, processes, options.rate or min(STEADY_RATE, max_rate // 2), options.seconds)
        overloaded = locust(url, min(options.seconds, 30), "--rate", round(OVERLOAD * max_rate), "--overload")
        if failure := failure_of(overloaded.wait()):
            failures.append(f"{failure}, under overload")
    print("\n".join(f"FAILED on {failure}" for failure in failures) or "Passed")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
