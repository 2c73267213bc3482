"""The CCSDS LDPC codes that are given by their circulants: C2 for telemetry, and three for telecommand."""

import json
from functools import cache, cached_property, partial
from importlib import resources
from typing import Any

import numpy as np

from farlink.codes.base import Code
from farlink.codes.ldpc.matrix import DECODER_OPTIONS, MatrixCode
from farlink.codes.ldpc.parity_checks import ParityChecks
from farlink.kernels.arrays import Symbols
from farlink.kernels.elimination import Equations
from farlink.specs import Family

_C2_SIZE, _C2_K = 511, 7136
_VIRTUAL_FILL, _TRAILING_ZEROS = 18, 2


class C2(MatrixCode):
    """(8160,7136). H has two redundant rows and leaves the parity open, so it comes from the standard's generator.

    The virtual fill is left out of H, since it is known. The two trailing zeros are in no check.
    """

    def __init__(self, iterations: int, decoder: str) -> None:
        super().__init__(_checks("c2", _VIRTUAL_FILL, _TRAILING_ZEROS), iterations, decoder, _C2_K)

    @cached_property
    def _equations(self) -> Equations:
        return _c2_equations()


def _table(name: str) -> Any:
    return json.loads(resources.files("farlink.codes").joinpath("tables/ccsds_ldpc.json").read_text())[name]


@cache
def _checks(name: str, left_out: int = 0, added: int = 0) -> ParityChecks:
    size, blocks = _table(name)["circulant_size"], _table(name)["h"]
    row, column, shift = np.array(
        [(i, j, s) for i, some in enumerate(blocks) for j, each in enumerate(some) for s in each]
    ).T[..., None]
    rows, columns = row * size + np.arange(size), column * size + (np.arange(size) + shift) % size - left_out
    shape = len(blocks) * size, len(blocks[0]) * size - left_out + added
    return ParityChecks.of_ones(shape, rows[columns >= 0], columns[columns >= 0])


@cache
def _c2_equations() -> Equations:
    def circulant(digits: str) -> Symbols:
        first_row = np.unpackbits(np.frombuffer(bytes.fromhex(digits), np.uint8))[1:]
        return np.asarray(first_row[(np.arange(_C2_SIZE) - np.arange(_C2_SIZE)[:, None]) % _C2_SIZE])

    parity = np.block([list(map(circulant, row)) for row in _table("c2")["generator"]])[_VIRTUAL_FILL:]
    sums = np.pad(parity.T, ((0, _TRAILING_ZEROS), (0, 0)))
    return Equations.of_dense(_C2_K + np.arange(len(sums)), sums)


def _telecommand(n: int, iterations: int, decoder: str) -> Code:
    return MatrixCode(_checks(f"tc-{n}"), iterations, decoder, n // 2)


LDPC_C2: Family[Code] = Family(
    "ldpc c2", "The CCSDS rate 7/8 code, for near-Earth missions", {"ldpc-c2": C2}, DECODER_OPTIONS
)
TELECOMMAND_LDPC: Family[Code] = Family(
    "telecommand ldpc",
    "Short codes that commands go up in; (256,128) is experimental",
    {f"ldpc-tc-{n}-{n // 2}": partial(_telecommand, n) for n in (128, 256, 512)},
    DECODER_OPTIONS,
)
