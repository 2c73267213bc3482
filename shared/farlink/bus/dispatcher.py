"""The dispatcher: the gateway's background thread, which advances every run.

It subscribes to the workers' notifications, and advances a run as soon as one of its jobs has finished. Four times a
second it also makes a *round*: it reads the server's state, advances runs that have had no notification, and runs the
reconciler. All durable state is in Redis, so a gateway can restart, and several can run at once.

A *held* batch has a job that is to be queued later. A *lease* is a worker's claim on a job, renewed by heartbeats.

Every run waits for this one thread, so it does only bounded work. Choosing a search's next point can take
seconds, so `searcher.py` does it on other threads.
"""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import redis
from rq.suspension import WORKERS_SUSPENDED

from farlink.bus import keys, retention
from farlink.bus.connection import RedisError, as_dict, round_trip
from farlink.bus.errors import cause_of, is_outage, warn_once
from farlink.bus.heartbeats import LEASE_SECONDS
from farlink.bus.reconciler import Reconciler
from farlink.bus.runs import RunStore
from farlink.bus.searcher import Searcher
from farlink.bus.server import INFO, ServerInfo
from farlink.bus.stored import StoredRun

log = logging.getLogger("farlink.conductor")

_ROUND_SECONDS = 0.25
_POLL_SECONDS = 1.0  # a run is advanced at least this often, to enforce time limits and cover lost notifications
_STALLED_SECONDS = 5  # without a complete round, after which the readiness probe fails
_MAX_MESSAGES = 1000  # read between two steps, so that a flood of messages cannot starve the runs


class Dispatcher(threading.Thread):
    """The thread that advances runs and reconciles lost jobs.

    `on_end` is called with the runs that it sees end. `on_round` is called in each round with the ids of all active
    runs, and the monotonic time at which they were read.
    """

    def __init__(
        self, store: RunStore, on_end: Callable[[list[StoredRun]], None], on_round: Callable[[set[str], float], None]
    ) -> None:
        super().__init__(name="dispatcher", daemon=True)
        self.redis_is_down = False
        self.fault: str | None = "the gateway is starting"
        """Why runs cannot be accepted, if they cannot."""
        self._store = store
        self._connection = store.connection
        self._topics = store.ledger.topics
        self._reconciler = Reconciler(store)
        self._on_end = on_end
        self._on_round = on_round
        self._stopping = threading.Event()
        self._advanced_at: dict[str, float] = {}
        """When each active run was last advanced, by the monotonic clock. Zero makes it overdue."""
        self._round_due = 0.0
        self._release_due = 0.0
        self._last_message_at = 0.0
        self._listening_since = math.inf
        self._paused: set[str] = set()
        self._searcher = Searcher(store, on_end)
        self._last_round_at = time.monotonic()

    @property
    def stall_message(self) -> str | None:
        """A message for the readiness probe if no round has been completed lately; otherwise None."""
        seconds = time.monotonic() - self._last_round_at
        return f"the gateway has not moved its runs on for {seconds:.0f} s" if seconds > _STALLED_SECONDS else None

    @property
    def has_listened_for_a_lease(self) -> bool:
        """Whether it has received heartbeats for a whole lease, so that a silent worker is really missing."""
        return time.monotonic() - self._listening_since >= LEASE_SECONDS

    def stop(self) -> None:
        self._stopping.set()
        self._searcher.stop()
        self.join(timeout=2)

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._dispatch()
            except RedisError as error:
                self._record_error(error)
                self._stopping.wait(0.1)
            except Exception:
                log.exception("Could not advance the runs")
                self._stopping.wait(_POLL_SECONDS)
            self._listening_since = math.inf
            self._reconciler.reset()

    def _dispatch(self) -> None:
        """Subscribe, then dispatch until the thread is stopped or the connection fails."""
        with self._connection.pubsub() as listener:
            listener.subscribe(self._topics.results, self._topics.holds, self._topics.heartbeats)
            self._listening_since = self._last_message_at = time.monotonic()
            self._advanced_at = dict.fromkeys(self._advanced_at, 0.0)  # their notifications may have been missed
            for warning in ServerInfo.read(self._connection).warnings:
                warn_once(warning)
            with self._tolerate_refusals():
                retention.migrate_format_1(self._connection)  # index the runs that release 0.1.0 stored
            while not self._stopping.is_set():
                notified = self._listen(listener)
                with self._tolerate_refusals():
                    self._step(notified)

    @contextlib.contextmanager
    def _tolerate_refusals(self) -> Iterator[None]:
        """Record a refused command and carry on, since a Redis that refuses writes can still be read."""
        try:
            yield
        except redis.ResponseError as error:
            self._record_error(error)

    def _record_error(self, error: redis.RedisError) -> None:
        warn_once(error)
        self.redis_is_down = is_outage(error)
        self.fault = cause_of(error)

    def _listen(self, listener: Any) -> dict[str, None]:
        """Read pub/sub messages, waiting at most until the next round or held batch is due.

        Records heartbeats. Returns the ids of the runs that were notified, as an ordered set.
        """
        notified: dict[str, None] = {}
        wait = max(min(self._round_due, self._release_due) - time.monotonic(), 0)
        for _ in range(_MAX_MESSAGES):
            if (message := listener.get_message(timeout=wait)) is None:
                break
            wait = 0
            self._last_message_at = time.monotonic()
            if message["type"] != "message" or not message["data"]:
                continue
            if message["channel"] == self._topics.heartbeats:
                self._store.live_workers.record(message["data"])
                continue
            notified[message["data"].decode()] = None
            if message["channel"] == self._topics.holds:
                self._release_due = 0
        if time.monotonic() - self._last_message_at > LEASE_SECONDS:
            raise redis.ConnectionError("pub/sub did not echo the gateway's own heartbeat")
        return notified

    def _step(self, notified: dict[str, None]) -> None:
        """Advance the notified runs, release the held batches that are due, and make a round if one is due."""
        round_is_due = time.monotonic() >= self._round_due
        if round_is_due:
            self._round_due = time.monotonic() + _ROUND_SECONDS
            self._begin_round()
        self._advance(list(notified))
        if round_is_due or time.monotonic() >= self._release_due:
            self._release_due = math.inf
            wait = self._reconciler.release_due()
            self._release_due = math.inf if wait is None else time.monotonic() + wait
        if round_is_due:
            self._end_round()

    def _begin_round(self) -> None:
        """Begin a round: refresh the live workers, Redis's clock, the active runs and the spare space."""
        self._connection.publish(self._topics.heartbeats, b"")  # its echo shows that the subscription is alive
        self._store.live_workers.update()
        self._store.sync_clock()
        read_at = time.monotonic()
        commands = (
            INFO,
            ("HGETALL", keys.ACTIVE),
            ("HGET", keys.METRICS, retention.BYTES_FIELD),
            ("EXISTS", WORKERS_SUSPENDED),
        )
        info, active_runs, retained_bytes, is_suspended = round_trip(self._connection, *commands)
        server = ServerInfo(info)
        active = as_dict(active_runs)
        reserved_bytes = sum(map(int, active.values()))
        self._store.admission.update_spare_bytes(server, reserved_bytes, int(retained_bytes or 0))
        self._store.active_runs = len(active)
        self._store.is_suspended = bool(is_suspended)
        self.redis_is_down = False
        self.fault = server.unsafe_reason
        if server.unsafe_reason:
            warn_once(server.unsafe_reason)
        self._advanced_at = {run: self._advanced_at.get(run, read_at) for run in map(bytes.decode, active)}
        self._on_round(set(self._advanced_at), read_at)
        paused = set(self._advanced_at) if is_suspended else self._store.live_workers.runs_awaiting_kernels
        paused_or_resumed = (paused ^ self._paused) & self._advanced_at.keys()
        self._advanced_at |= dict.fromkeys(paused_or_resumed, 0.0)  # advance them now, to pause or resume their timers
        self._paused = paused
        try:
            self._store.admission.rewrite_aof_if_needed(server, reserved_bytes)
        except redis.ResponseError as error:
            warn_once(f"Could not have Redis's AOF rewritten, so deleted runs stay on its disk: {cause_of(error)}")

    def _advance(self, run_ids: list[str]) -> None:
        """Advance these runs, hand searches to the searcher, and report the runs that have ended."""
        self._advanced_at |= dict.fromkeys(run_ids, time.monotonic())
        try:
            runs = self._store.advance_each(run_ids)
        except ValueError as error:  # one unreadable run must not stop the others
            if len(run_ids) > 1:
                for run_id in run_ids:
                    self._advance([run_id])
            else:
                warn_once(f"Could not read run {run_ids[0]}: {error}")
            return
        for run_id, run in runs.items():
            if run is None:
                self._store.discard(run_id)  # if Redis has dropped its record, the rest is of no use
            elif run.is_search and not run.status.ended:
                self._searcher.consider(run)
        self._on_end([run for run in runs.values() if run and run.status.ended])

    def _end_round(self) -> None:
        """End a round: discard refused runs, advance overdue ones, resend lost jobs and expire retained runs."""
        for run_id in list(self._store.to_discard):
            self._store.discard(run_id)
            self._store.to_discard.discard(run_id)
        overdue = time.monotonic() - _POLL_SECONDS
        self._advance([run_id for run_id, advanced_at in self._advanced_at.items() if advanced_at <= overdue])
        self._reconciler.resend_lost()
        if self.has_listened_for_a_lease:
            self._reconciler.clean_registries()
        retention.remove_expired(self._connection, self._store.now())
        self._last_round_at = time.monotonic()
