"""`farlink frame` and `farlink deframe`: files to CCSDS symbol streams and back. Both work on pipes."""

import contextlib
import os
import select
import shlex
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, Literal, cast

import typer

import farlink
from farlink.cli.options import CodeSpec, Json, Seed
from farlink.errors import FarlinkError, InputError
from farlink.files import atomic_write, check_output, open_input

if TYPE_CHECKING:
    from farlink.schemas.frames import Frame, FramingArguments, Reception

_READ_BYTES = 1 << 20
_STANDARD_STREAM = "-"

Symbols = Annotated[
    Literal["s8", "u8", "s16", "f32", "c64", "bits", "unpacked", "cadu", "frames"] | None,
    typer.Option(
        help="The format of the symbol file: soft values, where POSITIVE MEANS 1; bits, packed or one to a "
        "byte; derandomized CADUs; or decoded frames.  [default with --code: f32 for .f32, bits for .bin "
        "and .bits, otherwise s8]"
    ),
]
RandomizerPeriod = Annotated[
    Literal["131071", "255", "none"] | None,
    typer.Option(
        help="The period of the pseudo-randomizer, in bits. Older missions use 255.  [default with --code: 131071]"
    ),
]
NrzM = Annotated[
    bool | None,
    typer.Option("--nrz-m/--no-nrz-m", help="Whether NRZ-M differential coding comes before the convolutional code."),
]
Modulation = Annotated[
    Literal["bpsk", "qpsk", "oqpsk"] | None,
    typer.Option(help="The modulation. With QPSK or OQPSK, values pair up as I and Q, in any phase."),
]
Aos = Annotated[
    bool | None, typer.Option("--aos/--no-aos", help="Whether the data is in the packet zones of AOS transfer frames.")
]
InsertZone = Annotated[
    int | None,
    typer.Option(
        metavar="BYTES", help="The size of the insert zone after an AOS header, with any header error control."
    ),
]
Ocf = Annotated[
    bool | None, typer.Option("--ocf/--no-ocf", help="Whether frames hold an operational control field (OCF).")
]
NoMarker = Annotated[
    bool, typer.Option("--no-marker", help="Blocks follow each other with no attached sync marker (ASM).")
]
Crc = Annotated[
    bool | None, typer.Option("--crc/--no-crc", help="Whether frames end in a CRC-16.  [default: with --tm]")
]
Tm = Annotated[
    bool | None, typer.Option("--tm/--no-tm", help="Whether the data is in the data fields of TM transfer frames.")
]
Cltu = Annotated[
    bool,
    typer.Option(
        "--cltu",
        help="Telecommand: each TC frame, or each 1024 bytes of other data, is in a communications link "
        "transmission unit (CLTU).",
    ),
]
Tail = Annotated[
    str | None, typer.Option(metavar="HEX", help="The tail sequence of CLTUs under ldpc-tc-128-64.  [default: none]")
]
UncodedHeader = Annotated[
    int | None,
    typer.Option(
        metavar="BYTES", help="The number of bytes at the start of each frame that the block code does not cover."
    ),
]
FrameBytes = Annotated[
    int | None,
    typer.Option(
        help="The size of a frame in bytes, for a link with no CCSDS block code.  [default: 223, or k/8 for conv]"
    ),
]


def frame(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The file to send, or - for standard input.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The symbol file to write, or - for standard output.")],
    code: CodeSpec,
    channel: Annotated[
        str | None,
        typer.Option(
            metavar="SPEC", help="Pass the symbols through this channel, such as awgn:ebn0_db=3.  [default: no noise]"
        ),
    ] = None,
    symbols: Symbols = None,
    randomizer: RandomizerPeriod = None,
    nrz_m: NrzM = None,
    no_marker: NoMarker = False,
    crc: Crc = None,
    tm: Tm = None,
    aos: Aos = None,
    insert_zone: InsertZone = None,
    ocf: Ocf = None,
    modulation: Modulation = None,
    frame_bytes: FrameBytes = None,
    uncoded_header: UncodedHeader = None,
    cltu: Cltu = False,
    tail: Tail = None,
    packets: Annotated[
        bool,
        typer.Option(
            "--packets", help="FILE holds Space Packets, to be carried in TM frames, or in AOS frames with --aos."
        ),
    ] = False,
    spacecraft_id: Annotated[int, typer.Option(min=0, max=1023, help="The spacecraft ID in TM or AOS headers.")] = 0,
    virtual_channel: Annotated[
        int, typer.Option(min=0, max=63, help="The virtual channel ID in TM or AOS headers.")
    ] = 0,
    seed: Seed = 0,
) -> None:
    """Turn a file into a spacecraft's symbol stream."""
    from farlink.schemas.frames import AosHeader, TmHeader, symbols_by_name
    from farlink.schemas.requests import validated

    if (spacecraft_id or virtual_channel) and not (tm or aos or packets):
        raise InputError("--spacecraft-id and --virtual-channel go into frame headers, so add --tm or --aos")
    identifiers = {"spacecraft_id": spacecraft_id, "virtual_channel_id": virtual_channel}
    header: AosHeader | TmHeader | None = None
    if aos:
        header = validated(AosHeader, **identifiers)
    elif tm or packets:
        header = validated(TmHeader, **identifiers)
    symbols = symbols or symbols_by_name(output)
    framing = _framing_arguments(locals())
    framer = farlink.Framer(code, channel=channel, seed=seed, header=header, **framing)
    with _reading(file) as pieces, _writing(output, file) as stream:
        for piece in pieces:
            stream.write(framer.feed(piece) + framer.pause())
            stream.flush()
        stream.write(framer.finish())
    lost = f"; {framer.lost_frames:,} did not decode and were left out" if framer.lost_frames else ""
    print(f"{framer.frames:,} frames, {framer.symbols:,} symbols as {symbols}{lost}", file=sys.stderr)


def deframe(
    capture: Annotated[
        str,
        typer.Argument(
            metavar="CAPTURE", help="The recording: symbols, frames, packets or a hex dump; or - for standard input."
        ),
    ],
    code: Annotated[
        str | None,
        typer.Option(
            metavar="SPEC",
            help="The error-correcting code. Without it, the code and every option that is not given are detected.",
        ),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", help="Write the data of the good frames to this file, or - for standard output."
        ),
    ] = None,
    symbols: Symbols = None,
    randomizer: RandomizerPeriod = None,
    nrz_m: NrzM = None,
    no_marker: NoMarker = False,
    crc: Crc = None,
    tm: Tm = None,
    aos: Aos = None,
    insert_zone: InsertZone = None,
    ocf: Ocf = None,
    modulation: Modulation = None,
    frame_bytes: FrameBytes = None,
    uncoded_header: UncodedHeader = None,
    check_bytes: Annotated[
        int | None,
        typer.Option(metavar="BYTES", help="The number of check bytes after each frame to drop without decoding them."),
    ] = None,
    cltu: Cltu = False,
    tail: Tail = None,
    packets: Annotated[
        str | None, typer.Option(metavar="OUT", help="Write the Space Packets to this file, or - for standard output.")
    ] = None,
    virtual_channel: Annotated[
        int | None, typer.Option(help="Write only the data and packets of the virtual channel with this ID.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Find and decode the frames and packets in a recording."""
    if output and packets and os.path.abspath(output) == os.path.abspath(packets):
        raise InputError("--output and --packets each need a file of their own")
    deframer = farlink.Deframer(code, virtual_channel=virtual_channel, name=capture, **_framing_arguments(locals()))
    report = sys.stderr if _STANDARD_STREAM in (output, packets) else sys.stdout

    def frames_in(pieces: Iterator[bytes]) -> Iterator[list["Frame"]]:
        with contextlib.suppress(KeyboardInterrupt):  # the way to end a live stream
            yield from map(deframer.feed, pieces)
        yield deframer.finish()

    with (
        _reading(capture) as pieces,
        _writing(output or os.devnull, capture) as data_file,
        _writing(packets or os.devnull, capture) as packet_file,
    ):
        # Printed as they come, since a recording may hold more frames than memory does.
        opening = '{"frames": [' if as_json else ""
        separator = ""
        for frames in frames_in(pieces):
            report.write(opening)
            for received in frames:
                print(separator + received.model_dump_json() if as_json else _frame_line(received), file=report)
                separator = ","
                if not received.failed:
                    data_file.write(deframer.carried(received))
            packet_file.write(b"".join(deframer.packets()))
            opening = ""
            for stream in (data_file, packet_file, report):
                stream.flush()
        totals = deframer.totals
        print(f"], {totals.model_dump_json().removeprefix('{')}" if as_json else _summary(totals), file=report)
        if _is_packet_file(totals):
            if output and not packets:
                raise FarlinkError(f"{totals.advice}; write them with --packets, not --output")
        elif not totals.good_frames:
            raise FarlinkError(totals.advice)
        if totals.advice:
            print(f"Warning: {totals.advice}", file=sys.stderr)


def _framing_arguments(flags: dict[str, Any]) -> "FramingArguments":
    """The framing keywords for `Framer` or `Deframer`, from a command's `locals()`. Unset flags are left out."""
    from farlink.schemas.frames import Framing

    given = {name: flags[name] for name in Framing.model_fields if flags.get(name) is not None}
    if "randomizer" in given:
        given["randomizer"] = None if given["randomizer"] == "none" else int(given["randomizer"])
    given = {name: value for name, value in given.items() if name not in ("cltu", "packets")}
    switches = {name: True for name in ("cltu", "packets") if flags[name]}
    return cast("FramingArguments", given | switches | ({"marker": False} if flags["no_marker"] else {}))


@contextlib.contextmanager
def _reading(path: str) -> Iterator[Iterator[bytes]]:
    """Yield an iterator over the bytes of a file or of standard input, in pieces as they become available."""

    def read_available() -> bytes:
        piece = os.read(stream.fileno(), _READ_BYTES)
        while 0 < len(piece) < _READ_BYTES and select.select([stream], [], [], 0)[0]:
            if not (more := os.read(stream.fileno(), _READ_BYTES)):
                break
            piece += more
        return piece

    with contextlib.nullcontext(sys.stdin.buffer) if path == _STANDARD_STREAM else open_input(path) as stream:
        yield iter(read_available, b"")


def _writing(path: str, source: str) -> contextlib.AbstractContextManager[BinaryIO]:
    """Standard output for "-", or else an atomic write to `path`, which must not be the input `source`."""
    if path == _STANDARD_STREAM:
        return contextlib.nullcontext(sys.stdout.buffer)
    check_output(path, source)
    return atomic_write(path)


def _frame_line(received: "Frame") -> str:
    """The report's line for one frame: its offset, verdict, corrections and header."""
    verdict = f"FAILED: {received.reason}" if received.failed else "good" if received.checked else "unchecked"
    details = [
        received.inverted and "inverted",
        received.viterbi_corrected is not None and f"Viterbi corrected {received.viterbi_corrected}",
        received.checked and not received.failed and f"{received.corrected} bits corrected",
        received.crc_ok and "CRC ok",
    ]
    if header := received.header:
        details.append(
            f"spacecraft {header.spacecraft_id}, channel {header.virtual_channel_id}, "
            f"counts {header.master_count}/{header.virtual_count}"
        )
    if aos := received.aos_header:
        details.append(f"spacecraft {aos.spacecraft_id}, channel {aos.virtual_channel_id}, count {aos.virtual_count}")
    return "; ".join([f"{received.offset:>10}  {verdict}", *(detail for detail in details if isinstance(detail, str))])


def _is_packet_file(totals: "Reception") -> bool:
    """Whether the input was bare Space Packets, with no frames."""
    return not totals.good_frames and bool(totals.packet_counts and totals.packet_counts.count)


def _summary(totals: "Reception") -> str:
    """The report's closing lines: totals of frames, losses and packets, and the flags that were detected."""
    gaps = (
        f"{totals.counter_gaps:,} gaps in the frame counters, skipping {totals.missing_frames:,}"
        if totals.gaps_known
        else "losses are unknown, since no TM or AOS frame counts were read"
    )
    lines = [f"{totals.good_frames:,} frames and {totals.failed_frames:,} failed in {totals.symbols:,} symbols; {gaps}"]
    if _is_packet_file(totals):
        lines = [f"Space Packets with no frames, in {totals.symbols // 8:,} bytes"]
    lines += (
        f"  spacecraft {channel.spacecraft_id}, channel {channel.virtual_channel_id}: {channel.frames:,} frames, "
        f"{channel.idle_frames:,} idle, {channel.repeated_frames:,} repeated, {channel.missing_frames:,} missing"
        for channel in totals.channels
    )
    if (packets := totals.packet_counts) and (packets.count or packets.idle or packets.dropped):
        lines.append(f"{packets.count:,} packets; {packets.idle:,} idle, {packets.dropped:,} cut by gaps and dropped")
        lines += (f"  APID {apid}: {count:,}" for apid, count in packets.by_apid.items())
    if totals.detected:
        lines.append(f"Detected: {shlex.join(totals.detected)}")
    return "\n".join(lines)
