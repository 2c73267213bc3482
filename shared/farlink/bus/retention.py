"""Finished runs, until they expire: how much room they take, and when it comes back."""

import json
from collections.abc import Iterator

from farlink.bus import keys
from farlink.bus.connection import Connection, server_time
from farlink.bus.transaction import PRESENT, Transaction
from farlink.schemas.results import Status

BYTES = "shelved_bytes"  # a field of the metrics
_AT_ONCE = 500
_MOST_CONSULTED = 50_000
ANY_RUN = keys.run("[0-9a-f]" * 32)


def put(transaction: Transaction, run_id: str, size: int, expires: float) -> None:
    for key in keys.lasting(run_id):
        transaction.add("PEXPIREAT", key, round(expires * 1000))
    transaction.add("HSET", keys.run(run_id), "size", size)
    transaction.add("ZADD", keys.SHELF, expires, f"{run_id}:{size}")
    transaction.add("HINCRBY", keys.METRICS, BYTES, size)


def list_or_renew(connection: Connection, transaction: Transaction, name: str, size: int, expires: float) -> None:
    """For something other than a run, which may be on the shelf already."""
    is_listed = _is_listed(connection, transaction, entry := f"{name}:{size}")
    transaction.add("ZADD", keys.SHELF, expires, entry)
    transaction.add("HINCRBY", keys.METRICS, BYTES, 0 if is_listed else size)


def unlist(connection: Connection, transaction: Transaction, name: str, size: int) -> None:
    """Undo `list_or_renew`."""
    if _is_listed(connection, transaction, entry := f"{name}:{size}"):
        transaction.add("ZREM", keys.SHELF, entry)
        transaction.add("HINCRBY", keys.METRICS, BYTES, -size)


def forget(connection: Connection, run_id: str) -> None:
    """Delete a run that has ended."""
    size = connection.hget(keys.run(run_id), "size")
    connection.delete(*keys.lasting(run_id))
    if size is not None:
        _strike_off(connection, [b"%s:%s" % (run_id.encode(), size)])


def strike_off_expired(connection: Connection, now: float) -> None:
    while entries := connection.zrangebyscore(keys.SHELF, 0, now, 0, _AT_ONCE):
        _strike_off(connection, entries)


def seconds_until_free(connection: Connection, wanted: int, now: float) -> float | None:
    """When enough runs will have expired to free this many bytes; None if all of them would not."""
    for start in range(0, _MOST_CONSULTED, _AT_ONCE):
        if not (entries := connection.zrange(keys.SHELF, start, start + _AT_ONCE - 1, withscores=True)):
            return None
        for entry, expires in entries:
            if (wanted := wanted - _size(entry)) <= 0:
                return float(expires - now)
    return float(
        max((expires for _, expires in connection.zrange(keys.SHELF, -1, -1, withscores=True)), default=now) - now
    )


def prune(connection: Connection, older_than: float) -> tuple[int, int]:
    """Delete the runs that ended at least this many seconds ago. Returns their number and their bytes."""
    runs = freed = 0
    latest = server_time(connection) - older_than
    for run_id in _finished_runs(connection):
        started, elapsed, plan, size = connection.hmget(keys.run(run_id), "started", "elapsed", "plan", "size")
        if started and float(started) + float(elapsed or json.loads(plan)["elapsed"]) <= latest:
            runs, freed = runs + 1, freed + int(size or _measured(connection, run_id))
            forget(connection, run_id)
    return runs, freed


def take_in_format_1(connection: Connection) -> None:
    """List the finished runs of a release that kept no shelf, and drop the keys that it alone used."""
    if not connection.exists("farlink:workers") and connection.hexists(keys.METRICS, BYTES):
        return
    now = server_time(connection)
    for run_id in _finished_runs(connection):
        if (left := connection.pttl(keys.run(run_id))) > 0:
            transaction = Transaction()
            transaction.require("HGET", keys.run(run_id), "status", gives=PRESENT)
            transaction.require("HGET", keys.run(run_id), "size", gives=None)
            put(transaction, run_id, _measured(connection, run_id), now + left / 1000)
            transaction.commit(connection)
    transaction = Transaction()
    transaction.add(
        "DEL", "farlink:workers", "farlink:events", *connection.scan_iter("rq:queue:*:intermediate", 10_000)
    )
    transaction.add("HINCRBY", keys.METRICS, BYTES, 0)
    transaction.commit(connection)


def _is_listed(connection: Connection, transaction: Transaction, entry: str) -> bool:
    """The transaction then requires that the answer still holds."""
    is_listed = connection.zscore(keys.SHELF, entry) is not None
    transaction.require("ZSCORE", keys.SHELF, entry, gives=PRESENT if is_listed else None)
    return is_listed


def _finished_runs(connection: Connection) -> Iterator[str]:
    for key in connection.scan_iter(ANY_RUN, 10_000):
        if (status := connection.hget(key, "status")) and Status(status.decode()).ended:
            yield key.decode().rpartition(":")[2]


def _measured(connection: Connection, run_id: str) -> int:
    return int(2 * connection.strlen(keys.original(run_id)) + connection.hstrlen(keys.run(run_id), "plan"))


def _strike_off(connection: Connection, entries: list[bytes]) -> None:
    transaction = Transaction()
    for entry in entries:  # another gateway may be doing the same
        transaction.require("ZSCORE", keys.SHELF, entry, gives=PRESENT)
    transaction.add("ZREM", keys.SHELF, *entries)
    transaction.add("HINCRBY", keys.METRICS, BYTES, -sum(map(_size, entries)))
    transaction.commit(connection)


def _size(entry: bytes) -> int:
    return int(entry.partition(b":")[2])
