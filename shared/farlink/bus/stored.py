"""A run as it stands in Redis, and its layout there."""

import math
from dataclasses import dataclass, field
from typing import Any

from farlink.harness.grid import curves_of, listed
from farlink.harness.plan import Plan
from farlink.harness.searches import SearchDriver
from farlink.harness.sweeping import range_guide
from farlink.harness.thresholds import threshold_driver
from farlink.schemas.messages import Stage
from farlink.schemas.records import PlanState, PointState, RunRecord
from farlink.schemas.results import Status

_POINT = "point:"
_RECORD_BYTES = 1500  # a run's keys and fields, beside its plan
POINT_BYTES = 1200


@dataclass(frozen=True)
class StoredRun:
    """A snapshot. It is never changed, so threads share it freely."""

    record: RunRecord
    plan: Plan
    started: float
    status: Status = Status.QUEUED
    error: str | None = None
    revision: bytes | None = None
    """Changes with every write. Format 1 had none."""
    paused_at: float | None = None
    """When its time limit stopped running, for compiling or `rq suspend`. `started` moves on as the pause ends."""
    passed: dict[Stage, int] = field(default_factory=dict)
    memo: dict[Any, Any] = field(default_factory=dict)
    """What readers have worked out, handed on from one snapshot to the next."""

    @property
    def is_search(self) -> bool:
        """Whether it adds points as it goes."""
        return bool(self.record.ranges or self.record.thresholds)

    @property
    def search_driver(self) -> SearchDriver | None:
        """What adds its points, if anything does."""
        if "guide" not in self.memo and (ranges := self.record.ranges):
            curves = curves_of(ranges.codes, listed(ranges.channel), ranges.vary, math.inf)
            self.memo["guide"] = range_guide(self.record, curves, ranges)
        if "guide" not in self.memo and (asked := self.record.thresholds):
            self.memo["guide"] = threshold_driver(self.record, asked.codes, asked.channel, asked)
        return self.memo.get("guide")

    @property
    def payload_bytes(self) -> int:
        return -(-(self.plan.points[0].payload_bits or 0) // 8)

    @property
    def record_bytes(self) -> int:
        """About how much Redis holds for it, beside any file."""
        profile = self.record.picture and self.record.picture.icc_profile
        return _RECORD_BYTES + POINT_BYTES * len(self.plan.points) + len(profile or b"") * 4 // 3

    def first_fields(self) -> dict[str, Any]:
        plan = self.plan.state().model_dump_json()
        return {"record": self.record.model_dump_json(), "started": self.started, "plan": plan} | self._standing()

    def changed_fields(self) -> dict[str, Any]:
        """Only the points that have moved, so that a step costs the same in a sweep of any size."""
        points = {f"{_POINT}{index}": self.plan.points[index].model_dump_json() for index in self.plan.changed}
        clock = {"elapsed": self.plan.elapsed, "started": self.started, "paused_at": self.paused_at or ""}
        return points | {"in_flight": self.plan.in_flight} | clock | self._standing()

    def _standing(self) -> dict[str, Any]:
        return {"status": self.status.value, "error": self.error or "", "revision": self.revision}


def parsed(stored: dict[bytes, bytes]) -> StoredRun | None:
    """Format 1 wrote its whole plan at every step, so it reads as a run that has not moved since."""
    fields = {name.decode(): value for name, value in stored.items()}
    if "record" not in fields:
        return None
    state = PlanState.model_validate_json(fields["plan"])
    points = dict(enumerate(state.points))
    for name, text in fields.items():
        if name.startswith(_POINT):
            points[int(name.removeprefix(_POINT))] = PointState.model_validate_json(text)
    plan = Plan([points[index] for index in range(len(points))], state.min_errors, state.max_seconds)
    plan.in_flight, plan.elapsed = (
        int(fields.get("in_flight", state.in_flight)),
        float(fields.get("elapsed", state.elapsed)),
    )
    return StoredRun(
        record=RunRecord.model_validate_json(fields["record"]),
        plan=plan,
        started=float(fields["started"]),
        status=Status(fields["status"].decode()),
        error=fields["error"].decode() or None,
        revision=fields.get("revision"),
        paused_at=float(fields.get("paused_at") or 0) or None,
    )
