"""A capture that Wireshark reads: classic pcap, with made-up IPv4 and UDP headers and the real ports."""

import logging
import struct
import time
from typing import Any

from farlink.errors import InputError
from farlink.files import PathLike, check_output
from farlink.relay.addresses import host_of

_RAW_IP, _LONGEST = 101, 65_507
_STANDING_FOR_IPV6 = bytes([127, 0, 0, 6])


class Capture:
    def __init__(self, path: PathLike) -> None:
        check_output(path)
        try:
            self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot write the capture: {error.strerror}", "pcap") from None
        self._write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, _RAW_IP))

    def record(self, source: Any, target: Any, payload: bytes) -> None:
        """Between two sockets' addresses."""
        payload, hosts = payload[:_LONGEST], (host_of(end[0]) for end in (source, target))
        size, (seconds, microseconds) = 28 + len(payload), divmod(time.time_ns() // 1000, 10**6)
        ends = b"".join(host.packed if host.version == 4 else _STANDING_FOR_IPV6 for host in hosts)
        start = struct.pack(">BBHIBB", 0x45, 0, size, 0, 64, 17)
        ip = start + (-int.from_bytes(start + ends) % 0xFFFF).to_bytes(2) + ends
        udp = struct.pack(">HHHH", source[1], target[1], 8 + len(payload), 0)
        self._write(struct.pack("<IIII", seconds, microseconds, size, size) + ip + udp + payload)

    def close(self) -> None:
        self._file.close()

    def _write(self, content: bytes) -> None:
        try:
            while content and not self._file.closed:
                content = content[self._file.write(content) :]
        except OSError as error:
            logging.getLogger("farlink.relay").warning("Warning: the capture has stopped: %s.", error.strerror)
            self.close()
