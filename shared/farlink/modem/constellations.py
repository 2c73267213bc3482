"""PSK, APSK and QAM constellations. The first bit sent is a label's top bit, and the mean symbol energy is 1."""

import string
from dataclasses import dataclass

import numpy as np

from farlink.errors import SpecError

# DVB-S2's labels (ETSI EN 302 307), as (ring, degrees), and its ring ratios for the lowest code rate of each.
_RINGS: dict[str, list[tuple[int, float]]] = {
    "bpsk": [(0, 0), (0, 180)],
    "qpsk": [(0, degrees) for degrees in (45, 315, 135, 225)],
    "8psk": [(0, degrees) for degrees in (45, 0, 180, 225, 90, 315, 135, 270)],
    "16apsk": [
        (ring, mirrored)
        for ring, degrees in ((1, 45), (1, 15), (1, 75), (0, 45))
        for mirrored in (degrees, -degrees, 180 - degrees, 180 + degrees)
    ],
    "32apsk": [
        *((1, degrees) for degrees in (45, 75, 315, 285, 135, 105, 225, 255)),
        *((2, degrees) for degrees in (22.5, 67.5, 315, 270, 135, 90, 202.5, 247.5)),
        *zip((1, 0) * 4, (15, 45, 345, 315, 165, 135, 195, 225), strict=True),
        *((2, degrees) for degrees in (0, 45, 337.5, 292.5, 157.5, 112.5, 180, 225)),
    ],
}
_RING_RATIOS = {"16apsk": "3.15", "32apsk": "2.84/5.27"}
_QAM_BITS = {"16qam": 4, "64qam": 6}
MODULATIONS = (*_RINGS, *_QAM_BITS)


def _aliases() -> dict[str, str]:
    """The order may come first or last, with or without a hyphen: 16-qam, qam16 and qam-16 all mean 16qam."""
    names = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"} | {name: name for name in MODULATIONS if name[0].isdigit()}
    aliases = {}
    for name, modulation in names.items():
        kind = name.lstrip(string.digits)
        order = name.removesuffix(kind)
        for separator in ("", "-", "_"):
            aliases[order + separator + kind] = modulation
            aliases[kind + separator + order] = modulation
    return aliases


MODULATION_ALIASES = _aliases()


@dataclass(frozen=True)
class Constellation:
    """The complex points of a modulation, indexed by bit label."""

    points: tuple[complex, ...]

    @property
    def bits(self) -> int:
        """Bits per symbol."""
        return len(self.points).bit_length() - 1


def constellation(modulation: str, ring_ratios: str | None = None) -> Constellation:
    """Build a modulation's constellation. `ring_ratios` is APSK's outer radii over its inner one, as in 2.84/5.27."""
    default_ratios = _RING_RATIOS.get(modulation)
    if ring_ratios and (default_ratios is None or default_ratios.count("/") != ring_ratios.count("/")):
        rule = f"takes ring_ratios like {default_ratios}" if default_ratios else "has no ring_ratios"
        raise SpecError(f"{modulation} {rule}, got {ring_ratios}", "channel")
    if modulation in _QAM_BITS:
        points = _square_qam_points(_QAM_BITS[modulation])
    else:
        radii = [1.0, *map(float, filter(None, (ring_ratios or default_ratios or "").split("/")))]
        points = np.array([radii[ring] * np.exp(1j * np.radians(degrees)) for ring, degrees in _RINGS[modulation]])
    return Constellation(tuple((points / np.sqrt(np.mean(np.abs(points) ** 2))).tolist()))


def _square_qam_points(bits: int) -> np.ndarray:
    """Square QAM with 5G's Gray labels (3GPP TS 38.211), not normalised: even bits give I, and odd bits Q."""
    signs = 1 - 2 * (np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1).reshape(-1, bits // 2, 2)
    axes = signs[:, -1]
    for depth in range(1, bits // 2):
        axes = signs[:, -1 - depth] * ((1 << depth) - axes)
    return np.asarray(axes[:, 0] + 1j * axes[:, 1])
