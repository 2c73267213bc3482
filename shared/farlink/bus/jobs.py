"""What an RQ job does: read its ledger entry, run one stage on the entry's batches, and commit the output.

The job's id names the entry. The commit requires the entry to be unchanged, so a stale or repeated job does nothing.
"""

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import redis
import rq

from farlink.bus import keys, payloads
from farlink.bus.compiling import Compiler, StillCompiling
from farlink.bus.connection import Connection, RedisError, ask, server_time
from farlink.bus.errors import warn_once
from farlink.bus.ledger import Ledger
from farlink.bus.matrices import serve_matrices
from farlink.bus.transaction import Transaction
from farlink.bus.work import Output, StageFunction, Task, link_of
from farlink.errors import InputError, ServiceError
from farlink.kernels.arrays import Packed
from farlink.kernels.jit import compiling_seconds
from farlink.link.payload import as_array
from farlink.schemas.messages import Batch, JobResult, Stage

log = logging.getLogger("farlink.worker")

RETRY_SECONDS = 0.2
_NEXT_STAGE = {Stage.ENCODE: Stage.CHANNEL, Stage.CHANNEL: Stage.DECODE}
_COMPILE_POLL_SECONDS = 0.2
_MOST_HANG_UPS = 5  # on one commit, while Redis answers other commands


@dataclass
class JobContext:
    """What the jobs of one worker share."""

    connection: Connection
    compiler: Compiler | None = None
    """Without one, a job compiles its kernels itself."""
    computing_since: float | None = None
    is_stopping: bool = False

    @functools.cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.connection)


job_context: ContextVar[JobContext | None] = ContextVar("job_context", default=None)
"""Set by farlink's own worker. Under a plain `rq worker`, each job makes one."""


def stage_job(stage: Stage) -> Callable[[StageFunction], Callable[[], None]]:
    """Make a function of one batch into an RQ job function, which takes no arguments."""

    def decorate(function: StageFunction) -> Callable[[], None]:
        @functools.wraps(function, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def run_job() -> None:
            job = rq.get_current_job()
            assert job is not None, "only an RQ worker can call a job function"
            if (context := job_context.get()) is None:
                context = JobContext(job.connection)
                serve_matrices(job.connection)
            _StageJob(stage, function, context, job.id).run()

        return run_job

    return decorate


class _StageJob:
    def __init__(self, stage: Stage, function: StageFunction, context: JobContext, job_id: str) -> None:
        self._stage = stage
        self._function = function
        self._context = context
        self._connection = context.connection
        self._ledger = context.ledger
        self._job_id = job_id
        self._key = keys.ledger_of_job(job_id)

    def run(self) -> None:
        """Raises if the stage failed, once the ledger has the failure and the next attempt."""
        (self._entry, wire), *_ = ask(self._connection, ("MGET", self._key, keys.wire(self._key)))
        batch = Batch.model_validate_json(self._entry) if self._entry else None
        # Otherwise its run has ended, it was sent again, or it is not ours.
        is_owed = batch is not None and batch.job_id == self._job_id and batch.stage is self._stage
        if not (batch and is_owed and self._attempt(batch, wire)):
            tidying = Transaction()
            self._ledger.forget_job(tidying, self._job_id)
            tidying.commit(self._connection)

    def _attempt(self, batch: Batch, wire: bytes | None) -> bool:
        """Whether the ledger took the outcome."""
        transaction = self._transaction()
        self._ledger.forget_job(transaction, self._job_id)
        try:
            if wire is None and self._stage is not Stage.ENCODE:
                self._start_over(transaction, batch)
            else:
                self._pass_on(transaction, batch, *self._compute(batch, wire))
            return self._commit(transaction)
        except StillCompiling:
            self._hold_briefly(transaction, batch)
            return self._commit(transaction)
        except RedisError:
            raise
        except Exception as error:
            if self._record_failure(batch, error):  # it does not if the input went because the run had ended
                raise
            return False

    def _transaction(self) -> Transaction:
        transaction = Transaction()
        transaction.require("GET", self._key, gives=self._entry)
        return transaction

    def _compute(self, batch: Batch, wire: bytes | None) -> tuple[list[Output], float]:
        """Each batch's output, and the seconds that they took."""
        context, payload = self._context, self._read_payload(batch)
        context.computing_since = time.monotonic()
        try:
            with context.compiler.elsewhere(batch) if context.compiler else contextlib.nullcontext():
                tasks = list(self._tasks(batch, wire, payload))
                started, compiled_before = time.monotonic(), compiling_seconds()
                outputs = list(map(self._function, tasks))
            return outputs, time.monotonic() - started - (compiling_seconds() - compiled_before)
        finally:
            context.computing_since = None

    def _read_payload(self, batch: Batch) -> Packed | None:
        if not batch.has_payload or self._stage is Stage.CHANNEL:
            return None
        place = batch.span.bytes
        (content,) = ask(self._connection, ("GETRANGE", keys.original(batch.run), place.start, place.stop - 1))
        return _whole(content, place.stop - place.start)

    def _tasks(self, batch: Batch, wire: bytes | None, payload: Packed | None) -> Iterator[Task]:
        link = link_of(batch.code, batch.channel, batch.seed, batch.method)
        spans = list(batch.spans())
        is_received = self._stage is Stage.DECODE
        sizes = [0 if self._stage is Stage.ENCODE else link.wire_bytes(span.blocks, is_received) for span in spans]
        wires = np.split(_whole(wire if sizes[0] else b"", sum(sizes)), np.cumsum(sizes)[:-1])
        errors = batch.channel_errors_by_batch or [batch.channel_errors] * len(spans)
        for span, its_wire, its_errors in zip(spans, wires, errors, strict=True):
            start = span.first_byte - batch.span.first_byte
            its_payload = None if payload is None else payload[start : start + (span.bits + 7) // 8]
            yield Task(link, span, its_wire, its_payload, its_errors)

    def _pass_on(self, transaction: Transaction, batch: Batch, outputs: list[Output], seconds: float) -> None:
        transaction.add("HINCRBY", keys.passed(batch.run), self._stage.value, len(outputs))
        transaction.add("HINCRBY", keys.METRICS, f"batches:{self._stage}", 1)
        transaction.add("HINCRBYFLOAT", keys.METRICS, f"seconds:{self._stage}", seconds)
        slowest = max(batch.slowest_stage_seconds, seconds)
        if self._stage is Stage.DECODE:
            self._settle(transaction, batch, outputs, slowest)
            return
        is_delayed = bool(batch.delay) and self._stage is Stage.CHANNEL
        # Symbols are quicker to compute again than to log, unless that would take the light time again.
        transaction.set_large(keys.wire(self._key), _joined(outputs), is_logged=is_delayed)
        onward = _at_stage(batch, _NEXT_STAGE[self._stage])
        onward.channel_errors_by_batch = [output.channel_errors for output in outputs]
        onward.slowest_stage_seconds = slowest
        if is_delayed:
            self._ledger.hold(transaction, onward, server_time(self._connection) + batch.delay)
        else:
            self._ledger.send(transaction, onward)

    def _settle(self, transaction: Transaction, batch: Batch, outputs: list[Output], seconds: float) -> None:
        tallies = [output.tally for output in outputs if output.tally]
        if batch.has_payload:
            for tally, output, span in zip(tallies, outputs, batch.spans(), strict=True):
                tally.checksum = payloads.batch_checksum(output.data, span.first_byte)
            transaction.add("SETRANGE", keys.received(batch.run), batch.span.first_byte, _joined(outputs))
        transaction.add("HINCRBY", keys.METRICS, "bits", batch.span.bits)
        self._ledger.settle(transaction, batch, JobResult(tallies=tallies, slowest_stage_seconds=seconds))

    def _start_over(self, transaction: Transaction, batch: Batch) -> None:
        """Redis has restarted, and the symbols were not in its log."""
        for stage in list(Stage)[: list(Stage).index(self._stage)]:
            transaction.add("HINCRBY", keys.passed(batch.run), stage.value, -len(list(batch.spans())))
        self._ledger.send(transaction, _at_stage(batch, Stage.ENCODE))

    def _record_failure(self, batch: Batch, error: Exception) -> bool:
        if isinstance(error, InputError):  # a plug-in that is missing or breaks the contract would do no better again
            batch.refusal = str(error)
        else:
            batch.last_error = f"{type(error).__name__}: {error}"
            batch.attempt += 1
        transaction = self._transaction()
        self._hold_briefly(transaction, batch)
        is_recorded = self._commit(transaction)
        if is_recorded and batch.attempt == 1:
            where = {"run": batch.run, "batch": batch.name, "stage": self._stage}
            log.error("A batch failed", exc_info=error, extra=where)
        return is_recorded

    def _hold_briefly(self, transaction: Transaction, batch: Batch) -> None:
        self._ledger.hold(transaction, batch, server_time(self._connection) + _COMPILE_POLL_SECONDS)

    def _commit(self, transaction: Transaction) -> bool:
        """Wait out an outage or a refusal, which so costs the batch no attempt and is not computed again."""
        hang_ups = 0
        while True:
            try:
                return transaction.commit(self._connection)
            except RedisError as error:
                if self._context.is_stopping:
                    raise
                hang_ups = hang_ups + 1 if isinstance(error, redis.ConnectionError) and self._redis_answers() else 0
                if hang_ups == _MOST_HANG_UPS:
                    cause = "Redis hangs up on its output, as it does on a value past proto-max-bulk-len"
                    raise ServiceError(cause) from None
                if not hang_ups:
                    warn_once(error)
                time.sleep(RETRY_SECONDS)

    def _redis_answers(self) -> bool:
        try:
            return bool(ask(self._connection, ("PING",)))
        except RedisError:
            return False


def _at_stage(batch: Batch, stage: Stage) -> Batch:
    return batch.model_copy(update={"stage": stage, "attempt": 0, "last_error": None})


def _whole(data: bytes | None, size: int) -> Packed:
    if data is None or len(data) != size:
        raise ValueError(f"the batch's input should be {size} bytes, but Redis holds {len(data or b'')}")
    return as_array(data)


def _joined(outputs: list[Output]) -> memoryview:
    whole = np.concatenate([output.data for output in outputs]) if outputs[1:] else outputs[0].data
    return np.ascontiguousarray(whole).data
