"""`farlink.Relay`."""

import asyncio
import contextlib
import socket
import threading
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import IO, Any, Self, TypeAlias

from farlink.channels.base import Channel
from farlink.codes.base import Code
from farlink.errors import FarlinkError, InputError, quoted
from farlink.files import PathLike, check_output, name_of
from farlink.relay import addresses, setup
from farlink.relay.driver import Driver, Duplex
from farlink.relay.pcap import Capture
from farlink.relay.tcp import TcpPorts
from farlink.relay.udp import UdpPorts
from farlink.schemas.relay import RelayOptions, RelayStats
from farlink.schemas.requests import AnySeed, validated

Place: TypeAlias = str | tuple[str, int]


class Relay:
    """A live link, on a thread of its own while the `with` block lasts. The options are those of `farlink relay`.

    >>> import farlink, socket
    >>> with socket.socket(type=socket.SOCK_DGRAM) as ground, socket.socket(type=socket.SOCK_DGRAM) as probe:
    ...     ground.bind(("127.0.0.1", 0))
    ...     with farlink.Relay("udp:0", ground.getsockname(), delay=0.1) as relay:
    ...         _ = probe.sendto(b"hello", relay.address)
    ...         ground.recv(100), relay.stats.forward.datagrams.delivered
    (b'hello', 1)
    """

    def __init__(
        self,
        listen: Place,
        to: Place,
        *,
        code: str | Code = "rs-conv",
        channel: str | Channel = "awgn:ebn0_db=5",
        rate: float | str | None = None,
        delay: float | str | None = None,
        back: tuple[Place, Place] | None = None,
        back_code: str | Code | None = None,
        back_channel: str | Channel | None = None,
        back_rate: float | str | None = None,
        back_delay: float | str | None = None,
        plan: PathLike | IO[Any] | None = None,
        nodes: str | Sequence[str | int] | None = None,
        plan_start: float | str = 0,
        off_contact: str = "drop",
        queue: int | str = 16 << 20,
        packing: str = "shared",
        crc: bool = True,
        tcp_framing: str = "bytes",
        allow: str | Sequence[str] = (),
        pcap: PathLike | None = None,
        seed: AnySeed = 0,
    ) -> None:
        timing = {
            "rate": rate,
            "delay": delay,
            "back_rate": back_rate,
            "back_delay": back_delay,
            "plan_start": plan_start,
        }
        framing = {
            "off_contact": off_contact,
            "queue": queue,
            "packing": packing,
            "crc": crc,
            "tcp_framing": tcp_framing,
        }
        self._options = validated(RelayOptions, **timing, **framing, allow=allow, seed=seed)
        if back is not None and (isinstance(back, str) or len(back) != 2):
            raise InputError(f"back is two addresses: where to listen and where to deliver, got {quoted(back)}", "back")
        self._ends = [self._checked(*pair) for pair in ([(listen, to), back] if back else [(listen, to)])]
        self._check_no_loop()
        if pcap is not None:
            check_output(pcap, name_of(plan) or None)
        codes, channels = (code, back_code or code), (channel, back_channel or channel)
        self._directions, self._pcap = setup.directions(codes, channels, self._options, plan, nodes), pcap
        self._cleanup, self._ended = contextlib.ExitStack(), Future[None]()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._started = self._stopped = 0.0

    @property
    def address(self) -> tuple[str, int]:
        """The host and port to send to."""
        return self._ends[0][0].pair

    @property
    def back_address(self) -> tuple[str, int] | None:
        """The same for `back`."""
        return self._ends[1][0].pair if self._ends[1:] else None

    @property
    def stats(self) -> RelayStats:
        """At this moment, or at the end."""
        answer: Future[Any] = Future()
        if self._loop and not self._ended.done():
            with contextlib.suppress(RuntimeError):  # it has only just ended
                self._loop.call_soon_threadsafe(lambda: answer.set_result(self._stats_now()))
            wait([answer, self._ended], return_when=FIRST_COMPLETED)
        return answer.result() if answer.done() else self._stats_now()

    def wait(self, seconds: float | None = None) -> None:
        """Let it run. If it fails, the error is raised here, and again at the end of the `with` block."""
        if wait([self._ended], seconds).done:
            self._ended.result()

    def __repr__(self) -> str:
        return f"<Relay {'; back '.join(f'{listen} -> {to}' for listen, to in self._ends)}>"

    def __enter__(self) -> Self:
        if self._loop:
            raise FarlinkError("a relay runs once; make another")
        with contextlib.ExitStack() as cleanup:
            for direction in self._directions:
                setup.warm_up(direction)
            sockets = [cleanup.enter_context(listen.listening()) for listen, _ in self._ends]
            bound = zip(self._ends, sockets, strict=True)
            self._ends = [(replace(listen, port=near.getsockname()[1]), to) for (listen, to), near in bound]
            self._check_no_loop()
            capture = cleanup.enter_context(contextlib.closing(Capture(self._pcap))) if self._pcap else None
            self._loop, self._stop, self._started = asyncio.SelectorEventLoop(), asyncio.Event(), time.monotonic()
            self._thread = threading.Thread(target=self._run, args=(sockets, capture), name="relay", daemon=True)
            self._thread.start()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        with self._cleanup:
            with contextlib.suppress(RuntimeError):
                assert self._loop is not None
                self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
        if raised is None:
            self._ended.result()

    def _checked(self, listen: Place, to: Place) -> tuple[addresses.Address, addresses.Address]:
        protocol = "tcp" if any(str(each).lower().startswith("tcp:") for each in (listen, to)) else "udp"
        ends = addresses.address(listen, protocol), addresses.address(to, protocol)
        addresses.check_ends(*ends, self._options.allow)
        return ends

    def _check_no_loop(self) -> None:
        for _, to in self._ends:
            addresses.check_no_loop([listen for listen, _ in self._ends], to)

    def _run(self, sockets: list[socket.socket], capture: Capture | None) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop or asyncio.new_event_loop()) as runner:
                runner.run(self._serve(sockets, capture))
        except BaseException as error:
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)

    async def _serve(self, sockets: list[socket.socket], capture: Capture | None) -> None:
        errors: list[BaseException] = []

        def fail(error: BaseException | None) -> None:
            errors.extend([error] if error else [])
            self._stop.set()

        asyncio.get_running_loop().set_exception_handler(lambda _, trouble: fail(trouble.get("exception")))
        lanes = [Driver(direction, self._started - self._options.plan_start) for direction in self._directions]
        tasks = []
        for way, (near, (_, to)) in enumerate(zip(sockets, self._ends, strict=True)):
            path = Duplex(lanes[way], lanes[1 - way], self._options, capture)
            tasks.append(asyncio.create_task((UdpPorts if to.protocol == "udp" else TcpPorts)(near, to, path).serve()))
            tasks[-1].add_done_callback(lambda task: None if task.cancelled() else fail(task.exception()))
        await self._stop.wait()
        self._stopped = time.monotonic()
        for lane in lanes:
            lane.stop()
        if errors:
            raise errors[0]

    def _stats_now(self) -> RelayStats:
        seconds = (self._stopped or time.monotonic()) - self._started if self._started else 0
        forward, back = (each.stats(seconds + self._options.plan_start) for each in self._directions)
        return RelayStats(seed=self._options.seed, seconds=seconds, forward=forward, back=back)
