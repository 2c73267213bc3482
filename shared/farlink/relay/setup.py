"""From a user's options to the two directions."""

import os
from typing import IO, Any

from farlink.channels import registry as channels
from farlink.channels.base import Channel
from farlink.codes import registry as codes
from farlink.codes.base import Code
from farlink.errors import InputError, LimitError
from farlink.files import PathLike
from farlink.kernels.random import stream_key
from farlink.relay.contact_plans import read_plan
from farlink.relay.contacts import Schedule
from farlink.relay.direction import Direction
from farlink.relay.radio import Radio
from farlink.schemas.relay import RelayOptions

_USUAL_RATE = 1e6


def directions(
    chosen_codes: tuple[str | Code, str | Code],
    chosen_channels: tuple[str | Channel, str | Channel],
    options: RelayOptions,
    plan_file: PathLike | IO[Any] | None = None,
    nodes: object = None,
) -> tuple[Direction, Direction]:
    if plan_file is None and (nodes is not None or options.plan_start):
        raise InputError("--nodes and --plan-start need a --plan", "plan")
    plan = None if plan_file is None else read_plan(plan_file)
    rates = options.rate, options.back_rate or options.rate
    delays = options.delay, options.delay if options.back_delay is None else options.back_delay

    def direction(name: str, way: int) -> Direction:
        channel, delay = channels.channel(chosen_channels[way]), delays[way]
        if delay is None:
            delay = channel.budget.light_time_seconds if channel.budget else 0
        if plan:
            pair = plan.pair(nodes)
            schedule = plan.schedule((pair[way], pair[1 - way]), delay)
        else:
            own_rate = channel.options.get("bit_rate") if channel.budget else None
            schedule = Schedule.always(rates[way] or float(own_rate or _USUAL_RATE), delay)
        seed = stream_key("back", options.seed) if way else options.seed
        return Direction(name, Radio(codes.code(chosen_codes[way]), channel, seed, options.crc), schedule, options)

    both = direction("forward", 0), direction("back", 1)
    if plan and any(rates):
        both[0].say_once("the plan sets the rates, so --rate is not used")
    if (flying := sum(each.schedule.most_bytes_in_flight for each in both)) > (memory := _memory()) / 2:
        raise LimitError(
            f"this link can have {flying / 1e9:,.1f} GB in flight, and half of the memory is {memory / 2e9:,.1f} GB; "
            "lower the rate or the delay"
        )
    for each in both:
        _warn_of_gaps(each, options.plan_start)
    return both


def warm_up(direction: Direction) -> None:
    """So that no kernel is compiled or loaded while traffic waits."""
    direction.radio.carry(0, [bytes(direction.radio.layout.frame_bytes)] * 2, direction.transmitter.rate)
    direction.radio.link_at(direction.transmitter.rate).warm_up_decoder()


def _warn_of_gaps(direction: Direction, start: float) -> None:
    schedule, bits = direction.schedule, 8 * direction.radio.layout.frame_bytes
    coming = list(schedule.contacts_after(start))
    if not any((each.end - max(each.start, start)) * each.value >= bits for each in coming):
        direction.say_once("no contact to come is long enough for a frame" if coming else "there is no contact to come")
    elif schedule.ranges and (bare := sum(schedule.range_at(max(each.start, start)) is None for each in coming)):
        direction.say_once(
            f"{bare} of {len(coming)} contacts have no range, and take --delay, {schedule.usual_delay:g} s"
        )


def _memory() -> int:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(physical, int(limit.read()))
    except (OSError, ValueError):
        return physical
