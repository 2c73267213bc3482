"""The AR4JA LDPC codes of CCSDS 131.0-B."""

import json
from functools import cache
from importlib import resources

import numpy as np

from farlink.codes.base import Code
from farlink.codes.iterative import IterativeCode, decoder_options
from farlink.decoders import belief_propagation
from farlink.kernels.arrays import Decisions, Soft, Symbols, Table
from farlink.kernels.bits import bit_slice, bit_unslice
from farlink.kernels.circulants import Circulants, multiply
from farlink.specs import Family, Option

# H at rate 4/5, in blocks of M x M; lower rates take the last columns. A block is a sum of permutation
# matrices, of which 0 is the identity. The last column is punctured.
_BLOCKS = (
    ((), (), (), (), (), (), (), (), (0,), (), (0, 1)),
    ((21, 22, 23), (0,), (15, 16, 17), (0,), (9, 10, 11), (0,), (0,), (0,), (), (0,), (2, 3, 4)),
    ((0,), (24, 25, 26), (0,), (18, 19, 20), (0,), (12, 13, 14), (0,), (5, 6), (), (7, 8), (0,)),
)
_MESSAGE_COLUMNS = {"1/2": 2, "2/3": 4, "4/5": 8}
_QUARTERS = 4  # each block is 4 x 4 circulants


class Ldpc(IterativeCode):
    """A CCSDS AR4JA (accumulate, repeat by 4, jagged accumulate) code, a quasi-cyclic protograph LDPC code.

    A word is the message and three blocks of M parity bits, x, y and z, of which z is punctured. Decoding is layered
    belief propagation: `accurate` by the sum-product rule, and `fast` by corrected min-sum.

    >>> import farlink
    >>> code = farlink.code("ldpc:k=1024,rate=1/2")
    >>> received = farlink.channel("awgn:ebn0_db=2").transmit(code.encode([1] * code.k), code)
    >>> result = code.decode_soft(received.llrs)
    >>> received.errors > 180, int(result.corrected) == received.errors
    (True, True)
    """

    _results_since = (0, 2, 0)  # that release raised the limit on the decoder's check messages

    def __init__(self, k: int, rate: str, iterations: int, decoder: str) -> None:
        super().__init__(iterations, decoder, batch_work=100 << 20)
        m = k // _MESSAGE_COLUMNS[rate]
        self.n = k + 2 * m
        self.k = k
        self._size = m // _QUARTERS
        self._layers, self._encoding = _tables(m, _MESSAGE_COLUMNS[rate])

    def encode_blocks(self, messages: Symbols) -> Symbols:
        s1, s2_plus_b_s1, inverse, a, c = self._encoding
        u = bit_slice(messages).reshape(-1, self.k // self._size, self._size)
        z = multiply(inverse, _QUARTERS, multiply(s2_plus_b_s1, _QUARTERS, u))
        x = multiply(c, _QUARTERS, z)
        y = multiply(s1, _QUARTERS, u) ^ multiply(a, _QUARTERS, z)
        return bit_unslice(np.hstack([u, x, y]).reshape(-1, self.n), len(messages))

    def _run_iterations(self, values: Soft, gains: Table) -> tuple[Decisions, Symbols]:
        words, failed = belief_propagation.decode_circulants(
            values, gains, self._layers, self.iterations, self._accurate
        )
        return (np.ascontiguousarray(words[:, : self.k]), failed), words


@cache
def _tables(m: int, message_columns: int) -> tuple[belief_propagation.Layers, list[Table]]:
    """The decoder's layers, and the matrices of the encoder's steps, for submatrices of `m` x `m`."""
    h = parity_checks(m, message_columns)
    # With s1 and s2 the lower block rows times the message: (I + BA) z = s2 + B s1, y = s1 + A z, x = C z.
    top = slice(0, 4)
    middle = slice(4, 8)
    bottom = slice(8, 12)
    message = slice(0, -12)
    y = slice(-8, -4)
    z = slice(-4, None)
    a = h.part(middle, z)
    b = h.part(bottom, y)
    identity = h.part(bottom, z)
    s1, s2 = h.part(middle, message), h.part(bottom, message)
    steps = s1, s2 + b @ s1, (identity + b @ a).inverse(), a, h.part(top, z)
    # Bottom row first: its checks hold just one punctured bit each, so they are the first to learn anything.
    layers = belief_propagation.layers_of(h.part(slice(None, None, -1), slice(None)).terms(), h.size)
    return layers, [matrix.terms() for matrix in steps]


def parity_checks(m: int, message_columns: int) -> Circulants:
    """H, punctured columns included, for submatrices of `m` x `m`, from the standard's tables of θ and φ."""
    tables = json.loads(resources.files("farlink.codes").joinpath("tables/ar4ja.json").read_text())
    theta = [0, *tables["theta"]]
    phi = [[0, *row] for row in tables["phi"][str(m)]]
    size = m // _QUARTERS
    columns = message_columns + 3
    rows = [[0] * (_QUARTERS * columns) for _ in range(_QUARTERS * len(_BLOCKS))]
    for row, blocks in enumerate(_BLOCKS):
        for column, permutations in enumerate(blocks[-columns:]):
            for p in permutations:
                for j in range(_QUARTERS):
                    rows[_QUARTERS * row + j][_QUARTERS * column + (theta[p] + j) % _QUARTERS] ^= 1 << (
                        phi[j][p] % size
                    )
    return Circulants(size, rows)


LDPC: Family[Code] = Family(
    "ldpc",
    "The 9 CCSDS AR4JA codes",
    {"ldpc": Ldpc},
    (
        Option("k", "message bits in a block", 1024, choices=(1024, 4096, 16384)),
        Option("rate", "code rate", "1/2", choices=tuple(_MESSAGE_COLUMNS)),
        *decoder_options(iterations=100),
    ),
)
