"""Timing that the benchmarks share."""

import math
import platform
import time
from collections.abc import Callable
from pathlib import Path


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


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    return f"{model}, Python {platform.python_version()}"
