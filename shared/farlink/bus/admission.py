"""Whether there is room for a run: under our own limits, in Redis's memory, and on its disk."""

import contextlib
import math
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping

from farlink.bus import keys, retention
from farlink.bus.connection import Connection, as_dict, ask, server_time
from farlink.bus.footprint import check_value
from farlink.bus.server import INFO, RedisUnsafe, Server, read_largest_value
from farlink.errors import FarlinkError, LimitError, ServiceError
from farlink.settings import MIB, Settings

_ALLOCATOR_SLACK = 1.25  # Redis's memory for a byte of ours, at worst
_SPARE_DISK = MIB
_IDLE_SECONDS = 2
_REWRITE_SECONDS = 3
_CONFIG_SECONDS = 10  # between two readings of Redis's settings
_MOST_DEAD_BYTES = 1024 * MIB


class Busy(ServiceError):
    """There is no room for the run now, but there will be."""

    def __init__(self, cause: str, seconds: float) -> None:
        self.retry_after = max(math.ceil(seconds), 1)
        super().__init__(f"{cause}; try again in {self.retry_after:,} s")


class Full(ServiceError):
    """There is no room for the run, and none is coming."""


class AdmissionControl:
    """`soonest_end` gives the seconds until one of the runs under way should end."""

    def __init__(self, connection: Connection, settings: Settings, soonest_end: Callable[[], float]) -> None:
        self._connection, self._settings, self._soonest_end = connection, settings, soonest_end
        self._reserved: dict[bytes, int] = {}
        self._reserving = threading.Lock()
        self._log_size, self._busy_at = 0, 0.0
        self._rewrite_wanted = False
        self._largest_value = 0
        self._config_read_at = -math.inf
        self.log_is_overflowing = False
        """Runs should start no more batches until the log has been rewritten."""
        self.spare_bytes = 0.0
        """What was free at the last look, beyond all that runs were promised. Jobs of several batches borrow it."""

    @property
    def largest_value(self) -> int:
        """The most bytes that Redis takes as one value."""
        if time.monotonic() - self._config_read_at > _CONFIG_SECONDS:
            self._largest_value = read_largest_value(self._connection)
            self._config_read_at = time.monotonic()
        return self._largest_value

    @contextlib.contextmanager
    def reserved(self, needs: Mapping[str, int]) -> Iterator[dict[str, FarlinkError]]:
        """Keep room for some runs while they are being stored. Gives the refusals of those that have none."""
        wanted = {run_id.encode(): needed for run_id, needed in needs.items()}
        with self._reserving:
            others = dict(self._reserved)
            self._reserved |= wanted
        try:
            server, active, shelved = self._read()
            active, refusals = others | active, {}
            for run_id, needed in wanted.items():
                try:
                    self._check(needed, server, active, shelved)
                    active[run_id] = needed
                except FarlinkError as refusal:
                    refusals[run_id.decode()] = refusal
            yield refusals
        finally:
            with self._reserving:
                for run_id in wanted:
                    del self._reserved[run_id]

    def check(self, needed: int) -> None:
        """Raise unless a run that needs this many bytes may start now."""
        self._check(needed, *self._read())

    def check_for_matrix(self, size: int) -> None:
        """Raise unless a new matrix of this many bytes may be stored now. It is no run, so their number is no bar."""
        check_value("the matrix", size, self.largest_value, "file")
        self._check(size, *self._read(), noun="matrix")

    def measure_spare(self, server: Server, promised: int, shelved: int) -> None:
        memory = (server.number("maxmemory") or math.inf) - server.number("used_memory")
        disk = (self._free_disk() - server.data_bytes) / 2
        room = min(self._settings.max_stored_bytes - shelved, memory / _ALLOCATOR_SLACK, disk)
        self.spare_bytes = max(room - promised, 0)

    def keep_log_short(self, server: Server, promised: int) -> None:
        """Have Redis rewrite its log, which holds every symbol and deleted run since the last time."""
        now, dead, live = time.monotonic(), server.dead_log_bytes, server.data_bytes
        free = self._free_disk()
        if (size := server.number("aof_current_size")) != self._log_size:
            self._log_size, self._busy_at = size, now
        if now - self._busy_at >= _IDLE_SECONDS:
            allowed = live / 4 + MIB / 4
        else:
            allowed = min(max(live, _MOST_DEAD_BYTES), max(free - live, 0) / 4 + MIB)
        has_grown = size > server.number("aof_base_size")
        can_rewrite = has_grown and dead > 0 and free > live and not server.unfit
        self.log_is_overflowing = can_rewrite and dead > allowed and free < live + 2 * promised + _SPARE_DISK
        if can_rewrite and (dead > allowed or self._rewrite_wanted) and not server.number("aof_rewrite_in_progress"):
            self._rewrite_wanted = False
            self._connection.bgrewriteaof()

    def _read(self) -> tuple[Server, dict[bytes, int], int]:
        info, active, shelved = ask(
            self._connection, INFO, ("HGETALL", keys.ACTIVE), ("HGET", keys.METRICS, retention.BYTES)
        )
        return Server(info), {run_id: int(size) for run_id, size in as_dict(active).items()}, int(shelved or 0)

    def _check(self, needed: int, server: Server, active: dict[bytes, int], shelved: int, noun: str = "run") -> None:
        limit, most_runs, promised = (
            self._settings.max_stored_bytes,
            self._settings.max_active_runs,
            sum(active.values()),
        )
        if needed > limit:
            raise LimitError(
                f"the {noun} needs {needed:,} bytes in Redis, past the limit of {limit:,} (FARLINK_MAX_STORED_BYTES)"
            )
        if server.unfit:
            raise RedisUnsafe(server.unfit)
        if noun == "run" and len(active) >= most_runs:
            cause = f"{most_runs} runs are under way, which is the limit (FARLINK_MAX_ACTIVE_RUNS)"
            raise Busy(cause, self._soonest_end())
        if (short := shelved + promised + needed - limit) > 0:
            cause = f"stored runs and matrices fill the {limit:,} bytes allowed (FARLINK_MAX_STORED_BYTES)"
            raise self._shortage(cause, short, promised)
        self._check_memory(server, needed, promised, noun)
        self._check_disk(server, needed, promised, noun)

    def _check_memory(self, server: Server, needed: int, promised: int, noun: str) -> None:
        if not (most := server.number("maxmemory")):
            return
        if _ALLOCATOR_SLACK * needed > most - server.number("used_memory_startup"):
            raise LimitError(
                f"the {noun} needs {needed:,} bytes, more than Redis's memory can hold (maxmemory is {most:,})"
            )
        used = server.number("used_memory") - server.number("mem_not_counted_for_evict")
        if (short := used + _ALLOCATOR_SLACK * (promised + needed) - most) > 0:
            raise self._shortage(f"Redis's memory is full (maxmemory is {most:,} bytes)", short, promised)

    def _check_disk(self, server: Server, needed: int, promised: int, noun: str) -> None:
        """The log takes all that runs may need, and a rewrite then takes a second copy of everything."""
        wanted = server.data_bytes + 2 * (promised + needed) + _SPARE_DISK
        if (short := wanted - self._free_disk()) > 0:
            cause = f"Redis's disk has {self._free_disk():,} bytes free, and with this {noun} it needs {wanted:,}"
            if server.dead_log_bytes >= short and self._free_disk() > server.data_bytes:
                self._rewrite_wanted = True
                raise Busy(cause, _REWRITE_SECONDS)
            raise self._shortage(cause, short / 2, promised)

    def _shortage(self, cause: str, short: float, promised: int) -> ServiceError:
        now = server_time(self._connection)
        expiry = retention.seconds_until_free(self._connection, math.ceil(short), now)
        if short <= promised:
            return Busy(cause, min(self._soonest_end(), math.inf if expiry is None else expiry + 1))
        if expiry is None:  # it takes more than either the finished runs or those under way
            expiry = retention.seconds_until_free(self._connection, math.ceil(short - promised), now)
        if expiry is None:
            return Full(f"{cause}, and deleting runs and matrices would not make enough room")
        advice = "delete some runs or matrices, send with a short keep_seconds, or run `farlink prune`"
        return Busy(f"{cause}; {advice}", expiry + 1)

    def _free_disk(self) -> float:
        with contextlib.suppress(OSError):
            if self._settings.redis_dir is not None:
                return shutil.disk_usage(self._settings.redis_dir).free
        return math.inf
