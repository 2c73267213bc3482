"""Every `sh` block of the manual runs. Its Python examples run as doctests; `console` blocks are not run."""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from farlink.settings import Settings

from tests.support import DATA, ROOT

DOCS = sorted((ROOT / "docs").glob("*.md"))
README = ROOT / "README.md"


def commands(page):
    return "".join(re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.soak) for page in DOCS if commands(page))],
    ids=lambda page: page.name,
)
@pytest.mark.extended
def test_the_commands_run(page, stack, tmp_path):
    for folder in ("docs", "examples", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "docs" / "images" / "collins.jpg", tmp_path / "photo.jpg")
    shutil.copy(DATA / "H.alist", tmp_path)
    script = commands(page).replace("http://127.0.0.1:8000", stack.url)
    with socket.create_server(("127.0.0.1", 0)) as free:
        script = script.replace("8001", str(free.getsockname()[1]))
    if "curl " in script and not shutil.which("curl"):
        pytest.skip("these commands need curl, which is not installed")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    private = {"PATH": path, "PYTHONPATH": str(tmp_path / "site")}
    script = (
        'pip() { command pip "$@" --no-deps --target site; }\n' + script
    )  # what a page installs stays in its folder
    command = ["bash", "-euo", "pipefail", "-c", f"trap 'jobs -p | xargs -r kill || true' EXIT\n{script}"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | private, check=True)


@pytest.mark.parametrize("page", [README, *DOCS], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()) if not (page.parent / link).exists()
    ] == []


def test_every_setting_is_documented():
    manual = (ROOT / "docs" / "operations.md").read_text()
    assert [name for name in Settings.model_fields if f"FARLINK_{name.upper()}" not in manual] == []


@pytest.mark.extended
@pytest.mark.soak
def test_the_pytest_example_passes(tmp_path):
    (example,) = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "docs" / "relay.md").read_text(), re.DOTALL | re.MULTILINE
    )
    (tmp_path / "test_example.py").write_text(example)
    subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, check=True)
