"""A stand-in for a managed service: a real Redis, behind a relay that sees each command."""

import contextlib
import socket
import socketserver
from collections.abc import Callable
from io import BufferedIOBase

from harness.ports import LOOPBACK
from harness.redis import Redis, redis_env
from harness.sandbox import Sandbox

Command = list[bytes]
# Returns the server that is to run a command, which it may change, or the words in which it is refused.
Router = Callable[[Command], Redis | str]


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True


class ManagedRedis:
    def __init__(self, box: Sandbox, route: Router) -> None:
        class Handler(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                    links: dict[Redis, BufferedIOBase] = {}
                    while command := _read_command(self.rfile):
                        redis = route(command)
                        if isinstance(redis, str):
                            self.wfile.write(f"-{redis}\r\n".encode())
                            continue
                        if redis not in links:
                            connection = stack.enter_context(socket.create_connection((LOOPBACK, redis.port)))
                            links[redis] = stack.enter_context(connection.makefile("rwb"))
                        self.wfile.write(_exchange(links[redis], command))

        self.env = redis_env(f"{LOOPBACK}:{box.serve(_Server((LOOPBACK, 0), Handler))}")


def keys_of(command: Command) -> list[bytes]:
    return command[3 : 3 + int(command[2])] if command[0].startswith(b"EVAL") else command[1:2]


def _read_command(stream: BufferedIOBase) -> Command:
    count = int(stream.readline()[1:] or 0)
    return [stream.read(int(stream.readline()[1:]) + 2)[:-2] for _ in range(count)]


def _exchange(link: BufferedIOBase, command: Command) -> bytes:
    link.write(b"*%d\r\n" % len(command) + b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in command))
    link.flush()
    return _read_reply(link)


def _read_reply(stream: BufferedIOBase) -> bytes:
    line = stream.readline()
    if line[:1] == b"*":
        return line + b"".join(_read_reply(stream) for _ in range(int(line[1:])))
    if line[:1] == b"$" and (length := int(line[1:])) >= 0:
        return line + stream.read(length + 2)
    return line
