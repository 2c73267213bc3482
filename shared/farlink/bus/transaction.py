"""Commands that take effect together, and only if what was read before is still so.

A script does in one round trip what WATCH and MULTI do in three, and tells a conflict from a lost connection.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

from redis.commands import CoreCommands
from redis.event import EventDispatcher

from farlink.bus.connection import Connection, ask

PRESENT = "*"
"""As an expected reply: any but nil."""

_MOST_WORDS = 2000  # in one command; Lua's `unpack` takes about 8,000
_SMALL_BYTES = 1 << 14
_NO_LISTENERS = EventDispatcher()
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
    if tostring(found or '') ~= expected and not (found and expected == '*') then return 0 end
end
while ARGV[at] do
    if ARGV[at] == 'unlogged' then
        at = at + 1
        redis.set_repl(redis.REPL_NONE)
        run_next()
        redis.set_repl(redis.REPL_ALL)
    else
        run_next()
    end
end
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

    @property
    def pipeline(self) -> Connection:
        """To give RQ as a pipeline: what RQ writes to it joins this transaction."""
        return _Recorder(self)

    def require(self, *command: Any, gives: bytes | str | int | None) -> None:
        self._conditions += "?", "" if gives is None else gives, len(command), *command

    def add(self, *command: Any) -> None:
        self._commands += len(command), *command

    def add_for_each(self, name: str, key: str, words: Iterable[Any]) -> None:
        """A command that takes any number of words or pairs, in as many parts as a script needs."""
        words = list(words)
        for start in range(0, len(words), _MOST_WORDS):
            self.add(name, key, *words[start : start + _MOST_WORDS])

    def hset(self, key: str, mapping: Mapping[str, Any]) -> None:
        self.add_for_each("HSET", key, chain.from_iterable(mapping.items()))

    def set_large(self, key: str, value: memoryview, is_logged: bool) -> None:
        """Unless `is_logged`, a large value stays out of Redis's log, and the key is missing after a restart."""
        if not is_logged and value.nbytes > _SMALL_BYTES:
            self.add("UNLINK", key)  # which is logged, so that no earlier value comes back
            self._commands.append("unlogged")
        self.add("SET", key, value)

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


class _Recorder(CoreCommands):
    """Has the commands of a redis-py pipeline that is already in MULTI."""

    explicit_transaction = True

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._event_dispatcher = _NO_LISTENERS

    def execute_command(self, *command: Any, **_: Any) -> None:
        self._transaction.add(*command)
