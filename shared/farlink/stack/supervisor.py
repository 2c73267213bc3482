"""The supervisor, which restarts child processes that exit and replaces those that stop sending heartbeats."""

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
_GRACE_SECONDS = 20  # for a replaced child to wake and finish its job, before it is killed


@dataclass
class Child:
    """One supervised service. Creating it starts its process, and `process` changes at each restart."""

    name: str
    launch: Callable[[], ChildProcess]
    timeout: float | None = None
    """The seconds without a heartbeat after which it counts as hung; None if it sends no heartbeats."""
    process: ChildProcess = field(init=False)
    started: float = field(init=False)
    time_left: float = field(init=False)

    def __post_init__(self) -> None:
        self.start()

    def start(self) -> None:
        self.process = self.launch()
        self.started = time.monotonic()
        self.time_left = START_SECONDS

    def has_hung(self) -> bool:
        """Count one tick, and return whether the heartbeat timeout has run out.

        Time is counted in ticks and not by the clock, so that a laptop's sleep does not look like a hang.
        """
        if self.timeout is None:
            return False
        self.time_left = self.timeout if self.process.has_sent_heartbeat() else self.time_left - _TICK_SECONDS
        return self.time_left <= 0


class Supervisor(threading.Thread):
    """The thread that checks every child at each tick."""

    def __init__(self, children: list[Child]) -> None:
        super().__init__(name="supervisor", daemon=True)
        self._children = children
        self._replaced: dict[ChildProcess, float] = {}
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()
        self.join()
        for process in self._replaced:
            reap(process, timeout=0)

    def run(self) -> None:
        while not self._stopping.wait(_TICK_SECONDS):
            for child in self._children:
                try:
                    self._check(child)
                except OSError as error:  # no memory or descriptors for now
                    log.warning("Could not start the %s service: %s", child.name, error.strerror)
                    self._stopping.wait(_RESTART_SECONDS)
            for process, deadline in list(self._replaced.items()):
                if process.poll() is not None or time.monotonic() >= deadline:
                    reap(process, timeout=0)
                    del self._replaced[process]

    def _check(self, child: Child) -> None:
        """Restart the child if it has exited, or replace it if it has hung."""
        if (status := child.process.poll()) is not None:
            if time.monotonic() - child.started >= _RESTART_SECONDS:
                log.warning("The %s service exited with status %s; restarting it", child.name, status)
                reap(child.process, timeout=0)
                child.start()
        elif child.has_hung():
            log.warning("The %s service has hung; replacing it", child.name)
            child.process.terminate()
            self._replaced[child.process] = time.monotonic() + _GRACE_SECONDS
            child.start()


def reap(process: ChildProcess, timeout: float) -> None:
    """Wait up to `timeout` seconds for a process to exit, kill it if it has not, and close its socket."""
    try:
        process.wait(timeout)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    process.heartbeat_socket.close()
