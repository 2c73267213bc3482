"""Users' parity-check matrices in Redis, by their content."""

from farlink.bus import keys, shelf
from farlink.bus.connection import Connection, server_time
from farlink.bus.transaction import Transaction
from farlink.codes import matrix
from farlink.settings import Settings


def serve_matrices(connection: Connection) -> None:
    """In this process, let `matrix:id=` read Redis, and let no spec open a file."""
    matrix.stored_matrices = lambda matrix_id: connection.get(keys.matrix(matrix_id))


def keep(connection: Connection, settings: Settings, matrix_id: str, content: bytes | None = None) -> bool:
    """Store a matrix, or renew it, for as long as a run that starts now can last. Returns False if it is not there."""
    key = keys.matrix(matrix_id)
    expires = (
        server_time(connection) + settings.max_delay_seconds + settings.max_sweep_seconds + settings.run_ttl_seconds
    )
    while size := (stored := connection.strlen(key)) or len(content or b""):
        transaction = Transaction(finishes=bool(stored))
        if not stored:
            transaction.add("SET", key, content)
        transaction.add("PEXPIREAT", key, round(expires * 1000))
        shelf.list_or_renew(connection, transaction, f"matrix-{matrix_id}", size, expires)
        if transaction.commit(connection):
            return True
    return False
