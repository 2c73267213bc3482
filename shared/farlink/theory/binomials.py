"""Binomial coefficients as logarithms, since those of a long code have thousands of digits."""

from typing import Any

import numpy as np
import scipy

from farlink.kernels.arrays import Table


def log_choose(n: Any, k: Any) -> Table:
    """The natural logarithm of C(n, k), for numbers or arrays; minus infinity where k is past n.

    >>> np.exp(log_choose(4, np.arange(6))).round(9).tolist()
    [1.0, 4.0, 6.0, 4.0, 1.0, 0.0]
    """
    gammaln = scipy.special.gammaln
    return np.asarray(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))
