"""Cautions: what to tell a user whose spec is valid, but probably not the code that was meant."""

import warnings
from collections.abc import Iterable

from farlink.codes.base import Code


def with_cautions(code: Code, cautions: Iterable[str]) -> Code:
    """Warn of each caution, and add it to `_cautions` of a code that is being built.

    A caution is a lower-case clause with no final full stop, which makes sense without the spec.
    """
    cautions = tuple(cautions)
    vars(code)["_cautions"] = (*getattr(code, "_cautions", ()), *cautions)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return code
