"""The package as users get it: installed outside the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.extended


def newest_python():
    """Among those on the path and pyenv's."""
    folders = [
        *map(Path, os.get_exec_path()),
        *Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/*/bin"),
    ]
    found = [path for folder in folders for path in folder.glob("python3.*") if re.fullmatch(r"\.\d+", path.suffix)]
    found.sort(key=lambda path: -int(path.suffix[1:]))
    return next(
        path
        for path in [*found, sys.executable]
        if not subprocess.run([path, "-m", "ensurepip", "--version"], capture_output=True).returncode
    )


@pytest.fixture
def run(tmp_path):
    return lambda *command: subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.soak
def test_the_demo_runs_from_a_wheel_on_the_newest_python(run, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    run(newest_python(), "-m", "venv", "venv")
    run(
        "venv/bin/pip",
        "install",
        "--quiet",
        "--no-compile",
        "--constraint",
        ROOT / "constraints.txt",
        *tmp_path.glob("dist/*.whl"),
    )
    assert "golay-23-12: 9 wrong pixels" in run("venv/bin/farlink", "demo")


def test_installing_from_git_brings_the_data_files(run, tmp_path):
    run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "packages", f"git+file://{ROOT}")
    for name in (
        "farlink_services/gateway/static/index.html",
        "farlink/pictures/earth.jpg",
        "farlink/reports/published.json",
    ):
        assert (tmp_path / "packages" / name).exists()
