"""Prometheus metrics. Workers count in Redis, so one scrape of a gateway covers them all."""

from collections import Counter as Multiset
from collections.abc import Iterator

from farlink.bus import retention
from farlink.bus.metrics import read_metrics
from farlink.bus.runs import RunStore
from farlink.schemas.messages import Stage
from prometheus_client import CollectorRegistry, Counter, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

_GATEWAY = CollectorRegistry()
ProcessCollector(registry=_GATEWAY)
REFUSALS = Counter("farlink_refusals", "Requests that this gateway refused.", ["status"], registry=_GATEWAY)
ACCEPTED = Counter("farlink_runs_accepted", "Runs that this gateway accepted.", ["kind"], registry=_GATEWAY)


class _SystemCollector(Collector):
    """Reads the whole system's metrics from Redis at each scrape, and adds this gateway's own."""

    def __init__(self, store: RunStore) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        snapshot = read_metrics(self._store)
        workers_of = Multiset(worker.stage for worker in snapshot.workers)
        depth = GaugeMetricFamily("farlink_queue_depth", "Jobs waiting for a worker.", labels=["stage"])
        left = GaugeMetricFamily("farlink_batches_left", "Batches that accepted runs still need.", labels=["stage"])
        workers = GaugeMetricFamily("farlink_workers", "Live workers.", labels=["stage"])
        seconds = SummaryMetricFamily("farlink_stage_seconds", "Time spent on jobs.", labels=["stage"])
        resends = CounterMetricFamily("farlink_resends", "Lost jobs that were sent again.", labels=["stage"])
        for stage in Stage:
            depth.add_metric([stage], snapshot.queued[stage])
            left.add_metric([stage], snapshot.batches_left[stage])
            workers.add_metric([stage], workers_of[stage])
            seconds.add_metric([stage], int(snapshot.counter("batches", stage)), snapshot.counter("seconds", stage))
            resends.add_metric([stage], snapshot.counter("resends", stage))
        yield from (depth, left, workers, seconds, resends)
        yield CounterMetricFamily("farlink_bits", "Message bits decoded.", snapshot.counter("bits"))
        yield GaugeMetricFamily("farlink_active_runs", "Runs not yet finished.", snapshot.active_runs)
        yield GaugeMetricFamily("farlink_held_batches", "Batches waiting out a delay.", snapshot.held)
        yield GaugeMetricFamily(
            "farlink_redis_memory_bytes", "Memory that Redis uses.", snapshot.server.number("used_memory")
        )
        yield GaugeMetricFamily(
            "farlink_redis_log_bytes", "Size of Redis's append-only file.", snapshot.server.number("aof_current_size")
        )
        yield GaugeMetricFamily(
            "farlink_stored_bytes", "Size of finished runs and matrices.", snapshot.counter(retention.BYTES_FIELD)
        )
        yield from _GATEWAY.collect()


def exposition(store: RunStore) -> bytes:
    """All metrics, in Prometheus's text format."""
    return generate_latest(_SystemCollector(store))
