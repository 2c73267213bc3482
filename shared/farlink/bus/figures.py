"""A snapshot of the queues and counters, for monitoring."""

from dataclasses import dataclass

from farlink.bus import keys
from farlink.bus.heartbeats import Heartbeat, live_workers
from farlink.bus.runs import RunStore
from farlink.schemas.messages import Stage


@dataclass(frozen=True)
class Figures:
    workers: list[Heartbeat]
    queued: dict[Stage, int]
    held: int
    active_runs: int
    memory: int
    counters: dict[bytes, bytes]

    def counter(self, *name: str) -> float:
        return float(self.counters.get(":".join(name).encode(), 0))


def read_figures(store: RunStore) -> Figures:
    reads = store.connection.pipeline(transaction=False)
    reads.zcard(keys.HELD).hlen(keys.ACTIVE).info("memory").hgetall(keys.METRICS)
    for stage in Stage:
        reads.llen(store.ledger.queues[stage].key)
    held, active, memory, counters, *depths = reads.execute()
    queued = dict(zip(Stage, depths, strict=True))
    return Figures(live_workers(store.connection), queued, held, active, memory["used_memory"], counters)
