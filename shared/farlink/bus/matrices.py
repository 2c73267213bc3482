"""Users' parity-check matrices in Redis, by their content, and the runs that need them."""

import contextlib
from collections.abc import Collection

from farlink.bus import keys, retention
from farlink.bus.connection import Connection, ask, server_time
from farlink.bus.stored import StoredRun
from farlink.bus.transaction import Transaction
from farlink.bus.work import code_of
from farlink.codes.ldpc import matrix
from farlink.errors import ServiceError
from farlink.settings import Settings

# Among a matrix's uses, beside the ids of runs:
_RENEWED = b"renewed"
_COMPLETE = b"complete"  # every run is listed, which is not so of a matrix that an earlier release stored
_NEVER = -1


class InUse(ServiceError):
    """Runs need the matrix, to go on or to be read."""


def serve_matrices(connection: Connection) -> None:
    """In this process, let `matrix:id=` read Redis, and let no spec open a file."""
    matrix.stored_matrices = lambda matrix_id: connection.get(keys.matrix(matrix_id))


def keep(connection: Connection, settings: Settings, matrix_id: str, content: bytes | None = None) -> bool:
    """Store a matrix, or renew it, for as long as a run that starts now can last. Returns False if it is not there."""
    key, uses = keys.matrix(matrix_id), keys.matrix_uses(matrix_id)
    now = server_time(connection)
    lifetime = settings.max_delay_seconds + settings.max_sweep_seconds + settings.run_ttl_seconds
    while size := (stored := connection.strlen(key)) or len(content or b""):
        transaction = Transaction(finishes=bool(stored))
        transaction.require("STRLEN", key, gives=stored)
        if not stored:
            transaction.add("SET", key, content)
            transaction.add("ZADD", uses, _NEVER, _COMPLETE)
        transaction.add("ZREMRANGEBYSCORE", uses, 0, now - lifetime)
        transaction.add("ZADD", uses, now, _RENEWED)
        for each in (key, uses):
            transaction.add("PEXPIREAT", each, round((now + lifetime) * 1000))
        retention.list_or_renew(connection, transaction, _shelf_name(matrix_id), size, now + lifetime)
        if transaction.commit(connection):
            return True
    return False


def claim(transaction: Transaction, run: StoredRun) -> None:
    """Make the transaction that stores a run depend on its matrices, and list the run among their uses."""
    specs = {point.code for point in run.plan.points}
    if run.record.thresholds:  # its codes take turns, so only the first has a point yet
        specs.update(run.record.thresholds.codes)
    for matrix_id in {str(each.options["id"]) for each in map(code_of, specs) if matrix.is_users_matrix(each)}:
        transaction.require("EXISTS", keys.matrix(matrix_id), gives=1)
        transaction.add("ZADD", keys.matrix_uses(matrix_id), run.started, run.record.id)


def delete(connection: Connection, matrix_id: str, unused_since: float | None = None) -> int:
    """Delete a matrix, and return its bytes; 0 if it is not there, or has been used after `unused_since`.

    Raises `InUse` if a stored run needs it.
    """
    key, uses_key = keys.matrix(matrix_id), keys.matrix_uses(matrix_id)
    while size := int(connection.strlen(key)):
        uses = dict(connection.zrange(uses_key, 0, -1, withscores=True))
        last_used = max(uses.values(), default=_NEVER)
        if unused_since is not None and last_used > unused_since:
            break
        if runs := _count_runs(connection, matrix_id, uses):
            raise InUse(
                f"{runs:,} of the runs under way or stored cannot do without this matrix; "
                "delete them first, or let them expire"
            )
        transaction = Transaction()
        transaction.require("STRLEN", key, gives=size)
        transaction.require("ZCARD", uses_key, gives=len(uses))  # or it has just been used
        transaction.require("ZCOUNT", uses_key, f"({last_used!r}", "+inf", gives=0)
        transaction.add("UNLINK", key, uses_key)
        retention.unlist(connection, transaction, _shelf_name(matrix_id), size)
        if transaction.commit(connection):
            return size
    return 0


def prune(connection: Connection, older_than: float) -> tuple[int, int]:
    """Delete the matrices that no run needs, and that have not been used for this many seconds.

    Returns their number and their bytes.
    """
    latest = server_time(connection) - older_than
    sizes = []
    for key in connection.scan_iter(keys.matrix("[0-9a-f]" * 32), 10_000):
        with contextlib.suppress(InUse):
            sizes.append(delete(connection, key.decode().rpartition(":")[2], latest))
    return sum(map(bool, sizes)), sum(sizes)


def _count_runs(connection: Connection, matrix_id: str, uses: Collection[bytes]) -> int:
    """How many of the runs in Redis name the matrix."""
    if _COMPLETE in uses:
        return sum(ask(connection, *(("EXISTS", keys.run(name.decode())) for name in uses)))  # a marker is no run
    texts = (connection.hmget(key, "record", "plan") for key in connection.scan_iter(retention.ANY_RUN, 10_000))
    return sum(matrix_id.encode() in b"".join(filter(None, fields)).lower() for fields in texts)


def _shelf_name(matrix_id: str) -> str:
    return f"matrix-{matrix_id}"
