"""Prometheus metrics. Workers count in Redis, so one scrape of a gateway covers them all."""

from collections import Counter as Multiset
from collections.abc import Iterator

from farlink.bus import retention
from farlink.bus.metrics import read_figures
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
    def __init__(self, store: RunStore) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        figures = read_figures(self._store)
        workers_of = Multiset(worker.stage for worker in figures.workers)
        depth = GaugeMetricFamily("farlink_queue_depth", "Jobs waiting for a worker.", labels=["stage"])
        left = GaugeMetricFamily("farlink_batches_left", "Batches that accepted runs still need.", labels=["stage"])
        workers = GaugeMetricFamily("farlink_workers", "Live workers.", labels=["stage"])
        seconds = SummaryMetricFamily("farlink_stage_seconds", "Time spent on jobs.", labels=["stage"])
        resends = CounterMetricFamily("farlink_resends", "Lost jobs that were sent again.", labels=["stage"])
        for stage in Stage:
            depth.add_metric([stage], figures.queued[stage])
            left.add_metric([stage], figures.batches_left[stage])
            workers.add_metric([stage], workers_of[stage])
            seconds.add_metric([stage], int(figures.counter("batches", stage)), figures.counter("seconds", stage))
            resends.add_metric([stage], figures.counter("resends", stage))
        yield from (depth, left, workers, seconds, resends)
        yield CounterMetricFamily("farlink_bits", "Message bits decoded.", figures.counter("bits"))
        yield GaugeMetricFamily("farlink_active_runs", "Runs not yet finished.", figures.active_runs)
        yield GaugeMetricFamily("farlink_held_batches", "Batches waiting out a delay.", figures.held)
        yield GaugeMetricFamily(
            "farlink_redis_memory_bytes", "Memory that Redis uses.", figures.server.number("used_memory")
        )
        yield GaugeMetricFamily(
            "farlink_redis_log_bytes", "Size of Redis's log.", figures.server.number("aof_current_size")
        )
        yield GaugeMetricFamily("farlink_stored_bytes", "What finished runs take.", figures.counter(retention.BYTES))
        yield from _GATEWAY.collect()


def exposition(store: RunStore) -> bytes:
    return generate_latest(_SystemCollector(store))
