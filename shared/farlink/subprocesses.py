"""Child processes that cannot outlive their parent, even when it is killed with SIGKILL.

A child's standard input is a socket whose other end only its parent holds. The child exits when that socket closes, and
sends its heartbeats to the parent through it.
"""

import contextlib
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence

_CHILD_VARIABLE = "FARLINK_TIED_TO_PARENT"


class ChildProcess(subprocess.Popen[bytes]):
    """Runs `python -m module arguments`. The module must call `exit_with_parent` to end when this process does."""

    def __init__(
        self, module: str, *arguments: str, environment: Mapping[str, str] | None = None, pass_fds: Sequence[int] = ()
    ) -> None:
        self.heartbeat_socket, child_end = socket.socketpair()
        self.heartbeat_socket.setblocking(False)
        with child_end:
            super().__init__(
                [sys.executable, "-P", "-m", module, *arguments],
                stdin=child_end.fileno(),
                env={**os.environ, **(environment or {}), _CHILD_VARIABLE: "1"},
                pass_fds=pass_fds,
                start_new_session=True,  # Ctrl-C is for the parent, which stops its children in order
            )

    def has_sent_heartbeat(self) -> bool:
        """Whether the child has sent a heartbeat since the last call."""
        try:
            return bool(self.heartbeat_socket.recv(4096))
        except OSError:
            return False


def exit_with_parent(cleanup: Callable[[], object] = lambda: None) -> None:
    """If this process was started as a `ChildProcess`, make it call `cleanup` and exit when its parent does."""

    def watch() -> None:
        with contextlib.suppress(OSError):  # a reset, if the parent left heartbeats unread
            os.read(0, 1)
        cleanup()
        os._exit(0)

    if os.environ.get(_CHILD_VARIABLE):
        threading.Thread(target=watch, daemon=True).start()


def send_heartbeat() -> None:
    """Tell the parent, if there is one, that this process has not hung."""
    if os.environ.get(_CHILD_VARIABLE):
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(0)) as parent:
            parent.send(b".", socket.MSG_DONTWAIT)
