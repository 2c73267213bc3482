"""The array types that kernels exchange. All are C-contiguous."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Symbols: TypeAlias = NDArray[np.uint8]
"""One bit or trit an element."""
Packed: TypeAlias = NDArray[np.uint8]
"""Eight bits an element, most significant first."""
Soft: TypeAlias = NDArray[Any]
"""Finite soft values, float32, int16 or int8: positive means 0, zero is an erasure."""
Flags: TypeAlias = NDArray[np.bool_]
Decisions: TypeAlias = tuple[Symbols, Flags]
"""What a decoder returns: messages (blocks, k), and whether it gave up on each block."""
Table: TypeAlias = NDArray[Any]
"""A lookup table or scratch space."""
