"""Just enough of a Redis client."""

import socket
from collections.abc import Iterable, Sequence
from typing import Self, TypeAlias

Reply: TypeAlias = "bytes | int | list[Reply] | None"


class RefusedError(Exception):
    """The server answered with an error."""


class Redis:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._replies = connection.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._replies.close()
        self.connection.close()

    def call(self, *words: str) -> Reply:
        self.send([words])
        return self.read()

    def pipeline(self, commands: Iterable[Sequence[str]]) -> list[Reply]:
        """Sends all the commands, and then reads one reply for each."""
        return [self.read() for _ in range(self.send(commands))]

    def send(self, commands: Iterable[Sequence[str]]) -> int:
        """Sends the commands without reading replies, and returns how many it sent."""
        encoded = [encode(words) for words in commands]
        self.connection.sendall(b"".join(encoded))
        return len(encoded)

    def expect(self, *words: str, times: int = 1) -> None:
        """Reads this array so many times, without the cost of parsing it."""
        expected = encode(words) * times
        assert self._replies.read(len(expected)) == expected, f"not {times} of {words}"[:200]

    def strings(self, *words: str) -> list[str]:
        """Calls a command that answers with an array. A null reads as the empty string."""
        return _strings(self.call(*words))

    def subscribe(self, *channels: str) -> Self:
        """Only the last channel may be busy, or its messages mix with the confirmations."""
        for channel in channels:
            self.call("SUBSCRIBE", channel)
        return self

    def message(self) -> tuple[str, str]:
        """The next channel and payload."""
        _, channel, payload = _strings(self.read())
        return channel, payload

    def read(self) -> Reply:
        line = self._replies.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError("the server closed the connection")
        kind, rest = line[:1], line[1:-2]
        match kind:
            case b"+":
                return rest
            case b":":
                return int(rest)
            case b"*":
                return [self.read() for _ in range(int(rest))]
            case b"$" if rest == b"-1":
                return None
            case b"$":
                body = self._replies.read(int(rest) + 2)
                if len(body) < int(rest) + 2:
                    raise ConnectionError("the server closed the connection")
                return body[:-2]
        raise RefusedError(rest.decode())


def encode(words: Sequence[str]) -> bytes:
    parts = [b"$%d\r\n%s\r\n" % (len(word), word) for word in map(str.encode, words)]
    return b"*%d\r\n%s" % (len(parts), b"".join(parts))


def _strings(reply: Reply) -> list[str]:
    assert isinstance(reply, list), reply
    return [item.decode() if isinstance(item, bytes) else "" for item in reply]
