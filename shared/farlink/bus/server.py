"""The state of the Redis server: its memory, its log, and whether it can be trusted with a run."""

import contextlib
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import redis

from farlink.bus import keys
from farlink.bus.connection import Connection, ask
from farlink.bus.transaction import Transaction
from farlink.bus.troubles import LOG_FAILS
from farlink.errors import ServiceError

INFO = "INFO", "memory", "persistence"
_LOGGING_SECONDS = 10  # Redis puts off a write for at most two


class Unfit(ServiceError):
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


def check_server(connection: Connection) -> None:
    """Raise unless Redis will do all that the services ask of it. A full disk may pass, so it is let by."""
    server = Server.read(connection)
    if server.unfit == LOG_FAILS:
        return
    if server.unfit:
        raise Unfit(server.unfit)
    trial = Transaction()
    trial.add("PUBLISH", keys.Topics(connection).beats, b"")
    trial.commit(connection)


def wait_until_logged(connection: Connection) -> None:
    """Redis answers a write that it has put off logging, or failed to log. A kill would then lose it."""
    deadline = time.monotonic() + _LOGGING_SECONDS
    while not (server := Server.read(connection)).unfit and server.number("aof_buffer_length"):
        if time.monotonic() >= deadline:
            raise Unfit(f"Redis's disk is so slow that its log is over {_LOGGING_SECONDS} s behind")
        time.sleep(0.002)
    if server.unfit:
        raise Unfit(server.unfit)


def rewrite_log(connection: Connection) -> None:
    """Rewrite it if Redis lets us, and wait until that is done."""
    with contextlib.suppress(redis.ResponseError):
        connection.bgrewriteaof()
    while Server.read(connection).number("aof_rewrite_in_progress"):
        time.sleep(0.05)
