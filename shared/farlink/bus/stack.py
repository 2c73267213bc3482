"""The whole system on one machine: Redis, the gateway and the workers, as supervised child processes."""

import contextlib
import fcntl
import ipaddress
import logging
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

from farlink.bus import embedded
from farlink.bus.connection import RedisError, connect, without_secrets
from farlink.bus.lifeline import start_tied
from farlink.errors import FarlinkError, InputError, ServiceError
from farlink.settings import Settings

log = logging.getLogger("farlink.stack")

SOCKET_VARIABLE = "FARLINK_LISTEN_FD"
_START_SECONDS = 180  # a first start compiles kernels
_RESTART_SECONDS = 1.0  # between starts of one child, so that a crash loop stays cheap


def listen(settings: Settings) -> socket.socket:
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


@dataclass
class Child:
    name: str
    launch: Callable[[], "subprocess.Popen[bytes]"]
    process: "subprocess.Popen[bytes]" = field(init=False)
    started: float = field(init=False)

    def __post_init__(self) -> None:
        self.start()

    def start(self) -> None:
        self.process, self.started = self.launch(), time.monotonic()

    def reap(self, patience: float) -> None:
        try:
            self.process.wait(patience)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()


class Stack:
    """A context manager that starts everything, restarts what exits, and stops everything."""

    def __init__(
        self, settings: Settings, workers: Mapping[str, int] | None = None, environment: Mapping[str, str] | None = None
    ) -> None:
        self._settings = settings
        self._workers = {"encoder": 1, "channel": 1, "decoder": 1, **(workers or {})}
        self._environment = dict(environment or {})
        self._stopping = threading.Event()
        self._cleanup = contextlib.ExitStack()
        self.children: list[Child] = []
        self.url = self.redis_url = ""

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
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}"

        if settings.redis_url is None:
            self._start_embedded(settings.data_dir.expanduser())
        else:
            self.redis_url = settings.redis_url.get_secret_value()
        self._wait_for_redis()

        self._cleanup.callback(self._stop, first=len(self.children))
        environment = self._environment | {"FARLINK_REDIS_URL": self.redis_url}
        if settings.token is not None:
            environment["FARLINK_TOKEN"] = settings.token.get_secret_value()
        gateway_environment = environment | {SOCKET_VARIABLE: str(listener.fileno())}
        self._add_service("gateway", environment=gateway_environment, pass_fds=[listener.fileno()])
        for name, count in self._workers.items():
            for _ in range(count):
                self._add_service(name, environment=environment)
        self._wait_until_ready()

        supervisor = threading.Thread(target=self._supervise, name="supervisor", daemon=True)
        supervisor.start()
        self._cleanup.callback(supervisor.join)
        self._cleanup.callback(self._stopping.set)

    def _add_service(self, name: str, **options: object) -> None:
        self.children.append(Child(name, partial(start_tied, f"farlink_services.{name}", **options)))  # type: ignore[arg-type]

    def _start_embedded(self, data_dir: Path) -> None:
        try:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = self._cleanup.enter_context((data_dir / "lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FarlinkError(f"another farlink is using {data_dir}; stop it, or choose another --data-dir") from None
        except OSError as error:
            raise InputError(f"cannot use {data_dir} for data: {error.strerror}; choose another --data-dir") from None
        self.redis_url = embedded.server_url(data_dir)
        self.children.append(Child("redis", partial(embedded.start_server, data_dir)))
        self._cleanup.callback(self._stop, first=0, last=1)

    def _wait_for_redis(self) -> None:
        deadline = time.monotonic() + (_START_SECONDS if self.children else 0)
        with connect(self.redis_url) as connection:
            while True:
                try:
                    connection.ping()
                    return
                except RedisError as error:
                    if time.monotonic() >= deadline:
                        address = without_secrets(self.redis_url)
                        raise ServiceError(f"cannot use Redis at {address} ({error}); check --redis-url") from None
                self._check_children()
                time.sleep(0.02)

    def _wait_until_ready(self) -> None:
        import httpx

        # A stage with no worker here is served elsewhere, perhaps later.
        route = "healthz" if 0 in self._workers.values() else "readyz"
        deadline = time.monotonic() + _START_SECONDS
        with httpx.Client(trust_env=False, timeout=1) as http:
            while time.monotonic() < deadline:
                with contextlib.suppress(httpx.HTTPError):
                    if http.get(f"{self.url}/{route}").is_success:
                        return
                self._check_children()
                time.sleep(0.05)
        raise ServiceError(f"the services were not ready after {_START_SECONDS} s; see their log above")

    def _check_children(self) -> None:
        for child in self.children:
            if child.process.poll() is not None:
                where = "valkey.log in the data folder" if child.name == "redis" else "its log above"
                raise ServiceError(f"the {child.name} service stopped while starting; see {where}")

    def _supervise(self) -> None:
        while not self._stopping.wait(0.1):
            for child in self.children:
                if child.process.poll() is not None and time.monotonic() - child.started >= _RESTART_SECONDS:
                    log.warning(
                        "The %s service exited with status %s; restarting it", child.name, child.process.returncode
                    )
                    child.reap(0)
                    child.start()

    def _stop(self, first: int, last: int | None = None) -> None:
        for child in self.children[first:last]:
            child.process.terminate()
        for child in self.children[first:last]:
            child.reap(patience=5)
