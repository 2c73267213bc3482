"""The gateway's background thread, which keeps every run moving. All that must last is in Redis.

Every run waits for this one thread, so it does only bounded work. It works out no formula: see `searcher.py`.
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
from farlink.bus.connection import RedisError, as_dict, ask
from farlink.bus.errors import cause_of, is_outage, warn_once
from farlink.bus.heartbeats import LEASE_SECONDS
from farlink.bus.reconciler import Reconciler
from farlink.bus.runs import RunStore
from farlink.bus.searcher import Searcher
from farlink.bus.server import INFO, Server
from farlink.bus.stored import StoredRun

log = logging.getLogger("farlink.conductor")

_ROUND_SECONDS = 0.25
_UNATTENDED_SECONDS = 1.0  # after this a run is looked at even without news: for time limits, and lost news
_STALLED_SECONDS = 5
_MOST_MESSAGES = 1000  # between two steps


class Dispatcher(threading.Thread):
    """`on_end` gets the runs that are seen to end, and `on_round` the ids of all that are under way."""

    def __init__(
        self, store: RunStore, on_end: Callable[[list[StoredRun]], None], on_round: Callable[[set[str], float], None]
    ) -> None:
        super().__init__(name="conductor", daemon=True)
        self.redis_is_down = False
        self.trouble: str | None = "the gateway is starting"
        """Why runs cannot be accepted, if they cannot."""
        self._store, self._connection, self._topics = store, store.connection, store.ledger.topics
        self._reconciler = Reconciler(store)
        self._on_end, self._on_round = on_end, on_round
        self._stopping = threading.Event()
        self._attended: dict[str, float] = {}
        self._round_due = self._release_due = self._heard_at = 0.0
        self._listening_since = math.inf
        self._paused: set[str] = set()
        self._searcher = Searcher(store, on_end)
        self._moved_at = time.monotonic()

    @property
    def stall(self) -> str | None:
        """What to say if it has not completed a round of all the runs lately."""
        seconds = time.monotonic() - self._moved_at
        return f"the gateway has not moved its runs on for {seconds:.0f} s" if seconds > _STALLED_SECONDS else None

    @property
    def knows_the_workers(self) -> bool:
        """Whether it has listened for long enough to say that one is missing."""
        return time.monotonic() - self._listening_since >= LEASE_SECONDS

    def stop(self) -> None:
        self._stopping.set()
        self._searcher.stop()
        self.join(timeout=2)

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._conduct()
            except RedisError as error:
                self._note(error)
                self._stopping.wait(0.1)
            except Exception:
                log.exception("Could not move the runs on")
                self._stopping.wait(_UNATTENDED_SECONDS)
            self._listening_since = math.inf
            self._reconciler.start_afresh()

    def _conduct(self) -> None:
        with self._connection.pubsub() as listener:
            listener.subscribe(self._topics.news, self._topics.holds, self._topics.beats)
            self._listening_since = self._heard_at = time.monotonic()
            self._attended = dict.fromkeys(self._attended, 0.0)  # their news may have been missed
            for caution in Server.read(self._connection).cautions:
                warn_once(caution)
            with self._bearing_refusals():
                retention.take_in_format_1(self._connection)
            while not self._stopping.is_set():
                news = self._listen(listener)
                with self._bearing_refusals():
                    self._step(news)

    @contextlib.contextmanager
    def _bearing_refusals(self) -> Iterator[None]:
        """A Redis that refuses writes can still be listened to and read."""
        try:
            yield
        except redis.ResponseError as error:
            self._note(error)

    def _note(self, error: redis.RedisError) -> None:
        warn_once(error)
        self.redis_is_down, self.trouble = is_outage(error), cause_of(error)

    def _listen(self, listener: Any) -> dict[str, None]:
        """The runs that have news, in the order in which it came."""
        news: dict[str, None] = {}
        wait = max(min(self._round_due, self._release_due) - time.monotonic(), 0)
        for _ in range(_MOST_MESSAGES):
            if (message := listener.get_message(timeout=wait)) is None:
                break
            wait, self._heard_at = 0, time.monotonic()
            if message["type"] != "message" or not message["data"]:
                continue
            if message["channel"] == self._topics.beats:
                self._store.live_workers.hear(message["data"])
                continue
            news[message["data"].decode()] = None
            if message["channel"] == self._topics.holds:
                self._release_due = 0
        if time.monotonic() - self._heard_at > LEASE_SECONDS:
            raise redis.ConnectionError("not even the gateway's own heartbeat comes back")
        return news

    def _step(self, news: dict[str, None]) -> None:
        if round_is_due := time.monotonic() >= self._round_due:
            self._round_due = time.monotonic() + _ROUND_SECONDS
            self._take_stock()
        self._advance(list(news))
        if round_is_due or time.monotonic() >= self._release_due:
            self._release_due = math.inf
            wait = self._reconciler.release_due()
            self._release_due = math.inf if wait is None else time.monotonic() + wait
        if round_is_due:
            self._make_round()

    def _take_stock(self) -> None:
        self._connection.publish(self._topics.beats, b"")
        self._store.live_workers.update()
        self._store.set_clock()
        asked_at = time.monotonic()
        questions = (
            INFO,
            ("HGETALL", keys.ACTIVE),
            ("HGET", keys.METRICS, retention.BYTES),
            ("EXISTS", WORKERS_SUSPENDED),
        )
        info, active_runs, shelved, is_suspended = ask(self._connection, *questions)
        server, active = Server(info), as_dict(active_runs)
        promised = sum(map(int, active.values()))
        self._store.room.measure_spare(server, promised, int(shelved or 0))
        self._store.active_runs = len(active)
        self._store.is_suspended = bool(is_suspended)
        self.redis_is_down, self.trouble = False, server.unfit
        if server.unfit:
            warn_once(server.unfit)
        self._attended = {run: self._attended.get(run, asked_at) for run in map(bytes.decode, active)}
        self._on_round(set(self._attended), asked_at)
        paused = set(self._attended) if is_suspended else self._store.live_workers.runs_awaiting_kernels
        self._attended |= dict.fromkeys((paused ^ self._paused) & self._attended.keys(), 0.0)  # to set their clocks now
        self._paused = paused
        try:
            self._store.room.keep_log_short(server, promised)
        except redis.ResponseError as error:
            warn_once(f"Could not have Redis's log rewritten, so deleted runs stay on its disk: {cause_of(error)}")

    def _advance(self, run_ids: list[str]) -> None:
        self._attended |= dict.fromkeys(run_ids, time.monotonic())
        try:
            runs = self._store.advance_each(run_ids)
        except ValueError as error:  # one unreadable run must not stop the others
            if run_ids[1:]:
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

    def _make_round(self) -> None:
        for run_id in list(self._store.unwanted):
            self._store.discard(run_id)
            self._store.unwanted.discard(run_id)
        overdue = time.monotonic() - _UNATTENDED_SECONDS
        self._advance([run_id for run_id, attended in self._attended.items() if attended <= overdue])
        self._reconciler.resend_lost()
        if self.knows_the_workers:
            self._reconciler.tidy_rq()
        retention.strike_off_expired(self._connection, self._store.now())
        self._moved_at = time.monotonic()
