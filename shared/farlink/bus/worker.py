"""The worker that each service runs: its lanes, its heartbeat and its watchdog.

It has a lane for pictures and one for sweeps. Kernels release the GIL, so neither waits for the other.
"""

import faulthandler
import gc
import logging
import os
import secrets
import signal
import socket
import sys
import threading
import time

from farlink.bus import keys
from farlink.bus.compiling import Compiler, warm_up
from farlink.bus.connection import Connection, RedisError, configured_url, connect
from farlink.bus.heartbeats import BEAT_SECONDS, Heartbeat
from farlink.bus.lane import Lane
from farlink.bus.logs import log_as_json
from farlink.bus.matrices import serve_matrices
from farlink.bus.troubles import complain
from farlink.bus.work import StageFunction
from farlink.errors import FarlinkError
from farlink.lifeline import exit_with_parent, pulse
from farlink.schemas.messages import Stage
from farlink.settings import load_settings

log = logging.getLogger("farlink.worker")


def _keep_lease(stage: Stage, lanes: list[Lane], compiler: Compiler, connection: Connection) -> None:
    who, topic = (
        {"worker": secrets.token_hex(8), "stage": stage, "host": socket.gethostname()},
        keys.Topics(connection).beats,
    )
    while True:
        job_ids = [job_id for lane in lanes for job_id in lane.job_ids]
        heartbeat = Heartbeat(**who, job_ids=job_ids, compiling=compiler.is_busy, waiting_runs=compiler.waiting_runs)
        try:
            connection.publish(topic, heartbeat.model_dump_json())
        except RedisError as error:
            complain(error)
        time.sleep(BEAT_SECONDS)


def _watch(lanes: list[Lane], timeout: float) -> None:
    """Until the lanes have stopped. A kernel cannot be interrupted, so one that hangs ends the process."""
    rearm_at = 0.0
    while all(lane.is_alive() for lane in lanes) or any(lane.is_alive() and lane.stopping for lane in lanes):
        pulse()
        now = time.monotonic()
        if any(now - (lane.computing_since or now) > timeout for lane in lanes):
            log.error("A batch took over %g s; exiting, so that another worker can be started", timeout)
            os._exit(1)
        if now >= rearm_at:  # this watchdog works even if something never lets go of the GIL
            rearm_at = now + 5
            faulthandler.dump_traceback_later(timeout + 10, exit=True)
        time.sleep(BEAT_SECONDS)


def serve(service: str, stage: Stage, function: StageFunction) -> None:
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
    compiler = Compiler()
    lanes = [Lane(stage, for_pictures, function, connect(url), compiler) for for_pictures in (True, False)]

    def stop(*_: object) -> None:
        for lane in lanes:
            lane.stopping = True

    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, stop)
    for thread in (
        *lanes,
        threading.Thread(target=_keep_lease, args=(stage, lanes, compiler, lease_connection), daemon=True),
    ):
        thread.start()
    log.info("Ready", extra={"stage": stage})
    _watch(lanes, settings.batch_timeout_seconds)
    sys.exit(not lanes[0].stopping)
