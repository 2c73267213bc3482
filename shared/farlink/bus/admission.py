"""Admission control: whether a run fits within farlink's own limits, Redis's memory and Redis's disk.

Each active run reserves the most bytes that it can ever need, so an accepted run can always finish. Finished runs count
as retained bytes until they expire. This module also decides when Redis rewrites its append-only file (AOF), since that
is how disk space comes back.
"""

import contextlib
import math
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping

from farlink.bus import keys, retention
from farlink.bus.connection import Connection, as_dict, round_trip, server_time
from farlink.bus.footprint import check_value
from farlink.bus.server import INFO, RedisUnsafe, ServerInfo, read_largest_value
from farlink.errors import FarlinkError, LimitError, ServiceError
from farlink.settings import MIB, Settings

_ALLOCATOR_OVERHEAD = 1.25  # bytes of Redis's memory per byte stored, at worst
_DISK_MARGIN_BYTES = MIB
_IDLE_SECONDS = 2  # Redis counts as idle once its AOF has kept one size for this long
_REWRITE_SECONDS = 3  # the retry time given to a client that must wait for an AOF rewrite
_CONFIG_SECONDS = 10  # between two readings of Redis's configuration
_MAX_DEAD_BYTES = 1024 * MIB  # tolerated in the AOF under load, unless the live data is larger still


class Busy(ServiceError):
    """A temporary refusal (HTTP 429). The request may be tried again after `retry_after` seconds."""

    def __init__(self, cause: str, seconds: float) -> None:
        self.retry_after = max(math.ceil(seconds), 1)
        super().__init__(f"{cause}; try again in {self.retry_after:,} s")


class Full(ServiceError):
    """A refusal that waiting will not cure (HTTP 507): no run that ends or expires would free enough space."""


class AdmissionControl:
    """Accepts or refuses runs by the space that they need.

    `soonest_end` returns the seconds until the first active run should end, from which `Busy` gets its retry time.
    """

    def __init__(self, connection: Connection, settings: Settings, soonest_end: Callable[[], float]) -> None:
        self._connection = connection
        self._settings = settings
        self._soonest_end = soonest_end
        self._pending: dict[bytes, int] = {}
        self._pending_lock = threading.Lock()
        self._aof_bytes = 0
        self._aof_changed_at = 0.0
        self._rewrite_wanted = False
        self._largest_value = 0
        self._config_read_at = -math.inf
        self.aof_is_overflowing = False
        """Whether runs should start no more batches until the AOF has been rewritten."""
        self.spare_bytes = 0.0
        """The free space beyond all reservations, when last measured. Jobs of several batches borrow from it."""

    @property
    def largest_value(self) -> int:
        """The size in bytes of the largest value that Redis accepts."""
        if time.monotonic() - self._config_read_at > _CONFIG_SECONDS:
            self._largest_value = read_largest_value(self._connection)
            self._config_read_at = time.monotonic()
        return self._largest_value

    @contextlib.contextmanager
    def reserve(self, needs: Mapping[str, int]) -> Iterator[dict[str, FarlinkError]]:
        """Reserve space for runs while they are being stored, so that concurrent admissions count each other.

        `needs` maps run ids to bytes. Yields the error for each run that does not fit, by id.
        """
        wanted = {run_id.encode(): needed for run_id, needed in needs.items()}
        with self._pending_lock:
            others = dict(self._pending)
            self._pending |= wanted
        try:
            server, active, retained_bytes = self._read_usage()
            active = others | active
            refusals = {}
            for run_id, needed in wanted.items():
                try:
                    self._check(needed, server, active, retained_bytes)
                    active[run_id] = needed
                except FarlinkError as refusal:
                    refusals[run_id.decode()] = refusal
            yield refusals
        finally:
            with self._pending_lock:
                for run_id in wanted:
                    del self._pending[run_id]

    def check(self, needed: int) -> None:
        """Raise unless a run that needs this many bytes may start now."""
        self._check(needed, *self._read_usage())

    def check_for_matrix(self, size: int) -> None:
        """Raise unless a new matrix of `size` bytes may be stored now. The limit on active runs does not apply."""
        check_value("the matrix", size, self.largest_value, "file")
        self._check(size, *self._read_usage(), noun="matrix")

    def update_spare_bytes(self, server: ServerInfo, reserved_bytes: int, retained_bytes: int) -> None:
        """Recompute `spare_bytes`, given the bytes reserved by active runs and retained by finished ones."""
        memory = (server.number("maxmemory") or math.inf) - server.number("used_memory")
        disk = (self._free_disk_bytes() - server.data_bytes) / 2
        available = min(self._settings.max_stored_bytes - retained_bytes, memory / _ALLOCATOR_OVERHEAD, disk)
        self.spare_bytes = max(available - reserved_bytes, 0)

    def rewrite_aof_if_needed(self, server: ServerInfo, reserved_bytes: int) -> None:
        """Start an AOF rewrite if too much of the file is dead data, and update `aof_is_overflowing`.

        Little dead data is tolerated while Redis is idle, so that deleted runs soon leave the disk. Under load the
        threshold is much higher, unless the disk is nearly full.
        """
        now = time.monotonic()
        dead = server.dead_aof_bytes
        live = server.data_bytes
        free = self._free_disk_bytes()
        size = server.number("aof_current_size")
        if size != self._aof_bytes:
            self._aof_bytes = size
            self._aof_changed_at = now
        if now - self._aof_changed_at >= _IDLE_SECONDS:
            max_dead = live / 4 + MIB / 4
        else:
            max_dead = min(max(live, _MAX_DEAD_BYTES), max(free - live, 0) / 4 + MIB)
        has_grown = size > server.number("aof_base_size")
        can_rewrite = has_grown and dead > 0 and free > live and not server.unsafe_reason
        is_disk_short = free < live + 2 * reserved_bytes + _DISK_MARGIN_BYTES
        self.aof_is_overflowing = can_rewrite and dead > max_dead and is_disk_short
        if can_rewrite and (dead > max_dead or self._rewrite_wanted) and not server.number("aof_rewrite_in_progress"):
            self._rewrite_wanted = False
            self._connection.bgrewriteaof()

    def _read_usage(self) -> tuple[ServerInfo, dict[bytes, int], int]:
        """Read the server's state, the bytes reserved by each active run, and the retained bytes."""
        info, active, retained_bytes = round_trip(
            self._connection, INFO, ("HGETALL", keys.ACTIVE), ("HGET", keys.METRICS, retention.BYTES_FIELD)
        )
        return (
            ServerInfo(info),
            {run_id: int(size) for run_id, size in as_dict(active).items()},
            int(retained_bytes or 0),
        )

    def _check(
        self, needed: int, server: ServerInfo, active: dict[bytes, int], retained_bytes: int, noun: str = "run"
    ) -> None:
        """Raise unless `needed` more bytes fit. `noun` is "run" or "matrix"."""
        limit = self._settings.max_stored_bytes
        max_runs = self._settings.max_active_runs
        reserved_bytes = sum(active.values())
        if needed > limit:
            raise LimitError(
                f"the {noun} needs {needed:,} bytes in Redis, past the limit of {limit:,} (FARLINK_MAX_STORED_BYTES)"
            )
        if server.unsafe_reason:
            raise RedisUnsafe(server.unsafe_reason)
        if noun == "run" and len(active) >= max_runs:
            cause = f"{max_runs} runs are under way, which is the limit (FARLINK_MAX_ACTIVE_RUNS)"
            raise Busy(cause, self._soonest_end())
        if (shortfall := retained_bytes + reserved_bytes + needed - limit) > 0:
            cause = f"stored runs and matrices fill the {limit:,} bytes allowed (FARLINK_MAX_STORED_BYTES)"
            raise self._shortage_error(cause, shortfall, reserved_bytes)
        self._check_memory(server, needed, reserved_bytes, noun)
        self._check_disk(server, needed, reserved_bytes, noun)

    def _check_memory(self, server: ServerInfo, needed: int, reserved_bytes: int, noun: str) -> None:
        if not (maxmemory := server.number("maxmemory")):
            return
        if _ALLOCATOR_OVERHEAD * needed > maxmemory - server.number("used_memory_startup"):
            raise LimitError(
                f"the {noun} needs {needed:,} bytes, more than Redis's memory can hold (maxmemory is {maxmemory:,})"
            )
        used = server.number("used_memory") - server.number("mem_not_counted_for_evict")
        if (shortfall := used + _ALLOCATOR_OVERHEAD * (reserved_bytes + needed) - maxmemory) > 0:
            raise self._shortage_error(
                f"Redis's memory is full (maxmemory is {maxmemory:,} bytes)", shortfall, reserved_bytes
            )

    def _check_disk(self, server: ServerInfo, needed: int, reserved_bytes: int, noun: str) -> None:
        """Raise unless the disk can hold the AOF's growth, and the second copy of all data that a rewrite makes."""
        wanted = server.data_bytes + 2 * (reserved_bytes + needed) + _DISK_MARGIN_BYTES
        if (shortfall := wanted - self._free_disk_bytes()) > 0:
            cause = f"Redis's disk has {self._free_disk_bytes():,} bytes free, and with this {noun} it needs {wanted:,}"
            if server.dead_aof_bytes >= shortfall and self._free_disk_bytes() > server.data_bytes:
                self._rewrite_wanted = True
                raise Busy(cause, _REWRITE_SECONDS)
            raise self._shortage_error(cause, shortfall / 2, reserved_bytes)

    def _shortage_error(self, cause: str, shortfall: float, reserved_bytes: int) -> ServiceError:
        """The error for a shortfall in bytes: `Busy` if runs that end or expire will cover it, or else `Full`."""
        now = server_time(self._connection)
        expiry = retention.seconds_until_free(self._connection, math.ceil(shortfall), now)
        if shortfall <= reserved_bytes:
            return Busy(cause, min(self._soonest_end(), math.inf if expiry is None else expiry + 1))
        if expiry is None:  # expiry alone is not enough, so count on the active runs' reservations too
            expiry = retention.seconds_until_free(self._connection, math.ceil(shortfall - reserved_bytes), now)
        if expiry is None:
            return Full(f"{cause}, and deleting runs and matrices would not make enough room")
        advice = "delete some runs or matrices, send with a short keep_seconds, or run `farlink prune`"
        return Busy(f"{cause}; {advice}", expiry + 1)

    def _free_disk_bytes(self) -> float:
        """The free bytes on Redis's disk, or infinity if the gateway cannot see that disk."""
        with contextlib.suppress(OSError):
            if self._settings.redis_dir is not None:
                return shutil.disk_usage(self._settings.redis_dir).free
        return math.inf
