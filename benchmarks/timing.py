"""Timing that the benchmarks share."""

import math
import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path

HEADING = "\n| Measure | Result | Target |\n|---|---|---|"


def report(what: str, value: float, unit: str, most: float | None = None, least: float | None = None) -> None:
    target, met = (f"at most {most:g}", value <= most) if most else (f"at least {least:g}", value >= least)
    print(f"| {what} | {value:.3g}{unit} | {target}{unit}{', missed' * (not met)} |", flush=True)


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_of(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each one's best time. They take turns, so that a slow spell of the machine hits all alike."""
    best = [math.inf] * len(works)
    for _ in range(rounds):
        best = [min(so_far, seconds(work)) for so_far, work in zip(best, works, strict=True)]
    return best


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def median_ratio(ours: Callable[[], float], theirs: Callable[[], float], pairs: int = 15) -> tuple[float, float, float]:
    """Their seconds over ours in neighbouring turns, which cancels a machine's drift; and each side's seconds."""
    turns = [(ours(), theirs()) for _ in range(pairs)]
    return statistics.median(b / a for a, b in turns), *map(statistics.median, zip(*turns, strict=True))


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    return f"{model}, Python {platform.python_version()}"
