"""Every code that a spec can name."""

from functools import lru_cache

from farlink.codes.base import Code, with_checked_sizes
from farlink.specs import Registry

CODES: Registry[Code] = Registry(Code)
"""Filled by `codes/__init__.py`."""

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
