"""The whole system on one machine: Redis, the gateway and the workers, as supervised child processes."""

import contextlib
import fcntl
import ipaddress
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Self

from farlink.bus.connection import RedisError, connect, without_secrets
from farlink.bus.errors import cause_of, is_outage
from farlink.bus.server import RedisUnsafe
from farlink.bus.startup_check import check_server
from farlink.errors import FarlinkError, InputError, ServiceError
from farlink.settings import Settings
from farlink.stack import embedded
from farlink.stack.supervisor import START_SECONDS, Child, Supervisor, reap
from farlink.subprocesses import ChildProcess

SOCKET_VARIABLE = "FARLINK_LISTEN_FD"  # passes the listening socket's descriptor to the gateway
# A service that sends no heartbeat for this long is replaced.
_WORKER_TIMEOUT_SECONDS = 2.0
_GATEWAY_TIMEOUT_SECONDS = 15.0


class DataDirInUse(FarlinkError):
    """Another process runs the embedded server on this folder."""


def listen(settings: Settings) -> socket.socket:
    """Open the gateway's listening socket, or raise an error that says which setting to change."""
    host, port = settings.host, settings.port
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    except (OSError, UnicodeError):
        raise InputError(f"cannot find the host {host!r}; give an address such as 127.0.0.1") from None
    try:
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0].lower()
        raise FarlinkError(f"cannot listen on {host}:{port}: {cause}; choose another --port or --host") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@contextlib.contextmanager
def redis_for(settings: Settings) -> Iterator[tuple[str, list[Child]]]:
    """Yield the URL of a working Redis, and a list that holds the embedded server if one was started.

    The embedded server is used unless the settings name a Redis, and is stopped on exit.
    """
    if settings.redis_url is not None:
        url = settings.redis_url.get_secret_value()
        _wait_for_redis(url, [])
        yield url, []
        return
    data_dir = settings.data_dir.expanduser()
    with _lock_data_dir(data_dir):
        children = [Child("redis", partial(embedded.start_server, data_dir))]
        try:
            url = embedded.server_url(data_dir)
            _wait_for_redis(url, children)
            yield url, children
        finally:
            _stop(children)


def _lock_data_dir(data_dir: Path) -> IO[str]:
    """Create and lock the data folder. Closing the returned file releases the lock."""
    with contextlib.ExitStack() as on_failure:
        try:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = on_failure.enter_context((data_dir / "lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DataDirInUse(f"another farlink is using {data_dir}; stop it, or choose another --data-dir") from None
        except OSError as error:
            raise InputError(f"cannot use {data_dir} for data: {error.strerror}; choose another --data-dir") from None
        on_failure.pop_all()
    return lock


def _wait_for_redis(url: str, children: list[Child]) -> None:
    """Check that Redis is usable, waiting for it to start only if it is among `children`."""
    deadline = time.monotonic() + (START_SECONDS if children else 0)
    with connect(url) as connection:
        while True:
            try:
                return check_server(connection)
            except (RedisError, RedisUnsafe) as error:
                is_starting = isinstance(error, RedisError) and is_outage(error)
                if not is_starting or time.monotonic() >= deadline:
                    cause = error if is_starting or isinstance(error, RedisUnsafe) else cause_of(error)
                    raise ServiceError(
                        f"cannot use Redis at {without_secrets(url)} ({cause}); check --redis-url"
                    ) from None
            _check_children(children)
            time.sleep(0.02)


def _check_children(children: list[Child]) -> None:
    """Raise if a child has exited during start-up."""
    for child in children:
        if child.process.poll() is not None:
            where = "valkey.log in the data folder" if child.name == "redis" else "its log above"
            raise ServiceError(f"the {child.name} service stopped while starting; see {where}")


def _stop(children: list[Child]) -> None:
    for child in children:
        child.process.terminate()
    for child in children:
        reap(child.process, timeout=5)


class Stack:
    """A context manager that starts all the services, restarts any that exit or hang, and stops them on exit.

    `workers` maps "encoder", "channel" and "decoder" to numbers of processes, one each by default. `environment` holds
    further variables for the services. Once it is entered, `url` is the gateway's and `redis_url` is Redis's.
    """

    def __init__(
        self, settings: Settings, workers: Mapping[str, int] | None = None, environment: Mapping[str, str] | None = None
    ) -> None:
        self._settings = settings
        self._workers = {"encoder": 1, "channel": 1, "decoder": 1, **(workers or {})}
        self._environment = dict(environment or {})
        self._cleanup = contextlib.ExitStack()
        self.children: list[Child] = []
        self.url = ""
        self.redis_url = ""

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _start(self) -> None:
        settings = self._settings
        if settings.token is None and not _is_loopback(settings.host):
            raise InputError(f"other machines can reach {settings.host}: set FARLINK_TOKEN first, or use 127.0.0.1")
        # Held here, the port survives a restart of the gateway.
        listener = self._cleanup.enter_context(listen(settings))
        host, port = listener.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        url_host = f"[{host}]" if ":" in host else host
        self.url = f"http://{url_host}:{port}"

        self.redis_url, server = self._cleanup.enter_context(redis_for(settings))
        self.children += server
        self._cleanup.callback(lambda: _stop(self.children[len(server) :]))
        environment = self._environment | {"FARLINK_REDIS_URL": self.redis_url}
        if server:
            environment["FARLINK_REDIS_DIR"] = str(settings.data_dir.expanduser().resolve())
        if settings.token is not None:
            environment["FARLINK_TOKEN"] = settings.token.get_secret_value()
        listener_fd = listener.fileno()
        self._add("gateway", _GATEWAY_TIMEOUT_SECONDS, environment | {SOCKET_VARIABLE: str(listener_fd)}, [listener_fd])
        for name, count in self._workers.items():
            for _ in range(count):
                self._add(name, _WORKER_TIMEOUT_SECONDS, environment)
        self._wait_until_ready()

        supervisor = Supervisor(self.children)
        supervisor.start()
        self._cleanup.callback(supervisor.stop)

    def _add(self, name: str, timeout: float, environment: Mapping[str, str], pass_fds: Sequence[int] = ()) -> None:
        """Start the service `name`, which counts as hung after `timeout` seconds without a heartbeat."""
        launch = partial(ChildProcess, f"farlink_services.{name}", environment=environment, pass_fds=pass_fds)
        self.children.append(Child(name, launch, timeout))

    def _wait_until_ready(self) -> None:
        import httpx

        # A stage with no worker here is served elsewhere, perhaps later.
        route = "healthz" if 0 in self._workers.values() else "readyz"
        deadline = time.monotonic() + START_SECONDS
        with httpx.Client(trust_env=False, timeout=1) as http:
            while time.monotonic() < deadline:
                with contextlib.suppress(httpx.HTTPError):
                    if http.get(f"{self.url}/{route}").is_success:
                        return
                _check_children(self.children)
                time.sleep(0.05)
        raise ServiceError(f"the services were not ready after {START_SECONDS} s; see their log above")
