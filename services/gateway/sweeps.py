"""`/v1/sweeps`: measuring error rates."""

import asyncio
import math
from functools import partial

from farlink.bus.runs import Offer
from farlink.bus.stored import StoredRun
from farlink.bus.work import link_of
from farlink.errors import LimitError
from farlink.harness.grid import listed
from farlink.harness.sweeping import describe_point, plan_sweep
from farlink.reports.tables import csv_text
from farlink.schemas.requests import SweepRequest
from farlink.schemas.results import Status, Sweep
from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from .desk import PROBLEMS, AtDesk, Desk, Wait

router = APIRouter(prefix="/v1/sweeps", tags=["sweeps"], responses=PROBLEMS)

_KIND = "sweep"


@router.post(
    "",
    status_code=202,
    response_model=Sweep,
    responses={200: {"model": Sweep, "description": "It ended within `wait`."}},
)
async def start_a_sweep(sweep: SweepRequest, request: Request, desk: AtDesk, wait: Wait = 0) -> Response:
    """Measure each code on each channel, at each value of the varied options."""
    accepted = Response(status_code=202)
    run = await desk.acknowledge(
        request, await run_in_threadpool(desk.admit, partial(_offer, sweep, desk)), wait, accepted
    )
    reply = await run_in_threadpool(_reply, desk, run)
    reply.status_code, reply.headers["Location"] = accepted.status_code, accepted.headers["Location"]
    return reply


@router.get("/{id}", response_model=Sweep)
async def read_a_sweep(id: str, request: Request, desk: AtDesk, wait: Wait = 0) -> Response:
    """Its status, and the points so far."""
    return await run_in_threadpool(_reply, desk, await desk.follow(request, id, _KIND, wait))


@router.delete("/{id}", response_model=Sweep)
async def cancel_or_delete_a_sweep(id: str, desk: AtDesk) -> Response:
    """Cancel it, keeping the points so far or, if it has ended, delete it."""
    return await run_in_threadpool(_reply, desk, await desk.remove(id, _KIND))


@router.get("/{id}/results.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def points_as_csv(id: str, request: Request, desk: AtDesk, wait: Wait = 0) -> Response:
    """One row a point."""
    reply = await read_a_sweep(id, request, desk, wait)
    return Response(await run_in_threadpool(lambda: csv_text(_parsed(reply))), media_type="text/csv")


@router.get("/{id}/plot.svg", response_class=Response, responses={200: {"content": {"image/svg+xml": {}}}})
async def points_as_a_plot(id: str, request: Request, desk: AtDesk, wait: Wait = 0) -> Response:
    """The waterfall plot."""
    reply = await read_a_sweep(id, request, desk, wait)
    return Response(await asyncio.wrap_future(desk.heavy_work.submit(_svg, reply)), media_type="image/svg+xml")


def _offer(request: SweepRequest, desk: Desk) -> Offer:
    longest = desk.settings.max_sweep_seconds
    if (request.max_seconds or 0) > longest:
        raise LimitError(f"max_seconds is past the limit of {longest:g} (FARLINK_MAX_SWEEP_SECONDS)", "max_seconds")
    desk.check_keep_seconds(request.keep_seconds)
    record, plan, links = plan_sweep(
        request.codes, listed(request.channel, "channel"), request, desk.settings.max_points
    )
    for code in {link.code.spec: link.code for link in links}.values():
        desk.check_code(code)
    record.keep_seconds = request.keep_seconds
    plan.max_seconds = plan.max_seconds or longest
    largest = max(link.wire_bytes(point.full_batch, True) for link, point in zip(links, plan.points, strict=True))
    return Offer(record, plan, desk.store.window * largest)


def _reply(desk: Desk, run: StoredRun) -> Response:
    """The sweep as JSON. A point is described again only when it has moved, so a poll costs next to nothing."""
    plan, points = run.plan, []
    for index, point in enumerate(plan.points):
        described, text = run.memo.get(index, (None, b""))
        if described is not point:
            if point.tally.blocks:
                link = link_of(point.code, point.channel, run.record.seed)
                text = describe_point(point, link, run.record.varied).model_dump_json().encode()
            run.memo[index] = point, text
        if text:
            points.append(text)
    by_time = 0 if run.status.ended else (desk.store.now() - run.started) / (plan.max_seconds or math.inf)
    result = Sweep(
        id=run.record.id,
        status=run.status,
        seed=run.record.seed,
        progress=min(max(plan.progress, by_time), 1),
        error=run.error,
        waiting_for=desk.waiting_for(run),
        points=[],
    )
    if run.status is Status.DONE and (blank := len(plan.points) - len(points)):
        result.notes.append(f"The time limit came before {blank} of the {len(plan.points)} points had been measured.")
    head = result.model_dump_json(exclude={"points"}).encode().removesuffix(b"}")
    return Response(b'%s,"points":[%s]}' % (head, b",".join(points)), media_type="application/json")


def _parsed(reply: Response) -> Sweep:
    return Sweep.model_validate_json(bytes(reply.body))


def _svg(reply: Response) -> bytes:
    from farlink.reports import figures, waterfall

    return figures.rendered(waterfall.waterfall(_parsed(reply)), "svg")
