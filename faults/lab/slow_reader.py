"""A Redis subscriber that reads slowly, and must still get everything."""

import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

from lab.agent import Agent
from lab.resp import encode

SLOW_BYTES_PER_SECOND = 100_000


class SlowReader:
    """Reads one topic at 100 kB/s, and checks that its numbered messages come in order."""

    def __init__(self, agent: Agent, topic: str, size: int) -> None:
        self.topic = topic
        self.size = size
        self.sent = 0
        self.hurry = Event()
        self._client = agent.redis()
        # Otherwise the kernel would hold most of the backlog.
        self._client.connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
        self._client.subscribe(topic)

    def next(self) -> str:
        """The next payload to publish."""
        self.sent += 1
        return str(self.sent).ljust(self.size)

    def read_up_to(self, is_last: Event) -> None:
        """Reads until `is_last` is set, and then all that was sent."""
        count, due = 0, time.monotonic()
        with self._client:
            while not (is_last.is_set() and count == self.sent):
                if count == self.sent:
                    is_last.wait(0.01)
                    continue
                count += 1
                expected = encode(["message", self.topic, str(count).ljust(self.size)])
                while expected:
                    piece = self._client.connection.recv(min(10_000, len(expected)))
                    assert piece and expected.startswith(piece), f"message {count} is missing"
                    expected = expected[len(piece) :]
                    due += len(piece) / SLOW_BYTES_PER_SECOND
                    self.hurry.wait(due - time.monotonic())


@contextmanager
def reading_slowly(agent: Agent, topic: str, size: int) -> Iterator[SlowReader]:
    """Reads slowly meanwhile. At the end it reads the rest at once, and fails if any is missing."""
    reader, is_last = SlowReader(agent, topic, size), Event()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(reader.read_up_to, is_last)
        try:
            yield reader
        finally:
            reader.hurry.set()
            is_last.set()
        reading.result()
