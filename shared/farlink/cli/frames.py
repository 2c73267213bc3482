"""`farlink frame` and `farlink deframe`."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, BinaryIO, Literal

import typer

import farlink
from farlink.cli.options import CodeSpec, Json, Seed
from farlink.errors import FarlinkError, InputError
from farlink.files import check_output, open_input, whole_file

if TYPE_CHECKING:
    from farlink.schemas.frames import Frame, FramingArguments, Randomizer, Reception, SymbolFormat

_READ_BYTES = 1 << 16
_STANDARD_STREAM = "-"

Symbols = Annotated[
    Literal["s8", "f32", "bits"] | None,
    typer.Option(
        help="Signed bytes or little-endian floats, where POSITIVE MEANS 1, or packed bits.  "
        "[default: f32 for .f32, bits for .bin and .bits, otherwise s8]"
    ),
]
Period = Annotated[Literal["131071", "255", "none"], typer.Option(help="Its period; older missions use 255.")]
NrzM = Annotated[bool, typer.Option("--nrz-m", help="NRZ-M, before the convolutional code.")]
NoMarker = Annotated[bool, typer.Option("--no-marker", help="Blocks follow each other with no sync marker.")]
Crc = Annotated[bool | None, typer.Option("--crc/--no-crc", help="Frames end in a CRC-16.  [default: with --tm]")]
Tm = Annotated[bool, typer.Option("--tm", help="The file is in the data fields of TM transfer frames.")]
Cltu = Annotated[bool, typer.Option("--cltu", help="Telecommand: frames of up to 1024 bytes, each in a CLTU.")]
Tail = Annotated[str | None, typer.Option(metavar="HEX", help="For CLTUs under ldpc-tc-128-64.  [default: none]")]
FrameBytes = Annotated[int | None, typer.Option(help="Frame size without a block code.  [default: 223, or conv's k/8]")]


def frame(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Any file, or - for standard input.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The symbol file, or - for standard output.")],
    code: CodeSpec,
    channel: Annotated[str | None, typer.Option(metavar="SPEC", help="Damage the stream with this channel.")] = None,
    symbols: Symbols = None,
    randomizer: Period = "131071",
    nrz_m: NrzM = False,
    no_marker: NoMarker = False,
    crc: Crc = None,
    tm: Tm = False,
    frame_bytes: FrameBytes = None,
    cltu: Cltu = False,
    tail: Tail = None,
    spacecraft_id: Annotated[int, typer.Option(min=0, max=1023, help="For --tm.")] = 0,
    virtual_channel: Annotated[int, typer.Option(min=0, max=7, help="For --tm.")] = 0,
    seed: Seed = 0,
) -> None:
    """Turn a file into a spacecraft's symbol stream."""
    if (spacecraft_id or virtual_channel) and not tm:
        raise InputError("--spacecraft-id and --virtual-channel go into TM headers, so add --tm")
    header = farlink.TmHeader(spacecraft_id=spacecraft_id, virtual_channel_id=virtual_channel)
    framing = _framing(output, symbols, randomizer, nrz_m, no_marker, crc, tm, frame_bytes, cltu, tail)
    framer = farlink.Framer(code, channel=channel, seed=seed, header=header, **framing)
    with _reading(file) as pieces, _writing(output, file) as stream:
        for piece in pieces:
            stream.write(framer.feed(piece))
        stream.write(framer.finish())
    print(f"{framer.frames:,} frames, {framer.symbols:,} symbols as {framing['symbols']}", file=sys.stderr)


def deframe(
    capture: Annotated[str, typer.Argument(metavar="CAPTURE", help="A symbol file, or - for standard input.")],
    code: CodeSpec,
    output: Annotated[str | None, typer.Option("--output", "-o", help="Write what the good frames carry here.")] = None,
    symbols: Symbols = None,
    randomizer: Period = "131071",
    nrz_m: NrzM = False,
    no_marker: NoMarker = False,
    crc: Crc = None,
    tm: Tm = False,
    frame_bytes: FrameBytes = None,
    cltu: Cltu = False,
    tail: Tail = None,
    virtual_channel: Annotated[int | None, typer.Option(help="With --tm, write only this channel's data.")] = None,
    as_json: Json = False,
) -> None:
    """Find and decode the frames in a recording."""
    framing = _framing(capture, symbols, randomizer, nrz_m, no_marker, crc, tm, frame_bytes, cltu, tail)
    deframer = farlink.Deframer(code, virtual_channel=virtual_channel, **framing)
    report = sys.stderr if output == _STANDARD_STREAM else sys.stdout

    def found(pieces: Iterator[bytes]) -> Iterator["Frame"]:
        with contextlib.suppress(KeyboardInterrupt):  # the way to end a live stream
            for piece in pieces:
                yield from deframer.feed(piece)
        yield from deframer.finish()

    with _reading(capture) as pieces, _writing(output or os.devnull, capture) as stream:
        # Printed as they come, since a recording may hold more frames than memory does.
        print('{"frames": [' if as_json else "", end="", file=report)
        for number, each in enumerate(found(pieces)):
            print("," * bool(number) + each.model_dump_json() if as_json else _line(each), file=report, flush=True)
            if not each.failed:
                stream.write(deframer.carried(each))
        totals = deframer.totals
        print(f"], {totals.model_dump_json().removeprefix('{')}" if as_json else _summary(totals), file=report)
        if not totals.good_frames:
            raise FarlinkError(totals.advice)
        if totals.advice:
            print(f"Warning: {totals.advice}", file=sys.stderr)


def _framing(
    path: str,
    symbols: "SymbolFormat | None",
    randomizer: str,
    nrz_m: bool,
    no_marker: bool,
    crc: bool | None,
    tm: bool,
    frame_bytes: int | None,
    cltu: bool,
    tail: str | None,
) -> "FramingArguments":
    from farlink.schemas.frames import symbols_by_name

    periods: dict[str, Randomizer] = {"131071": 131071, "255": 255, "none": None}
    return {
        "symbols": symbols or symbols_by_name(path),
        "randomizer": periods[randomizer],
        "nrz_m": nrz_m,
        "marker": not no_marker,
        "crc": crc,
        "tm": tm,
        "frame_bytes": frame_bytes,
        "cltu": cltu,
        "tail": tail,
    }


@contextlib.contextmanager
def _reading(path: str) -> Iterator[Iterator[bytes]]:
    with contextlib.nullcontext(sys.stdin.buffer) if path == _STANDARD_STREAM else open_input(path) as stream:
        yield iter(lambda: os.read(stream.fileno(), _READ_BYTES), b"")


def _writing(path: str, source: str) -> contextlib.AbstractContextManager[BinaryIO]:
    if path == _STANDARD_STREAM:
        return contextlib.nullcontext(sys.stdout.buffer)
    check_output(path, source)
    return whole_file(path)


def _line(found: "Frame") -> str:
    verdict = f"FAILED: {found.reason}" if found.failed else "good" if found.checked else "unchecked"
    details = [
        found.inverted and "inverted",
        found.viterbi_corrected is not None and f"Viterbi overruled {found.viterbi_corrected}",
        found.checked and not found.failed and f"{found.corrected} bits corrected",
        found.crc_ok and "CRC ok",
    ]
    if header := found.header:
        details.append(
            f"spacecraft {header.spacecraft_id}, channel {header.virtual_channel_id}, "
            f"counts {header.master_count}/{header.virtual_count}"
        )
    return "; ".join([f"{found.offset:>10}  {verdict}", *(detail for detail in details if isinstance(detail, str))])


def _summary(totals: "Reception") -> str:
    lines = [
        f"{totals.good_frames:,} frames and {totals.failed_frames:,} failed in {totals.symbols:,} symbols; "
        f"{totals.counter_gaps:,} gaps in the frame counters, skipping {totals.missing_frames:,}"
    ]
    lines += (
        f"  spacecraft {each.spacecraft_id}, channel {each.virtual_channel_id}: {each.frames:,} frames, "
        f"{each.idle_frames:,} idle, {each.repeated_frames:,} repeated, {each.missing_frames:,} missing"
        for each in totals.channels
    )
    return "\n".join(lines)
