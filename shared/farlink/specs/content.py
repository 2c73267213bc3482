"""What a code or channel is, as opposed to what it is called.

A saved point, a curve and a worker's copy of a code are all known by this content. One of farlink's own is fixed by its
canonical spec. Any other is hashed: its class, its constructor's arguments and its attributes.
"""

import contextlib
import copyreg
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

_MOST_FILES = 100
_BOOKKEEPING = ("_derived_spec", "_given", "_has_used_defaults", "_is_sealed", "_set_later", "identity")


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
    settings: Mapping[tuple[str, str], str] = field(default_factory=dict)
    """The numbers and texts that it reads from those modules, by module and name."""
    has_users_class: bool = False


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
    for name, value in (thing._made_from() | vars(thing).get("_set_later", {})).items():
        try:
            hasher.digest(value)
        except UnknownContent as cause:
            if name in thing._made_from():
                unknown = unknown or f"its argument {name} is or holds {cause}"
        definition += _named_files(value)
        definition.append("" if isinstance(value, Value) else hasher.digest_or_type(value))
    return Content(
        name=f"{type(thing).__name__}#{whole}",
        definition=hashlib.sha256(" ".join(definition).encode()).hexdigest(),
        results_since=hasher.results_since,
        unknown=unknown,
        sources={module: source_digest(module) for module in sorted(hasher.modules)},
        settings=hasher.settings,
        has_users_class=bool(hasher.own_packages),
    )


def _named_files(argument: object, depth: int = 3) -> list[str]:
    """The hashes of the files that an argument names, as text or in a short list or dict of texts."""
    if isinstance(argument, str):
        return list(filter(None, [file_digest(os.path.expanduser(argument))]))
    if not isinstance(argument, list | tuple | dict) or len(argument) > _MOST_FILES or not depth:
        return []
    members = argument.values() if isinstance(argument, dict) else argument
    return [digest for member in members for digest in _named_files(member, depth - 1)]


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
        digest = self.digest if self._is_strict else self.digest_or_type  # which gives each its own limit on size
        parts = [self.digest(cls), *map(digest, arguments.values()), *_named_files(arguments)]
        # The attributes of our own classes follow from their arguments, and may be renamed in any release.
        return (
            parts if is_ours(cls) else parts + [name + self.digest_or_type(each) for name, each in _attributes(value)]
        )


def _attributes(thing: Specified) -> Iterator[tuple[str, object]]:
    """Those that may bear on its results. A cached property follows from the others."""
    cls = type(thing)
    slots = {name: getattr(thing, name, None) for name in copyreg._slotnames(cls)}  # type: ignore[attr-defined]
    for name, value in sorted((vars(thing) | slots).items()):
        is_cached = isinstance(getattr(cls, name, None), cached_property)
        is_users_options = name == "options" and type(value).__module__ != Specified.__module__
        if name not in _BOOKKEEPING and (is_users_options or not is_cached):
            yield name, value
