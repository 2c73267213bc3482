"""The state of the Redis server: its memory, its append-only file (AOF), and whether runs are safe in it."""

import contextlib
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import redis

from farlink.bus.connection import Connection, as_dict, round_trip
from farlink.bus.errors import AOF_WRITE_FAILED
from farlink.errors import ServiceError

INFO = "INFO", "memory", "persistence", "cluster"
_DEFAULT_LARGEST_VALUE = 512 << 20  # bytes; Redis's default proto-max-bulk-len
_REQUEST_OVERHEAD_BYTES = 1 << 17  # bytes allowed for the other arguments of a transaction that holds a large value
_AOF_TIMEOUT_SECONDS = 10  # Redis itself postpones a write for at most 2 s


class RedisUnsafe(ServiceError):
    """Redis answers, but a run would not be safe in it."""


@dataclass(frozen=True)
class ServerInfo:
    """One reply to Redis's `INFO` command."""

    text: bytes

    @classmethod
    def read(cls, connection: Connection) -> Self:
        return cls(round_trip(connection, INFO)[0])

    def number(self, name: str) -> int:
        """The value of an integer field, or 0 if there is no such field."""
        return int(self._field(name) or 0)

    def _field(self, name: str) -> str:
        return self.text.partition(b"\n%s:" % name.encode())[2].partition(b"\r")[0].decode()

    @cached_property
    def data_bytes(self) -> int:
        """The memory that the stored data takes, without Redis's own overhead."""
        dataset = self.number("used_memory_dataset")
        return dataset if dataset <= self.number("used_memory") else 0  # it is a difference, and can wrap round

    @property
    def dead_aof_bytes(self) -> int:
        """About how many bytes a rewrite would remove from the AOF."""
        return max(self.number("aof_current_size") - self.data_bytes, 0)

    @cached_property
    def unsafe_reason(self) -> str | None:
        """Why this Redis must not be given runs, or None if it may be."""
        if self.number("cluster_enabled"):
            return "this Redis is in cluster mode, where a script cannot span our keys; use one with cluster-enabled no"
        if self._field("aof_last_write_status") == "err":
            return AOF_WRITE_FAILED
        if self.number("maxmemory") and (policy := self._field("maxmemory_policy")) != "noeviction":
            return f"this Redis drops keys when it is full (maxmemory-policy {policy}); set the policy to noeviction"
        return None

    @property
    def warnings(self) -> list[str]:
        """Messages about settings that are risky, but do not stop runs from being accepted."""
        messages = []
        if not self.number("aof_enabled"):
            messages.append("This Redis would lose accepted runs in a restart; set appendonly yes")
        if self._field("maxmemory_policy") != "noeviction":
            messages.append("This Redis would drop keys if it had a maxmemory; set maxmemory-policy noeviction")
        return messages


def read_largest_value(connection: Connection) -> int:
    """The size in bytes of the largest value that Redis accepts. If CONFIG is denied, the default is assumed."""
    try:
        (reply,) = round_trip(connection, ("CONFIG", "GET", "proto-max-bulk-len", "client-query-buffer-limit"))
    except redis.ResponseError:
        reply = {}
    limits = as_dict(reply)
    value = int(limits.get(b"proto-max-bulk-len", _DEFAULT_LARGEST_VALUE))
    request = int(limits.get(b"client-query-buffer-limit", 2 * _DEFAULT_LARGEST_VALUE))
    return min(value, request - _REQUEST_OVERHEAD_BYTES)


def wait_for_aof(connection: Connection) -> None:
    """Wait until all writes so far are in the AOF. Raises `RedisUnsafe` if they cannot be.

    Redis acknowledges a write even if it has postponed or failed to append it, and a kill would then lose that write.
    """
    deadline = time.monotonic() + _AOF_TIMEOUT_SECONDS
    while not (server := ServerInfo.read(connection)).unsafe_reason and server.number("aof_buffer_length"):
        if time.monotonic() >= deadline:
            raise RedisUnsafe(
                f"Redis's disk is so slow that its append-only file is over {_AOF_TIMEOUT_SECONDS} s behind"
            )
        time.sleep(0.002)
    if server.unsafe_reason:
        raise RedisUnsafe(server.unsafe_reason)


def rewrite_aof(connection: Connection) -> None:
    """Rewrite the AOF if Redis allows that, and wait until the rewrite is done."""
    with contextlib.suppress(redis.ResponseError):
        connection.bgrewriteaof()
    while ServerInfo.read(connection).number("aof_rewrite_in_progress"):
        time.sleep(0.05)
