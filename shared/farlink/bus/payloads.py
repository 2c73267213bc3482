"""A transmission's bytes in Redis, moved a piece at a time and checked against what was scored."""

import zlib
from collections.abc import Iterator

from farlink.bus import keys
from farlink.bus.connection import PIECE_BYTES, Connection, ask
from farlink.bus.stored import StoredRun
from farlink.bus.transaction import Transaction
from farlink.errors import ServiceError
from farlink.kernels.arrays import Packed
from farlink.schemas.records import PointState

LOST = "Redis lost or changed some of its data; check that maxmemory-policy is noeviction, and send it again"

_UPLOAD_SECONDS = 600  # an upload that is never finished frees itself


class Damaged(ServiceError):
    """What Redis holds is not what was stored."""


def batch_checksum(data: Packed | memoryview, first_byte: int) -> int:
    return zlib.crc32(data, first_byte & 0xFFFFFFFF)  # type: ignore[arg-type]


def checksum(data: Packed | bytes, point: PointState, first_byte: int = 0) -> int:
    """The sum over whole batches, so that the order in which they arrive does not matter."""
    view, batch = memoryview(data), _batch_bytes(point)  # type: ignore[arg-type]
    return sum(batch_checksum(view[start : start + batch], first_byte + start) for start in range(0, len(view), batch))


def upload(connection: Connection, transaction: Transaction, run_id: str, original: Packed) -> None:
    """Store the original, for good once the transaction commits, and make room for what will arrive."""
    key = keys.original(run_id)
    if len(original) <= PIECE_BYTES:
        transaction.add("SET", key, original.tobytes())
    else:
        connection.pipeline().setrange(key, len(original) - 1, b"\0").expire(key, _UPLOAD_SECONDS).execute()
        for start in range(0, len(original), PIECE_BYTES):
            piece = original[start : start + PIECE_BYTES].data
            connection.pipeline(transaction=False).setrange(key, start, piece).expire(key, _UPLOAD_SECONDS).execute()
        transaction.add("PERSIST", key)
    # One byte past the end: were the key dropped, the next batch would make it again without that byte.
    transaction.add("SETRANGE", keys.received(run_id), len(original), b"\1")


def seems_whole(run: StoredRun, received_length: int) -> bool:
    return received_length > run.payload_bytes or run.record.version == 1 or run.record.kind != "transmission"


def pieces(connection: Connection, run: StoredRun, received: bool) -> Iterator[bytes]:
    """The bytes in order. The last piece is given only if all were right."""
    (point,), size, total = run.plan.points, run.payload_bytes, 0
    key = keys.received(run.record.id) if received else keys.original(run.record.id)
    expected = point.tally.checksum if received else run.record.checksum
    batch = _batch_bytes(point)
    step = max(PIECE_BYTES // batch, 1) * batch
    for start in range(0, size, step):
        piece = ask(connection, ("GETRANGE", key, start, min(start + step, size) - 1))[0]
        total += checksum(piece, point, start)
        wrong = start + step >= size and total != expected and run.record.version > 1
        if wrong or len(piece) != min(step, size - start):
            raise Damaged(LOST)
        yield piece


def _batch_bytes(point: PointState) -> int:
    return point.full_batch * point.block_bits // 8
