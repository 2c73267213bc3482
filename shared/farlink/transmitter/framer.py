"""From a file to the symbols that a spacecraft would send."""

from typing import Unpack

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.ccsds.cltu import Cltus
from farlink.ccsds.packets import Packer
from farlink.ccsds.symbol_files import PACKED, Content, bytes_of
from farlink.ccsds.tc_frames import CommandSplitter
from farlink.ccsds.transfer_frames import NO_PACKET_STARTS, OCF_BYTES, OptionalFields, aos_frame, tm_frame, with_crc
from farlink.channels import registry as channels
from farlink.channels.base import Channel
from farlink.channels.model import model_of
from farlink.channels.output_law import FULL_SCALE
from farlink.codes.base import Code
from farlink.errors import InputError, quoted
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.schemas.frames import AosHeader, Framing, FramingArguments, TmHeader
from farlink.schemas.requests import AnySeed, SendOptions, validated
from farlink.transmitter.decoded_layouts import SynchronizedDecoder, is_behind_a_decoder

_CLEAN_S8, _CLEAN_S16 = 32, 1024
_STEPS_IN_A_RATIO = 8  # for a channel that gives ratios


class Framer:
    """`frame`, piece by piece: the output does not depend on how the input is cut."""

    def __init__(
        self,
        code: str | Code,
        *,
        channel: str | Channel | None = None,
        seed: AnySeed = 0,
        header: TmHeader | AosHeader | None = None,
        **framing: Unpack[FramingArguments],
    ) -> None:
        if not isinstance(header, TmHeader | AosHeader | None):
            raise InputError(f"header must be a farlink.TmHeader or AosHeader, got {quoted(header)}", "header")
        is_aos = framing.get("aos", isinstance(header, AosHeader))
        is_tm = not is_aos and (header is not None or framing.get("packets", False))
        options = validated(Framing, **{"tm": is_tm, "aos": is_aos, **framing})
        if (options.packets or options.ocf or options.insert_zone) and not (options.tm or options.aos):
            raise InputError("packets, an OCF and an insert zone go in transfer frames, so add --tm or --aos")
        if header is not None and isinstance(header, AosHeader) != options.aos:
            raise InputError("AOS frames take a farlink.AosHeader, and TM frames a TmHeader", "header")
        if options.check_bytes:
            raise InputError("check_bytes is for deframing; to send check bytes, use a Reed-Solomon code")
        self._chain = Cltus(code, options) if options.cltu else Chain(code, options)
        self._channel = None if channel is None else channels.channel(channel)
        self._decoder: SynchronizedDecoder | None = None
        if self._channel and options.symbols in ("cadu", "frames"):
            if options.cltu:
                raise InputError(f"CLTUs cross a channel as symbols, not {options.symbols}; use --symbols bits or s8")
            link = Chain(code, options.model_copy(update={"symbols": "f32"}))
            if is_behind_a_decoder(link, options.symbols):
                self._chain = link
                self._decoder = SynchronizedDecoder(link, options.symbols)
        self._commands = CommandSplitter(self._chain.data_bytes) if options.cltu else None
        self._seed = validated(SendOptions, seed=seed).seed
        self._header = header or (AosHeader() if options.aos else TmHeader())
        self._packer = Packer(self._chain.data_bytes) if options.packets else None
        self._pending = b""
        self._level = 0  # of NRZ-M
        self._history = self._unsent = np.zeros(0, np.uint8)
        self._bits = 0
        self._loose_bits = np.zeros(0, np.uint8)
        self.frames = self.symbols = 0

    @property
    def lost_frames(self) -> int:
        """How many frames `symbols="frames"` has left out, since the block code could not decode them."""
        return self._decoder.lost_frames if self._decoder else 0

    def feed(self, data: Content) -> bytes:
        """The symbols of every frame that is now complete."""
        return b"".join(map(self._symbols_for, bytes_of(data)))

    def pause(self) -> bytes:
        """Say that a live input has stopped for now, which ends a TC frame that has no CRC to confirm its length.

        Returns
        -------
        bytes
            That frame's CLTU, or nothing.
        """
        return self._written(self._coded(self._commands.split(b"", paused=True))) if self._commands else b""

    def finish(self) -> bytes:
        """The last frame, padded with zeros or an idle packet unless it goes in a CLTU. The stream has no tail."""
        idle = self._symbols_for(self._packer.filler()) if self._packer else b""
        rest, self._pending = self._pending, b""
        padded = [rest.ljust(self._chain.data_bytes, b"\0")] if rest else []
        frames = self._commands.split(b"", final=True) if self._commands else padded
        last = self._written(self._coded(frames), final=True)
        loose, self._loose_bits = self._loose_bits, self._loose_bits[:0]
        return idle + last + np.packbits(loose).tobytes()

    def _symbols_for(self, data: bytes) -> bytes:
        if self._commands:
            return self._written(self._coded(self._commands.split(data)))
        if self._packer:
            self._packer.follow(data)
        size, pending = self._chain.data_bytes, self._pending + data
        whole = len(pending) // size * size
        self._pending = pending[whole:]
        return self._written(self._coded([pending[start : start + size] for start in range(0, whole, size)]))

    def _coded(self, contents: list[bytes]) -> Symbols:
        first, self.frames = self.frames, self.frames + len(contents)
        if not contents:
            return np.zeros(0, np.uint8)
        if isinstance(chain := self._chain, Cltus):
            return np.concatenate(list(map(chain.encode, contents)))
        frames = b"".join(self._frame(chain, content, number) for number, content in enumerate(contents, first))
        bits = np.unpackbits(np.frombuffer(frames, np.uint8)).reshape(-1, 8 * chain.frame_bytes)
        blocks = chain.encode(bits) ^ chain.mask
        return self._line_coded(chain, np.hstack([np.tile(chain.marker, (len(blocks), 1)), blocks]).reshape(-1))

    def _frame(self, chain: Chain, data: bytes, number: int) -> bytes:
        header, framing = self._header, chain.framing
        pointer = (
            self._packer.pointer(number) if self._packer else getattr(header, "first_header_pointer", NO_PACKET_STARTS)
        )
        if isinstance(header, AosHeader):
            counted = header.model_copy(update={"virtual_count": (header.virtual_count + number) % (1 << 24)})
            data = aos_frame(counted, pointer, data, OptionalFields(framing.insert_zone or 0, bool(framing.ocf)))
        elif framing.tm:
            fields = {name: (getattr(header, name) + number) % 256 for name in ("master_count", "virtual_count")}
            ocf = bytes(OCF_BYTES * bool(framing.ocf))
            data = tm_frame(
                header.model_copy(update=fields | {"first_header_pointer": pointer}), data, ocf=ocf, crc=False
            )
        return with_crc(data) if chain.has_crc else data

    def _line_coded(self, chain: Chain, bits: Symbols) -> Symbols:
        if chain.framing.nrz_m:
            bits = np.bitwise_xor.accumulate(bits) ^ np.uint8(self._level)
            self._level = bits[-1]
        if trellis := chain.trellis:
            run = np.concatenate([self._history, bits])
            pairs = trellis.encode(run[None], tail=0)[0, 2 * len(self._history) :]
            slots = trellis.slots(len(bits), first=self._bits)
            self._history, self._bits, bits = run[-trellis.memory :], self._bits + len(bits), pairs[slots]
        return bits

    def _carried(self, bits: Symbols) -> tuple[Soft, float]:
        """What arrives, and the size of a clean symbol in it."""
        channel, code = self._channel, self._chain.code
        if channel is None:
            return signs(bits) * _CLEAN_S8, _CLEAN_S8
        # The code's own rate sets Eb/N0, so that it means the same noise as in a sweep.
        arrived, _ = channel.carry_symbols(bits, code, self._seed, self.symbols)
        if arrived.dtype == np.uint8:
            return signs(arrived) * _CLEAN_S8, _CLEAN_S8
        if arrived.dtype == np.int8:
            return arrived, model_of(channel).amplitude(code)
        if self._chain.framing.symbols in ("s8", "u8"):
            steps = np.clip(np.rint(np.abs(arrived) * _STEPS_IN_A_RATIO), 1, FULL_SCALE)
            return np.asarray(np.sign(arrived) * steps, np.int8), _STEPS_IN_A_RATIO
        return arrived, 1

    def _written(self, bits: Symbols, final: bool = False) -> bytes:
        bits = np.append(self._unsent, bits)
        part_of_a_symbol = len(bits) % self._channel.bits_per_symbol if self._channel and not final else 0
        bits, self._unsent = np.split(bits, [len(bits) - part_of_a_symbol])
        if not len(bits):
            return self._packed(self._decoder.bits_from(np.empty(0, np.float32), final)) if self._decoder else b""
        values, clean = self._carried(bits)
        self.symbols += len(bits)
        if self._decoder:
            return self._packed(self._decoder.bits_from(values, final))
        if self._chain.framing.symbols in PACKED:
            return self._packed(hard_decisions(values))
        return _stored(-values, clean, self._chain.framing).tobytes()

    def _packed(self, bits: Symbols) -> bytes:
        waiting = np.append(self._loose_bits, bits)
        ready, self._loose_bits = np.split(waiting, [len(waiting) // 8 * 8])
        return np.packbits(ready).tobytes()


def _stored(values: Soft, clean: float, framing: Framing) -> Soft:
    """Here positive means 1."""
    match framing.symbols:
        case "s8":
            return values
        case "u8":
            return values.view(np.uint8) ^ np.uint8(128)
        case "unpacked":
            return values > 0
        case "s16":
            return np.asarray(np.rint(values / clean * _CLEAN_S16).clip(-32767, 32767), "<i2")
    return (values / clean).astype("<c8" if framing.symbols == "c64" and framing.modulation == "bpsk" else "<f4")


def frame(
    data: Content,
    code: str | Code,
    *,
    channel: str | Channel | None = None,
    seed: AnySeed = 0,
    header: TmHeader | AosHeader | None = None,
    **framing: Unpack[FramingArguments],
) -> bytes:
    """The symbol stream for `data`, damaged if there is a `channel`. In s8 and f32, positive means 1.

    Parameters
    ----------
    data : bytes, array, path or open file
    code : str or Code
        Any binary code.
    channel : str or Channel, optional
        With `symbols="frames"` or `"cadu"`, the result is what a receiver's decoders make of the damaged stream.
    seed : int, default 0
        Of the channel's noise.
    header : TmHeader or AosHeader, optional
        The first frame's header. It implies `tm` or `aos`.
    **framing
        `symbols` ("s8", "f32", "bits" and more), `randomizer` (131071, 255, None), `nrz_m`, `marker`, `crc`, `tm`,
        `aos`, `insert_zone`, `ocf`, `packets`, `modulation`, `frame_bytes`, `uncoded_header`, `cltu` and `tail`.

    >>> frame(b"hello", "rs-255-223", symbols="bits")[:4].hex()
    '1acffc1d'
    """
    framer = Framer(code, channel=channel, seed=seed, header=header, **framing)
    return framer.feed(data) + framer.finish()
