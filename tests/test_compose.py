"""The compose stack, for real: `make test-compose`."""

import contextlib
import json
import os
import re
import secrets
import shlex
import socket
import subprocess
import sys

import farlink
import httpx
import pytest

from tests.containers import docker_answers, first_present
from tests.support import ROOT, encoded, noise_picture, post_file, wait_until

pytestmark = pytest.mark.compose
LINK = {"code": "turbo", "channel": "awgn:ebn0_db=0.9"}


def run(*command, **options):
    return subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def choose_images():
    """The official images where they can be had, and the offline stand-ins otherwise."""
    if not first_present(["farlink-offline/python"]) and docker_answers("pull", "redis:7.4-alpine"):
        return {}
    exports = run("scripts/offline-images", env=os.environ | {"PYTHON": sys.executable})
    return dict(pair.split("=") for pair in shlex.split(exports)[1:])


class Compose:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.project, self.url = f"farlink-test-{secrets.token_hex(3)}", f"http://127.0.0.1:{port}"
        self._tool = ["docker", "compose"] if docker_answers("compose", "version") else ["docker-compose"]
        self.environment = os.environ | choose_images()
        self.environment |= {"FARLINK_PUBLISHED_PORT": str(port), "FARLINK_IMAGE": "farlink:test"}
        self.environment["FARLINK_COMPILED_CODES"] = "golay-23-12 turbo"

    def __call__(self, *arguments):
        return run(*self._tool, "--project-name", self.project, *arguments, env=self.environment)

    def containers(self, *service):
        return json.loads(run("docker", "inspect", *self("ps", "-q", *service).split()))

    def all_healthy(self):
        return all(container["State"]["Health"]["Status"] == "healthy" for container in self.containers())


@pytest.fixture(scope="module")
def compose():
    assert docker_answers("info"), "make test-compose needs a running Docker engine"
    stack = Compose()
    try:
        stack("up", "--detach", "--build")
        wait_until(stack.all_healthy, 180)
        yield stack
    finally:
        stack("down", "--volumes", "--timeout", "5")


@pytest.fixture
def http(compose):
    with httpx.Client(base_url=compose.url, timeout=150, trust_env=False) as connected:
        yield connected


def status(http, path):
    with contextlib.suppress(httpx.HTTPError):
        return http.get(path).json()
    return {}


def test_only_the_gateway_is_published_and_nothing_of_ours_runs_as_root(compose):
    published = [
        b["HostIp"] for c in compose.containers() for bs in c["NetworkSettings"]["Ports"].values() for b in bs or []
    ]
    assert published == ["127.0.0.1"]
    ours = compose.containers("gateway", "encoder", "channel", "decoder")
    assert {(container["Image"], container["Config"]["User"]) for container in ours} == {(ours[0]["Image"], "10001")}


def test_every_container_has_a_memory_limit_and_the_gateway_sees_redis_disk(compose):
    assert all(container["HostConfig"]["Memory"] for container in compose.containers())
    script = "import os, shutil; print(shutil.disk_usage(os.environ['FARLINK_REDIS_DIR']).free)"
    assert int(compose("exec", "-T", "gateway", "python", "-c", script)) > 0


def test_the_image_holds_no_package_settings(compose):
    search = "find / -xdev -name pip.conf -o -name auth.conf -o -name .netrc 2>/dev/null; env | grep ^PIP_; true"
    assert compose("exec", "-T", "gateway", "sh", "-c", search) == ""


@pytest.mark.soak
def test_two_lines_add_the_example_plugin_to_the_image(compose):
    lines = (ROOT / "examples" / "parity" / "Dockerfile.lines").read_text()
    assert lines in (ROOT / "docs" / "extending.md").read_text()
    recipe = re.sub("# Plug-ins go here.*\n", lines, (ROOT / "Dockerfile").read_text())
    base = compose.environment.get("FARLINK_BASE_IMAGE", "python:3.11-slim-bookworm")
    build = "docker", "build", "--quiet", "--target", "build", "--build-arg", f"BASE_IMAGE={base}", "--file", "-", "."
    image = run(*build, input=recipe).strip()
    assert "impulses" in run("docker", "run", "--rm", image, "/opt/farlink/bin/farlink", "channels")


def test_a_picture_goes_through(compose):
    with farlink.Client(compose.url) as client:
        assert client.send("mandelbrot", "golay-23-12", "bsc:p=0.05,rng=pcg32", seed=42).counts.bit_errors == 9


def test_a_run_survives_scaling_a_kill_a_partition_and_a_restart(compose, http):
    picture = encoded(noise_picture(4000, 2000))
    expected = farlink.send(picture, **LINK)
    compose("up", "--detach", "--no-recreate", "--scale", "decoder=3")
    wait_until(lambda: 'farlink_workers{stage="decode"} 3.0' in http.get("/metrics").text)
    killed, cut_off, crashed = (container["Id"] for container in compose.containers("decoder"))
    network = f"{compose.project}_default"

    path = post_file(http, picture, **LINK, wait=0).headers["location"]

    def moves_on():
        before = wait_until(lambda: status(http, path).get("batches"))["decoded"]
        wait_until(lambda: status(http, path).get("batches", {}).get("decoded", 0) > before + 8)
        assert status(http, path)["status"] == "running"

    moves_on()
    run("docker", "kill", killed)
    run("docker", "network", "disconnect", network, cut_off)
    # From inside, since Docker takes `docker kill` for a deliberate stop and does not restart.
    subprocess.run(["docker", "exec", crashed, "sh", "-c", "kill -9 -1"])
    moves_on()
    wait_until(lambda: 'farlink_resends_total{stage="decode"} 0.0' not in http.get("/metrics").text)
    assert json.loads(run("docker", "inspect", crashed))[0]["RestartCount"] == 1
    run("docker", "network", "connect", network, cut_off)
    assert status(http, path)["status"] == "running"

    compose("kill")
    compose("start")
    result = wait_until(lambda: (found := status(http, f"{path}?wait=5")).get("progress") == 1 and found, 240)
    assert result["counts"] == expected.counts.model_dump()
    assert http.get(f"{path}/received").content == expected.received
