"""Resuming a run that the services stored under an earlier release. Counts from two decoders are never added."""

from collections.abc import Callable

from farlink.harness.labels import fingerprint
from farlink.harness.plan import Plan
from farlink.harness.point_limits import limited_point
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord
from farlink.specs import content_of
from farlink.version import FIRST_RELEASE, SECOND_RELEASE, VERSION, release_of


def other_decoder_note(version: str) -> str:
    """The note on a point that an earlier release counted."""
    return f"counted by farlink {version}, whose decoder for this code differs from that of {VERSION}"


def set_aside_outdated(plan: Plan, record: RunRecord, link_of: Callable[[PointState], Link]) -> None:
    """Stop and annotate each point whose decoder has changed since it began, and restart those that were unfinished.

    A search's point that has counts is not restarted, since the search chooses its next point itself.
    """
    unversioned = FIRST_RELEASE if record.version == 1 else SECOND_RELEASE
    for index, point in enumerate(list(plan.points)):
        if point.farlink_version == VERSION or point.note:
            continue
        release = release_of(point.farlink_version) if point.farlink_version else unversioned
        link = link_of(point)
        if release >= max(content_of(part).results_since for part in (link.code, link.channel)):
            continue
        plan.set_aside(index, other_decoder_note(".".join(map(str, release))))
        if not point.stopped_by and not (point.step and point.tally.blocks):
            restarted = limited_point(link, plan.min_errors, point.max_blocks, record.has_time_limit)
            restarted.fingerprint = fingerprint(link.code, link.channel, record.varied)
            restarted.step = point.step
            plan.add(restarted)
