"""Which workers are alive and what each is doing. A heartbeat is also the lease on its jobs.

Heartbeats are published and not stored, so they work when Redis is full and never grow its log.
Run as a module, this is a container's health check: it exits 0 if a worker on this host is alive.
"""

import socket
import sys
import time

from pydantic import BaseModel

from farlink.bus import keys
from farlink.bus.connection import configured_url, connect
from farlink.schemas.messages import Stage
from farlink.settings import load_settings

BEAT_SECONDS = 0.25
LEASE_SECONDS = 1.75


class Heartbeat(BaseModel):
    worker: str
    stage: Stage
    host: str
    job_ids: list[str]
    compiling: bool
    waiting_runs: list[str] = []
    """The runs that need the kernels that it is compiling."""


class LiveWorkers:
    """The workers that have been heard within a lease."""

    def __init__(self) -> None:
        self.workers: list[Heartbeat] = []
        self._heard: dict[str, tuple[float, Heartbeat]] = {}

    def hear(self, message: bytes) -> None:
        heartbeat = Heartbeat.model_validate_json(message)
        self._heard[heartbeat.worker] = time.monotonic(), heartbeat

    def update(self) -> None:
        since = time.monotonic() - LEASE_SECONDS
        self._heard = {worker: last for worker, last in self._heard.items() if last[0] >= since}
        self.workers = [heartbeat for _, heartbeat in self._heard.values()]

    @property
    def runs_awaiting_kernels(self) -> set[str]:
        return {run_id for worker in self.workers for run_id in worker.waiting_runs}

    @property
    def missing_stages(self) -> list[Stage]:
        present = {worker.stage for worker in self.workers}
        return [stage for stage in Stage if stage not in present]


def _hear_this_host() -> bool:
    connection = connect(configured_url(load_settings()))
    with connection.pubsub(ignore_subscribe_messages=True) as listener:
        listener.subscribe(keys.Topics(connection).beats)
        deadline = time.monotonic() + 2 * LEASE_SECONDS
        while time.monotonic() < deadline:
            message = listener.get_message(timeout=BEAT_SECONDS)
            if (
                message
                and message["data"]
                and Heartbeat.model_validate_json(message["data"]).host == socket.gethostname()
            ):
                return True
    return False


if __name__ == "__main__":
    sys.exit(not _hear_this_host())
