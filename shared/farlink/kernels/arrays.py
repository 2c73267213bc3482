"""The array types that kernels exchange. All are C-contiguous."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Symbols: TypeAlias = NDArray[np.uint8]
"""Hard symbols, one in each element: bits, or digits of a larger alphabet."""
Packed: TypeAlias = NDArray[np.uint8]
"""Bits packed eight to a byte, most significant first."""
Soft: TypeAlias = NDArray[Any]
"""Finite LLRs, or multiples of them, as float32, int16 or int8. Positive means bit 0, and zero is an erasure."""
Flags: TypeAlias = NDArray[np.bool_]
"""One boolean for each block or position."""
Decisions: TypeAlias = tuple[Symbols, Flags]
"""What a decoder returns: messages (blocks, k), and whether each block failed to decode."""
Table: TypeAlias = NDArray[Any]
"""Any other array, such as a lookup table or scratch space."""
