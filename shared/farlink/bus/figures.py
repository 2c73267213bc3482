"""A snapshot of the queues and counters, for monitoring."""

from collections import Counter
from dataclasses import dataclass

from farlink.bus import keys
from farlink.bus.heartbeats import Heartbeat
from farlink.bus.runs import RunStore
from farlink.bus.server import Server
from farlink.schemas.messages import Stage


@dataclass(frozen=True)
class Figures:
    workers: list[Heartbeat]
    queued: Counter[Stage]
    held: int
    active_runs: int
    server: Server
    counters: dict[bytes, bytes]

    def counter(self, *name: str) -> float:
        return float(self.counters.get(":".join(name).encode(), 0))


def read_figures(store: RunStore) -> Figures:
    reads = store.connection.pipeline(transaction=False).zcard(keys.HELD).hlen(keys.ACTIVE).hgetall(keys.METRICS)
    for queue in store.ledger.queues.values():
        reads.llen(queue.key)
    held, active, counters, *depths = reads.execute()
    queued: Counter[Stage] = Counter()
    for (stage, _), depth in zip(store.ledger.queues, depths, strict=True):
        queued[stage] += depth
    return Figures(store.roster.workers, queued, held, active, Server.read(store.connection), counters)
