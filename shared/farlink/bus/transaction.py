"""Commands that take effect together, and only if what was read before is still so.

A script does in one round trip what WATCH and MULTI do in three, and tells a conflict from a lost connection.
"""

import hashlib
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from farlink.bus.connection import Connection, ask

PRESENT = "*"
"""As an expected reply: any but nil."""

_SCRIPT = """
local at = 1
local function run_next()
    local words = tonumber(ARGV[at])
    at = at + 1 + words
    return redis.call(unpack(ARGV, at - words, at - 1))
end
while ARGV[at] == '?' do
    local expected = ARGV[at + 1]
    at = at + 2
    local found = run_next()
    if (found or '') ~= expected and not (found and expected == '*') then return 0 end
end
while ARGV[at] do run_next() end
return 1
"""
_DIGEST = hashlib.sha1(_SCRIPT.encode(), usedforsecurity=False).hexdigest()


class Transaction:
    """Conditions and commands, kept for `commit`.

    A Redis at its `maxmemory` refuses a script only at its first write. So one that `finishes` accepted work,
    or frees room, begins with a harmless delete: otherwise a full Redis could never empty.
    """

    def __init__(self, finishes: bool = True) -> None:
        self._conditions: list[Any] = []
        self._commands: list[Any] = [2, "DEL", "farlink:nothing"] if finishes else []

    def require(self, *command: Any, gives: bytes | str | None) -> None:
        self._conditions += "?", gives or "", len(command), *command

    def add(self, *command: Any) -> None:
        self._commands += len(command), *command

    def hset(self, key: str, mapping: Mapping[str, Any]) -> None:
        self.add("HSET", key, *chain.from_iterable(mapping.items()))

    def commit(self, connection: Connection) -> bool:
        """Whether the conditions held, and so the commands were run."""
        return commit_each(connection, [self])[0]

    @property
    def arguments(self) -> list[Any]:
        return self._conditions + self._commands


def commit_each(connection: Connection, transactions: Sequence[Transaction]) -> list[bool]:
    """Several transactions in one round trip. Each stands or falls alone."""
    if not transactions:
        return []
    # The first brings the script, which Redis forgets when it restarts.
    first, *rest = (transaction.arguments for transaction in transactions)
    calls = ("EVAL", _SCRIPT, 0, *first), *(("EVALSHA", _DIGEST, 0, *arguments) for arguments in rest)
    return list(map(bool, ask(connection, *calls)))
