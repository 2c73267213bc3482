"""Describing Redis's errors to users, and logging each cause once rather than at every retry."""

import logging
import re
import time

import redis

AOF_WRITE_FAILED = "Redis cannot write its append-only file, probably because its disk is full"
_QUIET_SECONDS = 30  # a cause that has been absent this long is logged again
# A fragment of Redis's error text -> the explanation for users.
_CAUSES = {
    "MISCONF": AOF_WRITE_FAILED,
    "maxmemory": "Redis is out of memory (maxmemory)",
    "read only": "this Redis is a read-only replica",
}


def is_outage(error: redis.RedisError) -> bool:
    """Whether the error means that Redis is unreachable, as opposed to refusing a command or a password."""
    is_unreachable = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    return is_unreachable and not isinstance(error, redis.AuthenticationError)


def cause_of(error: redis.RedisError) -> str:
    """Describe an error in words that are the same whenever it recurs, and hold no key, address or password."""
    if is_outage(error):
        return "Redis is not answering"
    if isinstance(error, redis.AuthenticationError):
        return "Redis refuses the user name or password"
    message = re.sub(r".*caused error: | script: [0-9a-f]{40}.*", "", str(error))
    mentions_acl = re.search("permission|ACL|can.t (run|publish|access)", message)
    if isinstance(error, redis.exceptions.NoPermissionError) or mentions_acl:
        return f"Redis denies a permission ({message[:120]}); allow it, as with ACL SETUSER name ~* &* +@all"
    return next(
        (cause for fragment, cause in _CAUSES.items() if fragment in message), f"Redis refuses: {message[:120]}"
    )


class _WarningDeduplicator:
    """Logs a warning when a problem first appears, and not again while it keeps recurring."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._last_seen: dict[str, float] = {}

    def warn(self, cause: str | redis.RedisError) -> None:
        """Log a message or a Redis error, unless the same one was reported in the last `_QUIET_SECONDS`."""
        message = cause if isinstance(cause, str) else cause_of(cause)
        kind = re.sub(r"\d{1,3}(,\d{3})+", "", message)  # messages that differ only in a byte count are the same
        now = time.monotonic()
        recent = {other: seen_at for other, seen_at in self._last_seen.items() if now - seen_at < _QUIET_SECONDS}
        self._last_seen = recent | {kind: now}
        if kind not in recent:
            has_detail = not isinstance(cause, str) and is_outage(cause)
            self._log.warning("%s", f"{message}: {cause}" if has_detail else message)


warn_once = _WarningDeduplicator(logging.getLogger("farlink.bus")).warn
