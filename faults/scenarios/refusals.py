"""The caps on memory and time under which a limit is tried."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lab.agent import Agent
from lab.resp import Redis, RefusedError

KIB, MIB = 1 << 10, 1 << 20
# A process that asks for more address space dies.
CAP = ["prlimit", f"--as={768 * MIB}"]
# The time allowed for a refusal, which includes sending up to 70 MiB on a busy machine.
QUICK_SECONDS = 5


@contextmanager
def quickly(seconds: float = QUICK_SECONDS) -> Iterator[None]:
    started = time.monotonic()
    yield
    assert time.monotonic() - started < seconds, f"it took over {seconds} s"


def refused(client: Redis, reason: str, *words: str) -> None:
    with quickly():
        try:
            client.call(*words)
        except RefusedError as refusal:
            assert reason in str(refusal), refusal
        else:
            raise AssertionError(f"{words[0]} was not refused with {reason!r}")


def last_words(agent: Agent, port: str, request: bytes, seconds: int = QUICK_SECONDS) -> bytes:
    """All that the agent says before it closes the connection."""
    said = b""
    with quickly(seconds), agent.connect(port) as connection, suppress(ConnectionResetError):
        connection.settimeout(seconds)
        connection.sendall(request)
        while piece := connection.recv(64 * KIB):
            said += piece
    return said
