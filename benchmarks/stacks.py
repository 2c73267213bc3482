"""Private services and disks for the benchmarks and tests."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from farlink.settings import Settings
from farlink.stack.services import Stack


@contextlib.contextmanager
def private_stack(decoders: int = 1, data_dir: Path | None = None, **limits: object) -> Iterator[Stack]:
    """Run all the services on loopback and a free port, with an embedded Redis of their own."""
    environment = {f"FARLINK_{name.upper()}": str(value) for name, value in {"log_level": "error", **limits}.items()}
    with tempfile.TemporaryDirectory() as scratch:
        settings = Settings(host="127.0.0.1", port=0, redis_url=None, token=None, data_dir=data_dir or Path(scratch))
        with Stack(settings, {"decoder": decoders}, environment | {"FARLINK_TOKEN": ""}) as stack:
            yield stack


@contextlib.contextmanager
def farlink_up(*flags: object, environment: dict[str, str] | None = None, log: object = None, **limits: object):
    """Run private services with `farlink up`, perhaps another release's. Yields the URL and the process."""
    inherited = {name: value for name, value in (environment or os.environ).items() if not name.startswith("FARLINK_")}
    inherited |= {name: os.environ[name] for name in ["FARLINK_CACHE_DIR"] if name in os.environ}
    chosen = {f"FARLINK_{name.upper()}": str(value) for name, value in {"log_level": "warning", **limits}.items()}
    with tempfile.TemporaryDirectory() as scratch:
        folder = [] if "--data-dir" in flags else ["--data-dir", scratch]
        command = [sys.executable, "-P", "-m", "farlink", "up", "--port", "0", *folder, *map(str, flags)]
        with subprocess.Popen(
            command, env=inherited | chosen, stdout=subprocess.PIPE, stderr=log, text=True
        ) as process:
            try:
                url = re.search(r"http://\S+", process.stdout.readline())
                yield url and url[0], process
            finally:
                process.terminate()


@contextlib.contextmanager
def small_disk(folder: Path, size: int) -> Iterator[Path]:
    """Mount a tmpfs of `size` bytes on a folder. Raises `PermissionError` where that is not possible."""
    try:
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        raise PermissionError("mounting a small disk needs Linux and root") from None
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextlib.contextmanager
def disk_filled(small: Path) -> Iterator[None]:
    """Fill all the free space of a `small_disk` for the duration of the context."""
    with tempfile.TemporaryFile(dir=small, buffering=0) as filler:
        with contextlib.suppress(OSError):
            for _ in range(os.statvfs(small).f_blocks):
                filler.write(bytes(1 << 20))
        yield
