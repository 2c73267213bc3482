"""Keeping child processes going: one that exits is started again, and one that hangs is replaced."""

import logging
import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from farlink.subprocesses import ChildProcess

log = logging.getLogger("farlink.stack")

START_SECONDS = 180  # a first start compiles kernels
_TICK_SECONDS = 0.05
_RESTART_SECONDS = 1.0  # between starts of one child, so that a crash loop stays cheap
_LAST_CHANCE_SECONDS = 20  # for a replaced child to wake and finish what it holds


@dataclass
class Child:
    name: str
    launch: Callable[[], ChildProcess]
    patience: float | None = None
    """The seconds of silence after which it counts as hung; None if it has no pulse."""
    process: ChildProcess = field(init=False)
    started: float = field(init=False)
    time_left: float = field(init=False)

    def __post_init__(self) -> None:
        self.start()

    def start(self) -> None:
        self.process, self.started, self.time_left = self.launch(), time.monotonic(), START_SECONDS

    def has_hung(self) -> bool:
        """Silence is counted in ticks, so that a sleeping laptop does not count."""
        if self.patience is None:
            return False
        self.time_left = self.patience if self.process.has_pulsed() else self.time_left - _TICK_SECONDS
        return self.time_left <= 0


class Supervisor(threading.Thread):
    def __init__(self, children: list[Child]) -> None:
        super().__init__(name="supervisor", daemon=True)
        self._children = children
        self._replaced: dict[ChildProcess, float] = {}
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()
        self.join()
        for process in self._replaced:
            reap(process, patience=0)

    def run(self) -> None:
        while not self._stopping.wait(_TICK_SECONDS):
            for child in self._children:
                try:
                    self._look_after(child)
                except OSError as error:  # no memory or descriptors for now
                    log.warning("Could not start the %s service: %s", child.name, error.strerror)
                    self._stopping.wait(_RESTART_SECONDS)
            for process, deadline in list(self._replaced.items()):
                if process.poll() is not None or time.monotonic() >= deadline:
                    reap(process, patience=0)
                    del self._replaced[process]

    def _look_after(self, child: Child) -> None:
        if (status := child.process.poll()) is not None:
            if time.monotonic() - child.started >= _RESTART_SECONDS:
                log.warning("The %s service exited with status %s; restarting it", child.name, status)
                reap(child.process, patience=0)
                child.start()
        elif child.has_hung():
            log.warning("The %s service has hung; replacing it", child.name)
            child.process.terminate()
            self._replaced[child.process] = time.monotonic() + _LAST_CHANCE_SECONDS
            child.start()


def reap(process: ChildProcess, patience: float) -> None:
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    process.lifeline.close()
