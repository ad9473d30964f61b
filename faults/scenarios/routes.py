"""A firehose on a routed topic costs the agents that do not subscribe to it next to nothing."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, not_ready
from lab.feed import Feed
from lab.network import Network
from lab.process import wait_until
from lab.targets import Targets

AGENTS = 16
SUBSCRIBERS = 3
MESSAGE_BYTES = 10_000
MESSAGES = 20_000
PER_SECOND = 2_000
THIN_BITS_PER_SECOND = 1_000_000


class Cost(NamedTuple):
    megabytes_per_second: float
    cpu_seconds: float
    bystander_share: float
    """What the busiest bystander received, as a share of the payloads."""


def run(cluster: Cluster) -> None:
    with Network(AGENTS) as network, Targets() as targets:
        agents = cluster.form(network.hosts, routing(cluster, ["video.*"]))
        wait_until("all are ready", PATIENCE_SECONDS, lambda: not_ready(agents))
        routed = _firehose("video.1", agents)
        share, rate = routed.bystander_share, routed.megabytes_per_second
        targets.check(f"the busiest bystander got {share:.3%}", "under 1%", share < 0.01)

        to_all = _firehose("audio.1", agents)
        ratio = routed.cpu_seconds / to_all.cpu_seconds
        targets.check(f"the route took {ratio:.2f} of the CPU time", "under 1/3", ratio < 1 / 3)

        # A neighbour of the publisher is the likeliest to be in its way.
        neighbours = agents[-1].get("/v1/status")["neighbors"]
        thin = max(_bystanders(agents), key=lambda agent: agent.name in neighbours)
        network.throttle(thin.host, THIN_BITS_PER_SECOND)
        kept = _firehose("video.2", agents).megabytes_per_second / rate
        figure = f"with a bystander on 1 Mbit/s, the firehose kept {kept:.0%} of its rate"
        targets.check(figure, "over 95%", kept > 0.95)


def routing(cluster: Cluster, patterns: Iterable[str]) -> str:
    """The flag for a configuration in which these topics go only to their subscribers."""
    file = cluster.directory / "routes.toml"
    rules = (f'[[topic]]\nmatch = "{pattern}"\nroute = "subscribers"\n' for pattern in patterns)
    file.write_text("".join(rules))
    return f"--config={file}"


def _bystanders(agents: Sequence[Agent]) -> Sequence[Agent]:
    """The last agent publishes, and those just before it subscribe."""
    return agents[: -1 - SUBSCRIBERS]


def _firehose(topic: str, agents: Sequence[Agent]) -> Cost:
    bystanders = _bystanders(agents)
    *subscribers, publisher = agents[len(bystanders) :]
    received = {agent: agent.host.bytes_received() for agent in bystanders}
    cpu, began = sum(agent.cpu_seconds() for agent in agents), time.monotonic()
    Feed(topic, MESSAGE_BYTES, MESSAGES, PER_SECOND, burst=10).run(publisher, subscribers)
    seconds = time.monotonic() - began
    # Bystanders may be behind the subscribers.
    time.sleep(2)
    cpu = sum(agent.cpu_seconds() for agent in agents) - cpu
    most = max(agent.host.bytes_received() - before for agent, before in received.items())
    total = MESSAGES * MESSAGE_BYTES
    cost = Cost(total / seconds / 1e6, cpu, most / total)
    print(
        f"  {topic}: {cost.megabytes_per_second:.1f} MB/s, {cpu:.2f} s of CPU time,"
        f" and up to {most / 1e6:.2f} MB to a bystander",
        flush=True,
    )
    return cost
