"""Cautions: what to tell a user whose spec is valid, but probably not the code that was meant."""

import warnings
from collections.abc import Iterable

from farlink.codes.base import Code
from farlink.specs import is_ours


def with_cautions(code: Code, cautions: Iterable[str]) -> Code:
    """Warn of each caution, and add it to `_cautions` of a code that is being built.

    A caution is a lower-case clause with no final full stop, which makes sense without the spec.
    """
    cautions = tuple(cautions)
    vars(code)["_cautions"] = (*getattr(code, "_cautions", ()), *cautions)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return code


def cautions_of(code: Code) -> tuple[str, ...]:
    """What a result should say of a code, or of the codes that it is made of."""
    parts = (part for part in vars(code).values() if isinstance(part, Code)) if is_ours(type(code)) else ()
    own = vars(code).get("_cautions", ()) if is_ours(type(code)) else ()
    return tuple(dict.fromkeys([*own, *(caution for part in parts for caution in cautions_of(part))]))
