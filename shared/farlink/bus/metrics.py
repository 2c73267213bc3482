"""A snapshot of the queues and counters, for monitoring."""

from collections import Counter
from dataclasses import dataclass

from farlink.bus import keys
from farlink.bus.heartbeats import Heartbeat
from farlink.bus.job_sizes import batches_left
from farlink.bus.runs import RunStore
from farlink.bus.server import ServerInfo
from farlink.schemas.messages import Stage


@dataclass(frozen=True)
class MetricsSnapshot:
    """The state of the whole system at one scrape. `queued` and `held` count jobs."""

    workers: list[Heartbeat]
    queued: Counter[Stage]
    batches_left: Counter[Stage]
    held: int
    active_runs: int
    server: ServerInfo
    counters: dict[bytes, bytes]

    def counter(self, *name: str) -> float:
        """The value of a counter that the workers keep in Redis, such as `counter("seconds", stage)`."""
        return float(self.counters.get(":".join(name).encode(), 0))


def read_metrics(store: RunStore) -> MetricsSnapshot:
    """Read the queue depths, the backlog and the counters from Redis."""
    reads = store.connection.pipeline(transaction=False).zcard(keys.HELD).hkeys(keys.ACTIVE).hgetall(keys.METRICS)
    for queue in store.ledger.queues.values():
        reads.llen(queue.key)
    held, active, counters, *depths = reads.execute()
    queued: Counter[Stage] = Counter()
    for (stage, _), depth in zip(store.ledger.queues, depths, strict=True):
        queued[stage] += depth
    left: Counter[Stage] = Counter()
    for run in store.read([run_id.decode() for run_id in active]) if active else ():
        if run and not run.status.ended:
            left.update(batches_left(run, store.seconds_used(run)))
    return MetricsSnapshot(
        store.live_workers.workers, queued, left, held, len(active), ServerInfo.read(store.connection), counters
    )
