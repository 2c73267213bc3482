"""Finding Docker and the images to test with, and a Redis that is ours alone."""

import contextlib
import os
import subprocess

from farlink.bus.connection import RedisError, connect
from farlink.stack.embedded import SERVER_FLAGS

from tests.support import wait_until

REDIS_IMAGES = ("redis:7.4-alpine", "farlink-offline/redis")


def docker_answers(*arguments):
    try:
        return subprocess.run(["docker", *arguments], capture_output=True, timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def first_present(images):
    return next((image for image in images if docker_answers("image", "inspect", image)), None)


def redis_image():
    """The image for the tests' Redis, or None for the embedded server. FARLINK_TEST_REDIS insists on one."""
    wanted = os.environ.get("FARLINK_TEST_REDIS")
    image = None if wanted == "embedded" else first_present(REDIS_IMAGES)
    assert image or wanted != "container", f"FARLINK_TEST_REDIS=container needs Docker and one of {REDIS_IMAGES}"
    return image


@contextlib.contextmanager
def redis_container(image):
    os.environ["TESTCONTAINERS_RYUK_DISABLED"] = "true"  # the reaper's own image cannot be pulled offline
    from testcontainers.core.container import DockerContainer

    container = DockerContainer(image).with_command(["redis-server", *SERVER_FLAGS, "--protected-mode", "no"])
    container.ports["6379/tcp"] = "127.0.0.1", None  # any free port, but on loopback only
    with container:
        details = container.get_wrapped_container()
        details.reload()
        url = f"redis://127.0.0.1:{details.ports['6379/tcp'][0]['HostPort']}"

        def answers():
            with contextlib.suppress(RedisError), connect(url) as connection:
                return connection.ping()

        wait_until(answers)
        yield url
