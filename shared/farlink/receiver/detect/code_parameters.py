"""The outer and inner codes that detection tries, as hashable values, and the spec that names a pair of them."""

from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

from farlink.codes.convolutional import CcsdsConvolutional
from farlink.codes.registry import code
from farlink.codes.trellis import Trellis

RS_WORD_BYTES = 255
RS_DEPTHS = (1, 2, 3, 4, 5, 8)
"""The interleaving depths of CCSDS 131.0-B."""
RS_VARIANTS = tuple(product((16, 8), ("dual", "conventional")))
"""Each pair of `e` and basis, the commonest first."""


@dataclass(frozen=True)
class ReedSolomonParameters:
    """A CCSDS Reed-Solomon code that corrects `e` bytes a codeword, and is shortened by `fill` bytes a codeword."""

    e: int
    depth: int
    fill: int
    basis: str

    @property
    def check_bytes(self) -> int:
        """The check bytes of all the interleaved codewords together."""
        return 2 * self.e * self.depth

    @property
    def options(self) -> str:
        """The part of a spec that `rs-255-223`, `rs-255-239` and `rs-conv` share."""
        return f"depth={self.depth},fill={self.fill},basis={self.basis}"

    @property
    def spec(self) -> str:
        return f"rs-255-{RS_WORD_BYTES - 2 * self.e}:{self.options}"


@dataclass(frozen=True)
class StandaloneCode:
    """A block code that is never concatenated (turbo, LDPC or telecommand's BCH), so its spec says all about it."""

    spec: str


OuterCode: TypeAlias = ReedSolomonParameters | StandaloneCode


@dataclass(frozen=True)
class ConvolutionalParameters:
    """The CCSDS convolutional code at one rate, in one convention of symbol order and inversion."""

    rate: str
    convention: str

    @property
    def options(self) -> str:
        """The part of a spec that `conv` and `rs-conv` share."""
        return f"rate={self.rate},convention={self.convention}"

    @property
    def spec(self) -> str:
        return f"conv:{self.options}"

    @property
    def trellis(self) -> Trellis:
        built = code(self.spec)
        assert isinstance(built, CcsdsConvolutional)
        return built.trellis


def link_spec(outer: OuterCode | None, inner: ConvolutionalParameters | None = None) -> str:
    """The value of `--code` for a link with these codes. None means that the link has no such code."""
    if outer is None:
        return inner.spec if inner else "uncoded"
    if inner is None:
        return outer.spec
    assert isinstance(outer, ReedSolomonParameters)
    return f"rs-conv:e={outer.e},{outer.options},{inner.options}"
