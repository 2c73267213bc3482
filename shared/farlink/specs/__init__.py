"""The spec language, `name:key=value,key=value`, and the registry that turns a spec into an object."""

from farlink.specs.objects import Specified
from farlink.specs.options import ANY_TEXT, Default, Family, Option, Value, format_value
from farlink.specs.registry import Registry, unknown_option

__all__ = [
    "ANY_TEXT",
    "Default",
    "Family",
    "Option",
    "Registry",
    "Specified",
    "Value",
    "format_value",
    "unknown_option",
]
