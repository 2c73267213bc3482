import contextlib
import os

import farlink
import httpx
import pytest
from farlink.bus.stack import Stack
from farlink.settings import Settings
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")

# A developer's own gateway, Redis or limits must not reach the tests.
for name in list(os.environ):
    if name.startswith("FARLINK_") and not name.startswith(("FARLINK_TEST_", "FARLINK_CACHE_DIR")):
        del os.environ[name]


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
def stack(start_stack):
    with start_stack() as running:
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
    from farlink.bus.connection import connect

    with connect(stack.redis_url) as connection:
        yield connection
