"""Routes for orchestrators and monitoring. They need no token and tell nothing about any run."""

from farlink.bus.heartbeats import missing_stages
from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST

from .desk import PROBLEMS, AtDesk
from .metrics import exposition
from .problems import REDIS_IS_DOWN

router = APIRouter(tags=["operations"], responses={503: PROBLEMS[503]})


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """200 while the gateway runs."""
    return {"status": "ok"}


@router.get("/readyz")
def ready(desk: AtDesk) -> dict[str, str]:
    """200 once Redis and a worker of each stage answer."""
    if desk.conductor.redis_is_down:
        raise HTTPException(503, REDIS_IS_DOWN)
    if missing := missing_stages(desk.store.connection):
        raise HTTPException(503, f"no worker answers for: {', '.join(missing)}")
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(desk: AtDesk) -> Response:
    """Prometheus metrics for the whole system."""
    return Response(exposition(desk.store), media_type=CONTENT_TYPE_LATEST)
