"""Runs in Redis: admitting them, feeding their batches in, and ending them."""

import contextlib
import logging
import secrets
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from cachetools import TTLCache

from farlink.bus import keys, matrices, payloads, retention
from farlink.bus.admission import AdmissionControl
from farlink.bus.connection import Command, Connection, RedisError, as_dict, ask, server_time
from farlink.bus.footprint import check_footprint
from farlink.bus.heartbeats import LiveWorkers
from farlink.bus.job_sizes import JobSizes
from farlink.bus.ledger import Ledger
from farlink.bus.server import RedisUnsafe, wait_until_logged
from farlink.bus.stored import StoredRun, parsed
from farlink.bus.transaction import PRESENT, Transaction, commit_each
from farlink.bus.work import link_of
from farlink.errors import FarlinkError, InputError, SpecError
from farlink.harness.plan import Plan
from farlink.harness.sweeping import nothing_measured, shown
from farlink.harness.upgrades import set_aside_outdated
from farlink.kernels.arrays import Packed
from farlink.schemas.messages import Batch, JobResult, Stage
from farlink.schemas.records import RunRecord
from farlink.schemas.results import Status
from farlink.settings import MIB, Settings
from farlink.version import VERSION

log = logging.getLogger("farlink.runs")

_JOBS_PER_WORKER = 2
_SHARE_OF_SPARE = 0.25  # of Redis's spare room, which larger jobs may borrow
_REMEMBERED_BYTES, _REMEMBERED_SECONDS = 32 * MIB, 10
_OVERTIME_SECONDS = 4  # past a sweep's limit, for points that have not had their first batch
_COMPILING_SECONDS = 120  # or this, while their kernels are being compiled


@dataclass(frozen=True)
class Submission:
    record: RunRecord
    plan: Plan
    wire_bytes: int
    """The most that its batches can take between stages."""
    original: Packed | None = None


class RunStore:
    def __init__(self, connection: Connection, settings: Settings) -> None:
        self.connection = connection
        self.ledger = Ledger(connection)
        self.live_workers = LiveWorkers()
        self.room = AdmissionControl(connection, settings, self._soonest_end)
        self.unwanted: set[str] = set()
        """Runs that were refused and may be in Redis all the same."""
        self.is_suspended = False
        """Whether `rq suspend` was in force at the last look."""
        self.active_runs = 0
        self._settings = settings
        self._job_sizes = JobSizes()
        self._remembered: TTLCache[str, StoredRun] = TTLCache(
            _REMEMBERED_BYTES, _REMEMBERED_SECONDS, getsizeof=lambda run: run.record_bytes
        )
        self._remembering = threading.Lock()
        self._clock_offset: float | None = None
        self._compiling_at = -float("inf")

    @property
    def window(self) -> int:
        """How many jobs a run may have in flight."""
        return _JOBS_PER_WORKER * max(len(self.live_workers.workers), 3)

    def now(self) -> float:
        """By Redis's clock."""
        return time.monotonic() + (self._clock_offset or self.set_clock())

    def seconds_used(self, run: StoredRun) -> float:
        """Of a run's time limit, which leaves out compiling and `rq suspend`."""
        return (run.paused_at or self.now()) - run.started

    def set_clock(self) -> float:
        self._clock_offset = server_time(self.connection) - time.monotonic()
        return self._clock_offset

    def admit(self, offers: Sequence[Submission]) -> list[StoredRun | FarlinkError]:
        """Store runs and queue their first batches, or refuse them. They are in Redis's log when this returns."""
        runs = {offer.record.id: StoredRun(offer.record, offer.plan, self.now()) for offer in offers}
        needs: dict[str, int] = {}
        refusals: dict[str, FarlinkError] = {}
        for offer in offers:
            try:
                needs[offer.record.id] = self._bytes_needed(runs[offer.record.id], offer)
            except InputError as refusal:
                refusals[offer.record.id] = refusal
        with self.room.reserved(needs) as without_room:
            refusals |= without_room
            welcome = {offer.record.id: offer.original for offer in offers if offer.record.id not in refusals}
            transactions = [Transaction(finishes=False) for _ in welcome]
            try:
                for (run_id, original), transaction in zip(welcome.items(), transactions, strict=True):
                    runs[run_id] = self._store(transaction, runs[run_id], original, needs[run_id])
                if committed := commit_each(self.connection, transactions):
                    wait_until_logged(self.connection)
            except (RedisError, RedisUnsafe):
                self.unwanted.update(welcome)
                raise
        for run_id, is_stored in zip(welcome, committed, strict=True):
            if is_stored:
                log.info("Accepted a %s", runs[run_id].record.kind, extra={"run": run_id})
            else:
                self.unwanted.add(run_id)
                refusals[run_id] = SpecError("its matrix has just been deleted; POST it to /v1/matrices again", "code")
        return [refusals.get(run_id, run) for run_id, run in runs.items()]

    def _bytes_needed(self, run: StoredRun, offer: Submission) -> int:
        """The most that a run can take in Redis. Raises if it is too large ever to be done."""
        batch_bytes = check_footprint(run, self.room.largest_value)
        # A search's first points need not be its largest.
        wire_bytes = max(offer.wire_bytes, self.window * batch_bytes if run.is_search else 0)
        return run.record_bytes + 2 * run.payload_bytes + wire_bytes

    def _store(self, transaction: Transaction, run: StoredRun, original: Packed | None, needed: int) -> StoredRun:
        run_id = run.record.id
        transaction.add("HSET", keys.ACTIVE, run_id, needed)
        matrices.claim(transaction, run)
        if original is not None:
            run.record.checksum = payloads.checksum(original, run.plan.points[0])
            payloads.upload(self.connection, transaction, run_id, original)
        self._feed(transaction, run)
        run = replace(run, status=Status.DONE if run.plan.finished else Status.QUEUED, revision=_new_revision())
        transaction.hset(keys.run(run_id), run.first_fields())
        if run.status.ended:
            self._clear_away(transaction, run)
        return self._remember(run)

    def read(self, run_ids: Sequence[str]) -> list[StoredRun | None]:
        replies = ask(self.connection, *chain.from_iterable(map(_standing, run_ids)))
        return list(map(self._current, run_ids, replies[::2], replies[1::2]))

    def last_seen(self, run_id: str) -> StoredRun | None:
        """The last snapshot here, without asking Redis."""
        with self._remembering:
            return self._remembered.get(run_id)

    def advance(self, run_id: str, ending: Status | None = None, error: str | None = None) -> StoredRun | None:
        """Read a run's finished batches and queue more; or, with `ending`, cancel or fail it."""
        return self.advance_each([run_id], ending, error)[run_id]

    def search_on(self, run_id: str) -> StoredRun | None:
        """Advance a search, and add the points that it now asks for. Its formulas may take seconds."""
        if (run := self.last_seen(run_id)) and run.search_driver:
            run.search_driver.extend(run.plan.fork())  # the guide remembers its answers, so the step itself is quick
        return self.advance_each([run_id], searching=True)[run_id]

    def advance_each(
        self, run_ids: Sequence[str], ending: Status | None = None, error: str | None = None, searching: bool = False
    ) -> dict[str, StoredRun | None]:
        found: dict[str, StoredRun | None] = {}
        while left := [run_id for run_id in run_ids if run_id not in found]:  # again, if another got there first
            steps = []
            replies = iter(ask(self.connection, *chain.from_iterable(map(_progress, left))))
            for run_id, (standing, passed, open_batches, tallies, received) in zip(
                left, zip(*[replies] * 5, strict=True), strict=True
            ):
                before = self._current(run_id, standing, passed)
                if before is None or before.status.ended:
                    found[run_id] = before
                elif before.revision != standing[0]:
                    continue
                elif step := self._step(before, as_dict(tallies), open_batches, received, ending, error, searching):
                    steps.append(step)
                else:
                    found[run_id] = before
            for (run, _), committed in zip(
                steps, commit_each(self.connection, [each for _, each in steps]), strict=True
            ):
                if committed:
                    found[run.record.id] = self._remember(run)
                    if run.status.ended:
                        log.info("Ended", extra={"run": run.record.id, "status": run.status})
        return found

    def fail_as_damaged(self, run_id: str, error: str) -> bool:
        """Fail a run, even one that is done. Returns False if its data is gone by rights."""
        run = self.advance(run_id, Status.FAILED, error)
        if run is None or run.status is not Status.DONE:
            return run is not None and run.error == error
        transaction = Transaction()
        transaction.require("HGET", keys.run(run_id), "status", gives="done")
        transaction.hset(keys.run(run_id), mapping={"status": "failed", "error": error, "revision": _new_revision()})
        transaction.add("UNLINK", keys.original(run_id), keys.received(run_id))
        return transaction.commit(self.connection)

    def discard(self, run_id: str) -> None:
        """Remove whatever there is of a run, in any state."""
        self.advance(run_id, Status.CANCELLED)
        transaction = Transaction()
        self._close_batches(transaction, run_id)
        transaction.commit(self.connection)
        retention.forget(self.connection, run_id)

    def _stepped(
        self,
        before: StoredRun,
        results: dict[bytes, bytes],
        ending: Status | None,
        error: str | None,
        searching: bool = False,
    ) -> StoredRun:
        plan = before.plan.fork()
        if before.record.farlink_version != VERSION and before.record.kind != "transmission":
            set_aside_outdated(plan, before.record, lambda point: link_of(point.code, point.channel, 0, point.method))
        for name, text in results.items():
            point, first_block = map(int, name.split(b"-"))
            result = JobResult.parse(text)
            self._job_sizes.learn(plan.points[point], result)
            plan.absorb(point, first_block, *result.tallies)
        run = replace(self._with_clock_set(before), plan=plan, revision=_new_revision())
        plan.tick(self.seconds_used(run), self._overtime())
        if searching and run.search_driver:
            run.search_driver.extend(plan)
        # Between two of a search's points, its plan only seems finished.
        is_over = plan.finished and (searching or not run.is_search or plan.time_spent >= 1)
        if ending is Status.FAILED or (ending and not is_over):
            plan.cancel()
            return replace(run, status=ending, error=error)
        if is_over and _measured_nothing(run):
            missing = " or ".join(self.live_workers.missing_stages)
            cause = f"no {missing} worker was running" if missing else "the workers were busy with other runs"
            return replace(run, status=Status.FAILED, error=nothing_measured(plan, cause))
        return replace(run, status=Status.DONE) if is_over else run

    def _with_clock_set(self, run: StoredRun) -> StoredRun:
        """A time limit stands still while work is suspended, or the run's kernels are being compiled."""
        is_paused = self.is_suspended or run.record.id in self.live_workers.runs_awaiting_kernels
        if run.plan.max_seconds is None or is_paused == bool(run.paused_at):
            return run
        if run.paused_at:
            return replace(run, started=run.started + self.now() - run.paused_at, paused_at=None)
        return replace(run, paused_at=self.now())

    def _step(
        self,
        before: StoredRun,
        tallies: dict[bytes, bytes],
        open_batches: int,
        received_bytes: int,
        ending: Status | None,
        error: str | None,
        searching: bool,
    ) -> tuple[StoredRun, Transaction] | None:
        """The run's next state and what stores it; None if nothing has happened."""
        whole = open_batches + len(tallies) >= before.plan.in_flight and payloads.seems_whole(before, received_bytes)
        if not whole and not ending:
            ending, error = Status.FAILED, payloads.LOST
        run = self._stepped(before, tallies, ending, error, searching)
        run_id, transaction = run.record.id, Transaction()
        self._feed(transaction, run)
        if not run.plan.changed and not run.status.ended and run.paused_at == before.paused_at:
            return None
        transaction.require("HGET", keys.run(run_id), "status", gives=PRESENT)
        transaction.require("HGET", keys.run(run_id), "revision", gives=before.revision)
        transaction.hset(keys.run(run_id), run.changed_fields())
        if run.status.ended:
            self._clear_away(transaction, run)
        elif tallies:
            transaction.add_for_each("HDEL", keys.tallies(run_id), tallies)
        return run, transaction

    def _feed(self, transaction: Transaction, run: StoredRun) -> None:
        record, plan = run.record, run.plan
        window = 0 if self.room.log_is_overflowing else self.window
        # Batches in space occupy no worker, so they leave the window: the light time is paid once. To count them, each
        # is a job of its own.
        in_space = run.passed.get(Stage.CHANNEL, 0) - run.passed.get(Stage.DECODE, 0) if record.delay else 0
        job_bytes = 0 if record.delay else self._job_bytes()
        decoders = sum(worker.stage is Stage.DECODE for worker in self.live_workers.workers)

        def wanted_blocks(index: int) -> float:
            return self._job_sizes.wanted_blocks(plan.points[index], job_bytes)

        while plan.in_flight - in_space < window and (stretch := plan.issue_stretch(wanted_blocks, decoders)):
            point = plan.points[stretch.point]
            batch = Batch(
                run=record.id,
                span=stretch.span(stretch.first, stretch.end - stretch.first),
                batch_blocks=point.full_batch,
                block_bits=point.block_bits,
                code=point.code,
                channel=point.channel,
                seed=point.step.seed if point.step else record.seed,
                method=point.method,
                has_payload=record.kind == "transmission",
                delay=record.delay,
            )
            self.ledger.open(transaction, batch)

    def _job_bytes(self) -> float:
        """The most that one job's symbols may take: one value, and a share of Redis's spare room."""
        share = _SHARE_OF_SPARE * self.room.spare_bytes / (self.window * (self.active_runs + 1))
        return min(share, self.room.largest_value)

    def _clear_away(self, transaction: Transaction, run: StoredRun) -> None:
        run_id, size = run.record.id, run.record_bytes
        self._close_batches(transaction, run_id, any_open=run.plan.in_flight > 0)
        if run.status is Status.DONE:
            size += 2 * run.payload_bytes
        else:
            transaction.add("UNLINK", keys.original(run_id), keys.received(run_id))
        retention.put(
            transaction, run_id, size, self.now() + (run.record.keep_seconds or self._settings.run_ttl_seconds)
        )

    def _close_batches(self, transaction: Transaction, run_id: str, any_open: bool = True) -> None:
        transaction.add("HDEL", keys.ACTIVE, run_id)
        transaction.add("DEL", keys.tallies(run_id))
        if any_open and (entries := [key.decode() for key in self.connection.smembers(keys.batches(run_id))]):
            for key, text in zip(entries, self.connection.mget(entries), strict=True):
                if text:  # if it moves on meanwhile, the worker that gets its job finds no entry and drops it
                    self.ledger.withdraw(transaction, Batch.model_validate_json(text))
                transaction.add("ZREM", keys.HELD, key)
                self.ledger.close(transaction, run_id, key)

    def _current(self, run_id: str, standing: list[bytes | None], passed: Any) -> StoredRun | None:
        """The run as it now stands. It is read whole only if the last snapshot here is out of date."""
        revision, status = standing
        run = self.last_seen(run_id)
        if status is None:
            return None
        if run is None or revision is None or run.revision != revision:
            if (fresh := parsed(self.connection.hgetall(keys.run(run_id)))) is None:
                return None
            run = self._remember(replace(fresh, memo=run.memo) if run else fresh)
        elif run.record.kind != "transmission" or not run.status.ended:
            self._keep_remembering(run_id)
        counts = {Stage(stage.decode()): int(count) for stage, count in as_dict(passed).items()}
        return replace(
            run, passed=counts, status=Status.RUNNING if run.status is Status.QUEUED and passed else run.status
        )

    def _remember(self, run: StoredRun) -> StoredRun:
        if run.record_bytes <= _REMEMBERED_BYTES:
            with self._remembering:
                self._remembered[run.record.id] = run
        return run

    def _keep_remembering(self, run_id: str) -> None:
        with self._remembering, contextlib.suppress(KeyError):
            self._remembered[run_id] = self._remembered[run_id]

    def _overtime(self) -> float:
        if any(worker.compiling for worker in self.live_workers.workers):
            self._compiling_at = time.monotonic()
        return _COMPILING_SECONDS if time.monotonic() - self._compiling_at < _OVERTIME_SECONDS else _OVERTIME_SECONDS

    def _soonest_end(self) -> float:
        """The seconds until one of the runs under way should end, by their delays, limits and pace so far."""
        runs = [self.last_seen(run_id.decode()) for run_id in self.connection.hkeys(keys.ACTIVE)]
        return min((_time_left(run, self.now() - run.started) if run else 0 for run in runs), default=0)


def _measured_nothing(run: StoredRun) -> bool:
    if run.record.kind == "sweep":
        return not shown(run.plan)
    return run.record.kind == "threshold" and not any(point.tally.blocks for point in run.plan.points)


def _standing(run_id: str) -> tuple[Command, ...]:
    return ("HMGET", keys.run(run_id), "revision", "status"), ("HGETALL", keys.passed(run_id))


def _progress(run_id: str) -> tuple[Command, ...]:
    """A batch that ends between these reads is counted twice, and never missed."""
    batches = ("SCARD", keys.batches(run_id)), ("HGETALL", keys.tallies(run_id))
    return *_standing(run_id), *batches, ("STRLEN", keys.received(run_id))


def _time_left(run: StoredRun, elapsed: float) -> float:
    if run.record.delay > elapsed:
        return run.record.delay - elapsed
    progress = run.plan.progress
    at_this_pace = (elapsed - run.record.delay) * (1 - progress) / progress if progress else 0
    return min(at_this_pace, (run.plan.max_seconds or float("inf")) - elapsed)


def _new_revision() -> bytes:
    return secrets.token_hex(6).encode()
