"""The generator matrix of a linear code, found by encoding the unit messages."""

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.kernels.arrays import Symbols

_MAX_MATRIX_LENGTH = 1024


def generator_matrix(code: Code) -> Symbols | None:
    """G, of shape (k, n); None if the code is too long, or is not linear over a finite field."""
    q = code.alphabet  # a user's code is linear modulo q, which is a field only if q is prime
    in_a_field = isinstance(code, CompiledCode) or all(q % factor for factor in range(2, q))
    is_known = code.n <= _MAX_MATRIX_LENGTH and in_a_field and code.linear
    return code.encode_blocks(np.eye(code.k, dtype=np.uint8)) if is_known else None
