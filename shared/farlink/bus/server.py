"""The state of the Redis server: its memory, its log, and whether it can be trusted with a run."""

import contextlib
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import redis

from farlink.bus.connection import Connection, as_dict, ask
from farlink.bus.errors import LOG_FAILS
from farlink.errors import ServiceError

INFO = "INFO", "memory", "persistence", "cluster"
_DEFAULT_LARGEST_VALUE = 512 << 20
_REST_OF_REQUEST = 1 << 17  # the other words of a transaction that holds a large value
_LOGGING_SECONDS = 10  # Redis puts off a write for at most two


class RedisUnsafe(ServiceError):
    """Redis answers, but a run would not be safe in it."""


@dataclass(frozen=True)
class Server:
    """A reading of `INFO`."""

    text: bytes

    @classmethod
    def read(cls, connection: Connection) -> Self:
        return cls(ask(connection, INFO)[0])

    def number(self, name: str) -> int:
        return int(self._word(name) or 0)

    def _word(self, name: str) -> str:
        return self.text.partition(b"\n%s:" % name.encode())[2].partition(b"\r")[0].decode()

    @cached_property
    def data_bytes(self) -> int:
        dataset = self.number("used_memory_dataset")
        return dataset if dataset <= self.number("used_memory") else 0  # it is a difference, and can wrap round

    @property
    def dead_log_bytes(self) -> int:
        """About how much a rewrite would take off the log."""
        return max(self.number("aof_current_size") - self.data_bytes, 0)

    @cached_property
    def unfit(self) -> str | None:
        if self.number("cluster_enabled"):
            return "this Redis is in cluster mode, where a script cannot span our keys; use one with cluster-enabled no"
        if self._word("aof_last_write_status") == "err":
            return LOG_FAILS
        if self.number("maxmemory") and (policy := self._word("maxmemory_policy")) != "noeviction":
            return f"this Redis drops keys when it is full (maxmemory-policy {policy}); set the policy to noeviction"
        return None

    @property
    def cautions(self) -> list[str]:
        found = []
        if not self.number("aof_enabled"):
            found.append("This Redis keeps no log, so its restart would lose accepted runs; set appendonly yes")
        if self._word("maxmemory_policy") != "noeviction":
            found.append("This Redis would drop keys if it had a maxmemory; set maxmemory-policy noeviction")
        return found


def read_largest_value(connection: Connection) -> int:
    """The most bytes that Redis takes as one value. If it will not say, its default is assumed."""
    try:
        (reply,) = ask(connection, ("CONFIG", "GET", "proto-max-bulk-len", "client-query-buffer-limit"))
    except redis.ResponseError:
        reply = {}
    limits = as_dict(reply)
    value = int(limits.get(b"proto-max-bulk-len", _DEFAULT_LARGEST_VALUE))
    request = int(limits.get(b"client-query-buffer-limit", 2 * _DEFAULT_LARGEST_VALUE))
    return min(value, request - _REST_OF_REQUEST)


def wait_until_logged(connection: Connection) -> None:
    """Redis answers a write that it has put off logging, or failed to log. A kill would then lose it."""
    deadline = time.monotonic() + _LOGGING_SECONDS
    while not (server := Server.read(connection)).unfit and server.number("aof_buffer_length"):
        if time.monotonic() >= deadline:
            raise RedisUnsafe(f"Redis's disk is so slow that its log is over {_LOGGING_SECONDS} s behind")
        time.sleep(0.002)
    if server.unfit:
        raise RedisUnsafe(server.unfit)


def rewrite_log(connection: Connection) -> None:
    """Rewrite it if Redis lets us, and wait until that is done."""
    with contextlib.suppress(redis.ResponseError):
        connection.bgrewriteaof()
    while Server.read(connection).number("aof_rewrite_in_progress"):
        time.sleep(0.05)
