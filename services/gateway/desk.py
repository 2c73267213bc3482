"""What the routes for transmissions and sweeps have in common: admit, look up, wait, cancel."""

import asyncio
import contextlib
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated, Any

from farlink.bus.conductor import Conductor
from farlink.bus.connection import configured_url, connect
from farlink.bus.runs import RunStore, StoredRun
from farlink.codes.base import Code
from farlink.errors import LimitError
from farlink.schemas.results import Status
from farlink.settings import Settings
from fastapi import Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from .metrics import ACCEPTED
from .problems import MEDIA_TYPE, Problem

MAX_WAIT_SECONDS = 3600
_RECHECK_SECONDS = 0.5  # in case another gateway ended the run

Wait = Annotated[
    float, Query(ge=0, le=MAX_WAIT_SECONDS, description="Hold the reply until the run ends, at most this many seconds.")
]
_PROBLEM = {"content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
PROBLEMS: dict[int | str, dict[str, Any]] = {
    "4XX": {"description": "The request is wrong, past a limit, or must wait its turn (429).", **_PROBLEM},
    422: {"description": "A field is wrong.", **_PROBLEM},
    503: {"description": "Redis is not answering.", **_PROBLEM},
}


class Desk:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = RunStore(connect(configured_url(settings)), settings)
        self.conductor = Conductor(self.store, self._announce)
        self._waiting: defaultdict[str, list[asyncio.Future[StoredRun]]] = defaultdict(list)

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        self._loop = asyncio.get_running_loop()
        self.conductor.start()
        try:
            yield
        finally:
            self.conductor.stop()
            self.store.connection.close()

    def check_iterations(self, code: Code) -> None:
        if int(code.options.get("iterations", 0)) > (most := self.settings.max_iterations):
            raise LimitError(
                f"{code.spec} runs more iterations than the limit of {most} (FARLINK_MAX_ITERATIONS)", "code"
            )

    def find(self, run_id: str, kind: str) -> StoredRun:
        run = self.store.read(run_id) if re.fullmatch("[0-9a-f]{32}", run_id) else None
        if run is None or run.record.kind != kind:
            hours = self.settings.run_ttl_seconds / 3600
            raise HTTPException(404, f"there is no such {kind}; finished runs are kept for {hours:g} hours")
        return run

    async def acknowledge(self, run: StoredRun, wait: float, response: Response) -> StoredRun:
        """Answer the POST of a run that was just admitted."""
        ACCEPTED.labels(run.record.kind).inc()
        response.headers["Location"] = f"/v1/{run.record.kind}s/{run.record.id}"
        if wait:
            run = await self.follow(run.record.id, run.record.kind, wait)
        if wait and run.status.ended:
            response.status_code = 200
        else:
            await run_in_threadpool(self.store.wait_until_logged)
        return run

    async def follow(self, run_id: str, kind: str, wait: float) -> StoredRun:
        """The run as soon as it has ended, or as it stands after `wait` seconds."""
        deadline = time.monotonic() + wait
        ended: asyncio.Future[StoredRun] = self._loop.create_future()
        self._waiting[run_id].append(ended)
        try:
            while not ended.done():
                run = await run_in_threadpool(self.find, run_id, kind)
                if run.status.ended or (left := deadline - time.monotonic()) <= 0:
                    return run
                await asyncio.wait([ended], timeout=min(left, _RECHECK_SECONDS))
            return ended.result()
        finally:
            self._waiting[run_id].remove(ended)
            if not self._waiting[run_id]:
                del self._waiting[run_id]

    def remove(self, run_id: str, kind: str) -> StoredRun:
        """Cancel a run that is under way, keeping its counts; delete one that has ended."""
        run = self.find(run_id, kind)
        if run.status.ended:
            self.store.forget(run_id)
            return run
        run = self.store.advance(run_id, Status.CANCELLED) or run
        self._announce(run)
        return run

    def _announce(self, run: StoredRun) -> None:
        def wake() -> None:
            for future in self._waiting.get(run.record.id, ()):
                if not future.done():
                    future.set_result(run)

        self._loop.call_soon_threadsafe(wake)


async def _desk(request: Request) -> Desk:
    desk: Desk = request.app.state.desk
    return desk


AtDesk = Annotated[Desk, Depends(_desk)]
