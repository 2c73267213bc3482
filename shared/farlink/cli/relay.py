"""`farlink relay`."""

import contextlib
import gc
import math
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import farlink
from farlink.cli.options import Seed


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def relay(
    listen: Annotated[str, typer.Argument(help="Where it listens: udp: or tcp:, then [HOST:]PORT.")],
    to: Annotated[str, typer.Argument(help="Where it delivers.")],
    code: Annotated[str, _text("SPEC", "See `farlink codes`.")] = "rs-conv",
    channel: Annotated[str, _text("SPEC", "With budget, the rate and delay follow from it.")] = "awgn:ebn0_db=5",
    rate: Annotated[str | None, _text("BITS", "Frame bits a second, before coding.  [default: 1M]")] = None,
    delay: Annotated[str | None, _text("TIME", "One way, as in 1.3, 250ms or 4m.  [default: 0]")] = None,
    back: Annotated[tuple[str, str] | None, _text("LISTEN TO", "A fixed pair of addresses for the way back.")] = None,
    back_code: Annotated[str | None, _text("SPEC", "For the way back.  [default: --code]")] = None,
    back_channel: Annotated[str | None, _text("SPEC", "For the way back.  [default: --channel]")] = None,
    back_rate: Annotated[str | None, _text("BITS", "For the way back.  [default: --rate]")] = None,
    back_delay: Annotated[str | None, _text("TIME", "One way, for the way back.  [default: --delay]")] = None,
    plan: Annotated[Path | None, _text("FILE", "A contact plan: ION's ionrc, or CCSDS's CSV.")] = None,
    nodes: Annotated[str | None, _text("FROM,TO", "The plan's link to follow.")] = None,
    plan_start: Annotated[str, _text("TIME", "Where in the plan to begin.")] = "0",
    off_contact: Annotated[str, _text("drop|hold", "What becomes of traffic between contacts.")] = "drop",
    queue: Annotated[str, _text("BYTES", "The most that may wait to be sent, each way.")] = "16MiB",
    packing: Annotated[str, _text("shared|single", "Whether datagrams share frames.")] = "shared",
    crc: Annotated[bool, typer.Option(help="Without it, undetected damage is delivered.")] = True,
    tcp_framing: Annotated[str, _text("bytes|space-packet", "What a lost frame takes from a stream.")] = "bytes",
    allow: Annotated[list[str] | None, _text("CIDR", "Hosts beyond loopback that may send or receive.")] = None,
    pcap: Annotated[Path | None, _text("FILE", "Record each datagram going in and coming out.")] = None,
    duration: Annotated[str | None, _text("TIME", "Stop after this long.  [default: at Ctrl-C]")] = None,
    seed: Seed = 0,
    as_json: Annotated[bool, typer.Option("--json", help="End with JSON on a terminal too.")] = False,
) -> None:
    """Carry programs' UDP or TCP traffic over a live link."""
    from farlink.cli import display, link_display
    from farlink.schemas.relay import RelayOptions
    from farlink.schemas.requests import validated

    seconds = validated(RelayOptions, duration=duration).duration
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    link = farlink.Relay(
        listen,
        to,
        code=code,
        channel=channel,
        rate=rate,
        delay=delay,
        back=back,
        back_code=back_code,
        back_channel=back_channel,
        back_rate=back_rate,
        back_delay=back_delay,
        plan=plan,
        nodes=nodes,
        plan_start=plan_start,
        off_contact=off_contact,
        queue=queue,
        packing=packing,
        crc=crc,
        tcp_framing=tcp_framing,
        allow=allow or (),
        pcap=pcap,
        seed=seed,
    )
    with link:
        with contextlib.suppress(KeyboardInterrupt):
            gc.freeze()  # a full collection would hold up deliveries
            print(f"Ready: {repr(link).removeprefix('<Relay ').removesuffix('>')}", file=sys.stderr, flush=True)
            link_display.follow(link, math.inf if seconds is None else seconds)
        for ending in (signal.SIGINT, signal.SIGTERM):
            signal.signal(ending, signal.SIG_IGN)
    if as_json or not sys.stdout.isatty():
        display.print_json(link.stats)
    else:
        display.console().print(link_display.table(link.stats))
