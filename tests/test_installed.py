"""The package as users get it: installed outside the checkout."""

import subprocess
import sys
import sysconfig

import pytest

from tests.support import ROOT


@pytest.mark.extended
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_package(way, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    package = f"git+file://{ROOT}"
    if way == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        (package,) = (tmp_path / "dist").glob("*.whl")
    run(sys.executable, "-m", "venv", "venv")
    # Dependencies are borrowed, not downloaded again; the compose image installs the declared ones from nothing.
    run("venv/bin/pip", "install", "--quiet", "--no-deps", package)
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert run("venv/bin/python", "-c", "import farlink; print(farlink.__file__)").startswith(str(packages))
    assert (packages / "farlink_services" / "gateway" / "static" / "index.html").exists()
    assert "golay-23-12: 9 wrong pixels" in run("venv/bin/farlink", "demo")
