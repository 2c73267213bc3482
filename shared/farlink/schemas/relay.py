"""The live link's options and statistics."""

import ipaddress
import re
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field

from farlink import numerals
from farlink.schemas.requests import Request, Seed
from farlink.schemas.results import Counts

_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_BITS_A_SECOND = {f"{p}{unit}": size for p, size in _PREFIXES.items() for unit in ("", "bps", "bit", "bit/s", "b/s")}
_BYTES = {
    f"{prefix}{unit}": size
    for prefix, size in (_PREFIXES | {"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30}).items()
    for unit in ("", "b")
}


def _in(units: dict[str, float] | dict[str, int], example: str) -> BeforeValidator:
    def read(given: object) -> object:
        if not isinstance(given, str):
            return given
        if (amount := numerals.quantity(given, units)) is None:
            raise ValueError(f"must be a number with perhaps a unit, as in {example}")
        return 8 * amount if re.search("B(ps|/s)", given) else amount

    return BeforeValidator(read)


def _networks(given: object) -> object:
    texts = [given] if isinstance(given, str) or not isinstance(given, list | tuple) else given
    return [ipaddress.ip_network(part.strip(), strict=False) for text in texts for part in str(text).split(",")]


Network = ipaddress.IPv4Network | ipaddress.IPv6Network
Seconds = Annotated[float, Field(ge=0, le=1e10), _in(numerals.SECONDS_IN, "1.3, 250ms or 4m")]
Rate = Annotated[float, Field(ge=1, le=1e10), _in(_BITS_A_SECOND, "9600, 100k or 2M")]


class RelayOptions(Request):
    rate: Rate | None = None
    delay: Seconds | None = None
    back_rate: Rate | None = None
    back_delay: Seconds | None = None
    plan_start: Seconds = 0
    duration: Seconds | None = None
    seed: Seed = 0
    queue: Annotated[float, Field(ge=1, le=1 << 34), _in(_BYTES, "65536, 500k or 16MiB")] = 16 << 20
    off_contact: Literal["drop", "hold"] = "drop"
    packing: Literal["shared", "single"] = "shared"
    crc: bool = True
    tcp_framing: Literal["bytes", "space-packet"] = "bytes"
    allow: Annotated[list[Network], BeforeValidator(_networks)] = Field([])


class Datagrams(BaseModel):
    """`offered` is the sum of the other seven. Over TCP they count pieces of the stream."""

    offered: int = 0
    delivered: int = 0
    lost_to_noise: int = 0
    queue_full: int = 0
    off_contact: int = 0
    undeliverable: int = Field(0, description="They crossed, and found the port or connection closed.")
    queued: int = 0
    in_flight: int = 0


class DirectionStats(BaseModel):
    code: str
    channel: str
    ebn0_db: float | None
    rate: float = Field(description="Frame bits a second, before coding.")
    delay_seconds: float = Field(description="One way.")
    frame_bytes: int
    in_contact: bool
    contact_changes_in: float | None = Field(description="Seconds until this window shuts, or the next opens.")
    frames: Counts = Field(description="A block here is a frame.")
    datagrams: Datagrams
    bytes_delivered: int
    delivered_damaged: int
    refused_senders: int
    peak_queue_bytes: int
    worst_lateness_seconds: float


class RelayStats(BaseModel):
    """What a relay has carried, in each direction."""

    format_version: Literal[1] = 1
    seed: int
    seconds: float = Field(description="Since it was ready.")
    forward: DirectionStats
    back: DirectionStats
