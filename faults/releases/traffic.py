"""Large frames and slow subscribers, between agents of a release and of this build."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, not_joined, not_ready, wrong_members
from lab.network import Network
from lab.process import wait_until
from lab.slow_reader import reading_slowly

FLAGS = ["--retention-bytes", "16MiB"]
LARGE = "x" * 1_000_000


def run(cluster: Cluster, released: Path) -> None:
    with Network(4) as network:
        agents = cluster.form(network.hosts[:2], *FLAGS)
        join = ["--join", agents[0].addresses["peer"], *FLAGS]
        for host in network.hosts[2:]:
            agents.append(cluster.start(f"old{len(agents)}", host, *join, binary=released))
        wait_until(
            "all join", PATIENCE_SECONDS, lambda: wrong_members(agents) or not_joined(agents)
        )
        wait_until("all are ready", PATIENCE_SECONDS, lambda: not_ready(agents))
        new, old = agents[1], agents[3]
        for publisher, subscriber in [(old, new), (new, old)]:
            _outrun(publisher, subscriber)
        for agent in (new, old):
            network.throttle(agent.host, 20_000_000)
        _exchange_large_things(agents)


def _outrun(publisher: Agent, subscriber: Agent) -> None:
    """Publishes twice the retention. The publisher must wait, and the subscriber lose nothing."""
    with ThreadPoolExecutor(1) as pool, reading_slowly(subscriber, "jobs", 50_000) as reader:

        def publish() -> None:
            with publisher.redis() as client:
                for _ in range(700):
                    client.call("PUBLISH", "jobs", reader.next())

        def is_free() -> bool:
            return bool(publisher.get("/v1/status")["waiting_for"] != subscriber.name)

        publishing = pool.submit(publish)
        try:
            wait_until("the publisher waits", PATIENCE_SECONDS, is_free)
        finally:
            reader.hurry.set()
        publishing.result()


def _exchange_large_things(agents: list[Agent]) -> None:
    """All send a large message and a large value at once, so that their pieces meet."""
    subscribers = [agent.redis().subscribe("large") for agent in agents]
    for agent in agents:
        with agent.redis() as client:
            client.pipeline([("PUBLISH", "large", LARGE), ("SET", agent.name, LARGE)])
    for agent, subscriber in zip(agents, subscribers, strict=True):
        with subscriber:
            subscriber.expect("message", "large", LARGE, times=len(agents))
        _wait_for_values(agent, [each.name for each in agents])


def _wait_for_values(agent: Agent, keys: list[str]) -> None:
    with agent.redis() as client:
        wait_until(
            "the values", PATIENCE_SECONDS, lambda: client.call("EXISTS", *keys) != len(keys)
        )
        assert client.strings("MGET", *keys) == [LARGE] * len(keys), "a value is damaged"
