"""Runs in Redis: admitting them, feeding their batches in, and ending them."""

import logging
import threading
import time
from dataclasses import dataclass

from farlink.bus import keys
from farlink.bus.connection import Connection, server_time
from farlink.bus.ledger import Ledger
from farlink.errors import LimitError, ServiceError
from farlink.harness.plan import Plan
from farlink.kernels.arrays import Packed
from farlink.link.payload import as_array
from farlink.schemas.messages import Batch, Stage, Tally
from farlink.schemas.records import RunRecord
from farlink.schemas.results import Status
from farlink.settings import Settings

log = logging.getLogger("farlink.runs")

_FLUSH_SECONDS = 2.5  # Redis puts off a write for at most two seconds


class Busy(ServiceError):
    """There is no room for the run now, but there will be."""


@dataclass
class StoredRun:
    record: RunRecord
    plan: Plan
    status: Status
    error: str | None
    started: float
    passed: dict[Stage, int]


class RunStore:
    def __init__(self, connection: Connection, settings: Settings) -> None:
        self.connection = connection
        self.ledger = Ledger(connection)
        self.window = 6
        """How many batches a run may have in flight; the conductor fits it to the number of workers."""
        self._settings = settings
        self._admitting = threading.Lock()

    def check_room(self, needed: int) -> None:
        """Raise unless a run that needs this many bytes may start now."""
        limit, most_runs = self._settings.max_stored_bytes, self._settings.max_active_runs
        if needed > limit:
            raise LimitError(
                f"the run needs {needed:,} bytes in Redis, past the limit of {limit:,} (FARLINK_MAX_STORED_BYTES)"
            )
        promised, memory = self.connection.pipeline(transaction=False).hvals(keys.ACTIVE).info("memory").execute()
        if len(promised) >= most_runs:
            raise Busy(f"{most_runs} runs are under way, which is the limit (FARLINK_MAX_ACTIVE_RUNS); try again")
        if memory["used_memory"] + sum(map(int, promised)) + needed > limit:
            raise Busy(
                f"stored runs fill the {limit:,} bytes allowed (FARLINK_MAX_STORED_BYTES); try again, or delete some"
            )

    def admit(self, record: RunRecord, plan: Plan, original: Packed | None, working_bytes: int) -> StoredRun:
        """Store a run and queue its first batches, in one transaction."""
        with self._admitting, self.connection.pipeline() as transaction:
            self.check_room(working_bytes + (0 if original is None else len(original)))
            run = StoredRun(record, plan, Status.QUEUED, None, server_time(self.connection), {})
            transaction.multi()
            transaction.hset(keys.run(record.id), mapping={"record": record.model_dump_json(), "started": run.started})
            transaction.hset(keys.ACTIVE, record.id, working_bytes)
            if original is not None:
                transaction.set(keys.original(record.id), original.data)
            self._move_on(transaction, run, [])
            transaction.execute()
        log.info("Accepted a %s", record.kind, extra={"run": record.id})
        return run

    def wait_until_logged(self) -> None:
        """Redis answers before it logs a write if the disk is busy, and a kill would then lose the run."""
        deadline = time.monotonic() + _FLUSH_SECONDS
        while self.connection.info("persistence").get("aof_buffer_length") and time.monotonic() < deadline:
            time.sleep(0.002)

    def read(self, run_id: str) -> StoredRun | None:
        return _parsed(*self.connection.pipeline().hgetall(keys.run(run_id)).hgetall(keys.passed(run_id)).execute())

    def payload(self, run_id: str, received: bool) -> Packed:
        return as_array(self.connection.get(keys.received(run_id) if received else keys.original(run_id)) or b"")

    def advance(self, run_id: str, ending: Status | None = None, error: str | None = None) -> StoredRun | None:
        """Read a run's finished batches and queue more; or, with `ending`, cancel or fail it."""

        def attempt(transaction: Connection) -> StoredRun | None:
            reads = self.connection.pipeline().hgetall(keys.run(run_id)).hgetall(keys.passed(run_id))
            fields, passed, tallies, (seconds, microseconds) = reads.hgetall(keys.tallies(run_id)).time().execute()
            run = _parsed(fields, passed)
            if run is None or run.status.ended:
                transaction.multi()
                transaction.hdel(keys.ACTIVE, run_id)
                return run
            for name, text in tallies.items():
                point, first_block = map(int, name.split(b"-"))
                run.plan.absorb(point, first_block, Tally.model_validate_json(text))
            run.plan.tick(seconds + microseconds / 1e6 - run.started)
            if ending and not run.plan.finished:
                run.status, run.error = ending, error
                run.plan.cancel()
            unwanted = self._watch_batches(transaction, run_id) if run.plan.finished and run.plan.in_flight else []
            transaction.multi()
            if tallies:
                transaction.hdel(keys.tallies(run_id), *tallies)
            self._move_on(transaction, run, unwanted)
            return run

        run: StoredRun | None = self.connection.transaction(attempt, keys.run(run_id), value_from_callable=True)
        return run

    def forget(self, run_id: str) -> None:
        """Delete a run that has ended."""
        self.connection.unlink(*_lasting_keys(run_id))

    def _watch_batches(self, transaction: Connection, run_id: str) -> list[Batch]:
        if not (entries := transaction.smembers(keys.batches(run_id))):
            return []
        transaction.watch(*entries)
        return [Batch.model_validate_json(text) for text in transaction.mget(entries) if text]

    def _move_on(self, transaction: Connection, run: StoredRun, unwanted: list[Batch]) -> None:
        if not run.plan.finished:
            self._feed(transaction, run)
        elif not run.status.ended:
            run.status = Status.DONE
        fields = {"plan": run.plan.model_dump_json(), "status": run.status.value, "error": run.error or ""}
        transaction.hset(keys.run(run.record.id), mapping=fields)
        if run.status.ended:
            self._clear_away(transaction, run, unwanted)

    def _feed(self, transaction: Connection, run: StoredRun) -> None:
        record, plan = run.record, run.plan
        # Batches in space occupy no worker, so they leave the window: the light time is paid once.
        in_space = run.passed.get(Stage.CHANNEL, 0) - run.passed.get(Stage.DECODE, 0) if record.delay else 0
        while plan.in_flight - in_space < self.window and (span := plan.issue()):
            point = plan.points[span.point]
            batch = Batch(
                run=record.id,
                span=span,
                code=point.code,
                channel=point.channel,
                seed=record.seed,
                has_payload=record.kind == "transmission",
                delay=record.delay,
            )
            self.ledger.open(transaction, batch)

    def _clear_away(self, transaction: Connection, run: StoredRun, unwanted: list[Batch]) -> None:
        run_id = run.record.id
        for batch in unwanted:
            self.ledger.withdraw(transaction, batch.stage, batch.job_id)
            self.ledger.close(transaction, batch)
        transaction.hdel(keys.ACTIVE, run_id)
        transaction.delete(keys.tallies(run_id))
        if run.status is not Status.DONE:
            transaction.unlink(keys.original(run_id), keys.received(run_id))
        for key in _lasting_keys(run_id):
            transaction.expire(key, self._settings.run_ttl_seconds)


def _lasting_keys(run_id: str) -> list[str]:
    return [key(run_id) for key in (keys.run, keys.passed, keys.original, keys.received)]


def _parsed(fields: dict[bytes, bytes], passed: dict[bytes, bytes]) -> StoredRun | None:
    if not fields:
        return None
    status = Status(fields[b"status"].decode())
    return StoredRun(
        record=RunRecord.model_validate_json(fields[b"record"]),
        plan=Plan.model_validate_json(fields[b"plan"]),
        status=Status.RUNNING if status is Status.QUEUED and passed else status,
        error=fields[b"error"].decode() or None,
        started=float(fields[b"started"]),
        passed={Stage(stage.decode()): int(count) for stage, count in passed.items()},
    )
