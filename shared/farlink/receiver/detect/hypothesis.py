"""From the frames that a trial passed to the options that describe their link, and what is left in doubt."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from farlink.ccsds.packets import find_zones
from farlink.ccsds.transfer_frames import continuity, crc_is_right, place_of, read_header, some_have_crcs
from farlink.receiver.detect.code_search import Candidate
from farlink.receiver.detect.frame_dumps import rising_counts
from farlink.receiver.diagnostics import RANDOMIZERS, evidence_in, flag
from farlink.schemas.frames import Framing

_UNEVEN = 1.5  # times the spread of byte counts that chance gives
_ENOUGH_FRAMES = 12


@dataclass(frozen=True)
class LinkHypothesis:
    code: str
    framing: Framing
    frames: int
    is_checked: bool
    doubt: str | None = None
    """Of the randomizer."""
    remark: str | None = None
    may_be_weak: bool = False
    """Whether it may be Reed-Solomon, still too weak to decode."""

    @property
    def is_settled(self) -> bool:
        """Whether more of the recording is unlikely to change it."""
        if self.may_be_weak:
            return False
        is_plain = self.doubt is None and self.frames >= (2 if self.is_checked else 4)
        return is_plain or self.frames >= _ENOUGH_FRAMES

    @property
    def merit(self) -> tuple[bool, int]:
        return self.is_checked, self.frames


def finding_from(candidates: list[Candidate], inner: str | None, given: Framing, **known: Any) -> LinkHypothesis:
    chosen, doubt = _least_scrambled(candidates)
    frames, is_coded = chosen.frames, chosen.spec != "uncoded"
    crcs = sum(map(crc_is_right, frames))
    options = known | {"randomizer": chosen.randomizer, "frame_bytes": None if is_coded else len(frames[0])}
    options |= {"uncoded_header": chosen.header} if chosen.header else {}
    options["crc"] = (
        4 * crcs >= 3 * len(frames) if is_coded else crcs >= min(3, len(frames) / 5) or some_have_crcs(frames)
    )
    if not given.model_fields_set & {"tm", "aos"} or not (given.tm or given.aos):
        options |= _kind_of([frame for frame in frames if not options["crc"] or crc_is_right(frame)])
    framing = given.model_copy(update=options | given.model_dump(exclude_unset=True, exclude={"modulation"}))
    if framing.aos and (found := find_zones(frames, framing))[1]:
        framing = framing.model_copy(update={"insert_zone": found[0].insert, "ocf": found[0].ocf})
    remark = None
    may_be_weak = not is_coded and not framing.crc and not framing.check_bytes and not len(frames[0]) % 255
    if chosen.holds:
        remark = (
            f"all but the last bytes of each frame are a Reed-Solomon block: see --code {_spec(chosen.holds, inner)}"
        )
    elif chosen.header and "uncoded_header" not in given.model_fields_set:
        remark = f"a header of {chosen.header} bytes lies outside the Reed-Solomon word, so it is given as received"
    elif may_be_weak:
        remark = (
            "frames of this length could be Reed-Solomon blocks, but none decodes; if they are, each ends in check "
            "bytes, which --frame-bytes and --check-bytes drop"
        )
    is_checked = is_coded or bool(framing.crc)
    return LinkHypothesis(_spec(chosen.spec, inner), framing, len(frames), is_checked, doubt, remark, may_be_weak)


def flags_of(code: str, framing: Framing) -> list[str]:
    """As `farlink deframe` takes them."""
    flags = ["--code", code, "--symbols", framing.symbols]
    flags += ["--modulation", framing.modulation] * (framing.modulation != "bpsk")
    flags += flag(framing.randomizer).split() * (framing.symbols not in ("cadu", "frames"))
    flags += ["--nrz-m"] * framing.nrz_m + ["--no-marker"] * (not framing.marker and framing.symbols != "frames")
    flags += ["--frame-bytes", str(framing.frame_bytes)] * bool(framing.frame_bytes)
    flags += ["--uncoded-header", str(framing.uncoded_header)] * bool(framing.uncoded_header)
    flags += ["--check-bytes", str(framing.check_bytes)] * bool(framing.check_bytes)
    if framing.cltu:
        return [*flags, "--cltu"]
    flags += ["--crc" if framing.crc else "--no-crc"] + ["--tm"] * framing.tm + ["--aos"] * framing.aos
    flags += ["--insert-zone", str(framing.insert_zone)] * (framing.insert_zone is not None)
    return flags + ["--ocf" if framing.ocf else "--no-ocf"] * (framing.ocf is not None)


def _spec(block: str, inner: str | None) -> str:
    if inner is None:
        return block
    if block == "uncoded":
        return f"conv:{inner}"
    name, _, options = block.partition(":")
    return f"rs-conv:e={16 if name == 'rs-255-223' else 8},{options},{inner}"


def _least_scrambled(candidates: list[Candidate]) -> tuple[Candidate, str | None]:
    """By CRCs, then by headers, and failing both by how uneven the bytes are."""
    ranks = [
        (*evidence_in(each.frames), _unevenness(each.frames), -RANDOMIZERS.index(each.randomizer))
        for each in candidates
    ]
    best, chosen = max(zip(ranks, candidates, strict=True), key=lambda pair: pair[0])
    rivals = [
        (rank, each)
        for rank, each in zip(ranks, candidates, strict=True)
        if rank[:2] == best[:2] and each is not chosen
    ]
    if not rivals:
        return chosen, None
    others = " or ".join(flag(each.randomizer) for _, each in rivals)
    if all(rank[2] < best[2] for rank, _ in rivals):
        return (
            chosen,
            f"{flag(chosen.randomizer)} gives the least random bytes, but no CRC or header rules out {others}",
        )
    return chosen, (
        f"with neither a CRC nor frame headers, it cannot be known whether {flag(chosen.randomizer)} is right or "
        f"{others}; if the bytes look scrambled, give another"
    )


def _unevenness(frames: list[bytes]) -> float:
    """Zero for bytes that could be random. Frames may repeat, so each is judged alone."""
    counts = np.array([np.bincount(np.frombuffer(frame, np.uint8), minlength=256) for frame in frames])
    spread = float(counts.var(axis=1).mean() / counts.mean())
    return spread if spread > _UNEVEN else 0


def _kind_of(frames: list[bytes]) -> dict[str, bool]:
    places = [place for place in map(place_of, frames) if place]
    if len(frames) == 1:
        header = read_header(frames[0])
        is_usual = header is not None and header.segment_length_id == 3 and not header.packet_order_flag
        return {"tm": is_usual and header is not None and not header.sync_flag}
    is_in_sequence = len(places) >= 0.9 * len(frames) and 4 * continuity(frames) >= len(frames) - 1
    if not frames or not (is_in_sequence or rising_counts(frames)):
        return {}
    is_aos = 2 * sum(place.is_aos for place in places) > len(places)
    return {"tm": not is_aos, "aos": is_aos}
