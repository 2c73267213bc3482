"""Earlier releases, unpacked from git, to run beside this checkout on the same libraries."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

FIRST, LAST = "9a66a01", "37c2e25"
_ROOT = Path(__file__).parent.parent


class NotInHistory(Exception):
    pass


def environment(commit: str) -> dict[str, str]:
    """Variables under which Python imports a release's `farlink`, in any process that it starts."""
    folder = _ROOT / "build" / f"release-{commit}"
    if not (folder / "farlink_services").exists():
        archive = subprocess.run(["git", "archive", commit, "shared", "services"], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            raise NotInHistory(f"this checkout's history does not hold commit {commit}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        (folder / "shared" / "farlink").rename(folder / "farlink")
        (folder / "services").rename(folder / "farlink_services")
    return {**os.environ, "PYTHONPATH": str(folder)}
