"""The gateway, put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import farlink
from farlink.settings import Settings
from farlink.subprocesses import pulse
from fastapi import FastAPI

from . import catalogue, health, lessons, matrices, sweeps, thresholds, transmissions
from .middleware import Guard
from .pages import add_pages
from .problems import answer_errors_as_problems
from .run_service import RunService


async def _keep_pulsing() -> None:
    """From the event loop, since that is what must not hang."""
    while True:
        pulse()
        await asyncio.sleep(1)


def create_app(settings: Settings) -> FastAPI:
    service = RunService(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        pulsing = asyncio.create_task(_keep_pulsing())
        with service.open():
            yield
        pulsing.cancel()

    app = FastAPI(
        title="farlink",
        version=farlink.__version__,
        summary="Send pictures over an emulated deep-space link, and measure error rates.",
        lifespan=lifespan,
        docs_url=None,  # FastAPI's own pages load scripts from the internet
        redoc_url=None,
    )
    app.state.service = service
    for routes in (transmissions, sweeps, thresholds, matrices, catalogue, lessons, health):
        app.include_router(routes.router)
    add_pages(app)
    answer_errors_as_problems(app)
    app.add_middleware(Guard, settings=settings, redis_is_down=lambda: service.dispatcher.redis_is_down)
    return app
