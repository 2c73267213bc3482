"""What the routes for runs have in common: admit, look up, wait, cancel."""

import asyncio
import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Annotated, Any

from farlink.bus import matrices, retention
from farlink.bus.connection import RedisError, configured_url, connect
from farlink.bus.dispatcher import Dispatcher
from farlink.bus.runs import RunStore, Submission
from farlink.bus.stored import POINT_BYTES, StoredRun
from farlink.codes.base import Code
from farlink.codes.ldpc.matrix import MatrixCode
from farlink.errors import LimitError, SpecError
from farlink.harness.plan import Plan
from farlink.link.stages import Link
from farlink.schemas.records import RunRecord
from farlink.schemas.results import Status
from farlink.settings import Settings
from fastapi import Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from .batcher import Batcher, caught
from .formulas import Describer, planned
from .long_polls import LongPolls
from .metrics import ACCEPTED
from .problems import MEDIA_TYPE, Problem
from .slow_work import SlowWork

MAX_WAIT_SECONDS = 3600
_HEAVY_THREADS = 2  # each can take a gigabyte for a picture, and keeps much of what it has once taken
_LARGE_DOWNLOADS = 16

Wait = Annotated[
    float, Query(ge=0, le=MAX_WAIT_SECONDS, description="Hold the reply until the run ends, at most this many seconds.")
]
_PROBLEM = {"content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
PROBLEMS: dict[int | str, dict[str, Any]] = {
    "4XX": {"description": "The request is wrong, past a limit, or must wait its turn (429).", **_PROBLEM},
    422: {"description": "A field is wrong.", **_PROBLEM},
    503: {"description": "Redis is not answering, or refuses.", **_PROBLEM},
    507: {"description": "A disk or Redis is full, and no room is coming.", **_PROBLEM},
}


class RunService:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = RunStore(connect(configured_url(settings)), settings)
        self._read: Batcher[str, StoredRun | None] = Batcher(self.store.read)
        self.admit_small: Batcher[Callable[[], Submission], StoredRun] = Batcher(self._admit_each)
        self.light_work: Batcher[Callable[[], bytes], bytes] = Batcher(lambda jobs: list(map(caught, jobs)))
        self.heavy_work = ThreadPoolExecutor(_HEAVY_THREADS, "heavy")
        """For large uploads and downloads alone."""
        self.matrix_work = SlowWork("matrices", threads=1, places=4)
        self.plot_work = SlowWork("plots", threads=1, places=4)  # matplotlib draws one at a time
        self.ranking_work = SlowWork("rankings", threads=2, places=32, kept=64)
        self.lesson_work = SlowWork("lessons", threads=2, places=32)
        self.describer = Describer()
        self._rare_plans = SlowWork("plans for rare errors", threads=4, places=32)
        self.download_places = asyncio.Semaphore(_LARGE_DOWNLOADS)

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        matrices.serve_matrices(self.store.connection)
        self.waiting = LongPolls()
        self.dispatcher = Dispatcher(self.store, self.waiting.tell_ended, self.waiting.tell_active)
        self.dispatcher.start()
        try:
            yield
        finally:
            self.dispatcher.stop()
            self.heavy_work.shutdown(wait=False, cancel_futures=True)
            self.describer.stop()
            for pool in (self.matrix_work, self.plot_work, self.ranking_work, self.lesson_work, self._rare_plans):
                pool.stop()
            self.store.connection.close()

    def check_keep_seconds(self, seconds: float | None) -> None:
        if (seconds or 0) > (most := self.settings.run_ttl_seconds):
            raise LimitError(f"keep_seconds is past the limit of {most} (FARLINK_RUN_TTL_SECONDS)", "keep_seconds")

    def check_max_seconds(self, seconds: float | None) -> float:
        if (seconds or 0) > (longest := self.settings.max_sweep_seconds):
            raise LimitError(f"max_seconds is past the limit of {longest:g} (FARLINK_MAX_SWEEP_SECONDS)", "max_seconds")
        return longest

    def offer(self, record: RunRecord, plan: Plan, links: Sequence[Link], points_to_come: int) -> Submission:
        """Of a run that measures error rates."""
        largest = max(link.wire_bytes(point.full_batch, True) for link, point in zip(links, plan.points, strict=True))
        return Submission(record, plan, self.store.window * largest + points_to_come * POINT_BYTES)

    def standing(self, run: StoredRun) -> dict[str, Any]:
        """The fields of a `Run`, for such a run."""
        by_time = 0 if run.status.ended else self.store.seconds_used(run) / (run.plan.max_seconds or math.inf)
        share = min(max(run.search_driver.progress(run.plan) if run.search_driver else run.plan.progress, by_time), 1)
        where = {"status": run.status, "error": run.error, "waiting_for": self.waiting_for(run)}
        return {"id": run.record.id, "progress": share, **where}

    def check_code(self, code: Code) -> None:
        """Before a run is accepted."""
        matrix_id = str(code.options["id"]) if isinstance(code, MatrixCode) and "id" in code.options else None
        if matrix_id and not matrices.keep(self.store.connection, self.settings, matrix_id):
            raise SpecError(f"the matrix {matrix_id} has expired or was deleted; POST its file to /v1/matrices", "code")
        if isinstance(count := code.options.get("iterations"), int) and count > (most := self.settings.max_iterations):
            raise LimitError(
                f"{code.spec} runs more iterations than the limit of {most} (FARLINK_MAX_ITERATIONS)", "code"
            )

    async def find(self, run_id: str, kind: str) -> StoredRun:
        run = await self._read(run_id) if re.fullmatch("[0-9a-f]{32}", run_id) else None
        if run is None or run.record.kind != kind:
            hours = self.settings.run_ttl_seconds / 3600
            raise HTTPException(404, f"there is no such {kind}; finished runs are kept for at most {hours:g} hours")
        return run

    def admit(self, offer: Callable[[], Submission]) -> StoredRun:
        """For a run that takes a while to plan or to store, in a thread of the caller's choosing."""
        (result,) = self.store.admit([offer()])
        if isinstance(result, Exception):
            raise result
        return result

    async def admit_measurement(
        self, offer: Callable[[], Submission], max_seconds: float | None, rare: bool
    ) -> StoredRun:
        """For a sweep or a threshold search. With `rare`, planning it takes formulas for every point."""
        admit = partial(self.admit, partial(planned, offer, max_seconds))
        return await (self._rare_plans.run(admit) if rare else run_in_threadpool(admit))

    def _admit_each(self, offers: list[Callable[[], Submission]]) -> list[StoredRun | Exception]:
        made = list(map(caught, offers))
        admitted = iter(self.store.admit([offer for offer in made if isinstance(offer, Submission)]))
        return [next(admitted) if isinstance(offer, Submission) else offer for offer in made]

    def waiting_for(self, run: StoredRun) -> str | None:
        if run.status.ended:
            return None
        if self.dispatcher.trouble:
            return f"the services to recover: {self.dispatcher.trouble}"
        if self.store.is_suspended:
            return "`rq resume`, since the workers are suspended"
        if self.dispatcher.knows_the_workers and (missing := self.store.live_workers.missing_stages):
            return f"a worker: none is running for {' or '.join(missing)}"
        if any(worker.compiling for worker in self.store.live_workers.workers):
            return "a code to be compiled for this processor, which happens only the first time"
        return None

    async def acknowledge(self, request: Request, run: StoredRun, wait: float, response: Response) -> StoredRun:
        """Answer the POST of a run that was just admitted. Whatever happens now, the reply names it."""
        ACCEPTED.labels(run.record.kind).inc()
        response.headers["Location"] = f"/v1/{run.record.kind}s/{run.record.id}"
        with contextlib.suppress(RedisError, HTTPException):
            run = await self._after(request, run, wait)
        if wait and run.status.ended:
            response.status_code = 200
        return run

    async def follow(self, request: Request, run_id: str, kind: str, wait: float) -> StoredRun:
        """The run as soon as it has ended, or as it stands after `wait` seconds."""
        return await self._after(request, await self.find(run_id, kind), wait)

    async def remove(self, run_id: str, kind: str) -> StoredRun:
        """Cancel a run that is under way, keeping its counts; delete one that has ended."""
        run = await self.find(run_id, kind)
        if run.status.ended:
            await run_in_threadpool(retention.forget, self.store.connection, run_id)
            return run
        cancelled = await run_in_threadpool(lambda: self.store.advance(run_id, Status.CANCELLED) or run)
        self.waiting.tell_ended([cancelled])
        return cancelled

    async def _after(self, request: Request, run: StoredRun, wait: float) -> StoredRun:
        if run.status.ended or not wait:
            return run
        ended = await self.waiting.wait(request, run.record.id, wait, self.store.last_seen)
        if ended is not None:
            return ended
        return await self.find(run.record.id, run.record.kind)


async def _run_service(request: Request) -> RunService:
    service: RunService = request.app.state.service
    return service


Service = Annotated[RunService, Depends(_run_service)]
