"""Every code that a spec can name."""

from functools import lru_cache

from farlink.codes import (
    bch,
    concatenated,
    convolutional,
    golay,
    hamming,
    polar,
    qary_hamming,
    reed_muller,
    reed_solomon,
    repetition,
    telecommand,
    ternary_golay,
    turbo,
    vasilev,
)
from farlink.codes.base import Code, with_checked_sizes
from farlink.codes.ldpc import ar4ja, ccsds, matrix
from farlink.specs import Registry

CODES: Registry[Code] = Registry(
    Code,
    [
        repetition.UNCODED,
        repetition.REPETITION,
        hamming.HAMMING,
        hamming.EXTENDED_HAMMING,
        qary_hamming.QARY_HAMMING,
        golay.GOLAY,
        ternary_golay.TERNARY_GOLAY,
        vasilev.VASILEV,
        reed_muller.REED_MULLER,
        bch.BCH,
        telecommand.TELECOMMAND_BCH,
        reed_solomon.REED_SOLOMON,
        reed_solomon.ANY_REED_SOLOMON,
        convolutional.CONVOLUTIONAL,
        convolutional.ANY_CONVOLUTIONAL,
        convolutional.CASSINI,
        polar.POLAR,
        matrix.MATRIX,
        ccsds.TELECOMMAND_LDPC,
        ccsds.LDPC_C2,
        concatenated.RS_CONV,
        turbo.TURBO,
        ar4ja.LDPC,
    ],
)

_build_once = lru_cache(maxsize=64)(CODES.build)


def code(spec: str | Code) -> Code:
    """The code that a spec names. A `Code` is passed through.

    >>> golay = code("Golay-23-12")
    >>> golay, golay.n, golay.k
    (farlink.code('golay-23-12'), 23, 12)
    """
    if isinstance(spec, Code):
        return with_checked_sizes(spec)
    tidied = CODES.tidied(spec)
    return with_checked_sizes(_build_once(tidied) if CODES.can_share(tidied) else CODES.build(tidied))
