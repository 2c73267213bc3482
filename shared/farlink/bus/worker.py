"""The process that each stage's service runs: an RQ worker, with a heartbeat thread and two watchdog threads."""

import contextlib
import faulthandler
import gc
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Callable

from farlink.bus import keys
from farlink.bus.compiling import BackgroundCompiler, warm_up
from farlink.bus.connection import Connection, RedisError, configured_url, connect
from farlink.bus.errors import warn_once
from farlink.bus.heartbeats import HEARTBEAT_SECONDS, Heartbeat
from farlink.bus.jobs import JobContext
from farlink.bus.logs import log_as_json
from farlink.bus.matrices import serve_matrices
from farlink.bus.rq_worker import StageWorker
from farlink.errors import FarlinkError
from farlink.schemas.messages import Stage
from farlink.settings import load_settings
from farlink.subprocesses import exit_with_parent, send_heartbeat

log = logging.getLogger("farlink.worker")

_ABANDON_AFTER_SECONDS = 5  # a shorter job costs less to finish than a worker does to restart


def serve(service: str, stage: Stage, job_function: Callable[[], None]) -> None:
    """Run a stage's worker until it is told to stop."""
    exit_with_parent()
    log_as_json(service)
    try:
        settings = load_settings()
        url = configured_url(settings)
        lease_connection = connect(url)
    except FarlinkError as error:
        log.error("%s", error)
        sys.exit(2)
    serve_matrices(lease_connection)
    warm_up(stage, "uncoded", "bsc:p=0")
    gc.freeze()  # or every full collection walks all that was imported
    gc.enable()
    compiler = BackgroundCompiler()
    context = JobContext(connect(url), compiler)
    worker = StageWorker(stage, job_function, context, settings)
    threading.Thread(target=_publish_heartbeats, args=(stage, worker, compiler, lease_connection), daemon=True).start()
    threading.Thread(target=_abandon_ended_runs, args=(worker, context, lease_connection), daemon=True).start()
    threading.Thread(target=_watchdog, args=(context, settings.batch_timeout_seconds), daemon=True).start()
    log.info("Ready", extra={"stage": stage})
    worker.serve()


def _publish_heartbeats(
    stage: Stage, worker: StageWorker, compiler: BackgroundCompiler, connection: Connection
) -> None:
    """Publish heartbeats for ever, which renew the lease on the worker's current job."""
    topic = keys.Topics(connection).heartbeats
    host = socket.gethostname()
    while True:
        heartbeat = Heartbeat(
            worker=worker.name,
            stage=stage,
            host=host,
            job_ids=worker.job_ids,
            compiling=compiler.is_busy,
            waiting_runs=compiler.waiting_runs,
        )
        try:
            connection.publish(topic, heartbeat.model_dump_json())
        except RedisError as error:
            warn_once(error)
        time.sleep(HEARTBEAT_SECONDS)


def _abandon_ended_runs(worker: StageWorker, context: JobContext, connection: Connection) -> None:
    """Exit the process if it is deep in a job whose run has ended, since a kernel cannot be interrupted."""
    while True:
        time.sleep(1)
        job_ids, since = worker.job_ids, context.computing_since
        if not job_ids or since is None or time.monotonic() - since < _ABANDON_AFTER_SECONDS:
            continue
        with contextlib.suppress(RedisError):
            # The entry also goes when the job commits, so the same computation must still be under way.
            if not connection.exists(keys.ledger_of_job(job_ids[0])) and context.computing_since == since:
                log.warning("The run of a long job has ended; exiting, so that another worker can be started")
                os._exit(1)


def _watchdog(context: JobContext, timeout: float) -> None:
    """Exit the process if a computation takes over `timeout` seconds, since a kernel cannot be interrupted.

    Also sends the supervisor its heartbeat.
    """
    rearm_at = 0.0
    while True:
        send_heartbeat()
        now = time.monotonic()
        if now - (context.computing_since or now) > timeout:
            log.error("A batch took over %g s; exiting, so that another worker can be started", timeout)
            os._exit(1)
        if now >= rearm_at:  # this watchdog works even if something never lets go of the GIL
            rearm_at = now + 5
            faulthandler.dump_traceback_later(timeout + 10, exit=True)
        time.sleep(HEARTBEAT_SECONDS)
