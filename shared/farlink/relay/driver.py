"""A direction, driven by the real clock."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from farlink.relay.direction import Direction, Heard
from farlink.relay.pcap import Capture
from farlink.relay.transmitter import ScheduledFrame
from farlink.schemas.relay import RelayOptions

_ROUTES = 1 << 16
_LONGEST_SLEEP = 3600


class Driver:
    """Everything runs on the event loop but the decoding, so that sockets are read and timers met meanwhile."""

    def __init__(self, direction: Direction, zero: float) -> None:
        self.direction, self._zero, self._loop = direction, zero, asyncio.get_running_loop()
        self._receivers: dict[int, Callable[[Any], None]] = {}
        self._last_route, self._wakes_at, self._is_stopped = 0, math.inf, False
        self._timer: asyncio.TimerHandle | None = None

    def now(self) -> float:
        return time.monotonic() - self._zero

    def open_route(self, receiver: Callable[[Any], None]) -> int:
        while (route := (self._last_route + 1) % _ROUTES) in self._receivers:
            self._last_route = route
        self._last_route, self._receivers[route] = route, receiver
        return route

    def close_route(self, route: int) -> None:
        del self._receivers[route]

    def plan_wake(self) -> None:
        """Call it after anything is offered."""
        if (event := self.direction.next_event) < self._wakes_at:
            self._cancel_timer()
            self._wakes_at = event
            self._timer = self._loop.call_later(min(event - self.now(), _LONGEST_SLEEP), self._wake)

    def stop(self) -> None:
        self._is_stopped = True

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _wake(self) -> None:
        if self._is_stopped:
            return
        self._cancel_timer()
        self._wakes_at = math.inf
        for route, payload in self.direction.arrivals(self.now()):
            if receiver := self._receivers.get(route):
                receiver(payload)
            elif payload is not None:
                self.direction.bounce(len(payload))
        if batch := self.direction.take_batch(self.now()):
            self._loop.run_in_executor(None, self.direction.carry, batch).add_done_callback(
                partial(self._settle, batch)
            )
        self.plan_wake()

    def _settle(self, batch: list[ScheduledFrame], work: "asyncio.Future[Heard]") -> None:
        self.direction.settle(batch, work.result())
        self._wake()


@dataclass(frozen=True)
class Duplex:
    """What a pair of addresses is joined by."""

    outward: Driver
    homeward: Driver
    options: RelayOptions
    capture: Capture | None

    def record(self, source: Any, target: Any, payload: bytes) -> None:
        if self.capture:
            self.capture.record(source, target, payload)
