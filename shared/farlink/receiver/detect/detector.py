"""Working out a recording's link from its content, in bounded memory. Any option that was given narrows the search."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from farlink.ccsds.chain import SHORT_MARKER, Chain, marker_bits
from farlink.ccsds.cltu import Cltus
from farlink.ccsds.noise import Noise, noise_in
from farlink.ccsds.symbol_files import PACKED, VALUE_TYPES
from farlink.ccsds.transfer_frames import HEADER_BYTES, some_have_crcs, uslp_length
from farlink.kernels.arrays import Soft, Table
from farlink.kernels.bits import signs
from farlink.receiver.cltu_sync import CltuSearch
from farlink.receiver.detect import check_bytes, file_format
from farlink.receiver.detect.code_search import Candidate, CodeSearch
from farlink.receiver.detect.frame_dumps import decoded_frames
from farlink.receiver.detect.hypothesis import LinkHypothesis, finding_from
from farlink.receiver.detect.sync_search import (
    InnerHypothesis,
    SyncCandidate,
    leads_beneath,
    leads_in,
    marker_places,
    pairings_for,
    ways_through_a_trellis,
)
from farlink.receiver.inner_decoding import InnerDecoded
from farlink.receiver.iq_ambiguity import UNROTATED, marker_surprises, padded_signs
from farlink.receiver.modem_stage import read_symbols
from farlink.receiver.packet_diagnostics import USLP_IS_NOT_READ
from farlink.receiver.packet_files import is_packet_file
from farlink.schemas.frames import Framing, Modulation, SymbolFormat

WINDOW_BYTES = 1 << 20
_OVERLAP_BYTES = 1 << 18
_KEPT_BYTES = 3 * WINDOW_BYTES  # so that weak frames before the first clear one are not lost
_SLICE_SYMBOLS, _SLICE_OVERLAP = 1 << 20, 1 << 17
_FIRST_LOOK_BYTES, _GROWTH = 256, 1.2
_SURPRISE, _LAST_RESORT, _UNCHECKED_SURPRISE = 10, 3, 20  # bits
_MOST_LEADS = 4
_REVIEWED_FRAMES = 128
_UNCHECKED_IN_NOISE = "the signal is noisy, and no block code or CRC was found, so the frames may have bit errors"
PACKET_FILE = LinkHypothesis("uncoded", Framing(symbols="frames", packets=True), 0, is_checked=True)
"""What is found of a file that is Space Packets, with no frames."""
_FEWEST_WRONG = 4  # signs, to tell signed bytes from unsigned ones by
_CLTU_CODES = ("bch-tc", "ldpc-tc-128-64", "ldpc-tc-512-256")
_CLTU_RANDOMIZER = (
    "the CLTUs hold no TC frame to show whether they were randomized; if they look scrambled, give --randomizer none"
)
TRIED = (
    "BPSK, QPSK and OQPSK in every phase; no convolutional code, and each rate and convention of it; with and without "
    "NRZ-M; the markers of Reed-Solomon, turbo and LDPC codes; and decoded frames or Space Packets back to back"
)


class Detector:
    """Holds the latest part of a recording until its link is known."""

    def __init__(self, given: Framing, name: str) -> None:
        self._given, self._name = given, name
        self.held = bytearray()
        self.dropped_bytes = 0
        self.layouts: dict[str, None] = {}
        self._window_start, self._due = 0, _FIRST_LOOK_BYTES
        self._best: LinkHypothesis | None = None
        self._best_at = 0

    def narrow(self, **options: object) -> None:
        self._given = self._given.model_copy(update=options)

    def found_with(self, data: bytes, final: bool) -> LinkHypothesis | None:
        self.held += data
        while (size := len(self.held) - self._window_start) >= self._due or final:
            is_last = final and size <= WINDOW_BYTES
            window = bytes(self.held[self._window_start : self._window_start + WINDOW_BYTES])
            is_first = not self.dropped_bytes + self._window_start
            if is_first and self._may_be_packets and is_packet_file(window, is_last):
                return PACKET_FILE
            found = _Window(window, self._given, self._name, is_first, is_last)
            self.layouts |= dict.fromkeys(found.layouts)
            if (finding := found.best()) and (self._best is None or finding.merit >= self._best.merit):
                self._best, self._best_at = finding, self._best_at if self._best else self._window_start
            is_full = size >= WINDOW_BYTES
            if is_last or (self._best and self._has_waited_enough(self._best, is_full)):
                return self._best
            if not is_full:
                self._due = min(int(size * _GROWTH), WINDOW_BYTES)
                continue
            self._move_on()
        return None

    @property
    def _may_be_packets(self) -> bool:
        given = self._given
        is_signal = "symbols" in given.model_fields_set and given.symbols != "frames"
        return not (is_signal or given.tm or given.aos or given.cltu)

    def why_nothing_was_found(self, is_hex: bool) -> str:
        """`is_hex` says that the bytes came from a hex dump."""
        held = bytes(self.held)
        size = f"{self.dropped_bytes + len(held):,} bytes{' of the hex dump' * is_hex}"
        length = uslp_length(held)
        if length and (length == len(held) or uslp_length(held[length:])):
            return f"{USLP_IS_NOT_READ}; it only finds them if they are all of one length"
        if not is_hex and held.count(b"\n") > 1 and file_format.is_printable(held):
            return "no frame was found: the file is text, but could not be read as a hex dump"
        if self._given.symbols == "frames":
            return (
                f"no frame length was found at which {size} show TM or AOS frame counts, or CRCs; "
                "give --code uncoded and --frame-bytes"
            )
        if not is_hex and self._given.symbols not in PACKED and file_format.looks_like_samples(held):
            return f"this looks like raw IQ or audio samples, not symbols; {file_format.NEEDS_A_DEMODULATOR}"
        forms = ", ".join(self.layouts).replace("s8", "s8, u8") or "any layout"
        return (
            f"no frame was found in {size}, read as {forms}. "
            f"Tried, as far as the flags allow: {TRIED}. With --code, a weaker signal or another code can be decoded; "
            f"and if this is raw IQ, {file_format.NEEDS_A_DEMODULATOR}"
        )

    def _has_waited_enough(self, best: LinkHypothesis, is_full: bool) -> bool:
        is_old = self._window_start - self._best_at >= _KEPT_BYTES - 2 * WINDOW_BYTES
        return best.is_settled or (is_full and (best.is_checked or is_old))

    def _move_on(self) -> None:
        self._window_start += WINDOW_BYTES - _OVERLAP_BYTES
        self._due = 2 * _OVERLAP_BYTES
        if (excess := self._window_start + WINDOW_BYTES - _KEPT_BYTES) > 0:
            del self.held[:excess]
            self.dropped_bytes, self._window_start = self.dropped_bytes + excess, self._window_start - excess
            self._best_at -= excess


def symbols_in(size: int, framing: Framing) -> int:
    if framing.symbols in PACKED:
        return 8 * size
    pair = 2 if (framing.symbols, framing.modulation) == ("c64", "bpsk") else 1
    return size // np.dtype(VALUE_TYPES[framing.symbols]).itemsize // pair


class _Window:
    def __init__(self, content: bytes, given: Framing, name: str, is_first: bool, is_last: bool) -> None:
        self._content, self._given, self._name = content, given, name
        self._is_first, self._is_whole, self._said = is_first, is_first and is_last, given.model_fields_set
        if is_first:
            file_format.refuse_sound(content)
        self.layouts = [given.symbols] if "symbols" in self._said else file_format.layouts_for(content, name, is_first)
        self._line_codes = [given.nrz_m] if "nrz_m" in self._said else [False, True]
        self._pairings = pairings_for(given.modulation if "modulation" in self._said else None)
        if given.symbols == "cadu":
            self._given = given.model_copy(update={"randomizer": None})

    def best(self) -> LinkHypothesis | None:
        best = None
        for found in self._findings():
            if found.is_checked or found.framing.symbols == "frames":
                return found
            best = found if best is None or found.merit > best.merit else best
        return best

    def _findings(self) -> Iterator[LinkHypothesis]:
        given = self._given
        if self._is_first and ("symbols" not in self._said or given.symbols == "frames") and not given.cltu:
            yield from self._decoded_frames()
        if given.symbols == "frames" or not self._content:
            return
        is_found = False
        for form, modulation in self._signals() if given.marker and not given.cltu else ():
            for found in self._with_markers(form, modulation):
                is_found = True
                yield found
            if is_found:
                return
        for form in self.layouts if self._is_first else ():
            form = self._forms(form)[0]
            if given.cltu or (self._is_whole and "cltu" not in self._said):
                yield from self._cltus(form)
            if not given.cltu and (not given.marker or (self._is_whole and "marker" not in self._said)):
                yield from self._without_markers(form)

    def _signals(self) -> Iterator[tuple[SymbolFormat, Modulation]]:
        """Each layout as it is, and then turned back from a phase that is no quarter turn."""
        if "modulation" in self._said:
            yield from ((form, self._given.modulation) for form in self.layouts)
            return
        yield from ((form, "bpsk") for form in self.layouts)
        soft = [form for form in self.layouts if form not in (*PACKED, "unpacked")]
        yield from ((form, "qpsk") for form in soft[: 2 if self._is_first else int(soft[:1] in (["f32"], ["c64"]))])

    def _forms(self, form: SymbolFormat) -> list[SymbolFormat]:
        return (
            file_format.byte_layouts(self._content, self._name)
            if form == "s8" and "symbols" not in self._said
            else [form]
        )

    def _symbols(self, form: SymbolFormat, modulation: Modulation = "bpsk") -> Soft:
        return read_symbols(self._content, form, modulation)

    def _decoded_frames(self) -> Iterator[LinkHypothesis]:
        given = self._given
        size = given.frame_bytes and given.frame_bytes + given.check_bytes
        if blocks := decoded_frames(self._content, self._is_whole, size):
            frames = [block[: len(block) - given.check_bytes] for block in blocks]
            found = finding_from([Candidate("uncoded", None, frames)], None, given, symbols="frames")
            if all(file_format.is_printable(frame[:HEADER_BYTES]) for frame in frames) and not found.is_checked:
                return  # a counter in lines of text passes for a frame count
            ends_in_crc = found.is_checked and not any(block.endswith(bytes(16)) for block in blocks)
            yield found if ends_in_crc else check_bytes.reviewed(found, blocks, Noise.SLIGHT, None, given)

    def _with_markers(self, layout: SymbolFormat, modulation: Modulation) -> Iterator[LinkHypothesis]:
        forms, least = self._forms(layout), _LAST_RESORT if self._is_whole else _SURPRISE
        first = self._symbols(forms[0], modulation)
        for start in range(0, max(len(first) - _SLICE_OVERLAP, 1), _SLICE_SYMBOLS - _SLICE_OVERLAP):
            part = slice(start, start + _SLICE_SYMBOLS)
            is_far_in = layout in PACKED and bool(start or not self._is_first)
            leads = leads_in(first[part], self._pairings, self._line_codes, least, is_far_in)[:_MOST_LEADS]
            ways = [] if layout == "cadu" else ways_through_a_trellis(first[part], self._pairings)
            for form in forms if leads or ways else ():
                symbols = (first if form == forms[0] else self._symbols(form, modulation))[part]
                for lead, reading in self._read(symbols, leads, ways, least):
                    starts, senses = marker_places(reading, lead)
                    if not len(starts) or (
                        form != forms[-1] and _errs_where_sure(symbols, reading, lead, starts, senses)
                    ):
                        continue
                    if found := self._tried(lead, reading, starts, senses, form, modulation, _are_soft(symbols)):
                        yield found

    def _read(
        self, symbols: Soft, leads: list[SyncCandidate], ways: list[InnerHypothesis], least: float
    ) -> Iterator[tuple[SyncCandidate, InnerDecoded]]:
        """The likeliest first, and only as many as are asked for."""
        clear = [lead for lead in leads if lead.surprise >= _UNCHECKED_SURPRISE]
        yield from ((lead, lead.way.reading(symbols, lead.nrz_m)) for lead in clear)
        for way in ways:
            yield from leads_beneath(symbols, way, self._line_codes, least)
        yield from ((lead, lead.way.reading(symbols, lead.nrz_m)) for lead in leads[len(clear) :])

    def _tried(
        self,
        lead: SyncCandidate,
        reading: InnerDecoded,
        starts: Table,
        senses: Table,
        form: SymbolFormat,
        modulation: Modulation,
        is_soft: bool,
    ) -> LinkHypothesis | None:
        may_be_alone = self._is_whole and len(starts) == 1 and starts[0] < 8
        trials = CodeSearch(reading, lead.marker, starts, senses, self._given, lambda _: True)
        if not (candidates := trials.candidates(may_be_alone)):
            return None
        known = {"symbols": form, "modulation": modulation, "nrz_m": lead.nrz_m}
        found = finding_from(candidates, lead.way.inner, self._given, **known)
        if lead.marker == SHORT_MARKER and not candidates[0].holds:
            found = self._reviewed(found, candidates, lead, reading, is_soft)
        is_cadu = (
            form == "bits"
            and lead.way == InnerHypothesis()
            and not lead.nrz_m
            and not (starts % 8).any()
            and (senses > 0).all()
        )
        if is_cadu and found.framing.randomizer is None and "symbols" not in self._said:
            found = replace(found, framing=found.framing.model_copy(update={"symbols": "cadu"}))
        has_decoded = found.is_checked and found.code.startswith(("rs", "turbo", "ldpc"))
        is_believed = has_decoded or lead.surprise >= _UNCHECKED_SURPRISE or may_be_alone
        return found if is_believed else None

    def _reviewed(
        self,
        found: LinkHypothesis,
        candidates: list[Candidate],
        lead: SyncCandidate,
        reading: InnerDecoded,
        is_soft: bool,
    ) -> LinkHypothesis:
        """The finding, once many more frames show whether they end in a CRC, or in check bytes that fail."""
        is_reed_solomon = found.code.startswith("rs") and not found.framing.uncoded_header
        if found.is_checked and not is_reed_solomon:
            return found
        starts, senses = marker_places(reading, lead, _REVIEWED_FRAMES)
        noise = noise_in(reading, lead.marker, starts, senses, is_soft)
        if noise and is_reed_solomon:
            return found
        size = found.framing.frame_bytes or len(Chain(found.code, found.framing).mask) // 8
        trials = CodeSearch(reading, lead.marker, starts, senses, self._given, lambda _: True)
        for each in candidates if not found.is_checked and "crc" not in self._said else ():
            if some_have_crcs(blocks := trials.blocks(size, each.randomizer)):  # though noise spoilt the first few
                known = {name: getattr(found.framing, name) for name in ("symbols", "modulation", "nrz_m")}
                return finding_from([replace(each, frames=blocks)], lead.way.inner, self._given, **known)
        rivals = [each.randomizer for each in candidates if is_reed_solomon and found.doubt]
        for randomizer in dict.fromkeys([found.framing.randomizer, *rivals]):
            supposed = replace(found, framing=found.framing.model_copy(update={"randomizer": randomizer}))
            blocks = trials.blocks(size, randomizer)
            if (reviewed := check_bytes.reviewed(supposed, blocks, noise, lead.way.inner, self._given)) != supposed:
                return reviewed
        return replace(found, remark="; ".join(filter(None, [_UNCHECKED_IN_NOISE, found.remark]))) if noise else found

    def _without_markers(self, form: SymbolFormat) -> Iterator[LinkHypothesis]:
        symbols = self._symbols(form)[:_SLICE_SYMBOLS]
        ways = [way for way in ways_through_a_trellis(symbols, pairings_for("bpsk")) if not way.phase][:2] or [
            InnerHypothesis()
        ]
        for way, nrz_m in product(ways, self._line_codes):
            reading = way.reading(symbols, nrz_m)

            def fits(bits: int, total: int = len(reading.values)) -> bool:
                return total % bits < 8 if self._is_whole and total < _SLICE_SYMBOLS // 2 else not self._given.marker

            if candidates := CodeSearch(reading, "", np.zeros(1, int), np.ones(1), self._given, fits).candidates(False):
                yield finding_from(candidates, way.inner, self._given, symbols=form, nrz_m=nrz_m, marker=False)

    def _cltus(self, form: SymbolFormat) -> Iterator[LinkHypothesis]:
        symbols = self._symbols(form)[:_SLICE_SYMBOLS]
        for spec in _CLTU_CODES:
            framing = Framing(symbols=form, cltu=True)
            if spec == "bch-tc" and "randomizer" in self._said:
                framing = framing.model_copy(update={"randomizer": self._given.randomizer})
            cltus = Cltus(spec, framing)
            if (
                not cltus.is_bch
                and marker_surprises(padded_signs(symbols), cltus.start).get(UNROTATED, 0) < _LAST_RESORT
            ):
                continue
            search = CltuSearch(cltus)
            frames = search.frames_in(symbols, final=True)
            if good := sum(frame.checked and not frame.failed for frame in frames):
                is_open = spec == "bch-tc" and "randomizer" not in self._said and not search.commands.has_found_frames
                yield LinkHypothesis(spec, framing, good, True, remark=_CLTU_RANDOMIZER if is_open else None)


def _are_soft(symbols: Soft) -> bool:
    """Hard decisions may be stored in any layout, as two values."""
    return len(np.unique(symbols[:: len(symbols) // 1024 + 1])) > 3  # a third may stand for an erasure


def _errs_where_sure(symbols: Soft, reading: InnerDecoded, lead: SyncCandidate, starts: Table, senses: Table) -> bool:
    """Unsigned bytes read as signed, or the reverse, keep their signs and have their sizes upside down."""
    if reading.overruled is not None:
        bits = int(np.diff(starts).min(initial=2048))
        spans = [slice(reading.symbol_of(start), reading.symbol_of(start + bits)) for start in starts.tolist()]
        sizes = np.abs(lead.way.pairing.applied(symbols, True))
        overruled = np.pad(reading.overruled, (reading.phase, 0))
        # Across a slip or a fade the decoder overrules whatever seems weak, so only the better frames can tell.
        spans = sorted(spans, key=lambda span: overruled[span].mean())[: (len(spans) + 1) // 2]
        sizes, wrong = (np.concatenate([each[span] for span in spans]) for each in (sizes, overruled))
    else:
        expected = signs(marker_bits(lead.marker)) * senses[:, None]
        values = reading.values[starts[:, None] + np.arange(expected.shape[1])]
        sizes, wrong = np.abs(values), values * expected < 0
    return bool(wrong.sum() >= _FEWEST_WRONG and sizes[wrong].mean() > sizes.mean())
