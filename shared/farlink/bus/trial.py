"""Trying, at the start, all that the services will ask of Redis."""

import contextlib

from farlink.bus import keys
from farlink.bus.connection import Command, Connection, RedisError, ask
from farlink.bus.errors import LOG_FAILS
from farlink.bus.server import RedisUnsafe, Server
from farlink.bus.transaction import Transaction, commit_each

_KEYS = _TEXT, _HASH, _SET, _SORTED, _QUEUE = (
    "farlink:trial:text",
    "farlink:trial:hash",
    "farlink:trial:set",
    "farlink:trial:sorted",
    "rq:trial:queue",
)
_LARGE_VALUE = 1 << 15  # enough to be kept out of the log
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
    """Raise unless Redis will do all that the services ask of it. A full disk may pass, so it is let by."""
    server = Server.read(connection)
    if server.unfit == LOG_FAILS:
        return
    if server.unfit:
        raise RedisUnsafe(server.unfit)
    try:
        _try_scripts(connection)
        ask(connection, ("BLPOP", _QUEUE, 0.01), ("MULTI",), ("EXEC",))
        _try_channels(connection)
    finally:
        with contextlib.suppress(RedisError):
            connection.delete(*_KEYS)


def _try_scripts(connection: Connection) -> None:
    """Within a transaction, even a Redis at its `maxmemory` takes the writes."""
    trial = Transaction()
    trial.set_large(_TEXT, memoryview(bytes(_LARGE_VALUE)), is_logged=False)
    trial.add("UNLINK", _TEXT)
    for command in _COMMANDS:
        trial.add(*command)
    commit_each(connection, [trial, Transaction()])  # the second goes by the script's digest


def _try_channels(connection: Connection) -> None:
    topics = keys.Topics(connection)
    with connection.pubsub() as listener:
        listener.subscribe(topics.news, topics.holds, topics.beats)
        listener.get_message(timeout=5)  # which raises if it was refused
    connection.publish(topics.beats, b"")
