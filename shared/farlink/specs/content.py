"""What a code or channel is, as opposed to what it is called.

A saved point, a curve and a worker's copy of a code are all known by this content. One of farlink's own is fixed by its
canonical spec. Any other is hashed: its class, its constructor's arguments and its attributes.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cachetools import LRUCache

from farlink.specs.digests import Hasher, UnknownContent, file_digest
from farlink.specs.objects import Specified, is_ours
from farlink.specs.options import Value
from farlink.specs.sources import source_digest
from farlink.version import FIRST_RELEASE, Release

_BOOKKEEPING = ("_given", "_has_used_defaults", "_is_sealed", "identity", "options", "spec")


@dataclass(frozen=True)
class Content:
    name: str
    """Equal for two objects only if they behave alike: a canonical spec, or a class's name and a hash."""
    definition: str
    """A hash of what its spec leaves unsaid and no option changes: a matrix, or a class and its other arguments."""
    results_since: Release
    """The last release that changed the outputs of any part of it."""
    is_canonical: bool = False
    unknown: str | None = None
    """Which argument could not be read, if any. `name` may then be shared by objects that differ."""
    sources: Mapping[str, str | None] = field(default_factory=dict)
    """The hash of each of the user's modules that it is made from."""


_in_use: dict[int, Content] = {}
_before_use: LRUCache[str, Content] = LRUCache(256)


def content_of(thing: Specified) -> Content:
    """What a code or channel is now or, while a run uses it, what it was when the run began."""
    if pinned := _in_use.get(id(thing)):
        return pinned
    if thing._canonical_spec:
        return Content(thing._canonical_spec, thing._input_digest, _results_since(thing), is_canonical=True)
    content = _hashed(thing)
    return _before_use.get(content.name, content)


@contextlib.contextmanager
def in_use(things: Iterable[object]) -> Iterator[None]:
    """While a run lasts. Whatever a user's methods change meanwhile, such as a cache, does not make it another code."""
    users = {id(each): each for each in things if isinstance(each, Specified) and not each._canonical_spec}
    pinned = {key: content_of(thing) for key, thing in users.items() if key not in _in_use}
    _in_use.update(pinned)
    try:
        yield
    finally:
        for key, before in pinned.items():
            _in_use.pop(key, None)
            if (after := _hashed(users[key]).name) != before.name:
                _before_use[after] = before


def _results_since(thing: Specified) -> Release:
    parts = (part for part in vars(thing).values() if isinstance(part, Specified) and is_ours(type(part)))
    return max([thing._results_since, *map(_results_since, parts)])


def _hashed(thing: Specified) -> Content:
    hasher, unknown = _SpecifiedHasher(), None
    whole = hasher.digest_or_type(thing)
    definition = [hasher.digest_or_type(type(thing))]
    for name, value in thing._made_from().items():
        try:
            hasher.digest(value)
        except UnknownContent as cause:
            unknown = unknown or f"its argument {name} is or holds {cause}"
        definition.append(_named_file(value) or ("" if isinstance(value, Value) else hasher.digest_or_type(value)))
    return Content(
        name=f"{type(thing).__name__}#{whole}",
        definition=hashlib.sha256(" ".join(definition).encode()).hexdigest(),
        results_since=hasher.results_since,
        unknown=unknown,
        sources={module: source_digest(module) for module in sorted(hasher.modules)},
    )


def _named_file(argument: object) -> str | None:
    return file_digest(os.path.expanduser(argument)) if isinstance(argument, str) else None


class _SpecifiedHasher(Hasher):
    """Also knows codes and channels, wherever in a value they are."""

    results_since = FIRST_RELEASE

    def parts(self, value: Any) -> Iterable[str]:
        if not isinstance(value, Specified):
            return super().parts(value)
        since = _results_since(value) if is_ours(type(value)) else value._results_since
        self.results_since = max(self.results_since, since)
        if value._canonical_spec:
            return [value._canonical_spec]
        cls, arguments = type(value), value._made_from()
        if not is_ours(cls):
            self.own_packages.add(cls.__module__.partition(".")[0])
        parts = [self.digest(cls), self.digest(arguments), *filter(None, map(_named_file, arguments.values()))]
        # The attributes of our own classes follow from their arguments, and may be renamed in any release.
        return parts if is_ours(cls) else [*parts, self.digest_or_type(_attributes(value))]


def _attributes(thing: Specified) -> dict[str, object]:
    """Those that may bear on its results. A cached property follows from the others."""
    return {
        name: value
        for name, value in sorted(vars(thing).items())
        if name not in _BOOKKEEPING and not isinstance(getattr(type(thing), name, None), cached_property)
    }
