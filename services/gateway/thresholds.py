"""`/v1/thresholds`: ranking codes by the Eb/N0 that meets a target."""

from functools import partial

from farlink.bus.runs import Offer
from farlink.bus.stored import StoredRun
from farlink.harness import thresholds
from farlink.harness.grid import check_count
from farlink.harness.plan import Plan
from farlink.harness.threshold_search import MOST_POINTS
from farlink.schemas.requests import ThresholdRequest
from farlink.schemas.results import RankingRun, Status
from fastapi import APIRouter, Request, Response

from .formulas import Steps
from .run_service import PROBLEMS, AtDesk, Desk, Wait

router = APIRouter(prefix="/v1/thresholds", tags=["thresholds"], responses=PROBLEMS)

_KIND = "threshold"
_USUAL_POINTS = 12  # for a code


@router.post("", status_code=202, responses={200: {"model": RankingRun, "description": "It ended within `wait`."}})
async def start_a_search(
    search: ThresholdRequest, request: Request, desk: AtDesk, response: Response, wait: Wait = 0
) -> RankingRun:
    """Find the Eb/N0 at which each code meets a bit or block error rate."""
    run = await desk.admit_measurement(partial(_offer, search, desk), search.max_seconds, search.rare)
    return await _reply(desk, await desk.acknowledge(request, run, wait, response))


@router.get("/{id}")
async def read_a_search(id: str, request: Request, desk: AtDesk, wait: Wait = 0) -> RankingRun:
    """Its status, and the thresholds so far."""
    return await _reply(desk, await desk.follow(request, id, _KIND, wait))


@router.delete("/{id}")
async def cancel_or_delete_a_search(id: str, desk: AtDesk) -> RankingRun:
    """Cancel it, keeping the thresholds so far or, if it has ended, delete it."""
    return await _reply(desk, await desk.remove(id, _KIND))


def _offer(request: ThresholdRequest, desk: Desk) -> Offer:
    if "max_seconds" not in request.model_fields_set:
        request.max_seconds = min(request.max_seconds, desk.settings.max_sweep_seconds)
    desk.check_max_seconds(request.max_seconds)
    desk.check_keep_seconds(request.keep_seconds)
    check_count(len(request.codes) * _USUAL_POINTS, desk.settings.max_points)
    record, plan = thresholds.threshold_record(request), Plan([], max_seconds=request.max_seconds)
    record.keep_seconds, record.thresholds = request.keep_seconds, request
    guide = thresholds.threshold_guide(record, request.codes, request.channel, request)
    for curve in guide.curves:
        desk.check_code(curve.code)
    return desk.offer(record, plan, guide.extend(plan), len(request.codes) * MOST_POINTS)


async def _reply(desk: Desk, run: StoredRun) -> RankingRun:
    return await desk.describer.describe(run, _ranking(desk, run))


def _ranking(desk: Desk, run: StoredRun) -> Steps[RankingRun]:
    assert run.guide and run.record.thresholds
    stops, ranking = run.memo.get("ranking", (None, None))
    if ranking is None or stops != (len(run.plan.points), run.status):
        for index, point in enumerate(run.plan.points):
            if point.stopped_by and point.tally.blocks:
                run.guide.point(run.plan, index)  # which the guide remembers
                yield
        ranking = thresholds.ranking_of(run.guide, run.plan, run.record.thresholds, run.status is Status.CANCELLED)
        run.memo["ranking"] = (len(run.plan.points), run.status), ranking
    return RankingRun(**dict(ranking), **desk.standing(run))
