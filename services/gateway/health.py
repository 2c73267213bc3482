"""Routes for orchestrators and monitoring. They need no token and tell nothing about any run."""

from farlink.bus.server import Server
from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST

from .metrics import exposition
from .run_service import PROBLEMS, Service

router = APIRouter(tags=["operations"], responses={503: PROBLEMS[503]})


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def alive() -> dict[str, str]:
    """200 while the gateway runs."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
def ready(service: Service) -> dict[str, str]:
    """200 while Redis can take a run, the gateway is moving its runs on, and a worker of each stage answers."""
    if unfit := Server.read(service.store.connection).unfit:
        service.dispatcher.trouble = unfit  # so that runs say so too, before the conductor's next look
    if trouble := unfit or service.dispatcher.trouble or service.dispatcher.stall:
        raise HTTPException(503, trouble)
    if missing := service.store.live_workers.missing_stages:
        raise HTTPException(503, f"no worker answers for: {', '.join(missing)}")
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(service: Service) -> Response:
    """Prometheus metrics for the whole system."""
    return Response(exposition(service.store), media_type=CONTENT_TYPE_LATEST)
