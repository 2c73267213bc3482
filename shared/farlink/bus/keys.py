"""Where everything lives in Redis. All of a run's keys begin with `farlink:run:<id>`."""

from farlink.schemas.messages import Batch

ACTIVE = "farlink:active"  # hash: unfinished run -> bytes it may still need
OPEN = "farlink:open"  # set: the ledger key of every batch in flight
HELD = "farlink:held"  # sorted set: ledger key -> when its job is due
EVENTS = "farlink:events"  # list: runs that have news for the gateway
WORKERS = "farlink:workers"  # hash: worker -> its heartbeat
METRICS = "farlink:metrics"  # hash: counter -> value


def run(run_id: str) -> str:
    """Hash: record, plan, status, error, start time."""
    return f"farlink:run:{run_id}"


def original(run_id: str) -> str:
    return f"{run(run_id)}:original"


def received(run_id: str) -> str:
    return f"{run(run_id)}:received"


def tallies(run_id: str) -> str:
    """Hash: batch name -> result that the plan has not read yet."""
    return f"{run(run_id)}:tallies"


def passed(run_id: str) -> str:
    """Hash: stage -> batches that have passed it."""
    return f"{run(run_id)}:passed"


def batches(run_id: str) -> str:
    """Set: the ledger keys of this run's batches in flight."""
    return f"{run(run_id)}:batches"


def ledger(batch: Batch) -> str:
    return f"{run(batch.run)}:batch:{batch.name}"


def wire(ledger_key: str) -> str:
    """A batch's symbols, between stages."""
    return f"{ledger_key}:wire"
