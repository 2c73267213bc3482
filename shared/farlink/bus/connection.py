"""Redis connections, all made in one place with explicit timeouts and no hidden retries."""

from typing import Any, TypeAlias
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from farlink.errors import InputError
from farlink.settings import Settings

Connection: TypeAlias = Any
"""A Redis client or pipeline. redis-py's own reply types are unions that say nothing."""

RedisError = redis.RedisError


def connect(url: str) -> Connection:
    try:
        return redis.Redis.from_url(
            url,
            socket_connect_timeout=1,
            socket_timeout=5,
            retry=Retry(NoBackoff(), 0),
            max_connections=256,
            socket_read_size=1 << 18,
        )
    except ValueError:
        raise InputError("the Redis URL must look like redis://host:6379/0, rediss://... or unix:///path") from None


def configured_url(settings: Settings) -> str:
    if settings.redis_url is None:
        raise InputError("set FARLINK_REDIS_URL to the Redis that the services share, or run `farlink up`")
    return settings.redis_url.get_secret_value()


def without_secrets(url: str) -> str:
    """A URL fit for a log: a password can stand before the host or in the query."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def server_time(connection: Connection) -> float:
    """The one clock that all machines agree on."""
    seconds, microseconds = connection.time()
    return float(seconds + microseconds / 1e6)
