"""`/v1/sweeps`: measuring error rates."""

from farlink.bus.runs import StoredRun
from farlink.bus.work import link_of
from farlink.errors import LimitError
from farlink.harness.grid import listed
from farlink.harness.sweeping import describe_sweep, plan_sweep
from farlink.harness.tables import csv_text
from farlink.schemas.requests import SweepRequest
from farlink.schemas.results import Sweep
from fastapi import APIRouter, Response
from fastapi.concurrency import run_in_threadpool

from .desk import PROBLEMS, AtDesk, Desk, Wait

router = APIRouter(prefix="/v1/sweeps", tags=["sweeps"], responses=PROBLEMS)

_KIND = "sweep"


@router.post("", status_code=202, responses={200: {"model": Sweep, "description": "It ended within `wait`."}})
async def start_a_sweep(request: SweepRequest, desk: AtDesk, response: Response, wait: Wait = 0) -> Sweep:
    """Measure each code on each channel, at each value of the varied options."""
    run = await desk.acknowledge(await run_in_threadpool(_admit, request, desk), wait, response)
    return await run_in_threadpool(_describe, run)


@router.get("/{id}")
async def read_a_sweep(id: str, desk: AtDesk, wait: Wait = 0) -> Sweep:
    """Its status, and the points so far."""
    return await run_in_threadpool(_describe, await desk.follow(id, _KIND, wait))


@router.delete("/{id}")
def cancel_or_delete_a_sweep(id: str, desk: AtDesk) -> Sweep:
    """Cancel it, keeping the points so far or, if it has ended, delete it."""
    return _describe(desk.remove(id, _KIND))


@router.get("/{id}/results.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def points_as_csv(id: str, desk: AtDesk, wait: Wait = 0) -> Response:
    """One row a point."""
    return Response(csv_text(await read_a_sweep(id, desk, wait)), media_type="text/csv")


@router.get("/{id}/plot.svg", response_class=Response, responses={200: {"content": {"image/svg+xml": {}}}})
async def points_as_a_plot(id: str, desk: AtDesk, wait: Wait = 0) -> Response:
    """The waterfall plot."""
    return Response(await run_in_threadpool(_svg, await read_a_sweep(id, desk, wait)), media_type="image/svg+xml")


def _admit(request: SweepRequest, desk: Desk) -> StoredRun:
    longest = desk.settings.max_sweep_seconds
    if (request.max_seconds or 0) > longest:
        raise LimitError(f"max_seconds is past the limit of {longest:g} (FARLINK_MAX_SWEEP_SECONDS)", "max_seconds")
    record, plan, links = plan_sweep(
        request.codes, listed(request.channel, "channel"), request, desk.settings.max_points
    )
    for link in links:
        desk.check_iterations(link.code)
    plan.max_seconds = plan.max_seconds or longest
    largest = max(link.wire_bytes(point.full_batch, True) for link, point in zip(links, plan.points, strict=True))
    return desk.store.admit(record, plan, None, desk.store.window * largest)


def _describe(run: StoredRun) -> Sweep:
    links = [link_of(point.code, point.channel, run.record.seed) for point in run.plan.points]
    result = describe_sweep(run.record, run.plan, run.status, links)
    result.error = run.error
    return result


def _svg(result: Sweep) -> bytes:
    from farlink.harness import figures, waterfall

    return figures.rendered(waterfall.waterfall(result), "svg")
