"""Where a relay may listen and deliver: loopback, unless it is told otherwise."""

import errno
import ipaddress
import re
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from farlink.errors import InputError, quoted
from farlink.schemas.relay import Network

_FORM = re.compile(r"(udp|tcp):(?://)?(?:\[(.+)\]:|(.*):)?(\d{1,5})/?", re.IGNORECASE)
_RECEIVE_BUFFER = 16 << 20  # Linux's default holds under a hundred datagrams
_SO_RCVBUFFORCE = 33  # Linux's, for root

Host = ipaddress.IPv4Address | ipaddress.IPv6Address


@dataclass(frozen=True)
class Address:
    protocol: str
    host: Host
    port: int

    def __str__(self) -> str:
        return f"{self.protocol}:{self.host if self.host.version == 4 else f'[{self.host}]'}:{self.port}"

    @property
    def pair(self) -> tuple[str, int]:
        return str(self.host), self.port

    def new_socket(self, protocol: str | None = None) -> socket.socket:
        is_udp = (protocol or self.protocol) == "udp"
        family = socket.AF_INET if self.host.version == 4 else socket.AF_INET6
        made = socket.socket(family, socket.SOCK_DGRAM if is_udp else socket.SOCK_STREAM)
        made.setblocking(False)
        for option, size in ((_SO_RCVBUFFORCE, 1), (socket.SO_RCVBUF, 1), (socket.SO_RCVBUF, 4)) if is_udp else ():
            try:
                made.setsockopt(socket.SOL_SOCKET, option, _RECEIVE_BUFFER // size)
                break
            except OSError:
                continue
        return made

    def listening(self) -> socket.socket:
        made = self.new_socket()
        try:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, self.protocol == "tcp")
            made.bind(self.pair)
            if self.protocol == "tcp":
                made.listen()
        except OSError as error:
            made.close()
            raise InputError(
                f"cannot listen on {self}: {str(error.strerror).lower()}; port 0 takes a free one"
            ) from None
        return made


def address(given: Any, protocol: str = "udp") -> Address:
    """From `udp:[HOST:]PORT`, `tcp:[HOST:]PORT`, or a socket's (host, port)."""
    text = f"{protocol}:{given[0]}:{given[1]}" if isinstance(given, tuple) and len(given) > 1 else str(given).strip()
    if not (found := _FORM.fullmatch(text)) or int(found[4]) > 65535:
        raise InputError(f"an address is udp: or tcp:, then [HOST:]PORT, as in udp:5000, got {quoted(given)}")
    name = found[2] or found[3] or "127.0.0.1"
    try:
        host = host_of(name)
    except ValueError:
        try:
            host = min((host_of(each[4][0]) for each in socket.getaddrinfo(name, 0)), key=lambda each: each.version)
        except (OSError, ValueError):
            raise InputError(f"cannot find the host {quoted(name)}") from None
    if host.is_multicast or str(host) == "255.255.255.255":
        raise InputError(f"{host} is a multicast or broadcast address; a relay has one host at each end")
    return Address(found[1].lower(), host, int(found[4]))


def host_of(text: object) -> Host:
    host = ipaddress.ip_address(str(text))
    return getattr(host, "ipv4_mapped", None) or host


def is_allowed(host: Host, allow: Sequence[Network]) -> bool:
    return host.is_loopback or any(host in network for network in allow)


def check_ends(listen: Address, to: Address, allow: Sequence[Network]) -> None:
    if listen.protocol != to.protocol:
        raise InputError(f"both addresses must be udp, or both tcp, got {listen} and {to}")
    if not listen.host.is_loopback and not allow:
        raise InputError(f"{listen} is not loopback; say who may send to it, as in --allow 192.168.1.0/24", "allow")
    if to.host.is_unspecified or not to.port:
        raise InputError(f"the destination needs a real host and port, got {to}")
    if not is_allowed(to.host, allow):
        raise InputError(f"{to} is not loopback; if you mean it, add --allow {to.host}", "allow")
    if _probe(to, "connect") == errno.EACCES:
        raise InputError(f"{to.host} is a broadcast address; a relay has one host at each end")


def check_no_loop(listening: Sequence[Address], to: Address) -> None:
    for own in listening:
        same_host = own.host == to.host or (own.host.is_unspecified and not _probe(to, "bind"))
        if same_host and (own.protocol, own.port) == (to.protocol, to.port):
            raise InputError(f"{to} is the relay itself, so traffic would go round for ever")


def _probe(place: Address, call: str) -> int | None:
    """The error, if any. Neither call sends anything."""
    try:
        with place.new_socket("udp") as probe:
            getattr(probe, call)((str(place.host), place.port * (call == "connect")))
    except OSError as error:
        return error.errno
    return None
