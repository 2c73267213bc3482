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
CHUNK_BYTES = 1 << 18  # large values are sent and read in chunks of this size


class _ChunkedSender:
    """A connection mixin that sends large commands in chunks.

    A socket's timeout covers a whole `sendall`, so one large value would time out on a slow network.
    """

    def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        parts = [memoryview(part) for part in ([command] if isinstance(command, bytes) else command)]
        chunks = [part[start : start + CHUNK_BYTES] for part in parts for start in range(0, len(part), CHUNK_BYTES)]
        super().send_packed_command(chunks, check_health)  # type: ignore[misc]


def connect(url: str) -> Connection:
    """Make a client, which connects when first used. Raises `InputError` if the URL is invalid."""
    try:
        parts = urlsplit(url)
        if parts.scheme != "unix" and "@" not in parts.netloc and "@" in url.partition("password=")[0]:
            raise InputError("the Redis URL's password holds /, ? or #; write them as %2F, %3F and %23")
        options = {"socket_connect_timeout": 1, "socket_timeout": 5, "socket_read_size": CHUNK_BYTES}
        pool = redis.ConnectionPool.from_url(url, retry=Retry(NoBackoff(), 0), max_connections=256, **options)
        pool.connection_class = type("Connection", (_ChunkedSender, pool.connection_class), {})
        pool.connection_class(**pool.connection_kwargs)  # options are checked only here
    except InputError:
        raise
    except TypeError as error:
        option = re.search(r"keyword argument ('\w+')", str(error))
        named = f", {option[1]}" if option else ""
        raise InputError(
            f"the Redis URL has an option that does not apply{named}; those that begin with ssl_ need rediss://"
        ) from None
    except (ValueError, RedisError):
        raise InputError("the Redis URL must look like redis://host:6379/0, rediss://... or unix:///path") from None
    return redis.Redis.from_pool(pool)


def round_trip(connection: Connection, *commands: Command) -> list[Any]:
    """Pipeline some commands in one round trip, and return their raw replies.

    redis-py's own pipelines have more overhead than the whole of the work on a small picture.
    """
    pooled = connection.connection_pool.get_connection()
    try:
        pooled.send_packed_command(_pack_commands(commands), check_health=False)
        return [pooled.read_response() for _ in commands]
    except BaseException:
        pooled.disconnect()  # replies may still be on their way
        raise
    finally:
        connection.connection_pool.release(pooled)


def _pack_commands(commands: Sequence[Command]) -> list[bytes | memoryview]:
    """Serialise commands in Redis's protocol (RESP), without copying any memoryview among their arguments.

    hiredis would take 3 ms a megabyte to copy them.
    """
    parts: list[bytes | memoryview] = []
    pending: list[bytes] = []
    for command in commands:
        if memoryview not in map(type, command):
            pending.append(hiredis.pack_command(command))
            continue
        pending.append(b"*%d\r\n" % len(command))
        for is_view, arguments in groupby(command, lambda argument: type(argument) is memoryview):
            if not is_view:
                pending.append(hiredis.pack_command(tuple(arguments)).partition(b"\n")[2])
                continue
            for view in arguments:
                parts += b"".join([*pending, b"$%d\r\n" % view.nbytes]), view.cast("B")
                pending = [b"\r\n"]
    return [*parts, b"".join(pending)]


def as_dict(reply: dict[bytes, bytes] | list[bytes]) -> dict[bytes, bytes]:
    """Convert a raw reply to HGETALL into a dict. It is a flat list in RESP2, and already a dict in RESP3."""
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))


def configured_url(settings: Settings) -> str:
    """The Redis URL from the settings. Raises `InputError` if there is none."""
    if settings.redis_url is None:
        raise InputError("set FARLINK_REDIS_URL to the Redis that the services share, or run `farlink up`")
    return settings.redis_url.get_secret_value()


def without_secrets(url: str) -> str:
    """The URL without its credentials or query, either of which can hold a password."""
    scheme, _, rest = url.partition("://")
    before_password = rest.partition("password=")[0]
    after_credentials = before_password.rpartition("@")[2]
    return f"{scheme}://{after_credentials.partition('?')[0]}"


def server_time(connection: Connection) -> float:
    """Redis's clock in Unix seconds, which all machines use so that their own clocks need not agree."""
    seconds, microseconds = connection.time()
    return float(seconds + microseconds / 1e6)
