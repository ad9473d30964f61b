"""Clients that together ask for gigabytes, and then neither read nor send the rest."""

import time
from contextlib import ExitStack

from lab.agent import PATIENCE_SECONDS, Agent
from lab.process import wait_until
from lab.resp import encode

CROWD = 1000
LARGEST = "\0" * (4 << 20)


def unfinished_commands(agent: Agent) -> None:
    _crowd(agent, "resp", encode(["PUBLISH", "t", LARGEST])[:1000])


def unfinished_bodies(agent: Agent) -> None:
    _crowd(agent, "http", b"PUT /v1/kv/k HTTP/1.1\r\ncontent-length: %d\r\n\r\nx" % len(LARGEST))


def unread_pipelines(agent: Agent) -> None:
    _fill(agent, 1, 15_000)
    _crowd(agent, "resp", b"GET key:0\r\n" * 5000)


def unread_arrays(agent: Agent) -> None:
    _fill(agent, 1, 15_000)
    _crowd(agent, "resp", encode(["MGET", *["key:0"] * 300]))


def unread_keys(agent: Agent) -> None:
    _fill(agent, 50_000, 1)
    _crowd(agent, "resp", b"KEYS *\r\n")


def unread_scans(agent: Agent) -> None:
    _fill(agent, 10_000, 1)
    _crowd(agent, "resp", b"SCAN 0 COUNT 10000\r\n")


def unread_pages(agent: Agent) -> None:
    _fill(agent, 10_000, 100)
    _crowd(agent, "http", b"GET /v1/kv?limit=10000 HTTP/1.1\r\n\r\n")


def unread_events(agent: Agent) -> None:
    """Clients leave event streams unread, on a payload that JSON makes six times as large."""
    with ExitStack() as clients, agent.redis() as publisher:
        for _ in range(CROWD):
            clients.enter_context(agent.request("GET", "/v1/topics/t"))
        publisher.call("PUBLISH", "t", LARGEST)
        _settle(agent)


def long_deletions(agent: Agent) -> None:
    _crowd(agent, "resp", encode(["DEL", *["k"] * 1_000_000]), count=8)


def a_long_topic_for_many_patterns(agent: Agent) -> None:
    with agent.redis() as subscriber, agent.redis() as publisher:
        subscriber.pipeline(("PSUBSCRIBE", f"[t{at}]*") for at in range(100_000))
        assert publisher.call("PUBLISH", "t" * 4096, "x") == 100_000
        _settle(agent)


ALL = [
    unfinished_commands,
    unfinished_bodies,
    unread_pipelines,
    unread_arrays,
    unread_keys,
    unread_scans,
    unread_pages,
    unread_events,
    long_deletions,
    a_long_topic_for_many_patterns,
]


def _fill(agent: Agent, keys: int, value_bytes: int) -> None:
    with agent.redis() as client:
        client.pipeline(("SET", f"key:{at}", "x" * value_bytes) for at in range(keys))


def _crowd(agent: Agent, port: str, request: bytes, count: int = CROWD) -> None:
    with ExitStack() as clients:
        for connection in [clients.enter_context(agent.connect(port)) for _ in range(count)]:
            connection.sendall(request)
        _settle(agent)


def _settle(agent: Agent) -> None:
    """Waits until the agent has done what it will do for them, and is nearly idle."""

    def is_busy() -> bool:
        assert agent.child.poll() is None, f"it died: {agent.log.read_text()[-200:]}"
        before = agent.cpu_seconds()
        time.sleep(0.5)
        return agent.cpu_seconds() - before > 0.05

    wait_until("it settles", PATIENCE_SECONDS, is_busy)
