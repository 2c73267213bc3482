"""Builds the gateway's FastAPI application from its routes, middleware and error handlers."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import farlink
from farlink.settings import Settings
from farlink.subprocesses import send_heartbeat
from fastapi import FastAPI

from . import catalogue, health, lessons, matrices, sweeps, thresholds, transmissions
from .middleware import RequestGuard
from .pages import add_pages
from .problems import add_error_handlers
from .run_service import RunService


async def _send_heartbeats() -> None:
    """Send the supervisor a heartbeat every second. It runs on the event loop, so that a blocked loop is noticed."""
    while True:
        send_heartbeat()
        await asyncio.sleep(1)


def create_app(settings: Settings) -> FastAPI:
    """Build the application. It does not connect to Redis until it starts."""
    service = RunService(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        heartbeats = asyncio.create_task(_send_heartbeats())
        with service.open():
            yield
        heartbeats.cancel()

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
    add_error_handlers(app)
    app.add_middleware(RequestGuard, settings=settings, redis_is_down=lambda: service.dispatcher.redis_is_down)
    return app
