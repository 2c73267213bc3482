"""A full disk can leave zero bytes between the commands of an append-only file, which Valkey then refuses."""

from farlink.bus.connection import RedisError, connect
from farlink.stack import embedded
from farlink.stack.aof_repair import remove_holes
from farlink.stack.supervisor import reap

from tests.support import wait_until

FIRST = b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$4\r\n\0\0\0\0\r\n"
SECOND = b"*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$1\r\n2\r\n"


def write_aof(data_dir, content):
    folder = data_dir / "appendonlydir"
    folder.mkdir()
    (folder / "appendonly.aof.manifest").write_text("file appendonly.aof.1.incr.aof seq 1 type i\n")
    path = folder / "appendonly.aof.1.incr.aof"
    path.write_bytes(content)
    return path


def test_only_zeros_between_commands_are_removed(tmp_path):
    path = write_aof(tmp_path, bytes(5) + FIRST + bytes(2246) + SECOND + FIRST[:-4])
    assert remove_holes(tmp_path) and path.read_bytes() == FIRST + SECOND + FIRST[:-4]
    assert not remove_holes(tmp_path)


def test_the_embedded_server_starts_on_such_a_file_and_loses_nothing(tmp_path):
    write_aof(tmp_path, FIRST + bytes(243) + SECOND)
    server = embedded.start_server(tmp_path)

    def values():
        try:
            with connect(embedded.server_url(tmp_path)) as redis:
                return redis.mget("a", "b")
        except RedisError:
            return None

    try:
        assert wait_until(values) == [bytes(4), b"2"]
    finally:
        server.terminate()
        reap(server, 10)
