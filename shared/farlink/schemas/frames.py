"""Options and results of framing and deframing."""

import os
from typing import Literal, TypedDict

from pydantic import BaseModel, Field

from farlink.schemas.requests import Request

SymbolFormat = Literal["s8", "u8", "s16", "f32", "c64", "bits", "unpacked", "cadu", "frames"]
Modulation = Literal["bpsk", "qpsk", "oqpsk"]
Randomizer = Literal[131071, 255] | None
_BY_SUFFIX: dict[str, SymbolFormat] = {".f32": "f32", ".bin": "bits", ".bits": "bits"}


def symbols_by_name(path: str) -> SymbolFormat:
    return _BY_SUFFIX.get(os.path.splitext(path)[1].lower(), "s8")


class FramingArguments(TypedDict, total=False):
    """`Framing`, as keyword arguments."""

    symbols: SymbolFormat
    randomizer: Randomizer
    nrz_m: bool
    marker: bool
    crc: bool | None
    tm: bool
    frame_bytes: int | None
    cltu: bool
    tail: str | None
    modulation: Modulation
    aos: bool
    insert_zone: int | None
    ocf: bool | None
    packets: bool
    uncoded_header: int
    check_bytes: int


class Framing(Request):
    """What both ends of a link must agree on, besides the code."""

    symbols: SymbolFormat = "s8"
    randomizer: Randomizer = 131071
    nrz_m: bool = False
    marker: bool = True
    crc: bool | None = Field(None, description="Frames end in a CRC-16. By default, TM frames do.")
    tm: bool = Field(False, description="The file is carried in the data fields of TM transfer frames.")
    frame_bytes: int | None = Field(None, ge=1, le=65_536, description="For links with no block code.")
    cltu: bool = Field(False, description="Telecommand: each frame goes up in a CLTU.")
    tail: str | None = Field(None, pattern="^([0-9a-fA-F]{32})?$", description="In hex, for a CLTU under (128,64).")
    modulation: Modulation = Field("bpsk", description="With QPSK or OQPSK, values pair up as I and Q, in any phase.")
    aos: bool = Field(False, description="The file is carried in the packet zones of AOS transfer frames.")
    insert_zone: int | None = Field(None, ge=0, le=2000, description="Bytes after an AOS header; by default, found.")
    ocf: bool | None = Field(None, description="Frames hold an operational control field; by default, found.")
    packets: bool = Field(False, description="The file is Space Packets.")
    uncoded_header: int = Field(0, ge=0, le=2000, description="Bytes at a frame's start that the block code skips.")
    check_bytes: int = Field(0, ge=0, le=2000, description="Bytes after each frame that `deframe` drops undecoded.")


class TmHeader(Request):
    """The primary header of a TM transfer frame (CCSDS 132.0-B)."""

    spacecraft_id: int = Field(0, ge=0, lt=1024)
    virtual_channel_id: int = Field(0, ge=0, lt=8)
    ocf_present: bool = False
    master_count: int = Field(0, ge=0, lt=256)
    virtual_count: int = Field(0, ge=0, lt=256)
    secondary_header_present: bool = False
    sync_flag: bool = False
    packet_order_flag: bool = False
    segment_length_id: int = Field(3, ge=0, lt=4)
    first_header_pointer: int = Field(2047, ge=0, lt=2048, description="2047: no packet starts in this frame.")


class AosHeader(Request):
    """The primary header of an AOS transfer frame (CCSDS 732.0-B)."""

    spacecraft_id: int = Field(0, ge=0, lt=256)
    virtual_channel_id: int = Field(0, ge=0, lt=64)
    virtual_count: int = Field(0, ge=0, lt=1 << 24)
    replay: bool = False


class Frame(BaseModel):
    """A frame found in a recording."""

    offset: int = Field(description="The symbol at which its marker starts, or its block if there is no marker.")
    frame: str = Field(description="In hex. Only a best guess if it failed.")
    failed: bool
    reason: str | None = Field(description="Why it failed.")
    checked: bool = Field(description="False if no block code or CRC could have shown an error.")
    inverted: bool
    corrected: int = Field(description="Bits that the block code put right.")
    viterbi_corrected: int | None = Field(description="Symbols that the Viterbi decoder overruled.")
    crc_ok: bool | None
    header: TmHeader | None = Field(description="If its first bits could be those of a TM frame.")
    aos_header: AosHeader | None = Field(None, description="If they could be those of an AOS frame.")
    first_corrected_byte: int | None = Field(None, description="The frame's first byte that Reed-Solomon changed.")


class ChannelCounts(BaseModel):
    """The good frames of one virtual channel, and what its own frame count shows."""

    spacecraft_id: int
    virtual_channel_id: int
    frames: int
    idle_frames: int
    repeated_frames: int
    counter_gaps: int
    missing_frames: int


class PacketCounts(BaseModel):
    """Space Packets."""

    count: int = Field(0, description="Whole ones that are not idle.")
    bytes: int = 0
    by_apid: dict[int, int] = {}
    idle: int = 0
    dropped: int = Field(0, description="Cut by a gap, or by a pointer that disagrees with their length.")
    unfinished: int = Field(0, description="Cut by the recording's end.")


class Reception(BaseModel):
    """Totals for a recording."""

    format_version: Literal[1] = 1
    symbols: int = 0
    good_frames: int = 0
    failed_frames: int = 0
    idle_frames: int = Field(0, description="Good frames that hold only fill.")
    repeated_frames: int = Field(0, description="Good frames whose count had already been seen.")
    counter_gaps: int = Field(0, description="Jumps in the master frame count or, for AOS, each channel's.")
    missing_frames: int = Field(0, description="Frames that those jumps skip; in TM, each modulo 256.")
    gaps_known: bool = Field(False, description="False if no frame counts were read, so that 0 gaps means nothing.")
    channels: list[ChannelCounts] = []
    packet_counts: PacketCounts | None = Field(None, description="If the frames are TM or AOS, or the file is packets.")
    detected: list[str] | None = Field(None, description="With no code given: the flags that would repeat the result.")
    advice: str | None = Field(
        None, description="If no frame was good, what to change; otherwise, why good frames may be the wrong bytes."
    )


class Deframed(Reception):
    """Every frame of a recording."""

    frames: list[Frame]
    data: bytes = Field(b"", exclude=True, repr=False, description="What the good frames carried, joined.")
    packets: list[bytes] = Field([], exclude=True, repr=False, description="In the order in which they end.")
