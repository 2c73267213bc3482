"""Which workers are alive and what each is doing. A heartbeat is also the lease on its job.

Run as a module, this is a container's health check: it exits 0 if a worker on this host is alive.
"""

import socket
import sys

from pydantic import BaseModel

from farlink.bus import keys
from farlink.bus.connection import Connection, configured_url, connect, server_time
from farlink.schemas.messages import Stage
from farlink.settings import load_settings

BEAT_SECONDS = 0.5
LEASE_SECONDS = 3.0


class Heartbeat(BaseModel):
    stage: Stage
    host: str
    job_id: str | None
    expires: float


def beat(connection: Connection, worker: str, stage: Stage, host: str, job_id: str | None) -> None:
    heartbeat = Heartbeat(stage=stage, host=host, job_id=job_id, expires=server_time(connection) + LEASE_SECONDS)
    connection.hset(keys.WORKERS, worker, heartbeat.model_dump_json())


def live_workers(connection: Connection) -> list[Heartbeat]:
    """The workers whose lease still runs. The others are forgotten."""
    now = server_time(connection)
    heard = {name: Heartbeat.model_validate_json(text) for name, text in connection.hgetall(keys.WORKERS).items()}
    if silent := [name for name, heartbeat in heard.items() if heartbeat.expires < now]:
        connection.hdel(keys.WORKERS, *silent)
    return [heartbeat for heartbeat in heard.values() if heartbeat.expires >= now]


def missing_stages(connection: Connection) -> list[Stage]:
    present = {worker.stage for worker in live_workers(connection)}
    return [stage for stage in Stage if stage not in present]


if __name__ == "__main__":
    sys.exit(socket.gethostname() not in [each.host for each in live_workers(connect(configured_url(load_settings())))])
