"""Datagrams in and out. Like a NAT, it has an outward socket for each sender, so that replies find whoever asked."""

import asyncio
import contextlib
import socket
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

from farlink.relay.addresses import Address, host_of, is_allowed
from farlink.relay.driver import Driver, Duplex

_MOST_SENDERS = 400
_THINKING_SECONDS = 30  # that a destination may take to reply
_READS_AT_ONCE = 64
_LONGEST = 65_535
_IP_PKTINFO = 8  # Linux's


@dataclass
class _Sender:
    address: Any
    far: socket.socket
    routes: tuple[int, int] = 0, 0
    asked_at: Any = ()
    """Which of our addresses it sent to, where we listen on all."""
    quiet_after: float = 0
    last_size: int = 0


class UdpPorts:
    def __init__(self, near: socket.socket, to: Address, path: Duplex) -> None:
        self._near, self._own, self._to, self._path = near, near.getsockname(), to, path
        self._senders: dict[Any, _Sender] = {}
        self._loop = asyncio.get_running_loop()
        if host_of(self._own[0]).is_unspecified and sys.platform == "linux":
            is_v4 = near.family == socket.AF_INET
            near.setsockopt(*((0, _IP_PKTINFO) if is_v4 else (socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO)), 1)

    async def serve(self) -> None:
        self._loop.add_reader(self._near, self._read_requests)
        try:
            await asyncio.Future()
        finally:
            self._loop.remove_reader(self._near)
            for sender in list(self._senders.values()):
                self._forget(sender)

    def _read_requests(self) -> None:
        outward, homeward, sender = self._path.outward, self._path.homeward, None
        heard: dict[Any, _Sender] = {}
        with contextlib.suppress(BlockingIOError, ConnectionError):
            for _ in range(_READS_AT_ONCE):
                payload, asked_at, _, origin = self._near.recvmsg(_LONGEST, 64)
                if sender := self._senders.get(origin) or self._admit(origin):
                    sender.asked_at, heard[origin] = asked_at, sender
                    self._path.record(origin, self._own, payload)
                    outward.direction.offer(outward.now(), payload, sender.routes[0])
                else:
                    outward.direction.refused_senders += 1
        answered = homeward.direction.transmitter.clear_by(_clear_by(outward) + _THINKING_SECONDS)
        for sender in heard.values():
            sender.quiet_after = max(sender.quiet_after, answered)
        outward.plan_wake()

    def _read_replies(self, sender: _Sender) -> None:
        homeward = self._path.homeward
        for _ in range(_READS_AT_ONCE):
            try:
                payload = sender.far.recv(_LONGEST)
            except BlockingIOError:
                break
            except OSError:  # the last datagram found nobody
                self._path.outward.direction.bounce(sender.last_size)
                continue
            self._path.record(self._to.pair, sender.far.getsockname(), payload)
            homeward.direction.offer(homeward.now(), payload, sender.routes[1])
        sender.quiet_after = max(sender.quiet_after, _clear_by(homeward) + _THINKING_SECONDS)
        homeward.plan_wake()

    def _deliver(self, sender: _Sender, payload: bytes) -> None:
        self._path.record(sender.far.getsockname(), self._to.pair, payload)
        if sender.far.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._path.outward.direction.bounce(sender.last_size)
        sender.last_size = len(payload)
        try:
            sender.far.send(payload)
        except OSError:
            self._path.outward.direction.bounce(len(payload))

    def _return(self, sender: _Sender, payload: bytes) -> None:
        self._path.record(self._own, sender.address, payload)
        try:
            self._near.sendmsg([payload], sender.asked_at, 0, sender.address)
        except OSError:
            self._path.homeward.direction.bounce(len(payload))

    def _admit(self, origin: Any) -> _Sender | None:
        outward, homeward = self._path.outward, self._path.homeward
        if not is_allowed(host_of(origin[0]), self._path.options.allow):
            outward.direction.say_once("a sender outside --allow was refused")
            return None
        if len(self._senders) >= _MOST_SENDERS:
            if (oldest := min(self._senders.values(), key=lambda each: each.quiet_after)).quiet_after > outward.now():
                outward.direction.say_once(f"{_MOST_SENDERS} senders may still get replies, so new ones are refused")
                return None
            self._forget(oldest)
        with contextlib.ExitStack() as cleanup:
            try:
                far = cleanup.enter_context(self._to.new_socket())
                far.connect(self._to.pair)  # so that only the destination can reply
            except OSError as error:
                outward.direction.say_once(
                    f"a sender was refused, since no socket reaches {self._to}: {error.strerror}"
                )
                return None
            cleanup.pop_all()
        sender = self._senders[origin] = _Sender(origin, far, quiet_after=outward.now() + _THINKING_SECONDS)
        sender.routes = (
            outward.open_route(partial(self._deliver, sender)),
            homeward.open_route(partial(self._return, sender)),
        )
        self._loop.add_reader(far, self._read_replies, sender)
        return sender

    def _forget(self, sender: _Sender) -> None:
        del self._senders[sender.address]
        self._path.outward.close_route(sender.routes[0])
        self._path.homeward.close_route(sender.routes[1])
        self._loop.remove_reader(sender.far)
        sender.far.close()


def _clear_by(lane: Driver) -> float:
    return lane.direction.transmitter.clear_by(lane.now())
