"""A start-up check that tries every Redis command that the services use, to find missing permissions early."""

import contextlib

from farlink.bus import keys
from farlink.bus.connection import Command, Connection, RedisError, round_trip
from farlink.bus.errors import AOF_WRITE_FAILED
from farlink.bus.server import RedisUnsafe, ServerInfo
from farlink.bus.transaction import Transaction, commit_each

_TEXT = "farlink:trial:text"
_HASH = "farlink:trial:hash"
_SET = "farlink:trial:set"
_SORTED = "farlink:trial:sorted"
_QUEUE = "rq:trial:queue"
_KEYS = _TEXT, _HASH, _SET, _SORTED, _QUEUE
_LARGE_VALUE = 1 << 15  # bytes; enough to be kept out of the append-only file
_COMMANDS: tuple[Command, ...] = (
    *((name, _TEXT) for name in ("GET", "MGET", "STRLEN", "EXISTS", "PTTL", "PERSIST")),
    *((name, _TEXT, 0, 0) for name in ("SETRANGE", "GETRANGE")),
    *((name, _TEXT, 1) for name in ("EXPIRE", "PEXPIREAT")),
    *((name, _HASH, "field", 1) for name in ("HSET", "HINCRBY", "HINCRBYFLOAT")),
    *((name, _HASH, "field") for name in ("HGET", "HMGET", "HEXISTS", "HSTRLEN", "HDEL")),
    *((name, _HASH) for name in ("HGETALL", "HKEYS")),
    *((name, _SET, "member") for name in ("SADD", "SISMEMBER", "SREM")),
    *((name, _SET) for name in ("SCARD", "SMEMBERS")),
    *((name, _SORTED, 0, 1) for name in ("ZADD", "ZCOUNT", "ZRANGE", "ZRANGEBYSCORE", "ZREMRANGEBYSCORE")),
    *((name, _SORTED, "member") for name in ("ZSCORE", "ZREM")),
    ("ZCARD", _SORTED),
    ("ZDIFF", 2, _SET, _SORTED),
    *((name, _QUEUE, "job") for name in ("LPUSH", "RPUSH")),
    *((name, _QUEUE, 0, 0) for name in ("LRANGE", "LREM")),
    ("LLEN", _QUEUE),
    ("SCAN", 0),
    ("TIME",),
    ("PING",),
)


def check_server(connection: Connection) -> None:
    """Raise unless Redis is safe to use and allows all that the services need.

    A full disk is not an error here, since it may be temporary.
    """
    server = ServerInfo.read(connection)
    if server.unsafe_reason == AOF_WRITE_FAILED:
        return
    if server.unsafe_reason:
        raise RedisUnsafe(server.unsafe_reason)
    try:
        _try_scripts(connection)
        round_trip(connection, ("BLPOP", _QUEUE, 0.01), ("MULTI",), ("EXEC",))
        _try_pubsub(connection)
    finally:
        with contextlib.suppress(RedisError):
            connection.delete(*_KEYS)


def _try_scripts(connection: Connection) -> None:
    """Run each command on scratch keys, in a Lua script, so that even a Redis at its `maxmemory` takes the writes."""
    trial = Transaction()
    trial.set_large(_TEXT, memoryview(bytes(_LARGE_VALUE)), is_durable=False)
    trial.add("UNLINK", _TEXT)
    for command in _COMMANDS:
        trial.add(*command)
    commit_each(connection, [trial, Transaction()])  # two, to try both EVAL and EVALSHA


def _try_pubsub(connection: Connection) -> None:
    """Subscribe to the pub/sub channels, and publish an empty heartbeat."""
    topics = keys.Topics(connection)
    with connection.pubsub() as listener:
        listener.subscribe(topics.results, topics.holds, topics.heartbeats)
        listener.get_message(timeout=5)  # which raises if it was refused
    connection.publish(topics.heartbeats, b"")
