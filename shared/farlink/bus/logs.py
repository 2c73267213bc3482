"""Logs as one JSON object a line. Pass `extra={"run": ...}` and the like to add fields."""

import json
import logging
import os
from datetime import UTC, datetime

_FIELDS = ("run", "batch", "stage", "attempt", "status", "code", "channel")


class _JsonLines(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            "message": record.getMessage(),
            **{name: getattr(record, name) for name in _FIELDS if hasattr(record, name)},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def log_as_json(service: str) -> None:
    """Send this process's logs and warnings to stderr as JSON lines, at the level in FARLINK_LOG_LEVEL."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines(service))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    level = os.environ.get("FARLINK_LOG_LEVEL", "").upper()
    logging.getLogger("farlink").setLevel(level if level in logging.getLevelNamesMapping() else "INFO")
