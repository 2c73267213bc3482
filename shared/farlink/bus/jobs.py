"""What an RQ job does: read its ledger entry, run one stage on the entry's batches, and commit the output.

The job's id names the entry. The commit is a compare-and-set on that entry, so a stale or duplicate job does nothing.
Here `batch` is the entry, which may cover several batches, and `wire` is the symbols that the last stage left in Redis.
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
from farlink.bus.compiling import BackgroundCompiler, StillCompiling
from farlink.bus.connection import Connection, RedisError, round_trip, server_time
from farlink.bus.errors import warn_once
from farlink.bus.ledger import Ledger
from farlink.bus.matrices import serve_matrices
from farlink.bus.transaction import Transaction
from farlink.bus.work import Output, StageFunction, Task, link_of
from farlink.errors import InputError, ServiceError
from farlink.kernels.arrays import Packed
from farlink.kernels.jit import compiling_seconds
from farlink.link.payload import bytes_to_array
from farlink.schemas.messages import Batch, JobResult, Stage

log = logging.getLogger("farlink.worker")

RETRY_SECONDS = 0.2  # between tries of a command that Redis did not accept
_NEXT_STAGE = {Stage.ENCODE: Stage.CHANNEL, Stage.CHANNEL: Stage.DECODE}
_HOLD_SECONDS = 0.2  # before a job that failed, or needs a kernel, is queued again
_MAX_DISCONNECTS = 5  # on one commit, while Redis answers other commands


@dataclass
class JobContext:
    """What the jobs of one worker share."""

    connection: Connection
    compiler: BackgroundCompiler | None = None
    """Without one, a job compiles its kernels itself."""
    computing_since: float | None = None
    """When the current computation began, by the monotonic clock, for the watchdog. None between computations."""
    is_stopping: bool = False
    deletes_jobs: bool = True
    """Whether a job deletes RQ's record of itself as it commits. A plain RQ worker needs that record afterwards."""

    @functools.cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.connection)


job_context: ContextVar[JobContext | None] = ContextVar("job_context", default=None)
"""Set by farlink's own worker. Under a plain `rq worker`, each job makes one."""


def stage_job(stage: Stage) -> Callable[[StageFunction], Callable[[], None]]:
    """A decorator that turns a function of one batch into an RQ job function, which takes no arguments."""

    def decorate(function: StageFunction) -> Callable[[], None]:
        @functools.wraps(function, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def run_job() -> None:
            job = rq.get_current_job()
            assert job is not None, "only an RQ worker can call a job function"
            if (context := job_context.get()) is None:
                context = JobContext(job.connection, deletes_jobs=False)
                serve_matrices(job.connection)
            _StageJob(stage, function, context, job.id).run()

        return run_job

    return decorate


class _StageJob:
    """One execution of one job."""

    def __init__(self, stage: Stage, function: StageFunction, context: JobContext, job_id: str) -> None:
        self._stage = stage
        self._function = function
        self._context = context
        self._connection = context.connection
        self._ledger = context.ledger
        self._job_id = job_id
        self._key = keys.ledger_of_job(job_id)

    def run(self) -> None:
        """Do the job, unless it is stale. If the stage fails, record that in the ledger and then re-raise for RQ."""
        (reply,) = round_trip(self._connection, ("MGET", self._key, keys.wire(self._key)))
        self._entry, wire = reply
        batch = Batch.model_validate_json(self._entry) if self._entry else None
        # A job is stale if its run has ended, if it was resent under a new id, or if farlink did not queue it.
        is_current = batch is not None and batch.job_id == self._job_id and batch.stage is self._stage
        is_committed = batch is not None and is_current and self._attempt(batch, wire)
        if not is_committed and self._context.deletes_jobs:
            cleanup = Transaction()
            self._ledger.forget_job(cleanup, self._job_id)
            cleanup.commit(self._connection)

    def _attempt(self, batch: Batch, wire: bytes | None) -> bool:
        """Compute and commit the stage. Returns False if the ledger entry changed meanwhile."""
        transaction = self._transaction()
        if self._context.deletes_jobs:
            self._ledger.forget_job(transaction, self._job_id)
        try:
            if wire is None and self._stage is not Stage.ENCODE:
                self._restart_from_encoder(transaction, batch)
            else:
                self._store_outputs(transaction, batch, *self._compute(batch, wire))
            return self._commit(transaction)
        except StillCompiling:
            self._hold_briefly(transaction, batch)
            return self._commit(transaction)
        except RedisError:
            raise
        except Exception as error:
            if self._record_failure(batch, error):  # False if the run has ended, which deletes its input
                raise
            return False

    def _transaction(self) -> Transaction:
        """A new transaction that commits only if the ledger entry is still as this job read it."""
        transaction = Transaction()
        transaction.require("GET", self._key, equals=self._entry)
        return transaction

    def _compute(self, batch: Batch, wire: bytes | None) -> tuple[list[Output], float]:
        """Run the stage on each batch. Returns the outputs, and the seconds taken apart from compiling."""
        context = self._context
        payload = self._read_payload(batch)
        context.computing_since = time.monotonic()
        try:
            with context.compiler.compile_in_background(batch) if context.compiler else contextlib.nullcontext():
                tasks = list(self._tasks(batch, wire, payload))
                started = time.monotonic()
                compiled_before = compiling_seconds()
                outputs = list(map(self._function, tasks))
            return outputs, time.monotonic() - started - (compiling_seconds() - compiled_before)
        finally:
            context.computing_since = None

    def _read_payload(self, batch: Batch) -> Packed | None:
        """This job's bytes of the user's file; None in a sweep, and at the channel stage, which needs none."""
        if not batch.has_payload or self._stage is Stage.CHANNEL:
            return None
        byte_range = batch.span.bytes
        (content,) = round_trip(
            self._connection, ("GETRANGE", keys.original(batch.run), byte_range.start, byte_range.stop - 1)
        )
        return _checked_array(content, byte_range.stop - byte_range.start)

    def _tasks(self, batch: Batch, wire: bytes | None, payload: Packed | None) -> Iterator[Task]:
        """Split the job's input into one task for each batch."""
        link = link_of(batch.code, batch.channel, batch.seed, batch.method)
        spans = list(batch.spans())
        is_received = self._stage is Stage.DECODE
        sizes = [0 if self._stage is Stage.ENCODE else link.wire_bytes(span.blocks, is_received) for span in spans]
        wires = np.split(_checked_array(wire if sizes[0] else b"", sum(sizes)), np.cumsum(sizes)[:-1])
        errors = batch.channel_errors_by_batch or [batch.channel_errors] * len(spans)
        for span, span_wire, span_errors in zip(spans, wires, errors, strict=True):
            start = span.first_byte - batch.span.first_byte
            span_payload = None if payload is None else payload[start : start + (span.bits + 7) // 8]
            yield Task(link, span, span_wire, span_payload, span_errors)

    def _store_outputs(self, transaction: Transaction, batch: Batch, outputs: list[Output], seconds: float) -> None:
        """Add the commands that store the outputs, count them, and hand them to the next stage."""
        transaction.add("HINCRBY", keys.passed(batch.run), self._stage.value, len(outputs))
        transaction.add("HINCRBY", keys.METRICS, f"batches:{self._stage}", 1)
        transaction.add("HINCRBYFLOAT", keys.METRICS, f"seconds:{self._stage}", seconds)
        slowest = max(batch.slowest_stage_seconds, seconds)
        if self._stage is Stage.DECODE:
            self._store_result(transaction, batch, outputs, slowest)
            return
        is_delayed = bool(batch.delay) and self._stage is Stage.CHANNEL
        # Recomputing symbols is cheaper than writing them to the AOF, unless it would repeat the light-time delay.
        transaction.set_large(keys.wire(self._key), _concatenate(outputs), is_durable=is_delayed)
        next_entry = _at_stage(batch, _NEXT_STAGE[self._stage])
        next_entry.channel_errors_by_batch = [output.channel_errors for output in outputs]
        next_entry.slowest_stage_seconds = slowest
        if is_delayed:
            self._ledger.hold(transaction, next_entry, server_time(self._connection) + batch.delay)
        else:
            self._ledger.send(transaction, next_entry)

    def _store_result(self, transaction: Transaction, batch: Batch, outputs: list[Output], seconds: float) -> None:
        """Add the commands that store the decoded bytes and error counts, and close the ledger entry."""
        tallies = [output.tally for output in outputs if output.tally]
        if batch.has_payload:
            for tally, output, span in zip(tallies, outputs, batch.spans(), strict=True):
                tally.checksum = payloads.batch_checksum(output.data, span.first_byte)
            transaction.add("SETRANGE", keys.received(batch.run), batch.span.first_byte, _concatenate(outputs))
        transaction.add("HINCRBY", keys.METRICS, "bits", batch.span.bits)
        self._ledger.settle(transaction, batch, JobResult(tallies=tallies, slowest_stage_seconds=seconds))

    def _restart_from_encoder(self, transaction: Transaction, batch: Batch) -> None:
        """Send the job back to the encoder: its symbols were kept out of the AOF, and Redis has restarted."""
        stages = list(Stage)
        for stage in stages[: stages.index(self._stage)]:
            transaction.add("HINCRBY", keys.passed(batch.run), stage.value, -len(list(batch.spans())))
        self._ledger.send(transaction, _at_stage(batch, Stage.ENCODE))

    def _record_failure(self, batch: Batch, error: Exception) -> bool:
        """Store the error in the ledger, for the reconciler to retry or fail. Returns whether that committed."""
        if isinstance(error, InputError):  # a plug-in that is missing or breaks the contract would do no better again
            batch.refusal = str(error)
        else:
            batch.last_error = f"{type(error).__name__}: {error}"
            batch.attempt += 1
        transaction = self._transaction()
        self._hold_briefly(transaction, batch)
        is_recorded = self._commit(transaction)
        if is_recorded and batch.attempt == 1:
            log_fields = {"run": batch.run, "batch": batch.name, "stage": self._stage}
            log.error("A batch failed", exc_info=error, extra=log_fields)
        return is_recorded

    def _hold_briefly(self, transaction: Transaction, batch: Batch) -> None:
        """Add the commands that have the gateway queue this job again after a short delay."""
        self._ledger.hold(transaction, batch, server_time(self._connection) + _HOLD_SECONDS)

    def _commit(self, transaction: Transaction) -> bool:
        """Commit, retrying through outages and refusals so that they cost no attempt and no recomputation.

        Returns whether the transaction's conditions held.
        """
        disconnects = 0
        while True:
            try:
                return transaction.commit(self._connection)
            except RedisError as error:
                if self._context.is_stopping:
                    raise
                was_dropped = isinstance(error, redis.ConnectionError) and self._redis_answers()
                disconnects = disconnects + 1 if was_dropped else 0
                if disconnects == _MAX_DISCONNECTS:
                    cause = "Redis hangs up on its output, as it does on a value past proto-max-bulk-len"
                    raise ServiceError(cause) from None
                if not disconnects:
                    warn_once(error)
                time.sleep(RETRY_SECONDS)

    def _redis_answers(self) -> bool:
        try:
            return bool(round_trip(self._connection, ("PING",)))
        except RedisError:
            return False


def _at_stage(batch: Batch, stage: Stage) -> Batch:
    """A copy of a ledger entry for its first attempt at `stage`."""
    return batch.model_copy(update={"stage": stage, "attempt": 0, "last_error": None})


def _checked_array(data: bytes | None, size: int) -> Packed:
    """View bytes from Redis as an array. Raises `ValueError` unless there are exactly `size` of them."""
    if data is None or len(data) != size:
        raise ValueError(f"the batch's input should be {size} bytes, but Redis holds {len(data or b'')}")
    return bytes_to_array(data)


def _concatenate(outputs: list[Output]) -> memoryview:
    """The outputs' data, concatenated into one contiguous buffer."""
    data = np.concatenate([output.data for output in outputs]) if len(outputs) > 1 else outputs[0].data
    return np.ascontiguousarray(data).data
