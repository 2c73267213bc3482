"""Retention of finished runs and stored matrices: how much space they take, and when it is freed.

Redis expires the keys itself. The *retention index*, `keys.RETAINED`, lists each item's size and expiry time, and a
counter holds their total, so that admission control need not scan the keys.
"""

import json
from collections.abc import Iterator

from farlink.bus import keys
from farlink.bus.connection import Connection, server_time
from farlink.bus.transaction import PRESENT, Transaction
from farlink.schemas.results import Status

BYTES_FIELD = "shelved_bytes"  # the field of `keys.METRICS` that holds the total
_PAGE_SIZE = 500  # index entries read in one command
_MAX_SCANNED = 50_000  # index entries read to compute one retry time
ANY_RUN = keys.run("[0-9a-f]" * 32)  # a SCAN pattern


def retain_run(transaction: Transaction, run_id: str, size: int, expires: float) -> None:
    """Add the commands that index a finished run of `size` bytes, and make its keys expire at `expires`."""
    for key in keys.retained_keys(run_id):
        transaction.add("PEXPIREAT", key, round(expires * 1000))
    transaction.add("HSET", keys.run(run_id), "size", size)
    transaction.add("ZADD", keys.RETAINED, expires, f"{run_id}:{size}")
    transaction.add("HINCRBY", keys.METRICS, BYTES_FIELD, size)


def add_or_renew(connection: Connection, transaction: Transaction, name: str, size: int, expires: float) -> None:
    """Add the commands that index an item other than a run, or update its expiry if it is indexed already."""
    entry = f"{name}:{size}"
    is_indexed = _is_indexed(connection, transaction, entry)
    transaction.add("ZADD", keys.RETAINED, expires, entry)
    transaction.add("HINCRBY", keys.METRICS, BYTES_FIELD, 0 if is_indexed else size)


def remove(connection: Connection, transaction: Transaction, name: str, size: int) -> None:
    """Add the commands that undo `add_or_renew`."""
    entry = f"{name}:{size}"
    if _is_indexed(connection, transaction, entry):
        transaction.add("ZREM", keys.RETAINED, entry)
        transaction.add("HINCRBY", keys.METRICS, BYTES_FIELD, -size)


def delete_run(connection: Connection, run_id: str) -> None:
    """Delete a run that has ended."""
    size = connection.hget(keys.run(run_id), "size")
    connection.delete(*keys.retained_keys(run_id))
    if size is not None:
        _remove_entries(connection, [b"%s:%s" % (run_id.encode(), size)])


def remove_expired(connection: Connection, now: float) -> None:
    """Remove from the index, and from the total, the items whose keys have expired."""
    while entries := connection.zrangebyscore(keys.RETAINED, 0, now, 0, _PAGE_SIZE):
        _remove_entries(connection, entries)


def seconds_until_free(connection: Connection, wanted: int, now: float) -> float | None:
    """The seconds until enough items have expired to free `wanted` bytes; None if all of them would not."""
    for start in range(0, _MAX_SCANNED, _PAGE_SIZE):
        if not (entries := connection.zrange(keys.RETAINED, start, start + _PAGE_SIZE - 1, withscores=True)):
            return None
        for entry, expires in entries:
            wanted -= _size(entry)
            if wanted <= 0:
                return float(expires - now)
    # The index is too long to read, so answer with its last expiry.
    last = connection.zrange(keys.RETAINED, -1, -1, withscores=True)
    return float(max((expires for _, expires in last), default=now) - now)


def prune(connection: Connection, older_than: float) -> tuple[int, int]:
    """Delete the runs that ended at least this many seconds ago. Returns their number and their bytes."""
    runs = 0
    freed = 0
    cutoff = server_time(connection) - older_than
    for run_id in _finished_runs(connection):
        started, elapsed, plan, size = connection.hmget(keys.run(run_id), "started", "elapsed", "plan", "size")
        if started and float(started) + float(elapsed or json.loads(plan)["elapsed"]) <= cutoff:
            runs += 1
            freed += int(size or _estimate_size(connection, run_id))
            delete_run(connection, run_id)
    return runs, freed


def migrate_format_1(connection: Connection) -> None:
    """Index the finished runs of storage format 1, which had no index, and delete the keys that only it used."""
    if not connection.exists("farlink:workers") and connection.hexists(keys.METRICS, BYTES_FIELD):
        return
    now = server_time(connection)
    for run_id in _finished_runs(connection):
        if (ttl_ms := connection.pttl(keys.run(run_id))) > 0:
            transaction = Transaction()
            transaction.require("HGET", keys.run(run_id), "status", equals=PRESENT)
            transaction.require("HGET", keys.run(run_id), "size", equals=None)
            retain_run(transaction, run_id, _estimate_size(connection, run_id), now + ttl_ms / 1000)
            transaction.commit(connection)
    transaction = Transaction()
    transaction.add(
        "DEL", "farlink:workers", "farlink:events", *connection.scan_iter("rq:queue:*:intermediate", 10_000)
    )
    transaction.add("HINCRBY", keys.METRICS, BYTES_FIELD, 0)
    transaction.commit(connection)


def _is_indexed(connection: Connection, transaction: Transaction, entry: str) -> bool:
    """Whether an entry is in the index. The transaction then requires that the answer still holds."""
    is_indexed = connection.zscore(keys.RETAINED, entry) is not None
    transaction.require("ZSCORE", keys.RETAINED, entry, equals=PRESENT if is_indexed else None)
    return is_indexed


def _finished_runs(connection: Connection) -> Iterator[str]:
    for key in connection.scan_iter(ANY_RUN, 10_000):
        if (status := connection.hget(key, "status")) and Status(status.decode()).ended:
            yield key.decode().rpartition(":")[2]


def _estimate_size(connection: Connection, run_id: str) -> int:
    """Estimate the bytes of a finished run that has no recorded size."""
    return int(2 * connection.strlen(keys.original(run_id)) + connection.hstrlen(keys.run(run_id), "plan"))


def _remove_entries(connection: Connection, entries: list[bytes]) -> None:
    """Remove entries from the index, and subtract their sizes from the total."""
    transaction = Transaction()
    for entry in entries:  # another gateway may be doing the same
        transaction.require("ZSCORE", keys.RETAINED, entry, equals=PRESENT)
    transaction.add("ZREM", keys.RETAINED, *entries)
    transaction.add("HINCRBY", keys.METRICS, BYTES_FIELD, -sum(map(_size, entries)))
    transaction.commit(connection)


def _size(entry: bytes) -> int:
    """The bytes in an index entry, which has the form `name:bytes`."""
    return int(entry.partition(b":")[2])
