"""Telecommand's CLTUs (CCSDS 231.0-B): a start sequence, codewords with no gaps, and perhaps a tail."""

import numpy as np

from farlink.ccsds.chain import shift_register_bits
from farlink.codes import registry
from farlink.codes.base import Code
from farlink.codes.telecommand import Codeblock
from farlink.errors import InputError, SpecError
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.schemas.frames import Frame, Framing

_LONGEST_FRAME = 1024  # bytes, of a telecommand transfer frame
_LONGEST_CLTU = 65_536  # bytes of data
_FILL = b"\x55"
_BCH_START, _BCH_TAIL = "eb90", "c5c5c5c5c5c5c579"
_LDPC_START = "034776c7272895b0"
_LDPC_TAILS = "55555556aaaaaaaa5555555555555555", "63a1ed72c6ac79e25555555555555555"
_BLOCKS_AT_ONCE = 32
_SURE_BLOCKS = 2  # with no error, before a CLTU that breaks off is believed to have been one


def randomizer_bits(count: int) -> Symbols:
    """
    >>> np.packbits(randomizer_bits(32)).tobytes().hex()
    'ff399e5a'
    """
    return shift_register_bits("11111111", (0, 1, 2, 3, 4, 6), 255, count)


def _bits(content: bytes) -> Symbols:
    return np.unpackbits(np.frombuffer(content, np.uint8))


class Cltus:
    """Under BCH the frame is randomized before coding, if at all; under LDPC, each codeword after it."""

    def __init__(self, code: str | Code, framing: Framing) -> None:
        self.code, self.framing = registry.code(code), framing
        self.is_bch = isinstance(self.code, Codeblock)
        if not self.is_bch and not self.code.identity.startswith("ldpc-tc-"):
            raise SpecError(f"a CLTU is coded by bch-tc or an ldpc-tc code, got {self.code.spec}", "code")
        if framing.tm or framing.aos or framing.packets or framing.crc or framing.nrz_m or not framing.marker:
            raise InputError(
                "a CLTU holds the frame as it is, so leave out --tm, --aos, --packets, --crc, --nrz-m and --no-marker"
            )
        if not self.is_bch and framing.randomizer is None:
            raise InputError("a CLTU under LDPC is always randomized, so leave out --randomizer none")
        if framing.tail and self.code.n != 128:
            raise InputError("only a CLTU under ldpc-tc-128-64 has a choice of tail")
        self.data_bytes = framing.frame_bytes or _LONGEST_FRAME
        self.start = _bits(bytes.fromhex(_BCH_START if self.is_bch else _LDPC_START))
        self.tail = _bits(bytes.fromhex(_BCH_TAIL if self.is_bch else framing.tail or ""))
        self.word_mask = np.zeros(self.code.n, np.uint8) if self.is_bch else randomizer_bits(self.code.n)

    def data_mask(self, bits: int) -> Symbols:
        return randomizer_bits(bits) if self.is_bch and self.framing.randomizer else np.zeros(bits, np.uint8)

    def encode(self, frame: bytes) -> Symbols:
        """The fill is added after any randomizing."""
        data = np.append(
            _bits(frame) ^ self.data_mask(8 * len(frame)), _bits(_FILL * (-len(frame) % (self.code.k // 8)))
        )
        words = self.code.encode(data.reshape(-1, self.code.k)) ^ self.word_mask
        return np.concatenate([self.start, words.reshape(-1), self.tail])


class CltuSearch:
    """Finds CLTUs in either polarity. Each gives its data, with its fill, up to the first codeword that fails."""

    def __init__(self, cltus: Cltus) -> None:
        self._cltus, self._code = cltus, cltus.code
        corrects = getattr(cltus.code, "corrects", False)
        self._start_errors = int(corrects) if cltus.is_bch else len(cltus.start) // 4
        self._tails = (
            [cltus.tail]
            if cltus.is_bch
            else [_bits(bytes.fromhex(tail)) for tail in (*_LDPC_TAILS, cltus.framing.tail) if tail]
        )
        self._held: Soft = np.empty(0, np.float32)
        self._origin = 0

    def frames_in(self, symbols: Soft, final: bool) -> list[Frame]:
        """Those that the symbols so far decide."""
        values, size = np.append(self._held, symbols), len(self._cltus.start)
        agreement = (
            np.correlate(np.sign(values), signs(self._cltus.start), "valid") if len(values) >= size else values[:0]
        )
        frames, searched, kept = [], 0, max(len(values) - size + 1, 0)
        for place in np.flatnonzero(np.abs(agreement) >= size - 2 * self._start_errors).tolist():
            if place < searched:
                continue
            try:
                found, length = self._read(values[place + size :], float(np.sign(agreement[place])), place, final)
            except EOFError:
                kept = place
                break
            if found:
                frames.append(found)
                searched = place + size + length
        kept = max(kept, searched)
        self._held, self._origin = values[kept:], self._origin + kept
        return frames

    def _read(self, values: Soft, sense: float, place: int, final: bool) -> tuple[Frame | None, int]:
        """The CLTU after a start sequence, if there is one, and its symbols. Raises `EOFError` to wait for more."""
        n, messages, corrections = self._code.n, list[Symbols](), list[int]()
        whole, ended = min(len(values) // n, 8 * _LONGEST_CLTU // self._code.k + 1), False
        while not ended and len(messages) < whole:
            blocks = values[len(messages) * n : min(len(messages) + _BLOCKS_AT_ONCE, whole) * n].reshape(
                -1, n
            ) * np.float32(sense)
            llrs = blocks * signs(self._cltus.word_mask)
            decoded, failed = self._code.decode_blocks(llrs)
            stops = failed | [self._is_tail(block) for block in blocks] | (2 * np.count_nonzero(blocks, axis=1) < n)
            good, ended = (int(stops.argmax()), True) if stops.any() else (len(blocks), False)
            messages += list(decoded[:good])
            corrections += np.count_nonzero(llrs * signs(self._code.encode_blocks(decoded)) <= 0, axis=1)[
                :good
            ].tolist()
        if not ended and not final and whole == len(values) // n:
            raise EOFError
        after = values[len(messages) * n : (len(messages) + 1) * n] * np.float32(sense)
        broke_off = self._cltus.is_bch and not self._is_tail(after)
        if not messages or (broke_off and corrections.count(0) < _SURE_BLOCKS):
            return None, 0
        data = np.concatenate(messages)
        frame = Frame(
            offset=self._origin + place,
            frame=np.packbits(data ^ self._cltus.data_mask(len(data))).tobytes().hex(),
            failed=broke_off,
            reason="a codeblock failed, or the recording ended, before its tail" if broke_off else None,
            # With no tail, only what follows tells the end of a CLTU from a codeword that was lost.
            checked=self._is_tail(after)
            or self._is_near(after, self._cltus.start)
            or len(after) < len(self._cltus.start),
            inverted=sense < 0,
            corrected=sum(corrections),
            viterbi_corrected=None,
            crc_ok=None,
            header=None,
        )
        return frame, len(messages) * n

    def _is_tail(self, values: Soft) -> bool:
        return any(self._is_near(values, tail) for tail in self._tails)

    def _is_near(self, values: Soft, sequence: Symbols) -> bool:
        """A true BCH codeblock can lie as near as two bits to the tail."""
        allowed = 1 if self._cltus.is_bch else len(sequence) // 5
        return (
            len(values) >= len(sequence) and int((hard_decisions(values[: len(sequence)]) != sequence).sum()) <= allowed
        )
