"""Workers' heartbeats, which say who is alive and renew the lease on each worker's current job.

Heartbeats are published and not stored, so they work when Redis is full and never grow its append-only file. Run as a
module, this is a container's health check: it exits 0 if a worker on this host is alive.
"""

import socket
import sys
import time

from pydantic import BaseModel

from farlink.bus import keys
from farlink.bus.connection import configured_url, connect
from farlink.schemas.messages import Stage
from farlink.settings import load_settings

HEARTBEAT_SECONDS = 0.25
LEASE_SECONDS = 1.75  # seven heartbeats, so that a few late ones do not cost a worker its job


class Heartbeat(BaseModel):
    """The message that each worker publishes every `HEARTBEAT_SECONDS`."""

    worker: str
    stage: Stage
    host: str
    job_ids: list[str]
    """The jobs whose leases this heartbeat renews."""
    compiling: bool
    waiting_runs: list[str] = []
    """The runs that need the kernels that it is compiling."""


class LiveWorkers:
    """The workers whose last heartbeat is less than `LEASE_SECONDS` old."""

    def __init__(self) -> None:
        self.workers: list[Heartbeat] = []
        self._latest: dict[str, tuple[float, Heartbeat]] = {}

    def record(self, message: bytes) -> None:
        """Record a published heartbeat. It shows in `workers` after the next `update`."""
        heartbeat = Heartbeat.model_validate_json(message)
        self._latest[heartbeat.worker] = time.monotonic(), heartbeat

    def update(self) -> None:
        """Drop the workers whose lease has expired, and refresh `workers`."""
        since = time.monotonic() - LEASE_SECONDS
        self._latest = {worker: last for worker, last in self._latest.items() if last[0] >= since}
        self.workers = [heartbeat for _, heartbeat in self._latest.values()]

    @property
    def runs_awaiting_kernels(self) -> set[str]:
        """The ids of the runs that are waiting for some worker to compile a kernel."""
        return {run_id for worker in self.workers for run_id in worker.waiting_runs}

    @property
    def missing_stages(self) -> list[Stage]:
        """The stages that have no live worker."""
        present = {worker.stage for worker in self.workers}
        return [stage for stage in Stage if stage not in present]


def _host_has_live_worker() -> bool:
    """Whether a worker on this host sends a heartbeat within two leases."""
    connection = connect(configured_url(load_settings()))
    with connection.pubsub(ignore_subscribe_messages=True) as listener:
        listener.subscribe(keys.Topics(connection).heartbeats)
        deadline = time.monotonic() + 2 * LEASE_SECONDS
        while time.monotonic() < deadline:
            message = listener.get_message(timeout=HEARTBEAT_SECONDS)
            if not (message and message["data"]):  # the gateway's own heartbeat is empty
                continue
            if Heartbeat.model_validate_json(message["data"]).host == socket.gethostname():
                return True
    return False


if __name__ == "__main__":
    sys.exit(not _host_has_live_worker())
