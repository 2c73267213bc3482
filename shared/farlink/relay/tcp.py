"""The relay's TCP sockets. As with a ground modem, each connection ends here, and only its bytes cross the link."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Awaitable
from typing import Any

from farlink.relay.addresses import Address, is_allowed, parse_host
from farlink.relay.driver import Driver, Duplex
from farlink.relay.frames import max_payload_bytes

_MAX_DRAINING_CONNECTIONS = 64  # kept open after their client has finished, while bytes or replies are in flight
_FULL_QUEUE_POLL_SECONDS = 0.005
_CONNECT_TIMEOUT_SECONDS = 10
_SPACE_PACKET_HEADER_BYTES = 6


class _Pipe:
    """One direction of one connection: `read` feeds the link from a socket, and `write` drains it into another."""

    def __init__(self, driver: Driver, duplex: Duplex) -> None:
        self._driver = driver
        self._duplex = duplex
        self._loop = asyncio.get_running_loop()
        self._arrived: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._route = driver.open_route(self._arrive)
        self._unwritten_bytes = 0
        self._is_broken = False
        self.read_all = asyncio.Event()
        self.wrote_all = asyncio.Event()

    def _arrive(self, payload: bytes | None) -> None:
        self._unwritten_bytes += len(payload or b"")
        self._arrived.put_nowait(payload)

    async def read(self, source: Awaitable[socket.socket | None]) -> None:
        """Offer everything from the `source` socket to the link, and then a close. None is a failed connection."""
        pending = bytearray()
        direction = self._driver.direction
        with contextlib.suppress(OSError):
            if connection := await source:
                addresses = connection.getpeername(), connection.getsockname()
                while not self._is_broken and (chunk := await self._loop.sock_recv(connection, 1 << 15)):
                    pending += chunk
                    await self._offer(pending, addresses)
        if pending:
            direction.offer(self._driver.now(), bytes(pending), self._route, force=True)
        direction.offer_close(self._driver.now(), self._route)
        self._driver.schedule_wakeup()
        self.read_all.set()

    async def _offer(self, pending: bytearray, addresses: tuple[Any, Any]) -> None:
        """Move `pending` bytes to the transmit queue, waiting while it is full.

        Pieces end where frames do, so that a lost frame takes only its own bytes. With Space Packet framing, each piece
        is a whole packet, and an incomplete packet stays in `pending`.
        """
        direction = self._driver.direction
        while pending:
            now = self._driver.now()
            direction.advance_to(now)
            size = max_payload_bytes(direction.transmitter.room_in_last_frame)
            if self._duplex.options.tcp_framing == "space-packet":
                size = _SPACE_PACKET_HEADER_BYTES + 1 + int.from_bytes(pending[4:_SPACE_PACKET_HEADER_BYTES])
                if len(pending) < size:
                    break
            receiver_is_behind = self._unwritten_bytes > direction.queue_limit
            queue_is_full = direction.transmitter.queued_bytes > 0 and not direction.has_room(size)
            if receiver_is_behind or queue_is_full:
                self._driver.schedule_wakeup()
                await asyncio.sleep(_FULL_QUEUE_POLL_SECONDS)
                continue
            piece = bytes(pending[:size])
            self._duplex.record(*addresses, piece)
            direction.offer(now, piece, self._route, force=True)
            del pending[:size]
        self._driver.schedule_wakeup()
        await asyncio.sleep(0)  # a quick sender must not keep the timers waiting

    async def write(self, target: Awaitable[socket.socket | None]) -> None:
        """Write what arrives to the `target` socket, and half-close it when the close arrives."""
        connection = await target
        while (payload := await self._arrived.get()) is not None:
            try:
                if connection is None:
                    raise ConnectionRefusedError
                self._duplex.record(connection.getsockname(), connection.getpeername(), payload)
                await self._loop.sock_sendall(connection, payload)
            except OSError:
                self._is_broken = True
                self._driver.direction.count_undeliverable(len(payload))
            self._unwritten_bytes -= len(payload)
        if connection:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_WR)
        self.wrote_all.set()

    def close(self) -> None:
        self._driver.close_route(self._route)


class TcpPorts:
    """Relays the connections to a listening socket. A client is accepted once the one before has finished sending."""

    def __init__(self, listener: socket.socket, to: Address, duplex: Duplex) -> None:
        self._listener = listener
        self._to = to
        self._duplex = duplex
        self._loop = asyncio.get_running_loop()

    async def serve(self) -> None:
        """Accept and relay clients until cancelled."""
        connections: deque[tuple[asyncio.Task[None], _Pipe]] = deque()
        async with asyncio.TaskGroup() as tasks:
            while True:
                try:
                    client, origin = await self._loop.sock_accept(self._listener)
                except ConnectionError:
                    continue
                if not is_allowed(parse_host(origin[0]), self._duplex.options.allow):
                    self._duplex.forward.direction.refused_senders += 1
                    self._duplex.forward.direction.warn_once("a client outside --allow was refused")
                    client.close()
                    continue
                forward = _Pipe(self._duplex.forward, self._duplex)
                previous = connections[-1][1] if connections else None
                connections.append((tasks.create_task(self._carry(client, forward, previous)), forward))
                await forward.read_all.wait()
                if len(connections) > _MAX_DRAINING_CONNECTIONS:
                    task, oldest = connections.popleft()
                    await oldest.wrote_all.wait()
                    task.cancel()

    async def _carry(self, client: socket.socket, forward: _Pipe, previous: _Pipe | None) -> None:
        """Relay one client's connection in both directions, until both have closed."""
        client_ready = self._loop.create_future()
        back = _Pipe(self._duplex.back, self._duplex)
        client_ready.set_result(client)
        with client, contextlib.closing(forward), contextlib.closing(back), self._to.new_socket() as server:
            for connection in (client, server):
                with contextlib.suppress(OSError):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with asyncio.TaskGroup() as tasks:
                server_ready = tasks.create_task(self._connect(server, previous))
                for work in (
                    forward.read(client_ready),
                    forward.write(server_ready),
                    back.read(server_ready),
                    back.write(client_ready),
                ):
                    tasks.create_task(work)

    async def _connect(self, server: socket.socket, previous: _Pipe | None) -> socket.socket | None:
        """Connect to the destination once the previous client's bytes are all delivered. None if that fails."""
        if previous:
            await previous.wrote_all.wait()
        try:
            await asyncio.wait_for(self._loop.sock_connect(server, self._to.pair), _CONNECT_TIMEOUT_SECONDS)
        except OSError:
            self._duplex.forward.direction.warn_once(f"cannot connect to {self._to}, so the client is closed in turn")
            return None
        return server
