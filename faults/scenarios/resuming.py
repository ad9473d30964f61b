"""What resuming costs, and what it does for a client whose host or agent is cut off."""

import json
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, not_joined, not_ready
from lab.events import events
from lab.network import Host, Network
from lab.process import wait_until
from lab.resp import Redis

STATE_CHANNEL = "__rumorwire__:state"
MIB = 1 << 20
PAYLOAD = "x" * 1024
HISTORY_MESSAGES = 64 * MIB // len(PAYLOAD)
CROWD = 200


def costs(cluster: Cluster) -> None:
    agents = cluster.form([Host.here()] * 3, "--retention-bytes=128MiB")
    _catch_up(cluster, agents)
    for agent in agents:
        agent.kill()
    _cursor_bytes(cluster.form([Host.here()] * 17))


def _catch_up(cluster: Cluster, agents: list[Agent]) -> None:
    """A named client gets 64 MiB live, and another gets the same through a new agent."""
    sender, receiver = agents[0], agents[1]
    with _named(receiver, "late"), _stream(receiver) as opened:
        cursor = next(events(opened)).id
    assert cursor
    with _named(receiver, "live") as client, ThreadPoolExecutor(1) as pool:
        began = time.monotonic()
        sending = pool.submit(_publish, sender, HISTORY_MESSAGES)
        _read_history(client)
        live = time.monotonic() - began
        sending.result()
    # A new agent is sent the last 3 s anyway.
    time.sleep(4)
    flags = ["--join", sender.addresses["peer"], "--retention-bytes=16MiB"]
    agents.append(new := cluster.start("new", Host.here(), *flags[:2]))
    wait_until("it is ready", PATIENCE_SECONDS, lambda: not_ready([new]) or not_joined([new]))
    began = time.monotonic()
    with _named(new, "late") as client:
        _read_history(client)
    resumed = time.monotonic() - began
    print(f"  64 MiB: {64 / live:.0f} MiB/s live, and {64 / resumed:.0f} MiB/s through a new agent")
    assert live / resumed >= 0.5, "that is too slow"

    # The crowd reads at different speeds, and its agent retains a quarter of what it is owed.
    agents.append(small := cluster.start("small", Host.here(), *flags))
    with ExitStack() as stack:
        crowd = [stack.enter_context(_stream(small, cursor)) for _ in range(CROWD)]
        for number, response in enumerate(crowd):
            assert b"event: gap" not in response.read(number * 50_000)
        peak = small.memory_mib("VmHWM")
    print(f"  {CROWD} clients that resume at once: the agent's peak is {peak:.0f} MiB")
    assert peak < 96, "that is too much"


def _cursor_bytes(agents: list[Agent]) -> None:
    reader, *senders = agents
    with _stream(reader) as response, ThreadPoolExecutor(len(senders)) as pool:
        done = threading.Event()
        sendings = [pool.submit(_publish_singly, sender, done) for sender in senders]
        total = ids = 0
        end = time.monotonic() + 5
        while time.monotonic() < end:
            line = response.readline()
            total, ids = total + len(line), ids + len(line) * line.startswith(b"id: ")
        done.set()
        response.close()
        for sending in sendings:
            sending.result()
    print(f"  16 publishers: cursors add {ids / (total - ids):.1%} to {total / MIB:.0f} MiB")
    assert ids < (total - ids) / 10, "that is too much"


def half_open(cluster: Cluster) -> None:
    """A client's host vanishes. Its agent goes on writing, and must not count that as received.
    Then an agent is cut off, and says so."""
    with Network(3) as network:
        password = cluster.directory / "password"
        password.write_text("sesame")
        flags = ["--resp=0.0.0.0:7461", f"--password-file={password}"]
        first = cluster.start("n0", network.hosts[0], *flags)
        second = cluster.start("n1", network.hosts[1], "--join", first.addresses["peer"])
        wait_until("it is ready", PATIENCE_SECONDS, lambda: not_ready([second]))
        with network.hosts[2].entered():
            vanishing = Redis(socket.create_connection((first.host.address, 7461)))
        with vanishing, second.redis() as publisher:
            vanishing.pipeline([("AUTH", "sesame"), ("CLIENT", "SETNAME", "resume:a")])
            vanishing.subscribe("t")
            network.unplug(network.hosts[2])
            for number in range(50):
                publisher.call("PUBLISH", "t", str(number))
                time.sleep(0.1)
            first.stop()
            with _named(second, "a") as client:
                assert [client.message()[1] for _ in range(50)] == list(map(str, range(50)))
        print("  a client that had vanished for 5 s missed nothing")

        first = cluster.start("n0", network.hosts[0], "--join", second.addresses["peer"])
        wait_until("it has joined", PATIENCE_SECONDS, lambda: not_joined([first]))
        with first.redis() as client:
            client.subscribe(STATE_CHANNEL)
            assert json.loads(client.message()[1]) == {"state": "connected", "failed": 0}
            cut = network.split([first.host])
            assert json.loads(client.message()[1])["state"] == "cut-off"
            print(f"  an agent said that it was cut off after {time.monotonic() - cut:.1f} s")
            network.heal()
            assert json.loads(client.message()[1])["state"] == "connected"


@contextmanager
def _named(agent: Agent, name: str) -> Iterator[Redis]:
    with agent.redis() as client:
        client.call("CLIENT", "SETNAME", f"resume:{name}")
        yield client.subscribe("t")


def _stream(agent: Agent, cursor: str | None = None) -> HTTPResponse:
    headers = {"Last-Event-ID": cursor} if cursor else {}
    return agent.request("GET", "/v1/topics/t?resume=true", headers=headers)


def _read_history(client: Redis) -> None:
    for _ in range(HISTORY_MESSAGES // 256):
        client.expect("message", "t", PAYLOAD, times=256)


def _publish(agent: Agent, count: int) -> None:
    with agent.request("POST", "/v1/topics/t?lines", f"{PAYLOAD}\n".encode() * count) as response:
        assert response.status == 200


def _publish_singly(agent: Agent, done: threading.Event) -> None:
    """Small messages that each wait for their answer make the smallest writes."""
    with agent.redis() as client:
        while not done.is_set():
            client.call("PUBLISH", "t", "x" * 16)
