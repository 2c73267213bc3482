"""Private services for the benchmarks."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from farlink.bus.stack import Stack
from farlink.settings import Settings


@contextlib.contextmanager
def private_stack(decoders: int = 1, data_dir: Path | None = None, **limits: object) -> Iterator[Stack]:
    """Everything on loopback and a free port, with an embedded server of its own."""
    environment = {f"FARLINK_{name.upper()}": str(value) for name, value in {"log_level": "error", **limits}.items()}
    with tempfile.TemporaryDirectory() as scratch:
        settings = Settings(host="127.0.0.1", port=0, redis_url=None, token=None, data_dir=data_dir or Path(scratch))
        with Stack(settings, {"decoder": decoders}, environment | {"FARLINK_TOKEN": ""}) as stack:
            yield stack
