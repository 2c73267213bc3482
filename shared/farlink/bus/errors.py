"""Saying why Redis will not do something, and saying it once."""

import logging
import re
import time

import redis

LOG_FAILS = "Redis cannot write its log, probably because its disk is full"
_QUIET_SECONDS = 30  # a cause that has been absent this long is news again
_CAUSES = {
    "MISCONF": LOG_FAILS,
    "maxmemory": "Redis is out of memory (maxmemory)",
    "read only": "this Redis is a read-only replica",
}


def is_outage(error: redis.RedisError) -> bool:
    """Whether Redis is away, and not refusing."""
    away = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    return away and not isinstance(error, redis.AuthenticationError)


def cause_of(error: redis.RedisError) -> str:
    """The same words for every instance of one trouble. They hold no key, address or password."""
    if is_outage(error):
        return "Redis is not answering"
    if isinstance(error, redis.AuthenticationError):
        return "Redis refuses the user name or password"
    words = re.sub(r".*caused error: | script: [0-9a-f]{40}.*", "", str(error))
    if isinstance(error, redis.exceptions.NoPermissionError) or re.search(
        "permission|ACL|can.t (run|publish|access)", words
    ):
        return f"Redis denies a permission ({words[:120]}); allow it, as with ACL SETUSER name ~* &* +@all"
    return next((cause for sign, cause in _CAUSES.items() if sign in words), f"Redis refuses: {words[:120]}")


class Complaints:
    """Logs each cause once for as long as it lasts."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._last_met: dict[str, float] = {}

    def about(self, cause: str | redis.RedisError) -> None:
        words = cause if isinstance(cause, str) else cause_of(cause)
        kind, now = re.sub(r"\d{1,3}(,\d{3})+", "", words), time.monotonic()  # other sizes are no news
        recent = {other: met for other, met in self._last_met.items() if now - met < _QUIET_SECONDS}
        self._last_met = recent | {kind: now}
        if kind not in recent:
            self._log.warning("%s", f"{words}: {cause}" if not isinstance(cause, str) and is_outage(cause) else words)


warn_once = Complaints(logging.getLogger("farlink.bus")).about
