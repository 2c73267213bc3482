"""Compiling beside a worker, so that one run's new code does not hold up the others.

Run as a module, this compiles for a stage, a code and a channel or, with no arguments, for all of them.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import cast

import numpy as np

from farlink.bus.connection import configured_url, connect
from farlink.bus.matrices import serve_matrices
from farlink.bus.work import link_of
from farlink.kernels import jit
from farlink.link.catalogue import list_codes
from farlink.schemas.messages import Batch, Span, Stage
from farlink.schemas.results import Method
from farlink.settings import load_settings
from farlink.subprocesses import ChildProcess, exit_with_parent

_MAX_HELPERS = 2


class StillCompiling(Exception):
    """The batch needs a kernel that a helper process is compiling."""


def warm_up(stage: Stage, code: str, channel: str, method: Method = "counted") -> None:
    """Load or compile the kernels that a stage needs, by running it on a few blocks."""
    link = link_of(code, channel, 0, method)
    blocks = link.trial_blocks
    span = Span(point=0, first_block=0, blocks=blocks, first_byte=0, bits=blocks * link.block_bits)
    if stage is Stage.ENCODE:
        link.encode(link.random_messages(span), span)
    elif stage is Stage.CHANNEL:
        link.transmit(np.zeros(link.wire_bytes(span.blocks, received=False), np.uint8), span)
    else:
        link.warm_up_decoder()


class Compiler:
    """Runs a stage, but hands any compiling to a helper that fills the disk cache."""

    def __init__(self) -> None:
        self._helpers: dict[tuple[str, ...], ChildProcess] = {}
        self._waiting_runs: set[str] = set()
        self._lock = threading.Lock()

    @property
    def is_busy(self) -> bool:
        with self._lock:
            return bool(self._running())

    @property
    def waiting_runs(self) -> list[str]:
        """The runs that have been turned away since the helpers were last idle."""
        with self._lock:
            if not self._running():
                self._waiting_runs.clear()
            return list(self._waiting_runs)

    @contextlib.contextmanager
    def elsewhere(self, batch: Batch) -> Iterator[None]:
        """Within this, a kernel that is not in the cache goes to a helper, and `StillCompiling` is raised."""
        token = jit.on_cache_miss.set(lambda name: self._missed(name, batch))
        try:
            yield
        finally:
            jit.on_cache_miss.reset(token)

    def _running(self) -> list[ChildProcess]:
        for helper in self._helpers.values():
            if helper.returncode is None and helper.poll() is not None:
                helper.lifeline.close()
        return [helper for helper in self._helpers.values() if helper.returncode is None]

    def _missed(self, name: str, batch: Batch) -> None:
        with self._lock:
            link = batch.code, batch.channel, batch.method
            helper, running = self._helpers.get(link), self._running()
            if helper is not None and helper not in running:
                jit.announce_compile(name)  # the helper did not help, perhaps for want of a cache: compile here
                return
            if helper is None and len(running) < _MAX_HELPERS:
                jit.announce_compile(name)
                self._helpers[link] = ChildProcess(__name__, batch.stage, *link)
            self._waiting_runs.add(batch.run)
        raise StillCompiling


def warm_up_codes(names: list[str]) -> None:
    """For the Docker image: these listed codes, or else all of them."""
    binary_channels = (
        "bsc:p=0",
        "bsc:p=0,rng=pcg32",
        "awgn:ebn0_db=0",
        "erasure:p=0",
        "burst",
        "fading:ebn0_db=0,modulation=8psk",
    )
    for entry in filter(lambda entry: entry.name in names if names else entry.n, list_codes()):
        for channel in binary_channels if entry.alphabet == 2 else ["qsc:p=0"]:
            for stage in Stage:
                warm_up(stage, entry.name, channel)
        if entry.name in ("golay-24-12", "hamming-31-26", "reed-muller-32-6", "conv"):
            warm_up(Stage.CHANNEL, entry.name, "awgn:ebn0_db=8", "sampled")


if __name__ == "__main__":
    exit_with_parent()
    serve_matrices(connect(configured_url(load_settings())))
    warm_up(Stage(sys.argv[1]), sys.argv[2], sys.argv[3], cast(Method, sys.argv[4]))
