"""One host has a thin connection to the others. Its links must be fair, and raise no alarm."""

import socket
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from threading import Event

from lab.agent import PATIENCE_SECONDS, Agent, Cluster
from lab.network import Host, Network
from lab.process import wait_until

MBIT = 1_000_000
LARGE = "x" * 4_000_000
VALUE = "x" * 2_000_000
RULE = '[[topic]]\nmatch = "other.*"\nprotocol = "plumtree"\n'


def large_message(cluster: Cluster) -> None:
    """A message and a value cross 1 Mbit/s in each direction, about as fast as TCP."""
    # The cases mostly wait for their links, so they run side by side.
    cases = [(way, carry) for way in ("down", "up") for carry in (_message, _value)]
    with ThreadPoolExecutor(len(cases) + 1) as pool:
        tcp_seconds_per_byte = pool.submit(_plain_tcp, MBIT)
        runs = [pool.submit(_cross, cluster, way, carry) for way, carry in cases]
        for (way, carry), run in zip(cases, runs, strict=True):
            size, seconds, copies, grafts = run.result()
            ratio = seconds / (size * tcp_seconds_per_byte.result())
            print(
                f"  {size} B {way}: {ratio:.2f} of TCP's time, {copies:.2f} copies, {grafts} grafts"
            )
            # Finding out that its uplink is thin takes a sender about as long for either size.
            assert ratio < 1 + 0.3 * len(LARGE) / size, f"it took {seconds:.1f} s"
            # A value that leaves the thin node is sometimes sent once more, after all have it.
            most = 2.5 if (way, carry) == ("up", _value) else 1.5
            assert copies < most, f"{copies:.2f} copies crossed the link"


def fair_link(cluster: Cluster) -> None:
    """On 20 Mbit/s that 4 MB messages saturate, writes and other lanes' messages pass at once."""
    rules = cluster.directory / "rules.toml"
    rules.write_text(RULE)
    with Network(4) as network:
        agents = cluster.form(network.hosts, "--config", str(rules))
        network.throttle(agents[-1].host, 20 * MBIT)
        for sender, receiver in [(agents[0], agents[-1]), (agents[-1], agents[0])]:
            with _flooding([sender], LARGE):
                worst = max(
                    _small_things(sender, receiver, f"{sender.name}/{at}") for at in range(20)
                )
            print(
                f"  {sender.name} to {receiver.name}: a small write or message took {worst:.2f} s"
            )
            assert worst < 1, "that is too long"
        _assert_no_alarm(agents)


def saturated_link(cluster: Cluster) -> None:
    """Three publishers saturate one node's 2 Mbit/s. It is waited for, and loses nothing."""
    with Network(8) as network:
        # A small retention makes the publishers wait soon.
        *others, thin = agents = cluster.form(
            network.hosts, "--retention-bytes", "2MiB", "--max-message", "64KiB"
        )
        network.throttle(thin.host, 2 * MBIT)
        with _flooding(others[:3], "x" * 1000):
            wait_until(
                "it has 7 MB", 2 * PATIENCE_SECONDS, lambda: _count(thin, "delivered") < 7000
            )
        published = sum(_count(agent, "published") for agent in others)
        wait_until("it has all", PATIENCE_SECONDS, lambda: _count(thin, "delivered") < published)
        copies = thin.host.bytes_received() / (1000 * published)
        print(f"  {published} messages, {copies:.2f} copies, {_count(thin, 'grafts')} grafts")
        assert copies < 1.5, "too many copies crossed the link"
        _assert_no_alarm(agents)


Carry = Callable[[Agent, Sequence[Agent]], int]


def _cross(cluster: Cluster, way: str, carry: Carry) -> tuple[int, float, float, int]:
    """Returns the size, the time until all have it, the copies on the thin link, and the grafts."""
    folder = cluster.directory / f"{way}{carry.__name__}"
    with Network(5) as network, Cluster(cluster.binary, folder) as own:
        *others, thin = agents = own.form(network.hosts)
        wait_until("all are ready", PATIENCE_SECONDS, lambda: not all(a.is_ready() for a in agents))
        network.throttle(thin.host, MBIT)
        meter = thin.host.bytes_sent if way == "up" else thin.host.bytes_received
        before, began = meter(), time.monotonic()
        size = carry(thin, others) if way == "up" else carry(others[0], [*others[1:], thin])
        seconds = time.monotonic() - began
        wait_until("the link is idle", 2 * PATIENCE_SECONDS, partial(_is_busy, meter))
        _assert_no_alarm(agents)
        return size, seconds, (meter() - before) / size, sum(_count(it, "grafts") for it in agents)


def _message(sender: Agent, receivers: Sequence[Agent]) -> int:
    with sender.redis() as client:
        client.call("PUBLISH", "large", LARGE)
    _wait_for_all(receivers, lambda agent: _count(agent, "delivered") == 1)
    return len(LARGE)


def _value(sender: Agent, receivers: Sequence[Agent]) -> int:
    def has_it(agent: Agent) -> bool:
        with agent.redis() as client:
            return client.call("EXISTS", "large") == 1

    with sender.redis() as client:
        client.call("SET", "large", VALUE)
    _wait_for_all(receivers, has_it)
    return len(VALUE)


def _wait_for_all(agents: Sequence[Agent], has_it: Callable[[Agent], bool]) -> None:
    wait_until("all have it", 3 * PATIENCE_SECONDS, lambda: not all(map(has_it, agents)))


def _plain_tcp(bits_per_second: int) -> float:
    """The seconds that a byte takes over such a link."""
    size = len(VALUE)
    with Network(2) as network, ThreadPoolExecutor(1) as pool:
        network.throttle(network.hosts[1], bits_per_second)
        sender, receiver = _connected(*network.hosts)
        with sender, receiver, receiver.makefile("rb") as incoming:
            began = time.monotonic()
            pool.submit(sender.sendall, bytes(size))
            assert len(incoming.read(size)) == size
            return (time.monotonic() - began) / size


def _connected(one: Host, other: Host) -> tuple[socket.socket, socket.socket]:
    with other.entered():
        listener = socket.create_server((other.address, 0))
    with listener, one.entered():
        return socket.create_connection(listener.getsockname()), listener.accept()[0]


def _small_things(sender: Agent, receiver: Agent, key: str) -> float:
    """The time until a write and a message of another lane have both arrived."""
    with sender.redis() as writer, receiver.redis() as reader, receiver.redis() as subscriber:
        subscriber.subscribe("other.topic")
        began = time.monotonic()
        writer.pipeline([("SET", key, "1"), ("PUBLISH", "other.topic", key)])
        assert subscriber.message() == ("other.topic", key)
        wait_until("the write shows", PATIENCE_SECONDS, lambda: reader.call("GET", key) is None)
        return time.monotonic() - began


@contextmanager
def _flooding(publishers: Sequence[Agent], payload: str) -> Iterator[None]:
    """Publishes as fast as flow control allows."""
    done = Event()

    def flood(agent: Agent) -> None:
        with agent.redis() as client:
            while not done.is_set():
                client.call("PUBLISH", "flood", payload)

    with ThreadPoolExecutor(len(publishers)) as pool:
        floods = [pool.submit(flood, agent) for agent in publishers]
        try:
            wait_until("they wait", PATIENCE_SECONDS, lambda: not all(map(_waits, publishers)))
            yield
        finally:
            done.set()
        for each in floods:
            each.result()


def _waits(agent: Agent) -> bool:
    return agent.get("/v1/status")["waiting_for"] is not None


def _is_busy(meter: Callable[[], int]) -> bool:
    before = meter()
    time.sleep(2)
    return meter() - before > 50_000


def _count(agent: Agent, counter: str) -> int:
    return int(agent.get("/v1/status")["counters"][counter])


def _assert_no_alarm(agents: Sequence[Agent]) -> None:
    for agent in agents:
        for alarm in ("member suspect", "member failed", "no neighbour retains"):
            assert alarm not in agent.log.read_text(), f"{agent.name} logged `{alarm}`"
