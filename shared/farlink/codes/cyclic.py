"""The systematic form of a cyclic code."""

from collections.abc import Sequence

import numpy as np

from farlink.kernels.arrays import Symbols


def parity_matrix(generator: Sequence[int], k: int, alphabet: int) -> Symbols:
    """P, of shape (k, n - k), in the systematic generator matrix [I | P] of a cyclic code over a prime alphabet.

    `generator` holds the coefficients of the monic generator polynomial, highest power first.
    """
    lower_terms = np.array(generator[1:])
    rows = [lower_terms]  # -x^(n-k) modulo the generator; each row above it is x times the last
    for _ in range(k - 1):
        rows.append((np.append(rows[-1][1:], 0) - rows[-1][0] * lower_terms) % alphabet)
    return np.array(rows[::-1], np.uint8)
