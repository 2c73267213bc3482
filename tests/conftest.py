"""Fixtures that start the real services, and clients for them."""

import contextlib
import os

import farlink
import httpx
import pytest
from farlink.bus.connection import connect
from farlink.settings import Settings
from farlink.stack.services import Stack
from hypothesis import settings

from tests.containers import redis_container, redis_image

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# A developer's own gateway, Redis or limits must not reach the tests.
for name in list(os.environ):
    if name.startswith("FARLINK_") and not name.startswith(("FARLINK_TEST_", "FARLINK_CACHE_DIR")):
        del os.environ[name]


def pytest_report_header():
    return f"Redis for the shared services: {redis_image() or 'embedded'}"


@pytest.fixture(scope="session")
def start_stack(tmp_path_factory):
    """Starts the real services, on a private embedded server unless given another."""

    @contextlib.contextmanager
    def start(workers=None, data_dir=None, redis_url=None, **limits):
        chosen = Settings(port=0, data_dir=data_dir or tmp_path_factory.mktemp("data"), redis_url=redis_url)
        environment = {f"FARLINK_{name.upper()}": str(value) for name, value in limits.items()}
        with Stack(chosen, workers, environment) as stack:
            yield stack

    return start


@pytest.fixture(scope="session")
def redis_url():
    """A Redis container where Docker has the image; otherwise None, for the embedded server."""
    image = redis_image()
    with redis_container(image) if image else contextlib.nullcontext() as url:
        yield url


@pytest.fixture(scope="session")
def stack(start_stack, redis_url):
    with start_stack(redis_url=redis_url) as running:
        yield running


@pytest.fixture
def client(stack):
    with farlink.Client(stack.url) as connected:
        yield connected


@pytest.fixture
def http(stack):
    with httpx.Client(base_url=stack.url, timeout=150, trust_env=False) as connected:
        yield connected


@pytest.fixture
def redis(stack):
    with connect(stack.redis_url) as connection:
        yield connection
