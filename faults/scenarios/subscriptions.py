"""The table of subscriptions at full size: whether it is right, and what it costs."""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import count
from statistics import median

from lab.agent import PATIENCE_SECONDS, Agent, Cluster
from lab.network import Host
from lab.process import wait_until

AGENTS = 8
CHANNELS = 100_000
CHANGES_PER_SECOND = 10_000
CHURN_SECONDS = 10
TURNS_PER_SECOND = 100
IDLE_SECONDS = 20
LATENCY_TRIES = 300
COUNTS = "--subscriber-counts=cluster"


class _Subscriber:
    """One connection, which leaves its oldest channel whenever it replaces one."""

    def __init__(self, cluster: Cluster, agent: Agent) -> None:
        self.channels: deque[str] = deque()
        self._client = cluster.enter_context(agent.redis())
        # As long as the names that Socket.IO gives to each connection's room.
        self._names = (f"socket.io#/#{agent.name}-{number:017}#" for number in count())

    def open(self, number: int) -> None:
        names = [next(self._names) for _ in range(number)]
        self._client.pipeline(("SUBSCRIBE", name) for name in names)
        self.channels += names

    def replace(self, number: int) -> None:
        self._client.pipeline([("UNSUBSCRIBE", self.channels.popleft()) for _ in range(number)])
        self.open(number)


def many_channels(cluster: Cluster) -> None:
    """Eight agents have 100,000 channels each, which keep changing. One dies, and another joins."""
    agents = cluster.form([Host.here()] * AGENTS, COUNTS)
    _time_a_subscription(agents)
    idle_mib, empty_rate = agents[0].memory_mib(), _idle_traffic(agents)
    subscribers = [_Subscriber(cluster, agent) for agent in agents]
    for _ in range(CHANNELS // 1000):
        for subscriber in subscribers:
            subscriber.open(1000)
    _await_totals(agents, subscribers)
    _churn(agents, subscribers)
    _await_channels(agents, subscribers)
    print(f"  idle, an agent sends {_idle_traffic(agents):.0f} B/s, and {empty_rate:.0f} with none")

    agents.pop().kill()
    subscribers.pop()
    started = time.monotonic()
    agents.append(cluster.start("late", Host.here(), COUNTS, "--join", agents[0].addresses["peer"]))
    _await_totals(agents[-1:], subscribers)
    print(f"  a new agent has all counts {time.monotonic() - started:.1f} s after its start")
    entries, counted = (
        CHANNELS * len(subscribers),
        agents[-1].get("/v1/status")["subscription_bytes"],
    )
    taken = (agents[-1].memory_mib() - idle_mib) * 2**20
    print(f"  an entry takes it {taken / entries:.0f} B, and counts as {counted / entries:.0f} B")
    _await_channels(agents, subscribers)


def _time_a_subscription(agents: Sequence[Agent]) -> None:
    """Compares the time until another agent counts a subscription with a message's."""
    messages, subscriptions = [], []
    for far in agents[1:]:
        with agents[0].redis() as source, far.redis() as asker, far.redis() as listener:
            listener.subscribe("latency")
            for number in range(LATENCY_TRIES // len(agents)):
                time.sleep(0.01)
                started = time.perf_counter()
                source.send([("PUBLISH", "latency", "")])
                listener.message()
                messages.append(time.perf_counter() - started)
                source.read()
                time.sleep(0.01)
                channel, started = f"{far.name} {number}", time.perf_counter()
                source.send([("SUBSCRIBE", channel)])
                while asker.call("PUBSUB", "NUMSUB", channel) != [channel.encode(), 1]:
                    assert time.perf_counter() - started < PATIENCE_SECONDS, "it is never counted"
                subscriptions.append(time.perf_counter() - started)
                source.read()
                source.call("UNSUBSCRIBE")
    message, subscription = median(messages), median(subscriptions)
    print(f"  a message takes {message * 1e6:.0f} µs, and a subscription {subscription * 1e6:.0f}")


def _churn(agents: Sequence[Agent], subscribers: Sequence[_Subscriber]) -> None:
    turns = CHURN_SECONDS * TURNS_PER_SECOND
    sent, cpu, started = _sent(agents), sum(it.cpu_seconds() for it in agents), time.monotonic()
    for turn in range(turns):
        time.sleep(max(0, started + turn / TURNS_PER_SECOND - time.monotonic()))
        subscribers[turn % len(subscribers)].replace(CHANGES_PER_SECOND // TURNS_PER_SECOND // 2)
    seconds, changes = time.monotonic() - started, CHURN_SECONDS * CHANGES_PER_SECOND
    each = (_sent(agents) - sent) / changes / (len(agents) - 1)
    cores = (sum(it.cpu_seconds() for it in agents) - cpu) / seconds / len(agents)
    print(
        f"  {changes / seconds:,.0f} changes a second cost {each:.0f} B each for each other agent"
    )
    print(f"  and {cores:.0%} of a core on each agent")


def _await_totals(agents: Iterable[Agent], subscribers: Sequence[_Subscriber]) -> None:
    line = b"pubsub_channels:%d\r\n" % sum(len(it.channels) for it in subscribers)

    def is_wrong(agent: Agent) -> bool:
        with agent.redis() as client:
            stats = client.call("INFO", "stats")
        return not (isinstance(stats, bytes) and line in stats)

    for agent in agents:
        wait_until(f"{agent.name} counts all", PATIENCE_SECONDS, partial(is_wrong, agent))


def _await_channels(agents: Sequence[Agent], subscribers: Sequence[_Subscriber]) -> None:
    """Waits until each agent has as many channels as there are, and then checks which."""
    _await_totals(agents, subscribers)
    truth = {channel for it in subscribers for channel in it.channels}

    def mistakes(agent: Agent) -> int:
        with agent.redis() as client:
            return len(truth ^ set(client.strings("PUBSUB", "CHANNELS")))

    for agent in agents:
        wait_until(f"{agent.name} lists all", PATIENCE_SECONDS, partial(mistakes, agent))
        assert not (warnings := agent.get("/v1/status")["warnings"]), warnings


def _idle_traffic(agents: Sequence[Agent]) -> float:
    before = _sent(agents)
    time.sleep(IDLE_SECONDS)
    return (_sent(agents) - before) / IDLE_SECONDS / len(agents)


def _sent(agents: Iterable[Agent]) -> int:
    return sum(agent.get("/v1/status")["counters"]["bytes_sent"] for agent in agents)
