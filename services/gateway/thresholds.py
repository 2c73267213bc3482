"""`/v1/thresholds`: ranking codes by the Eb/N0 that meets a target."""

from functools import partial

from farlink.bus.runs import Submission
from farlink.bus.stored import StoredRun
from farlink.harness import thresholds
from farlink.harness.grid import check_count
from farlink.harness.plan import Plan
from farlink.harness.threshold_search import MOST_POINTS
from farlink.schemas.requests import ThresholdRequest
from farlink.schemas.results import RankingRun, Status
from fastapi import APIRouter, Request, Response

from .formulas import Steps
from .run_service import PROBLEMS, RunService, Service, Wait

router = APIRouter(prefix="/v1/thresholds", tags=["thresholds"], responses=PROBLEMS)

_KIND = "threshold"
_USUAL_POINTS = 12  # for a code


@router.post("", status_code=202, responses={200: {"model": RankingRun, "description": "It ended within `wait`."}})
async def start_a_search(
    search: ThresholdRequest, request: Request, service: Service, response: Response, wait: Wait = 0
) -> RankingRun:
    """Find the Eb/N0 at which each code meets a bit or block error rate."""
    run = await service.admit_measurement(partial(_offer, search, service), search.max_seconds, search.rare)
    return await _reply(service, await service.acknowledge(request, run, wait, response))


@router.get("/{id}")
async def read_a_search(id: str, request: Request, service: Service, wait: Wait = 0) -> RankingRun:
    """Its status, and the thresholds so far."""
    return await _reply(service, await service.follow(request, id, _KIND, wait))


@router.delete("/{id}")
async def cancel_or_delete_a_search(id: str, service: Service) -> RankingRun:
    """Cancel it, keeping the thresholds so far or, if it has ended, delete it."""
    return await _reply(service, await service.remove(id, _KIND))


def _offer(request: ThresholdRequest, service: RunService) -> Submission:
    if "max_seconds" not in request.model_fields_set:
        request.max_seconds = min(request.max_seconds, service.settings.max_sweep_seconds)
    service.check_max_seconds(request.max_seconds)
    service.check_keep_seconds(request.keep_seconds)
    check_count(len(request.codes) * _USUAL_POINTS, service.settings.max_points)
    record, plan = thresholds.threshold_record(request), Plan([], max_seconds=request.max_seconds)
    record.keep_seconds, record.thresholds = request.keep_seconds, request
    search_driver = thresholds.threshold_driver(record, request.codes, request.channel, request)
    for curve in search_driver.curves:
        service.check_code(curve.code)
    return service.offer(record, plan, search_driver.extend(plan), len(request.codes) * MOST_POINTS)


async def _reply(service: RunService, run: StoredRun) -> RankingRun:
    return await service.describer.describe(run, _ranking(service, run))


def _ranking(service: RunService, run: StoredRun) -> Steps[RankingRun]:
    assert run.search_driver and run.record.thresholds
    stops, ranking = run.memo.get("ranking", (None, None))
    if ranking is None or stops != (len(run.plan.points), run.status):
        for index, point in enumerate(run.plan.points):
            if point.stopped_by and point.tally.blocks:
                run.search_driver.point(run.plan, index)  # which the guide remembers
                yield
        ranking = thresholds.ranking_of(
            run.search_driver, run.plan, run.record.thresholds, run.status is Status.CANCELLED
        )
        run.memo["ranking"] = (len(run.plan.points), run.status), ranking
    return RankingRun(**dict(ranking), **service.standing(run))
