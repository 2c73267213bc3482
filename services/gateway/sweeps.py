"""`/v1/sweeps`: measuring error rates."""

from functools import partial
from typing import Annotated

from farlink.bus.runs import Submission
from farlink.bus.stored import StoredRun
from farlink.bus.work import link_of
from farlink.estimators.points import describe_point, notes_of
from farlink.harness import ranges
from farlink.harness.grid import curves_of, listed
from farlink.harness.sweeping import notes_on_gaps, plan_sweep, shown
from farlink.reports.curves import read_off
from farlink.reports.tables import csv_text
from farlink.schemas.requests import SweepRequest, Target
from farlink.schemas.results import Ranking, Status, Sweep
from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from .formulas import Steps, ranked
from .run_service import PROBLEMS, RunService, Service, Wait

router = APIRouter(prefix="/v1/sweeps", tags=["sweeps"], responses=PROBLEMS)

_KIND = "sweep"


@router.post(
    "",
    status_code=202,
    response_model=Sweep,
    responses={200: {"model": Sweep, "description": "It ended within `wait`."}},
)
async def start_a_sweep(sweep: SweepRequest, request: Request, service: Service, wait: Wait = 0) -> Response:
    """Measure each code on each channel, at each value of the varied options or over a range of its own."""
    accepted = Response(status_code=202)
    run = await service.admit_measurement(partial(_offer, sweep, service), sweep.max_seconds, sweep.rare)
    reply = await _reply(service, await service.acknowledge(request, run, wait, accepted))
    reply.status_code, reply.headers["Location"] = accepted.status_code, accepted.headers["Location"]
    return reply


@router.get("/{id}", response_model=Sweep)
async def read_a_sweep(id: str, request: Request, service: Service, wait: Wait = 0) -> Response:
    """Its status, and the points so far."""
    return await _reply(service, await service.follow(request, id, _KIND, wait))


@router.delete("/{id}", response_model=Sweep)
async def cancel_or_delete_a_sweep(id: str, service: Service) -> Response:
    """Cancel it, keeping the points so far or, if it has ended, delete it."""
    return await _reply(service, await service.remove(id, _KIND))


@router.get("/{id}/results.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def points_as_csv(id: str, request: Request, service: Service, wait: Wait = 0) -> Response:
    """One row a point."""
    reply = await read_a_sweep(id, request, service, wait)
    return Response(await run_in_threadpool(lambda: csv_text(_parsed(reply))), media_type="text/csv")


@router.get("/{id}/plot.svg", response_class=Response, responses={200: {"content": {"image/svg+xml": {}}}})
async def points_as_a_plot(
    id: str, request: Request, service: Service, wait: Wait = 0, published: bool = False
) -> Response:
    """The waterfall plot."""
    run = await service.follow(request, id, _KIND, wait)
    svg = await service.plot_work.once((id, run.revision, published), _svg, await _reply(service, run), published)
    return Response(svg, media_type="image/svg+xml")


@router.get("/{id}/ranking")
async def read_off_a_target(id: str, service: Service, target: Annotated[Target, Query()]) -> Ranking:
    """The Eb/N0 at which each of its curves so far crosses a target. `/v1/thresholds` measures that more closely."""
    run = await service.find(id, _KIND)
    reply, chosen = await _reply(service, run), target.chosen()
    return await service.ranking_work.once(
        (id, run.revision, chosen), ranked, lambda: read_off(_parsed(reply), *chosen)
    )


def _offer(request: SweepRequest, service: RunService) -> Submission:
    longest = service.check_max_seconds(request.max_seconds)
    service.check_keep_seconds(request.keep_seconds)
    curves = curves_of(request.codes, listed(request.channel, "channel"), request.vary, service.settings.max_points)
    for code in {curve.code.spec: curve.code for curve in curves}.values():
        service.check_code(code)
    record, plan, search_driver, links = plan_sweep(curves, request)
    record.keep_seconds, record.ranges = request.keep_seconds, request if search_driver else None
    plan.max_seconds = plan.max_seconds or longest
    return service.offer(record, plan, links, points_to_come=len(curves) * ranges.MOST_POINTS if search_driver else 0)


async def _reply(service: RunService, run: StoredRun) -> Response:
    return await service.describer.describe(run, _as_json(service, run))


def _as_json(service: RunService, run: StoredRun) -> Steps[Response]:
    """The sweep as JSON. A point is described again only when it has moved, so a poll costs next to nothing."""
    plan, points, notes = run.plan, [], dict[str, None]()
    for index in shown(plan):
        point, (described, text, note) = plan.points[index], run.memo.get(index, (None, b"", []))
        if described is not point:
            result = describe_point(point, link_of(point.code, point.channel, 0, point.method), run.record)
            text, note = result.model_dump_json().encode(), notes_of([result])
            run.memo[index] = point, text, note
            yield
        points.append(text)
        notes |= dict.fromkeys(note)
    sweep = Sweep(**service.standing(run), seed=run.record.seed, points=[], notes=list(notes))
    sweep.farlink_version = run.record.farlink_version
    if run.status is Status.DONE:
        sweep.notes += notes_on_gaps(plan, run.search_driver)
    head = sweep.model_dump_json(exclude={"points"}).encode().removesuffix(b"}")
    return Response(b'%s,"points":[%s]}' % (head, b",".join(points)), media_type="application/json")


def _parsed(reply: Response) -> Sweep:
    return Sweep.model_validate_json(bytes(reply.body))


def _svg(reply: Response, published: bool) -> bytes:
    from farlink.reports import figures, waterfall

    return figures.rendered(waterfall.waterfall(_parsed(reply), published), "svg")
