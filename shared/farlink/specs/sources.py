"""Hashes of the source files of a user's modules, by which another process's copies are compared with ours.

A file can be edited after it is imported, so each is hashed as early as possible: when a code or channel is defined.
"""

import contextlib
import hashlib
import sys
from pathlib import Path

from farlink.specs.digests import is_library

_digests: dict[str, tuple[object, str]] = {}
"""By module name: the module's `__spec__` when its file was hashed, and the hash."""


def source_digest(module_name: str) -> str | None:
    """The hash of a module's file when it was first asked for; None if this process has not imported the module."""
    members = getattr(sys.modules.get(module_name), "__dict__", {})
    if not (path := members.get("__file__")):
        return None
    module_spec = members.get("__spec__")  # a reload makes a new one
    if module_name not in _digests or _digests[module_name][0] is not module_spec:
        with contextlib.suppress(OSError):
            source = Path(path).read_bytes().replace(b"\r", b"")
            _digests[module_name] = module_spec, hashlib.sha256(source).hexdigest()[:16]
    return _digests[module_name][1] if module_name in _digests else None


def hash_sources_now(package: str) -> None:
    """Hash every imported module that is the user's own, or belongs to `package`."""
    for name in list(sys.modules):
        if name.partition(".")[0] == package or not is_library(name):
            source_digest(name)
