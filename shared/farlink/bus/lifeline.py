"""Child processes that cannot outlive their parent, even when it is killed outright.

A child's standard input is a pipe that only its parent holds open.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

_TIED = "FARLINK_TIED_TO_PARENT"


def start_tied(
    module: str, *arguments: str, environment: Mapping[str, str] | None = None, **options: Any
) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        env={**os.environ, **(environment or {}), _TIED: "1"},
        start_new_session=True,  # Ctrl-C is for the parent, which stops its children in order
        **options,
    )


def exit_with_parent(farewell: Callable[[], object] = lambda: None) -> None:
    """If `start_tied` started this process, end it when its parent goes."""

    def watch() -> None:
        os.read(0, 1)
        farewell()
        os._exit(0)

    if os.environ.get(_TIED):
        threading.Thread(target=watch, daemon=True).start()
