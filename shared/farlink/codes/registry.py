"""Every code that a spec can name."""

from functools import lru_cache

from farlink.codes import (
    concatenated,
    convolutional,
    golay,
    hamming,
    ldpc,
    reed_muller,
    reed_solomon,
    repetition,
    ternary_golay,
    turbo,
    vasilev,
)
from farlink.codes.base import Code, with_checked_sizes
from farlink.specs import Registry

CODES: Registry[Code] = Registry(
    Code,
    [
        repetition.UNCODED,
        repetition.REPETITION,
        hamming.HAMMING,
        hamming.EXTENDED_HAMMING,
        golay.GOLAY,
        ternary_golay.TERNARY_GOLAY,
        vasilev.VASILEV,
        reed_muller.REED_MULLER,
        convolutional.CONVOLUTIONAL,
        reed_solomon.REED_SOLOMON,
        concatenated.RS_CONV,
        turbo.TURBO,
        ldpc.LDPC,
    ],
)

_build_once = lru_cache(maxsize=64)(CODES.build)


def code(spec: str | Code) -> Code:
    """The code that a spec names. A `Code` is passed through.

    >>> golay = code("Golay-23-12")
    >>> golay, golay.n, golay.k
    (farlink.code('golay-23-12'), 23, 12)
    """
    return with_checked_sizes(spec if isinstance(spec, Code) else _build_once(CODES.tidied(spec)))
