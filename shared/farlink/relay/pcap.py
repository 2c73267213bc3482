"""A capture that Wireshark reads: classic pcap, with made-up IPv4 and UDP headers and the real ports."""

import logging
import struct
import time
from typing import Any

from farlink.errors import InputError
from farlink.files import PathLike, check_output
from farlink.relay.addresses import parse_host

_LINKTYPE_RAW = 101  # each record begins with an IP header
_MAX_UDP_PAYLOAD_BYTES = 65_507
_IP_AND_UDP_HEADER_BYTES = 28
_IPV6_PLACEHOLDER = bytes([127, 0, 0, 6])  # written in place of any IPv6 address


class Capture:
    """A pcap file being written. A failed write ends the capture with a warning, and the relay carries on."""

    def __init__(self, path: PathLike) -> None:
        check_output(path)
        try:
            self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot write the capture: {error.strerror}", "pcap") from None
        # The file header: magic number, version 2.4, two unused fields, snapshot length and link type.
        self._write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, _LINKTYPE_RAW))

    def record(self, source: Any, target: Any, payload: bytes) -> None:
        """Append a datagram from `source` to `target`, which are sockets' (host, port) addresses."""
        payload = payload[:_MAX_UDP_PAYLOAD_BYTES]
        size = _IP_AND_UDP_HEADER_BYTES + len(payload)
        hosts = parse_host(source[0]), parse_host(target[0])
        ip_addresses = b"".join(host.packed if host.version == 4 else _IPV6_PLACEHOLDER for host in hosts)
        ip_fields = struct.pack(">BBHIBB", 0x45, 0, size, 0, 64, 17)  # IPv4, a time to live of 64, protocol UDP
        checksum = -int.from_bytes(ip_fields + ip_addresses) % 0xFFFF  # ones' complement sum of the 16-bit words
        ip_header = ip_fields + checksum.to_bytes(2) + ip_addresses
        udp_header = struct.pack(">HHHH", source[1], target[1], 8 + len(payload), 0)
        seconds, microseconds = divmod(time.time_ns() // 1000, 10**6)
        self._write(struct.pack("<IIII", seconds, microseconds, size, size) + ip_header + udp_header + payload)

    def close(self) -> None:
        self._file.close()

    def _write(self, content: bytes) -> None:
        try:
            while content and not self._file.closed:
                content = content[self._file.write(content) :]
        except OSError as error:
            logging.getLogger("farlink.relay").warning("Warning: the capture has stopped: %s.", error.strerror)
            self.close()
