"""GF(256) modulo x^8 + x^7 + x^2 + x + 1, as CCSDS uses it.

Logarithms are to the base β = alpha^11, the step between the Reed-Solomon generator's roots. Zero has a
logarithm too, so large that any sum with it looks up a zero: products need no test.
"""

import numpy as np

from farlink.kernels.arrays import Table

ORDER = 255
LOG_ZERO = 2 * ORDER


def _powers_of_alpha() -> Table:
    powers = [1]
    for _ in range(ORDER - 1):
        powers.append(powers[-1] << 1 ^ (0x187 if powers[-1] & 0x80 else 0))
    return np.array(powers, np.uint8)


_ALPHA = _powers_of_alpha()
EXP = np.concatenate([_ALPHA[11 * np.arange(LOG_ZERO) % ORDER], np.zeros(LOG_ZERO + 1, np.uint8)])
LOG = np.full(256, LOG_ZERO, np.uint16)
LOG[EXP[:ORDER]] = np.arange(ORDER)


def multiply_all(left: Table, right: Table) -> Table:
    return EXP[LOG[left] + LOG[right]]  # type: ignore[no-any-return]


def _dual_basis() -> Table:
    """Berlekamp's: bit i of a byte, from the top, is the trace of the element times alpha^(117 i)."""
    conjugate = multiply_all(np.arange(256)[:, None], _ALPHA[117 * np.arange(8) % ORDER])
    trace = np.zeros_like(conjugate)
    for _ in range(8):
        trace ^= conjugate
        conjugate = multiply_all(conjugate, conjugate)
    return np.packbits(trace)


TO_DUAL = _dual_basis()
