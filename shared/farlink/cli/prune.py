"""`farlink prune`: delete finished runs and unused matrices from Redis, whether or not the services are up."""

import contextlib
from typing import Annotated

import typer

from farlink import numerals
from farlink.cli.options import DataDir, RedisUrl, settings_with
from farlink.errors import InputError, ServiceError, quoted


def prune(
    older_than: Annotated[
        str,
        typer.Option(
            metavar="AGE", help="Delete what was last used longer ago than this, such as 30m, 1h or 2d; 0 for all."
        ),
    ],
    data_dir: DataDir = None,
    redis_url: RedisUrl = None,
) -> None:
    """Delete finished runs, and matrices that no run needs, to free memory and disk."""
    from farlink.bus import matrices, retention
    from farlink.bus.connection import RedisError, connect
    from farlink.bus.errors import cause_of
    from farlink.bus.server import rewrite_aof
    from farlink.stack import embedded
    from farlink.stack.services import DataDirInUse, redis_for

    age = _parse_age(older_than)
    settings = settings_with(data_dir=data_dir, redis_url=redis_url)
    folder = settings.data_dir.expanduser()
    if settings.redis_url is None and not (folder / "lock").exists():
        raise InputError(f"no runs are kept in {folder}; give --data-dir or --redis-url")
    with contextlib.ExitStack() as cleanup:
        try:
            url, _ = cleanup.enter_context(redis_for(settings))
        except DataDirInUse:
            url = embedded.server_url(folder)
        try:
            connection = cleanup.enter_context(connect(url))
            runs, size = retention.prune(connection, age)
            unused, matrix_bytes = matrices.prune(connection, age)
            rewrite_aof(connection)
        except RedisError as error:
            raise ServiceError(cause_of(error)) from None
    print(f"Deleted {runs:,} finished runs, which took {size:,} bytes.")
    if unused:
        print(f"Deleted {unused:,} unused matrices, which took {matrix_bytes:,} bytes.")


def _parse_age(age: str) -> float:
    if (seconds := numerals.quantity(age, numerals.SECONDS_IN)) is None or seconds < 0:
        raise InputError(f"--older-than is a number and s, m, h, d or w, as in 1h, got {quoted(age)}")
    return seconds
