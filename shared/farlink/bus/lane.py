"""One stage function between a queue and the ledger's commit.

A job's id names a ledger entry; nothing else in the job is read, let alone run.
"""

import logging
import threading
import time

import redis

from farlink.bus import keys, payloads
from farlink.bus.compiling import Compiler, StillCompiling
from farlink.bus.connection import Connection, RedisError, ask, server_time
from farlink.bus.ledger import Ledger
from farlink.bus.transaction import Transaction, commit_each
from farlink.bus.troubles import complain
from farlink.bus.work import Output, StageFunction, Task
from farlink.errors import InputError
from farlink.schemas.messages import Batch, Stage

log = logging.getLogger("farlink.worker")

_NEXT_STAGE = {Stage.ENCODE: Stage.CHANNEL, Stage.CHANNEL: Stage.DECODE}
_COMPILE_POLL_SECONDS = 0.2
_RETRY_SECONDS = 0.2
_HANDFUL_SECONDS = 0.02  # quick jobs are taken and committed together, up to this much work
_MOST_IN_HAND = 32


class Lane(threading.Thread):
    """Takes the jobs of one queue, first come, first served."""

    def __init__(
        self, stage: Stage, for_pictures: bool, function: StageFunction, connection: Connection, compiler: Compiler
    ) -> None:
        super().__init__(daemon=True)
        self.stopping = False
        self.job_ids: list[str] = []
        self.computing_since: float | None = None
        self._stage, self._function, self._connection, self._compiler = stage, function, connection, compiler
        self._ledger = Ledger(connection)
        self._queue = self._ledger.queues[stage, for_pictures]
        self._handful = 1

    def run(self) -> None:
        while not self.stopping:
            try:
                # Jobs in hand are kept through an outage or a refusal, which so costs them no attempt.
                self.job_ids = self.job_ids or self._take()
                if self.job_ids:
                    self._do(self.job_ids)
                self.job_ids = []
            except RedisError as error:
                complain(error)
                time.sleep(_RETRY_SECONDS)

    def _take(self) -> list[str]:
        (taken,) = ask(self._connection, ("BLMPOP", 1, 1, self._queue.key, "LEFT", "COUNT", self._handful))
        return [job_id.decode(errors="replace") for job_id in taken[1]] if taken else []

    def _do(self, job_ids: list[str]) -> None:
        tasks = self._fetch(job_ids)
        done: list[tuple[Batch, Transaction, Exception | None]] = []
        started = committed_at = time.monotonic()
        for task, entry in tasks:
            done.append((task.batch, *self._work_on(task, entry)))
            if task is tasks[-1][0] or time.monotonic() - committed_at > _HANDFUL_SECONDS:
                self._commit(done)
                done, committed_at = [], time.monotonic()
        if tasks:
            self._handful = min(int(_HANDFUL_SECONDS * len(tasks) / (time.monotonic() - started)) + 1, _MOST_IN_HAND)
        # Their runs have ended, they were sent again, or they are not ours.
        if stale := set(job_ids) - {task.batch.job_id for task, _ in tasks}:
            tidying = Transaction()
            for job_id in stale:
                self._ledger.forget_job(tidying, job_id)
            tidying.commit(self._connection)

    def _fetch(self, job_ids: list[str]) -> list[tuple[Task, bytes]]:
        """The batches that still owe these jobs, each with its ledger entry."""
        found = []
        stored = ask(self._connection, *(("MGET", key, keys.wire(key)) for key in map(keys.ledger_of_job, job_ids)))
        for job_id, (entry, wire) in zip(job_ids, stored, strict=True):
            if entry and (batch := Batch.model_validate_json(entry)).job_id == job_id:
                found.append((batch, entry, wire))
        reads = {
            batch.job_id: ("GETRANGE", keys.original(batch.run), batch.span.bytes.start, batch.span.bytes.stop - 1)
            for batch, _, _ in found
            if batch.has_payload and self._stage is not Stage.CHANNEL
        }
        originals = dict(zip(reads, ask(self._connection, *reads.values()), strict=True)) if reads else {}
        return [(Task(batch, wire, originals.get(batch.job_id)), entry) for batch, entry, wire in found]

    def _work_on(self, task: Task, entry: bytes) -> tuple[Transaction, Exception | None]:
        batch, transaction, failure = task.batch, Transaction(), None
        transaction.require("GET", keys.ledger(batch), gives=entry)
        self._ledger.forget_job(transaction, batch.job_id)
        self.computing_since = started = time.monotonic()
        try:
            output = self._compiler.run(self._function, task)
        except StillCompiling:
            output = None
        except RedisError:
            raise
        except InputError as error:  # a plug-in that is missing or breaks the contract would do no better next time
            output, batch.refusal = None, str(error)
        except Exception as error:
            output, failure = None, error
            batch.last_error = f"{type(error).__name__}: {error}"
            batch.attempt += 1
        finally:
            self.computing_since = None
        if output is None:
            self._ledger.hold(transaction, batch, server_time(self._connection) + _COMPILE_POLL_SECONDS)
        else:
            transaction.add("HINCRBYFLOAT", keys.METRICS, f"seconds:{self._stage}", time.monotonic() - started)
            self._pass_on(transaction, batch, output)
        return transaction, failure

    def _commit(self, done: list[tuple[Batch, Transaction, Exception | None]]) -> None:
        """Wait out a refusal, so as not to compute the batches again and again."""
        while not self.stopping:
            try:
                committed = commit_each(self._connection, [transaction for _, transaction, _ in done])
            except redis.ResponseError as error:
                complain(error)
                time.sleep(_RETRY_SECONDS)
                continue
            for (batch, _, failure), took_effect in zip(done, committed, strict=True):
                if took_effect and failure and batch.attempt == 1:  # only now: input also goes when a run ends under us
                    where = {"run": batch.run, "batch": batch.name, "stage": self._stage}
                    log.error("A batch failed", exc_info=failure, extra=where)
            return

    def _pass_on(self, transaction: Transaction, batch: Batch, output: Output) -> None:
        transaction.add("HINCRBY", keys.passed(batch.run), self._stage.value, 1)
        transaction.add("HINCRBY", keys.METRICS, f"batches:{self._stage}", 1)
        if output.tally is not None:
            if batch.has_payload:
                output.tally.checksum = payloads.batch_checksum(output.data, batch.span.first_byte)
                transaction.add("SETRANGE", keys.received(batch.run), batch.span.first_byte, output.data.tobytes())
            transaction.add("HINCRBY", keys.METRICS, "bits", batch.span.bits)
            self._ledger.settle(transaction, batch, output.tally)
            return
        transaction.add("SET", keys.wire(keys.ledger(batch)), output.data.tobytes())
        changes = {"stage": _NEXT_STAGE[self._stage], "attempt": 0, "last_error": None}
        onward = batch.model_copy(update=changes | {"channel_errors": output.channel_errors})
        if batch.delay and self._stage is Stage.CHANNEL:
            self._ledger.hold(transaction, onward, server_time(self._connection) + batch.delay)
        else:
            self._ledger.send(transaction, onward)
