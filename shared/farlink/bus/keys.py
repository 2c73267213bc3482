"""Where everything lives in Redis. All of a run's keys begin with `farlink:run:<id>`."""

import re
import secrets

from farlink.bus.connection import Connection
from farlink.schemas.messages import Batch, Stage

ACTIVE = "farlink:active"  # hash: unfinished run -> the most bytes that it can take
OPEN = "farlink:open"  # set: the ledger key of every batch in flight
HELD = "farlink:held"  # sorted set: ledger key -> when its job is due
SHELF = "farlink:shelf"  # sorted set: "<finished run>:<its bytes>" -> when it expires
METRICS = "farlink:metrics"  # hash: counter -> value


def new_worker_name(stage: Stage) -> str:
    """A name in RQ by which the gateway knows a worker for one of ours."""
    return f"farlink-{stage}-{secrets.token_hex(6)}"


def stage_of_worker(name: str) -> Stage | None:
    """None for a worker that is not ours."""
    return next((stage for stage in Stage if re.fullmatch(f"farlink-{stage}-[0-9a-f]{{12}}", name)), None)


def queue_names(stage: Stage) -> tuple[str, str]:
    """A stage's RQ queues: one for pictures and one for sweeps, so that a picture waits for no backlog of sweeps."""
    return stage.value, f"{stage}-sweeps"


class Topics:
    """What is published, and so never logged. All the databases of a server share their channels."""

    def __init__(self, connection: Connection) -> None:
        prefix = f"farlink:{connection.get_connection_kwargs().get('db', 0)}"
        self.news = f"{prefix}:news".encode()  # a run that has finished batches, or has ended
        self.holds = f"{prefix}:holds".encode()  # a batch has been held
        self.beats = f"{prefix}:beats".encode()  # a worker's heartbeat


def run(run_id: str) -> str:
    """Hash: record, first plan, each point that has moved since, status, error, times and revision."""
    return f"farlink:run:{run_id}"


def original(run_id: str) -> str:
    return f"{run(run_id)}:original"


def received(run_id: str) -> str:
    return f"{run(run_id)}:received"


def tallies(run_id: str) -> str:
    """Hash: job's first batch -> result that the plan has not read yet."""
    return f"{run(run_id)}:tallies"


def passed(run_id: str) -> str:
    """Hash: stage -> batches that have passed it."""
    return f"{run(run_id)}:passed"


def batches(run_id: str) -> str:
    """Set: the ledger keys of this run's batches in flight."""
    return f"{run(run_id)}:batches"


def ledger(batch: Batch) -> str:
    return f"{run(batch.run)}:batch:{batch.name}"


def ledger_of_job(job_id: str) -> str:
    run_id, _, name = job_id.rsplit("-", 2)[0].partition("-")
    return f"{run(run_id)}:batch:{name}"


def wire(ledger_key: str) -> str:
    """A batch's symbols, between stages."""
    return f"{ledger_key}:wire"


def lasting(run_id: str) -> list[str]:
    """What is kept of a run that has ended."""
    return [key(run_id) for key in (run, passed, original, received)]


def matrix(matrix_id: str) -> str:
    return f"farlink:matrix:{matrix_id}"


def matrix_uses(matrix_id: str) -> str:
    """Sorted set: a run that names the matrix -> when it started."""
    return f"{matrix(matrix_id)}:uses"
