import contextlib
import re
import signal
import subprocess

import farlink
import psutil
import pytest

from tests.support import farlink_command, run_cli, wait_until


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.extended
def test_up_restarts_workers_and_leaves_nothing_behind(tmp_path, ending):
    data_dir = tmp_path / ("a long name " * 10)  # past the limit on a socket's path
    command = farlink_command("up", "--port", 0, "--data-dir", data_dir)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as up:
        try:
            url = re.search(r"http://\S+", up.stdout.readline())[0]
            second = run_cli("up", "--port", 0, "--data-dir", data_dir)
            assert second.returncode == 1 and "another farlink" in second.stderr

            parent = psutil.Process(up.pid)
            next(child for child in parent.children() if child.cmdline()[-1].endswith("decoder")).kill()
            with farlink.Client(url) as client:
                assert client.send("mandelbrot", "uncoded", "bsc:p=0").status == "done"
            family = parent.children(recursive=True)
            assert len(family) >= 6
        finally:
            up.send_signal(ending)
    assert up.returncode == (0 if ending == signal.SIGINT else -9)
    wait_until(lambda: not any(map(alive, family)))


def test_a_busy_port_is_explained(stack, tmp_path):
    done = run_cli("up", "--port", stack.url.rpartition(":")[2], "--data-dir", tmp_path)
    assert done.returncode == 1 and "already in use" in done.stderr


def test_a_public_host_needs_a_token(tmp_path):
    done = run_cli("up", "--host", "0.0.0.0", "--port", 0, "--data-dir", tmp_path)
    assert done.returncode == 2 and "FARLINK_TOKEN" in done.stderr


def test_a_redis_password_is_not_shown(tmp_path):
    done = run_cli("up", "--port", 0, "--redis-url", f"unix://user:hunter2@{tmp_path}/absent?password=hunter2")
    assert done.returncode == 1 and "cannot use Redis" in done.stderr and "hunter2" not in done.stderr
