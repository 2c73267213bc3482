"""The spec language, `name:key=value,key=value`, and the registry that turns a spec into an object."""

from farlink.specs.content import Content, content_of, in_use
from farlink.specs.objects import Specified, is_ours, seal
from farlink.specs.options import ANY_TEXT, Default, Family, NoiseAxis, Option, Value, format_value, unknown_option
from farlink.specs.registry import Registry

__all__ = [
    "ANY_TEXT",
    "Content",
    "Default",
    "Family",
    "NoiseAxis",
    "Option",
    "Registry",
    "Specified",
    "Value",
    "content_of",
    "format_value",
    "in_use",
    "is_ours",
    "seal",
    "unknown_option",
]
