"""Compare-and-set for Redis: commands that take effect atomically, and only if some reads give the expected replies.

A Lua script does in one round trip what WATCH and MULTI do in three, and tells a conflict from a lost connection. Its
arguments are the conditions and then the commands, where `count` is the length of the command that follows:

    "?" expected count command...    return 0 unless the command's reply is `expected`
    count command...                 run the command
    "unlogged" count command...      run it, but keep it out of the append-only file (AOF) and replicas
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

from redis.commands import CoreCommands
from redis.event import EventDispatcher

from farlink.bus.connection import Connection, round_trip

PRESENT = "*"
"""As an expected reply: any but nil."""

_MAX_ARGUMENTS = 2000  # in one command; Lua's `unpack` takes about 8,000
_SMALL_BYTES = 1 << 14  # a value up to this size always goes into the AOF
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
    """Conditions and commands, collected until `commit`.

    A Redis at its `maxmemory` refuses a script only at its first write, and never refuses a delete. With
    `allow_when_full`, the transaction therefore begins with a harmless delete. That is for transactions that finish
    accepted work or free space, without which a full Redis could never empty.
    """

    def __init__(self, allow_when_full: bool = True) -> None:
        self._conditions: list[Any] = []
        self._commands: list[Any] = [2, "DEL", "farlink:nothing"] if allow_when_full else []

    @property
    def pipeline(self) -> Connection:
        """A stand-in for a redis-py pipeline, through which RQ's writes join this transaction."""
        return _Recorder(self)

    def require(self, *command: Any, equals: bytes | str | int | None) -> None:
        """Add the condition that `command` replies `equals`. None stands for nil, and `PRESENT` for not nil."""
        self._conditions += "?", "" if equals is None else equals, len(command), *command

    def add(self, *command: Any) -> None:
        self._commands += len(command), *command

    def add_for_each(self, name: str, key: str, values: Iterable[Any]) -> None:
        """Add a variadic command on `key`, split into as many commands as Lua's limit on arguments needs."""
        values = list(values)
        for start in range(0, len(values), _MAX_ARGUMENTS):
            self.add(name, key, *values[start : start + _MAX_ARGUMENTS])

    def hset(self, key: str, mapping: Mapping[str, Any]) -> None:
        self.add_for_each("HSET", key, chain.from_iterable(mapping.items()))

    def set_large(self, key: str, value: memoryview, is_durable: bool) -> None:
        """Add a SET. Unless `is_durable`, a large value stays out of the AOF, and is missing after a restart."""
        if not is_durable and value.nbytes > _SMALL_BYTES:
            self.add("UNLINK", key)  # this does reach the AOF, so that no earlier value comes back
            self._commands.append("unlogged")
        self.add("SET", key, value)

    def commit(self, connection: Connection) -> bool:
        """Run the commands if all the conditions hold, and return whether they did."""
        return commit_each(connection, [self])[0]

    @property
    def arguments(self) -> list[Any]:
        """The arguments for the Lua script."""
        return self._conditions + self._commands


def commit_each(connection: Connection, transactions: Sequence[Transaction]) -> list[bool]:
    """Commit several independent transactions in one round trip. Returns whether each one's conditions held."""
    if not transactions:
        return []
    # The first call sends the script, which Redis forgets when it restarts.
    first, *rest = (transaction.arguments for transaction in transactions)
    calls = ("EVAL", _SCRIPT, 0, *first), *(("EVALSHA", _DIGEST, 0, *arguments) for arguments in rest)
    return list(map(bool, round_trip(connection, *calls)))


class _Recorder(CoreCommands):
    """Imitates a redis-py pipeline that is already in MULTI, and adds its commands to a transaction."""

    explicit_transaction = True

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._event_dispatcher = _NO_LISTENERS

    def execute_command(self, *command: Any, **_: Any) -> None:
        self._transaction.add(*command)
