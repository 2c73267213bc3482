"""Child processes that cannot outlive their parent, even when it is killed outright.

A child's standard input is a socket whose other end only its parent holds. The child's pulse goes up it.
"""

import contextlib
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence

_TIED = "FARLINK_TIED_TO_PARENT"


class ChildProcess(subprocess.Popen[bytes]):
    """`python -m module arguments`, on a lifeline."""

    def __init__(
        self, module: str, *arguments: str, environment: Mapping[str, str] | None = None, pass_fds: Sequence[int] = ()
    ) -> None:
        self.lifeline, theirs = socket.socketpair()
        self.lifeline.setblocking(False)
        with theirs:
            super().__init__(
                [sys.executable, "-P", "-m", module, *arguments],
                stdin=theirs.fileno(),
                env={**os.environ, **(environment or {}), _TIED: "1"},
                pass_fds=pass_fds,
                start_new_session=True,  # Ctrl-C is for the parent, which stops its children in order
            )

    def has_pulsed(self) -> bool:
        """Since this was last asked."""
        try:
            return bool(self.lifeline.recv(4096))
        except OSError:
            return False


def exit_with_parent(farewell: Callable[[], object] = lambda: None) -> None:
    """If this process is `ChildProcess`, end it when its parent goes."""

    def watch() -> None:
        with contextlib.suppress(OSError):  # a reset, if the parent left pulses unread
            os.read(0, 1)
        farewell()
        os._exit(0)

    if os.environ.get(_TIED):
        threading.Thread(target=watch, daemon=True).start()


def pulse() -> None:
    """Tell the parent, if there is one, that this process has not hung."""
    if os.environ.get(_TIED):
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(0)) as lifeline:
            lifeline.send(b".", socket.MSG_DONTWAIT)
