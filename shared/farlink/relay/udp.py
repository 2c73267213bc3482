"""The relay's UDP sockets. As in a NAT, each sender gets its own upstream socket, so that its replies reach it."""

import asyncio
import contextlib
import socket
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

from farlink.relay.addresses import Address, is_allowed, parse_host
from farlink.relay.driver import Driver, Duplex

_MAX_SENDERS = 400  # each takes a file descriptor
_REPLY_TIMEOUT_SECONDS = 30  # how long the destination may take to reply
_MAX_READS_PER_WAKEUP = 64  # so that a fast sender cannot keep the timers waiting
_MAX_DATAGRAM_BYTES = 65_535
_IP_PKTINFO = 8  # Linux's socket option that reports a datagram's destination address


@dataclass
class _Sender:
    """A program that has sent to the relay, and the `upstream` socket that stands for it at the destination."""

    address: Any
    upstream: socket.socket
    forward_route: int = 0
    back_route: int = 0
    packet_info: Any = ()
    """Ancillary data that names the local address it sent to, so that replies come from that address."""
    expires_at: float = 0
    """When no more replies are expected, so that a new sender may replace this one."""
    last_size: int = 0
    """The bytes in its last delivered datagram. A closed port is reported only after the send."""


class UdpPorts:
    """Relays datagrams from a listening socket to the destination `to`, and the replies back to their senders."""

    def __init__(self, listener: socket.socket, to: Address, duplex: Duplex) -> None:
        self._listener = listener
        self._listen_address = listener.getsockname()
        self._to = to
        self._duplex = duplex
        self._senders: dict[Any, _Sender] = {}
        self._loop = asyncio.get_running_loop()
        if parse_host(self._listen_address[0]).is_unspecified and sys.platform == "linux":
            if listener.family == socket.AF_INET:
                listener.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            else:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)

    async def serve(self) -> None:
        """Relay datagrams until cancelled."""
        self._loop.add_reader(self._listener, self._read_requests)
        try:
            await asyncio.Future()
        finally:
            self._loop.remove_reader(self._listener)
            for sender in list(self._senders.values()):
                self._remove(sender)

    def _read_requests(self) -> None:
        forward = self._duplex.forward
        back = self._duplex.back
        sender = None
        active: dict[Any, _Sender] = {}
        with contextlib.suppress(BlockingIOError, ConnectionError):
            for _ in range(_MAX_READS_PER_WAKEUP):
                payload, packet_info, _, origin = self._listener.recvmsg(_MAX_DATAGRAM_BYTES, 64)
                if sender := self._senders.get(origin) or self._admit(origin):
                    sender.packet_info = packet_info
                    active[origin] = sender
                    self._duplex.record(origin, self._listen_address, payload)
                    forward.direction.offer(forward.now(), payload, sender.forward_route)
                else:
                    forward.direction.refused_senders += 1
        replies_arrive_by = back.direction.transmitter.all_arrived_by(_all_arrived_by(forward) + _REPLY_TIMEOUT_SECONDS)
        for sender in active.values():
            sender.expires_at = max(sender.expires_at, replies_arrive_by)
        forward.schedule_wakeup()

    def _read_replies(self, sender: _Sender) -> None:
        back = self._duplex.back
        for _ in range(_MAX_READS_PER_WAKEUP):
            try:
                payload = sender.upstream.recv(_MAX_DATAGRAM_BYTES)
            except BlockingIOError:
                break
            except OSError:  # the destination's port was closed to the last datagram
                self._duplex.forward.direction.count_undeliverable(sender.last_size)
                continue
            self._duplex.record(self._to.pair, sender.upstream.getsockname(), payload)
            back.direction.offer(back.now(), payload, sender.back_route)
        sender.expires_at = max(sender.expires_at, _all_arrived_by(back) + _REPLY_TIMEOUT_SECONDS)
        back.schedule_wakeup()

    def _deliver(self, sender: _Sender, payload: bytes) -> None:
        self._duplex.record(sender.upstream.getsockname(), self._to.pair, payload)
        if sender.upstream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._duplex.forward.direction.count_undeliverable(sender.last_size)
        sender.last_size = len(payload)
        try:
            sender.upstream.send(payload)
        except OSError:
            self._duplex.forward.direction.count_undeliverable(len(payload))

    def _deliver_reply(self, sender: _Sender, payload: bytes) -> None:
        self._duplex.record(self._listen_address, sender.address, payload)
        try:
            self._listener.sendmsg([payload], sender.packet_info, 0, sender.address)
        except OSError:
            self._duplex.back.direction.count_undeliverable(len(payload))

    def _admit(self, origin: Any) -> _Sender | None:
        """Register a new sender. None if it is not allowed, the table is full, or the destination is unreachable."""
        forward = self._duplex.forward
        back = self._duplex.back
        if not is_allowed(parse_host(origin[0]), self._duplex.options.allow):
            forward.direction.warn_once("a sender outside --allow was refused")
            return None
        if len(self._senders) >= _MAX_SENDERS:
            oldest = min(self._senders.values(), key=lambda candidate: candidate.expires_at)
            if oldest.expires_at > forward.now():
                forward.direction.warn_once(f"{_MAX_SENDERS} senders may still get replies, so new ones are refused")
                return None
            self._remove(oldest)
        with contextlib.ExitStack() as cleanup:
            try:
                upstream = cleanup.enter_context(self._to.new_socket())
                upstream.connect(self._to.pair)  # so that only the destination can reply
            except OSError as error:
                forward.direction.warn_once(
                    f"a sender was refused, since no socket reaches {self._to}: {error.strerror}"
                )
                return None
            cleanup.pop_all()
        sender = self._senders[origin] = _Sender(origin, upstream, expires_at=forward.now() + _REPLY_TIMEOUT_SECONDS)
        sender.forward_route = forward.open_route(partial(self._deliver, sender))
        sender.back_route = back.open_route(partial(self._deliver_reply, sender))
        self._loop.add_reader(upstream, self._read_replies, sender)
        return sender

    def _remove(self, sender: _Sender) -> None:
        del self._senders[sender.address]
        self._duplex.forward.close_route(sender.forward_route)
        self._duplex.back.close_route(sender.back_route)
        self._loop.remove_reader(sender.upstream)
        sender.upstream.close()


def _all_arrived_by(driver: Driver) -> float:
    """When everything that is now queued in a driver's direction will have arrived."""
    return driver.direction.transmitter.all_arrived_by(driver.now())
