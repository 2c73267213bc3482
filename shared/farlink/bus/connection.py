"""Redis connections, all made in one place with explicit timeouts and no hidden retries."""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import hiredis
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from farlink.errors import InputError
from farlink.settings import Settings

Connection: TypeAlias = Any
"""A Redis client or pipeline. redis-py's own reply types are unions that say nothing."""

Command: TypeAlias = tuple[Any, ...]

RedisError = redis.RedisError
PIECE_BYTES = 1 << 18


class _SendsInPieces:
    """Python's time-out covers a whole `sendall`, so a large value would need a fast network."""

    def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        parts = [memoryview(part) for part in ([command] if isinstance(command, bytes) else command)]
        pieces = [part[start : start + PIECE_BYTES] for part in parts for start in range(0, len(part), PIECE_BYTES)]
        super().send_packed_command(pieces, check_health)  # type: ignore[misc]


def connect(url: str) -> Connection:
    """A client, which connects when first used."""
    try:
        parts = urlsplit(url)
        if parts.scheme != "unix" and "@" not in parts.netloc and "@" in url.partition("password=")[0]:
            raise InputError("the Redis URL's password holds /, ? or #; write them as %2F, %3F and %23")
        options = {"socket_connect_timeout": 1, "socket_timeout": 5, "socket_read_size": PIECE_BYTES}
        pool = redis.ConnectionPool.from_url(url, retry=Retry(NoBackoff(), 0), max_connections=256, **options)
        pool.connection_class = type("Connection", (_SendsInPieces, pool.connection_class), {})
        pool.connection_class(**pool.connection_kwargs)  # options are checked only here
    except InputError:
        raise
    except TypeError as error:
        option = re.search(r"keyword argument ('\w+')", str(error))
        raise InputError(
            f"the Redis URL has an option that does not apply{f', {option[1]}' if option else ''}; "
            "those that begin with ssl_ need rediss://"
        ) from None
    except (ValueError, RedisError):
        raise InputError("the Redis URL must look like redis://host:6379/0, rediss://... or unix:///path") from None
    return redis.Redis.from_pool(pool)


def ask(connection: Connection, *commands: Command) -> list[Any]:
    """The raw replies to some commands, in one round trip.

    For a small picture, redis-py's pipelines would take longer over their bookkeeping than we do over the picture.
    """
    link = connection.connection_pool.get_connection()
    try:
        link.send_packed_command(_packed(commands), check_health=False)
        return [link.read_response() for _ in commands]
    except BaseException:
        link.disconnect()  # replies may still be on their way
        raise
    finally:
        connection.connection_pool.release(link)


def _packed(commands: Sequence[Command]) -> list[bytes | memoryview]:
    """Commands in Redis's protocol. A memoryview is sent where it lies: hiredis takes 3 ms a megabyte to copy it."""
    parts: list[bytes | memoryview] = []
    small: list[bytes] = []
    for command in commands:
        if memoryview not in map(type, command):
            small.append(hiredis.pack_command(command))
            continue
        small.append(b"*%d\r\n" % len(command))
        for is_view, words in groupby(command, lambda word: type(word) is memoryview):
            if not is_view:
                small.append(hiredis.pack_command(tuple(words)).partition(b"\n")[2])
                continue
            for view in words:
                parts += b"".join([*small, b"$%d\r\n" % view.nbytes]), view.cast("B")
                small = [b"\r\n"]
    return [*parts, b"".join(small)]


def as_dict(reply: dict[bytes, bytes] | list[bytes]) -> dict[bytes, bytes]:
    """A raw reply to HGETALL, in either version of the protocol."""
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))


def configured_url(settings: Settings) -> str:
    if settings.redis_url is None:
        raise InputError("set FARLINK_REDIS_URL to the Redis that the services share, or run `farlink up`")
    return settings.redis_url.get_secret_value()


def without_secrets(url: str) -> str:
    """A URL fit for a log: a password can stand before the host or in the query."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://{rest.partition('password=')[0].rpartition('@')[2].partition('?')[0]}"


def server_time(connection: Connection) -> float:
    """The one clock that all machines agree on."""
    seconds, microseconds = connection.time()
    return float(seconds + microseconds / 1e6)
