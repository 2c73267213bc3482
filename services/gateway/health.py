"""Routes for orchestrators and monitoring. They need no token and tell nothing about any run."""

from farlink.bus.server import ServerInfo
from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST

from .metrics import exposition
from .run_service import ERROR_RESPONSES, Service

router = APIRouter(tags=["operations"], responses={503: ERROR_RESPONSES[503]})


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def alive() -> dict[str, str]:
    """Liveness probe: answer 200 while the gateway is running."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
def ready(service: Service) -> dict[str, str]:
    """Readiness probe: answer 200 if runs can be done now, or else 503 with the cause.

    That needs a Redis that can accept runs, a gateway that is advancing them, and a live worker for each stage.
    """
    if unsafe_reason := ServerInfo.read(service.store.connection).unsafe_reason:
        service.dispatcher.fault = unsafe_reason  # so that runs say so too, before the dispatcher's next round
    if fault := unsafe_reason or service.dispatcher.fault or service.dispatcher.stall_message:
        raise HTTPException(503, fault)
    if missing := service.store.live_workers.missing_stages:
        raise HTTPException(503, f"no worker answers for: {', '.join(missing)}")
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(service: Service) -> Response:
    """Report Prometheus metrics for the whole system."""
    return Response(exposition(service.store), media_type=CONTENT_TYPE_LATEST)
