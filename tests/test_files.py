"""Files appear whole, and leave no drafts behind."""

import errno
import fcntl
import os
import subprocess
import sys

from farlink.files import atomic_write

KILLED_WRITER = """
import os, sys
from farlink.files import atomic_write
with atomic_write(sys.argv[1]) as stream:
    os.kill(os.getpid(), 9)
"""


def test_the_next_writer_removes_a_killed_writers_draft(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_WRITER, tmp_path / "out"], check=False)
    assert len(list(tmp_path.glob(".farlink-*.part"))) == 1
    with atomic_write(tmp_path / "out") as stream:
        stream.write(b"whole")
    assert os.listdir(tmp_path) == ["out"] and (tmp_path / "out").read_bytes() == b"whole"


def test_a_live_writers_draft_is_left_alone_with_or_without_locks(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    for flock in fcntl.flock, no_locks:
        monkeypatch.setattr(fcntl, "flock", flock)
        with atomic_write(tmp_path / "out") as slow:
            slow.write(b"slow")
            with atomic_write(tmp_path / "out") as quick:
                quick.write(b"quick")
            assert (tmp_path / "out").read_bytes() == b"quick"
        assert os.listdir(tmp_path) == ["out"] and (tmp_path / "out").read_bytes() == b"slow"
