"""Streams in and out. Each connection ends here and only its bytes cross, as with a ground modem."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Awaitable
from typing import Any

from farlink.relay.addresses import Address, host_of, is_allowed
from farlink.relay.driver import Driver, Duplex
from farlink.relay.frames import payload_that_fits

_MOST_CONNECTIONS = 64  # whose client has finished, and whose bytes or replies are still on their way
_FULL_QUEUE_SECONDS = 0.005
_CONNECT_SECONDS = 10
_SPACE_PACKET_HEADER = 6


class _Pipe:
    """One way of one connection."""

    def __init__(self, lane: Driver, path: Duplex) -> None:
        self._lane, self._path, self._loop = lane, path, asyncio.get_running_loop()
        self._arrived: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._route, self._unwritten, self._is_broken = lane.open_route(self._arrive), 0, False
        self.read_all, self.wrote_all = asyncio.Event(), asyncio.Event()

    def _arrive(self, payload: bytes | None) -> None:
        self._unwritten += len(payload or b"")
        self._arrived.put_nowait(payload)

    async def read(self, source: Awaitable[socket.socket | None]) -> None:
        held, direction = bytearray(), self._lane.direction
        with contextlib.suppress(OSError):
            if connection := await source:
                ends = connection.getpeername(), connection.getsockname()
                while not self._is_broken and (chunk := await self._loop.sock_recv(connection, 1 << 15)):
                    held += chunk
                    await self._offer(held, ends)
        if held:
            direction.offer(self._lane.now(), bytes(held), self._route, regardless=True)
        direction.offer_close(self._lane.now(), self._route)
        self._lane.plan_wake()
        self.read_all.set()

    async def _offer(self, held: bytearray, ends: tuple[Any, Any]) -> None:
        """Pieces end where frames do, so that a lost frame takes no more than its own bytes."""
        direction = self._lane.direction
        while held:
            direction.catch_up(now := self._lane.now())
            size = payload_that_fits(direction.transmitter.room_in_last_frame)
            if self._path.options.tcp_framing == "space-packet":
                size = _SPACE_PACKET_HEADER + 1 + int.from_bytes(held[4:_SPACE_PACKET_HEADER])
                if len(held) < size:
                    break
            if self._unwritten > direction.queue_limit or (
                direction.transmitter.queued_bytes and not direction.has_room(size)
            ):
                self._lane.plan_wake()
                await asyncio.sleep(_FULL_QUEUE_SECONDS)
                continue
            self._path.record(*ends, piece := bytes(held[:size]))
            direction.offer(now, piece, self._route, regardless=True)
            del held[:size]
        self._lane.plan_wake()
        await asyncio.sleep(0)  # a quick sender must not keep the timers waiting

    async def write(self, target: Awaitable[socket.socket | None]) -> None:
        connection = await target
        while (payload := await self._arrived.get()) is not None:
            try:
                if connection is None:
                    raise ConnectionRefusedError
                self._path.record(connection.getsockname(), connection.getpeername(), payload)
                await self._loop.sock_sendall(connection, payload)
            except OSError:
                self._is_broken = True
                self._lane.direction.bounce(len(payload))
            self._unwritten -= len(payload)
        if connection:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_WR)
        self.wrote_all.set()

    def close(self) -> None:
        self._lane.close_route(self._route)


class TcpPorts:
    """One client at a time: the next waits to be accepted until this one has finished sending."""

    def __init__(self, near: socket.socket, to: Address, path: Duplex) -> None:
        self._near, self._to, self._path, self._loop = near, to, path, asyncio.get_running_loop()

    async def serve(self) -> None:
        connections: deque[tuple[asyncio.Task[None], _Pipe]] = deque()
        async with asyncio.TaskGroup() as tasks:
            while True:
                try:
                    client, origin = await self._loop.sock_accept(self._near)
                except ConnectionError:
                    continue
                if not is_allowed(host_of(origin[0]), self._path.options.allow):
                    self._path.outward.direction.refused_senders += 1
                    self._path.outward.direction.say_once("a client outside --allow was refused")
                    client.close()
                    continue
                outward, earlier = _Pipe(self._path.outward, self._path), connections[-1][1] if connections else None
                connections.append((tasks.create_task(self._carry(client, outward, earlier)), outward))
                await outward.read_all.wait()
                if len(connections) > _MOST_CONNECTIONS:
                    task, oldest = connections.popleft()
                    await oldest.wrote_all.wait()
                    task.cancel()

    async def _carry(self, client: socket.socket, outward: _Pipe, earlier: _Pipe | None) -> None:
        near, homeward = self._loop.create_future(), _Pipe(self._path.homeward, self._path)
        near.set_result(client)
        with client, contextlib.closing(outward), contextlib.closing(homeward), self._to.new_socket() as server:
            for each in (client, server):
                with contextlib.suppress(OSError):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with asyncio.TaskGroup() as tasks:
                far = tasks.create_task(self._connect(server, earlier))
                for work in (outward.read(near), outward.write(far), homeward.read(far), homeward.write(near)):
                    tasks.create_task(work)

    async def _connect(self, server: socket.socket, earlier: _Pipe | None) -> socket.socket | None:
        if earlier:
            await earlier.wrote_all.wait()
        try:
            await asyncio.wait_for(self._loop.sock_connect(server, self._to.pair), _CONNECT_SECONDS)
        except OSError:
            self._path.outward.direction.say_once(f"cannot connect to {self._to}, so the client is closed in turn")
            return None
        return server
